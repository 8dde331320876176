"""Multifrontal elimination in doubles, with matrix products for the bulk of the work.

All updates add nonnegative terms. In a substochastic block each pivot is the exit mass plus the
rest of its row (GTH), so nothing is ever subtracted and every entry of the factors is relatively
accurate. In other blocks the pivot is the diagonal less the mass that returns.

A *front* is a run of pivots with nearly the same structure, held as a dense square together with
the later states that they touch. What remains of the square is stacked for the parent front.
"""

from typing import NamedTuple

import numpy as np

from sparsezv.runtime import memory
from sparsezv.runtime.jit import kernel, reordering_kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints

from ..block import Block
from ..equations import NONE
from ..matrices import canonical
from .ordering import Plan

_PANEL = 32  # pivots per matrix product
_STRIP = 128  # rows per matrix product, so that its result stays in the cache
_SLICE = 1e9  # operations between checkpoints


class _Fronts(NamedTuple):
    first: Ints  # front s has pivots first[s]:first[s + 1]
    children: Ints  # how many
    member_starts: Ints
    value_starts: Ints
    members: Ints  # the pivots, then the later states, ascending
    values: Floats  # the rows of the pivots, then the multipliers of each later state
    pivots: Floats


class _Matrix(NamedTuple):
    indptr: Ints
    indices: Ints
    data: Floats


class _Workspace(NamedTuple):
    square: Floats
    stack: Floats
    waiting: Ints  # the stacked fronts; the last entry is their number
    tops: Ints  # where each starts in `stack`
    slot: Ints  # of each state in the current front


class Factors:
    """The triangular factors of ``D - A``."""

    def __init__(self, block: Block, plan: Plan) -> None:
        self._order = order = plan.order
        first, children, member_starts, value_starts, widest, stack = _amalgamate(plan)
        size = 8 * (value_starts[-1] + stack + widest**2 + member_starts[-1] + 6 * block.data.size)
        memory.require(size, f"eliminating {block.size:,} states")
        self._fronts = fronts = _Fronts(
            *(first, children, member_starts, value_starts),
            *(np.empty(member_starts[-1], np.int64), np.empty(value_starts[-1])),
            pivots=block.diagonal[order],
        )
        A = canonical(block.matrix()[order][:, order])
        rows, columns = (_Matrix(M.indptr, M.indices, M.data) for M in (A, A.T.tocsr()))
        exit = block.exit[order] if block.substochastic else NONE
        waiting, tops = np.zeros((2, first.size + 1), np.int64)
        slot = np.full(block.size, -1)
        space = _Workspace(np.empty(widest**2), np.empty(stack), waiting, tops, slot)
        done = 0
        while done < children.size:
            checkpoint(f"eliminating state {first[done]:,} of {block.size:,}")
            done = _factorise(rows, columns, exit, fronts, space, done)

    def solve(self, b: Floats) -> Floats:
        x = b[self._order]
        _substitute(self._fronts, x)
        result = np.empty_like(x)
        result[self._order] = x
        return result


@kernel
def _amalgamate(plan: Plan) -> tuple[Ints, Ints, Ints, Ints, int, int]:
    """Group pivots into fronts and lay out their storage. A pivot joins its child's front if that
    stores few extra zeros, as small fronts cost more in overhead than in arithmetic."""
    n = plan.parent.size
    first, count, zeros = np.zeros(n + 1, np.int64), 0, 0
    for j in range(1, n):
        width = j - first[count]
        zeros += width * (plan.below[j] + 1 - plan.below[j - 1])
        if plan.parent[j - 1] != j or zeros > 24 + 0.1 * width * (width + plan.below[j]):
            count, zeros = count + 1, 0
            first[count] = j
    count += 1
    first[count] = n
    children, held = np.zeros(count, np.int64), np.zeros(n, np.int64)
    member_starts, value_starts = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    waiting = np.zeros(n, np.int64)  # children, and in `held` their stack space, by parent pivot
    widest = height = peak = 0
    for s in range(count):
        last = first[s + 1] - 1
        p, rest = last + 1 - first[s], plan.below[last]
        for j in range(first[s], last + 1):
            children[s] += waiting[j]
            height -= held[j]
        if rest:
            waiting[plan.parent[last]] += 1
            held[plan.parent[last]] += rest * rest
        height += rest * rest
        member_starts[s + 1] = member_starts[s] + p + rest
        value_starts[s + 1] = value_starts[s] + p * (p + 2 * rest)
        widest, peak = max(widest, p + rest), max(peak, height)
    return first[: count + 1].copy(), children, member_starts, value_starts, widest, peak


