"""An importance function from dominant paths. Nothing that is proved depends on it.

It comes from the model's moves and from where a condition holds, not from how either is written.
Take a state where the condition holds, and lower each level (see `pilot_runs`) as far as it allows.
Like a minimal cut set, that leaves levels that must be reached together: a *dominant path*. Each of
its *steps* has a probability, from the rates at which that side rises and falls. The importance
function is a sum over the likeliest paths, as an expression in the model's variables.

Time scales matter twice. While the slow steps of a path last, the fast ones are tried again and
again. And a slow side may block the fall of others, as a long repair does with a crew, which makes
one more path.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import apply
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints

from .compiled import Compiled
from .pilot_runs import LEAST, PilotRuns

# Heuristic limits on paths, rounds of local search and tabulated levels: more of each makes the
# function more accurate, and slower to evaluate at every move.
_MAX_PATHS, _MAX_SWAPS, _TABULATED = 120, 12, 8
_MAX_TRIALS = 3e6  # trial states times sides in a round: bounds its memory


class Step(NamedTuple):
    """The levels of some sides must add up to `level`. While they are blocked, only the share
    `left` of their rates of falling is left, until that ends at the rate `release`."""

    sides: tuple[int, ...]
    level: int
    left: float = 1.0
    release: float = 0.0


DominantPath: TypeAlias = frozenset[Step]


class ImportanceFunction:
    def __init__(
        self, compiled: Compiled, regen: Ints, killing: float, wanted: Sequence[Expression]
    ) -> None:
        self._pilots = PilotRuns(compiled, regen, killing, wanted)
        self._logs, self._remaining = cache(self._log_probs), cache(self._remaining_prob)
        self._blockers, self._level = cache(self._pilots.blockers), cache(self._level_of)

    def duration(self) -> Expression:
        """The time until the levels have fallen."""
        pilots, terms = self._pilots, [typed.number(1e-3 / self._pilots.pace)]
        for side in pilots.sides.tolist():
            if (
                falling := self._fall(Step((side,), 1)) - pilots.killing
                or self._fall(Step((side,), 2)) - pilots.killing
            ):
                terms.append(apply("*", self._level(side), 1 / (falling + pilots.killing)))
        return typed.total(terms)

    def probability(self, condition: Expression) -> Expression:
        """Of meeting the condition before the cycle ends. It is 1 where no path is known."""
        if not (paths := self._paths(condition)):
            return typed.number(1.0)
        again = apply("*", self.duration(), sum(math.exp(self._log_flow(path)) for path in paths))
        return apply("min", typed.total([typed.number(LEAST), *map(self._term, paths), again]), 1.0)

    def reward(self, rate: Expression, usual: float, cases: Sequence[Expression]) -> Expression:
        """The reward of a cycle from here: at the `usual` rate, or high in one of `cases`."""
        terms, steady = [], usual
        paths = {x: y for each in cases for x, y in self._paths(each).items()}
        highs = np.abs(self._pilots.values(rate, list(paths.values()))).tolist()
        for path, high in zip(paths, highs, strict=True):
            each_time = (high if high < math.inf else 1.0) / self._fall(*path)
            terms.append(apply("*", self._term(path), each_time))
            steady += math.exp(self._log_flow(path)) * each_time
        return typed.total(
            [typed.number(LEAST), *terms, apply("*", self.duration(), steady or 1.0)]
        )

    def _term(self, path: DominantPath) -> Expression:
        """The probability of completing a path from the current state. From the fastest step to the
        slowest, each succeeds now or in a later attempt."""
        steps = sorted(path, key=lambda step: (-self._fall(step), step))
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
            + step.left * np.mean([self._pilots.rates(x, step.level)[1] for x in step.sides])
            for step in steps
        )
        return float(sum(rates) + self._pilots.killing) or float(self._pilots.pace)

    def _log_flow(self, path: DominantPath) -> float:
        """The logarithm of the long-run rate at which a path is completed."""
        return float(sum(self._logs(step).sum() for step in path)) + math.log(self._fall(*path))

    def _log_probs(self, step: Step) -> Floats:
        """Of rising from each level. At level 0, that is the share of the time spent above it.
        A long step may fall back on its way, as a random walk does; and of several sides, the
        one that rises most easily then takes it."""
        pilots, levels = self._pilots, np.arange(step.level) * (len(step.sides) == 1)
        probs = np.zeros(step.level)
        for side in step.sides:
            rising, falling = pilots.rates(side, levels)[0], pilots.rates(side, levels.clip(1))[1]
            falling = step.left * falling + step.release + pilots.killing
            rising = np.where(rising > 0, rising, 0.01 * falling + LEAST)
            if step.level <= _TABULATED:
                probs += rising / (rising + falling)
            else:  # the least root of z = up + down z^2
                up, down = np.array([rising, falling - pilots.killing]) / (rising + falling)
                probs = np.maximum(probs, 2 * up / (1 + np.sqrt(np.abs(1 - 4 * up * down))))
        return np.asarray(np.log(np.minimum(probs, 1.0)))

    def _level_of(self, side: int) -> Expression:
        variable, origin = self._pilots.variables[side // 2], int(self._pilots.origin[side // 2])
        away = apply("-", variable.read, origin, strict=False)
        return apply("max", apply("neg", away) if side % 2 else away, 0)

    def _remaining_prob(self, step: Step) -> Expression:
        level, logs = typed.total(map(self._level, step.sides)), self._logs(step)
        if step.level > _TABULATED:
            missing = apply("max", apply("-", step.level, level), 0)
            return apply("exp", apply("*", missing, float(logs.mean())))
        rest = np.exp(np.cumsum(logs[::-1])[::-1]).tolist()
        return apply("?", *(x for k, y in enumerate(rest) for x in (apply("<=", level, k), y)), 1.0)

    def _paths(self, condition: Expression) -> dict[DominantPath, Ints]:
        """The dominant paths to the condition, each with the levels of a state at its end."""
        paths, new, known = (
            dict[DominantPath, Ints](),
            self._pilots.hits(condition),
            set[DominantPath](),
        )
        for _ in range(_MAX_SWAPS):
            checkpoint(f"listing dominant paths: {len(paths):,}")
            paths |= {_plain(x): x for x in self._minimal(condition, new)}
            paths = self._likeliest(paths)
            fresh = [paths[path] for path in paths if path not in known]
            known |= paths.keys()
            if not fresh or not len(new := self._swapped(condition, fresh)):
                break
        if len(paths) == _MAX_PATHS:  # there may be far more
            paths |= {self._pooled(condition, x): x for x in list(paths.values())}
        paths = {self._contended(path, levels): levels for path, levels in paths.items()}
        held = {x: levels for path, levels in paths.items() for x in self._blocked(path)}
        return paths | self._likeliest(held)

    def _likeliest(self, paths: dict[DominantPath, Ints]) -> dict[DominantPath, Ints]:
        flows = {path: self._log_flow(path) for path in paths}
        return {path: paths[path] for path in sorted(paths, key=lambda x: -flows[x])[:_MAX_PATHS]}

    def _minimal(self, condition: Expression, levels: Ints) -> Ints:
        """For each row, the least levels at which the condition still holds: a bisection a side."""
        for side in np.flatnonzero(levels.any(axis=0)):
            fails = np.full(len(levels), -1)
            while (rows := np.flatnonzero(levels[:, side] - fails > 1)).size:
                trial = levels[rows]
                trial[:, side] = np.where(fails[rows] < 0, 0, (trial[:, side] + fails[rows]) // 2)
                holds = self._pilots.holds(condition, trial)
                levels[rows[holds]], fails[rows[~holds]] = trial[holds], trial[~holds, side]
        return np.unique(levels, axis=0)

    def _swaps(self, levels: Ints, side: int) -> Ints:
        """The neighbours of a state: one level of `side` is moved to each other side in turn."""
        others = self._pilots.sides
        trials = np.tile(levels, (others.size, 1))
        trials[:, side] -= 1
        trials[np.arange(others.size), others] += others != side ^ 1
        return trials

    def _swapped(self, condition: Expression, ends: Sequence[Ints]) -> Ints:
        pairs = [(x, side) for x in ends for side in np.flatnonzero(x).tolist()]
        pairs = pairs[: int(_MAX_TRIALS / ends[0].size / max(self._pilots.sides.size, 1)) + 1]
        trials = np.concatenate([ends[0][None], *(self._swaps(*pair) for pair in pairs)])
        return np.unique(trials[self._pilots.holds(condition, trials)], axis=0)

    def _pooled(self, condition: Expression, levels: Ints) -> DominantPath:
        """Sides that can stand in for one another count together, as in "any five have failed"."""
        groups = list[set[int]]()
        for side in np.flatnonzero(levels).tolist():
            standing_in = self._pilots.sides[
                self._pilots.holds(condition, self._swaps(levels, side))
            ]
            group = {side, *standing_in.tolist()}
            group = group.union(*(x for x in groups if x & group))
            groups = [*(x for x in groups if not x & group), group]
        return frozenset(Step(tuple(sorted(x)), int(levels[list(x)].sum())) for x in groups)

    def _contended(self, path: DominantPath, levels: Ints) -> DominantPath:
        """The path with the rates of falling that remain when its steps compete, as for a crew."""
        if len(path) == 1 or any(len(step.sides) > 1 for step in path):
            return path
        shares = {step: self._pilots.share_left(levels, step.sides[0]) for step in path}
        return frozenset(x._replace(left=y) if 0 < y < 0.9 else x for x, y in shares.items())

    def _blocked(self, path: DominantPath) -> Iterator[DominantPath]:
        steps = {step.sides[0]: step for step in path if len(step.sides) == 1}
        for levels in sorted({x for own in steps for x in self._blockers(own)}):
            blockers = {
                x: Step((x,), max(y, steps[x].level if x in steps else 0)) for x, y in levels
            }
            release = self._fall(*(Step((x,), y) for x, y in levels)) - self._pilots.killing
            held = {
                x: step._replace(left=min(left, step.left), release=release)
                for x, step in steps.items()
                if (left := self._blockers(x).get(levels)) is not None
                and release < self._fall(Step((x,), 1)) / 2
            }
            if held:
                rest = {step for step in path if len(step.sides) > 1}
                yield frozenset({*(steps | held | blockers).values(), *rest})


def _plain(levels: Ints) -> DominantPath:
    return frozenset(Step((side,), int(levels[side])) for side in np.flatnonzero(levels).tolist())
