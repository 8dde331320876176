"""From lists of moves to the rows of a CSR matrix."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv.linalg.matrices import index_type
from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.types import Floats, Ints, Mask, Sparse

from .compiler import REWARDS, WEIGHT
from .moves import real
from .numbering import Growing


class Arrays(NamedTuple):
    degrees: Ints
    indices: Ints
    data: Floats
    earned: Floats  # a column for each reward
    blended: Mask  # for each reward, whether moves that earn differently have become one entry
    loops: bool  # whether a state without moves gets a loop
    apart: bool  # whether such moves stay apart instead


class Rows:
    def __init__(self, rewards: int, *, loops: bool = False, apart: bool = False) -> None:
        self.count = self.entries = 0
        self._degrees, self._indices = Growing(np.int32), Growing(np.int32)
        self._data, self._earned = Growing(float), Growing(float, rewards)
        self.blended, self._options = np.zeros(rewards, np.bool_), (loops, apart)

    def arrays(self, states: int, moves: int) -> Arrays:
        """With room for so many more. They are void after the next call."""
        self._degrees.reserve(self.count + states)
        by_entry = self._indices, self._data, self._earned
        for growing in by_entry:
            growing.reserve(self.entries + states + moves)
        indices, data, earned = (growing.array for growing in by_entry)
        return Arrays(self._degrees.array, indices, data, earned, self.blended, *self._options)

    def add(self, counts: Ints, records: Ints, numbers: Ints) -> None:
        arrays = self.arrays(counts.size, len(records))
        self.entries = store(arrays, self.count, self.entries, counts, records, numbers)
        self.count += counts.size

    def so_far(self, columns: int) -> Sparse:
        """A copy of the rows, if they have no added loops."""
        indptr = np.zeros(self.count + 1, index_type(max(self.entries, columns)))
        np.cumsum(self._degrees.array[: self.count], out=indptr[1:])
        data, indices = (x.array[: self.entries].copy() for x in (self._data, self._indices))
        return sp.csr_array((data, indices, indptr), (self.count, columns))

    def finished(self) -> tuple[Sparse, list[Floats], Mask]:
        """The matrix, each reward by entry, and the states without moves."""
        indptr = np.zeros(self.count + 1, index_type(max(self.entries, self.count + 1)))
        degrees = self._degrees.cut(self.count)
        idle = degrees <= 0
        np.cumsum(np.abs(degrees, out=degrees), dtype=indptr.dtype, out=indptr[1:])
        self._degrees.cut(0)
        indices = self._indices.cut(self.entries).astype(indptr.dtype, copy=False)
        matrix = sp.csr_array((self._data.cut(self.entries), indices, indptr), (self.count,) * 2)
        return matrix, list(map(np.ascontiguousarray, self._earned.cut(self.entries).T)), idle


@kernel
def store(
    rows: Arrays, state: int, entries: int, counts: Ints, records: Ints, numbers: Ints
) -> int:
    """Append the rows from `state` on, and return the new count of entries. Moves to one state
    become one entry, with the mean of their rewards. An added loop counts as -1 in `degrees`.

    The tags of `records` are overwritten.
    """
    first = 0
    for i in range(counts.size):
        start, end = entries, first + counts[i]
        for row in range(first, end):
            records[row, 0] = (int64(numbers[row]) << 32) + row
        _sort(records, first, end)
        for place in range(first, end):
            target, row = records[place, 0] >> 32, records[place, 0] & 0xFFFFFFFF
            repeated = entries > start and rows.indices[entries - 1] == target
            if not (repeated and _merged(rows, entries - 1, records, row)):
                rows.indices[entries], rows.data[entries] = target, real(records[row, WEIGHT])
                for r in range(rows.earned.shape[1]):
                    rows.earned[entries, r] = real(records[row, REWARDS + r])
                entries += 1
        rows.degrees[state + i], first = entries - start, end
        if rows.loops and entries == start:
            rows.indices[entries], rows.data[entries] = state + i, 1.0
            rows.degrees[state + i], entries = -1, entries + 1
    return entries


@inline
def _merged(rows: Arrays, entry: int, records: Ints, row: int) -> bool:
    before, weight = rows.data[entry], real(records[row, WEIGHT])
    for r in range(rows.earned.shape[1]):
        earned = real(records[row, REWARDS + r])
        if earned != rows.earned[entry, r]:
            if rows.apart:
                return False
            total = before + weight
            rows.earned[entry, r] = rows.earned[entry, r] * (before / total) + earned * (
                weight / total
            )
            rows.blended[r] = True
    rows.data[entry] = before + weight
    return True


@inline
def _sort(records: Ints, first: int, end: int) -> None:
    """Shell's sort, of the first column alone. A short row gets plain insertion."""
    gap, ordered = end - first, True
    for i in range(first + 1, end):
        ordered &= records[i - 1, 0] < records[i, 0]
    while gap > 1 and not ordered:
        gap = gap // 3 + 1 if gap > 24 else 1
        for i in range(first + gap, end):
            item, j = records[i, 0], i
            while j >= first + gap and records[j - gap, 0] > item:
                records[j, 0] = records[j - gap, 0]
                j -= gap
            records[j, 0] = item
