"""Subtraction-free elimination (Grassmann, Taksar, Heyman) in double-double, with its own bound.

It needs no residual, so it works at any stiffness and any range. `frontal` is the faster form.

**The bound.** By the matrix-forest theorem each ``u(x)`` is a ratio of two sums of products, and
each product has one factor from each row of ``(A, exit, f)``. So changing the entries of one row
by ``eta``, relatively, changes ``u`` by at most ``2 eta``. Eliminating a state from a row is exact
but for such a change: the roundings of the pivot's sum, of a quotient, and of a product and a sum.
So is adding a contribution block to a row. Substitution adds a rounding per term. In double-double
all that is next to nothing, which leaves the error of the data. The stationary vector is such a
ratio too.
"""

from typing import NamedTuple

import numpy as np

from sparsezv.linalg import double_double as dd
from sparsezv.linalg import extended
from sparsezv.runtime import memory
from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Extended, Floats, Ints

from ..block import Block
from ..double_double import ONE, ZERO, add, divide, excess, get, multiply_add, normal, put
from ..enclosure import Enclosure
from ..rounding import UNIT
from .fronts import Fronts, dense, row_start, shape

_PANEL = 16  # pivots per matrix product; the trade is that of `frontal`
_UNBEGUN = -2
_SLICE = 1e8  # operations between checkpoints


class Factors(NamedTuple):
    """The triangular factors, in the order of elimination. They are those of a nonsingular
    M-matrix if all `pivots` are positive."""

    fronts: Fronts
    values: Floats
    pivots: Floats


class _Work(NamedTuple):
    data: Floats
    exit: Floats  # empty if pivots are found by subtraction
    square: Floats
    stack: Floats


def factorise(fronts: Fronts, data: Floats, exit: Floats) -> Factors:
    """Of the substochastic block with the given double-double entries and exit mass."""
    return _factorised(fronts, data, exit[fronts.order], dd.zeros(len(exit)))


def factorise_shifted(fronts: Fronts, data: Floats, diagonal: Floats) -> Factors:
    """Of any block, by subtracting in the pivots. No bound comes with these factors."""
    return _factorised(fronts, data, dd.zeros(0), diagonal[fronts.order])


def of_block(fronts: Fronts, block: Block) -> Factors:
    return factorise(fronts, dd.from_floats(block.data), dd.from_floats(block.exit))


def of_dense(A: Enclosure, exit: Enclosure) -> Factors:
    """Of a matrix that is given row after row; its diagonal is ignored."""
    return factorise(dense(len(exit)), dd.from_extended(A.values), dd.from_extended(exit.values))


def solve(factors: Factors, f: Extended, data_error: float) -> Enclosure:
    """`data_error` is the sum over the rows of the greatest error in each."""
    u = dd.to_extended(substitute(factors, dd.from_extended(f)))
    return Enclosure.around(u, error_bound(factors.fronts, data_error))


def stationary(factors: Factors, data_error: float) -> Enclosure:
    """A multiple of the stationary vector of an irreducible block with no exit."""
    x = dd.zeros(len(factors.pivots))
    x[-1] = ONE
    _multipliers(factors, x, True)
    pi = dd.to_extended(_in_given_order(factors, x))
    return Enclosure.around(pi, error_bound(factors.fronts, data_error))


def substitute(factors: Factors, f: Floats, *, transposed: bool = False) -> Floats:
    """The solution for a right-hand side in double-double."""
    x = f[factors.fronts.order]
    for half in (_rows, _multipliers) if transposed else (_multipliers, _rows):
        checkpoint(f"substituting in {len(x):,} states")
        half(factors, x, transposed)
    return _in_given_order(factors, x)


