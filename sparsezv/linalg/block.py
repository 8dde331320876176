"""One component of the equations, in the layout that the numerical methods read.

A block is ``(D - A) u = f`` with ``A >= 0`` zero on its diagonal and ``D = exit + A 1``. Neither
``D`` nor the exit mass is found from the other by subtraction.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv.runtime.jit import int64, kernel
from sparsezv.runtime.types import Floats, Ints, Sparse

from .equations import DATA_ERROR, NONE, Equations, exit_mass, is_conservative
from .matrices import canonical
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
    n, own = states.size, group[states[0]]
    indptr = np.zeros(2 * n + 1, pointer.dtype)
    for i, x in enumerate(states):
        left = right = 0
        for k in range(np.uint64(eq.indptr[x]), np.uint64(eq.indptr[x + 1])):
            y = eq.indices[k]
            within = (group[np.uint64(y)] == own) & (not eq.factors.size or eq.factors[k] > 0.0)
            left, right = left + (within & (y < x)), right + (within & (y > x))
        indptr[i + 1], indptr[n + i + 1] = left, right
    for row in range(2 * n):
        indptr[row + 1] += indptr[row]
    indices, data = np.empty(indptr[-1], np.uint32), np.empty(indptr[-1])
    exit, diagonal, parts = np.empty(n), np.empty(n), np.empty(MAX_PARTS)
    for i, x in enumerate(states):
        left, right = int64(indptr[i]), int64(indptr[n + i])
        high = low = leaving = leaving_low = 0.0
        for k in range(np.uint64(eq.indptr[x]), np.uint64(eq.indptr[x + 1])):
            y, beta = eq.indices[k], eq.factors[k] if eq.factors.size else 1.0
            if group[np.uint64(y)] != own:
                leaving, error = two_sum(leaving, eq.weights[k])
                leaving_low += error
            elif y != x and beta > 0.0:
                slot, weight = np.uint64(left if y < x else right), eq.weights[k] * beta
                indices[slot], data[slot] = place[np.uint64(y)], weight
                high, error = two_sum(high, weight)
                low, left, right = low + error, left + (y < x), right + (y > x)
        mass = leaving + leaving_low
        exit[i] = mass = mass if is_conservative(eq) else exit_mass(eq, x, group, parts, False)
        diagonal[i] = mass + (high + low) if mass >= 0 else exit_mass(eq, x, group, parts, True)
    return Block(indptr, indices, data, exit, diagonal)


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
