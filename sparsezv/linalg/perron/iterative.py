"""Arnoldi, inverse and Newton iteration for the Perron vector, where elimination has much fill.

The vector and its ratios are in double-double. Corrections are found in doubles, on ``W(x, y) =
G(x, y) v(y) / (shift v(x))``, whose own Perron vector is the correction and is nearly flat. That is
a chain whose states leak ``1 - ratio / shift``, which `Solver` solves by whatever method suits it.
"""

from decimal import Decimal

import numpy as np

from sparsezv.linalg import double_double as dd
from sparsezv.linalg import extended, recurrence
from sparsezv.linalg.double_double import ONE, Number, divide, get, normal, put
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Mask, Sparse

from ..component import Component
from ..enclosure import Enclosure
from ..equations import Equations
from ..matrices import canonical, entry_rows, with_data
from ..precision import extended_of
from ..rounding import two_sum
from ..solver import Log, Solver
from .direct import DoubleDouble, Inverse

_TOL = 1e-7  # of each correction; it trades the cost of a solve against the digits that it gains


class Iterative(DoubleDouble):
    def __init__(self, G: Sparse, component: Component) -> None:
        super().__init__(G, component)
        self.aim = Decimal("1e-10")

    def _scaled(self, v: Floats, shift: Decimal) -> Sparse:
        G, values = self._G, _rounded(v)
        flows = Enclosure.of(G.data) * values[G.indices] / (values * _scalar(shift))[entry_rows(G)]
        return with_data(G, np.clip(flows.floats(), 1e-280, 1e280))

    def _solver(self, v: Floats, shift: Decimal, without: int | None) -> Solver:
        leak = _leaks(self.image(v), v, dd.from_decimal(shift))
        eq = Equations.of(self._scaled(v, shift), leak=np.maximum(leak, -1e280))
        return Solver(eq, np.arange(len(v)) != without, Log())

    def inverse(self, shift: Decimal, v: Floats, without: int | None) -> Inverse | None:
        solver, scale = self._solver(v, shift, without), _rounded(v) * _scalar(shift)

        def solve(rhs: Floats) -> Floats | None:
            column = Enclosure.around((_rounded(rhs) / scale).values)
            column.values[[] if without is None else without] = extended.ZERO
            solver.solve(column, _TOL)
            if not (column.error < np.inf and np.isfinite(column.values.real).all()):
                return None
            return dd.products(v, dd.from_extended(column.values))

        return None if (first := solve(v)) is None else Inverse(first, solve)

    def anchor(self, v: Floats, inside: Mask, inverse: Inverse | None) -> int:
        (states,) = np.nonzero(inside)
        if states.size == 1:
            return int(states[0])
        W = canonical(self._scaled(v, self.ratios(v)[1])[states][:, states])
        solver = Solver(Equations.of(W), np.ones(states.size, np.bool_), log := Log())
        pi = recurrence.stationary(W, solver.component(0), 0.01, log)
        return int(states[extended.log(pi.values).argmax()])

    def arnoldi(self, v: Floats, shift: Decimal) -> Floats | None:
        """The vector as corrected by ARPACK."""
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        W = self._scaled(v, shift)

        def product(x: Floats) -> Floats:
            checkpoint(f"Arnoldi steps on {x.size:,} states")
            return np.asarray(W @ x)

        try:
            operator = LinearOperator(W.shape, product, dtype=float)
            x = np.abs(eigs(operator, 1, which="LR", v0=np.ones(len(v)), maxiter=20)[1][:, 0])
        except ArpackError:
            return None
        return dd.products(v, dd.from_floats(np.maximum(x / x.max(), 1e-14)))  # less is noise

    def newton_step(self, v: Floats, greatest: Decimal, anchor: int) -> Floats | None:
        """Takes the spread below the rounding of a double, as it solves for the change alone.

        With the shift lowered by ``theta``, the vector changes by ``theta time - lost``: the steps
        and the leaks along a path to the anchor. The anchor's own row then gives ``theta``.
        """
        solver = self._solver(v, greatest, anchor)
        leaks, away = np.maximum(solver.eq.leaks, 0.0), np.arange(len(v)) != anchor
        columns = [Enclosure.of(x * away) for x in (np.ones(len(v)), leaks)]
        solver.solve_all(columns, _TOL)
        time, lost = (x.floats() for x in columns)
        cycle, per_cycle = (solver.eq.apply(x, np.array([anchor])).floats()[0] for x in columns)
        with np.errstate(invalid="ignore", over="ignore"):
            change = (leaks[anchor] + per_cycle) / (1 + cycle) * time - lost
        return _changed(v, change) if np.abs(change).max() < 0.5 else None


def _rounded(v: Floats) -> Enclosure:
    return Enclosure.around(dd.to_extended(v))


def _scalar(x: Decimal) -> Enclosure:
    return Enclosure.around(extended_of([x]))


@kernel
def _leaks(image: Floats, v: Floats, shift: Number) -> Floats:
    leaks = np.empty(len(v))
    for x in range(leaks.size):
        leaks[x] = dd.difference(ONE, divide(divide(get(image, x), get(v, x)), shift))
    return leaks


@kernel
def _changed(v: Floats, change: Floats) -> Floats:
    factors = np.empty_like(v)
    for x in range(len(v)):
        high, low = two_sum(1.0, change[x])
        put(factors, x, normal((high, low, 0.0)))
    return dd.products(v, factors)
