"""Algebraic multigrid, by pyamg, as a preconditioner for `krylov.bicgstab`.

Pairwise aggregation keeps every coarse matrix an M-matrix and never has more entries on a level
than on the one above, so the operator complexity is bounded whatever the graph.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsezv.runtime import memory
from sparsezv.runtime.progress import Halves, require_time
from sparsezv.runtime.types import Extended, Floats, Sparse

from ..block import Block
from ..certificate import Stalled, as_doubles, certify, enclosure
from ..enclosure import Enclosure
from ..matrices import canonical
from .krylov import bicgstab

_COARSEST = 500  # a level this small is factored; a larger last level is only smoothed
_MAX_LEVELS = 8  # bounds the calls of a W-cycle, which double with each level
_SETUP = 5e-7  # seconds for each entry, on the slow side
_FIRST_AIM = 1e-12  # near rounding, as the first solve must resolve the small entries too
_PATIENCE = 40  # below that of plain Krylov steps, as each step costs a cycle


class Hierarchy:
    """The coarse levels for one scaled block. They serve for nearby scalings too."""

    def __init__(self, M: Block) -> None:
        from pyamg.aggregation import pairwise_solver
        from pyamg.multilevel import coarse_grid_solver

        if M.data.size + M.size >= 2**31:
            raise Stalled("pyamg has 32-bit indices")
        if not np.isfinite(M.data).all():
            raise Stalled("the scaled block leaves the range of a double")
        memory.require(100 * (M.data.size + M.size), f"multigrid on {M.size:,} states")
        require_time(_SETUP * (M.data.size + M.size), f"setting up multigrid on {M.size:,} states")
        self._levels: Any = pairwise_solver(
            sp.csr_matrix(_identity_minus(M)),  # pyamg 5.2 warns of a csr_array
            aggregate=("pairwise", {"theta": 0.25, "norm": "min", "matchings": 2}),
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            max_coarse=_COARSEST,
            max_levels=_MAX_LEVELS,
            coarse_solver="splu",
        )
        sizes = [level.A.shape[0] for level in self._levels.levels]
        if sizes[-1] > _COARSEST:
            smoother = ("gauss_seidel", {"iterations": 8, "sweep": "symmetric"})
            self._levels.coarse_solver = coarse_grid_solver(smoother)
        # A W-cycle visits level k 2**k times: affordable only where levels shrink faster.
        self._cycle = "W" if all(a > 2.5 * b for a, b in pairwise(sizes)) else "V"

    def cycle(self, b: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                x: Floats = self._levels.solve(b, maxiter=1, tol=0.0, cycle=self._cycle)
        except RuntimeError as error:  # the coarsest level is singular
            raise Stalled("multigrid broke down") from error
        return x


class Multigrid:
    """``(I - M)`` times one multigrid cycle."""

    is_halved = False

    def __init__(self, M: Block, hierarchy: Hierarchy | None = None) -> None:
        self._matrix = _identity_minus(M)
        self.right = (hierarchy or Hierarchy(M)).cycle

    def left(self, b: Floats) -> Floats:
        return b.copy()

    def apply(self, y: Floats, result: Floats, scratch: Floats, halves: Halves) -> None:
        result[:] = self._matrix @ self.right(y)


class Reused:
    """Solves with each matrix of a Newton iteration. The set-up costs as much as twenty cycles, so
    it is kept until the matrix has moved."""

    def __init__(self) -> None:
        self._built: tuple[Block, Hierarchy] | None = None

    def __call__(self, M: Block) -> Callable[[Floats, float], Floats]:
        if not self._built or np.abs(M.data - self._built[0].data).sum() > 0.05 * M.size:
            self._built = M, Hierarchy(M)
        return partial(bicgstab, Multigrid(M, self._built[1]), patience=_PATIENCE)


def solve(block: Block, system: Multigrid, f: Extended, tol: float) -> Enclosure:
    """With the unscaled ``M = A / D``, which serves while no entry is lost beside the greatest."""
    rhs, bits = as_doubles(block, f)

    def correct(r: Floats, u: Floats, eta: float) -> Floats:
        return bicgstab(system, r / block.diagonal, eta * float(u.min()), _PATIENCE)

    u = correct(rhs, (rhs / block.diagonal).max(keepdims=True), _FIRST_AIM)
    if not u.min() > _FIRST_AIM * u.max():
        raise Stalled("")
    return enclosure(u, bits, certify(block, rhs, u, correct, tol, costly=True))


def _identity_minus(M: Block) -> Sparse:
    return canonical(sp.eye_array(M.size, format="csr") - M.matrix())
