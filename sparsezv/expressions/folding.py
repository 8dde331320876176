"""Constant folding, in doubles as PRISM does it and in fractions of the decimals as typed.

A constant keeps both results. Comparisons and roundings see the double, so that a guard holds where
it does in PRISM. Rates, rewards and thresholds take the fraction, so ``1 - 0.999999999999`` keeps
all its digits.
"""

import decimal
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from .operators import BOOL, INT, OPERATORS, REAL, computed, left_fold
from .syntax import Expression

#: A longer fraction is rounded to `_MOST_DIGITS`. This only bounds the cost of the arithmetic.
_MAX_BITS = 4096
#: Enough for the difference from 1 to keep 17 digits, down to the least double, 5e-324.
_MOST_DIGITS = 350
#: Beyond those of its arguments, for an irrational result: three doubles' worth may cancel.
_SPARE_DIGITS = 50
_HALF_THE_DIGITS = 2.0**-26  # of a double


class Constant(float):
    """A constant as the nearest double, which remembers the typed number that it stands for."""

    node: Expression


def number(value: Any, exact: Fraction | None = None) -> Expression:
    if isinstance(value, Constant):
        return value.node
    if isinstance(value, bool | np.bool_):
        return Expression("number", value=bool(value), type=BOOL)
    if isinstance(value, int | np.integer) and -(2**63) <= int(value) < 2**63:
        return Expression("number", value=int(value), type=INT)
    return Expression("number", value=float(value), exact=exact, type=REAL)


def plain(constant: Expression) -> Any:
    """The Python number from which `number` makes this constant again."""
    if constant.exact is None or constant.exact == Fraction(repr(constant.value)):
        return constant.value
    value = Constant(constant.exact)
    value.node = constant
    return value


def fraction(constant: Expression) -> Fraction:
    """A finite number as it was typed. A double stands for its shortest decimal."""
    if constant.exact is not None:
        return constant.exact
    return Fraction(constant.value if constant.type == INT else repr(constant.value))


def folded(op: str, type: str, args: Sequence[Expression]) -> Expression | None:
    """An operation on constants, or None if it gives a whole number beyond 64 bits."""
    if type == INT and (rational := OPERATORS[op].rational):
        whole = left_fold(rational, [arg.value for arg in args])
        return number(whole) if -(2**63) <= whole < 2**63 else None
    with np.errstate(all="ignore"):
        result, overflow = computed(op, type, [arg.value for arg in args])
    value = np.asarray(result).item()
    if type != REAL or not all(math.isfinite(arg.value) for arg in args):
        return None if overflow else number(value)
    try:
        nearest = float(exact := _exactly(op, tuple(map(fraction, args))))
    except ArithmeticError:
        return number(value)
    # A double that cancellation has ruined would make a condition contradict a rate.
    return number(
        value if math.isclose(value, nearest, rel_tol=_HALF_THE_DIGITS) else nearest, exact
    )


def _exactly(op: str, args: tuple[Fraction, ...]) -> Fraction:
    """Raises an `ArithmeticError` where the double has to do."""
    _, rational, approximate = OPERATORS[op]
    if op == "^" and args[1].denominator == 1 and abs(args[1]) * _bits(args[0]) < _MAX_BITS:
        return args[0] ** int(args[1])
    if op == "mod" and args[0].denominator == args[1].denominator == 1:
        return args[0] % args[1]
    if rational:
        result: Fraction = left_fold(rational, args)
        if _bits(result) < _MAX_BITS:
            return result
        approximate, args = decimal.Decimal, (result,)
    if not approximate:
        raise ArithmeticError
    digits = min(_SPARE_DIGITS + int(sum(map(_bits, args)) * math.log10(2)), _MOST_DIGITS)
    # With guard digits, a result such as log(8, 2) is rounded to the whole number that it is.
    with decimal.localcontext(decimal.Context(digits + 10, Emin=-999, Emax=999)) as context:
        found = approximate(*(decimal.Decimal(x.numerator) / x.denominator for x in args))
        context.prec = digits
        return Fraction(+found)


def _bits(x: Fraction) -> int:
    return max(x.numerator.bit_length(), x.denominator.bit_length())
