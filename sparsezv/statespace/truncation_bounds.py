"""Proved bounds from the likely part.

**Probabilities, and rewards within a time bound.** The rim is made absorbing. The worst that it
can be gives one bound, and the best the other.

**Mean times and long-run means** are ratios of sums over a cycle from the start back to it::

    reward until the target = E[reward in a cycle, cut at the target] / P(target within the cycle)
    long-run mean = E[reward in a cycle] / E[length of a cycle]

Each sum has a part before the rim is met, which is solved, and a rest. If ``V(y)`` bounds the mean
time from ``y`` until the cycle ends, the rest of the length lies between 0 and the flow into the
rim times ``V``. A function with ``Q V <= -1`` until then is such a bound, by Dynkin's formula.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, with_loops
from sparsezv.errors import InputError
from sparsezv.exact.censoring import censored
from sparsezv.exact.solve import bounds_of
from sparsezv.expressions import typed
from sparsezv.expressions.intervals import Interval, operated
from sparsezv.expressions.syntax import Expression
from sparsezv.linalg.matrices import entry_rows, row_totals
from sparsezv.runtime.types import Floats, Ints

from . import faults
from .compiled import Compiled
from .goal import Aim, Goal, reward_range
from .importance_function import ImportanceFunction
from .program import Program
from .start import range_of
from .truncation import FRONTIER, HIT, MISS, SINKS, Merged, Truncation

_FIRST_SIZE, _GROWTH = 64, 2.5
_ABOVE = 1 + 1e-9  # covers the rounding of a sum over the moves of a state
_SHORTFALL = 1e-6  # by which a drift may miss -1; the function is scaled up to make that good
_ENDLESS = 1e290  # a time from here on stands for no bound


class Beyond(NamedTuple):
    """What is known of the rest of a cycle, from a state of the rim."""

    time: Expression | None = None  # bounds its mean length
    is_claimed: bool = False  # `time` is a user's drift function, to be checked where it can be


class Round(NamedTuple):
    lower: float
    upper: float
    states: int
    entries: int
    method: str
    is_whole: bool  # the part has no rim
    guess: float  # of the value, for judging how far the bounds have to go
    part: Truncation  # it grows on with the next round


def narrowing(
    program: Program, starts: Ints, goal: Goal, beyond: Beyond, most: int, rtol: float, method: str
) -> Iterator[Round]:
    """Bounds from ever larger parts, the last of `most` states."""
    compiled = Compiled(program, goal.stop, goal.earned)
    in_cycles = goal.aim in (Aim.UNTIL, Aim.LONG_RUN) and len(starts) == 1
    killing, rare = 1 / max(goal.horizon, 1e-290), _rare(goal)
    more = {"guess": ImportanceFunction(compiled, starts[0], killing, [rare]).probability(rare)}
    more |= {"time": beyond.time} if beyond.time else {}
    part = Truncation(
        compiled, goal, starts, np.full(len(starts), 1 / len(starts)), more, in_cycles - 1
    )
    size, history = _FIRST_SIZE, list[tuple[int, float]]()

    def worth(states: Any) -> Floats:
        """Half for the share of the gap, and half for that of the value."""
        return np.asarray(1 / gap + part["guess"][states] / guessed)

    gap = guessed = 1.0
    while True:
        part.grow(min(size, most), worth)
        merged, rim = part.merged(), part.frontier
        round_ = _Solver(program, goal, part, merged, beyond, rtol / 8, method)
        lower, upper = round_.over_cycles() if in_cycles else round_.with_absorbing_rim()
        if slack := _ABOVE - 1 if goal.earned else goal.rounding:  # sums of terms of one sign
            lower, upper = lower * (1 - slack * (lower > 0)), upper * (1 + slack * (upper > 0))
        if rim.any():
            part.update_flows(merged, killing)
        gap, guessed = (
            float(part["flow"][rim] @ x) + 1e-300 for x in (np.ones(rim.sum()), part["guess"][rim])
        )
        guessed += round_.found
        methods = " + ".join(round_.methods)
        size_of_part = len(part), part.entries
        yield Round(lower, upper, *size_of_part, methods, not rim.any(), gap / guessed, part)
        if len(part) >= most or not rim.any():
            return
        history.append((len(part), (upper - lower) / lower if lower > 0 else math.inf))
        size = int(len(part) * _growth(history, rtol)) + 1


def _growth(history: list[tuple[int, float]], rtol: float) -> float:
    """Less than usual if the last two sizes and widths promise that less will do."""
    (before, wide), (now, narrow) = history[max(len(history) - 2, 0)], history[-1]
    if not rtol < narrow < wide < math.inf:
        return _GROWTH
    needed = math.log(2 * narrow / rtol) / math.log(wide / narrow) * math.log(now / before)
    return max(math.exp(min(needed, math.log(_GROWTH))), 1.3)


def _rare(goal: Goal) -> Expression:
    return goal.target if goal.aim in (Aim.REACH, Aim.UNTIL) else typed.apply("!=", goal.rate, 0)


class _Solver:
    def __init__(
        self,
        program: Program,
        goal: Goal,
        part: Truncation,
        merged: Merged,
        beyond: Beyond,
        rtol: float,
        method: str,
    ) -> None:
        self._program, self._goal, self._part, self._merged = program, goal, part, merged
        self._beyond, self._options, self._states = beyond, (rtol, method), part.states
        self._sinks = np.arange(len(part) + SINKS) - len(part)
        self.methods: dict[str, None] = {}
        self.found = 0.0  # the chance of the rare event within the part

    def _fact(self, name: str, *sinks: int) -> Any:
        """Over the merged chain."""
        return np.append(self._part[name][self._states], np.isin(np.arange(SINKS), sinks))

    def _chain(self) -> Chain:
        matrix, kind = self._merged.matrix, self._program.kind
        return Chain(kind, with_loops(matrix) if kind == "dtmc" else matrix, self._merged.initial)

    def _solved(self, chain: Chain, measure: measures.Measure, negated: bool = False) -> Interval:
        found = bounds_of(chain, measure, *self._options, False, negated).certified()
        self.methods |= dict.fromkeys(found.method.split(" + "))
        return Interval(found.lower, found.upper)

    def _rates(self, with_moves: bool = True) -> tuple[Floats, Interval]:
        """What is earned in each state, and the range of what can be earned beyond them."""
        own = self._fact("rate") * ~self._fact("instant")
        if not (self._goal.earned and with_moves):
            return own, range_of(self._program, self._goal.rate)
        # In discrete time, a move earns its reward at the end of the step.
        discount = getattr(self._goal.measure, "discount", 0) * (self._program.kind == "dtmc")
        earned = math.exp(-discount) * np.pad(self._part.earned, (0, SINKS))
        return own + earned, reward_range(self._program, self._goal)

    def with_absorbing_rim(self) -> tuple[float, float]:
        goal, chain, measure = self._goal, self._chain(), self._goal.measure
        kept, rim = np.ones(chain.n_states, np.bool_), self._sinks == FRONTIER
        instant, late = self._fact("instant") & ~self._fact("stop"), getattr(measure, "start", 0)
        if instant.any() and measures.is_timed(measure):
            if goal.earned or late:
                return -math.inf, math.inf
            matrix, kept, initial, _ = censored(chain.matrix, instant, chain.initial)
            chain = Chain(chain.kind, matrix, initial)
        if isinstance(measure, measures.Reach):
            early_hit = [HIT] * (measure.start > 0)
            target, avoid = (
                self._fact("target", HIT)[kept],
                self._fact("avoid", MISS, *early_hit)[kept],
            )
            ends = [
                self._solved(chain, replace(measure, target=x, avoid=avoid), goal.negated)
                for x in (target, target | rim[kept])
            ]
            self.found = float(ends[0].low) * (not goal.negated)
            return min(x.low for x in ends), max(x.high for x in ends)
        if isinstance(measure, measures.Cumulative | measures.Instant):
            own, outside = self._rates(isinstance(measure, measures.Cumulative))
            if not self._part.frontier.any() and outside.low > -math.inf:
                outside = Interval(0.0, 0.0)
            ends = [
                self._solved(chain, replace(measure, reward=np.where(rim, x, own)[kept]))
                if math.isfinite(x)
                else Interval(x, x)
                for x in outside
            ]
            return ends[0].low, ends[1].high
        own, outside = self._rates()
        if goal.aim is Aim.LONG_RUN or min(own.min(), outside.low) < 0:
            return outside if goal.aim is Aim.LONG_RUN else (-math.inf, math.inf)
        return self._sum(chain, own).low, math.inf

    def _sum(self, chain: Chain, rates: Floats) -> Interval:
        """Until a sink. A start may be as good as one."""
        stop = (self._sinks >= 0) | self._fact("stop")
        return self._solved(chain, measures.Reward(rates, stop=stop))

    def over_cycles(self) -> tuple[float, float]:
        chain, (own, outside), is_until = self._chain(), self._rates(), self._goal.aim is Aim.UNTIL
        if self._part["stop"][0]:
            return 0.0, 0.0
        if min(own.min(), outside.low) < 0:
            return (-math.inf, math.inf) if is_until else outside
        rest = self._rest(chain)
        earned = self._sum(chain, own)
        earned = Interval(earned.low, _sum_of(earned, _product(rest, outside.high)).high)
        if is_until:
            hit, lost = (
                self._solved(chain, measures.Reach(self._sinks == x)) for x in (HIT, FRONTIER)
            )
            self.found, below = float(hit.low), Interval(hit.low, min(_sum_of(hit, lost).high, 1.0))
        else:
            length = self._sum(chain, 1.0 * ((self._sinks < 0) & ~self._fact("instant")))
            below = Interval(length.low, _sum_of(length, rest).high)
            self.found = (
                float(earned.low / max(outside.high, 1e-300) * row_totals(chain.matrix).max())
                if outside.high < math.inf
                else 0.0
            )
        if self._is_trapped(chain):
            return (math.inf, math.inf) if is_until else outside
        lower = operated("/", [Interval.point(earned.low), Interval.point(below.high)]).low
        upper = operated("/", [Interval.point(earned.high), Interval.point(below.low)]).high
        if rest.high == math.inf:  # a cycle may never end
            upper = math.inf
        if is_until:
            return max(float(lower), 0.0), float(upper)
        return max(float(lower), outside.low), min(float(upper), outside.high)

    def _is_trapped(self, chain: Chain) -> bool:
        """Whether a cycle can stay in the part for ever."""
        return bool(self._solved(chain, measures.Stay(self._sinks < 0)).high > 0)

    def _rest(self, chain: Chain) -> Interval:
        """Bounds the mean time that a cycle spends after it has met the rim."""
        if not (rim := self._part.frontier).any():
            return Interval(0.0, 0.0)
        if self._beyond.time is None:
            return Interval(0.0, math.inf)
        if self._beyond.is_claimed:
            self._check_drift()
        times = self._part["time"] * rim * (1 + 2 * _SHORTFALL * self._beyond.is_claimed)
        with np.errstate(over="ignore"):
            rates = self._merged.moves @ times * _ABOVE
        if not max(rates.max(), times.max()) < _ENDLESS:
            return Interval(0.0, math.inf)
        return Interval(0.0, self._sum(chain, np.pad(rates, (0, SINKS))).high)

    def _check_drift(self) -> None:
        part, moves = self._part, self._merged.moves
        V = part["time"] * ~part["stop"]
        V[0] = 0.0  # a cycle ends there
        rows = entry_rows(moves)
        terms = moves.data * (V[moves.indices] - V[self._states][rows])
        change, size = (np.bincount(rows, x, len(part)) for x in (terms, np.abs(terms)))
        excess = change + (np.diff(moves.indptr) + 4) * 2.0**-52 * size + 1 - _SHORTFALL
        excess[0] = 0.0
        if V.min() < 0 or not excess.max() <= 0:
            x = V.argmin() if V.min() < 0 else self._states[excess.argmax()]
            fault = (
                f"is {V.min():.6g}"
                if V.min() < 0
                else f"changes at the rate {change[excess.argmax()]:.6g}"
            )
            raise InputError(
                f"drift must be 0 or more, and fall at a mean rate of 1 or more; but it {fault} in "
                f"the state {faults.shown(part.compiled.layout.unpacked(part.keys[x]))}"
            )


def _sum_of(a: Interval, b: Interval) -> Interval:
    return operated("+", [a, b])


def _product(a: Interval, factor: float) -> Interval:
    """Zero times infinity is zero."""
    return operated("*", [a, Interval.point(factor)]) if a.high and factor else Interval(0.0, 0.0)
