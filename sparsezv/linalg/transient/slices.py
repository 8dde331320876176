"""Sparse matrix-vector products in sliced ELLPACK format, with a table of distinct values.

Nearby rows of like length are taken four at a time, and their entries interleaved.
So four sums run side by side, in a loop whose length seldom changes. Most models have few distinct
rates, and then a byte stands for each, in one word with the column.
"""

from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import inline, kernel, prefetch
from sparsezv.runtime.types import Floats, Ints

from ..matrices import AHEAD
from ..rounding import two_sum

SHORT_ROW = 16  # longer rows are summed with compensation, which caps the rounding of a step
_HEIGHT, _WINDOW = 4, 256  # rows in a slice; rows sorted together, few enough to keep locality
_CODED_FROM = 200_000  # entries; fewer stay in the cache as they are
_SLOTS = 4099  # a prime, so that the hash table of 256 distinct entries is sparse


class Matrix(NamedTuple):
    indptr: Ints
    indices: Ints
    data: Floats


class Slices(NamedTuple):
    """Vectors have one more entry than the matrix has rows: it is 0, and pads rows and slices."""

    starts: Ints  # of each slice, among the entries
    rows: Ints  # four for each slice
    diagonal: Floats  # in the order of `rows`
    words: Ints  # the column of each entry; if there is a `table`, above a byte for its place there
    table: Floats
    data: Floats  # empty if there is a table


def sliced(P: Matrix) -> Slices:
    n = P.indptr.size - 1
    rows = np.full(n + -n % _HEIGHT, n, np.uint32)
    starts = np.zeros(rows.size // _HEIGHT + 1, np.int64)
    _sort_rows(P, rows, starts)
    size, codes, table = int(starts[-1]), np.empty(P.data.size, np.uint8), np.zeros(256)
    if size > _CODED_FROM and _encode(P, P.data.view(np.uint64), codes, table):
        words, data = np.full(size, n << 8, np.uint32 if n < 2**24 else np.uint64), np.empty(0)
    else:
        words, data, table = np.full(size, n, np.uint32), np.zeros(size), np.empty(0)
    result = Slices(starts, rows, np.zeros(rows.size), words, table, data)
    _fill(P, codes, result)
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
def _encode(P: Matrix, bits: Ints, codes: Ints, table: Floats) -> bool:
    """Whether the table holds all distinct entries off the diagonal."""
    slots, count = np.full(_SLOTS, -1), 0
    for i in range(P.indptr.size - 1):
        for k in range(P.indptr[i], P.indptr[i + 1]):
            if P.indices[k] != i:
                slot = np.int64(bits[k] % np.uint64(_SLOTS))
                while slots[slot] >= 0 and table[slots[slot]] != P.data[k]:
                    slot = (slot + 1) % _SLOTS
                if slots[slot] < 0:
                    if count == table.size:
                        return False
                    slots[slot], table[count] = count, P.data[k]
                    count += 1
                codes[k] = slots[slot]
    return True


@kernel
def _fill(P: Matrix, codes: Ints, S: Slices) -> None:
    for place in range(P.indptr.size - 1):
        i, slot = S.rows[place], S.starts[place // _HEIGHT] + place % _HEIGHT
        for k in range(P.indptr[i], P.indptr[i + 1]):
            if P.indices[k] == i:
                S.diagonal[place] = P.data[k]
                continue
            if S.table.size:
                S.words[slot] = 256 * np.int64(P.indices[k]) + np.int64(codes[k])
            else:
                S.words[slot], S.data[slot] = P.indices[k], P.data[k]
            slot += _HEIGHT


@inline
def _term(S: Slices, is_coded: bool, x: Floats, k: int) -> float:
    word = np.uint64(S.words[np.uint64(k)])
    if is_coded:
        return float(S.table[word & np.uint64(255)] * x[word >> np.uint64(8)])
    return float(S.data[np.uint64(k)] * x[word])


@inline
def _compensated(S: Slices, x: Floats, start: int, stop: int) -> float:
    total = low = 0.0
    for k in range(start, stop, _HEIGHT):
        total, error = two_sum(total, _term(S, S.table.size > 0, x, k))
        low += error
    return total + low


@inline
def _store(S: Slices, place: int, total: float, x: Floats, result: Floats) -> float:
    i = S.rows[np.uint64(place)]
    total += S.diagonal[np.uint64(place)] * x[i]
    result[i] = total
    return float(total)


@inline
def _flush(S: Slices, s: int, result: Floats, floor: float) -> bool:
    flushed = False
    for place in range(_HEIGHT * s, _HEIGHT * s + _HEIGHT):
        i = S.rows[np.uint64(place)]
        if 0.0 < result[i] < floor:
            result[i], flushed = 0.0, True
    return flushed


@inline
def _multiply(
    S: Slices, is_coded: bool, first: int, end: int, x: Floats, result: Floats, floor: float
) -> bool:
    flushed, k = False, S.starts[first]
    for s in range(first, end):
        stop = S.starts[np.uint64(s + 1)]
        if stop - k < _HEIGHT * SHORT_ROW:
            a = b = c = d = 0.0
            while k < stop:
                prefetch(S.words, k + AHEAD)
                a, b = a + _term(S, is_coded, x, k), b + _term(S, is_coded, x, k + 1)
                c, d = c + _term(S, is_coded, x, k + 2), d + _term(S, is_coded, x, k + 3)
                k += _HEIGHT
        else:
            a, b = _compensated(S, x, k, stop), _compensated(S, x, k + 1, stop)
            c, d = _compensated(S, x, k + 2, stop), _compensated(S, x, k + 3, stop)
            k = stop
        a, b = _store(S, _HEIGHT * s, a, x, result), _store(S, _HEIGHT * s + 1, b, x, result)
        c, d = _store(S, _HEIGHT * s + 2, c, x, result), _store(S, _HEIGHT * s + 3, d, x, result)
        if min(min(a, b), min(c, d)) < floor and max(max(a, b), max(c, d)) > 0.0:
            flushed |= _flush(S, s, result, floor)
    return flushed


@inline
def multiply(S: Slices, first: int, end: int, x: Floats, result: Floats, floor: float) -> bool:
    """The rows of slices ``first:end`` times `x`. Return whether any was below `floor`, and so was
    set to zero."""
    if S.table.size:  # each form gets a loop of its own
        return _multiply(S, True, first, end, x, result, floor)
    return _multiply(S, False, first, end, x, result, floor)
