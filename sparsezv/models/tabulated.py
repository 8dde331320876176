"""Piecewise Chebyshev interpolation of functions of a positive number, for use in kernels.

A kernel cannot call SciPy, so it gets a table of whatever it needs from a distribution. Each power
of two is cut into 16 cells, so that the leading bits of a double name its cell, and powers and
logarithms are as smooth near zero as anywhere. A cell holds the polynomial of degree 7 through its
Chebyshev points. One that a kink or a jump spoils is halved until it is right or negligible.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from sparsezv.errors import SparseZVWarning
from sparsezv.linalg.equations import NONE
from sparsezv.runtime.jit import fma, inline, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints

_WITHIN = 48  # bits of a double that give its place in a cell
_NODES = chebyshev.chebpts2(8)  # the ends among them, so that no jump hides
_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(_NODES, 7))[-2:].T
_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, 7)).T
_ROUGH = 1e-3  # an error from which a straight line is safer than a polynomial
_MOST_CELLS, _HARMFUL = 2**18, 1e-5  # 16 MB of polynomials; the mean error that is warned of


class Tables(NamedTuple):
    """Of several functions. Outside its range, each is constant."""

    ranges: Ints  # a row for each function, with the bits of two doubles
    origins: Ints  # what turns the leading bits into a cell
    halves: Ints  # how far on the two halves of a cell are; 0 if it is whole
    powers: Floats  # a row for each cell, which spans -1 to 1

    @classmethod
    def joined(cls, parts: Sequence["Tables"]) -> "Tables":
        starts = np.cumsum([0, *(part.halves.size for part in parts)])
        moved = (x._replace(origins=x.origins + at) for x, at in zip(parts, starts, strict=False))
        return cls(*map(np.concatenate, zip(*moved, strict=True)))

    def at(self, k: int, x: Floats) -> Floats:
        return _values(self, k, np.array(x, float).ravel()).reshape(np.shape(x))


def tabulate(
    function: Callable[[Floats], Floats],
    low: float,
    high: float,
    *,
    relative: bool = False,
    tolerance: float = 1e-9,
    cdf: Callable[[Floats], Floats] = np.asarray,
    probes: Floats = NONE,
) -> Tables:
    """`cdf` is that of the arguments to come: a cell may miss the `tolerance` while its error times
    its probability is a thousandth of that. `probes` are where narrow features may lie."""
    ends = np.clip([low, high], 1e-300, 1e300)
    first, last = ends.view(np.int64) >> _WITHIN
    edges = (np.arange(first, last + 2) << _WITHIN).view(np.float64)
    lefts, widths = edges[:-1], np.diff(edges)
    probes = np.clip(probes, *ends)
    truths = function(probes) if probes.size else probes
    halves, powers, count, harm = list[Ints](), list[Floats](), 0, 0.0
    while lefts.size:
        checkpoint("tabulating a distribution")
        points = np.clip(lefts[:, None] + np.outer(widths, (_NODES + 1) / 2), *ends)
        y = function(points.ravel()).reshape(points.shape)
        rises = y - y[:, :1]
        fitted, errors = rises @ _POWERS, np.abs(rises @ _LAST_TERMS).sum(axis=1)
        fitted[:, 0] += y[:, 0]

        cells = np.searchsorted(lefts, probes, "right") - 1
        places = 2 * (probes - lefts[cells]) / widths[cells] - 1
        cells, places, wanted = (x[(cells >= 0) & (places < 1)] for x in (cells, places, truths))
        misses = polynomial.polyval(places, fitted[cells].T, tensor=False) - wanted
        np.maximum.at(errors, cells, np.abs(misses))
        errors /= np.maximum(np.abs(y).max(axis=1), 1e-300) if relative else 1.0

        harms, wrong = np.zeros(lefts.size), errors > tolerance
        if wrong.any():
            probs = np.abs(cdf(points[wrong, -1]) - cdf(points[wrong, 0]))
            harms[wrong] = np.minimum(errors[wrong], 1) * probs
        split = (harms > tolerance / 1000) & (widths > lefts * 2.0**-48) & (count < _MOST_CELLS)
        harm += harms[~split].sum()
        rough = errors > _ROUGH
        fitted[rough] = 0.0
        fitted[rough, :2] = y[rough][:, [0, -1]] @ np.array([[0.5, -0.5], [0.5, 0.5]])

        powers.append(fitted)
        halves.append(split * (lefts.size - np.arange(lefts.size) + 2 * np.cumsum(split) - 2))
        count += lefts.size
        lefts = (lefts[split, None] + np.outer(widths[split], [0, 0.5])).ravel()
        widths = np.repeat(widths[split] / 2, 2)
    if harm > _HARMFUL:
        message = f"a distribution is too irregular to tabulate well; it may be off by {harm:.1g}"
        warnings.warn(message, SparseZVWarning, stacklevel=2)
    ranges, origins = ends.view(np.int64)[None], np.array([-first])
    return Tables(ranges, origins, np.concatenate(halves), np.concatenate(powers))


@inline
def value(tables: Tables, k: int, x: float) -> float:
    ends, origin = tables.ranges[np.uint64(k)], tables.origins[np.uint64(k)]
    bits = min(max(np.float64(x).view(np.int64), ends[0]), ends[1])  # in the order of the doubles
    cell = np.uint64(origin + (bits >> _WITHIN))
    s = float(bits & (2**_WITHIN - 1)) * 2.0 ** (1 - _WITHIN) - 1.0
    while tables.halves[cell]:
        cell += np.uint64(tables.halves[cell] + (s >= 0))
        s = 2 * s + (1.0 if s < 0 else -1.0)
    c, square = tables.powers[cell], s * s  # Estrin's scheme
    low = fma(fma(c[3], s, c[2]), square, fma(c[1], s, c[0]))
    high = fma(fma(c[7], s, c[6]), square, fma(c[5], s, c[4]))
    return fma(high, square * square, low)


@kernel
def _values(tables: Tables, k: int, x: Floats) -> Floats:
    for i in range(x.size):
        x[i] = value(tables, k, x[i])
    return x


@kernel
def convolved(tables: Tables, x: Floats, shifts: Floats, weights: Floats) -> Floats:
    """The weighted sum of the first function at each `x` plus the `shifts`."""
    sums = np.zeros(x.size)
    for i in range(x.size):
        total = 0.0
        for j in range(shifts.size):
            total += weights[j] * value(tables, 0, x[i] + shifts[j])
        sums[i] = total
    return sums
