"""Implicit time stepping for stiff chains, at a cost that is logarithmic in the horizon.

Uniformization takes the first few hundred steps, in which values may rise by many orders. From
there each interval multiplies the time by up to about sixteen: `projection` guesses the solution
on it, and `pieces` proves how close that is. A mean at a time solves ``y' = Q y`` from ``y = b``,
and its integral solves ``y' = Q y + b`` from ``y = 0``.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np

from sparsezv.linalg import extended
from sparsezv.runtime import memory
from sparsezv.runtime.progress import checkpoint, cores
from sparsezv.runtime.types import Extended, Floats, Ints

from ..certificate import Stalled, residual_of
from ..enclosure import Enclosure
from ..methods.krylov import Stagnation
from ..rounding import UNIT
from .bracket import MARGIN, Bracket
from .columns import Columns
from .pieces import TERMS, Piece, added_error
from .projection import MOST_VECTORS, Projection
from .resolvent import Resolvent
from .series import WEIGHT_ERROR, Request
from .stepping import Dynamics, Uniformized

FIRST_STEPS = 300.0  # of uniformization, on average; `_first_steps` needs exp(-300) in range
_LONGEST, _SHORTEST = math.log(16), math.log(1.01)  # log(end / start), for one pole and basis
_GROWTH = math.log(300)  # of a value in an interval, as its first size sets its accuracy
_POLE = 12  # the geometric middle of an interval over gamma; it affects only the size of the basis
_LEAST_LEVEL, _RANGE = 1e-150, 1e50  # these keep all that matters far from underflow
_SET_UP = 6e7  # nanoseconds, on the slow side, as a brief solve is not worth more kernels
_LEVELS, _FAILURES = 3, 4  # tries, before explicit steps take over


def expected_cost(chain: Uniformized, request: Request) -> float:
    """In nanoseconds; infinite where the method does not apply."""
    steps = chain.rate * float(request.horizons.max())
    if chain.forward or chain.is_extended or not (1 / _RANGE < chain.rate < _RANGE):
        return math.inf
    if not 2 * FIRST_STEPS < steps < 1e4 * request.tol / UNIT:  # rounding would spoil the residual
        return math.inf
    return _SET_UP + chain.step_cost * min(
        50 * math.sqrt(steps), 1500 * math.log(steps / FIRST_STEPS)
    )


def integrate(
    dynamics: Dynamics,
    states: Ints,
    chain: Uniformized,
    b: Extended,
    request: Request,
    budget: float,
) -> list[Bracket]:
    """A bracket for each horizon, taking `b` as exact. None is within the first steps."""
    n, (horizons, cumulative, watched, tol, log_enough, *_) = b.size, request
    memory.require(
        8 * n * (MOST_VECTORS + 2 * TERMS + 30) + 60 * horizons.size * watched.size,
        f"implicit steps on {n:,} states",
    )
    bits = extended.top_exponent(b)
    rhs, allowed = extended.scaled(b, extended.uniform(bits, n)), min(0.6 * tol, 0.1)
    enough = math.exp(min(log_enough - bits * extended.LOG_2, 300.0))
    resolvent = Resolvent(dynamics, states, budget)
    # An exponential time stands in for the horizon. Its tail would inflate a value that grows.
    times = {horizons.min() / 3} if cumulative else {horizons.min(), horizons.max()}
    value = min(
        _typical(resolvent.magnitudes(t, rhs)[watched] / (1 if cumulative else t), request)
        for t in times
    )
    for _ in range(_LEVELS):
        if not (level := max(0.12 * value, 0.1 * enough / allowed)) > _LEAST_LEVEL:
            break
        first = _first_steps(chain, b, bits, cumulative, level)
        run = _Run(resolvent, rhs * cumulative, level, allowed, *first)
        found = list(run.bounds_at(np.sort(horizons), watched))
        results = [_bracket(*x, bits, request, enough) for x in found]
        if all(results):
            return [x for i in np.argsort(np.argsort(horizons)) if (x := results[i])]
        value = min(_typical(upper, request) for _, upper in found) / 2
    raise Stalled("the value is too small for implicit steps")


def _typical(values: Floats, request: Request) -> float:
    """The one value that sets the accuracy."""
    weights = request.weights
    return float(values @ weights if weights.size else values.min())


def _bracket(
    lower: Floats, upper: Floats, bits: float, request: Request, enough: float
) -> Bracket | None:
    """None if the bounds are too far apart. An entry that hardly counts may be all gap."""
    lower = np.where(lower > _LEAST_LEVEL**2, lower, 0.0)
    errors = np.log(upper / lower) / 2 * (1 + 4 * UNIT) + 6 * UNIT
    close, gaps = errors <= 0.8 * request.tol, upper - lower
    if request.weights.size:
        enough = max(enough, 0.18 * request.tol * _typical(lower, request))
    if not (close | (gaps <= enough)).all():
        return None
    values = np.where(close, np.sqrt(lower) * np.sqrt(upper), lower)
    kept = Enclosure(
        extended.compose(values, extended.uniform(bits, values.size)), np.where(close, errors, 0.0)
    )
    return Bracket(kept, np.where(close, -math.inf, np.log(gaps) + bits * extended.LOG_2 + MARGIN))


def _first_steps(
    chain: Uniformized, b: Extended, bits: float, cumulative: bool, level: float
) -> tuple[float, Floats, float]:
    """A time; the solution then, over ``2**bits``; and its error."""
    time, mean = FIRST_STEPS / chain.rate, FIRST_STEPS
    weights = np.cumprod(np.append(math.exp(-mean), mean / np.arange(1, 5 * mean)))
    if cumulative:  # the mean time between steps k and k + 1 that is within the horizon
        weights = np.cumsum(weights[::-1])[-2::-1]
    # No entry of b / 2**bits or of a later vector exceeds 1. The probability of more steps, and
    # all that underflows, is below 1e-290.
    unit = 1 / chain.rate if cumulative else 1.0
    rest = np.append(np.cumsum(weights[::-1])[::-1], 0.0) + 1e-290
    count = int(np.count_nonzero(rest[:-1] * unit > UNIT * level))
    with ThreadPoolExecutor(cores()) as pool:
        column = Columns(chain, [b], pool)
        total = np.ldexp(column.mixture(weights[:count]), int(column.bits[0] - bits)) * unit
    lost = rest[count] + (mean + 1) * math.exp(column.log_slack[0] - bits * extended.LOG_2)
    rounding = count * chain.step_error + weights.size * WEIGHT_ERROR
    return time, total, rounding + (2 * lost * unit + 1e-290) / level


class _Run:
    """The solution `y` at time `t`, with its proved `error` in the sense of `pieces`."""

    def __init__(
        self,
        resolvent: Resolvent,
        f: Floats,
        level: float,
        allowed: float,
        t: float,
        y: Floats,
        error: float,
    ) -> None:
        self._resolvent, self._f, self._level, self._allowed = resolvent, f, level, allowed
        self._first = self._last = self.t = t
        self.y, self.error = y, error
        self._caution = 1.0  # how far an estimated error must stay below the allowed one

    def bounds_at(self, times: Floats, watched: Ints) -> Iterator[tuple[Floats, Floats]]:
        """The times ascend."""
        due, level, self._last = times.tolist(), self._level, float(times[-1])
        for piece in self._proved_pieces():
            while due and due[0] <= piece.end:
                z, rounding = piece.at(due.pop(0), watched)
                rounding += 8 * UNIT * (np.abs(z) + level)
                lower = (z + level) * math.exp(-self.error) - level - rounding
                yield lower, (z + level) * math.exp(self.error) - level + 2 * rounding

    @property
    def _scale(self) -> Floats:
        scale: Floats = np.maximum(self.y, 0.0) + self._level
        return scale

    def _allowance(self, t: float) -> float:
        """Each interval needs a like share, but rounding needs one in proportion to the time."""
        share = math.log(3 * t / self._first) / math.log(3 * self._last / self._first)
        return self._allowed * (0.7 * share + 0.3 * t / self._last) - self.error

    def _proved_pieces(self) -> Iterator[Piece]:
        longest, failures = _LONGEST, 0
        while (start := self.t) < self._last:
            g = residual_of(self._resolvent.block, self._f, self.y)
            power = start * float((g / self._scale).max())  # of time, with which values rise
            longest = min(longest, _GROWTH / max(power, 1.0))
            if not longest > _SHORTEST or failures > _FAILURES or self._allowance(start) <= 0:
                raise Stalled("implicit steps do not reach the tolerance")
            rest = math.log(self._last / start)
            count = math.ceil(rest / longest - 0.15)
            end = self._last if count <= 1 else start * math.exp(rest / count)
            with suppress(Stagnation):
                yield from self._interval(g, end)
            failures = failures + 1 if self.t == start else 0
            longest = min(1.5 * longest, _LONGEST) if self.t == end else math.log(end / start) / 2

    def _interval(self, g: Floats, end: float) -> Iterator[Piece]:
        """As many pieces toward `end` as can be proved. `g` is the slope at the start."""
        resolvent, block, start, y = self._resolvent, self._resolvent.block, self.t, self.y
        gamma = math.sqrt(start) * math.sqrt(end - start) / _POLE
        scale = self._scale
        solve = resolvent.solver(gamma, scale)
        projection = Projection(g / scale, gamma)
        per_eta = float(block.diagonal.mean()) * (end - start)
        size = float(np.linalg.norm(g / scale)) * (end - start)
        pieces = list[Piece]()

        def aim(t: float) -> float:
            return 0.5 * self._allowance(t) / self._caution

        while not (pieces and pieces[-1].end == end) and projection.size < MOST_VECTORS:
            checkpoint(f"time {start:.3g} of {self._last:.3g} on {y.size:,} states")
            # A later vector counts for less, so its solve may be rougher.
            eta = 0.1 * aim(start) / (per_eta * size or 1.0)
            projection.extend(lambda v, eta=eta: solve(v / gamma, eta))  # type: ignore[misc]
            resolvent.spend(0, 2 * projection.size * y.size)
            if not resolvent.is_direct or projection.size % 4 == 0:
                pieces, last_size = projection.integrate(start, end, aim)
                size = min(size, last_size or size)

        def pass_on(r: Floats) -> Floats:
            r = r / scale
            return scale * solve(r, 0.1 * aim(end) / per_eta)

        for small in pieces:
            piece = projection.lifted(small, scale)
            piece.coefficients[:, 0] += y
            allowance = self._allowance(piece.end)
            error, last = added_error(
                block, self._f, self.y, piece, self._level, allowance / 3, pass_on
            )
            resolvent.spend(TERMS / 2)
            if not error <= allowance:
                self._caution *= min(2 * error / allowance, 10.0) if error < math.inf else 1.0
                return
            self.t, self.y, self.error = piece.end, last, self.error + error
            yield piece
