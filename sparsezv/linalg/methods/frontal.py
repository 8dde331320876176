"""Multifrontal elimination in doubles, with matrix products for the bulk of the work.

All updates add nonnegative terms. In a substochastic block each pivot is the exit mass plus the
rest of its row (GTH), so nothing is ever subtracted and every entry of the factors is relatively
accurate, unless it underflows. In other blocks the pivot is the diagonal less the mass that
returns. Either way the result is a guess, for `certificate.certify` to prove.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from sparsezv.runtime import memory
from sparsezv.runtime.jit import kernel, reordering_kernel
from sparsezv.runtime.progress import checkpoint, own_cores, worker_threads
from sparsezv.runtime.types import Floats, Ints

from ..block import Block
from ..equations import NONE
from .fronts import Fronts, Layout, row_start, shape

_PANEL = 32  # pivots per matrix product; more would speed the products up, and slow the panel down
# The result of one product. It stays in the cache, and is too small for BLAS to start threads.
_ROWS, _COLUMNS = 64, 128
_SLICE = 1e9  # operations between checkpoints
# Bytes of address space: a stack, a heap, and a buffer for which BLAS would wait for ever.
_PER_THREAD = 3e8

_Branch: TypeAlias = Callable[[int, int], None]  # takes its fork and its number of threads


class _Work(NamedTuple):
    data: Floats
    exit: Floats  # empty if pivots are found by subtraction
    pivots: Floats
    values: Floats
    square: Floats
    stack: Floats


class Factors:
    """The triangular factors of ``D - A``."""

    def __init__(self, block: Block, fronts: Fronts) -> None:
        order, layout = fronts.order, fronts.layout
        if block.data.size != fronts.entries.size:
            raise ValueError("the fronts are not those of this block")
        size, square = layout.value_starts[-1], layout.widest**2
        memory.require(8 * (size + square + layout.stack), f"eliminating {block.size:,} states")
        self._fronts, self._pivots = fronts, block.diagonal[order]
        self._values, stack = _in_small_pages(size), _in_small_pages(layout.stack)

        def eliminate(exit: Floats, front: int, end: int) -> None:
            work = _Work(
                block.data, exit, self._pivots, self._values, _in_small_pages(square), stack
            )
            done = 0
            while front < end:
                checkpoint(f"eliminating state {layout.first[front] + done:,} of {block.size:,}")
                front, done = _factorise(fronts, work, front, done, end)

        exit = block.exit[order] if block.substochastic else NONE
        self._threads = _threads(layout)
        _upwards(layout, eliminate, exit, 0, self._threads)

    def solve(self, b: Floats) -> Floats:
        fronts, layout = self._fronts, self._fronts.layout
        x, threads = b[fronts.order], self._threads
        _upwards(layout, partial(_forward, fronts, self._values), x, 0, threads)
        _downwards(layout, partial(_back, fronts, self._values, self._pivots, x), 0, threads)
        result = np.empty_like(x)
        result[fronts.order] = x
        return result


def _upwards(
    layout: Layout, run: Callable[[Floats, int, int], None], sums: Floats, k: int, threads: int
) -> None:
    """Call ``run(sums, first, end)`` on the branches of fork `k` at once, and then on the rest.
    Both add to the sums of later states, so the second has a vector of its own."""
    a, b, c, d = layout.forks[k].tolist()
    if a < b:
        low, high, own = layout.first[b], layout.first[c], np.zeros(sums.size)
        own[low:high], sums[low:high] = sums[low:high], 0.0
        branch = partial(_upwards, layout, run)
        _branches(partial(branch, sums), partial(branch, own), k, threads)
        sums[low:] += own[low:]
    run(sums, c, d)


def _downwards(layout: Layout, run: Callable[[int, int], None], k: int, threads: int) -> None:
    a, b, c, d = layout.forks[k].tolist()
    run(c, d)
    if a < b:
        _branches(branch := partial(_downwards, layout, run), branch, k, threads)


def _branches(first: _Branch, second: _Branch, k: int, threads: int) -> None:
    """Those of fork `k`, which share so many `threads`, this one included."""
    if threads < 2:
        first(2 * k + 1, 1)
        second(2 * k + 2, 1)
        return
    with worker_threads(1) as submit:
        later = submit(second, 2 * k + 2, threads // 2)
        first(2 * k + 1, threads - threads // 2)
        later.result()


def _threads(layout: Layout) -> int:
    """Branches differ in their work, so there are more than cores."""
    if layout.forks[0, 0] == layout.forks[0, 1] or own_cores() < 2:
        return 1
    each = _PER_THREAD + 8 * (layout.widest**2 + layout.first[-1])
    return int(min(2 * own_cores(), memory.available() / each))


@kernel
def _in_small_pages(size: int) -> Floats:
    """NumPy would ask for large ones. Factors are read in order and gain little by them, and a
    virtual machine that has handed them back to its host takes ten times as long to supply them."""
    return np.empty(size)


@kernel
def _factorise(fronts: Fronts, work: _Work, start: int, done: int, end: int) -> tuple[int, int]:
    """Do one slice, from front `start` with `done` of its pivots. Return where to go on."""
    layout, spent = fronts.layout, 0.0
    for s in range(start, end):
        m, p = shape(layout, s)
        members = fronts.members[layout.member_starts[s] : layout.member_starts[s + 1]]
        F = work.square[: m * m].reshape(m, m)
        for low in range(done, p, _PANEL):
            if spent > _SLICE:
                return s, low
            if low == 0:
                _assemble(fronts, work, s, F)
            high = min(low + _PANEL, p)
            _panel(F, low, high, members, work.exit, work.pivots)
            _update(F, low, high)
            spent += 100.0 * m * m
        _store(fronts, work, s, F)
        done = 0
    return end, 0


@kernel
def _assemble(fronts: Fronts, work: _Work, s: int, F: Floats) -> None:
    layout, child = fronts.layout, fronts.layout.child[s]
    for k in range(F.size):
        work.square[k] = 0.0
    for q in range(fronts.entry_starts[s], fronts.entry_starts[s + 1]):
        work.square[fronts.cells[q]] = work.data[fronts.entries[q]]
    while child >= 0:
        end, (m, p) = layout.member_starts[child + 1], shape(layout, child)
        slots, top = fronts.slots[end - (m - p) : end], np.uint64(layout.stacked_at[child])
        for i in slots:
            for b in range(slots.size):
                F[i, slots[b]] += work.stack[top]
                top += np.uint64(1)
        child = layout.sibling[child]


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
    L, room = np.empty((m - high, width)), np.empty((2, _ROWS * _COLUMNS))
    for i in range(m - high):
        for k in range(width):
            L[i, k] = F[high + i, low + k]
    for left in range(high, m, _COLUMNS):
        count, start = min(_COLUMNS, m - left), np.uint64(left)
        U, product = (
            room[0][: width * count].reshape(width, count),
            room[1][: _ROWS * count].reshape(_ROWS, count),
        )
        for k in range(width):
            for j in range(np.uint64(count)):
                U[k, j] = F[low + k, start + j]
        for top in range(0, m - high, _ROWS):
            strip = L[top : top + _ROWS]
            np.dot(strip, U, product[: strip.shape[0]])
            for i in range(strip.shape[0]):
                for j in range(np.uint64(count)):
                    F[high + top + i, start + j] += product[i, j]


@kernel
def _store(fronts: Fronts, work: _Work, s: int, F: Floats) -> None:
    m, p = shape(fronts.layout, s)
    values, rest = work.values[fronts.layout.value_starts[s] :], m - p
    for k in range(p * m):
        values[k] = work.square[k]
    remainder = work.stack[fronts.layout.stacked_at[s] :]
    for i in range(rest):
        row, columns, stacked = F[p + i], values[p * m + i * p :], remainder[i * rest :]
        for k in range(p):
            columns[k] = row[k]
        for j in range(np.uint64(rest)):
            stacked[j] = row[np.uint64(p) + j]


@reordering_kernel
def _forward(fronts: Fronts, values: Floats, x: Floats, begin: int, end: int) -> None:
    layout, members = fronts.layout, fronts.members
    for s in range(begin, end):
        first, start, (m, p) = layout.first[s], layout.member_starts[s], shape(layout, s)
        for i in range(1, m):
            row, total = np.uint64(layout.value_starts[s] + row_start(m, p, i)), 0.0
            for k in range(np.uint64(min(i, p))):
                total += values[row + k] * x[np.uint64(first) + k]
            x[members[start + i]] += total


@reordering_kernel
def _back(fronts: Fronts, values: Floats, pivots: Floats, x: Floats, begin: int, end: int) -> None:
    layout, members = fronts.layout, fronts.members
    for s in range(end - 1, begin - 1, -1):
        first, start, (m, p) = layout.first[s], layout.member_starts[s], shape(layout, s)
        for i in range(p - 1, -1, -1):
            row, total = np.uint64(layout.value_starts[s] + i * m), x[first + i]
            for j in range(np.uint64(i + 1), np.uint64(m)):
                total += values[row + j] * x[members[np.uint64(start) + j]]
            x[first + i] = total / pivots[first + i]
