"""Interval arithmetic, rounded outward.

A condition is an interval too: its `low` says that it holds for sure, and its `high` that it may.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .evaluate import condition, is_logical
from .operators import BOOL, COMPARISONS, DEMANDS, INT, LOGICAL, OPERATORS
from .syntax import Expression

_EXACT = ("neg", "abs", "min", "max", "floor", "ceil", "round")
_EXACT_IF_WHOLE = ("+", "-", "*", "^", "mod")
#: Units in the last place, for a function that is not correctly rounded: twice the 4 that NumPy's
#: vector routines allow themselves, as a logarithm to a base is the quotient of two.
_LIBRARY_STEPS = 8


class Interval(NamedTuple):
    low: Any
    high: Any

    @classmethod
    def point(cls, value: Any) -> "Interval":
        return cls(value, value)


def enclosure(root: Expression, variables: Mapping[str, Interval]) -> Interval:
    """Encloses a typed expression over a box of values, wherever it is defined."""

    def enclosed(node: Expression, args: list[Interval]) -> Interval:
        if node.op == "fault":
            return Interval(False, True) if node.type == BOOL else Interval(-np.inf, np.inf)
        if not args:
            return variables[node.value] if node.op == "name" else Interval.point(node.value)
        low, high = found = operated(node.op, args)
        return Interval(low + 0, high + 0) if node.type == INT else found  # no whole number is -0.0

    return root.fold(enclosed)


def operated(op: str, args: Sequence[Interval]) -> Interval:
    if op == "?":
        return _cases([x if is_logical(x.low) else _doubles(x) for x in args])
    if op in DEMANDS:
        return args[0]
    if op in LOGICAL:
        return _logical(op, [Interval(*map(np.asarray, map(condition, x))) for x in args])
    op, numbers = op.replace("pow", "^"), list(map(_doubles, args))
    with np.errstate(all="ignore"):
        if op in COMPARISONS:
            return _compared(op, *numbers)
        if len(args) == 1 and op not in ("min", "max"):
            return _numerical(op, *numbers)
        return reduce(lambda a, b: _numerical(op, a, b), numbers)


def _doubles(x: Interval) -> Interval:
    """From 2**53 on, a whole number may lie on either side of its double."""

    def outward(end: Any, toward: float) -> Any:
        value = np.asarray(end, float)
        if np.asarray(end).dtype.kind in "bf":
            return value
        return np.where(np.abs(value) < 2**53, value, np.nextafter(value, toward))

    return Interval(outward(x.low, -np.inf), outward(x.high, np.inf))


def _logical(op: str, args: list[Interval]) -> Interval:
    if op == "!":
        return Interval(~args[0].high, ~args[0].low)
    if op == "=>":
        return _logical("|", [_logical("!", args[:1]), args[1]])
    if op == "<=>":
        return _logical("&", [_logical("=>", args), _logical("=>", args[::-1])])
    join = np.logical_and if op == "&" else np.logical_or
    return Interval(*(reduce(join, ends) for ends in zip(*args, strict=True)))


def _compared(op: str, a: Interval, b: Interval) -> Interval:
    if op in ("=", "!="):
        same = _logical("&", [_compared("<=", a, b), _compared(">=", a, b)])
        return same if op == "=" else _logical("!", [same])
    a, b = (a, b) if op[0] == "<" else (b, a)
    less = np.less_equal if op[-1] == "=" else np.less
    return Interval(less(a.high, b.low), less(a.low, b.high))


def _cases(args: Sequence[Interval]) -> Interval:
    result = args[-1]
    for test, then in zip(args[-3::-2], args[-2::-2], strict=True):
        either = np.minimum(then.low, result.low), np.maximum(then.high, result.high)
        result = Interval(
            *(
                np.where(condition(test.low), a, np.where(test.high, both, b))
                for a, both, b in zip(then, either, result, strict=True)
            )
        )
    return result


def _numerical(op: str, *args: Interval) -> Interval:
    """Where a function is monotone in each argument, its extremes are at the corners."""
    corners = [_outward(op, corner) for corner in product(*args)]
    low, high = (
        reduce(np.minimum, (x.low for x in corners)),
        reduce(np.maximum, (x.high for x in corners)),
    )
    if op == "abs":
        low = np.where(_spans(args[0], 0), 0.0, low)
    lost = np.isnan(low) | np.isnan(high) | ~_is_monotone(op, args)
    return Interval(np.where(lost, -np.inf, low), np.where(lost, np.inf, high))


def _spans(x: Interval, value: float) -> Any:
    return (x.low <= value) & (value <= x.high) & (x.low < x.high)


def _is_monotone(op: str, args: Sequence[Interval]) -> Any:
    fixed = [x.low == x.high for x in args]
    match op:
        case "/" | "log":
            return ~_spans(args[1], op == "log")
        case "^":
            return (args[0].low >= 0) | (fixed[1] & ~_spans(args[0], 0))
        case "mod" | "sin" | "cos":
            return reduce(np.logical_and, fixed)
    return np.True_


def _outward(op: str, args: Sequence[Any]) -> Interval:
    value = OPERATORS[op].machine(*args)
    if op in _EXACT:
        return Interval.point(value)
    # Zeros and infinities are exact unless they come from leaving the range of a double.
    extreme = reduce(np.logical_or, ((x == 0) | np.isinf(x) for x in args))
    exact = extreme & ((value == 0) | np.isinf(value) | (op in "+-"))
    if op in _EXACT_IF_WHOLE:
        exact |= reduce(
            np.logical_and, ((x % 1 == 0) & (abs(x) < 2**53) for x in (*args, value)), value != 0
        )
        exact |= (value == 0) & (op in "+-")
    low = high = value
    for _ in range(1 if op in "+-*/" else _LIBRARY_STEPS):
        low, high = np.nextafter(low, -np.inf), np.nextafter(high, np.inf)
    low = np.where(np.signbit(value), low, np.maximum(low, 0.0))
    return Interval(np.where(exact, value, low), np.where(exact, value, high))
