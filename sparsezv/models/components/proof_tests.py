"""A chain whose state also jumps at fixed times, when tests find hidden failures.

Values are carried backward in time, between tests by the certified solver and across a test by
looking them up where it leads. Both steps are monotone, so bounds stay bounds.

All tests recur after a period ``H``. Let ``g`` be the reward over one period from each state, and
``P`` the transition matrix of a period. The long-run mean is the limit of averages of
``P^n g / H``, so for any ``n`` it lies between the least and the greatest entry of that vector.
Tests make the chain forget its start, and the two soon meet.

For a mean time, let ``g`` be the time before the target within a period and ``d`` the chance of
meeting it there. The mean is the sum of all ``P^n g``, and the sum of all ``P^n d`` is 1. So what
is left of the first sum, over what is left of the second, lies between the least and the greatest
entry of ``P^n g / P^n d``.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sparsezv import measures
from sparsezv.chain import Chain, Rewards
from sparsezv.errors import InputError, SolveError
from sparsezv.exact import formulas, thresholds
from sparsezv.exact.curves import distribution
from sparsezv.exact.outages import Outages, rates_into
from sparsezv.exact.problem import problem_of
from sparsezv.exact.solution import Solution, between, certified
from sparsezv.linalg.matrices import canonical
from sparsezv.linalg.rounding import TINY
from sparsezv.properties import Property
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints, Mask

from .state import TESTING, Test, exactly

_MAX_TESTS, _MAX_PERIODS, _LEAST_TICKS = 10_000, 500, 16
_EPSILON, _FINEST = 2.0**-52, 1e-11
_REMEDY = ", and see that tests and repairs put all right"
_METHOD = "uniformization between proof tests"


@dataclass(frozen=True, eq=False)
class Safety(Shown):
    """`pfd` is the average chance of failure on demand, and `pfh` the mean failures per hour.

    Their bands of IEC 61508 are those of the upper bounds: from 1 to 4, or 0 for none.
    """

    pfd: Solution
    pfh: Solution

    @property
    def sil_low_demand(self) -> int:
        return sum(self.pfd.upper < limit for limit in (1e-1, 1e-2, 1e-3, 1e-4))

    @property
    def sil_high_demand(self) -> int:
        return sum(self.pfh.upper < limit for limit in (1e-5, 1e-6, 1e-7, 1e-8))

    def _facts(self) -> dict[str, Any]:
        both = {"pfd": self.pfd, "pfh": self.pfh}
        return {
            **{
                name: {"value": x.value, "lower": x.lower, "upper": x.upper}
                for name, x in both.items()
            },
            "sil_low_demand": self.sil_low_demand,
            "sil_high_demand": self.sil_high_demand,
        }

    def _table(self) -> Table:
        rows = (
            ("chance of failure on demand", self.pfd, self.sil_low_demand, "low"),
            ("failures per hour", self.pfh, self.sil_high_demand, "high"),
        )
        return Table(
            ("measure", "value", "lower", "upper", "band"),
            [
                (name, *x.digits(10), f"{f'SIL {sil}' if sil else 'no SIL'} at {demand} demand")
                for name, x, sil, demand in rows
            ],
        )


class _Span(NamedTuple):
    """A time without tests, and the state that those at its end lead to."""

    length: float
    jump: Ints


class _Earning(NamedTuple):
    """A test earns what `rise` gains by it. `slack` is the relative error of `rate`."""

    rate: Floats
    rise: Floats | None = None
    slack: float = 0.0


class Tested:
    """From the chain of a program in which test ``i`` is a detour through ``testing = i``."""

    def __init__(self, whole: Chain, tests: Iterable[Test]) -> None:
        testing = whole.variables.get(TESTING, np.zeros(whole.n_states))
        kept = np.flatnonzero(testing == 0)
        rows, self._jumps = whole.matrix[kept], dict[Test, Ints]()
        for i, test in enumerate(tests, 1):
            detour = np.flatnonzero(testing == i)
            self._jumps[test] = (rows[:, detour] @ whole.matrix[detour][:, kept]).indices
        self.chain = Chain(
            "ctmc",
            rows[:, kept].sorted_indices(),
            whole.initial[kept],
            {name: x[kept] for name, x in whole.labels.items()},
            {name: Rewards(np.asarray(x.states)[kept]) for name, x in whole.rewards.items()},
            {name: x[kept] for name, x in whole.variables.items()},
            whole.constants,
        )

    def answer(self, asked: Property, rtol: float) -> Solution:
        def solved(rtol: float) -> Solution:
            return self._value(asked.measure, rtol)

        found = solved(rtol)
        if asked.threshold is None:
            return found
        holds = thresholds.decided(found, asked.threshold, None, solved, None)
        if holds.low != holds.high:
            raise thresholds.undecided(asked.threshold).within(found.lower, found.upper)
        return replace(found, holds=bool(holds.low))

    def _value(self, measure: Any, rtol: float) -> Solution:
        chain, zero = self.chain, np.zeros(self.chain.n_states)
        match measure:
            case measures.LongRun(states=None):
                return self._long_run(_Earning(self._rate(measure.reward)), rtol)
            case measures.LongRun(states) if states is not None:
                return self._long_run(_Earning(chain.states(states).astype(float)), rtol)
            case measures.MeanTime():
                return self._mean_time(chain.states(measure.target), rtol)
            case measures.Cumulative(discount=0, beta=None):
                return self._until(
                    measure.horizon, _Earning(self._rate(measure.reward)), zero, rtol
                )
            case measures.Instant(beta=None):
                last = self._rate(measure.reward)
                return self._until(measure.horizon, _Earning(zero), last, rtol)
            case measures.Reach(avoid=None, after_step=False, start=start, horizon=time) if (
                start in (0, time) and time < math.inf
            ):
                target = chain.states(measure.target)
                stop = None if start else target
                return self._until(time, _Earning(zero), target.astype(float), rtol, stop)
        raise InputError(
            "with proof tests, the measures are S=?, T=?, P=? with F<=t or F[t,t], "
            "and R=? with S, C<=t or I=t"
        )

    def outages(self, asked: Outages, rtol: float) -> Solution:
        down = self.chain.states(asked.states)
        earning = _Earning(down.astype(float))
        if asked.counted:
            rates, slack = rates_into(self.chain, down)
            earning = _Earning(rates, down.astype(float), slack)
        if asked.horizon == math.inf:
            return self._long_run(earning, rtol)
        return self._until(asked.horizon, earning, np.zeros(down.size), rtol)

    def _rate(self, reward: measures.RewardLike) -> Floats:
        if reward is not None and np.ndim(reward):
            raise InputError("with proof tests, a reward must be given by its name")
        rate = problem_of(self.chain, measures.Cumulative(reward, 1)).rewards.states
        if rate is not None and rate.min() < 0:
            raise InputError("with proof tests, a reward cannot be negative")
        return np.zeros(self.chain.n_states) if rate is None else rate

    def _spans(self, end: Fraction) -> list[_Span]:
        if sum(end / test.interval for test in self._jumps) > _MAX_TESTS:
            raise InputError(
                f"over {_MAX_TESTS:,} tests come before the time bound, or before they all recur; "
                "use intervals with a small common multiple"
            )
        due = defaultdict[Fraction, list[Ints]](list, {end: []})
        for (interval, offset), jump in self._jumps.items():
            for k in range(not offset, (end - offset) // interval + 1):
                due[offset + k * interval].append(jump)
        spans, last = [], Fraction(0)
        for time in sorted(due):
            jump = np.arange(self.chain.n_states)
            for each in due[time]:
                jump = each[jump]
            spans.append(_Span(float(time - last), jump))
            last = time
        return spans

    @property
    def _period(self) -> Fraction:
        intervals = [test.interval for test in self._jumps]
        return Fraction(
            math.lcm(*(x.numerator for x in intervals)),
            math.gcd(*(x.denominator for x in intervals)),
        )

    def _stopped(self, stop: Mask | None, end: Fraction) -> tuple[Chain, list[_Span]]:
        """Neither time nor a test moves a state of `stop`."""
        chain, spans = self.chain, self._spans(end)
        if stop is None:
            return chain, spans
        matrix = canonical(sparse.csr_array(sparse.diags_array(1.0 * ~stop) @ chain.matrix))
        spans = [x._replace(jump=np.where(stop, np.arange(stop.size), x.jump)) for x in spans]
        return replace(chain, matrix=matrix), spans

    def _until(
        self, horizon: float, earning: _Earning, last: Floats, rtol: float, stop: Mask | None = None
    ) -> Solution:
        ends = _back(
            *self._stopped(stop, exactly(horizon)), np.array([last] * 2), earning, rtol / 10
        )
        return certified(between(ends[0, 0], ends[1, 0], _METHOD), rtol)

    def _periods(
        self, stop: Mask | None, last: Floats, earning: _Earning, tol: float
    ) -> Iterator[Floats]:
        """Bounds on ``P^n g``, where ``g`` is earned in a period and at its `last` state."""
        chain, spans = self._stopped(stop, self._period)
        bounds = _back(chain, spans, np.array([last, last]), earning, tol)
        for _ in range(_MAX_PERIODS):
            yield bounds
            bounds = bounds if stop is None else bounds * ~stop
            bounds = _back(chain, spans, bounds, _Earning(0 * last), tol)

    def _long_run(self, earning: _Earning, rtol: float) -> Solution:
        for bounds in self._periods(None, 0 * earning.rate, earning, rtol / 200):
            lower = bounds[0].min() / float(self._period) * (1 - 4 * _EPSILON)
            upper = bounds[1].max() / float(self._period) * (1 + 4 * _EPSILON)
            if upper - lower <= rtol * lower or _is_blurred(bounds, rtol):
                break
        return certified(between(lower, upper, _METHOD), rtol, _REMEDY)

    def _mean_time(self, target: Mask, rtol: float) -> Solution:
        if target[0] or not target.any():
            time = 0.0 if target[0] else math.inf
            return between(time, time, _METHOD)
        times = self._periods(
            target, np.zeros(target.size), _Earning((~target).astype(float)), rtol / 200
        )
        chances = self._periods(
            target, target.astype(float), _Earning(np.zeros(target.size)), rtol / 200
        )
        spent, ended = np.zeros(2), np.zeros(2)
        for n, (g, d) in enumerate(zip(times, chances, strict=True)):
            outward, open_ = 1 + (n + 4) * _EPSILON * np.array([-1, 1]), ~target & (g[1] > 0)
            left = np.maximum(1 - (ended * outward)[::-1], 0)
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = g[:, open_] / d[::-1, open_]
            rest = left * [ratios[0].min(), ratios[1].max()] if open_.any() else 0.0
            lower, upper = (spent + rest) * outward
            if upper - lower <= rtol * lower or _is_blurred(g * open_, rtol):
                break
            spent, ended = spent + g[:, 0], ended + d[:, 0]
        return certified(between(lower, upper, _METHOD), rtol, _REMEDY)

    def chances(self, time: float) -> Floats:
        """Of each state at `time`, or on average in the long run. They carry no bounds."""
        now = self.chain.initial
        if time < math.inf:
            return _forward(self.chain, self._spans(exactly(time)), now)
        spans, n = self._spans(self._period), now.size
        for _ in range(_MAX_PERIODS):
            before, now = now, _forward(self.chain, spans, now)
            if np.allclose(now, before, 1e-8, 1e-200):
                break
        else:
            raise SolveError(f"the chances of the states do not settle{_REMEDY}")
        # A faint leak from each state into a shadow of it gathers the time that is spent there.
        leak = sparse.eye_array(n) * (1e-12 / float(self._period))
        both = sparse.block_array([[self.chain.matrix, leak], [None, 0 * leak]], format="csr")
        spans = [x._replace(jump=np.append(x.jump, np.arange(n, 2 * n))) for x in spans]
        spent = _forward(Chain.from_rates(both), spans, np.pad(now, (0, n)))[n:]
        return np.asarray(spent / spent.sum())

    def course(self, states: Mask, end: float, points: int) -> tuple[Floats, Floats]:
        """About so many times, with both sides of each test, and the chance of `states` at each."""
        now, same = self.chain.initial, np.arange(states.size)
        times, chances = [0.0], [now @ states]
        for length, jump in self._spans(exactly(end)):
            steps = math.ceil(points * length / end)
            for span in [_Span(length / steps, same)] * steps + [_Span(0.0, jump)]:
                now = _forward(self.chain, [span], now)
                times.append(times[-1] + span.length)
                chances.append(now @ states)
        return np.array(times[:-1]), np.array(chances[:-1])

    def clocked(self, stop: Mask, size: int) -> tuple[Chain, Ints]:
        """A Markov chain of about `size` states, in which each span is a row of exponential ticks;
        and the state that each stands for. Paths end in `stop`, which has no clock."""
        chain, spans = self._stopped(stop, self._period)
        going, ends, n = np.flatnonzero(~stop), np.flatnonzero(stop), stop.size
        ticks = max(size // (going.size * len(spans)), _LEAST_TICKS)
        phases, same = ticks * len(spans), np.arange(n)
        moves, parts = chain.matrix[going].tocoo(), []

        def numbers(states: Ints, phase: int) -> Ints:
            running = phase % phases * going.size + np.searchsorted(going, states)
            return np.where(
                stop[states], phases * going.size + np.searchsorted(ends, states), running
            )

        for phase in range(phases):
            length, jump = spans[phase // ticks]
            later = (same if (phase + 1) % ticks else jump)[going]
            here = numbers(going, phase)
            parts.append((moves.data, here[moves.row], numbers(moves.col, phase)))
            parts.append((np.full(going.size, ticks / length), here, numbers(later, phase + 1)))
        data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        origins = np.append(np.tile(going, phases), ends)
        matrix = sparse.csr_array((data, (rows, columns)), (origins.size,) * 2)
        return Chain.from_rates(matrix, initial=int(numbers(same[:1], 0)[0])), origins


def _is_blurred(bounds: Floats, rtol: float) -> bool:
    """Whether rounding has parted them so far that more periods cannot help."""
    return bool(bounds[0].max() < (1 - rtol) * bounds[1].max())


def _forward(chain: Chain, spans: list[_Span], chances: Floats) -> Floats:
    for length, jump in spans:
        found = distribution(replace(chain, initial=chances / chances.sum()), length, rtol=1e-9)
        chances = np.bincount(jump, found.values, jump.size).astype(float)
    return chances


def _back(
    chain: Chain, spans: list[_Span], bounds: Floats, earning: _Earning, tol: float
) -> Floats:
    """From lower and upper values after the spans, those before."""
    tol, earned = max(tol / len(spans), _FINEST), dict[float, Floats]()
    rate, rise, slack = earning

    def solved(kind: Any, reward: Floats, time: float) -> Floats:
        if not reward.any():
            return np.zeros((2, reward.size))
        found = formulas.answer(chain, Property("", kind(reward, time)), tol, "auto", True)
        return np.array([found.lowers, found.uppers])

    for length, jump in reversed(spans):
        checkpoint("following the proof tests")
        if length not in earned:
            earned[length] = solved(measures.Cumulative, rate, length) * [[1 - slack], [1 + slack]]
        bounds = bounds[:, jump] + (0 if rise is None else np.maximum(rise[jump] - rise, 0))
        upper = solved(measures.Instant, bounds[1], length)
        least = np.min(bounds[0] / np.maximum(bounds[1], TINY), where=bounds[1] > 0, initial=1)
        if least > 1 - 100 * tol * len(spans):  # one solve then serves both sides
            bounds = earned[length] + upper * [[least], [1]]
        else:
            bounds = earned[length] + [solved(measures.Instant, bounds[0], length)[0], upper[1]]
        bounds *= [[1 - 4 * _EPSILON], [1 + 4 * _EPSILON]]  # the sums and the products
    return bounds
