"""The operators of expressions: the one table of what each computes.

A value is a truth value, a whole number of 64 bits, or a double. `typed` folds constants with this
table, `evaluate` applies it to arrays and `intervals` to the ends of intervals. `statespace.emit`
has the same operations as machine instructions.
"""

import operator
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

BOOL, INT, REAL = "bool", "int", "real"
TOO_LARGE = "a whole number is too large for 64 bits"


class Operator(NamedTuple):
    machine: Callable[..., Any]  # on NumPy's truth values, whole numbers and doubles
    rational: Callable[..., Any] | None = None  # on fractions, if it keeps them
    decimal: Callable[..., Any] | None = None  # on decimals, to the precision of their context


def _round(x: Any) -> Any:
    """Halves go up, as in PRISM."""
    whole = np.floor(x)
    return whole + (x - whole >= 0.5)


def _taylor(x: Decimal, order: int) -> Decimal:
    """The series of the cosine from the term of `order` 0, or of the sine from 1."""
    if abs(x) > 2:  # beyond a quarter turn, the terms grow before they fall
        raise ArithmeticError
    total, term = Decimal(0), x if order else Decimal(1)
    while total + term != total:
        total, term, order = total + term, -term * x * x / ((order + 1) * (order + 2)), order + 2
    return total


LOGICAL = "!", "&", "|", "=>", "<=>"
COMPARISONS = "=", "!=", "<", "<=", ">", ">="
ROUNDINGS = "floor", "ceil", "round"
#: Operations that return their argument, and are a fault unless it compares so with zero.
DEMANDS = {"nonzero": "!=", "nonnegative": ">=", "positive": ">"}
OPERATORS = {
    "!": Operator(np.logical_not),
    "&": Operator(np.logical_and),
    "|": Operator(np.logical_or),
    "<=>": Operator(np.equal),
    "=": Operator(np.equal),
    "!=": Operator(np.not_equal),
    "<": Operator(np.less),
    "<=": Operator(np.less_equal),
    ">": Operator(np.greater),
    ">=": Operator(np.greater_equal),
    "+": Operator(np.add, operator.add),
    "-": Operator(np.subtract, operator.sub),
    "*": Operator(np.multiply, operator.mul),
    "/": Operator(np.divide, operator.truediv),
    "neg": Operator(np.negative, operator.neg),
    "abs": Operator(np.abs, abs),
    "min": Operator(lambda a, b: np.where((a < b) | (a != a), a, b), min),  # NaN stays NaN
    "max": Operator(lambda a, b: np.where((a > b) | (a != a), a, b), max),
    "mod": Operator(lambda a, b: np.mod(a, b) + 0),  # the sign of the divisor, but never -0.0
    "floor": Operator(np.floor),
    "ceil": Operator(np.ceil),
    "round": Operator(_round),
    "^": Operator(np.power, decimal=operator.pow),
    "exp": Operator(np.exp, decimal=Decimal.exp),
    "sqrt": Operator(np.sqrt, decimal=Decimal.sqrt),
    "log": Operator(lambda x, b: np.log(x) / np.log(b), decimal=lambda x, b: x.ln() / b.ln()),
    "cos": Operator(np.cos, decimal=lambda x: _taylor(x, 0)),
    "sin": Operator(np.sin, decimal=lambda x: _taylor(x, 1)),
}


def left_fold(function: Callable[..., Any], args: Sequence[Any]) -> Any:
    return function(*args) if len(args) == 1 else reduce(function, args)


def computed(
    op: str, type: str, args: Sequence[Any], *, may_overflow: bool = True
) -> tuple[Any, Any]:
    """The result of the given `type`, and where it is a whole number beyond 64 bits.

    The caller silences NumPy's warnings, and checks the `DEMANDS`.
    """
    function = OPERATORS[op].machine
    if type != INT:
        args = [np.asarray(x, float) for x in args] if type == REAL else args
        return left_fold(function, args), False
    if op in ROUNDINGS:
        fits = np.abs(value := function(*args)) < 2.0**63
        return np.where(fits, value, 0).astype(np.int64), ~fits
    (first, *rest), overflow = [np.asarray(x, np.int64) for x in args], False
    for other in [[np.maximum(x, 0) if op == "^" else x] for x in rest] or [[]]:
        operands, first = (first, *other), function(first, *other)
        if may_overflow and op != "mod":
            # A result that has wrapped round is 2**64 or more away from that in doubles.
            estimate = function(*(np.asarray(x, float) for x in operands))
            overflow = overflow | (np.abs(estimate - first) > 2.0**63)
    return first, overflow
