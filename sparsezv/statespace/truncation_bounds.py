"""Proved bounds from a truncation.

**In general** the leaks lead to one absorbing state. The worst that it can be gives one bound, and
the best the other.

**Regeneration** gives far better ones. Let a *cycle* lead from the start back to it, or to the
target. One forward solve gives the mean time in each state until a cycle ends or leaks, and so::

    e   the reward until then          L   its length          h   the probability of the target
    p   the probability of a leak      R   the sum, over the leaks, of their probability times V

``V(y)`` bounds the mean time from ``y`` until the cycle ends. A function with ``Q V <= -1`` until
then is such a bound, by Dynkin's formula. So the rest of a cycle lasts ``R`` at the most, and earns
``E = r R`` at the most, if ``r`` is the greatest reward. Failures are a reward at the greatest rate
at which they can happen, and a leak may itself be one, which adds ``p`` to ``E``. Then::

    e / (L + R)  <=  long-run mean              <=  (e + E) / L
    e / (h + p)  <=  reward until the target    <=  (e + E) / h

A bound on the time to the start alone serves every target, as that can only end a cycle sooner.

**Within a time** ``t``, let ``u`` be the value on the paths that have not leaked. If the start is
left at the rate ``q``, cycles begin at that rate at the most, so a leak has come with probability
``P <= q t p``. After a leak, a path spends the rest of that cycle, and then starts afresh with less
time left. So the true value is at least ``u``, and at most::

    u + P                              for the probability of reaching a set
    (u + q t E) / (1 - P)              for a cumulative reward, which grows with the time left
    u + q E + P (r0 + q (e' + E))      for the reward at time t

The last bracket bounds that reward at any time: ``r0`` is earned in the start, and ``e'`` is the
part of ``e`` that is earned elsewhere. The term ``q E`` sums, over the moments at which a cycle may
have begun, what it earns at time ``t`` after a leak. These bounds need rewards of 0 or more.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from sparsezv import measures
from sparsezv.chain import Chain, with_loops
from sparsezv.errors import InputError
from sparsezv.exact import curves
from sparsezv.exact.censoring import censored
from sparsezv.exact.solve import bounds_of
from sparsezv.exact.stationary import occupation
from sparsezv.expressions import typed
from sparsezv.expressions.intervals import Interval
from sparsezv.linalg import graph
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.equations import Equations
from sparsezv.linalg.matrices import canonical, entry_rows, row_totals, with_data
from sparsezv.linalg.rounding import TINY, UNIT
from sparsezv.linalg.solver import Log, log_tolerance
from sparsezv.runtime.types import Floats, Mask, Sparse

from . import faults
from .goal import Aim, Goal
from .projection import Projection

_ROUGH = 0.05  # the error that is allowed in what only steers the growth
_SHORTFALL = 1e-6  # by which a drift may miss -1; the function is scaled up to make that good
_DOWN, _UP = 1 - 16 * UNIT, 1 + 16 * UNIT  # for the few operations of any formula above
_ANYTHING = Interval(-math.inf, math.inf)


class Cycle(NamedTuple):
    """Bounds on the mean time in each state, until a cycle ends or leaks."""

    lower: Floats
    upper: Floats

    def total(self, rates: Any) -> Interval:
        """Of what is earned at nonnegative `rates`."""
        rates, slack = np.asarray(rates, float), (self.lower.size + 4) * UNIT
        underflow = TINY * np.count_nonzero(rates * (self.upper > 0))
        with np.errstate(over="ignore"):
            high = float(self.upper @ rates) * (1 + slack) + underflow
        return Interval(max(float(self.lower @ rates) * (1 - slack) - underflow, 0.0), high)


class Truncated:
    """A projection as it is now, seen from one goal. Its arrays end with the state of the leaks.

    `outside` is the range of the reward beyond the projection. With `is_claimed`, the return time
    is a user's drift function, which is checked where it can be.
    """

    def __init__(
        self, projection: Projection, goal: Goal, outside: Interval, is_claimed: bool, method: str
    ) -> None:
        self._projection, self._goal, self._outside = projection, goal, outside
        self._is_claimed, self.log, self.links = is_claimed, Log(method), projection.links
        self._kind, n = projection.program.kind, len(projection)
        self._W, self._kept = self.links.matrix, np.ones(n + 1, np.bool_)
        self._initial = (np.arange(n + 1) < projection.starts) / projection.starts
        self._leak_time = np.append(self.links.leak_time, 0)
        self._instant = self._in_states(projection.program.instant) & ~self._in_states(goal.stop)
        self._rtol, self._cycle = 1.0, cast(Cycle | None, None)
        if self._instant.any() and (goal.counted or measures.is_timed(goal.measure)):
            self._eliminate_vanishing()
        self._stop, self._out = self._in_states(goal.stop), np.flatnonzero(self._kept) == n
        self._leak = self._W @ (1.0 * self._out)
        self._leaked_at_once = float(self._initial[-1])  # from a vanishing start
        self.is_whole = not (self._leak.any() or self._leaked_at_once)
        self._has_cycles = bool(self._kept[0]) and projection.starts == 1

    def _in_states(self, node: Any) -> Any:
        values = self._projection.values(node)
        return np.append(values, np.zeros(1, values.dtype))[self._kept]

    def _eliminate_vanishing(self) -> None:
        W, n = self._W, len(self._projection)
        has_times = (
            self._projection.time is not None and not self._instant[: self._projection.starts].any()
        )
        has_times &= bool(np.isfinite(self._leak_time).all())
        means = (
            self._leak_time[:n] / np.maximum(self.links.leak, 5e-324) * _UP if has_times else None
        )
        times = [] if means is None else [np.where(W.indices == n, means[entry_rows(W)], 0.0)]
        self._W, self._kept, self._initial, times = censored(W, self._instant, self._initial, times)
        flows = [row_totals(with_data(self._W, self._W.data * x)) * (1 + 1e-9) for x in times]
        self._leak_time = flows[0] if flows else np.full(self._initial.size, math.inf)
        self._instant = self._instant[self._kept]

    def steer(self, rtol: float) -> float:
        """Tell the projection how often its states are visited, and return the flow that leaks."""
        self._rtol, horizon = rtol, self._goal.horizon
        is_bounded = self._projection.time is not None or horizon == math.inf
        self._cycle = self._exact_cycle() if self._has_cycles and is_bounded else None
        if self._cycle:
            times = self._cycle.upper
        else:  # paths end at the rate of the deadline, and a little anyway, as some may be trapped
            totals = row_totals(self._W)
            ending = ~self._instant / max(horizon, 1e-290) + 1e-30 * totals + (totals == 0)
            found = self._occupation(
                self._ended(self._has_cycles and is_bounded, ending), _ROUGH, Log()
            )
            times = np.nan_to_num(found.floats(), posinf=0.0) * self._active
        self._projection.visits[:] = self._visits(times)[:-1]
        return float(times @ self._leak) + self._leaked_at_once

    def _visits(self, times: Floats) -> Floats:
        """To all states, also those that were eliminated, given the times in the others."""
        W, starts, every = self.links.matrix, self._projection.starts, np.zeros(self._kept.size)
        every[self._kept] = times
        if not self._kept.all():
            entering = (every @ W + (np.arange(every.size) < starts) / starts) * ~self._kept
            if 0 < (total := entering.sum()) < math.inf:
                found = occupation(W, entering / total, ~self._kept, _ROUGH, Log()).floats()
                every += np.nan_to_num(found, posinf=0.0) * total * ~self._kept
        return np.asarray(every * row_totals(W))

    @cached_property
    def _active(self) -> Mask:
        return np.asarray(~(self._stop | self._out) | ((self._initial > 0) & self._goal.after_step))

    def _ended(self, on_return: bool, ending: Floats | None = None) -> Sparse:
        """The matrix in which paths also end on a return to the start, or at some rates."""
        W, last = self._W, self._out.size - 1
        if on_return:  # a loop is no return
            columns = np.where((W.indices == 0) & (entry_rows(W) > 0), last, W.indices)
            W = canonical(sp.csr_array((W.data.copy(), columns, W.indptr.copy()), W.shape))
        if ending is None:
            return W
        rows = np.arange(last + 1)
        return canonical(W + sp.csr_array((ending, (rows, np.full(rows.size, last))), W.shape))

    def _occupation(self, W: Sparse, tol: float, log: Log) -> Enclosure:
        return occupation(W, self._initial, self._active, tol, log)

    def _exact_cycle(self) -> Cycle | None:
        """None if a cycle can stay in the projection for ever."""
        if not self._active[0]:
            return Cycle(*np.zeros((2, self._out.size)))
        eq = Equations.of(W := self._ended(True))
        if graph.closed(eq, graph.components(eq, self._active, self._initial > 0)).any():
            return None
        is_proof = self._goal.aim in (Aim.UNTIL, Aim.LONG_RUN)
        tol = log_tolerance(self._rtol if is_proof else _ROUGH)
        found = self._occupation(W, tol, self.log if is_proof else Log())
        if not found.error < 1:
            raise self.log.failure(self._rtol)
        return Cycle(*(x * self._active for x in found.bounds()))

    def bounds(self, each: Sequence[measures.Measure]) -> list[Interval]:
        """After `steer`. The measures differ from that of the goal in their time alone."""
        goal = self._goal
        if self._is_claimed and self._has_cycles:
            self._check_drift()
        is_late = getattr(goal.measure, "start", 0) and not self._is_at_one_time
        if not self._kept.all() and (goal.earned or is_late):
            return [_ANYTHING] * len(each)  # these see the vanishing states
        if goal.aim is Aim.REACH:
            return self._reaching(each)
        low, high, slack = self._rates()
        if goal.aim is Aim.BY_TIME:
            found = self._by_time(each, low, high)
        elif min(low.min(), self._outside.low) < 0:
            found = [self._outside if goal.aim is Aim.LONG_RUN else _ANYTHING]
        else:
            found = [self._over_cycles(low, high)]
        return [Interval(x * (1 - slack * (x > 0)), y * (1 + slack * (y > 0))) for x, y in found]

    @property
    def _is_at_one_time(self) -> bool:
        goal = self._goal
        is_plain = goal.avoid is typed.FALSE and not goal.after_step
        return is_plain and getattr(goal.measure, "start", 0) == goal.horizon > 0

    @cached_property
    def _may_fail(self) -> Mask:
        """The states from which a transition may be counted."""
        return np.asarray((self._in_states(self._goal.rate) == 0) & bool(self._goal.counted))

    def _rates(self) -> tuple[Floats, Floats, float]:
        """The least and the most that is earned in each state, and the relative error of that."""
        goal, own = self._goal, self._in_states(self._goal.rate) * ~self._instant * 1.0
        if goal.counted:
            is_up, terms = self._may_fail, int(np.diff(self._W.indptr).max())
            entering = (self._W @ own) * is_up
            return entering, entering + self._leak * is_up, (terms + 100) * UNIT
        if not goal.earned or isinstance(goal.measure, measures.Instant):
            return own, own, 0.0
        # In discrete time, a move earns its reward at the end of the step.
        discount = getattr(goal.measure, "discount", 0) * (self._kind == "dtmc")
        own += math.exp(-discount) * np.append(self.links.earned, 0)
        return own, own, 1e-9  # a sum of terms of one sign, over the moves of a state

    def _rest(self, cycle: Cycle) -> float:
        """``R``."""
        reached = (cycle.upper > 0) & (self._leak > 0)
        if not reached.any():
            return 0.0
        if self._projection.time is None or not np.isfinite(self._leak_time[reached]).all():
            return math.inf
        rest = cycle.total(np.where(reached, self._leak_time, 0.0)).high
        return float(rest * (1 + 2 * _SHORTFALL * self._is_claimed))

    def _beyond(self, rest: float) -> float:
        """``r R``, where zero times infinity is zero."""
        return self._outside.high * rest if rest and self._outside.high else 0.0

    def _over_cycles(self, low: Floats, high: Floats) -> Interval:
        is_until = self._goal.aim is Aim.UNTIL
        if not self._has_cycles:
            if not is_until:
                return self._outside
            until = measures.Reward(low * ~self._stop, stop=self._stop | self._out)
            return Interval(self._solved([until])[0].low, math.inf)
        if not (cycle := self._cycle):
            return Interval(math.inf, math.inf) if is_until else self._outside
        if self._stop[0]:
            return Interval(0.0, 0.0)
        steps = row_totals(self._W) if self._kind == "dtmc" else 1.0  # within 1e-14 of 1
        rest, slack = self._rest(cycle), 1 + 1e-13 * (self._kind == "dtmc")
        least, most = (
            cycle.total(low * steps).low,
            cycle.total(high * steps).high + self._beyond(rest),
        )
        if is_until:
            below, leak = cycle.total(self._W @ (1.0 * self._stop)), cycle.total(self._leak)
            slack *= 1 + UNIT * int(np.diff(self._W.indptr).max())
            below = Interval(below.low, min(below.high + leak.high, 1.0))
        else:
            below = cycle.total(~self._instant * steps)
            below = Interval(below.low, below.high + rest)
        lower = least / below.high * _DOWN / slack if below.high else math.inf
        upper = most / below.low * _UP * slack if below.low and rest < math.inf else math.inf
        return Interval(lower, upper if is_until else min(upper, self._outside.high))

    @cached_property
    def _chain(self) -> Chain:
        return Chain(
            self._kind, with_loops(self._W) if self._kind == "dtmc" else self._W, self._initial
        )

    def _solved(self, each: Sequence[measures.Measure], negated: bool = False) -> list[Interval]:
        chain, rtol = self._chain, self._rtol
        if len(each) > 1 and not negated:
            found = [x.found for x in curves.along(chain, each, rtol)]
        else:
            found = [bounds_of(chain, x, rtol, self.log.method, False, negated).found for x in each]
        self.log.ran.update(name for x in found for name in x.method.split(" + "))
        return [Interval(x.lower, x.upper) for x in found]

    def _regenerates(self, time: float) -> bool:
        """Whether that gives the better upper bound: if a leak comes back well within the time."""
        if not (self._cycle and time < math.inf and self._active[0]) or self._goal.after_step:
            return False
        return bool(3 * self._rest(self._cycle) <= time * self._cycle.total(self._leak).high)

    @cached_property
    def _leaving(self) -> float:
        """``q``."""
        return float(row_totals(self._W[[0]])[0]) * (1 + 1e-9)

    def _reaching(self, each: Sequence[Any]) -> list[Interval]:
        goal, target = self._goal, self._in_states(self._goal.target)
        avoid = self._in_states(goal.avoid)
        if self._is_at_one_time:
            holds = 1.0 * ((target != goal.negated) & ~self._out)
            return self._by_time([measures.Instant(0.0, x.horizon) for x in each], holds, holds)

        def solved(each: Sequence[Any], is_hit: bool) -> list[Interval]:
            hit = target | (self._out & is_hit)
            return self._solved([replace(x, target=hit, avoid=avoid) for x in each], goal.negated)

        found = solved(each, goal.negated)
        long = [not x.start and self._regenerates(x.horizon) for x in each]
        short = [x for x, y in zip(each, long, strict=True) if not (y or self.is_whole)]
        highs = iter(solved(short, not goal.negated))
        for i, x in enumerate(each):
            if long[i] and self._cycle:
                leaked = self._leaving * x.horizon * self._cycle.total(self._leak).high
                found[i] = Interval(found[i].low, min((found[i].high + leaked) * _UP, 1.0))
            elif not self.is_whole:
                found[i] = Interval(found[i].low, next(highs).high)
        return found

    def _by_time(self, each: Sequence[Any], low: Floats, high: Floats) -> list[Interval]:
        outside = (
            self._outside if not self.is_whole or self._outside.low == -math.inf else Interval(0, 0)
        )

        def solved(each: Sequence[Any], own: Floats, beyond: float) -> list[Interval]:
            if not math.isfinite(beyond):
                return [Interval(beyond, beyond)] * len(each)
            reward = np.where(self._out, beyond, own)
            return self._solved([replace(x, reward=reward) for x in each])

        long = [min(outside.low, low.min()) >= 0 and self._regenerates(x.horizon) for x in each]
        found = solved(each, low, 0.0 if any(long) else outside.low)
        short = [x for x, y in zip(each, long, strict=True) if not y]
        highs = iter(solved(short, high, outside.high))
        return [
            Interval(y.low, self._renewed(x, y.high, low, high) if is_long else next(highs).high)
            for x, y, is_long in zip(each, found, long, strict=True)
        ]

    def _renewed(self, measure: Any, value: float, low: Floats, high: Floats) -> float:
        """The upper bounds within a time, as stated above."""
        assert self._cycle
        cycle, q, t = self._cycle, self._leaving, measure.horizon
        leaked = q * t * cycle.total(self._leak).high * _UP
        beyond = self._beyond(self._rest(cycle)) + cycle.total(self._leak * self._may_fail).high
        if isinstance(measure, measures.Cumulative):
            return (value + q * t * beyond) / (1 - leaked) * _UP if leaked < 0.5 else math.inf
        elsewhere = cycle.total(np.append(0, high[1:])).high
        return float(value + q * beyond + leaked * (high[0] + q * (elsewhere + beyond))) * _UP

    def _check_drift(self) -> None:
        projection, W = self._projection, self._W
        V = self._in_states(projection.time)
        inside = row_totals(
            with_data(W, W.data * (V[W.indices] - V[entry_rows(W)]) * ~self._out[W.indices])
        )
        change, size = inside + self._leak_time - self._leak * V, W @ V + row_totals(W) * V
        excess = change + (np.diff(W.indptr) + 4) * 2 * UNIT * size + 1 - _SHORTFALL
        excess[self._stop | self._out | (np.arange(V.size) == 0)] = 0.0
        if V.min() < 0 or not excess.max() <= 0:
            x = V.argmin() if V.min() < 0 else excess.argmax()
            shown = change[x] * (abs(change[x]) > 1e-9 * size[x])
            fault = f"is {V[x]:.6g}" if V[x] < 0 else f"changes at the rate {shown + 0:.6g}"
            raise InputError(
                f"drift must be 0 or more, and fall at a mean rate of 1 or more; but it {fault} in "
                f"the state {faults.shown(projection.layout.unpacked(projection.keys[x]))}"
            )
