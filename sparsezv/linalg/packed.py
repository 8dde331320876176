"""The values of all states, for short paths, where a copy of the matrix is no burden.

The copy holds the active states alone, each row over its diagonal and split at it, so that a sweep
reads half as much as one `inplace`. It only guesses ``u`` and ``t``. The proof is that of
`inplace`, on the equations as they were given.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeAlias

import numpy as np

from sparsezv.errors import OutOfMemoryError
from sparsezv.runtime import memory
from sparsezv.runtime.jit import int64, kernel
from sparsezv.runtime.progress import in_halves
from sparsezv.runtime.types import Floats, Ints, Mask

from . import inplace, regeneration
from .block import Block, pointer_type
from .certificate import Postponed, Stalled, in_range, residual_of
from .equations import NONE, Equations, factor
from .methods import krylov, sweeps

#: ``improve(b, x, u, eta)`` corrects `x` until its residual is about ``eta * u``.
_Improve: TypeAlias = Callable[[Floats, Floats, Floats, float], None]

_FIRST_SWEEPS, _SWEEPS, _PATIENCE = 4, 50, 25  # the first tell nothing of the rate
_USUAL_GAIN, _AIM_OF_T = 60, 0.3


def suits(eq: Equations, active: Mask) -> bool:
    """Whether paths are short, and the chain is not small."""
    return regeneration.cut_for_short_paths(eq._replace(factors=NONE), active) == []


def solve(
    eq: Equations, active: Mask, f: Floats, is_zero: Mask, tol: float
) -> tuple[Floats, float] | None:
    """The minimal solution and its error; or None, and `solver.Solver` must take over.

    `f` holds the sources of the active states, and the values of the others. `is_zero` tells its
    true zeros from what has underflowed.
    """
    with suppress(Stalled, OutOfMemoryError), np.errstate(all="ignore"):
        pairs = _guess(eq, active, inplace.checked(f, is_zero), tol)
        if found := inplace.proved(eq, active, f, pairs, tol):
            return pairs[:, 0], found.error
    return None


def _guess(eq: Equations, active: Mask, f: Floats, tol: float) -> Floats:
    memory.require(24 * eq.indices.size + 100 * eq.size, f"solving for {eq.size:,} states")
    M, b = _packed(eq, states := np.flatnonzero(active), f)
    u = np.zeros(M.size)
    sweeps.smooth(M, b, u, _FIRST_SWEEPS)
    try:
        t = _with_t(b, u, tol, partial(sweeps.iterate, M, limit=_SWEEPS))
    except Postponed:
        t = _with_t(b, u, tol, _by_krylov(M, u.copy()))
    del M
    pairs = inplace.start(active, f)
    pairs[:, 0][states], pairs[:, 1][states] = u, t
    return pairs


def _with_t(b: Floats, u: Floats, tol: float, improve: _Improve) -> Floats:
    """Improve `u` in place, and return ``t``."""
    if (_USUAL_GAIN * b >= u).all() and b.all():  # the source is nowhere small, so u will do as t
        improve(b, u, b, 0.5 * tol)
        return u
    improve(b, u, u, tol / _USUAL_GAIN)
    improve(u, t := u.copy(), u, _AIM_OF_T)
    if (gain := np.divide(t, u, out=np.ones(u.size), where=u > 0).max()) > _USUAL_GAIN:
        improve(b, u, u, tol / gain)
    return t


def _by_krylov(M: Block, scale: Floats) -> _Improve:
    if not in_range(scale):
        raise Stalled
    system = krylov.GaussSeidel(M.balanced(scale))

    def improve(b: Floats, x: Floats, u: Floats, eta: float) -> None:
        r, aim = residual_of(M, b, x) / scale, 0.3 * eta * float((u / scale).min())
        if not aim > 0:  # the series diverges, and the guess has turned negative
            raise Stalled
        x += scale * krylov.bicgstab(system, r, aim, _PATIENCE)

    return improve


def _packed(eq: Equations, states: Ints, f: Floats) -> tuple[Block, Floats]:
    """With the source, to which the values `f` of the other states add."""
    n, place = states.size, np.full(eq.size, -1, eq.indices.dtype)
    place[states], indptr = np.arange(n), np.zeros(2 * n + 1, pointer_type(eq).dtype)
    in_halves(partial(_count, eq, states, place, indptr), n, eq.indices.size)
    entries, b = np.cumsum(indptr, out=indptr)[-1], np.empty(n)
    M = Block(indptr, np.empty(entries, np.uint32), np.empty(entries), b[:0], np.ones(n))
    in_halves(partial(_fill, eq, states, place, f, M, b), n, eq.indices.size)
    return M, b


@kernel
def _count(eq: Equations, states: Ints, place: Ints, counts: Ints, low: int, high: int) -> None:
    for i in range(low, high):
        x, left, right = np.uint64(states[i]), 0, 0
        for k in range(np.uint64(eq.indptr[x]), np.uint64(eq.indptr[x + np.uint64(1)])):
            j = place[np.uint64(eq.indices[k])]
            left, right = left + ((j >= 0) & (j < i)), right + (j > i)
        counts[i + 1], counts[states.size + i + 1] = left, right


@kernel
def _fill(
    eq: Equations, states: Ints, place: Ints, f: Floats, M: Block, b: Floats, low: int, high: int
) -> None:
    n, one, (indptr, indices, data, _, _) = states.size, np.uint64(1), M
    for i in range(low, high):
        x, d = np.uint64(states[i]), 0.0
        first, end = np.uint64(eq.indptr[x]), np.uint64(eq.indptr[x + one])
        for k in range(first, end):
            d += eq.weights[k] * (1.0 - factor(eq.factors, k) * (eq.indices[k] == states[i]))
        if eq.leaks.size:
            for k in range(eq.leak_indptr[x], eq.leak_indptr[x + one]):
                d += eq.leaks[k]
        left, right, source, inverse = int64(indptr[i]), int64(indptr[n + i]), f[x], 1.0 / d
        for k in range(first, end):
            y, weight = np.uint64(eq.indices[k]), eq.weights[k] * factor(eq.factors, k)
            if place[y] < 0:
                source += weight * f[y]
            elif y != x:
                slot = np.uint64(left if y < x else right)
                indices[slot], data[slot] = place[y], weight * inverse
                left, right = left + int64(y < x), right + int64(y > x)
        b[i] = source * inverse if source else 0.0
