"""A hash table with open addressing, which numbers keys in the order in which they are first seen.

A slot of the table holds a number plus 1, and in its spare bits more of the key's hash, so that a
collision seldom costs a look at a key. Once the table is as long as the keys' span, each key is its
own slot.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsezv.errors import OutOfMemoryError
from sparsezv.runtime import memory
from sparsezv.runtime.jit import inline, int64, kernel, prefetch
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Ints

MAX_STATES = 2**31 - 2
_AHEAD = 16  # prefetched lookups: about as many cache misses as a core can have outstanding
_SLICE = 2**22  # keys between checkpoints: a fraction of a second at one cache miss each


class Growing:
    """An array that grows in place, which the system does without a copy once it is large."""

    def __init__(self, dtype: Any, *width: int) -> None:
        self.array: Ints = np.empty((0, *width), dtype)

    def reserve(self, size: int) -> None:
        if size > len(self.array):
            memory.require(0.5 * self.array.nbytes, "exploring more states")
            self.cut(size + size // 8)

    def cut(self, size: int) -> Ints:
        self.array.resize((size, *self.array.shape[1:]), refcheck=False)
        return self.array


class Table(NamedTuple):
    slots: Ints
    keys: Ints  # by number
    direct: bool
    room: int  # for so many keys in all


class Numbering:
    def __init__(self, words: int, span: float = np.inf) -> None:
        """Keys that are single words below `span` can be their own slots."""
        self.keys, self.count, self._span = Growing(np.int64, words), 0, span
        self._slots, self._direct = np.zeros(0, np.uint32), False

    def table(self, more: int = 0) -> Table:
        """With room for `more` keys. It is void after the next call."""
        if (most := self.count + more) > MAX_STATES:
            raise OutOfMemoryError(f"a chain cannot have over {MAX_STATES:,} explored states")
        self.keys.reserve(most)
        if not self._direct and 2 * most >= self._slots.size:
            # The old slots make room. If this is interrupted, the next call starts it again.
            size, self._slots = 1 << (2 * most + 16).bit_length(), self._slots[:0].copy()
            direct = self._span <= size
            memory.require(4 * (size := int(self._span) if direct else size), "exploring")
            table = Table(np.zeros(size, np.uint32), self.keys.array, direct, 0)
            for first in range(0, self.count, _SLICE):
                checkpoint(f"exploring: {self.count:,} states found")
                end = min(first + _SLICE, self.count)
                number(table, first, self.keys.array[first:end], np.empty(end - first, np.int32))
            self._slots, self._direct = table.slots, direct
        room = (
            len(self.keys.array)
            if self._direct
            else min(len(self.keys.array), self._slots.size // 2)
        )
        return Table(self._slots, self.keys.array, self._direct, room)

    def numbers(self, records: Ints) -> Ints:
        """Of the keys that end the rows of `records`."""
        numbers = np.empty(len(records), np.int32)
        self.count = number(self.table(len(records)), self.count, records, numbers)
        return numbers


@inline
def scramble(z: Any) -> Any:
    """The finalizer of SplitMix64, on a ``uint64``."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def _hash(table: Table, records: Ints, row: int) -> int:
    if table.direct:
        return int64(records[row, records.shape[1] - 1])
    word = np.uint64(0)
    for j in range(records.shape[1] - table.keys.shape[1], records.shape[1]):
        word = scramble(word + np.uint64(records[row, j])) + np.uint64(1)
    return int64(word >> np.uint64(32))


@inline
def find(table: Table, records: Ints, row: int) -> tuple[int, int, int]:
    """The number of the key that ends a row, or -1; and for a new key, its slot and its mark."""
    code = _hash(table, records, row)
    if table.direct:
        return int64(table.slots[code]) - 1, code, 0
    mask, words = table.slots.size - 1, table.keys.shape[1]
    slot, mark, at_key = code & mask, code & ~mask, records.shape[1] - words
    while table.slots[slot]:
        if int64(table.slots[slot]) & ~mask == mark:
            known, same = (int64(table.slots[slot]) & mask) - 1, 0
            while same < words and table.keys[known, same] == records[row, at_key + same]:
                same += 1
            if same == words:
                return known, slot, mark
        slot = (slot + 1) & mask
    return -1, slot, mark


@inline
def enter(table: Table, count: int, records: Ints, row: int) -> int:
    """The number of the key that ends a row; a new one gets the number `count`."""
    known, slot, mark = find(table, records, row)
    if known >= 0:
        return known
    words = table.keys.shape[1]
    for j in range(words):
        table.keys[count, j] = records[row, records.shape[1] - words + j]
    table.slots[slot] = mark + count + 1
    return count


@kernel
def number(table: Table, count: int, records: Ints, numbers: Ints) -> int:
    """Fill `numbers` for the rows of `records`, and return the new count of keys."""
    mask = -1 if table.direct else table.slots.size - 1
    for row in range(-_AHEAD, len(records)):
        if row + _AHEAD < len(records):
            prefetch(table.slots, _hash(table, records, row + _AHEAD) & mask)
        if row >= 0:
            numbers[row] = enter(table, count, records, row)
            count += numbers[row] == count
    return count
