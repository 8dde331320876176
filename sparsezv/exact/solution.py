"""The certified answer, and how it is formed from enclosures of its two signed parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsezv.errors import InputError
from sparsezv.linalg import wide
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.rounding import TINY
from sparsezv.linalg.solver import Log
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.types import Floats


@dataclass(frozen=True, eq=False)
class Solution(Shown):
    """A value with ``lower <= truth <= upper``.

    Attributes
    ----------
    log_value
        The natural logarithm of ``abs(value)``. It survives where `value` is 0.0 or ``inf`` only
        because of the range of a double.
    log_lower, log_upper
        Bounds on `log_value`, likewise.
    method
        What ran.
    values, lowers, uppers, log_values
        The same from each state, with ``all_states=True``; otherwise None.
    holds
        For a property with a threshold, whether it holds; otherwise None.
    """

    value: float
    lower: float
    upper: float
    log_value: float
    log_lower: float
    log_upper: float
    method: str
    values: Floats | None = None
    lowers: Floats | None = None
    uppers: Floats | None = None
    log_values: Floats | None = None
    holds: bool | None = None

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        value, lower, upper = self.digits()
        verdict = "" if self.holds is None else f"holds={self.holds}, "
        bounds = f"lower={lower}, upper={upper}"
        return f"Solution({verdict}value={value}, {bounds}, method={self.method!r})"

    def _table(self) -> Table:
        names = "holds", "value", "lower", "upper", "method"
        facts = zip(names, (self.holds, *self.digits(), self.method), strict=True)
        return Table.of_facts({name: x for name, x in facts if x is not None})

    def digits(self, count: int = 12) -> tuple[str, str, str]:
        """The value and its bounds in decimal, at any magnitude, the bounds rounded outward."""
        from decimal import MAX_EMAX, MIN_EMIN, ROUND_CEILING, ROUND_FLOOR, Context, Decimal

        numbers = [Decimal(x) for x in (self.value, self.lower, self.upper)]
        if math.isfinite(self.log_lower) and not TINY <= abs(self.value) < math.inf:
            exact = Context(30, Emin=MIN_EMIN, Emax=MAX_EMAX)
            logs = self.log_value, self.log_lower, self.log_upper
            numbers = [exact.exp(Decimal(x)) for x in logs]
            if math.copysign(1, self.value) < 0:
                numbers = [exact.minus(numbers[i]) for i in (0, 2, 1)]
        texts = []
        for number, rounding in zip(numbers, (None, ROUND_FLOOR, ROUND_CEILING), strict=True):
            number = Context(count, rounding, MIN_EMIN, MAX_EMAX).normalize(number)
            plain = number.is_finite() and -4 <= number.adjusted() < min(count, 9)
            texts.append(format(number, "f" if plain else "e").replace("Infinity", "inf"))
        return texts[0], texts[1], texts[2]


class Signed(NamedTuple):
    """The fields of `Solution`, for a vector."""

    values: Floats
    lowers: Floats
    uppers: Floats
    log_values: Floats
    log_lowers: Floats
    log_uppers: Floats


def signed(parts: Sequence[Enclosure], *, is_probability: bool = False) -> Signed:
    """The first part less the second, if there is one."""
    if len(parts) == 1:
        (part,) = parts
        values, (lowers, uppers), logs = part.floats(), part.bounds(), wide.log(part.values)
        with np.errstate(invalid="ignore"):
            slack = np.where(np.isfinite(logs), part.errors + 4e-16 * np.abs(logs), 0.0)
        result = Signed(values, lowers, uppers, logs, logs - slack, logs + slack)
    else:
        result = _difference(*parts)
    if is_probability:
        return Signed(*(np.minimum(x, 1.0 if i < 3 else 0.0) for i, x in enumerate(result)))
    return result


def _difference(gain: Enclosure, loss: Enclosure) -> Signed:
    if (np.isinf(gain.values.real) & np.isinf(loss.values.real)).any():
        raise InputError("the value is undefined: gains and losses both add up to infinity")
    bits = (gain + loss).values.imag.copy()  # subtract at a scale that a double can hold
    (gain_low, gain_high), (loss_low, loss_high) = gain.bounds(bits), loss.bounds(bits)
    value = wide.scaled(gain.values, bits) - wide.scaled(loss.values, bits)
    rounded = (gain.values.real > 0) & (loss.values.real > 0) & np.isfinite(value)
    with np.errstate(invalid="ignore"):
        low = np.where(np.isinf(value), value, gain_low - loss_high)
        high = np.where(np.isinf(value), value, gain_high - loss_low)
    low, high = (
        np.where(rounded, np.nextafter(x, to), x) for x, to in [(low, -np.inf), (high, np.inf)]
    )

    def unscaled(x: Floats, side: int) -> Floats:
        inner, outer = Enclosure.around(wide.compose(np.abs(x), bits), 0.0).bounds()
        return np.copysign(np.where(np.sign(x) == side, outer, inner), x)

    def log(x: Floats) -> Floats:
        return wide.log(wide.compose(np.abs(x), bits))

    least = np.where(np.sign(low) == np.sign(high), np.minimum(log(low), log(high)), -np.inf)
    most = np.maximum(log(low), log(high))
    values = np.copysign(wide.narrow(wide.compose(np.abs(value), bits)), value)
    outward = [x * (1 + side * 1e-15 * np.sign(x)) for x, side in [(least, -1), (most, 1)]]
    return Signed(values, unscaled(low, -1), unscaled(high, 1), log(value), *outward)


def solution(
    at_start: Sequence[Enclosure],
    everywhere: Sequence[Enclosure] | None,
    rtol: float,
    log: Log,
    *,
    is_probability: bool,
) -> Solution:
    """Raise, with the bounds found, unless every part meets `rtol`."""
    numbers = signed(at_start, is_probability=is_probability)
    value, lower, upper, *logs = (float(x[0]) for x in numbers)
    margin = rtol if len(at_start) == 1 else rtol - 1e-15
    if not all(part.meets(margin) for part in [*at_start, *(everywhere or [])]):
        raise log.failure(rtol).within(lower, upper)
    result = Solution(value, lower, upper, logs[0], logs[1], logs[2], log.summary())
    if everywhere is None:
        return result
    each = signed(everywhere, is_probability=is_probability)
    return replace(
        result,
        values=each.values,
        lowers=each.lowers,
        uppers=each.uppers,
        log_values=each.log_values,
    )
