"""Breadth-first exploration, straight into CSR. A state is a *key*: a short row of integers."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from sparsezv.errors import OutOfMemoryError
from sparsezv.linalg import matrices
from sparsezv.runtime import memory
from sparsezv.runtime.jit import inline, kernel, prefetch
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints, Mask, Sparse
from sparsezv.sampling.streams import scramble

#: From keys to the number of moves from each, and the target key and the weight of each move.
Expand: TypeAlias = Callable[[Ints], tuple[Ints, Ints, Floats]]

MAX_STATES = 2**31 - 2
_AHEAD = 16  # lookups that wait for memory at once


class _Growing:
    """An array that grows in place, which the system does without a copy once it is large."""

    def __init__(self, dtype: Any, *width: int) -> None:
        self.array: Ints = np.empty((0, *width), dtype)
        self.size = 0

    def reserve(self, more: int) -> None:
        if (size := self.size + more) > len(self.array):
            memory.require(0.5 * self.array.nbytes, "exploring more states")
            self.array.resize((size + size // 8, *self.array.shape[1:]), refcheck=False)

    def extend(self, values: Any) -> None:
        self.reserve(len(values))
        self.array[self.size : self.size + len(values)] = values
        self.size += len(values)

    def finished(self) -> Ints:
        self.array.resize((self.size, *self.array.shape[1:]), refcheck=False)
        return self.array


class _Numbering:
    """Keys get numbers in the order in which they are first seen. With a `span`, keys are single
    numbers below it and are their own slots; otherwise the slots are a hash table."""

    def __init__(self, width: int, span: int) -> None:
        self.keys, self._direct = _Growing(np.int64, width), span > 0
        self._slots = np.zeros(span or 1, np.int32)  # a number plus 1

    def numbers(self, keys: Ints, admitted: Mask) -> Ints:
        """-1 for a new key that is not admitted. An empty mask admits all."""
        if (most := self.keys.size + len(keys)) > MAX_STATES:
            raise OutOfMemoryError(f"a chain cannot have over {MAX_STATES:,} explored states")
        self.keys.reserve(len(keys))
        if not self._direct and 2 * most > self._slots.size:
            memory.require(32 * most, "exploring more states")
            self._slots = np.zeros(1 << (3 * most).bit_length(), np.int32)
            known = self.keys.array
            _number(self._slots, False, known, 0, known[: self.keys.size], admitted[:0])
        numbers, self.keys.size = _number(
            self._slots, self._direct, self.keys.array, self.keys.size, keys, admitted
        )
        return numbers


def explore(
    first: Ints,
    expand: Expand,
    *,
    span: int = 0,
    batch: int = 16_384,
    least: float = 0.0,
    limit: float = np.inf,
) -> tuple[Sparse, Ints]:
    """The weights between the states that the `first` keys reach, and the keys of those states.

    With `least`, a state is explored only if it is found on a path of at least that probability.
    All others are merged into one more state, which has no key and no moves.
    """
    numbering, everything = _Numbering(first.shape[1], span), np.empty(0, np.bool_)
    degrees, indices, data, chances = (_Growing(x) for x in (np.int32, np.int32, float, float))
    numbering.numbers(first, everything)
    chances.extend(np.ones(len(first) if least else 0))
    while (done := degrees.size) < (found := numbering.keys.size):
        checkpoint(f"exploring: {done:,} states done, {found:,} found")
        if found > limit:
            raise OutOfMemoryError(f"the model has over {limit:,.0f} states")
        counts, targets, weights = expand(numbering.keys.array[done : min(done + batch, found)])
        if least:
            rows = np.repeat(np.arange(counts.size), counts)
            paths = chances.array[done + rows] * weights / np.bincount(rows, weights)[rows]
            numbers = numbering.numbers(targets, paths >= least)
            chances.extend(np.zeros(numbering.keys.size - found))
            np.maximum.at(chances.array, numbers[numbers >= 0], paths[numbers >= 0])
        else:
            numbers = numbering.numbers(targets, everything)
        for array, values in (degrees, counts), (indices, numbers), (data, weights):
            array.extend(values)
    degrees.extend([0] * bool(least))
    n, columns = degrees.size, indices.finished()
    if least:
        columns[columns < 0] = n - 1
    indptr = np.zeros(n + 1, matrices.index_type(columns.size))
    np.cumsum(degrees.finished(), dtype=indptr.dtype, out=indptr[1:])
    checkpoint(f"sorting {columns.size:,} transitions")
    return matrices.canonical(
        sp.csr_array((data.finished(), columns, indptr), shape=(n, n))
    ), numbering.keys.finished()


@inline
def _slot(keys: Ints, i: int, size: int, direct: bool) -> int:
    if direct:
        return int(keys[i, 0])
    word = np.uint64(0)
    for j in range(keys.shape[1]):
        word = scramble(word + np.uint64(keys[i, j])) + np.uint64(1)
    return int(np.int64(word >> np.uint64(1)) & (size - 1))


@kernel
def _number(
    slots: Ints, direct: bool, known: Ints, count: int, keys: Ints, admitted: Mask
) -> tuple[Ints, int]:
    numbers, width = np.empty(len(keys), np.int32), keys.shape[1]
    for i in range(len(keys)):
        if i + _AHEAD < len(keys):
            prefetch(slots, _slot(keys, i + _AHEAD, slots.size, direct))
        slot = _slot(keys, i, slots.size, direct)
        while slots[slot] and not direct:
            same = 0
            while same < width and known[slots[slot] - 1, same] == keys[i, same]:
                same += 1
            if same == width:
                break
            slot = (slot + 1) & (slots.size - 1)
        if not slots[slot] and (not admitted.size or admitted[i]):
            for j in range(width):
                known[count, j] = keys[i, j]
            count += 1
            slots[slot] = count
        numbers[i] = slots[slot] - 1
    return numbers, count