@kernel
def solve_small(block: Block, f: Extended, data_error: float) -> tuple[Extended, float]:
    """Like `solve`, as one dense front and within compiled code."""
    n = f.size
    fronts, F, x = dense(n), dd.zeros(n * n), dd.from_extended(f)
    for half in range(2 * n):
        for k in range(block.indptr[half], block.indptr[half + 1]):
            put(F, half % n * n + block.indices[k], dd.of(extended.of(block.data[k])))
    factors, exit = Factors(fronts, F, dd.zeros(n)), dd.from_extended(extended.widen(block.exit))
    _panel(F, int64(0), n, fronts.members, exit, factors.pivots)
    transposed = n < 0  # a literal would compile both again
    _multipliers(factors, x, transposed)
    _rows(factors, x, transposed)
    return dd.to_extended(x), error_bound(fronts, data_error)


@kernel
def error_bound(fronts: Fronts, data_error: float) -> float:
    """No row is changed more often than it has values in the factors, counted twice."""
    values, widest = float(fronts.layout.value_starts[-1]), fronts.layout.widest
    return 2 * data_error + dd.ERROR * values * (2 * widest + 16) + UNIT


def _factorised(fronts: Fronts, data: Floats, exit: Floats, pivots: Floats) -> Factors:
    layout, n = fronts.layout, len(pivots)
    if len(data) != fronts.entries.size:
        raise ValueError("the fronts are not those of this block")
    sizes = layout.value_starts[-1], layout.widest**2, layout.stack
    memory.require(24 * sum(sizes), f"eliminating {n:,} states")
    values, square, stack = (np.empty((size, 3)) for size in sizes)
    factors, work = Factors(fronts, values, pivots), _Work(data, exit, square, stack)
    front, child, done = 0, _UNBEGUN, 0
    while front < layout.child.size:
        checkpoint(f"eliminating state {layout.first[front] + done:,} of {n:,}")
        front, child, done = _eliminate(factors, work, front, child, done)
    return factors


def _in_given_order(factors: Factors, x: Floats) -> Floats:
    result = np.empty_like(x)
    result[factors.fronts.order] = x
    return result


@kernel
def _eliminate(
    factors: Factors, work: _Work, start: int, child: int, done: int
) -> tuple[int, int, int]:
    """Do one slice, from front `start`, with `child` next to be added to it and `done` of its
    pivots. Return where to go on."""
    fronts, layout, spent = factors.fronts, factors.fronts.layout, 0.0
    for s in range(start, layout.child.size):
        m, p = shape(layout, s)
        members = fronts.members[layout.member_starts[s] : layout.member_starts[s + 1]]
        while child != -1 or done < p:
            if child == _UNBEGUN:
                _begin(fronts, work, s)
                child, spent = layout.child[s], spent + 10.0 * m * m
            elif child >= 0:
                _extend_add(fronts, work, child, m)
                child, spent = layout.sibling[child], spent + 5.0 * shape(layout, child)[0] ** 2
            else:
                high = min(done + _PANEL, p)
                _panel(work.square, done, high, members, work.exit, factors.pivots)
                _update(work.square, m, done, high)
                done, spent = high, spent + float((high - done) * m * (m + 100))
            if spent > _SLICE:
                return s, child, done
        _store(factors, work, s)
        child, done = _UNBEGUN, 0
    return layout.child.size, child, done


@inline
def _begin(fronts: Fronts, work: _Work, s: int) -> None:
    for k in range(shape(fronts.layout, s)[0] ** 2):
        put(work.square, k, ZERO)
    for q in range(fronts.entry_starts[s], fronts.entry_starts[s + 1]):
        put(work.square, fronts.cells[q], get(work.data, fronts.entries[q]))


@inline
def _extend_add(fronts: Fronts, work: _Work, child: int, m: int) -> None:
    layout, F = fronts.layout, work.square
    top, end = layout.stacked_at[child], layout.member_starts[child + 1]
    start = layout.member_starts[child] + shape(layout, child)[1]
    for a in range(start, end):
        for b in range(start, end):
            cell = m * fronts.slots[a] + fronts.slots[b]
            put(F, cell, add(get(work.stack, top), get(F, cell)))
            top += 1


