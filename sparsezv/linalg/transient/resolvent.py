"""Inexact solves with the resolvent, ``(1 / gamma - Q) x = r``: by elimination if that is cheap, or
else by BiCGSTAB. Nothing that is proved depends on them."""

from typing import cast

import numpy as np

from sparsezv.linalg import costs, extended
from sparsezv.runtime.types import Floats, Ints

from ..block import Block
from ..certificate import Stalled
from ..component import Component
from ..equations import NONE, Equations
from ..methods import frontal, krylov, newton
from ..methods.ordering import Plan
from .stepping import Dynamics

_ITERATING = 600  # sweeps that the solves for one gamma take, as a first guess
_SOLVES = 25  # for one gamma, as a first guess: one for each vector of the basis
_PATIENCE = 200  # generous, as the budget ends a slow iteration anyway
_PER_FILL, _PER_STEP, _CALL = 5, 1.5, 3e4  # rough costs: nanoseconds; sweeps; nanoseconds


class Resolvent:
    """For the chain on `states`. It gives up once it has taken about `budget` nanoseconds."""

    def __init__(self, dynamics: Dynamics, states: Ints, budget: float) -> None:
        W, n = dynamics.W, dynamics.W.shape[0]
        eq = Equations.of(W, leak=np.full(n, dynamics.discount) if dynamics.discount else NONE)
        group = np.zeros(n, W.indices.dtype)
        group[states] = 1
        self._component = Component(
            eq, states.astype(group.dtype), group, np.empty(n, np.uint32), None
        )
        self.block, self._sweep = self._component.block, costs.sweep(self._component)
        self._budget = self._budget_before = budget
        self.is_direct = self._elimination_beats(_ITERATING * self._sweep)

    def _elimination_beats(self, iterating: float) -> bool:
        iterating = min(iterating, self._budget)
        return self._component.planned(iterating / costs.DOUBLE_FLOP) and (
            self._factoring + _SOLVES * _PER_FILL * self._plan.fill < 2 * iterating
        )

    @property
    def _plan(self) -> Plan:
        return cast(Plan, self._component.plan)

    @property
    def _factoring(self) -> float:
        return self._plan.flops * costs.DOUBLE_FLOP + 4 * _PER_FILL * self._plan.fill

    def spend(self, sweeps: float, nanoseconds: float = 0.0) -> None:
        self._budget -= sweeps * self._sweep + nanoseconds + _CALL
        if self._budget < 0:
            raise Stalled("implicit steps would take longer than explicit ones")

    def _shifted(self, gamma: float) -> Block:
        block = self.block
        return block._replace(exit=block.exit + 1 / gamma, diagonal=block.diagonal + 1 / gamma)

    def _factors(self, gamma: float) -> frontal.Factors:
        self.spend(0, self._factoring)
        return frontal.Factors(self._shifted(gamma), self._component.fronts)

    def magnitudes(self, gamma: float, r: Floats) -> Floats:
        """For ``r >= 0``, each entry of the solution to within a small factor."""
        if self.is_direct:
            return self._factors(gamma).solve(r)
        u = newton.magnitudes(self._shifted(gamma), extended.widen(r), self._iterating)
        return extended.narrow(u)

    def solver(self, gamma: float, scale: Floats) -> newton.Solve:
        """With `r` and ``x`` in units of `scale`. The residual is relative to the diagonal."""
        spent, self._budget_before = self._budget_before - self._budget, self._budget
        if not self.is_direct and spent > 2 * _ITERATING * self._sweep:  # and it will be more now
            self.is_direct = self._elimination_beats(spent)
        if self.is_direct:
            factors = self._factors(gamma)

            def solve(r: Floats, eta: float) -> Floats:
                self.spend(0, _PER_FILL * self._plan.fill)
                return factors.solve(r * scale) / scale

            return solve
        shifted = self._shifted(gamma)
        inner = self._iterating(shifted.balanced(scale))
        return lambda r, eta: inner(r / shifted.diagonal, eta)

    def _iterating(self, M: Block) -> newton.Solve:
        system = krylov.GaussSeidel(M)

        def solve(b: Floats, eta: float) -> Floats:
            system.products = 0
            try:
                return krylov.bicgstab(system, b, min(eta, 0.1 * np.abs(b).max()), _PATIENCE)
            finally:
                self.spend(_PER_STEP * (2 + system.products), _CALL * system.products)

        return solve
