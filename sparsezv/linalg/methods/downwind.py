"""Downwind numbering: an order of the states in which a Gauss-Seidel sweep follows the flow.

A sweep carries values along a path only while the path runs one way through the numbering. So
each state is numbered after its likely successors, by a depth-first search that takes the greatest
entry of a row first and passes over the small ones.
"""

import numpy as np

from sparsezv.runtime.jit import int64, kernel
from sparsezv.runtime.types import Ints

from ..block import Block

_STRONG = 0.5  # of the greatest entry of a row; a strong connection, as in algebraic multigrid
_WINDOW = 32  # entries compared at a time, as a search returns to a hub again and again
_FOLLOWS = 0.25  # with fewer of the moves against the order, a search has too little to gain
_GAIN = 0.7  # the moves against the order must fall to this share, to repay scattered reads


def reordered(block: Block) -> tuple[Block, Ints | slice]:
    """The block in the better of the two orders, and for each of its states the old number."""
    given = np.arange(block.size)
    upwind = min(_upwind(block, given), _upwind(block, -given))
    if upwind < _FOLLOWS * block.size:
        return block, slice(None)
    order = _order(block)
    place = np.empty_like(order)
    place[order] = given
    if _upwind(block, place) > _GAIN * upwind:
        return block, slice(None)
    return _permuted(block, order), order


@kernel
def _upwind(block: Block, place: Ints) -> float:
    """The probability of moving to a later place, summed over the states."""
    n, total = place.size, 0.0
    for x in range(n):
        mass = 0.0
        for row in (x, n + x):
            for k in range(block.indptr[row], block.indptr[row + 1]):
                mass += block.data[k] * (place[block.indices[k]] > place[x])
        total += min(mass / block.diagonal[x], 1.0)
    return total


@kernel
def _order(block: Block) -> Ints:
    n = block.diagonal.size
    order = np.empty(n, np.int64)
    path = np.empty(n, np.int64)
    seen = np.zeros(n, np.bool_)
    count, strong, resume = 0, np.zeros(n), block.indptr[:-1].astype(np.int64)
    for row in range(2 * n):
        for k in range(block.indptr[row], block.indptr[row + 1]):
            strong[row - n * (row >= n)] = max(
                strong[row - n * (row >= n)], _STRONG * block.data[k]
            )
    for root in range(n):
        depth = -1 if seen[root] else 0
        path[0], seen[root] = root, True
        while depth >= 0:
            x, best, successor = path[depth], 0.0, -1
            for row in (x, n + x):
                k, end = resume[row], int64(block.indptr[row + 1])
                while k < end and (seen[block.indices[k]] or block.data[k] < strong[x]):
                    k += 1
                resume[row] = k
                for j in range(k, min(end, k + _WINDOW)):
                    if block.data[j] > best and not seen[block.indices[j]]:
                        best, successor = block.data[j], int64(block.indices[j])
            if successor >= 0:
                depth += 1
                path[depth], seen[successor] = successor, True
            else:
                order[count], count, depth = x, count + 1, depth - 1
    return order


@kernel
def _permuted(block: Block, order: Ints) -> Block:
    """The block whose state ``i`` is ``order[i]``."""
    n = order.size
    place, indptr = np.empty(n, block.indices.dtype), np.zeros_like(block.indptr)
    for i in range(n):
        place[order[i]] = i
    for x in range(n):
        for row in (x, n + x):
            for k in range(block.indptr[row], block.indptr[row + 1]):
                indptr[1 + place[x] + n * (place[block.indices[k]] > place[x])] += 1
    for row in range(2 * n):
        indptr[row + 1] += indptr[row]
    indices, data = np.empty_like(block.indices), np.empty_like(block.data)
    for x in range(n):
        i = int64(place[x])
        left, right = int64(indptr[i]), int64(indptr[n + i])
        for row in (x, n + x):
            for k in range(block.indptr[row], block.indptr[row + 1]):
                j = int64(place[block.indices[k]])
                slot = left if j < i else right
                indices[slot] = j
                data[slot] = block.data[k]
                left, right = left + (j < i), right + (j > i)
    return Block(indptr, indices, data, block.exit[order], block.diagonal[order])
