"""An approximation of the value and its gradient at any points, from a grid or a function."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sparsezv.errors import InputError
from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.types import Floats

from .description import Diffusion, nonnegative
from .solving import LEVELS, GridSolution

Approximation: TypeAlias = GridSolution | Callable[..., Any] | str | None
#: From the time that is left and points, to the value in row 0 and its gradient below.
Guide: TypeAlias = Callable[[float, Floats], Floats]

APART = 1e-7  # of a side of the box: the step of a central difference, with rounding near 1e-9


class Gridded(NamedTuple):
    """A value and its gradient by three coordinates and the level of time."""

    values: Floats  # a row of four for each point
    shape: tuple[int, int, int, int]
    low: tuple[float, ...]
    density: tuple[float, ...]  # points for each unit; for time, of its square root


NO_GRID = Gridded(np.zeros((0, 4)), (1, 1, 1, 1), (0.0,) * 4, (0.0,) * 4)


def guide_of(diffusion: Diffusion, u: Approximation) -> Guide:
    if isinstance(u, GridSolution):
        return partial(_interpolated, gridded(diffusion, u))
    if not (u is None or callable(u) or isinstance(u, str)):
        raise InputError(f"u must be a grid solution, a function or an expression, not {u!r:.60}")
    return _flat if u is None else partial(_differenced, diffusion, u)


def gridded(diffusion: Diffusion, u: GridSolution) -> Gridded:
    grid, d, timed = u._grid, len(u.axes), diffusion.horizon < math.inf
    other = grid.diffusion
    if other.horizon != diffusion.horizon or not np.array_equal(other.sides, diffusion.sides):
        raise InputError("the grid solution is for another box or horizon")
    if not np.isfinite(u.u).all():
        raise InputError("the value on the grid is infinite")
    field = np.moveaxis(u.u, 0, -1) if timed else u.u[..., None]
    values, low, density = np.zeros((field.size, 4)), np.zeros(4), np.zeros(4)
    values[:, 0] = field.ravel()
    for i, h in enumerate(grid.spacing):
        values[:, 1 + i] = np.gradient(field, h, axis=i, edge_order=2).ravel()
    low[:d], density[:d] = diffusion.sides[:, 0], 1 / grid.spacing
    density[3] = LEVELS / math.sqrt(diffusion.horizon)
    i, j, k, *_ = *grid.shape, 1, 1
    return Gridded(values, (i, j, k, field.shape[-1]), tuple(low.tolist()), tuple(density.tolist()))


@inline
def _between(grid: Gridded, axis: int, x: float) -> tuple[int, int, float]:
    """The point below, how many to take from it on, and the share of the second."""
    if grid.shape[axis] == 1:
        return 0, 1, 0.0
    at = ((math.sqrt(x) if axis == 3 else x) - grid.low[axis]) * grid.density[axis]
    below = min(max(int64(at), 0), grid.shape[axis] - 2)
    return below, 2, min(at - below, 1.0)


@inline
def interpolate(grid: Gridded, point: Floats, out: Floats) -> None:
    """Linearly in each coordinate; the last of `point` is the time that is left."""
    (i, ni, a), (j, nj, b) = _between(grid, 0, point[0]), _between(grid, 1, point[1])
    (k, nk, c), (t, nt, e) = _between(grid, 2, point[2]), _between(grid, 3, point[3])
    u = ux = uy = uz = 0.0
    for di in range(ni):
        for dj in range(nj):
            for dk in range(nk):
                row = (((i + di) * grid.shape[1] + j + dj) * grid.shape[2] + k + dk) * grid.shape[3]
                share = (a if di else 1 - a) * (b if dj else 1 - b) * (c if dk else 1 - c)
                for dt in range(nt):
                    v, w = grid.values[np.uint64(row + t + dt)], share * (e if dt else 1 - e)
                    u, ux, uy, uz = u + w * v[0], ux + w * v[1], uy + w * v[2], uz + w * v[3]
    out[0], out[1], out[2], out[3] = u, ux, uy, uz


@kernel
def _interpolate_all(grid: Gridded, points: Floats) -> Floats:
    for point in points:
        interpolate(grid, point, point)
    return points


def _interpolated(grid: Gridded, time_left: float, x: Floats) -> Floats:
    points = np.zeros((x.shape[1], 4))
    points[:, : len(x)], points[:, 3] = x.T, time_left
    return _interpolate_all(grid, points).T[: 1 + len(x)]


def _flat(time_left: float, x: Floats) -> Floats:
    return np.vstack([np.ones(x.shape[1]), np.zeros_like(x)])


def _differenced(
    diffusion: Diffusion, u: Callable[..., Any] | str, time_left: float, x: Floats
) -> Floats:
    value = partial(nonnegative, u, "u", time_left=time_left)
    rows = [value(x)]
    for i, (low, high) in enumerate(diffusion.sides):
        below, above = x.copy(), x.copy()
        below[i], above[i] = (
            np.clip(x[i] + side * APART * (high - low), low, high) for side in (-1, 1)
        )
        rows.append((value(above) - value(below)) / (above[i] - below[i]))
    return np.array(rows)
