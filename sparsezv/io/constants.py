"""The constants of a PRISM or JANI model, and the values that the user gives them."""

from collections.abc import Collection, Mapping
from typing import Any

from sparsezv.errors import InputError
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression


class Overrides(dict[str, Any]):
    """Given values that may also replace those in the file, as a study's do."""


def given_value(name: str, type: str, value: Any) -> Expression:
    if (type == typed.BOOL) != isinstance(value, bool) or (type == typed.INT and value % 1):
        kind = {typed.BOOL: "true or false", typed.INT: "a whole number"}.get(type, "a number")
        raise InputError(f"constant {name} must be {kind}, not {value}")
    number = typed.number(int(value) if type == typed.INT else value)
    return typed.as_real(number) if type == typed.REAL else number


def refuse_given(defined: Collection[str], given: Mapping[str, Any]) -> None:
    for name in () if isinstance(given, Overrides) else sorted(given.keys() & defined):
        raise InputError(f"constant {name} already has a value in the file")


def undefined(name: str, declared: Collection[str], given: Mapping[str, Any]) -> InputError:
    unused = sorted(given.keys() - declared)
    hint = f"; the model has no {', '.join(unused)}" if unused else ""
    return InputError(
        f"undefined constant {name}; give a value with --const {name}=... "
        f'(constants={{"{name}": ...}} in Python){hint}'
    )
