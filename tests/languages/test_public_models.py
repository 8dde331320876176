"""PRISM's own tests of its language, and the published results of the benchmark set.

Models above ``SPARSEZV_MAX_STATES`` (20,000) are left to `make references`.
"""

import json
import math
import os
import re
from fractions import Fraction
from itertools import groupby

import numpy as np
import pytest

import sparsezv as zv
from sparsezv.cli.inputs import Inputs
from tests.references import long, near

#: PRISM refuses a negative reward; here it is a loss.
DIFFERENT = {"negative-rewards.prism.props": -11 / 3}


def expectations(path):
    """By line: the result that stands above it, with only comments between."""
    results, waiting = {}, None
    for number, line in enumerate(path.read_text().splitlines(), 1):
        if found := re.match(r"\s*// RESULT: (.*)", line):
            waiting = found[1].strip()
        elif line.strip() and not line.strip().startswith("//"):
            results[number], waiting = waiting, None
    return results


def check(inputs, expected):
    def solved():
        return zv.solve(inputs.model, *inputs.properties())

    if inputs.props.name in DIFFERENT:
        assert solved().value == near(DIFFERENT[inputs.props.name], 1e-9)
    elif expected.startswith("Error"):
        with pytest.raises(zv.InputError, match=expected.partition(":")[2] or None):
            solved()
    elif expected in ("true", "false"):
        assert solved().holds is (expected == "true")
    else:  # a decimal of five places was rounded to them
        truth = math.inf if expected == "Infinity" else float(Fraction(expected))
        rounded = re.fullmatch(r"\d+\.\d{5}", expected)
        assert solved().value == near(truth, 0.6e-5 / truth if rounded else 1e-6)


def test_the_results_of_prisms_tests(shared):
    count = 0
    for props in sorted((shared / "prism-tests").glob("*.props")):
        model = props.with_name(re.sub(r"(\.root)?\.props$", "", props.name))
        args = props.with_suffix(".props.args")
        constants = re.findall(r"-const (\S+)", args.read_text())[:1] if args.exists() else []
        results, every = expectations(props), Inputs(model, constants, props=props)
        for number, entry in enumerate(every._file.entries, 1):
            one = Inputs(model, constants, props=props, names=[str(number)])
            vars(one).update(_loaded=every._loaded, _file=every._file)
            try:
                check(one, results[int(entry.place.split()[-1])])
            except Exception as error:
                raise AssertionError(f"{entry.place}: {entry.text}") from error
            count += 1
    assert count > 350


def test_the_system_that_prism_exports(shared):
    ours, theirs = (zv.load(shared / "prism-tests" / x) for x in ("system.sm", "system.sm.tra"))
    order = np.lexsort([ours.variables["y"], ours.variables["x"]])
    assert np.array_equal(ours.matrix[order][:, order].toarray(), theirs.matrix.toarray())


def public(shared, model, *endings):
    paths = (
        shared / "qvbs" / f"{stem}{x}" for stem in (model, model.split(".")[0]) for x in endings
    )
    return next((path for path in paths if path.exists()), None)


def inputs_of(shared, model, language, constants):
    given = [f"{name}={value}" for name, value in constants.items()]
    if language == "jani":
        return (path := public(shared, model, ".jani")) and Inputs(path, given)
    path, props = public(shared, model, ".prism", ".pm"), public(shared, model, ".props", ".prctl")
    return path and Inputs(path, given, props=props)


MODELS = [
    "brp",
    "cluster",
    "embedded",
    "haddad-monmege",
    "kanban",
    "mapk_cascade",
    "nand",
    "tandem",
]


@pytest.mark.parametrize(
    ("model", "language"),
    [
        *((model, "prism") for model in MODELS),
        *(long(x, "jani") if x in ("brp", "embedded") else (x, "jani") for x in MODELS),
        ("herman.7", "prism"),
        ("coupon.5-2", "jani"),
    ],
)
def test_published_results(shared, model, language):
    limit = float(os.environ.get("SPARSEZV_MAX_STATES", 20_000))
    rows = json.loads((shared / "qvbs/references.json").read_text())
    rows = [x for x in rows if x["model"] == model]
    rows = [x for x in rows if x["states"] <= max(limit, min(x["states"] for x in rows))]
    assert rows
    for constants, group in groupby(rows, lambda row: row["constants"]):
        inputs = inputs_of(shared, model, language, constants)
        properties, states = {x.name: x for x in inputs.properties()}, inputs.chain.n_states
        for row in group:
            found = zv.solve(inputs.model, properties[row["property"]])
            low, high = (row.get(side, row.get("value")) for side in ("lower", "upper"))
            assert found.lower <= high * (1 + 1e-9) and low * (1 - 1e-9) <= found.upper, (
                row,
                found,
            )
            assert states == row["states"]


@pytest.mark.extra("storm")
@pytest.mark.parametrize(
    ("model", "own", "times"),
    [
        ("cluster", {"N": 2}, {"T": 200, "t": 20}),
        ("embedded", {"MAX_COUNT": 2}, {"T": 2}),
        ("tandem", {"c": 5}, {"T": 10, "t": 0.2}),
    ],
)
def test_every_property_agrees_with_storm(shared, model, own, times):
    import stormpy

    from bench import peers

    inputs, jani = (inputs_of(shared, model, x, own | times) for x in ("prism", "jani"))
    program = peers.storm_program(inputs.path.read_text(), own)
    for asked in inputs.properties():
        text = peers.with_numbers(asked.text, times)
        truth = peers.storm_value(*peers.storm_problem(program, text), stormpy.environments.sound())
        assert zv.solve(inputs.chain, asked).value == near(truth, 2e-6), asked.name
        assert zv.solve(jani.model, asked.name).value == near(truth, 2e-6), asked.name
