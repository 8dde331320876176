"""A guess of the value from any state, as an expression. Nothing that is proved depends on it.

It comes from the model's moves and from where a condition holds, not from how either is written.
Take a state where the condition holds, and lower each level (see `scouting`) as far as it allows.
That leaves a *way*: levels that must be reached together. Each of its *steps* has a chance, from
the rates at which that side rises and falls. The guess is a sum over the likeliest ways.

Time scales matter twice. While the slow steps of a way last, the fast ones are tried again and
again. And a slow side may hold up the fall of others, as a long repair does with a crew, which
makes one more way.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from sparsezv.expressions import typed
from sparsezv.expressions.evaluate import evaluate
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import apply
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints

from .compiled import Compiled
from .pilot_runs import LEAST, PilotRuns

_MAX_WAYS, _MAX_SWAPS, _TABULATED = 120, 12, 8
_MAX_TRIALS = 3e6  # made-up states times sides


class Step(NamedTuple):
    """The levels of some sides must add up to `level`. If they are held up, only the share `left`
    of their rates of falling is left, until that ends at the rate `release`."""

    sides: tuple[int, ...]
    level: int
    left: float = 1.0
    release: float = 0.0


Way: TypeAlias = frozenset[Step]


class ImportanceFunction:
    def __init__(
        self, compiled: Compiled, home: Ints, killing: float, wanted: Sequence[Expression]
    ) -> None:
        self._scouts = PilotRuns(compiled, home, killing, wanted)
        self._logs, self._remaining = cache(self._log_chances), cache(self._chance_of_the_rest)
        self._hold_ups, self._level = cache(self._scouts.hold_ups), cache(self._level_of)

    def duration(self) -> Expression:
        """The time until the levels have fallen."""
        scouts, terms = self._scouts, [typed.number(1e-3 / self._scouts.pace)]
        for side in scouts.sides.tolist():
            if (
                falling := self._fall(Step((side,), 1)) - scouts.killing
                or self._fall(Step((side,), 2)) - scouts.killing
            ):
                terms.append(apply("*", self._level(side), 1 / (falling + scouts.killing)))
        return typed.total(terms)

    def chance(self, condition: Expression) -> Expression:
        """Of meeting the condition before home. It is 1 where no way is known."""
        if not (ways := self._ways(condition)):
            return typed.number(1.0)
        again = apply("*", self.duration(), sum(math.exp(self._log_flow(way)) for way in ways))
        return apply("min", typed.total([typed.number(LEAST), *map(self._term, ways), again]), 1.0)

    def reward(self, rate: Expression, usual: float, condition: Expression) -> Expression:
        """What is earned before home, at the `usual` rate, and at a high one where the condition
        holds."""
        terms, steady = [], usual
        for way, levels in self._ways(condition).items():
            high = abs(float(evaluate(rate, self._scouts.state(levels))))
            each_time = (high if high < math.inf else 1.0) / self._fall(*way)
            terms.append(apply("*", self._term(way), each_time))
            steady += math.exp(self._log_flow(way)) * each_time
        return typed.total(
            [typed.number(LEAST), *terms, apply("*", self.duration(), steady or 1.0)]
        )

    def _term(self, way: Way) -> Expression:
        """From the fastest step to the slowest: it succeeds now, or in a later attempt."""
        steps = sorted(way, key=lambda step: (-self._fall(step), step))
        term = typed.number(1.0)
        for i, step in enumerate(steps):
            attempts = self._fall(*steps[:i]) / self._fall(*steps[i:]) if i else 0.0
            later = min(attempts * math.exp(sum(self._logs(x).sum() for x in steps[:i])), 1.0)
            term = apply("*", self._remaining(step), apply("+", later, term) if i else term)
        return term

    def _fall(self, *steps: Step) -> float:
        """The rate at which steps that are complete cease to be."""
        rates = (
            step.release
            + step.left * np.mean([self._scouts.rates(x, step.level)[1] for x in step.sides])
            for step in steps
        )
        return float(sum(rates) + self._scouts.killing) or float(self._scouts.pace)

    def _log_flow(self, way: Way) -> float:
        """The rate at which a way is completed, in the long run."""
        return float(sum(self._logs(step).sum() for step in way)) + math.log(self._fall(*way))

    def _log_chances(self, step: Step) -> Floats:
        """Of rising from each level. At level 0, that is the share of the time spent above it."""
        scouts, levels = self._scouts, np.arange(step.level) * (len(step.sides) == 1)
        chances = np.zeros(step.level)
        for side in step.sides:
            rising, falling = scouts.rates(side, levels)[0], scouts.rates(side, levels.clip(1))[1]
            falling = step.left * falling + step.release + scouts.killing
            rising = np.where(rising > 0, rising, 0.01 * falling + LEAST)
            chances += rising / (rising + falling)
        return np.asarray(np.log(np.minimum(chances, 1.0)))

    def _level_of(self, side: int) -> Expression:
        variable, origin = self._scouts.variables[side // 2], int(self._scouts.origin[side // 2])
        away = apply("-", variable.read, origin, strict=False)
        return apply("max", apply("neg", away) if side % 2 else away, 0)

    def _chance_of_the_rest(self, step: Step) -> Expression:
        level, logs = typed.total(map(self._level, step.sides)), self._logs(step)
        if step.level > _TABULATED:
            missing = apply("max", apply("-", step.level, level), 0)
            return apply("exp", apply("*", missing, float(logs.mean())))
        rest = np.exp(np.cumsum(logs[::-1])[::-1]).tolist()
        return apply("?", *(x for k, y in enumerate(rest) for x in (apply("<=", level, k), y)), 1.0)

    def _ways(self, condition: Expression) -> dict[Way, Ints]:
        """The likeliest, each with the levels of a state at its end."""
        ways, new, known = dict[Way, Ints](), self._scouts.hits(condition), set[Way]()
        for _ in range(_MAX_SWAPS):
            checkpoint(f"listing the ways to the target: {len(ways):,}")
            ways |= {_plain(x): x for x in self._lowered(condition, new)}
            ways = self._likeliest(ways)
            fresh = [ways[way] for way in ways if way not in known]
            known |= ways.keys()
            if not fresh or not len(new := self._swapped(condition, fresh)):
                break
        if len(ways) == _MAX_WAYS:  # there may be far more
            ways |= {self._pooled(condition, x): x for x in list(ways.values())}
        ways = {self._crowded(way, levels): levels for way, levels in ways.items()}
        held = {x: levels for way, levels in ways.items() for x in self._held_up(way)}
        return ways | self._likeliest(held)

    def _likeliest(self, ways: dict[Way, Ints]) -> dict[Way, Ints]:
        flows = {way: self._log_flow(way) for way in ways}
        return {way: ways[way] for way in sorted(ways, key=lambda x: -flows[x])[:_MAX_WAYS]}

    def _lowered(self, condition: Expression, levels: Ints) -> Ints:
        """Each side by bisection, in turn."""
        for side in np.flatnonzero(levels.any(axis=0)):
            fails = np.full(len(levels), -1)
            while (rows := np.flatnonzero(levels[:, side] - fails > 1)).size:
                trial = levels[rows]
                trial[:, side] = np.where(fails[rows] < 0, 0, (trial[:, side] + fails[rows]) // 2)
                holds = self._scouts.holds(condition, trial)
                levels[rows[holds]], fails[rows[~holds]] = trial[holds], trial[~holds, side]
        return np.unique(levels, axis=0)

    def _swaps(self, levels: Ints, side: int) -> Ints:
        """With one level of `side` given to each side in turn."""
        others = self._scouts.sides
        trials = np.tile(levels, (others.size, 1))
        trials[:, side] -= 1
        trials[np.arange(others.size), others] += others != side ^ 1
        return trials

    def _swapped(self, condition: Expression, ends: Sequence[Ints]) -> Ints:
        pairs = [(x, side) for x in ends for side in np.flatnonzero(x).tolist()]
        pairs = pairs[: int(_MAX_TRIALS / ends[0].size / max(self._scouts.sides.size, 1)) + 1]
        trials = np.concatenate([ends[0][None], *(self._swaps(*pair) for pair in pairs)])
        return np.unique(trials[self._scouts.holds(condition, trials)], axis=0)

    def _pooled(self, condition: Expression, levels: Ints) -> Way:
        """Sides that can stand in for one another count together, as in "any five have failed"."""
        groups = list[set[int]]()
        for side in np.flatnonzero(levels).tolist():
            standing_in = self._scouts.sides[
                self._scouts.holds(condition, self._swaps(levels, side))
            ]
            group = {side, *standing_in.tolist()}
            group = group.union(*(x for x in groups if x & group))
            groups = [*(x for x in groups if not x & group), group]
        return frozenset(Step(tuple(sorted(x)), int(levels[list(x)].sum())) for x in groups)

    def _crowded(self, way: Way, levels: Ints) -> Way:
        """The steps of a way may slow each other's fall, as failures do that share a crew."""
        if len(way) == 1 or any(len(step.sides) > 1 for step in way):
            return way
        shares = {step: self._scouts.share_left(levels, step.sides[0]) for step in way}
        return frozenset(x._replace(left=y) if 0 < y < 0.9 else x for x, y in shares.items())

    def _held_up(self, way: Way) -> Iterator[Way]:
        steps = {step.sides[0]: step for step in way if len(step.sides) == 1}
        for levels in sorted({x for own in steps for x in self._hold_ups(own)}):
            blockers = {
                x: Step((x,), max(y, steps[x].level if x in steps else 0)) for x, y in levels
            }
            release = self._fall(*(Step((x,), y) for x, y in levels)) - self._scouts.killing
            held = {
                x: step._replace(left=min(left, step.left), release=release)
                for x, step in steps.items()
                if (left := self._hold_ups(x).get(levels)) is not None
                and release < self._fall(Step((x,), 1)) / 2
            }
            if held:
                rest = {step for step in way if len(step.sides) > 1}
                yield frozenset({*(steps | held | blockers).values(), *rest})


def _plain(levels: Ints) -> Way:
    return frozenset(Step((side,), int(levels[side])) for side in np.flatnonzero(levels).tolist())
