"""Importance functions for a model that is not built, refined by solving on a truncation."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.errors import SamplerError
from sparsezv.expressions import typed
from sparsezv.expressions.operators import ROUNDINGS
from sparsezv.expressions.syntax import Expression
from sparsezv.linalg import graph
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.equations import Equations
from sparsezv.linalg.regeneration import most_visited
from sparsezv.linalg.solver import Log, Solver
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints
from sparsezv.statespace import faults
from sparsezv.statespace.compiled import Columns, Compiled, Moves
from sparsezv.statespace.goal import Aim, Goal
from sparsezv.statespace.importance_function import ImportanceFunction
from sparsezv.statespace.pilot_runs import LEAST

from .distances import cases_of, earning
from .truncation import FRONTIER, HIT, RETURN, SINKS, Merged, Truncation
from .walk import FINAL, NO_PATH, NOTHING, RATE, TIME

_WALKS, _STEPS = 32, 200  # of the pilot run: a cycle must be much shorter to be seen
_PREFERENCE = 10  # for the start, as importance functions measure levels from where cycles begin
_MOSTLY = 0.75  # of the time; heuristic: the departures from such a rate vary less than it does
_STEEP = {"^", "exp", *ROUNDINGS}
_TOL = 1e-6  # of a value, which only steers: its error adds variance and no bias
# Growth ends beyond so many states, which are cheap, once the frontier holds under this share.
_SMALL, _ENOUGH = 2000, 0.02


class Sum(NamedTuple):
    """What a term of the estimator adds up; see `walk.Term`."""

    on_target: float
    on_avoided: float
    earns: int


def sums_of(goal: Goal, in_cycles: bool) -> list[Sum]:
    """The terms of the estimator. If there are two, the measure is the first over the second."""
    if goal.aim is Aim.LONG_RUN:
        return [Sum(0, math.nan, RATE), Sum(0, math.nan, TIME)]
    if goal.aim is Aim.BY_TIME:
        return [Sum(0, 0, FINAL if isinstance(goal.measure, measures.Instant) else RATE)]
    if goal.aim is Aim.UNTIL:
        return [Sum(0, math.nan, RATE), *[Sum(1, math.nan, NOTHING)] * in_cycles]
    return [Sum(1, 0, NOTHING), *[Sum(1, 1, NOTHING)] * (in_cycles and goal.horizon == math.inf)]


class Habits(NamedTuple):
    """What short crude walks show."""

    regen: Ints  # the regeneration state, as a list of one key or of none
    cycle: float  # the mean length of one
    shortest: float  # the least mean length of a stay
    usual: float  # the rate that is earned for most of the time; 0 if there is none


def habits_of(compiled: Compiled, goal: Goal, starts: Ints) -> Habits:
    rng, keys = np.random.default_rng(0), starts[np.arange(_WALKS) % len(starts)]
    visited, left, stays, clocks = [starts[:1]], [], [], np.zeros(_WALKS)
    timed = []
    for step in range(_STEPS):
        moves = Moves.of(compiled, keys, force=goal.after_step and step == 0)
        visited.append(keys[moving := moves.totals > 0][: _WALKS * (step > 0)])
        left.append(keys[moving])
        stays.append(1 / moves.totals[moving])
        timed.append(np.clip(goal.horizon - clocks[moving], 0, stays[-1]))
        keys, clocks = moves.keys[moves.drawn(rng)], clocks[moving] + stays[-1]
    states, numbers = np.unique(np.concatenate(visited), axis=0, return_inverse=True)
    start, visits = int(numbers.flat[0]), np.bincount(numbers.flat[1:], minlength=len(states))
    best = most_visited(visits, _WALKS, start if len(starts) == 1 else -1, _PREFERENCE)
    lengths, usual = np.concatenate(stays), 0.0
    if goal.aim in (Aim.LONG_RUN, Aim.BY_TIME) and goal.rate.op != "number" and lengths.size:
        (rates,) = Columns(compiled.layout, {"the reward": (goal.rate, float)}, 1)(np.vstack(left))
        rates, numbers = np.unique(rates, return_inverse=True)
        times = np.bincount(numbers, np.concatenate(timed))
        usual = float(rates[times.argmax()]) if times.max() > _MOSTLY * times.sum() else 0.0
    shortest = float(lengths.min(initial=1e290))
    if best.is_frequent or goal.aim is Aim.LONG_RUN:
        cycle = lengths.sum() / best.visits if best.visits else math.inf
        return Habits(states[[best.state]], cycle, shortest, usual)
    return Habits(starts[:0], math.inf, shortest, usual)


def conditions_of(compiled: Compiled, goal: Goal, total: Sum, origin: Ints) -> list[Expression]:
    """Those that decide a sum, and may be rare."""
    if total.earns in (RATE, FINAL):
        return cases_of(earning(compiled.program, goal), compiled.layout, origin)
    return [] if total.earns == TIME else [goal.stop if total.on_avoided == 1 else goal.target]


def guesses_of(
    compiled: Compiled, goal: Goal, sums: Sequence[Sum], regen: Ints
) -> list[Expression]:
    rate = earning(compiled.program, goal)
    usual = abs(Columns(compiled.layout, {"the reward": (rate, float)}, 1)(regen[None])[0][0])
    wanted = [conditions_of(compiled, goal, x, regen) for x in sums]
    if sums[0].earns != NOTHING:
        # Each case of a reward may hide a large cost behind the others; so may a steep formula.
        ops, size = {x.op for x in rate.nodes()}, typed.apply("abs", rate)
        high = [10 * usual, *[1000 * (usual or 1)] * bool(ops & _STEEP)]
        is_indicator = goal.rate.op == "?" and all(x.op == "number" for x in rate.args[1:])
        cases = [] if is_indicator and not usual else wanted[0]
        wanted[0] = [*(typed.apply(">", size, x) for x in high), *cases]
    sought = [x for each in wanted for x in each if x.op != "number"]
    importance = ImportanceFunction(compiled, regen, 1 / max(goal.horizon, 1e-290), sought)
    return [
        importance.duration() if x.earns == TIME
        else importance.probability(*y) if x.earns == NOTHING
        else importance.reward(rate, usual, y)
        for x, y in zip(sums, wanted, strict=True)
    ]  # fmt: skip


class TruncatedValues:
    """The values of the sums on a truncation, with the guesses as the values of its frontier."""

    def __init__(
        self,
        compiled: Compiled,
        goal: Goal,
        sums: Sequence[Sum],
        guesses: Sequence[Expression],
        starts: Ints,
        regen: Ints,
    ) -> None:
        others = starts[~(starts == regen).all(axis=1)] if len(regen) else starts
        weights = np.append(np.ones(len(regen)), np.full(len(others), 1 / max(len(others), 1)))
        named = {f"guess {i}": guess for i, guess in enumerate(guesses)}
        self.part = Truncation(
            compiled,
            goal,
            np.concatenate([regen, others]),
            weights / weights.sum(),
            named,
            len(regen) - 1,
        )
        self._sums, self._names, self._horizon = sums, list(named), max(goal.horizon, 1e-290)
        self.killing = 1 / self._horizon
        self.values: list[Floats] = []
        self.is_accurate: list[bool] = []  # by sum: whether it exceeds the flow to the frontier
        self.is_covered = False  # whether the frontier seems to hold little of each sum
        self.is_trapped_at_regen = False  # whether the target cannot be reached from there

    def grow(self, max_states: int, max_entries: float) -> None:
        """Until a limit is met, or the frontier hardly matters."""
        part = self.part
        while True:
            checkpoint(f"solving on a truncation: {len(part):,} states")
            merged = part.merged()
            solved = [self._values(merged, i, self.killing) for i in range(len(self._sums))]
            self.values, totals = [x for x, _ in solved], [max(x, LEAST) for _, x in solved]
            part.update_flows(merged, self.killing)
            worth, unknown = self._worth(totals)
            is_full = (
                len(part) >= max_states or part.entries >= max_entries or not part.frontier.any()
            )
            if is_full or (len(part) > _SMALL and unknown < _ENOUGH):
                break
            growth = 1.5 if len(part) < _SMALL else 3
            part.grow(min(int(growth * len(part)) + 4, max_states), worth)
        self.is_covered = bool(unknown < _ENOUGH and len(part) > _SMALL) or not part.frontier.any()
        leaving = part["flow"][part.frontier].sum()
        self.is_accurate = [
            leaving <= y * (x.earns == NOTHING) for x, y in zip(self._sums, totals, strict=True)
        ]
        if self._horizon < math.inf:
            self._tune_killing(merged)
        if self._sums[0].on_target:
            self._mark_no_path(merged)

    def _mark_no_path(self, merged: Merged) -> None:
        part, eq = self.part, Equations.of(merged.matrix)
        sinks = np.arange(eq.size) - len(part)
        found = graph.components(eq, sinks < 0)
        before_regen, at_all = (
            graph.reaching(eq, found, np.isin(sinks, x))
            for x in ([HIT, FRONTIER], [HIT, FRONTIER, RETURN])
        )
        self.is_trapped_at_regen = part.regen >= 0 and not before_regen[part.regen]
        no_path = part.states[~at_all[: len(part)] & ~part["stop"][part.states]]
        for values in self.values:
            values[no_path] = NO_PATH

    def _worth(self, totals: list[float]) -> tuple[Callable[[Ints], Floats], float]:
        """The priority of a unit of flow into a state; and the greatest share of a sum that the
        frontier seems to hold. A guess may be far too low, so half goes by its square root."""
        part, frontier = self.part, self.part.frontier
        flows, scales = part["flow"][frontier], []
        for name, total in zip(self._names, totals, strict=True):
            guess = part[name][frontier]
            share, root = flows @ guess / total, flows @ np.sqrt(guess) + LEAST
            scales.append((name, total, share, root))

        def worth(states: Ints) -> Floats:
            each = ((part[name][states], *rest) for name, *rest in scales)
            return np.asarray(
                sum(x / total + share * np.sqrt(x) / root for x, total, share, root in each)
            )

        return worth, max(share for _, _, share, _ in scales)

    def _tune_killing(self, merged: Merged) -> None:
        """A target that takes k stays within a short time is best met at k times the pace. The
        value then falls with the k-th power of the rate of killing."""
        for _ in range(3):
            slow, fast = (self._values(merged, 0, x * self.killing)[1] for x in (1, 2))
            if not 0 < fast < slow:
                break
            self.killing = max(math.log2(slow / fast), 1) / self._horizon
        self.values = [self._values(merged, 0, self.killing)[0]]

    def _values(self, merged: Merged, i: int, killing: float) -> tuple[Floats, float]:
        """The values of sum `i` in each state and from the start, for absolute rewards."""
        part, (on_target, on_avoided, earns), states = self.part, self._sums[i], self.part.states
        on_avoided, size = 0.0 if math.isnan(on_avoided) else on_avoided, len(part)
        stopped = np.where(part["target"], on_target, on_avoided)
        values = np.where(part["stop"], stopped, part[self._names[i]] * ~part["open"])
        lasting = ~part["instant"][states]
        rates = {
            NOTHING: 0.0,
            TIME: lasting,
            RATE: (earned := np.abs(part["rate"][states] * lasting + part.earned)),
            FINAL: earned,
        }
        moving = ~part["stop"][states] | part.after_step
        rhs = np.pad(
            np.where(moving, merged.moves @ values + rates[earns], values[states]), (0, SINKS)
        )
        leak = np.pad(killing * lasting, (0, SINKS)) if killing else np.empty(0)
        column, active = Enclosure.of(rhs), np.pad(moving, (0, SINKS))
        Solver(Equations.of(merged.matrix, leak=leak), active, Log()).solve(
            column, _TOL, on_avoided * (not killing)
        )
        solved = column[:size].floats()
        if np.isinf(solved).any():
            x = part.compiled.layout.unpacked(part.keys[states[solved.argmax()]])
            raise SamplerError(
                f"from the state {faults.shown(x)}, the model can come to rest or be trapped, "
                "so a cycle may never end"
            )
        solved = np.where(column.errors[:size] < 1, solved, part[self._names[i]][states])
        values[states] = np.where(part["stop"][states], values[states], solved)
        return values, float(merged.initial[:size] @ solved)
