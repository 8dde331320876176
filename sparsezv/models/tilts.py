"""Exponential tilting of any distribution, by quadrature over its quantiles.

Integrals are taken over the probability ``p`` of each tail, whose quantile is ``Q``. The
distribution tilted by ``theta`` gives that tail the probability::

    W(p) = integral from 0 to p of exp(theta Q(s)) ds / E exp(theta X)

Gauss's rule on narrow cells gives ``W``, and its inverse the quantiles of the tilt.
"""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsezv.errors import positive_number
from sparsezv.runtime.types import Floats

from .distributions import Distribution, inverted, quantile_tables
from .tabulated import Tables, tabulate

_CELLS = 4096  # of a quadrature: more are more accurate at a kink, and slow each tilt
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Tiltable(Distribution):
    def __init__(self, dist: Any, name: str) -> None:
        super().__init__(dist, name)
        self.mean = float(dist.mean()) if self.frozen else positive_number(dist, name)
        self.variance = float(dist.var()) if self.frozen else 0.0

    @cached_property
    def _top(self) -> float:
        """About the greatest time whose tail can be computed."""
        times = self.median * 1.05 ** np.arange(5000)
        with np.errstate(all="ignore"):
            return float(times[np.cumprod(self.frozen.sf(times) > 1e-280).sum() - 1])

    @cached_property
    def tail_rate(self) -> float:
        """The rate at which the far tail falls; 0 if ever more slowly, so that it has no tilt."""
        if self.high < math.inf:
            return math.inf
        times = self._top * np.array([0.225, 0.45, 0.9])
        near, far = -np.diff(np.log(self.frozen.sf(times))) / np.diff(times)
        return float(far) if far > 0.97 * near else 0.0

    @cached_property
    def edges(self) -> tuple[Floats, Floats]:
        """Of the cells of each tail, as probabilities that rise to a half."""
        lower = np.union1d(np.linspace(0, 0.5, _CELLS // 2 + 1), 2.0 ** -np.arange(2, 60, 0.25))
        if self.high < math.inf:
            return lower, lower
        with np.errstate(all="ignore"):
            far = self.frozen.sf(np.linspace(self.median, self._top, 4 * _CELLS))
        upper = np.union1d(lower, far[far < 1 / _CELLS])
        return lower, upper[upper >= far[-1]]

    @cached_property
    def tables(self) -> Tables:
        return quantile_tables(self.quantile, min(2.0**-64, self.edges[1][0] or 1.0))

    def gauss(self, upper: bool, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
        """Times and their masses, along a last axis, for stretches of a tail."""
        widths = (ends - starts)[..., None] / 2
        times = self.tables.at(int(upper), starts[..., None] + widths * (_NODES + 1))
        return times, widths * _WEIGHTS

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """Rising times, and their masses."""
        if not self.frozen:
            return np.array([self.mean]), np.ones(1)
        lower, upper = (self.gauss(bool(k), p[:-1], p[1:]) for k, p in enumerate(self.edges))
        times, masses = (np.append(a, b.ravel()[::-1]) for a, b in zip(lower, upper, strict=True))
        return times[masses > 0], masses[masses > 0]

    def log_mgf(self, theta: float) -> float:
        """The cumulant generating function; ``inf`` where the tilt reaches beyond the cells."""
        times, masses = self.quadrature
        logs = np.log(masses) + theta * times
        if theta > 0 and self.tail_rate < math.inf and logs[-4:].max() > logs.max() - 25:
            return math.inf
        return float(logs.max() + np.log(np.exp(logs - logs.max()).sum()))


class Tilt:
    """The distribution whose density is that of `base` times ``exp(theta * time)``, normalised."""

    def __init__(self, base: Tiltable, theta: float) -> None:
        self.base, self._theta, self._log_mgf = base, theta, base.log_mgf(theta)

    def _tilted(self, times: Floats, masses: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(np.exp(np.log(masses) + self._theta * times - self._log_mgf))

    @cached_property
    def _at_edges(self) -> list[Floats]:
        cells = (self.base.gauss(bool(k), p[:-1], p[1:]) for k, p in enumerate(self.base.edges))
        return [np.append(0.0, self._tilted(*x).sum(axis=1).cumsum()) for x in cells]

    def _prob(self, upper: bool, p: Floats) -> Floats:
        """``W``: the tilted probability of a tail."""
        edges = self.base.edges[upper]
        cells = np.searchsorted(edges, p := np.maximum(p, edges[0]), "right") - 1
        rest = self._tilted(*self.base.gauss(upper, edges[cells], p)).sum(axis=-1)
        return np.asarray(self._at_edges[upper][cells] + rest)

    def _quantile(self, upper: bool, p: Floats) -> Floats:
        times, beyond = np.empty(p.size), p > self._at_edges[upper][-1]
        for side, chosen, levels in (upper, ~beyond, p), (not upper, beyond, 1 - p):
            own = inverted(partial(self._prob, side), self.base.edges[side], levels[chosen])
            times[chosen] = self.base.tables.at(int(side), own)
        return times

    @cached_property
    def tables(self) -> Tables:
        """The quantiles."""
        tilts = self.base.frozen and self._theta
        return quantile_tables(self._quantile) if tilts else self.base.tables

    def quadrature(self) -> tuple[Floats, Floats]:
        """Without the times that have next to no mass."""
        times, masses = self.base.quadrature
        masses = self._tilted(times, masses)
        return times[masses > 1e-15], masses[masses > 1e-15]

    def cdf(self) -> Tables:
        """The distribution function, unless the time is constant."""
        dist, median = self.base.frozen, self.base.median

        def below(times: Floats) -> Floats:
            probs, upper = np.empty(times.size), times > median
            with np.errstate(all="ignore"):
                probs[~upper] = self._prob(False, dist.cdf(times[~upper]))
                probs[upper] = 1 - self._prob(True, dist.sf(times[upper]))
            return probs

        low, high = (float(self.tables.at(k, np.zeros(1))[0]) for k in (0, 1))
        return tabulate(below, low, high, cdf=lambda times: below(times) + times / high)
