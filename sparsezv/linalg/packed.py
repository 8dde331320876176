"""Gauss-Seidel on a copy of the matrix, for the values of all states where paths are short.

The copy is a `Block` of the active states, so a sweep reads half as much as one `inplace`. If
sweeps are slow, BiCGSTAB takes over. Both only guess ``u`` and ``t``. The proof is that of
`inplace`, on the equations as they were given.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeAlias

import numpy as np

from sparsezv.errors import OutOfMemoryError
from sparsezv.runtime import memory
from sparsezv.runtime.types import Floats, Mask

from . import inplace, regeneration
from .block import Block, approximate
from .certificate import Postponed, Stalled, in_range, residual_of
from .equations import NONE, Equations
from .methods import krylov, newton, sweeps

#: ``improve(b, x, u, eta)`` corrects `x` until its residual is about ``eta * u``.
_Improve: TypeAlias = Callable[[Floats, Floats, Floats, float], None]

_FIRST_SWEEPS = 4  # these tell nothing of the rate
_SWEEPS, _PATIENCE = 50, 25  # low, as a chain that needs more is better left to `Solver`
_USUAL_GAIN = 60  # a first guess of t / u; if it is too low, u is improved once more
_AIM_OF_T = 0.3  # any residual below 1 keeps (D - A) t positive, and the bound grows as it nears 1


def suits(eq: Equations, active: Mask) -> bool:
    """Whether paths are short, and the chain is not small."""
    return regeneration.cut_for_short_paths(eq._replace(factors=NONE), active) == []


def solve(
    eq: Equations, active: Mask, f: Floats, is_zero: Mask, tol: float
) -> tuple[Floats, float] | None:
    """The minimal solution and its error; or None, and `solver.Solver` must take over.

    `f` holds the right-hand side on the active states, and the values of the others. `is_zero`
    tells its true zeros from what has underflowed.
    """
    with suppress(Stalled, OutOfMemoryError), np.errstate(all="ignore"):
        pairs = _guess(eq, active, inplace.checked(f, is_zero), tol)
        if found := inplace.proved(eq, active, f, pairs, tol):
            return pairs[:, 0], found.error
    return None


def _guess(eq: Equations, active: Mask, f: Floats, tol: float) -> Floats:
    memory.require(24 * eq.indices.size + 100 * eq.size, f"solving for {eq.size:,} states")
    M, b = approximate(eq, active, f)
    u = np.zeros(M.size)
    sweeps.smooth(M, b, u, _FIRST_SWEEPS)
    try:
        t = _with_t(M, b, u, tol, partial(sweeps.iterate, M, limit=_SWEEPS))
    except Postponed:
        t = _with_t(M, b, u, tol, _by_krylov(M, u.copy()))
    del M
    pairs = inplace.start(active, f)
    pairs[:, 0][active], pairs[:, 1][active] = u, t
    return pairs


def _with_t(M: Block, b: Floats, u: Floats, tol: float, improve: _Improve) -> Floats:
    """Improve `u` in place, and return ``t``."""
    least = b / M.diagonal
    if (_USUAL_GAIN * least >= u).all() and b.all():  # b is nowhere small, so u will do as t
        improve(b, u, least, 0.5 * tol)
        return u
    improve(b, u, u, tol / _USUAL_GAIN)
    improve(M.diagonal * u, t := u.copy(), u, _AIM_OF_T)
    if (gain := np.divide(t, u, out=np.ones(u.size), where=u > 0).max()) > _USUAL_GAIN:
        improve(b, u, u, tol / gain)
    return t


def _by_krylov(M: Block, scale: Floats) -> _Improve:
    if not in_range(scale):
        raise Stalled
    correct = newton.corrector(M, scale, partial(krylov.solver, patience=_PATIENCE))

    def improve(b: Floats, x: Floats, u: Floats, eta: float) -> None:
        if not eta * u.min() > 0:  # the series diverges, and the guess has turned negative
            raise Stalled
        x += correct(residual_of(M, b, x), u, 0.3 * eta)

    return improve