@kernel
def _factorise(
    rows: _Matrix, columns: _Matrix, exit: Floats, fronts: _Fronts, space: _Workspace, start: int
) -> int:
    """Finish one slice of fronts, from `start`. Return the next front to do."""
    work = 0.0
    for s in range(start, fronts.children.size):
        members = _members(rows, columns, fronts, space, s)
        m, p = members.size, fronts.first[s + 1] - fronts.first[s]
        F = space.square[: m * m].reshape(m, m)
        _assemble(rows, columns, fronts, space, s, F)
        for low in range(0, p, _PANEL):
            high = min(low + _PANEL, p)
            _panel(F, low, high, members, exit, fronts.pivots)
            _update(F, low, high)
        _store(fronts, space, s, F)
        work += 2.0 * p * m * m + 100.0 * m * m
        if work > _SLICE:
            return s + 1
    return fronts.children.size


@kernel
def _remainder(fronts: _Fronts, s: int) -> Ints:
    p = fronts.first[s + 1] - fronts.first[s]
    return fronts.members[fronts.member_starts[s] + p : fronts.member_starts[s + 1]]


@kernel
def _members(rows: _Matrix, columns: _Matrix, fronts: _Fronts, space: _Workspace, s: int) -> Ints:
    """List the states of front `s`, and point `space.slot` at them."""
    members = fronts.members[fronts.member_starts[s] : fronts.member_starts[s + 1]]
    first, end = fronts.first[s], fronts.first[s + 1]
    count, mark = end - first, -2 - s
    for j in range(first, end):
        members[j - first] = j
    for A in (rows, columns):
        for k in range(A.indptr[first], A.indptr[end]):
            j = A.indices[k]
            if j >= end and space.slot[j] != mark:
                members[count], space.slot[j] = j, mark
                count += 1
    for child in space.waiting[space.waiting[-1] - fronts.children[s] : space.waiting[-1]]:
        for j in _remainder(fronts, child):
            if j >= end and space.slot[j] != mark:
                members[count], space.slot[j] = j, mark
                count += 1
    _shell_sort(members[end - first :])
    for i, j in enumerate(members):
        space.slot[j] = i
    return members


@kernel
def _shell_sort(a: Ints) -> None:
    """Numba's own sort allocates on every call, and most fronts have a few dozen states."""
    gap = a.size
    while gap > 1:
        gap = gap // 3 + 1 if gap > 12 else 1
        for i in range(gap, a.size):
            item, j = a[i], i
            while j >= gap and a[j - gap] > item:
                a[j] = a[j - gap]
                j -= gap
            a[j] = item


@kernel
def _assemble(
    rows: _Matrix, columns: _Matrix, fronts: _Fronts, space: _Workspace, s: int, F: Floats
) -> None:
    first, end, slot = fronts.first[s], fronts.first[s + 1], space.slot
    for k in range(F.size):
        space.square[k] = 0.0
    for j in range(first, end):
        for k in range(rows.indptr[j], rows.indptr[j + 1]):
            if rows.indices[k] >= first:
                F[j - first, slot[rows.indices[k]]] = rows.data[k]
        for k in range(columns.indptr[j], columns.indptr[j + 1]):
            if columns.indices[k] >= end:
                F[slot[columns.indices[k]], j - first] = columns.data[k]
    for _ in range(fronts.children[s]):
        space.waiting[-1] -= 1
        states = _remainder(fronts, space.waiting[space.waiting[-1]])
        top = np.uint64(space.tops[space.waiting[-1]])
        for x in states:
            i = np.uint64(slot[x])
            for b in range(states.size):
                F[i, np.uint64(slot[np.uint64(states[b])])] += space.stack[top]
                top += np.uint64(1)


