"""Distributions of nonnegative times from scipy.stats, sampled by tabulated inversion.

A draw inverts a uniform number. The quantiles are tabulated for each tail apart, as functions of
the probability of that tail, so that both keep their digits.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np

from sparsezv.errors import InputError
from sparsezv.runtime.jit import inline
from sparsezv.runtime.types import Floats
from sparsezv.sampling.streams import Word, uniform

from .tabulated import Tables, tabulate, value

LEAST = 2.0**-53  # the least tail that a uniform number can meet


def quantile_tables(quantile: Callable[[bool, Floats], Floats], least: float = LEAST) -> Tables:
    """``quantile(upper, p)`` is the time with the probability ``p`` above it, or below it."""
    tails = (partial(quantile, upper) for upper in (False, True))
    return Tables.joined([tabulate(tail, least, 0.5, relative=True) for tail in tails])


@inline
def draw(state: Word, tables: Tables, k: int) -> tuple[Word, float]:
    """The next state, and a time from the distribution whose quantiles start at table `k`."""
    state, u = uniform(state)
    return state, value(tables, k + (u > 0.5), min(u, 1 - u))


def inverted(function: Callable[[Floats], Floats], grid: Floats, levels: Floats) -> Floats:
    """Where a function that rises along the `grid` meets the `levels`, or comes nearest."""
    from scipy.optimize.elementwise import find_root

    known = np.fmax.accumulate(function(grid))
    above = np.clip(np.searchsorted(known, levels), 1, grid.size - 1)
    bracket = np.sort([grid[above - 1], grid[above]], axis=0)
    found = find_root(
        lambda x, level: function(x) - level,
        tuple(bracket),
        args=(levels,),
        tolerances={"xrtol": 1e-14, "fatol": 0.0},
        maxiter=100,
    )
    nearest = grid[above - (levels <= known[0])]
    return np.asarray(np.where(np.isfinite(found.x), found.x, nearest))


class Distribution:
    """A frozen continuous distribution, or a number for a constant; `frozen` is then None."""

    def __init__(self, dist: Any, name: str) -> None:
        self.frozen: Any = None if isinstance(dist, Real) else dist
        if not isinstance(dist, Real) and not all(
            hasattr(dist, method) for method in ("dist", "logpdf", "isf", "support")
        ):
            raise InputError(
                f"{name} must be a number, or a continuous distribution such as "
                f"scipy.stats.expon(scale=2), not {dist!r:.60}"
            )
        ends = (dist, dist) if self.frozen is None else dist.support()
        if np.shape(ends) != (2,) or not 0 <= ends[0] < math.inf:
            raise InputError(
                f"{name} must be a distribution of times, 0 or more, with valid parameters"
            )
        self.low, self.high = map(float, ends)

    @cached_property
    def rate(self) -> float:
        """Of an exponential distribution, and 0 for any other."""
        is_memoryless = self.frozen and self.frozen.dist.name == "expon" and self.low == 0
        return 1 / float(self.frozen.mean()) if is_memoryless else 0.0

    @cached_property
    def median(self) -> float:
        return float(self.frozen.median()) if self.frozen else self.low

    @cached_property
    def tables(self) -> Tables:
        return quantile_tables(self.quantile)

    def quantile(self, upper: bool, p: Floats) -> Floats:
        """Where a distribution has no formula for it, SciPy would search for one point at a time,
        and take the upper tail from ``1 - p``."""
        if self.frozen is None:
            return np.full(p.shape, self.low)
        direct, tail = ("isf", self.frozen.sf) if upper else ("ppf", self.frozen.cdf)
        owners = [x for x in type(self.frozen.dist).__mro__ if f"_{direct}" in vars(x)]
        with np.errstate(all="ignore"):
            times = getattr(self.frozen, direct)(p) if len(owners) > 1 else np.full(p.size, np.nan)
            if (lost := ~np.isfinite(times)).any():
                times[lost] = inverted(tail, self._grids[upper], p[lost])
        return np.asarray(np.clip(times, self.low, self.high))

    @cached_property
    def _grids(self) -> tuple[Floats, Floats]:
        """For each tail, times from its far end to beyond the median."""
        reach = self.median - self.low
        far, tails = [reach / 2, reach], [1.0, 0.5]
        # A tail that is computed as 1 - cdf stops falling, and may even come back.
        while 1e-290 < tails[-1] < (tails[-2] if tails[-1] < 1e-9 else 2) and far[-1] < 1e300:
            far.append(2 * far[-1])
            tails.append(self.frozen.sf(self.low + far[-1]))
        near = np.append(0.0, reach * 2.0 ** np.arange(-1000, 2))
        return np.unique(self.low + near), self.low + np.array(far[::-1])


Law = Distribution  # its name in stored pickles
