"""The symbolic phase of multifrontal elimination: supernodes, assembly tree and index maps.

A *front* is a run of pivots with nearly the same structure, held as a dense square together with
the later states that they touch. Its contribution block is stacked for the parent front. Fronts on
different *branches* of this tree do not wait for each other, and have stacks apart.

Every index that the numerical kernels use is fixed here, from the stored pattern of a block. An
entry that is zero, or underflows later, keeps its place.
"""

from typing import NamedTuple

import numpy as np

from sparsezv.runtime import memory
from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.progress import WORTH_A_THREAD, checkpoint
from sparsezv.runtime.types import Ints

from ..block import Block
from .ordering import Plan

_FORKS = 7  # three deep, as branches are seldom alike


class Layout(NamedTuple):
    """States are numbered by their place in the order of elimination."""

    first: Ints  # front s has pivots first[s]:first[s + 1]
    child: Ints  # its last child, or -1
    sibling: Ints  # the child of its parent before it, or -1
    member_starts: Ints
    value_starts: Ints  # of the rows of its pivots, then the multipliers of each later state
    stacked_at: Ints  # where its contribution block waits
    widest: int
    stack: int
    forks: Ints  # see `_forks`


class Fronts(NamedTuple):
    order: Ints
    layout: Layout
    members: Ints  # of each front: the pivots, then the later states, ascending
    slots: Ints  # of each later state in the parent front
    entry_starts: Ints
    entries: Ints  # of each front: the places of its entries in the data of the block
    cells: Ints  # and in its square


def of(block: Block, plan: Plan) -> Fronts:
    """`plan` is that of the pattern of `block`."""
    layout, count = _amalgamate(plan, WORTH_A_THREAD), block.indices.size
    memory.require(24 * count + 8 * layout.member_starts[-1], f"eliminating {block.size:,} states")
    checkpoint(f"laying out the elimination of {block.size:,} states")
    starts, entries, rows, columns = _by_front(block, plan.order, layout.first)
    members, slots = np.empty((2, layout.member_starts[-1]), np.uint32)
    fronts = Fronts(plan.order, layout, members, slots, starts, entries, np.empty(count, np.int64))
    _list_members(fronts, rows, columns)
    return fronts


@kernel
def dense(n: int) -> Fronts:
    """One front, for a matrix that is given row after row."""
    none, states, cells = np.full(1, -1), np.arange(n), np.arange(n * n)
    pivots, square = np.array([0, n]), np.array([0, n * n])
    bottom, forks = np.zeros(1, np.int64), np.array([[0, 0, 0, 1]])
    layout = Layout(pivots, none, none, pivots, square, bottom, n, int64(0), forks)
    members = states.astype(np.uint32)
    return Fronts(states, layout, members, members, square, cells, cells)


@inline
def shape(layout: Layout, s: int) -> tuple[int, int]:
    """The numbers of members and of pivots of front `s`."""
    starts = layout.member_starts
    return starts[s + 1] - starts[s], layout.first[s + 1] - layout.first[s]


@inline
def row_start(m: int, p: int, i: int) -> int:
    """Of member `i`, among the values of a front of that `shape`."""
    return min(i, p) * m + max(i - p, 0) * p


@kernel
def _amalgamate(plan: Plan, least: int) -> Layout:
    """A pivot joins its child's front if that stores few extra zeros, as small fronts cost more in
    overhead than in arithmetic. `least` is for `_forks`."""
    n = plan.parent.size
    first, front_of, count, zeros = np.zeros(n + 1, np.int64), np.zeros(n, np.int64), 0, 0
    for j in range(1, n):
        width = j - first[count]
        zeros += width * (plan.below[j] + 1 - plan.below[j - 1])
        if plan.parent[j - 1] != j or zeros > 24 + 0.1 * width * (width + plan.below[j]):
            count, zeros = count + 1, 0
            first[count] = j
        front_of[j] = count
    count += 1
    first[count] = n
    child, sibling, stacked_at = np.full(count, -1), np.full(count, -1), np.zeros(count, np.int64)
    member_starts, value_starts = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    parents, widest = np.empty(count, np.int64), 0
    for s in range(count):
        last = first[s + 1] - 1
        p, rest = last + 1 - first[s], plan.below[last]
        parents[s] = parent = front_of[plan.parent[last]] if rest else count
        if rest:
            sibling[s], child[parent] = child[parent], s
        member_starts[s + 1] = member_starts[s] + p + rest
        value_starts[s + 1] = value_starts[s] + p * (p + 2 * rest)
        widest = max(widest, p + rest)
    forks, height, peak = _forks(parents, value_starts, least), 0, 0
    for s in range(count):
        for k in range(_FORKS):
            height = peak if s == forks[k, 1] else height
        other = child[s]
        while other >= 0:  # the children are on top of the stack
            height, other = stacked_at[other], sibling[other]
        stacked_at[s], height = height, height + plan.below[first[s + 1] - 1] ** 2
        peak = max(peak, height)
    starts = member_starts, value_starts, stacked_at
    return Layout(first[: count + 1].copy(), child, sibling, *starts, widest, peak, forks)


