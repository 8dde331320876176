"""The linear equations of a Markov reward problem, the one form that every solver takes.

For each unknown state ``x``::

    d(x) u(x) = f(x) + sum_y W(x, y) beta(x, y) u(y)

``W >= 0`` holds weights, rates or probabilities alike, and ``beta >= 0`` a factor per entry. The
diagonal ``d(x)`` is never rounded: it is the *exact* sum of the row of ``W`` (if the equations are
*balanced*) and of any *leak* terms. A chain is balanced, so a probability of 1 - 1e-20 of staying
loses nothing. ``u = f + B u`` is unbalanced with a leak of 1.
"""

from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import fma, inline, int64, kernel
from sparsezv.runtime.types import Extended, Floats, Ints, Sparse

from . import extended
from .enclosure import Enclosure
from .rounding import UNIT, collapse, grow, two_sum

#: Bounds the relative error of `exit_mass`, and of a rounded product ``W * beta``.
DATA_ERROR = 3 * UNIT
NONE = np.empty(0)


class Equations(NamedTuple):
    indptr: Ints
    indices: Ints
    weights: Floats
    factors: Floats  # empty where beta = 1
    balanced: bool
    leak_indptr: Ints  # a row of terms for each state
    leaks: Floats  # empty where there are none

    @classmethod
    def of(
        cls, W: Sparse, *, factors: Floats = NONE, leak: Floats = NONE, balanced: bool = True
    ) -> "Equations":
        rows = np.arange(leak.size + 1, dtype=W.indptr.dtype)
        return cls(W.indptr, W.indices, W.data, factors, balanced, rows, leak)

    @classmethod
    def adjoint_of(cls, W: Sparse) -> "Equations":
        """The balance of flows ``u(y) sum_z W(y, z) = f(y) + sum_x u(x) W(x, y)``."""
        into = W.T.tocsr()
        return cls(into.indptr, into.indices, into.data, NONE, False, W.indptr, W.data)

    @property
    def size(self) -> int:
        return self.indptr.size - 1

    def row_sums(self, per_entry: Floats = NONE) -> Enclosure:
        """``sum_y W beta per_entry`` for each state."""
        sums = Enclosure.zeros(self.size)
        _row_sums(self, per_entry, sums.values, sums.errors)
        return sums

    def apply(self, u: Enclosure, states: Ints) -> Enclosure:
        """``sum_y W beta u(y)`` for the given states."""
        return Enclosure(*_apply(self, u.values, u.errors, states.astype(np.int64)))


@inline
def factor(factors: Floats, k: int) -> float:
    return float(factors[k]) if factors.size else 1.0


@inline
def coefficient(weights: Floats, factors: Floats, k: int) -> complex:
    weight = extended.of(weights[k])
    return extended.multiply(weight, extended.of(factors[k])) if factors.size else weight


@inline
def is_conservative(eq: Equations) -> bool:
    """Whether the equations are those of a plain chain, which neither loses nor gains mass."""
    return eq.balanced and eq.factors.size == 0 and eq.leaks.size == 0


@inline
def exit_mass(eq: Equations, x: int, group: Ints, parts: Floats, alone: bool) -> float:
    """``d(x)`` less the coefficients of the states in the `group` of ``x`` (or of ``x`` `alone`).

    Free of cancellation, and negative where the row gains mass. `parts` is scratch space.
    """
    if is_conservative(eq):
        high = low = 0.0
        for k in range(eq.indptr[x], eq.indptr[x + 1]):
            if eq.indices[k] != x and (alone or group[eq.indices[k]] != group[x]):
                high, error = two_sum(high, eq.weights[k])
                low += error
        return high + low
    count = 0
    if eq.leaks.size:
        for k in range(eq.leak_indptr[x], eq.leak_indptr[x + 1]):
            count = grow(parts, count, eq.leaks[k])
    for k in range(eq.indptr[x], eq.indptr[x + 1]):
        weight, beta = eq.weights[k], factor(eq.factors, k)
        if eq.balanced:
            count = grow(parts, count, weight)
        if eq.indices[k] == x or (not alone and group[eq.indices[k]] == group[x]):
            count = grow(parts, count, -weight * beta)
            if beta != 1.0:
                count = grow(parts, count, -fma(weight, beta, -weight * beta))
    return collapse(parts, count)


@kernel
def _row_sums(eq: Equations, per_entry: Floats, sums: Extended, errors: Floats) -> None:
    for x in range(sums.size):
        start, end = np.uint64(eq.indptr[x]), np.uint64(eq.indptr[x + 1])
        plain, total = 0.0, extended.ZERO
        for k in range(start, end):
            weight, other = eq.weights[k], per_entry[k] if per_entry.size else 1.0
            if 1e-100 < weight < 1e100 and 1e-100 < other < 1e100 and not eq.factors.size:
                plain += weight * other
            elif other != 0.0:
                term = coefficient(eq.weights, eq.factors, int64(k))
                total = extended.add(total, extended.multiply(term, extended.of(other)))
        total = extended.add(total, extended.of(plain))
        if total != extended.ZERO:
            sums[x], errors[x] = total, UNIT * (eq.indptr[x + 1] - eq.indptr[x] + 1)


@kernel
def _apply(eq: Equations, u: Extended, u_errors: Floats, states: Ints) -> tuple[Extended, Floats]:
    sums, errors = np.zeros(states.size, np.complex128), np.zeros(states.size)
    for i, x in enumerate(states):
        total, worst = extended.ZERO, 0.0
        for k in range(eq.indptr[x], eq.indptr[x + 1]):
            term = extended.multiply(coefficient(eq.weights, eq.factors, k), u[eq.indices[k]])
            if term != extended.ZERO:
                total, worst = extended.add(total, term), max(worst, u_errors[eq.indices[k]])
        if 0.0 < total.real < np.inf:
            sums[i], errors[i] = total, worst + UNIT * (eq.indptr[x + 1] - eq.indptr[x] + 1)
        else:
            sums[i] = total
    return sums, errors
