"""A nonnegative matrix in the layout that is quickest to multiply by, again and again.

Nearby rows of like length are taken four at a time, and their entries interleaved (sliced ELLPACK).
So four sums run side by side, in a loop whose length seldom changes. Most models have few distinct
rates, and then a byte stands for each.
"""

from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.types import Floats, Ints

from ..rounding import two_sum

SHORT_ROW = 16  # longer rows are summed with compensation
_HEIGHT, _WINDOW = 4, 256  # rows in a slice; rows that are sorted together
_CODED_FROM = 200_000  # entries; fewer stay in the cache as they are
_SLOTS = 4099  # of the hash table of distinct entries


class Matrix(NamedTuple):
    indptr: Ints
    indices: Ints
    data: Floats


class Slices(NamedTuple):
    """Vectors have one more entry than the matrix has rows: it is 0, and pads rows and slices."""

    starts: Ints  # of each slice, among the entries
    rows: Ints  # four for each slice
    diagonal: Floats  # in the order of `rows`
    indices: Ints
    codes: Ints  # empty, or the place of each entry in `data`
    data: Floats


def sliced(P: Matrix) -> Slices:
    n = P.indptr.size - 1
    rows = np.full(n + -n % _HEIGHT, n, np.uint32)
    starts = np.zeros(rows.size // _HEIGHT + 1, np.int64)
    _sort_rows(P, rows, starts)
    size, none = int(starts[-1]), np.empty(0, np.uint8)
    indices, data = np.full(size, n, np.uint32), np.zeros(size)
    result = Slices(starts, rows, np.zeros(rows.size), indices, none, data)
    _fill(P, result)
    codes, table = np.empty(size, np.uint8), np.empty(256)
    if size > _CODED_FROM and _encode(data, data.view(np.uint64), codes, table):
        return result._replace(codes=codes, data=table)
    return result


@kernel
def _sort_rows(P: Matrix, rows: Ints, starts: Ints) -> None:
    """A counting sort in each window, which keeps rows of one length in their order."""
    n, longest = P.indptr.size - 1, 4 * SHORT_ROW
    lengths, places = np.empty(_WINDOW, np.int64), np.empty(longest + 2, np.int64)
    for first in range(0, n, _WINDOW):
        count = min(_WINDOW, n - first)
        for length in range(places.size):
            places[length] = 0
        for j in range(count):
            lengths[j] = 0
            for k in range(P.indptr[first + j], P.indptr[first + j + 1]):
                lengths[j] += P.indices[k] != first + j
            places[min(lengths[j], longest) + 1] += 1
        for length in range(longest):
            places[length + 1] += places[length]
        for j in range(count):
            place = first + places[min(lengths[j], longest)]
            places[min(lengths[j], longest)] += 1
            rows[place] = first + j
            starts[place // _HEIGHT + 1] = max(starts[place // _HEIGHT + 1], _HEIGHT * lengths[j])
    for s in range(starts.size - 1):
        starts[s + 1] += starts[s]


@kernel
def _fill(P: Matrix, S: Slices) -> None:
    for place in range(P.indptr.size - 1):
        i, slot = S.rows[place], S.starts[place // _HEIGHT] + place % _HEIGHT
        for k in range(P.indptr[i], P.indptr[i + 1]):
            if P.indices[k] == i:
                S.diagonal[place] = P.data[k]
            else:
                S.indices[slot], S.data[slot] = P.indices[k], P.data[k]
                slot += _HEIGHT


@kernel
def _encode(data: Floats, words: Ints, codes: Ints, table: Floats) -> bool:
    """Whether the table holds all distinct entries."""
    slots, count = np.full(_SLOTS, -1), 0
    for k in range(data.size):
        slot = np.int64(words[k] % np.uint64(_SLOTS))
        while slots[slot] >= 0 and table[slots[slot]] != data[k]:
            slot = (slot + 1) % _SLOTS
        if slots[slot] < 0:
            if count == table.size:
                return False
            slots[slot], table[count] = count, data[k]
            count += 1
        codes[k] = slots[slot]
    return True


@inline
def _term(S: Slices, x: Floats, k: int) -> float:
    at = np.uint64(k)
    return float((S.data[S.codes[at]] if S.codes.size else S.data[at]) * x[S.indices[at]])


@inline
def _compensated(S: Slices, x: Floats, start: int, stop: int) -> float:
    total = low = 0.0
    for k in range(start, stop, _HEIGHT):
        total, error = two_sum(total, _term(S, x, k))
        low += error
    return total + low


@inline
def _store(S: Slices, place: int, total: float, x: Floats, result: Floats, floor: float) -> bool:
    i = S.rows[np.uint64(place)]
    total += S.diagonal[np.uint64(place)] * x[i]
    result[i] = total if total >= floor else 0.0
    return bool((total > 0.0) & (total < floor))


@inline
def multiply(S: Slices, first: int, end: int, x: Floats, result: Floats, floor: float) -> bool:
    """The rows of slices ``first:end`` times `x`. Return whether any was below `floor`, and so was
    set to zero."""
    flushed = False
    for s in range(first, end):
        start, stop = S.starts[s], S.starts[s + 1]
        if stop - start < _HEIGHT * SHORT_ROW:
            a = b = c = d = 0.0
            for k in range(start, stop, _HEIGHT):
                a, b = a + _term(S, x, k), b + _term(S, x, k + 1)
                c, d = c + _term(S, x, k + 2), d + _term(S, x, k + 3)
        else:
            a, b = _compensated(S, x, start, stop), _compensated(S, x, start + 1, stop)
            c, d = _compensated(S, x, start + 2, stop), _compensated(S, x, start + 3, stop)
        flushed |= _store(S, _HEIGHT * s, a, x, result, floor)
        flushed |= _store(S, _HEIGHT * s + 1, b, x, result, floor)
        flushed |= _store(S, _HEIGHT * s + 2, c, x, result, floor)
        flushed |= _store(S, _HEIGHT * s + 3, d, x, result, floor)
    return flushed
