"""Subtraction-free elimination (Grassmann, Taksar, Heyman) in wide numbers, with its own bound.

It needs no residual, so it works at any stiffness and any range. It is scalar code, so it serves
blocks with little fill; `frontal` is the fast form.

**The bound.** By the matrix-forest theorem each ``u(x)`` is a ratio of two sums of products, and
each product has one factor from each row of ``(A, exit, f)``. So changing the entries of one row
by ``eta``, relatively, changes ``u`` by at most ``2 eta``. Eliminating state ``k`` from row ``i``
is exact but for such a change of five roundings: two in the pivot, and a quotient, a product and
a sum. Back substitution adds a rounding per term. The stationary vector is such a ratio too.
"""

import heapq
from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Ints, Wides

from .. import wide
from ..block import Block
from ..enclosure import Enclosure
from ..equations import DATA_ERROR
from ..rounding import UNIT

_SLICE = 20_000_000  # operations between checkpoints


class Rows(NamedTuple):
    """A substochastic block, laid out as `Block` is, in wide numbers."""

    indptr: Ints
    indices: Ints
    data: Wides
    exit: Wides


class Factors(NamedTuple):
    """Row ``i`` (in the order of elimination) has its multipliers in ``starts[2 i]:starts[2 i +
    1]`` and what is left of it from there to ``starts[2 i + 2]``."""

    order: Ints
    place: Ints  # the inverse of `order`
    starts: Ints
    indices: Ints
    data: Wides
    exit: Wides
    pivots: Wides


def factorise(rows: Rows, order: Ints, fill: int) -> Factors:
    """`fill` bounds the number of entries below the diagonal, and above it."""
    factors, done = allocate(order, fill), 0
    while done < order.size:
        checkpoint(f"eliminating state {done:,} of {order.size:,}")
        done = eliminate(rows, factors, done)
    return factors


def of_dense(A: Enclosure, exit: Enclosure) -> Factors:
    """Factorise a small matrix given row after row; its diagonal is ignored."""
    n = len(exit)
    indptr = np.minimum(n * np.arange(2 * n + 1), n * n).astype(np.uint32)
    rows = Rows(indptr, np.tile(np.arange(n, dtype=np.uint32), n), A.values, exit.values)
    return factorise(rows, np.arange(n), n * n)


def solve(factors: Factors, f: Wides, data_error: float = DATA_ERROR) -> Enclosure:
    return Enclosure.around(substitute(factors, f), error_bound(factors, data_error))


def stationary(factors: Factors, data_error: float = DATA_ERROR) -> Enclosure:
    """A multiple of the stationary vector of an irreducible block with no exit."""
    return Enclosure.around(_stationary(factors), error_bound(factors, data_error))


@kernel
def rows_of(block: Block) -> Rows:
    return Rows(block.indptr, block.indices, wide.widen(block.data), wide.widen(block.exit))


@kernel
def allocate(order: Ints, fill: int) -> Factors:
    n = order.size
    place = np.empty(n, np.int64)
    for i in range(n):
        place[order[i]] = i
    starts, indices = np.zeros(2 * n + 1, np.int64), np.empty(2 * fill, np.int64)
    data, exit = np.empty(2 * fill, np.complex128), np.empty(n, np.complex128)
    return Factors(order, place, starts, indices, data, exit, np.empty(n, np.complex128))


@kernel
def eliminate(rows: Rows, factors: Factors, first: int) -> int:
    """Finish one slice of rows, from `first`. Return the next row to do."""
    order, place, starts, indices, data, exit, pivots = factors
    n, work = order.size, 0
    row, terms = np.zeros(n, np.complex128), np.empty(n + 1, np.complex128)
    for i in range(first, n):
        # The bound needs every row to meet its pivots in the same order; hence the heap.
        waiting = [n]
        for half in (order[i], n + order[i]):
            for k in range(rows.indptr[half], rows.indptr[half + 1]):
                j = place[rows.indices[k]]
                if j != i and rows.data[k] != wide.ZERO:
                    row[j] = rows.data[k]
                    heapq.heappush(waiting, j)
        end, lost = starts[2 * i], rows.exit[order[i]]
        p = heapq.heappop(waiting)
        while p < i:
            share = wide.divide(row[p], pivots[p])
            indices[end], data[end], row[p] = p, share, wide.ZERO
            end += 1
            lost = wide.add(lost, wide.multiply(share, exit[p]))
            for k in range(starts[2 * p + 1], starts[2 * p + 2]):
                j = indices[k]
                if j != i:
                    if row[j] == wide.ZERO:
                        heapq.heappush(waiting, j)
                    row[j] = wide.add(row[j], wide.multiply(share, data[k]))
            work += 1 + starts[2 * p + 2] - starts[2 * p + 1]
            p = heapq.heappop(waiting)
        starts[2 * i + 1], terms[0], count = end, lost, 1
        while p < n:
            indices[end], data[end], terms[count], row[p] = p, row[p], row[p], wide.ZERO
            end, count, p = end + 1, count + 1, heapq.heappop(waiting)
        starts[2 * i + 2], exit[i], pivots[i] = end, lost, wide.total(terms[:count])
        if work > _SLICE:
            return i + 1
    return int(n)


@kernel
def substitute(factors: Factors, f: Wides) -> Wides:
    order, _, starts, indices, data, _, pivots = factors
    x, u = np.empty_like(f), np.empty_like(f)
    for i in range(f.size):
        x[i] = f[order[i]]
        for k in range(starts[2 * i], starts[2 * i + 1]):
            x[i] = wide.add(x[i], wide.multiply(data[k], x[indices[k]]))
    for i in range(f.size - 1, -1, -1):
        for k in range(starts[2 * i + 1], starts[2 * i + 2]):
            x[i] = wide.add(x[i], wide.multiply(data[k], x[indices[k]]))
        u[order[i]] = x[i] = wide.divide(x[i], pivots[i])
    return u


@kernel
def _stationary(factors: Factors) -> Wides:
    order, _, starts, indices, data, _, _ = factors
    x, pi = np.zeros(order.size, np.complex128), np.empty(order.size, np.complex128)
    x[-1] = wide.ONE
    for i in range(order.size - 1, -1, -1):
        pi[order[i]] = x[i]
        for k in range(starts[2 * i], starts[2 * i + 1]):
            x[indices[k]] = wide.add(x[indices[k]], wide.multiply(x[i], data[k]))
    return pi


@kernel
def error_bound(factors: Factors, data_error: float) -> float:
    n, multipliers = factors.order.size, 0
    for i in range(n):
        multipliers += factors.starts[2 * i + 1] - factors.starts[2 * i]
    return float(2 * n * data_error + UNIT * (10 * multipliers + factors.starts[-1] + 4 * n))
