"""The second moment of the importance sampling estimator, on the grid.

The guided drift corresponds to the rates ``q(x, y) u(y) / u(x)``, with row sums ``p``. With the
value ``v``, the discount ``r`` and the row sums ``q`` of the grid's own rates::

    (2 q - p + 2 r) m(x) = 2 f(x) v(x) + sum_y q(x, y) u(x) / u(y) m(y)

This approximates the operator of Theorem 6 of Awad, Glynn and Rubinstein, has no negative rate, and
gives ``m = v**2`` exactly if ``u = v``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.errors import InputError, SamplerError
from sparsezv.linalg import matrices
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.equations import Equations
from sparsezv.linalg.solver import Log, Solver
from sparsezv.runtime.types import Floats, Sparse
from sparsezv.sampling.diagnostics.lyapunov import Inequality, Lyapunov, inequality

from .description import Diffusion, nonnegative, place
from .grid import Grid
from .guides import Approximation, guide_of
from .solving import on_grid


@dataclass(frozen=True)
class SecondMoment:
    """Of one path, as the time step tends to zero, on the grid."""

    mean: float
    second_moment: float
    variance: float


def _system(
    diffusion: Diffusion, u: Approximation, points: ArrayLike, lift: float
) -> tuple[Grid, Sparse, Floats]:
    """The grid, the rates of the equation above, and its diagonal."""
    if diffusion.horizon < math.inf:
        raise InputError("the second moment on the grid needs a diffusion without a horizon")
    grid = Grid.of(diffusion, points)
    guess, Q = guide_of(diffusion, u)(math.inf, grid.x)[0] + lift, grid.rates
    if (missed := (guess <= 0) & (grid.active | (grid.rewards() > 0))).any():
        raise SamplerError(
            f"the proposal misses the support: u is 0 at {place(grid.x, int(missed.argmax()))}"
        )
    ratios = guess[Q.indices] / guess[matrices.entry_rows(Q)]
    rates = np.divide(Q.data, ratios, out=np.zeros(Q.nnz), where=ratios > 0)
    H = matrices.canonical(matrices.with_data(Q, rates).copy())
    leaving = matrices.row_totals(matrices.with_data(Q, Q.data * (2 - ratios)))
    return grid, H, leaving + 2 * diffusion.scalar("discount", grid.x)


def second_moment(
    diffusion: Diffusion, u: Approximation, points: ArrayLike, *, lift: float = 0.0
) -> SecondMoment:
    """Of ``sampler(diffusion, u, lift=lift)``; ``inf`` where its grid system diverges."""
    grid, H, diagonal = _system(diffusion, u, points, lift)
    v = np.asarray(on_grid(grid, 1e-8).values)[:-1] + lift
    f = diffusion.scalar("running", grid.x) + lift * diffusion.scalar("discount", grid.x)
    scale = float(grid.start @ v) or 1.0
    column = Enclosure.of(np.where(grid.active, 2 * f, v) / scale) * Enclosure.of(v / scale)
    eq, log = Equations.of(H, leak=diagonal - matrices.row_totals(H)), Log()
    Solver(eq, grid.active, log).solve(column, 1e-8)
    if column.error > 1e-5:
        raise log.failure(1e-5)
    near, mean = grid.start > 0, float(grid.start @ v) - lift
    variance = (
        max(float(grid.start[near] @ (column.floats() - (v / scale) ** 2)[near]), 0.0) * scale**2
    )
    return SecondMoment(mean, variance + mean**2, variance)


def lyapunov(
    diffusion: Diffusion,
    u: Approximation,
    points: ArrayLike,
    *,
    v1: Callable[..., Any] | str,
    v2: Callable[..., Any] | str,
) -> Lyapunov:
    """Check, on the grid, functions that are to bound the value and the second moment under `u`."""
    grid, H, diagonal = _system(diffusion, u, points, 0.0)
    first, second, f = nonnegative(v1, "v1", grid.x), nonnegative(v2, "v2", grid.x), grid.rewards()
    own = matrices.row_totals(grid.rates) + diffusion.scalar("discount", grid.x)

    def checked(v: Floats, inner: Floats, scale: Floats, boundary: Floats) -> Inequality:
        left = np.where(grid.active, inner + np.maximum(-scale, 0) * v, boundary)
        right = np.where(grid.active, np.maximum(scale, 0), 1.0) * v
        return inequality(left, right, float(grid.start @ v), lambda i: place(grid.x, i))

    mean = checked(first, f + grid.rates @ first, own, f)
    return Lyapunov(
        None,
        mean,
        checked(second, 2 * f * first + H @ second, diagonal, f * f) if mean.holds else mean,
    )
