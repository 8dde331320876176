"""A value with its bounds: from enclosures of its two signed parts, or from other values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsezv.errors import InputError, SolveError
from sparsezv.linalg import extended
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.rounding import TINY, UNIT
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


class Bounds(NamedTuple):
    """What is proved of a value so far: ``found.lower <= truth <= found.upper``.

    `obstacle` says why that does not answer the question yet. It is None once the tolerance is met,
    or the threshold decided.
    """

    found: Solution
    obstacle: SolveError | None = None

    @classmethod
    def judged(cls, found: Solution, rtol: float, obstacle: SolveError | None = None) -> "Bounds":
        """With an obstacle, unless the bounds meet `rtol`."""
        is_close = found.upper - found.lower <= rtol * abs(found.value) < math.inf
        if is_close or found.lower == found.upper or found.log_upper - found.log_lower <= rtol / 2:
            return cls(found)
        return cls(found, obstacle or Log().failure(rtol))

    def narrowed(self, later: "Bounds") -> "Bounds":
        """The intersection with later bounds on the same value. An answer stands as it is."""
        old, new = self.found, later.found
        if not later.obstacle or (old.lower <= new.lower and new.upper <= old.upper):
            return later
        lower, upper = max(old.lower, new.lower), min(old.upper, new.upper)
        return Bounds(between(lower, upper, new.method), later.obstacle)

    def certified(self) -> Solution:
        """For work that cannot go on without the answer. The error carries no number."""
        if self.obstacle:
            raise self.obstacle.plain()
        return self.found

    def outcome(self) -> Solution | SolveError:
        """For the user who asked for this very value: the answer, or an error with the bounds."""
        found = self.found
        return self.obstacle.within(found.lower, found.upper) if self.obstacle else found

    def answer(self) -> Solution:
        """The `outcome`, raised if it is an error."""
        if isinstance(outcome := self.outcome(), SolveError):
            raise outcome
        return outcome


def between(lower: float, upper: float, method: str) -> Solution:
    """From bounds that were put together from those of other solves."""
    lower, upper = float(lower), float(upper)
    value = lower + (upper - lower) / 2 if upper - lower < math.inf else lower
    least, most = sorted(map(abs, (lower, upper)))
    sizes = abs(value), least if lower > 0 or upper < 0 else 0.0, most
    logs = [math.log(x) if x else -math.inf for x in sizes]
    return Solution(value, lower, upper, *_widened(logs, max(map(_finite_size, logs))), method)


def from_logs(low: float, high: float, method: str, most: float = math.inf) -> Solution:
    """Of a value from 0 to `most`, from bounds on its logarithm, at any magnitude."""
    if low == high and (low == 0 or math.isinf(low)):
        return between(math.exp(low), math.exp(low), method)
    middle = (low + high) / 2 if high - low < math.inf else low
    logs = _widened([middle, low, high], 1 + max(map(_finite_size, (low, high))))
    with np.errstate(over="ignore"):
        value, lower, upper = np.exp(logs).tolist()
    numbers = value, math.nextafter(lower, 0), math.nextafter(upper, math.inf)
    value, lower, upper = (min(x, most) for x in numbers)
    middle, low, high = (min(x, math.log(most)) for x in logs)
    return Solution(value, lower, upper, middle, low, high, method)


def quotient(above: Solution, below: Solution | float) -> Solution:
    """Of values that are not negative. It is formed from their logarithms, so they may lie beyond
    the range of a double. A number may be off by its own rounding."""
    if not isinstance(below, Solution):
        below = between(below, below, "")
    ends = above.log_lower, below.log_upper, above.log_upper, below.log_lower
    slack = 4 * UNIT * max(map(_finite_size, ends))
    low, high = ends[0] - ends[1] - slack, ends[2] - ends[3] + slack
    names = (x for each in (above, below) for x in each.method.split(" + ") if x)
    methods = {name.partition(" (")[0]: name for name in names}.values()
    found = from_logs(  # 0 / 0 may be anything
        -math.inf if math.isnan(low) else low,
        math.inf if math.isnan(high) else high,
        " + ".join(methods),
    )
    if not all(TINY < x.value < math.inf for x in (above, below, found)):
        return found
    return replace(found, value=min(max(above.value / below.value, found.lower), found.upper))


def at_most_one(found: Solution) -> Solution:
    """Of a probability that was solved as a reward."""
    numbers = (min(x, 1.0) for x in (found.value, found.lower, found.upper))
    logs = (min(x, 0.0) for x in (found.log_value, found.log_lower, found.log_upper))
    return Solution(*numbers, *logs, found.method)  # type: ignore[arg-type, call-arg]


def complement(probability: Solution) -> Solution:
    """One minus it. That keeps the relative tolerance of a probability up to a half."""
    if probability.log_upper == -math.inf:
        return between(1, 1, probability.method)
    lower, upper = (
        math.nextafter(1 - probability.upper, 0),
        math.nextafter(1 - probability.lower, 1),
    )
    return between(max(lower, 0.0), upper, probability.method)


def _finite_size(log: float) -> float:
    return abs(log) if math.isfinite(log) else 0.0


def _widened(logs: Sequence[float], size: float) -> tuple[float, float, float]:
    """Those of a value and its bounds, which were rounded at the given size."""
    return logs[0], logs[1] - 4 * UNIT * size, logs[2] + 4 * UNIT * size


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
        values, (lowers, uppers), logs = part.floats(), part.bounds(), extended.log(part.values)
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
    value = extended.scaled(gain.values, bits) - extended.scaled(loss.values, bits)
    rounded = (gain.values.real > 0) & (loss.values.real > 0) & np.isfinite(value)
    with np.errstate(invalid="ignore"):
        low = np.where(np.isinf(value), value, gain_low - loss_high)
        high = np.where(np.isinf(value), value, gain_high - loss_low)
    low, high = (
        np.where(rounded, np.nextafter(x, to), x) for x, to in [(low, -np.inf), (high, np.inf)]
    )

    def unscaled(x: Floats, side: int) -> Floats:
        inner, outer = Enclosure.around(extended.compose(np.abs(x), bits), 0.0).bounds()
        return np.copysign(np.where(np.sign(x) == side, outer, inner), x)

    def log(x: Floats) -> Floats:
        return extended.log(extended.compose(np.abs(x), bits))

    least = np.where(np.sign(low) == np.sign(high), np.minimum(log(low), log(high)), -np.inf)
    most = np.maximum(log(low), log(high))
    values = np.copysign(extended.narrow(extended.compose(np.abs(value), bits)), value)
    outward = [x * (1 + side * 1e-15 * np.sign(x)) for x, side in [(least, -1), (most, 1)]]
    return Signed(values, unscaled(low, -1), unscaled(high, 1), log(value), *outward)


def from_enclosures(
    at_start: Sequence[Enclosure],
    everywhere: Sequence[Enclosure] | None,
    rtol: float,
    log: Log,
    *,
    is_probability: bool,
) -> Bounds:
    """Of the signed parts. They are the answer if every part meets `rtol`."""
    numbers = signed(at_start, is_probability=is_probability)
    value, lower, upper, *logs = (float(x[0]) for x in numbers)
    found = Solution(value, lower, upper, logs[0], logs[1], logs[2], log.summary())
    if everywhere is not None:
        values, lowers, uppers, log_values, *_ = signed(everywhere, is_probability=is_probability)
        found = replace(found, values=values, lowers=lowers, uppers=uppers, log_values=log_values)
    margin = rtol if len(at_start) == 1 else rtol - 1e-15
    is_met = all(part.meets(margin) for part in [*at_start, *(everywhere or [])])
    return Bounds(found, None if is_met else log.failure(rtol))
