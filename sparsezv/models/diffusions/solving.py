"""The value of a diffusion, from its Markov chain approximation."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from sparsezv import measures
from sparsezv.chain import Rewards
from sparsezv.exact import timed
from sparsezv.exact.phases import Phase, Plan
from sparsezv.exact.problem import Problem
from sparsezv.exact.solution import Solution
from sparsezv.exact.solve import solve as solve_chain
from sparsezv.exact.solve import solve_plan
from sparsezv.linalg.solver import Log
from sparsezv.runtime.progress import time_limit
from sparsezv.runtime.types import Floats

from .description import Diffusion
from .grid import Grid

LEVELS = 48  # times at which `u` is kept; each costs a transient solve and a copy of the grid


@dataclass(frozen=True, eq=False)
class GridSolution:
    """The value at the start. The bounds are proved for the grid chain, not for the diffusion.

    Attributes
    ----------
    grid_error
        An estimate of the distance to the diffusion's value: the change from a grid with twice the
        spacing.
    u
        The value at each grid point. With a horizon, the first axis is the time that is left, at
        ``horizon * (k / 48)**2``.
    """

    value: float
    lower: float
    upper: float
    grid_error: float
    method: str
    u: Floats = field(repr=False)
    _grid: Grid = field(repr=False)

    @property
    def axes(self) -> list[Floats]:
        return self._grid.axes


def solve(
    diffusion: Diffusion,
    points: ArrayLike,
    *,
    rtol: float = 1e-6,
    method: str = "auto",
    timeout: float | None = None,
) -> GridSolution:
    """Solve on a grid with the given number of `points` along each axis; see `sparsezv.solve`."""
    grid = Grid.of(diffusion, points)
    coarse = Grid(diffusion, tuple((n + 1) // 2 for n in grid.shape))
    with time_limit(timeout):
        found, rough = (on_grid(x, rtol, method) for x in (grid, coarse))
        u = _levels(grid) if found.values is None else found.values[:-1].reshape(grid.shape)
    error = abs(found.value - rough.value) if found.value != rough.value else 0.0
    return GridSolution(found.value, found.lower, found.upper, error, found.method, u, grid)


def on_grid(grid: Grid, rtol: float, method: str = "auto") -> Solution:
    if (horizon := grid.diffusion.horizon) < math.inf:
        return solve_plan(
            _plan(grid, horizon, grid.diffusion.scalar("terminal", grid.x)), rtol, Log(), False
        )
    measure = measures.Reward(np.append(grid.rewards(), 0.0), stop=np.append(~grid.active, True))
    return solve_chain(grid.chain, measure, rtol, method, True)


def _plan(grid: Grid, duration: float, after: Floats) -> Plan:
    problem = Problem(
        grid.chain, np.append(grid.active, False), Rewards(np.append(grid.rewards(), 0.0))
    )
    return Plan([Phase(problem, duration)], np.append(after, 0.0))


def _levels(grid: Grid) -> Floats:
    """The values at `LEVELS` times, which crowd towards the horizon, where they change fastest."""
    levels = [grid.diffusion.scalar("terminal", grid.x)]
    for duration in np.diff(grid.diffusion.horizon * np.linspace(0, 1, LEVELS + 1) ** 2):
        levels.append(
            timed.everywhere(_plan(grid, duration, levels[-1]), 1e-6, Log()).kept.floats()[:-1]
        )
    return np.reshape(levels, (-1, *grid.shape))
