"""An approximation of the value and its gradient at any points, from a grid or a function."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from sparsezv.errors import InputError
from sparsezv.runtime.types import Floats

from .description import Diffusion, nonnegative
from .solving import LEVELS, GridSolution

Approximation: TypeAlias = GridSolution | Callable[..., Any] | None
#: From the time that is left and points, to the value in row 0 and its gradient below.
Guide: TypeAlias = Callable[[float, Floats], Floats]


def guide_of(diffusion: Diffusion, u: Approximation) -> Guide:
    if isinstance(u, GridSolution):
        other = u._grid.diffusion
        if other.horizon != diffusion.horizon or not np.array_equal(other.sides, diffusion.sides):
            raise InputError("the grid solution is for another box or horizon")
        if not np.isfinite(u.u).all():
            raise InputError("the value on the grid is infinite")
        gradient = [
            np.gradient(u.u, h, axis=i - len(u.axes), edge_order=2)
            for i, h in enumerate(u._grid.spacing)
        ]
        return partial(_interpolated, diffusion, u._grid.spacing, [u.u, *gradient])
    if u is not None and not callable(u):
        raise InputError(f"u must be a grid solution or a function, not {u!r:.60}")
    return _flat if u is None else partial(_differenced, diffusion, u)


def _flat(time_left: float, x: Floats) -> Floats:
    return np.vstack([np.ones(x.shape[1]), np.zeros_like(x)])


def _interpolated(
    diffusion: Diffusion, spacing: Floats, fields: list[Floats], time_left: float, x: Floats
) -> Floats:
    from scipy.ndimage import map_coordinates

    at = (x - diffusion.sides[:, :1]) / spacing[:, None]
    if time_left < math.inf:
        at = np.vstack([np.full(x.shape[1], LEVELS * math.sqrt(time_left / diffusion.horizon)), at])
    return np.array([map_coordinates(field, at, order=1, mode="nearest") for field in fields])


def _differenced(
    diffusion: Diffusion, u: Callable[..., Any], time_left: float, x: Floats
) -> Floats:
    function = u if time_left == math.inf else partial(u, time_left)
    rows = [nonnegative(function, "u", x)]
    for i, (low, high) in enumerate(diffusion.sides):
        below, above = x.copy(), x.copy()
        below[i], above[i] = (
            np.clip(x[i] + side * 1e-7 * (high - low), low, high) for side in (-1, 1)
        )
        rows.append(
            (nonnegative(function, "u", above) - nonnegative(function, "u", below))
            / (above[i] - below[i])
        )
    return np.array(rows)
