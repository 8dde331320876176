"""Distributions of nonnegative times from scipy.stats, and their exponential tilts."""

import math
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from sparsezv.errors import InputError, positive_number
from sparsezv.runtime.types import Floats, Ints

_CELLS = 4096


def checked(law: Any, name: str) -> Any:
    """A frozen continuous distribution of nonnegative times."""
    if not all(hasattr(law, method) for method in ("dist", "logpdf", "isf", "support")):
        raise InputError(
            f"{name} must be a continuous law such as scipy.stats.expon(scale=2), not {law!r:.60}"
        )
    if not law.support()[0] >= 0:
        raise InputError(f"{name} must be a law of times, 0 or more, with valid parameters")
    return law


class Tiltable:
    """A law, or a constant, cut into narrow cells. They give integrals by Gauss's rule in the
    quantiles, and an envelope for drawing from a tilt by rejection."""

    def __init__(self, law: Any, name: str) -> None:
        self.law: Any = None if isinstance(law, Real) else checked(law, name)
        self.mean = float(law.mean()) if self.law else positive_number(law, name)
        self.variance = float(law.var()) if self.law else 0.0

    @cached_property
    def _top(self) -> float:
        """About the greatest time whose tail can be computed."""
        times = self.law.median() * 1.05 ** np.arange(5000)
        with np.errstate(all="ignore"):
            return float(times[: max(int((self.law.sf(times) > 1e-280).argmin()), 1)][-1])

    @cached_property
    def tail_rate(self) -> float:
        """The rate at which the far tail falls; 0 if ever more slowly, so that it has no tilt."""
        if not self.law or self.law.support()[1] < math.inf:
            return math.inf
        times = self._top * np.array([0.225, 0.45, 0.9])
        near, far = -np.diff(np.log(self.law.sf(times))) / np.diff(times)
        return float(far) if far > 0.97 * near else 0.0

    @cached_property
    def _cells(self) -> tuple[Floats, Floats, Floats, Ints]:
        """The times at the edges. For each cell: its mass, the lesser tail beside it, and whether
        that is the upper tail."""
        law, small = self.law, 2.0 ** -np.arange(2.0, 60, 0.25)
        evenly = np.linspace(0, 0.5, _CELLS // 2 + 1)
        with np.errstate(all="ignore"):
            far = law.sf(np.linspace(law.median(), self._top, 4 * _CELLS))
            lower = np.unique(np.concatenate([evenly, small]))
            far = far[(far > 0) & (far < 1 / _CELLS)]
            upper = np.unique(np.concatenate([evenly[1:], small, far]))[::-1]
            upper = upper[np.isfinite(law.isf(upper))]
            edges = np.concatenate([law.ppf(lower), law.isf(upper[1:])])
        masses = np.concatenate([np.diff(lower), -np.diff(upper)])
        return (
            edges,
            masses,
            np.concatenate([lower[:-1], upper[1:]]),
            np.arange(masses.size) >= lower.size - 1,
        )

    def _within(self, cells: Ints, fractions: Floats) -> Floats:
        _, masses, tails, is_upper = self._cells
        p = tails[cells] + fractions * masses[cells]
        upper = is_upper[cells]
        times = np.empty(cells.size)
        times[upper], times[~upper] = self.law.isf(p[upper]), self.law.ppf(p[~upper])
        return times

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """Times and their masses."""
        if not self.law:
            return np.array([self.mean]), np.ones(1)
        (nodes, weights), masses = np.polynomial.legendre.leggauss(4), self._cells[1]
        times = self._within(
            np.repeat(np.arange(masses.size), 4), np.tile((nodes + 1) / 2, masses.size)
        )
        return times, np.outer(masses, weights / 2).ravel()

    def log_mgf(self, theta: float) -> float:
        """``inf`` where the tilt reaches beyond the cells."""
        times, masses = self.quadrature
        logs = np.log(masses) + theta * times
        if theta > 0 and self.tail_rate < math.inf and logs[-4:].max() > logs.max() - 25:
            return math.inf
        return float(logs.max() + np.log(np.exp(logs - logs.max()).sum()))

    def cdf(self, times: Floats) -> Floats:
        return np.asarray(self.law.cdf(times) if self.law else times >= self.mean, float)


class Tilt:
    """The law whose density is that of `base` times ``exp(theta * time)``, normalised."""

    def __init__(self, base: Tiltable, theta: float) -> None:
        self._base, self._theta = base, theta
        if base.law:
            edges, masses = base._cells[:2]
            self._peaks = theta * (edges[1:] if theta > 0 else edges[:-1])
            logs = np.log(masses) + self._peaks
            self._cumulative = np.cumsum(np.exp(logs - logs.max()))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        times, missing = np.full(count, self._base.mean), np.arange(count if self._base.law else 0)
        while missing.size:
            pick, fraction, trial = rng.random((3, missing.size))
            cells = np.searchsorted(self._cumulative, pick * self._cumulative[-1])
            times[missing] = self._base._within(cells, fraction)
            missing = missing[trial > np.exp(self._theta * times[missing] - self._peaks[cells])]
        return times