@inline
def _forks(parents: Ints, value_starts: Ints, least: int) -> Ints:
    """Row ``k`` is ``a, b, c, d``: fronts ``a:d`` are the branches ``a:b`` and ``b:c``, with over
    `least` values each, and then ``c:d``. Rows ``2 k + 1`` and ``2 k + 2`` divide these branches
    in turn. Where there are none, ``a = b = c``."""
    forks = np.zeros((2 * _FORKS + 1, 4), np.int64)
    forks[0, 3] = parents.size
    for k in range(_FORKS):
        a, d, best = forks[k, 0], forks[k, 3], least
        for s in range(a, d):  # between a front and its parent lie whole subtrees
            end, middle = min(parents[s], d), value_starts[s + 1]
            smaller = min(middle - value_starts[a], value_starts[end] - middle)
            if smaller > best:
                forks[k, 1], forks[k, 2], best = s + 1, end, smaller
        for side in range(2):
            for j in range(4):
                forks[2 * k + 1 + side, j] = forks[k, side + j // 3]
    return forks


@kernel
def _by_front(block: Block, order: Ints, first: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Each entry goes to the front of the earlier of its two states."""
    n, count = order.size, block.indices.size
    place, front_of = np.empty(n, np.uint32), np.empty(n, np.uint32)
    for s in range(first.size - 1):
        for j in range(first[s], first[s + 1]):
            place[order[j]], front_of[order[j]] = j, s
    starts = np.zeros(first.size + 1, np.int64)
    for x in range(n):
        for half in (x, n + x):
            for k in range(block.indptr[half], block.indptr[half + 1]):
                starts[min(front_of[x], front_of[block.indices[k]]) + 2] += 1
    for s in range(first.size):
        starts[s + 1] += starts[s]
    entries = np.empty(count, np.int64)
    rows, columns = np.empty(count, np.uint32), np.empty(count, np.uint32)
    for x in range(n):
        for half in (x, n + x):
            for k in range(block.indptr[half], block.indptr[half + 1]):
                s = min(front_of[x], front_of[block.indices[k]]) + 1
                q = starts[s]
                entries[q], rows[q], columns[q] = k, place[x], place[block.indices[k]]
                starts[s] += 1
    return starts[:-1], entries, rows, columns


@kernel
def _list_members(fronts: Fronts, rows: Ints, columns: Ints) -> None:
    layout, starts = fronts.layout, fronts.layout.member_starts
    slot, seen = np.zeros(fronts.order.size, np.int64), np.full(fronts.order.size, -1)
    found = np.empty(fronts.order.size, np.int64)
    for s in range(layout.child.size):
        (m, p), end, count = shape(layout, s), layout.first[s + 1], 0
        for q in range(fronts.entry_starts[s], fronts.entry_starts[s + 1]):
            j = int64(max(rows[q], columns[q]))
            if j >= end and seen[j] != s:
                found[count], seen[j], count = j, s, count + 1
        child = layout.child[s]
        while child >= 0:
            for q in range(starts[child], starts[child + 1]):
                j = int64(fronts.members[q])
                if j >= end and seen[j] != s:
                    found[count], seen[j], count = j, s, count + 1
            child = layout.sibling[child]
        if count != m - p:
            raise ValueError("the plan of elimination is not that of this pattern")
        _shell_sort(found, count)
        for i in range(m):
            j = layout.first[s] + i if i < p else found[i - p]
            fronts.members[starts[s] + i], slot[j] = j, i
        for q in range(fronts.entry_starts[s], fronts.entry_starts[s + 1]):
            fronts.cells[q] = slot[rows[q]] * m + slot[columns[q]]
        child = layout.child[s]
        while child >= 0:
            for q in range(starts[child], starts[child + 1]):
                fronts.slots[q] = slot[fronts.members[q]]
            child = layout.sibling[child]


@inline
def _shell_sort(a: Ints, size: int) -> None:
    """Numba's own sort allocates on every call, and most fronts have a few dozen states."""
    gap = size
    while gap > 1:
        gap = gap // 3 + 1 if gap > 12 else 1
        for i in range(gap, size):
            item, j = a[i], i
            while j >= gap and a[j - gap] > item:
                a[j] = a[j - gap]
                j -= gap
            a[j] = item
