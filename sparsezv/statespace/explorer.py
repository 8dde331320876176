"""Breadth-first exploration, straight into CSR.

Moves are listed in batches, on several threads while many states wait. One thread numbers them, in
order, so the chain is the same on any number of cores.
"""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeAlias

import numpy as np

from sparsezv.errors import OutOfMemoryError
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint, own_cores, worker_threads
from sparsezv.runtime.types import Ints

from .compiled import Compiled
from .compiler import Machine
from .moves import NO_ROOM, expand
from .numbering import Numbering, Table, number
from .rows import Arrays, Rows, store

#: From keys to the number of moves from each, and their records.
Expand: TypeAlias = Callable[[Ints], tuple[Ints, Ints]]

# These are orders of magnitude, and no result depends on them.
_CACHED = 1024  # moves in a batch whose records stay in the processor's cache
_HANDED_OVER = 32_768  # moves in a batch that is worth handing to another thread
_SLICE = 2**21  # moves between checkpoints: under 0.1 s, at 30 million a second


class TooManyStates(OutOfMemoryError):
    """The exploration has passed the limit that it was given."""


class Exploration:
    """The first keys are states 0, 1 and so on. It can go on after it has met a limit."""

    def __init__(self, first: Ints, rows: Rows, span: float = np.inf) -> None:
        self.rows, self._numbering = rows, Numbering(first.shape[1], span)
        self._numbering.numbers(first)

    def keys(self) -> Ints:
        """Of all states. This ends the exploration."""
        keys, count = self._numbering.keys, self._numbering.count
        del self._numbering
        return keys.cut(count)

    def run(self, moves_of: Expand, max_states: float) -> None:
        """With moves that Python lists."""
        while self._waiting(max_states):
            self._add(*moves_of(self._batch(self.rows.count, _CACHED)))

    def run_compiled(
        self, compiled: Compiled, forced: int, max_states: float, max_moves: float = np.inf
    ) -> None:
        """The first `forced` states have their moves even if they are stopped."""
        rows, numbering, threads = self.rows, self._numbering, own_cores()
        records, spare = compiled.records(_CACHED), compiled.records(0)
        while waiting := self._waiting(max_states, max_moves):
            batch = max(_HANDED_OVER * (rows.count + 1) // (rows.entries + 16), 1)
            wide = 3 * batch if threads > 1 and rows.count else np.inf
            if waiting >= wide:
                self._on_threads(compiled, forced, batch, threads - 1, (max_states, max_moves))
                continue
            room = len(records) + min(rows.entries // 16, _SLICE)
            arrays = numbering.table(len(records)), rows.arrays(len(records), room)
            counts = numbering.count, rows.count, rows.entries
            limits = forced, int(min(wide, 2**62)), int(min(max_states, 2**62))
            numbering.count, rows.count, rows.entries, obstacle = _advance(
                compiled.machine, *arrays, records, spare, *counts, *limits
            )
            if obstacle == NO_ROOM:
                records = compiled.records(4 * len(records))
            elif obstacle:
                raise compiled.error(obstacle, numbering.keys.array[rows.count])

    def _on_threads(
        self, compiled: Compiled, forced: int, batch: int, helpers: int, limits: tuple[float, float]
    ) -> None:
        handed, last = self.rows.count, self.rows.count + 256 * batch
        pending: deque[Future[tuple[Ints, Ints]]] = deque()
        with worker_threads(helpers) as submit:
            while True:
                while len(pending) <= 2 * helpers and handed + batch <= min(
                    self._numbering.count, last
                ):
                    keys = self._batch(handed, batch)
                    pending.append(
                        submit(compiled.expanded, keys, forced - handed, 2 * _HANDED_OVER)
                    )
                    handed += batch
                if not pending:
                    return
                self._add(*pending.popleft().result())
                self._waiting(*limits)

    def _waiting(self, max_states: float = np.inf, max_moves: float = np.inf) -> int:
        done, found = self.rows.count, self._numbering.count
        checkpoint(f"exploring: {done:,} states done, {found:,} found")
        if found > max_states or (self.rows.entries > max_moves and done < found):
            raise TooManyStates(f"the model has over {min(found - 1, max_states):,.0f} states")
        return found - done

    def _batch(self, first: int, size: int) -> Ints:
        """A copy, as the array of keys moves when it grows."""
        return self._numbering.keys.array[first : min(first + size, self._numbering.count)].copy()

    def _add(self, counts: Ints, records: Ints) -> None:
        self.rows.add(counts, records, self._numbering.numbers(records))


@kernel
def _advance(
    machine: Machine,
    table: Table,
    rows: Arrays,
    records: Ints,
    spare: Ints,
    found: int,
    done: int,
    entries: int,
    forced: int,
    wide: int,
    limit: int,
) -> tuple[int, int, int, int]:
    """Explore for a slice, while there is room and fewer than `wide` states wait. Return the new
    counts, and the obstacle at the next state, or 0."""
    size, last = len(records), min(entries + _SLICE, 2 * entries + 4 * _HANDED_OVER)
    counts, numbers = np.empty(size, np.int32), np.empty(size, np.int32)
    while 0 < found - done < wide and found <= min(limit, table.room - size) and entries < last:
        if done + size > rows.degrees.size or entries + 2 * size > rows.data.size:
            break
        keys = table.keys[done : min(found, done + size)]
        count, used, obstacle = expand(machine, keys, forced - done, counts, records, spare)
        if count == 0:
            return found, done, entries, obstacle
        found = number(table, found, records[:used], numbers)
        entries = store(rows, done, entries, counts[:count], records, numbers)
        done += count
    return found, done, entries, 0
