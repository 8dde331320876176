"""One strongly connected component of the equations, as a CSR matrix split at its diagonal.

A block is ``(D - A) u = f`` with ``A >= 0`` zero on its diagonal and ``D = exit + A 1``. Neither
``D`` nor the exit mass is found from the other by subtraction.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv.runtime.jit import int64, kernel
from sparsezv.runtime.progress import in_halves
from sparsezv.runtime.types import Floats, Ints, Mask, Sparse

from .equations import DATA_ERROR, NONE, Equations, exit_mass, factor, is_conservative
from .matrices import canonical, read_ahead
from .rounding import MAX_PARTS, two_sum


class Block(NamedTuple):
    """Row ``i`` of the CSR arrays is the part of ``A[i]`` left of the diagonal, and row ``n + i``
    the part right of it, so a sweep in either direction streams just the half that it needs.
    Indices are unsigned, which spares every access a test for a negative index.

    `data`, `exit` and `diagonal` are within `DATA_ERROR` of the truth, relatively. A block whose
    unknowns were rescaled has no `exit`: the array is empty. Its entries may have underflowed.
    """

    indptr: Ints
    indices: Ints
    data: Floats
    exit: Floats
    diagonal: Floats

    @property
    def size(self) -> int:
        return self.diagonal.size

    @property
    def substochastic(self) -> bool:
        return self.exit.size > 0 and bool(self.exit.min() >= 0)

    def matrix(self) -> Sparse:
        """``A``, as a SciPy matrix, without the entries that are zero."""
        n = self.size
        halves = sp.csr_array((self.data, self.indices, self.indptr), shape=(2 * n, n))
        return canonical(halves[:n] + halves[n:])

    def balanced(self, scale: Floats) -> "Block":
        """The block whose unknowns are ``u / scale``, with each row over its diagonal."""
        data = np.empty_like(self.data)
        _balance(self, scale, data)
        return self._replace(data=data, exit=NONE, diagonal=np.ones(self.size))

    def rescaled(self, bits: Floats) -> "Block":
        """The block whose unknowns are ``u / 2**bits``."""
        return self._replace(data=_rescaled(self, bits), exit=NONE)


def pointer_type(eq: Equations) -> Ints:
    """An empty array of the type of a block's `indptr`."""
    return np.empty(0, np.uint32 if eq.indices.size < 2**32 else np.uint64)


@kernel
def extract(eq: Equations, states: Ints, group: Ints, place: Ints, pointer: Ints) -> Block:
    """The block of ascending `states`, which make up one `group`; ``place[states[i]] == i``."""
    n, first = states.size, int64(0)
    indptr = np.zeros(2 * n + 1, pointer.dtype)
    _count(eq, states, group, indptr, first, n)
    for row in range(2 * n):
        indptr[row + 1] += indptr[row]
    entries, none = indptr[-1], np.empty(0)
    block = Block(indptr, np.empty(entries, np.uint32), np.empty(entries), np.empty(n), np.empty(n))
    _fill(eq, states, group, place, block, none, none, first, n)
    return block


def approximate(eq: Equations, active: Mask, f: Floats) -> tuple[Block, Floats]:
    """Like `extract`, for balanced equations and guesses only: it has no `exit`, and no bound on
    the error of its diagonal. With it comes `f`, plus the inflow from the other states' values."""
    states, group = np.flatnonzero(active).astype(eq.indices.dtype), active.view(np.uint8)
    n, place, b = states.size, np.empty(eq.size, np.uint32), f[states]
    place[states], indptr = np.arange(n), np.zeros(2 * n + 1, pointer_type(eq).dtype)
    in_halves(partial(_count, eq, states, group, indptr), n, eq.indices.size)
    entries = np.cumsum(indptr, out=indptr)[-1]
    block = Block(indptr, np.empty(entries, np.uint32), np.empty(entries), NONE, np.empty(n))
    in_halves(partial(_fill, eq, states, group, place, block, f, b), n, eq.indices.size)
    return block, b


@kernel
def _count(eq: Equations, states: Ints, group: Ints, counts: Ints, first: int, end: int) -> None:
    for i in range(first, end):
        x, left, right = np.uint64(states[i]), 0, 0
        own = group[x]
        for k in range(np.uint64(eq.indptr[x]), np.uint64(eq.indptr[x + np.uint64(1)])):
            y = np.uint64(eq.indices[k])
            within = (group[y] == own) & (not eq.factors.size or eq.factors[k] > 0.0)
            left, right = left + (within & (y < x)), right + (within & (y > x))
        counts[i + 1], counts[states.size + i + 1] = left, right


@kernel
def _fill(
    eq: Equations,
    states: Ints,
    group: Ints,
    place: Ints,
    block: Block,
    f: Floats,
    b: Floats,
    first: int,
    end: int,
) -> None:
    (indptr, indices, data, exit, diagonal), parts = block, np.empty(MAX_PARTS)
    for i in range(first, end):
        x, left, right = int64(states[i]), int64(indptr[i]), int64(indptr[states.size + i])
        own, high, low, leaving, leaving_low, d = group[x], 0.0, 0.0, 0.0, 0.0, 0.0
        start, at = np.uint64(eq.indptr[x]), np.uint64(x)
        read_ahead(eq.indices, eq.weights, start, False)
        for k in range(start, np.uint64(eq.indptr[x + 1])):
            y, weight, beta = np.uint64(eq.indices[k]), eq.weights[k], factor(eq.factors, k)
            if y == at:
                d += weight * (1.0 - beta)
                continue
            d += weight
            if group[y] != own:
                leaving, error = two_sum(leaving, weight)
                leaving_low += error
                if b.size:
                    b[i] += weight * beta * f[y]
            elif beta > 0.0:
                slot = np.uint64(left if y < at else right)
                indices[slot], data[slot] = place[y], weight * beta
                left, right = left + int64(y < at), right + int64(y > at)
                if exit.size:
                    high, error = two_sum(high, weight * beta)
                    low += error
        if exit.size:
            mass = leaving + leaving_low
            exit[i] = mass = mass if is_conservative(eq) else exit_mass(eq, x, group, parts, False)
            diagonal[i] = mass + (high + low) if mass >= 0 else exit_mass(eq, x, group, parts, True)
        else:
            if eq.leaks.size:
                for j in range(eq.leak_indptr[x], eq.leak_indptr[x + 1]):
                    d += eq.leaks[j]
            diagonal[i] = d if d else 1.0  # a dead end, whose guess must stay 0


@kernel
def data_error(eq: Equations, block: Block) -> float:
    """The sum over the rows of the greatest error in each. Without factors, the entries are exact,
    and so is an exit mass of zero."""
    rows = 0
    for mass in block.exit:
        rows += eq.factors.size > 0 or mass != 0.0
    return rows * DATA_ERROR


@kernel
def _balance(block: Block, scale: Floats, data: Floats) -> None:
    n = scale.size
    for i in range(n):
        inverse, own = 1.0 / block.diagonal[i], 1.0 / scale[i]
        for row in (i, n + i):
            for k in range(block.indptr[row], block.indptr[row + 1]):
                data[k] = block.data[k] * (scale[block.indices[k]] * own) * inverse


@kernel
def _rescaled(block: Block, bits: Floats) -> Floats:
    n, data = bits.size, np.empty_like(block.data)
    for row in range(2 * n):
        for k in range(block.indptr[row], block.indptr[row + 1]):
            shift = min(max(bits[block.indices[k]] - bits[row % n], -4096.0), 4096.0)
            data[k] = math.ldexp(block.data[k], int(shift))
    return data
