"""Tree to value: a number, or an array with an entry per state."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from sparsezv.errors import InputError, unknown

from .syntax import OF_COMPONENTS, Expression

_LOGICAL: dict[str, Callable[..., Any]] = {
    "!": np.logical_not,
    "&": np.logical_and,
    "|": np.logical_or,
    "=>": lambda a, b: np.logical_or(np.logical_not(a), b),
    "<=>": np.equal,
}
_NUMERICAL: dict[str, Callable[..., Any]] = {
    "=": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "pow": np.power,
    "neg": np.negative,
    "abs": np.abs,
    "ceil": np.ceil,
    "floor": np.floor,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "max": np.maximum,
    "min": np.minimum,
    "mod": np.mod,
    "log": lambda x, base: np.log(x) / np.log(base),
}


def evaluate(
    expression: Expression, names: Mapping[str, Any], labels: Mapping[str, Any] | None = None
) -> Any:
    """Numbers are doubles. A name may stand for a value or for another expression.

    ``failed(disk)`` is looked up as a name, spelled just so.
    """
    return _Evaluation(names, labels or {}).value(expression)


def constant(expression: Expression, names: Mapping[str, Any]) -> float:
    value = _Evaluation(names, {}, "constant").value(expression)
    if np.ndim(value) or _is_logical(value):
        raise InputError("expected a constant number but found a condition or a state variable")
    return float(value)


def condition(value: Any) -> Any:
    if not _is_logical(value):
        raise InputError("expected a condition, true or false in each state, but found a number")
    return value


def _is_logical(value: Any) -> bool:
    return bool(np.asarray(value).dtype == np.bool_)


def name_of(expression: Expression) -> str | None:
    """The name that a leaf is looked up by, or None for anything else."""
    if expression.op in OF_COMPONENTS:
        if expression.args[0].op not in ("name", "label"):
            raise InputError(
                f"{expression.op}(...) takes the name of a component; "
                "put it in quotes if it has spaces or signs"
            )
        return f"{expression.op}({expression.args[0].value})"
    return str(expression.value) if expression.op == "name" else None


class _Evaluation:
    def __init__(
        self, names: Mapping[str, Any], labels: Mapping[str, Any], what: str = "name"
    ) -> None:
        self._names, self._labels, self._what = names, labels, what
        self._open: list[str] = []

    def value(self, expression: Expression) -> Any:
        op = expression.op
        if op == "number":
            return expression.value
        if op == "label":
            if expression.value not in self._labels:
                raise unknown("label", str(expression.value), self._labels)
            return self._labels[str(expression.value)]
        if (name := name_of(expression)) is not None:
            return self._named(name)
        args = map(self.value, expression.args)
        if op == "?":
            return np.where(condition(next(args)), *args)
        function = _LOGICAL.get(op) or _NUMERICAL[op]
        operands = map(condition, args) if op in _LOGICAL else (np.asarray(a, float) for a in args)
        with np.errstate(all="ignore"):
            return function(*operands) if len(expression.args) == 1 else reduce(function, operands)

    def _named(self, name: str) -> Any:
        if name not in self._names:
            if name in self._labels:  # a shell has eaten the quotes
                return self._labels[name]
            raise unknown(self._what, name, [*self._names, *self._labels])
        if not isinstance(meaning := self._names[name], Expression):
            return meaning
        if name in self._open:
            raise InputError(f'"{name}" is defined in terms of itself')
        self._open.append(name)
        try:
            return self.value(meaning)
        except RecursionError:
            raise InputError(f'the definition of "{self._open[0]}" is nested too deeply') from None
        finally:
            self._open.pop()
