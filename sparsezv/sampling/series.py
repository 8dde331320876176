"""Neumann series on the edges of a walk, with signed right-hand sides of any magnitude."""

import math

import numpy as np

from sparsezv.linalg import packed
from sparsezv.linalg.equations import NONE, Equations
from sparsezv.linalg.scaled import Scaled
from sparsezv.linalg.solver import Log, Solver
from sparsezv.runtime.types import Floats, Mask

from .weighting import Walk

_WORST = 1e-4  # the error accepted if the tolerance is missed: ample for an error bar


class Series:
    """It keeps the set-up of its last solve, such as an elimination, while the factors stay."""

    def __init__(self, walk: Walk) -> None:
        self.walk = walk
        self._solver: Solver | None = None

    def sum(self, factors: Floats, rhs: Scaled, tol: float) -> Scaled:
        """The minimal ``m = rhs + (prob factors) m``; ``inf`` where the series diverges."""
        walk = self.walk
        eq = Equations(walk.indptr, walk.indices, walk.prob, factors, True, walk.indptr[:1], NONE)
        if (found := _packed(eq, walk.live, rhs, tol)) is not None:
            return found
        solver = self._solver_of(eq._replace(factors=_for_the_solver(walk, factors)))
        mantissas = np.where(np.isfinite(rhs.mantissas), rhs.mantissas, math.inf)
        solver.solve_all(parts := Scaled(mantissas, rhs.bits).parts(), tol)
        if max(part.errors[walk.start] for part in parts) > _WORST:
            raise solver.log.failure(_WORST)
        total = Scaled.of_parts(parts)
        return Scaled(np.where(np.isfinite(total.mantissas), total.mantissas, math.inf), total.bits)

    def _solver_of(self, eq: Equations) -> Solver:
        if self._solver is None or not np.array_equal(self._solver.eq.factors, eq.factors):
            self._solver = Solver(eq, self.walk.live, Log(), np.arange(eq.size) == self.walk.start)
        return self._solver


def _packed(eq: Equations, live: Mask, rhs: Scaled, tol: float) -> Scaled | None:
    if not packed.suits(eq, live):
        return None
    f, sums = rhs.floats(), []
    for sign in (1, -1) if (rhs.mantissas < 0).any() else (1,):
        part, is_zero = np.maximum(sign * f, 0), sign * rhs.mantissas <= 0
        if not (found := packed.solve(eq, live, part, is_zero, tol)):
            return None
        sums.append(found[0])
    return Scaled.of(sums[0] - sums[1] if len(sums) > 1 else sums[0])


def _for_the_solver(walk: Walk, factors: Floats) -> Floats:
    if not factors.size or (factors == 1)[walk.live[walk.indices]].all():
        return NONE  # a plain chain, for which it has more methods
    return np.where(factors > 0, np.clip(factors, 1e-280 / walk.prob, 1e290), 0.0)
