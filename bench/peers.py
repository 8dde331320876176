"""Storm, plain SciPy and plain pyamg on the same problems. The tests use them too."""

import re
import statistics
import tempfile
from pathlib import Path


def with_numbers(text, constants):
    """A property with the values of its constants written out."""
    return re.sub(r'"[^"]*"|\w+', lambda word: str(constants.get(word[0], word[0])), text)


def storm_program(source, constants=None):
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.prism")).write_text(source)
        program = stormpy.parse_prism_program(path, prism_compatibility=True)
    return stormpy.instantiate_constants(program, constants)[0] if constants else program


def storm_problem(program, text):
    import stormpy

    properties = stormpy.parse_properties(text, program)
    return stormpy.build_model(program, properties), properties[0]


def storm_value(model, asked, environment):
    import stormpy

    result = stormpy.model_checking(model, asked, only_initial_states=True, environment=environment)
    return statistics.fmean(result[x] for x in model.initial_states)


def storm_tree(path, text, reduced=False):
    """From the file to the value; if `reduced`, with its modules and symmetry."""
    import stormpy
    from stormpy import dft

    environment = dft.DftEnvironment()
    environment.analysis_environment.use_modularisation = reduced
    environment.model_builder_environment.use_symmetry_reduction = reduced
    tree = dft.prepare_for_analysis(dft.load_dft_galileo_file(path))
    return dft.analyze_dft(tree, stormpy.parse_properties(text), environment=environment)[0]
