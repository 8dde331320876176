"""The truncation that steers a sampler: the states that are *open*, whose moves are known, and the
*frontier* of states that those lead to. Unlike a `Projection`, it stores that frontier, where a
walk looks up its guesses.

A forward solve gives the flow into each state of the frontier. Flow times a priority is that
state's share of what is still unknown, and the greatest shares are opened first. Within one round
the flow is only pushed on from state to state, so that the set can grow deep as well as wide.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv.exact.stationary import occupation
from sparsezv.expressions.syntax import Expression
from sparsezv.linalg.matrices import canonical, entry_rows, row_totals
from sparsezv.linalg.solver import Log
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints, Mask, Sparse
from sparsezv.statespace.compiled import Columns, Compiled
from sparsezv.statespace.compiler import REWARDS, WEIGHT
from sparsezv.statespace.goal import Goal
from sparsezv.statespace.numbering import Growing, Numbering
from sparsezv.statespace.rows import Rows

#: The states that a merged chain has after the open ones. Paths end in each.
HIT, MISS, RETURN, FRONTIER = range(4)
SINKS = 4
_ROUGH = 0.05  # the error that is allowed in a flow
_BATCH = 16_384  # states whose moves are listed at once, which bounds the memory for that


class Merged(NamedTuple):
    matrix: Sparse  # between the open states, and to the sinks
    initial: Floats
    moves: Sparse  # from the open states to all, unmerged


class Truncation:
    """`facts` are arrays over all states that were seen: "target", "avoid", "stop", "rate" and
    "instant" from the goal, and one for each of `more`."""

    def __init__(
        self,
        compiled: Compiled,
        goal: Goal,
        origins: Ints,
        weights: Floats,
        more: Mapping[str, Expression],
        regen: int = -1,
    ) -> None:
        """Paths start at the distinct keys `origins`, with `weights`. They end on arriving at the
        origin of the number `regen`, if there is one."""
        self.compiled, self.regen, self._weights = compiled, regen, weights
        self.after_step = goal.after_step  # then even an origin that is stopped has its moves
        flags = {
            "target": goal.target,
            "avoid": goal.avoid,
            "stop": goal.stop,
            "instant": compiled.program.instant,
        }
        columns: dict[str, tuple[Expression, Any]] = {name: (x, bool) for name, x in flags.items()}
        columns |= {name: (x, float) for name, x in {"rate": goal.rate, **more}.items()}
        self._columns = Columns(compiled.layout, columns)
        types = {name: dtype for name, (_, dtype) in columns.items()} | {
            "flow": float,
            "open": bool,
        }
        self._facts = {name: Growing(dtype) for name, dtype in types.items()}
        self.numbering, self._rows = Numbering(compiled.layout.words), Rows(0)
        self._opened, self._earned = list[Ints](), list[Floats]()
        self._numbered(origins)
        self["flow"][:] = weights
        self._open(np.arange(len(origins)))

    def __len__(self) -> int:
        return self._rows.count

    def __getitem__(self, fact: str) -> Any:
        """A view, which is void once the part has grown."""
        return self._facts[fact].array[: self.numbering.count]

    @property
    def keys(self) -> Ints:
        return self.numbering.keys.array[: self.numbering.count]

    @property
    def entries(self) -> int:
        return self._rows.entries

    @property
    def states(self) -> Ints:
        """The open ones, in the order of the rows."""
        return np.concatenate(self._opened)

    @property
    def frontier(self) -> Mask:
        return np.asarray(~(self["open"] | self["stop"]))

    @property
    def earned(self) -> Floats:
        """By open state: the rates of its moves times their rewards."""
        return np.concatenate(self._earned)

    def _numbered(self, records: Ints) -> Ints:
        known = self.numbering.count
        numbers = self.numbering.numbers(records)
        for growing in self._facts.values():
            growing.reserve(self.numbering.count)
        for name, values in zip(self._facts, self._columns(self.keys[known:]), strict=False):
            self[name][known:] = values
        return numbers

    def _open(self, states: Ints) -> Ints:
        """Return the states that they lead to."""
        counts, records = self.compiled.expanded(self.keys[states], states.size * self.after_step)
        sources, weights = np.repeat(np.arange(states.size), counts), records[:, WEIGHT].view(float)
        rewards = records[:, REWARDS].view(float) if self.compiled.rewards else 0.0
        self._earned.append(np.bincount(sources, weights * rewards, states.size).astype(float))
        numbers = self._numbered(records)
        onward = weights * (numbers != states[sources])
        totals = np.bincount(sources, onward, states.size)
        shares = onward / np.where(totals > 0, totals, 1)[sources]
        np.add.at(self["flow"], numbers, self["flow"][states][sources] * shares)
        self._rows.add(counts, records, numbers)
        self._opened.append(states)
        self["open"][states] = True
        return numbers

    def grow(self, size: int, priority: Callable[[Ints], Floats]) -> None:
        """Open states until there are `size`, or the frontier is empty."""

        def shares(states: Ints) -> Floats:
            return np.asarray(self["flow"][states] * priority(states))

        def best(states: Ints, count: int) -> Ints:
            return (
                states[np.sort(np.argpartition(-shares(states), count)[:count])]
                if count < states.size
                else states
            )

        patience = 1.0
        while len(self) < size and (frontier := np.flatnonzero(self.frontier)).size:
            count = min(max((size - len(self)) // 4, size // 16 + 1), size - len(self))
            batch = best(frontier, count)
            patience *= 1e-3 if batch.size < count else 1  # a narrow frontier must be followed far
            least = shares(batch).min() * patience
            while batch.size:
                checkpoint(f"truncating: {len(self):,} states")
                pieces = np.array_split(batch, batch.size // _BATCH + 1)
                reached = np.concatenate(
                    [self._promising(self._open(x), shares, least) for x in pieces]
                )
                reached = np.unique(reached[~self["open"][reached]])
                batch = best(reached, size - len(self))

    def _promising(self, states: Ints, shares: Callable[[Ints], Floats], least: float) -> Ints:
        states = states[~(self["open"][states] | self["stop"][states])]
        return np.asarray(states[shares(states) >= least])

    def merged(self) -> Merged:
        moves, states, size = self._rows.so_far(self.numbering.count), self.states, len(self)
        place = np.full(moves.shape[1], size + FRONTIER, moves.indices.dtype)
        place[states] = np.arange(size)
        place[self["stop"]] = size + np.where(self["target"][self["stop"]], HIT, MISS)
        columns = place[moves.indices]
        if self.regen >= 0:  # a loop is no arrival
            columns[(columns == self.regen) & (entry_rows(moves) != self.regen)] = size + RETURN
        indptr = np.append(moves.indptr, [moves.nnz] * SINKS).astype(moves.indptr.dtype)
        matrix = sp.csr_array((moves.data.copy(), columns, indptr), shape=(size + SINKS,) * 2)
        return Merged(
            canonical(matrix), np.pad(self._weights, (0, size + SINKS - self._weights.size)), moves
        )

    def update_flows(self, merged: Merged, killing: float) -> None:
        """Paths also end at the rate `killing`; and a little anyway, as some may be trapped."""
        size, totals = len(self), row_totals(merged.matrix)
        ending = (
            killing * np.append(~self["instant"][self.states], [0] * SINKS)
            + 1e-30 * totals
            + (totals == 0)
        )
        rows = np.arange(size + SINKS)
        W = merged.matrix + sp.csr_array(
            (ending, (rows, np.full(rows.size, size + MISS))), merged.matrix.shape
        )
        times = occupation(W, merged.initial, rows < size, _ROUGH, Log())[:size]
        if times.error < np.inf:
            self["flow"][:] = np.maximum(times.floats() @ merged.moves, 1e-300)
