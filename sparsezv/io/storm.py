"""PRISM-language, JANI and Galileo models, which Storm builds and hands over as UMB."""

import ctypes
import json
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sparsezv.errors import InputError, missing_extra
from sparsezv.expressions.syntax import parse
from sparsezv.runtime.progress import checkpoint

from . import umb
from .draft import Draft, not_a_chain

_DEFINITION = re.compile(r"\b(?:formula|const(?:\s+(?:int|double|bool))?)\s+(\w+)\s*=([^;]*);")


def read(text: str, language: str, constants: Mapping[str, Any]) -> Draft:
    """`language` is "prism", "jani" or "galileo"."""
    with tempfile.TemporaryDirectory() as folder, _silenced():
        try:
            import stormpy
        except ImportError:
            raise missing_extra("storm", f"reading a {language.upper()} model") from None
        source, exported = Path(folder, f"model.{language}"), Path(folder, "model.umb")
        source.write_text(text, encoding="utf-8")
        checkpoint("Storm is building the model")
        try:
            if language == "galileo":
                model = _fault_tree(source)
            else:
                model = _build(stormpy, source, language, constants)
            options = stormpy.io.UmbExportOptions()
            options.compression = stormpy.io.CompressionMode.NO_COMPRESSION
            stormpy.io.export_to_umb(model, exported, options=options)
        except InputError:
            raise
        except (stormpy.exceptions.StormError, RuntimeError, LookupError, ValueError) as error:
            message = " ".join(str(error).replace(str(source), "the file").split())
            raise InputError(f"Storm cannot build the model: {message[:500]}") from None
        del model
        draft = umb.read(exported.read_bytes())
    draft.constants = _jani_constants(text) if language == "jani" else _definitions(text)
    return draft


def _build(stormpy: Any, source: Path, language: str, constants: Mapping[str, Any]) -> Any:
    if language == "jani":
        program = stormpy.parse_jani_model(source)[0]
    else:
        program = stormpy.parse_prism_program(source, prism_compatibility=True)
    if program.model_type.name not in ("DTMC", "CTMC"):
        raise not_a_chain(f"of type {program.model_type.name}")
    for constant in program.constants:
        if constant.defined and constant.name in constants:
            raise InputError(f"constant {constant.name} already has a value in the file")
    undefined = [constant for constant in program.constants if not constant.defined]
    if missing := [constant.name for constant in undefined if constant.name not in constants]:
        unused = set(constants) - {constant.name for constant in undefined}
        hint = f"; the model has no {', '.join(sorted(unused))}" if unused else ""
        raise InputError(
            f"undefined constant {', '.join(missing)}; give a value with --const {missing[0]}=... "
            f'(constants={{"{missing[0]}": ...}} in Python){hint}'
        )
    if undefined:
        values = {
            constant.name: _typed(constant, constants[constant.name]) for constant in undefined
        }
        program = stormpy.instantiate_constants(program, values)[0]
    options = stormpy.BuilderOptions()
    options.set_build_state_valuations()
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    options.set_exploration_checks()  # or an update beyond a variable's range would wrap around
    return stormpy.build_model(program, options=options)


def _typed(constant: Any, value: float) -> Any:
    if constant.type.is_boolean != isinstance(value, bool) or (
        constant.type.is_integer and value % 1
    ):
        kind = "a whole number" if constant.type.is_integer else "a number"
        kind = "true or false" if constant.type.is_boolean else kind
        raise InputError(f"constant {constant.name} must be {kind}, not {value}")
    return int(value) if constant.type.is_integer else value


def _fault_tree(source: Path) -> Any:
    from stormpy import dft

    model = dft.build_model(dft.prepare_for_analysis(dft.load_dft_galileo_file(source)))
    if model.model_type.name != "CTMC":
        raise not_a_chain("a fault tree whose order of failures is left open")
    return model


def _definitions(text: str) -> dict[str, Any]:
    """Constants and formulas, for use in properties. Storm does not expose them."""
    found = {}
    for name, definition in _DEFINITION.findall(re.sub(r"//.*", "", text)):
        with suppress(InputError):  # a property that needs it will say that it is unknown
            found[name] = parse(definition)
    return found


def _jani_constants(text: str) -> dict[str, Any]:
    values = {entry["name"]: entry.get("value") for entry in json.loads(text).get("constants", [])}
    return {name: value for name, value in values.items() if isinstance(value, int | float)}


@contextmanager
def _silenced() -> Iterator[None]:
    """Storm logs to standard output, which belongs to our results."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere, warnings.catch_warnings(action="ignore"):
            os.dup2(nowhere.fileno(), 1)
            yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)