@kernel
def _panel(F: Floats, low: int, high: int, members: Ints, exit: Floats, pivots: Floats) -> None:
    """Finish the rows of pivots ``low:high``, and turn their columns into multipliers."""
    m = members.size
    for i in range(low, m):
        x = members[i]
        for k in range(low, min(i, high)):
            if F[i * m + k, 0] > 0.0:
                share = divide(get(F, i * m + k), get(pivots, members[k]))
                put(F, i * m + k, share)
                for j in range(k + 1, m if i < high else high):
                    if F[k * m + j, 0] > 0.0:
                        put(F, i * m + j, multiply_add(share, get(F, k * m + j), get(F, i * m + j)))
                if len(exit):
                    put(exit, x, multiply_add(share, get(exit, members[k]), get(exit, x)))
        if i < high:
            pivot = normal(get(exit, x)) if len(exit) else excess(get(pivots, x), get(F, i * m + i))
            if len(exit):
                put(exit, x, pivot)
            for j in range(i + 1, m):
                put(F, i * m + j, normal(get(F, i * m + j)))
                pivot = add(get(F, i * m + j), pivot) if len(exit) else pivot
            put(pivots, x, normal(pivot))


@kernel
def _update(F: Floats, m: int, low: int, high: int) -> None:
    """Add the product of the panel's columns and rows to the rest of the front."""
    if high - low > 2 and m - high > 24:
        square = F[: m * m].reshape(m, m, 3)
        dd.add_product(square[high:, low:high], square[low:high, high:], square[high:, high:])
        return
    for i in range(high, m):
        for k in range(low, high):
            share = get(F, i * m + k)
            for j in range(high, m if share[0] > 0.0 else high):
                put(F, i * m + j, multiply_add(share, get(F, k * m + j), get(F, i * m + j)))


@inline
def _store(factors: Factors, work: _Work, s: int) -> None:
    layout = factors.fronts.layout
    (m, p), at, top = shape(layout, s), layout.value_starts[s], layout.stacked_at[s]
    for i in range(m):
        for j in range(m):
            if min(i, j) < p:
                put(factors.values, at, get(work.square, i * m + j))
                at += 1
            else:
                put(work.stack, top, get(work.square, i * m + j))
                top += 1


@kernel
def _multipliers(factors: Factors, x: Floats, transposed: bool) -> None:
    """Solve with the lower factor, or its transpose."""
    layout, members = factors.fronts.layout, factors.fronts.members
    for step in range(layout.child.size):
        s = layout.child.size - 1 - step if transposed else step
        first, (m, p) = layout.first[s], shape(layout, s)
        for turn in range(m):
            i = m - 1 - turn if transposed else turn
            row = layout.value_starts[s] + row_start(m, p, i)
            state = members[layout.member_starts[s] + i]
            own = normal(get(x, state))
            for k in range(min(i, p)):
                share = get(factors.values, row + k)
                if share[0] == 0.0:
                    continue
                if transposed:
                    put(x, first + k, multiply_add(share, own, get(x, first + k)))
                else:
                    own = multiply_add(share, get(x, first + k), own)
            put(x, state, normal(own))


@kernel
def _rows(factors: Factors, x: Floats, transposed: bool) -> None:
    """Solve with the upper factor, or its transpose."""
    layout, members = factors.fronts.layout, factors.fronts.members
    for step in range(layout.child.size):
        s = step if transposed else layout.child.size - 1 - step
        first, start, (m, p) = layout.first[s], layout.member_starts[s], shape(layout, s)
        for turn in range(p):
            i = turn if transposed else p - 1 - turn
            row, own = layout.value_starts[s] + i * m, get(x, first + i)
            for j in range(i + 1, 0 if transposed else m):
                if factors.values[row + j, 0] > 0.0:
                    own = multiply_add(
                        get(factors.values, row + j), get(x, members[start + j]), own
                    )
            own = divide(own, get(factors.pivots, first + i))
            put(x, first + i, own)
            for j in range(i + 1, m if transposed else 0):
                y = members[start + j]
                put(x, y, multiply_add(get(factors.values, row + j), own, get(x, y)))