@reordering_kernel
def _panel(F: Floats, low: int, high: int, members: Ints, exit: Floats, pivots: Floats) -> None:
    """Finish the rows of pivots ``low:high``, and turn their columns into multipliers."""
    m = np.uint64(members.size)
    for k in range(low, high):
        x, after = members[k], np.uint64(k + 1)
        if exit.size:
            pivot = exit[x]
            for j in range(after, m):
                pivot += F[k, j]
        else:
            pivot = pivots[x] - F[k, k]
        pivots[x] = pivot
        for i in range(k + 1, high):
            share = F[i, k] = F[i, k] / pivot
            if share != 0.0:
                for j in range(after, m):
                    F[i, j] += share * F[k, j]
                if exit.size:
                    exit[members[i]] += share * exit[x]
    for i in range(high, members.size):
        for k in range(low, high):
            if F[i, k] != 0.0:
                share = F[i, k] = F[i, k] / pivots[members[k]]
                for j in range(np.uint64(k + 1), np.uint64(high)):
                    F[i, j] += share * F[k, j]
                if exit.size:
                    exit[members[i]] += share * exit[members[k]]


@reordering_kernel
def _update(F: Floats, low: int, high: int) -> None:
    """Add the product of the panel's columns and rows to the rest of the front."""
    m, width, start = F.shape[0], high - low, np.uint64(high)
    if width < 4 or m - high < 24:
        for i in range(high, m):
            for k in range(low, high):
                share = F[i, k]
                if share != 0.0:
                    for j in range(start, np.uint64(m)):
                        F[i, j] += share * F[k, j]
        return
    U, L = np.empty((width, m - high)), np.empty((m - high, width))
    for k in range(width):
        for j in range(m - high):
            U[k, j], L[j, k] = F[low + k, high + j], F[high + j, low + k]
    product = np.empty((min(_STRIP, m - high), m - high))
    for top in range(0, m - high, _STRIP):
        strip = L[top : top + _STRIP]
        np.dot(strip, U, product[: strip.shape[0]])
        for i in range(strip.shape[0]):
            for j in range(np.uint64(m - high)):
                F[high + top + i, start + j] += product[i, j]


@kernel
def _store(fronts: _Fronts, space: _Workspace, s: int, F: Floats) -> None:
    m, p = F.shape[0], fronts.first[s + 1] - fronts.first[s]
    values = fronts.values[fronts.value_starts[s] :]
    for k in range(p * m):
        values[k] = space.square[k]
    if m > p:
        depth, rest = space.waiting[-1], m - p
        remainder = space.stack[space.tops[depth] :]
        for i in range(rest):
            row, columns, stacked = F[p + i], values[p * m + i * p :], remainder[i * rest :]
            for k in range(p):
                columns[k] = row[k]
            for j in range(np.uint64(rest)):
                stacked[j] = row[np.uint64(p) + j]
        space.waiting[depth], space.waiting[-1] = s, depth + 1
        space.tops[depth + 1] = space.tops[depth] + rest * rest


@reordering_kernel
def _substitute(fronts: _Fronts, x: Floats) -> None:
    values, members = fronts.values, fronts.members
    for s in range(fronts.children.size):
        first, start = fronts.first[s], fronts.member_starts[s]
        m, p = fronts.member_starts[s + 1] - start, fronts.first[s + 1] - first
        for i in range(1, m):
            row = np.uint64(fronts.value_starts[s] + min(i, p) * m + max(i - p, 0) * p)
            total = 0.0
            for k in range(np.uint64(min(i, p))):
                total += values[row + k] * x[np.uint64(first) + k]
            x[members[start + i]] += total
    for s in range(fronts.children.size - 1, -1, -1):
        first, start = fronts.first[s], fronts.member_starts[s]
        m, p = fronts.member_starts[s + 1] - start, fronts.first[s + 1] - first
        for i in range(p - 1, -1, -1):
            row, total = np.uint64(fronts.value_starts[s] + i * m), x[first + i]
            for j in range(np.uint64(i + 1), np.uint64(m)):
                total += values[row + j] * x[np.uint64(members[np.uint64(start) + j])]
            x[first + i] = total / fronts.pivots[first + i]
