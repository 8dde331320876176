"""A Markov regenerative process: a chain whose state also jumps at fixed times, which recur.

Values are carried backward in time, between tests by the certified solver and across a test by the
matrix of its jumps. Both steps are monotone, so bounds stay bounds.

All tests recur after a period ``H``. Let ``g`` be the reward over one period from each state, and
``P`` the transition matrix of a period: the *embedded chain*. One backward pass multiplies by
``P``.

**Value iteration** (Odoni's bounds) serves where tests make the chain forget its start. The
long-run mean is the limit of averages of ``P^n g / H``, so for any ``n`` it lies between the least
and the greatest entry of that vector. For a mean time, let ``g`` be the time before the target
within a period and ``d`` the probability of meeting it there. The mean is the sum of all ``P^n g``,
and the sum of all ``P^n d`` is 1. So what is left of the first sum, over what is left of the
second, lies between the least and the greatest entry of ``P^n g / P^n d``.

**The embedded chain** is formed, a column in each pass, once that takes no more passes than have
been spent or are due. Its entries are known to a relative error ``e``. Over ``k`` periods that
becomes ``k e``. An untimed value is a ratio of polynomials with positive coefficients, of degree
at most ``n`` in the probabilities of leaving the ``n`` states, so its error is at most ``2 n e``.

Entries below ``z`` have no relative error, as when a quick repair is still under way at the next
test. They are dropped, and rewards below ``z`` with them. A path then differs from the true one
with a probability of at most ``n z`` in each period. For rewards up to ``r >= 1``, that moves a
value over ``k`` periods by at most ``n z r (k + 1)**2``. For an untimed value, four times that
holds with ``k`` the longest mean time to a regeneration state or a stopped one (by the Poisson
equation).

The time between two tests is rounded to a double, as the length of any interval is.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, reduce
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from sparsezv import measures
from sparsezv.chain import Chain, Rewards
from sparsezv.errors import InputError, SolveError
from sparsezv.linalg.matrices import canonical
from sparsezv.linalg.rounding import TINY, UNIT
from sparsezv.linalg.solver import Log, log_tolerance
from sparsezv.properties.formulas import Query
from sparsezv.runtime import memory
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Mask, Sparse

from . import timed
from .phases import plan_of
from .problem import rewards_of, states_or_none
from .schedule import Schedule, exactly
from .solution import Bounds, between
from .solve import bounds_of
from .stationary import stationary

_MAX_TESTS = 100_000  # in one pass; each takes a solve of a millisecond or more
#: The least tolerances of a solve: that of uniformization, and for the embedded chain, whose errors
#: are multiplied, one that may need squaring in extra precision.
_FINE, _FINEST = 1e-11, 1e-12
_LEAST = 1e-290  # added to positive upper bounds; beside it, what underflows does not count
_NEGLIGIBLE = 1e-250  # z; above it, the sum of all those additions is below the rounding
_OUTWARD = np.array([[-1.0], [1.0]])
_OfReward: TypeAlias = Callable[[Floats], measures.Measure]


class Span(NamedTuple):
    """A time without tests, and the probabilities of the states that those at its end lead to."""

    length: Fraction
    jump: Sparse


class Earning(NamedTuple):
    """`rate` is earned in each state, with the relative error `slack`, and 1 for each jump into the
    states that are `counted`."""

    rate: Floats
    counted: Mask | None = None
    slack: float = 0.0


def is_served(measure: measures.Measure) -> bool:
    match measure:
        case measures.Reach(start=start, horizon=time) | measures.Stay(start=start, horizon=time):
            at_one_time = start == time and getattr(measure, "avoid", None) is None
            return not measure.after_step and (not start or at_one_time)
        case measures.Cumulative(discount=0, beta=None) | measures.Instant(beta=None):
            return True
    return isinstance(measure, measures.LongRun | measures.MeanTime | measures.Outages)


def rates_into(chain: Chain, states: Mask) -> tuple[Floats, float]:
    """From each state outside them, and the relative error of those sums."""
    terms = int(np.diff(chain.matrix.indptr).max())
    return (chain.matrix @ (1.0 * states)) * ~states, (terms + 4) * UNIT


class Periodic:
    """From the chain of a program with a `Schedule`. `chain` is that between the tests."""

    def __init__(self, whole: Chain, schedule: Schedule) -> None:
        self.schedule, testing = schedule, whole.variables[schedule.variable]
        kept = np.flatnonzero(testing == 0)
        rows, self.jumps = whole.matrix[kept], list[Sparse]()
        for i in range(1, len(schedule.tests) + 1):
            detour = np.flatnonzero(testing == i)
            jump = rows[:, detour] @ whole.matrix[detour][:, kept]
            self.jumps.append(sp.csr_array(jump + sp.diags_array(1.0 * (jump.sum(axis=1) == 0))))
        self.chain = Chain(
            "ctmc",
            rows[:, kept].sorted_indices(),
            whole.initial[kept],
            {name: x[kept] for name, x in whole.labels.items()},
            {name: Rewards(np.asarray(x.states)[kept]) for name, x in whole.rewards.items()},
            {name: x[kept] for name, x in whole.variables.items()},
            whole.constants,
        )
        self._stopped: dict[bytes, Stopped] = {}

    def stopped(self, hit: Mask | None = None, missed: Mask | None = None) -> "Stopped":
        hit, missed = (states_or_none(self.chain, x) for x in (hit, missed))
        if (key := hit.tobytes() + missed.tobytes()) not in self._stopped:
            self._stopped[key] = Stopped(self, hit, missed)
        return self._stopped[key]

    def narrowing(self, query: Query, rtol: float, points: int = 1) -> Iterator[Bounds]:
        """On a measure that `is_served`, which is one of so many `points` of a curve."""
        for lower, upper in self._ends(query, rtol, points):
            upper = min(upper, 1.0) if query.is_probability else upper
            yield (bounds := Bounds.judged(between(lower, upper, self.schedule.method), rtol))
            if not bounds.obstacle:
                return

    def _ends(self, query: Query, rtol: float, points: int) -> Iterator[Floats]:
        chain, measure = self.chain, query.measure
        nothing = np.zeros(chain.n_states)
        paths, earning, last = self.stopped(), Earning(nothing), nothing
        match measure:
            case measures.MeanTime(target):
                return self.stopped(chain.states(target)).mean_time(rtol)
            case measures.LongRun(states) if states is not None:
                earning = Earning(1.0 * (chain.states(states) != query.negated))
            case measures.LongRun(reward=reward) | measures.Cumulative(reward):
                earning = Earning(self._rate(reward))
            case measures.Instant(reward):
                last = self._rate(reward)
            case measures.Outages(states, counted):
                rates, slack = rates_into(chain, down := chain.states(states))
                earning = Earning(rates, down, slack) if counted else Earning(down.astype(float))
            case measures.Reach() | measures.Stay():
                is_reach = isinstance(measure, measures.Reach)
                hit = chain.states(vars(measure)["target" if is_reach else "states"]) == is_reach
                missed = states_or_none(chain, vars(measure).get("avoid")) & ~hit
                paths = paths if measure.start else self.stopped(hit, missed)
                last = 1.0 * (hit == (is_reach != query.negated))
        if (horizon := getattr(measure, "horizon", math.inf)) < math.inf:
            return paths.until(exactly(horizon), earning, last, rtol, points)
        return paths.in_the_end(last, rtol) if last.any() else paths.long_run(earning, rtol)

    def _rate(self, reward: measures.RewardLike) -> Floats:
        if reward is not None and np.ndim(reward):
            raise InputError("with tests at fixed times, a reward must be given by its name")
        if (rate := rewards_of(self.chain, reward).states) is not None and rate.min() < 0:
            raise InputError("with tests at fixed times, a reward cannot be negative")
        return np.zeros(self.chain.n_states) if rate is None else rate


class Stopped:
    """The process, stopped in the states that are `hit` or `missed`.

    A pair of bounds is an array with the lower one first. Each method yields such pairs on the
    value from the start.
    """

    def __init__(self, periodic: Periodic, hit: Mask, missed: Mask) -> None:
        self._schedule, self._hit, self._missed = periodic.schedule, hit, missed
        going, same = sp.diags_array(1.0 * ~(hit | missed)), sp.diags_array(1.0 * (hit | missed))
        self.chain = replace(
            periodic.chain, matrix=canonical(sp.csr_array(going @ periodic.chain.matrix))
        )
        self._jumps = [sp.csr_array(going @ jump + same) for jump in periodic.jumps]
        self._nothing = Earning(np.zeros(hit.size))

    def spans(self, end: Fraction) -> list[Span]:
        if self._schedule.number(end) > _MAX_TESTS:
            raise SolveError(
                f"over {_MAX_TESTS:,} tests or inspections come before the time bound, or before "
                "they all recur; use intervals with a small common multiple"
            )
        due, same = self._schedule.until(end), sp.eye_array(self._hit.size, format="csr")
        jumps = {
            tests: reduce(lambda jump, i: jump @ self._jumps[i], tests, same)
            for tests in {tests for _, tests in due}
        }
        return [Span(length, jumps[tests]) for length, tests in due]

    @cached_property
    def _period(self) -> list[Span]:
        return self.spans(self._schedule.period)

    @cached_property
    def _origins(self) -> Any:
        """The states in which a period can begin, but for the stopped ones."""
        is_origin = (self._period[-1].jump.sum(axis=0) > 0) | (self.chain.initial > 0)
        return np.flatnonzero(is_origin & ~(self._hit | self._missed))

    def until(
        self, horizon: Fraction, earning: Earning, last: Floats, rtol: float, points: int
    ) -> Iterator[Floats]:
        count, rest = divmod(horizon, self._schedule.period)
        is_short = not count or count * points <= self._origins.size + 2
        is_feasible = self._schedule.number(horizon) <= _MAX_TESTS
        if not (is_short and is_feasible):
            at_last = self._back(self.spans(rest), last, earning, 0)
            earned = self._back(self._period, self._nothing.rate, earning, 0)
            total = self._on_embedded(lambda x: measures.Instant(x, count), at_last, rtol, count)
            total += self._on_embedded(lambda x: measures.Cumulative(x, count), earned, rtol, count)
            yield total * (1 + 2 * UNIT * _OUTWARD[:, 0])
        if is_feasible:
            yield self._at_start(self._back(self.spans(horizon), last, earning, rtol / 10))

    def long_run(self, earning: Earning, rtol: float) -> Iterator[Floats]:
        per_time = (1 + 4 * UNIT * _OUTWARD[:, 0]) / float(self._schedule.period)
        if not earning.rate.any() and earning.counted is None:
            yield np.zeros(2)
        for g in self._powers(self._nothing.rate, earning, rtol):
            yield np.array([g[0, self._origins].min(), g[1, self._origins].max()]) * per_time
        g = self._back(self._period, self._nothing.rate, earning, 0)
        yield self._on_embedded(lambda x: measures.LongRun(reward=x), g, rtol) * per_time

    def in_the_end(self, last: Floats, rtol: float) -> Iterator[Floats]:
        """The probability of ending in `hit`, or of not ending there: whichever `last` marks."""
        hit, size = self._origins.size, self._origins.size + 2
        is_opposite = not last[self._hit].any()
        wanted = measures.Stay(np.arange(size) != hit) if is_opposite else measures.Reach([hit])
        yield self._on_embedded(lambda _: wanted, np.ones((2, last.size)), rtol)

    def mean_time(self, rtol: float) -> Iterator[Floats]:
        """Until `hit`."""
        if not (self._hit.any() and self._origins.size):
            yield np.full(2, 0.0 if self._hit.any() else math.inf)
        going, spent, ended = Earning((~self._hit).astype(float)), np.zeros(2), np.zeros(2)
        ended += self._at_start(np.array([1.0 * self._hit] * 2))
        times = self._powers(self._nothing.rate, going, rtol)
        ends = self._powers(self._hit.astype(float), self._nothing, rtol)
        for n, (g, d) in enumerate(zip(times, ends, strict=False)):
            outward = 1 + (n + 4) * 2 * UNIT * _OUTWARD[:, 0]
            left = np.maximum(1 - (ended * outward)[::-1], 0)
            alive = self._origins[g[1, self._origins] > 0]
            with np.errstate(all="ignore"):
                ratios = g[:, alive] / d[::-1, alive]
                rest = left * [ratios[0].min(), ratios[1].max()] if alive.size else np.zeros(2)
            yield (spent + np.where(np.isnan(rest), [0, math.inf], rest)) * outward
            spent, ended = spent + self._at_start(g), ended + self._at_start(d)
        g = self._back(self._period, self._nothing.rate, going, 0)
        yield self._on_embedded(lambda x: measures.RewardUntil(x, [self._origins.size]), g, rtol)

    def _powers(self, last: Floats, earning: Earning, rtol: float) -> Iterator[Floats]:
        """``P^n g`` off the stopped states, where ``g`` is earned in a period and at its `last`
        state; for as long as that is cheaper than forming ``P``, and rounding leaves it sharp."""

        def powers() -> Iterator[Floats]:
            values = self._back(self._period, last, earning, rtol / 200) * ~self._hit
            while values[0].max() >= (1 - rtol) * values[1].max():
                yield values
                values = self._back(self._period, values, self._nothing, rtol / 200)

        return islice(powers(), 0 if "_embedded" in vars(self) else self._origins.size)

    @cached_property
    def _embedded(self) -> "_Embedded":
        origins, n = self._origins, self._origins.size
        memory.require(30.0 * n * n, f"the tests of {n:,} states", "loosen rtol")
        columns, error = [], 0.0
        singles = (np.arange(self._hit.size) == x for x in origins)
        for states in (x for each in (singles, [self._hit, self._missed]) for x in each):
            column = self._back(self._period, states.astype(float), self._nothing, 0)[:, origins]
            columns.append(sp.csr_array(column[1:]))
            error = max(error, _error(column))
        P = sp.vstack([sp.vstack(columns).T, sp.eye_array(2, n + 2, k=n)], format="csr")
        start = self.chain.initial
        stopped = [math.fsum(start[x]) for x in (self._hit, self._missed)]
        return _Embedded(P, np.append(start[origins], stopped), error + 2 * UNIT)

    def _on_embedded(
        self, measure_for: _OfReward, values: Floats, rtol: float, periods: int | None = None
    ) -> Floats:
        """Bounds on the measure of a reward that lies within `values`."""
        stopped = [
            [values[0, x].min(), values[1, x].max()] if x.any() else [0, 0]
            for x in (self._hit, self._missed)
        ]
        reward = np.column_stack([values[:, self._origins], *stopped])
        if not reward.any():
            return np.zeros(2)
        return self._embedded.bounds(measure_for, reward, periods, rtol)

    def _at_start(self, values: Floats) -> Floats:
        start = self.chain.initial
        mean, error = values @ start / start.sum(), (2 * np.count_nonzero(start) + 2) * UNIT
        return _widened(mean[:, None], error, values[1] @ (start > 0) > 0)[:, 0]

    def _back(self, spans: list[Span], last: Floats, earning: Earning, tol: float) -> Floats:
        """From values after the spans, or a pair of bounds on them, bounds on those before."""
        tol, earned = max(tol / len(spans), _FINE) if tol else _FINEST, dict[Fraction, Floats]()
        values, (rate, counted, slack) = np.broadcast_to(last, (2, self._hit.size)), earning

        def solved(kind: Any, reward: Floats, time: Fraction) -> Floats:
            if not reward.any():
                return np.zeros((2, reward.size))
            (plan,) = plan_of(self.chain, kind(reward, float(time))).parts()
            return np.array(timed.everywhere(plan, log_tolerance(tol), Log()).bounds())

        for length, jump in reversed(spans):
            checkpoint("following the tests")
            if length not in earned:
                earned[length] = solved(measures.Cumulative, rate, length) * (1 + slack * _OUTWARD)
            terms = int(np.diff(jump.indptr).max())  # of each sum; the jump is itself a product
            error = (2 + 2 * terms * (1 + len(self._jumps) * (terms > 1))) * UNIT
            is_positive, values = jump @ (values[1] > 0) > 0, (jump @ values.T).T
            if counted is not None:
                values += (jump @ (1.0 * counted)) * ~counted
            values = _widened(values, error, is_positive)
            upper = solved(measures.Instant, values[1], length)
            least = np.min(values[0] / np.maximum(values[1], TINY), where=values[1] > 0, initial=1)
            if least > 1 - 100 * tol * len(spans):  # one solve then serves both sides
                values = earned[length] + upper * [[least], [1]]
            else:
                values = earned[length] + [solved(measures.Instant, values[0], length)[0], upper[1]]
            values = _widened(values, 6 * UNIT, values[1] > 0)
        return values


class _Embedded(NamedTuple):
    """On the origins, and on two more states for `hit` and `missed`."""

    P: Sparse  # upper bounds
    initial: Floats
    error: float  # e

    def bounds(
        self, measure_for: _OfReward, reward: Floats, periods: int | None, rtol: float
    ) -> Floats:
        """Over so many `periods`, or untimed. Taken as rates, the probabilities of leaving a state
        give the same untimed values."""
        n, kept = self.initial.size, canonical(self.P * (self.P > _NEGLIGIBLE))
        degree = 2 * n if periods is None else periods
        error = (degree + 2) * self.error + _error(reward) + 4 * UNIT
        if not error < 1:
            raise SolveError("rounding errors add up over too many tests; shorten the time")
        chain, shift = Chain("ctmc" if periods is None else "dtmc", kept, self.initial), 0.0
        if kept.nnz < self.P.nnz or ((reward[1] > 0) & (reward[1] <= _NEGLIGIBLE)).any():
            k = math.e * self._regeneration_time(chain) if periods is None else periods
            if not k < 1e100:  # then n z k is far below 1, as the Poisson equation needs
                raise SolveError(f"the value rests on probabilities below {_NEGLIGIBLE:g}")
            shift = 16 * n * _NEGLIGIBLE * max(reward.max(), 1) * (k + 1) ** 2
        found = bounds_of(chain, measure_for(reward[1]), rtol / 4).found
        ends = np.exp(error * _OUTWARD) * [[found.lower], [found.upper]] + shift * _OUTWARD
        return _widened(ends, 4 * UNIT, ends[1] > 0)[:, 0]

    def _regeneration_time(self, chain: Chain) -> float:
        """The longest mean time, in the `chain` without the negligible entries, to the stopped
        states; or if none is reached, to one state of a closed class. It is infinite if another
        closed class can be reached, by whatever entries."""
        steps = sp.csgraph.dijkstra(self.P > 0, indices=np.flatnonzero(self.initial), min_only=True)
        reached = np.isfinite(steps)
        ends = reached & (np.arange(reached.size) >= reached.size - 2)
        if not ends.any():
            shares = stationary(chain, rtol=1e-2).values
            ends[shares.argmax()] = True
        times = bounds_of(chain, measures.MeanTime(ends), 1e-2, all_states=True).found.uppers
        return float(np.asarray(times)[reached].max())


def _widened(values: Floats, error: float, is_positive: Mask) -> Floats:
    """By a relative error, and where they may be positive, by more than underflow can lose."""
    widened = values * (1 + error * _OUTWARD) + _LEAST * is_positive * _OUTWARD
    return np.asarray(np.maximum(widened, 0))


def _error(values: Floats) -> float:
    """The greatest logarithm of an upper bound over its lower one, but for negligible values."""
    lower, upper = values[:, values[1] > _NEGLIGIBLE]
    with np.errstate(all="ignore"):
        return float(np.log(upper / lower).max(initial=0))
