"""Fill-reducing orders (nested dissection, minimum degree) and their symbolic factorisation."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv.runtime import memory
from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Ints, Sparse

from ..block import Block
from ..matrices import canonical, index_type
from .degree import minimum_degree

_LEAF = 12  # states; dissecting so small a piece would save next to no fill
_LOPSIDED = 0.9  # the greatest share of a side, which keeps the depth logarithmic
_SMALL = 300_000  # entries; such a graph is given a second order unless the first is very cheap
_SECOND_ORDER_FROM = 1e5  # operations per entry, beside which a second order costs little
_SLICE = 8_000_000  # entries between checkpoints


class Plan(NamedTuple):
    """An order of elimination and its tree, for the pattern of ``A + A.T``."""

    order: Ints  # subtrees are contiguous
    parent: Ints  # by place in the order; -1 at a root
    below: Ints  # entries under each pivot
    fill: int
    flops: float


class _Tree(NamedTuple):
    order: Ints
    place: Ints
    parent: Ints
    below: Ints
    seen: Ints


def plan(block: Block, max_flops: float) -> Plan | None:
    """The cheapest plan found, or None if it is not within `max_flops`.

    Dissection by level sets is quick and suits lattices; minimum degree suits irregular graphs.
    """
    memory.require(40 * block.indices.size + 150 * block.size, f"ordering {block.size:,} states")
    checkpoint(f"ordering {block.size:,} states")
    indptr, indices = _symmetric(
        block, np.empty(0, index_type(2 * block.indices.size + block.size))
    )
    graph = sp.csr_array((np.ones(indices.size, np.int8), indices, indptr), shape=(block.size,) * 2)
    order, low, high = _set_aside(graph.indptr, graph.indices)
    is_affordable = _dissected(graph, order, low, high, max_flops)
    best = _analysed(graph, order, max_flops) if is_affordable else None
    bound = best.flops if best else max_flops
    if bound > _SECOND_ORDER_FROM * graph.nnz or (graph.nnz < _SMALL and bound > 2e6):
        middle = np.sort(order[low:high])
        if (chosen := minimum_degree(canonical(graph[middle][:, middle]), bound)) is not None:
            order[low:high] = middle[chosen]
            best = _analysed(graph, order, bound) or best
    return best


@kernel
def _symmetric(block: Block, like: Ints) -> tuple[Ints, Ints]:
    """The stored pattern of ``A + A.T``, with its rows in no order."""
    n = block.diagonal.size
    ends, back = np.zeros(n + 1, like.dtype), np.empty(block.indices.size, like.dtype)
    for y in block.indices:
        ends[y + np.uint32(1)] += 1
    for x in range(n):
        ends[x + 1] += ends[x]
    for x in range(n):
        for half in (x, n + x):
            for k in range(block.indptr[half], block.indptr[half + 1]):
                back[np.uint64(ends[block.indices[k]])] = x
                ends[block.indices[k]] += 1
    indptr, indices = np.zeros(n + 1, like.dtype), np.empty(2 * back.size + 1, like.dtype)
    seen, count = np.full(n, -1, like.dtype), 0
    for x in range(n):
        for half in (x, n + x):
            for k in range(block.indptr[half], block.indptr[half + 1]):
                indices[count], seen[block.indices[k]] = block.indices[k], x
                count += 1
        for j in range(ends[x - 1] if x else 0, ends[x]):
            indices[count] = back[j]
            count += seen[back[j]] != x
        indptr[x + 1] = count
    return indptr, indices[:count]


def _analysed(graph: Sparse, order: Ints, max_flops: float) -> Plan | None:
    n, row, flops = order.size, 0, 0.0
    (parent, seen), below = np.full((2, n), -1), np.zeros(n, np.int64)
    tree = _Tree(order, _inverse(order), parent, below, seen)
    while row < n and flops <= max_flops:
        checkpoint(f"counting the fill of state {row:,} of {n:,}")
        row, flops = _count_fill(graph.indptr, graph.indices, tree, row, flops, max_flops)
    if flops > max_flops:
        return None
    place = _postorder(parent)
    by_place = _inverse(place)
    parent = np.where(parent < 0, -1, place[parent])[by_place]
    return Plan(order[by_place], parent, below[by_place], int(below.sum()), flops)


def _inverse(order: Ints) -> Ints:
    place = np.empty_like(order)
    place[order] = np.arange(order.size)
    return place


@kernel
def _count_fill(
    indptr: Ints, indices: Ints, tree: _Tree, first: int, flops: float, max_flops: float
) -> tuple[int, float]:
    """Row ``i`` of the factor is the union of the tree paths from its neighbours up to ``i``."""
    (order, place, parent, below, seen), work = tree, 0
    for i in range(first, order.size):
        if flops > max_flops or work > _SLICE:
            return i, flops
        for k in range(indptr[order[i]], indptr[order[i] + 1]):
            j = place[indices[k]]
            while j < i and seen[j] != i:
                seen[j] = i
                below[j] += 1
                flops += 4 * below[j]
                if parent[j] < 0:
                    parent[j] = i
                j, work = parent[j], work + 1
    return order.size, flops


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


def _dissected(graph: Sparse, order: Ints, low: int, high: int, max_flops: float) -> bool:
    """Rearrange ``order[low:high]``. False once that is sure to cost too much."""
    pieces, flops = np.array([[low, high, 0]]), 0.0
    scratch = np.zeros((2, order.size), np.int32)
    while pieces.size and flops <= max_flops:
        checkpoint(f"dissecting {order.size:,} states")
        pieces, more = _dissect(
            graph.indptr, graph.indices, order, pieces, scratch, max_flops - flops
        )
        flops += more
    return flops <= max_flops


@kernel
def _dissect(
    indptr: Ints, indices: Ints, order: Ints, waiting: Ints, scratch: Ints, max_flops: float
) -> tuple[Ints, float]:
    """One slice of nested dissection by breadth-first levels (George). Return the pieces that still
    wait, and a lower bound on the cost of the new separators.

    `level` is -1 on the piece in hand, and at least 0 elsewhere. The near side of a separator
    touches all of it, so that `boundary` is part of the next front there.
    """
    pieces = [(piece[0], piece[1], piece[2]) for piece in waiting]
    level, queue, flops, work = scratch[0], scratch[1], 0.0, 0.0
    while pieces and flops <= max_flops and work < _SLICE:
        low, high, boundary = pieces.pop()
        size, piece = high - low, order[low:high]
        if size <= _LEAF:
            continue
        work += 3.0 * size * indices.size / order.size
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
        flops += 0.6 * (float(end - start + boundary) ** 3 - float(boundary) ** 3)
        # The near side, the far side, and last the separator.
        for i in range(start):
            piece[i] = queue[i]
        for i in range(end, size):
            piece[start + i - end] = queue[i]
        for i in range(start, end):
            piece[size - end + i] = queue[i]
        pieces.append((low + start, high - (end - start), 0))
        pieces.append((low, low + start, end - start))
    waiting = np.empty((len(pieces), 3), np.int64)
    for i in range(len(pieces)):
        waiting[i, 0], waiting[i, 1], waiting[i, 2] = pieces[i]
    return waiting, flops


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
    """The stretch of `queue` holding the level that is smallest for the two sides that it parts.
    Neither side may be nearly the whole, or a graph with hubs would be peeled state by state."""
    best, least, start = (0, queue.size), math.inf, 0
    for end in range(1, queue.size):
        if level[queue[end]] != level[queue[start]]:
            cost = (end - start) / (start * float(queue.size - end)) if start else math.inf
            if cost < least and max(start, queue.size - end) < _LOPSIDED * queue.size:
                best, least = (start, end), cost
            start = end
    return best
