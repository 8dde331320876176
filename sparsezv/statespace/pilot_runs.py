"""Pilot runs that find states where a condition holds, and the rates at which variables move.

A variable's distance from its value in the regeneration state is a *level*. Side ``2 i`` is
variable ``i`` above that value, and side ``2 i + 1`` is the same variable below it.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from sparsezv.errors import InputError
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints, Mask

from .compiled import Columns, Compiled, Moves

LEAST = 1e-280  # of any importance: leaves room above underflow for its products
# Heuristics: greater counts miss fewer paths and measure rates better, and delay every sampler.
_WALKERS, _SEARCH_STEPS, _IDLE_STEPS = 400, 3000, 20
_WORK = 3e7  # moves times variables
_RELAXING_STEPS, _MEASURED_LEVELS = 24, 12
_SLOWER = 0.6  # a fall that slows to this share counts as blocked; sharing a crew gives 1/2
_SETTINGS, _PAIRED = 3, 6  # states kept for each level; slow sides that are tried in pairs

#: Some sides, each with a level.
Levels: TypeAlias = tuple[tuple[int, int], ...]


def _rows(which: Any, *arrays: Any) -> list[Any]:
    return [array[which] for array in arrays]


class PilotRuns:
    def __init__(
        self, compiled: Compiled, regen: Ints, killing: float, wanted: Sequence[Expression]
    ) -> None:
        """Paths end at the rate `killing`. Walkers stop once they have met all that is `wanted`."""
        self._compiled, self._layout, self._regen = compiled, compiled.layout, regen
        self.killing, self._rng = killing, np.random.default_rng(0)
        every = compiled.program.variables
        self.variables = [x for x in every if x.type != typed.REAL and x.size > 1]
        self.origin = self._layout.values(regen[None], self.variables)[0]
        self._nearest: dict[tuple[int, int], dict[int, Ints]] = {}  # by side, level and total
        self._unblocked: dict[int, Ints] = {}  # by side: states at its first levels, least blocked
        self._tests = {id(x): Columns(self._layout, {"the property": (x, bool)}) for x in wanted}
        self._hits = self._search() if self.variables else {}
        self._rates = self._measure()
        self.sides = np.array(sorted(self._rates), np.int64)  # those that were seen to rise
        (self.pace,) = Moves.of(compiled, regen[None], force=True).totals + killing + LEAST

    def hits(self, condition: Expression) -> Ints:
        """The levels of the states at which walkers first met a wanted condition."""
        return self._levels(self._hits.get(id(condition), self._regen[None][:0]))

    def holds(self, condition: Expression, levels: Ints) -> Mask:
        """Whether the condition holds at these levels; not if they are out of range or at fault."""
        keys, inside = self._keys(levels)
        try:
            return np.asarray(self._tests[id(condition)](keys)[0] & inside)
        except InputError:
            return inside & False

    def values(self, amount: Expression, levels: Sequence[Ints]) -> Floats:
        """In the states at these levels."""
        if not levels:
            return np.empty(0)
        column = Columns(self._layout, {"the reward": (amount, float)}, len(levels))
        return np.asarray(column(self._keys(np.array(levels))[0])[0])

    def rates(self, side: int, levels: Any) -> tuple[Any, Any]:
        """The rates of rising and of falling, as at the nearest measured level below."""
        known, rising, falling = self._rates[side]
        nearest = np.searchsorted(known, levels, side="right") - 1
        return rising[nearest], falling[nearest]

    def share_left(self, levels: Ints, side: int) -> float:
        """The share of the side's usual rate of falling, in the state with these levels."""
        if (falling := self._falling(self._keys(levels[None])[0], side, levels[side])) is None:
            return 1.0
        return float(falling[0] / (self.rates(side, levels[side])[1] or math.inf))

    def _falling(self, keys: Ints, side: int, level: int) -> list[float] | None:
        """The rate at which `side` falls below `level` in each state; None if one has a fault."""
        try:
            moves = Moves.of(self._compiled, keys, force=True)
        except InputError:
            return None
        falls = self._level_of(moves.keys, np.full(moves.source.size, side)) < level
        return list(map(float, np.bincount(moves.source, moves.weights * falls, len(keys))))

    def blockers(self, side: int) -> dict[Levels, float]:
        """The levels of other sides that keep this one from falling, each with the share of its
        rate that is left. Single sides are tried, and pairs of the slowest."""
        # A fall may wait for a second level, as deferred repair does.
        found = (self._blockers_at(side, key) for key in self._unblocked[side])
        return next((x for x in found if x is not None), {})

    def _blockers_at(self, side: int, key: Ints) -> dict[Levels, float] | None:
        """None if the side cannot fall in this state."""
        base = self._levels(key[None])
        others = self.sides[self.sides // 2 != side // 2].tolist()
        slowest = sorted(others, key=lambda x: self.rates(x, 1)[1] or math.inf)[:_PAIRED]
        tried: list[Levels] = [((x, level),) for level in (1, 2) for x in others]
        tried += [((x, 1), (y, 1)) for x, y in combinations(sorted(slowest), 2)]
        trials = np.repeat(base, len(tried) + 1, axis=0)
        for row, raised in enumerate(tried, 1):
            for other, level in raised:
                trials[row, other] = max(trials[row, other], level)
        keys, inside = self._keys(trials)
        if (falling := self._falling(keys, side, base[0, side])) is None:
            return {}
        usual, *rates = falling
        if not usual:
            return None
        found = zip(tried, rates, inside[1:], strict=True)
        slowed = {x: rate / usual for x, rate, valid in found if valid and rate < _SLOWER * usual}
        needless = {
            x for x in slowed for other, _ in x if x != ((other, 1),) and ((other, 1),) in slowed
        }
        return {x: left for x, left in slowed.items() if x not in needless}

    def _levels(self, keys: Ints) -> Ints:
        """By state and side."""
        away = self._layout.values(keys, self.variables) - self.origin
        levels: Ints = np.maximum(np.stack([away, -away], axis=2), 0)
        return levels.reshape(len(keys), 2 * away.shape[1])

    def _keys(self, levels: Ints) -> tuple[Ints, Mask]:
        """Clipped to the ranges; and which needed no clipping."""
        values = self.origin + levels[:, ::2] - levels[:, 1::2]
        clipped = values.clip(*np.array([(x.low, x.high) for x in self.variables]).T)
        state = {x.name: y for x, y in zip(self.variables, clipped.T, strict=True)}
        keys = self._layout.packed(self._layout.unpacked(self._regen) | state, len(levels))
        return keys, (clipped == values).all(axis=1)

    def _search(self) -> dict[int, Ints]:
        """Greedy search for the wanted conditions: a walker takes the move with the greatest
        weighted sum of levels. One walker for each side weights that alone; the others have
        lognormal weights."""
        rng, sides = self._rng, 2 * len(self.variables)
        weights = np.exp(
            rng.choice([0.3, 3, 10], (_WALKERS, 1)) * rng.normal(size=(_WALKERS, sides))
        )
        single = 1.0 * (np.arange(sides) == rng.permutation(sides)[: 2 * _WALKERS, None])
        weights = np.vstack([single, weights / weights.max(axis=1, keepdims=True)])
        keys, (best, idle) = np.tile(self._regen, (len(weights), 1)), np.zeros((2, len(weights)))
        met, work = np.zeros((len(weights), len(self._tests)), np.bool_), 0.0
        hits = [[keys[:0]] for _ in self._tests]
        for step in range(_SEARCH_STEPS):
            checkpoint(f"looking for paths to the target: step {step:,}")
            moves = Moves.of(self._compiled, keys, force=True)
            if not moves.source.size or (work := work + moves.source.size * sides / 2) > _WORK:
                break
            levels = self._levels(moves.keys)
            gains = np.einsum("ij,ij->i", levels, weights[moves.source])
            # Of moves that gain alike, one that disturbs least is taken; where none gains, any.
            noise = rng.random(gains.size) - 2 * levels.sum(1) * (gains > best[moves.source])
            gentle = (weights > 0).sum(axis=1) == 1  # any gain will do
            scores = np.where(gentle[moves.source], gains > best[moves.source], gains)
            chosen = moves.greatest(np.maximum(scores, (best * ~gentle)[moves.source]), noise)
            keys, walkers = moves.keys[chosen], moves.source[chosen]
            weights, best, idle, met = _rows(walkers, weights, best, idle, met)
            idle = np.where(gains[chosen] > best, 0, idle + 1)
            best = np.maximum(best, gains[chosen])
            self._note(keys, levels[chosen])
            for i, test in enumerate(self._tests.values()):
                hits[i].append(keys[(holds := test(keys)[0]) & ~met[:, i]])
                met[:, i] |= holds
            goes_on = (idle < _IDLE_STEPS) & ~(met.all(axis=1) & (met.size > 0 or step > 8))
            if work > _WORK / 4 and goes_on.sum() > _WALKERS / 8:  # fewer go deeper
                goes_on &= rng.random(goes_on.size) < 0.9
            keys, weights, best, idle, met = _rows(goes_on, keys, weights, best, idle, met)
        found = (np.unique(np.concatenate(x), axis=0) for x in hits)
        return dict(zip(self._tests, found, strict=True))

    def _note(self, keys: Ints, levels: Ints) -> None:
        """Keep, for each level of each side, the few states with the least sum of levels."""
        totals, (states, sides) = levels.sum(1), np.nonzero(levels)
        rows = np.column_stack([sides, levels[states, sides], totals[states]])
        _, first = np.unique(rows, axis=0, return_index=True)
        for (side, level, total), state in zip(
            rows[first].tolist(), states[first].tolist(), strict=True
        ):
            kept = self._nearest.setdefault((side, level), {})
            kept.setdefault(total, keys[state])
            if len(kept) > _SETTINGS:
                del kept[max(kept)]

    def _measure(self) -> dict[int, tuple[Ints, Floats, Floats]]:
        """For each side: some levels, and the rates of rising and of falling there. Of the states
        at a level, the one counts in which the side falls fastest, as nothing blocks it."""
        places, keys = list[tuple[int, int]](), list[Ints]()
        for side in sorted({side for side, _ in self._nearest}):
            own = sorted(level for other, level in self._nearest if other == side)
            if len(own) > _MEASURED_LEVELS:
                own = sorted(
                    {own[round(i) - 1] for i in np.geomspace(1, len(own), _MEASURED_LEVELS)}
                )
            for level in 0, *own:
                states = self._nearest.get((side, level), {0: self._regen})
                places += [(side, level)] * len(states)
                keys += [states[total] for total in sorted(states)]
        if not places:
            return {}
        sides, levels = np.array(places).T
        rising, falling = self._mean_rates(np.array(keys), sides, levels)
        rates = {}
        for side in set(sides.tolist()):
            groups = [
                np.flatnonzero((sides == side) & (levels == x))
                for x in np.unique(levels[sides == side])
            ]
            best = np.array([x[(falling[x] >= 0.5 * falling[x].max()).argmax()] for x in groups])
            rates[side] = levels[best], rising[best], falling[best]
            self._unblocked[side] = np.array([keys[x] for x in best[1:3]])
        return rates

    def _mean_rates(self, keys: Ints, sides: Ints, levels: Ints) -> tuple[Floats, Floats]:
        """The rates of rising and falling, over short walks that end when the level changes."""
        affordable = _WORK / _RELAXING_STEPS / len(keys) / len(self.variables)
        walkers = np.repeat(np.arange(len(keys)), int(np.clip(affordable / 10, 1, 16)))
        at, (time, rising, falling) = keys[walkers], np.zeros((3, len(keys)))
        for _ in range(_RELAXING_STEPS):
            checkpoint("measuring the rates at each level")
            moves = Moves.of(self._compiled, at, force=True)
            place, stay = walkers[moves.source], 1 / (moves.totals + self.killing + LEAST)
            change = self._level_of(moves.keys, sides[place]) - levels[place]
            flow = moves.weights * stay[moves.source]
            time += np.bincount(walkers, stay * (moves.totals > 0), time.size)
            rising += np.bincount(place, flow * (change > 0), time.size)
            falling += np.bincount(place, flow * (change < 0), time.size)
            chosen = moves.drawn(self._rng)
            chosen = chosen[change[chosen] == 0]
            at, walkers = moves.keys[chosen], place[chosen]
        return rising / (time + LEAST), falling / (time + LEAST)

    def _level_of(self, keys: Ints, sides: Ints) -> Ints:
        """The level of one side in each state."""
        away = self._layout.values(keys, self.variables, sides // 2) - self.origin[sides // 2]
        return np.asarray(np.maximum(np.where(sides % 2, -away, away), 0))
