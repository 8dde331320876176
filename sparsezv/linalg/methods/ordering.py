"""Fill-reducing orders, and what elimination in them will cost, before any of it is done."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Ints, Sparse

from ..block import Block
from ..matrices import canonical

_LEAF = 12  # pieces this small are not dissected
_MINIMUM_DEGREE_LIMIT = 300_000  # entries; SuperLU's ordering cannot be interrupted


class Plan(NamedTuple):
    """An order of elimination and its tree, for the pattern of ``A + A.T``."""

    order: Ints  # subtrees are contiguous
    parent: Ints  # by place in the order; -1 at a root
    below: Ints  # entries under each pivot
    fill: int
    flops: float


def plan(block: Block, max_flops: float) -> Plan | None:
    """The cheapest plan found, or None if it is not within `max_flops`.

    Dissection by level sets is quick and suits lattices; minimum degree suits irregular graphs.
    """
    checkpoint(f"ordering {block.size:,} states")
    graph = block._replace(data=np.ones(block.data.size, np.int8)).matrix()
    graph = canonical(graph + graph.T.tocsr())
    order = _dissect(graph.indptr, graph.indices, max_flops)
    best = _analysed(graph, order, max_flops) if order.size else None
    if graph.nnz < _MINIMUM_DEGREE_LIMIT and (best is None or best.flops > 2e7):
        best = _analysed(graph, _minimum_degree(graph), best.flops if best else max_flops) or best
    return best


def _minimum_degree(graph: Sparse) -> Ints:
    """SciPy exposes this order only through a factorisation, so ask for one that keeps nothing."""
    from scipy.sparse.linalg import spilu

    n = graph.shape[0]
    dominant = sp.csc_array(graph + sp.diags_array(np.full(n, 1e3 * n)))
    lu = spilu(dominant, drop_tol=1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return np.argsort(lu.perm_c)


def _analysed(graph: Sparse, order: Ints, max_flops: float) -> Plan | None:
    parent, below, flops = _count_fill(graph.indptr, graph.indices, order, max_flops)
    if flops > max_flops:
        return None
    place = _postorder(parent)
    by_place = np.empty_like(place)
    by_place[place] = np.arange(place.size)
    parent = np.where(parent < 0, -1, place[parent])[by_place]
    return Plan(order[by_place], parent, below[by_place], int(below.sum()), flops)


@kernel
def _count_fill(
    indptr: Ints, indices: Ints, order: Ints, max_flops: float
) -> tuple[Ints, Ints, float]:
    """Row ``i`` of the factor is the union of the tree paths from its neighbours up to ``i``."""
    n = order.size
    place, parent = np.empty(n, np.int64), np.full(n, -1, np.int64)
    seen, below, flops = np.full(n, -1, np.int64), np.zeros(n, np.int64), 0.0
    for i in range(n):
        place[order[i]] = i
    for i in range(n):
        for k in range(indptr[order[i]], indptr[order[i] + 1]):
            j = place[indices[k]]
            while j < i and seen[j] != i:
                seen[j] = i
                below[j] += 1
                flops += 4 * below[j]
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if flops > max_flops:
            break
    return parent, below, flops


@kernel
def _postorder(parent: Ints) -> Ints:
    """New places that keep each subtree together, and the last child next to its parent."""
    n = parent.size
    size = np.ones(n, np.int64)
    for j in range(n):
        if parent[j] >= 0:
            size[parent[j]] += size[j]
    place, free = np.empty(n, np.int64), np.empty(n + 1, np.int64)
    free[-1] = n  # the roots share this slot
    for j in range(n - 1, -1, -1):
        free[j] = place[j] = free[parent[j]] - 1
        free[parent[j]] -= size[j]
    return place


@kernel
def _dissect(indptr: Ints, indices: Ints, max_flops: float) -> Ints:
    """Nested dissection by breadth-first levels (George); empty once it is sure to cost too much.

    `level` is -1 on the piece in hand, and at least 0 elsewhere. The near side of a separator
    touches all of it, so that `rim` is part of the next front there.
    """
    n = indptr.size - 1
    level, queue = np.zeros(n, np.int32), np.empty(n, np.int32)
    order, low, high = _set_aside(indptr, indices)
    pieces, flops = [(low, high, 0)], 0.0
    while pieces:
        low, high, rim = pieces.pop()
        size, piece = high - low, order[low:high]
        if size <= _LEAF:
            continue
        for v in piece:
            level[v] = -1
        end = _search(indptr, indices, piece[0], level, queue, 0)
        if end < size:  # not connected: each part is a piece
            pieces.append((low, low + end, 0))
            for v in piece:
                if level[v] < 0:
                    start, end = end, _search(indptr, indices, v, level, queue, end)
                    pieces.append((low + start, low + end, 0))
            for i in range(size):
                piece[i] = queue[i]
            continue
        for v in piece:
            level[v] = -1
        _search(indptr, indices, queue[size - 1], level, queue, 0)  # from a far corner
        start, end = _best_level(level, queue[:size])
        flops += 0.6 * (float(end - start + rim) ** 3 - float(rim) ** 3)
        if flops > max_flops:
            return order[:0]
        # The near side, the far side, and last the separator.
        for i in range(start):
            piece[i] = queue[i]
        for i in range(end, size):
            piece[start + i - end] = queue[i]
        for i in range(start, end):
            piece[size - end + i] = queue[i]
        pieces.append((low + start, high - (end - start), 0))
        pieces.append((low, low + start, end - start))
    return order


@kernel
def _set_aside(indptr: Ints, indices: Ints) -> tuple[Ints, int, int]:
    """Order trees first, as they make no fill, and hubs last, as they would hide the levels.
    Return the order and the range of what is left."""
    n = indptr.size - 1
    degree, order = np.empty(n, np.int64), np.empty(n, np.int64)
    low, high = 0, n
    for v in range(n):
        degree[v] = indptr[v + 1] - indptr[v]
        if degree[v] > 10 * indices.size / n + math.sqrt(n):
            high -= 1
            order[high], degree[v] = v, -1
    for root in range(n):
        v = root
        while 0 <= degree[v] <= 1:
            order[low], degree[v] = v, -1
            low += 1
            for k in range(indptr[v], indptr[v + 1]):
                if degree[indices[k]] > 0:
                    v = int64(indices[k])
                    degree[v] -= 1
                    break
    rest = low
    for v in range(n):
        if degree[v] >= 0:
            order[rest] = v
            rest += 1
    return order, low, high


@kernel
def _search(indptr: Ints, indices: Ints, root: int, level: Ints, queue: Ints, head: int) -> int:
    queue[head], level[root], tail = root, 0, head + 1
    while head < tail:
        v = np.uint32(queue[head])
        head += 1
        for k in range(np.uint64(indptr[v]), np.uint64(indptr[v + np.uint32(1)])):
            w = np.uint32(indices[k])
            if level[w] < 0:
                queue[tail], level[w] = w, level[v] + 1
                tail += 1
    return tail


@inline
def _best_level(level: Ints, queue: Ints) -> tuple[int, int]:
    """The stretch of `queue` holding the level that is smallest for the two sides that it parts."""
    best, least, start = (0, queue.size), math.inf, 0
    for end in range(1, queue.size):
        if level[queue[end]] != level[queue[start]]:
            cost = (end - start) / (start * float(queue.size - end))
            if cost < least:
                best, least = (start, end), cost
            start = end
    return best
