"""The exact central moments of an importance sampling estimator, by linear systems.

Split the output into its mean and a deviation, ``V(x) = u(x) + E(x)``. Along an edge::

    E(x) = D + weight E(y) + link E'(y),    D = reward + weight u(y) + link u'(y) - u(x)

and likewise for the driver ``V'``. Raising this to a power and taking means gives, for each moment,
a system ``m = rhs + H m`` whose right-hand side holds only lower moments. For the variance without
a link it is ``v = Var[reward + weight u(y)] + (prob weight**2) v``. Nothing is found as a small
difference of large moments, so a variance of 1e-20 times the squared mean keeps its digits.
"""

import math
from dataclasses import replace
from functools import partial, reduce
from itertools import product

import numpy as np
import scipy.sparse as sp

from sparsezv.linalg import graph
from sparsezv.linalg.equations import NONE, Equations
from sparsezv.linalg.matrices import canonical
from sparsezv.linalg.perron import perron_value
from sparsezv.linalg.scaled import Scaled, row_sums, row_terms
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import in_halves
from sparsezv.runtime.types import Floats, Ints

from .experiment import Spread
from .series import Series
from .weighting import Output, Walk

_VARIANCE_TOL, _HIGHER_TOL = 1e-9, 1e-6  # higher moments only set the limits of a check
_SAFE = 1e-50, 1e50  # weights whose fourth powers are safe to multiply
_CACHED = 2**17  # doubles: a megabyte, so that a product stays in the cache


class Recursion:
    def __init__(
        self, series: Series, output: Output, mean: Scaled, driver_mean: Scaled | None = None
    ) -> None:
        """The means are for each node, in the walk's units."""
        self._walk = walk = series.walk
        self._series, self._degrees, self._output = series, np.diff(walk.indptr), output
        self._driver = walk.outputs[output.driver] if output.link.size else None
        self._bits = np.zeros(walk.live.size, np.int64)
        least = output.weight.min(where=output.weight > 0, initial=1.0)
        if self._driver is None and not _SAFE[0] < least <= output.weight.max(initial=1) < _SAFE[1]:
            mean = self._rescale(mean)
        self._mean, output = mean, self._output
        products = [(output.weight, mean)]
        self._driver_deviation = NONE, self._bits
        if self._driver is not None and driver_mean is not None:
            products.append((output.link, driver_mean))
            self._driver_deviation = self._deviations(
                self._driver.reward, [(self._driver.weight, driver_mean)]
            )
        self._deviation = self._deviations(output.reward, products)
        self._known: dict[tuple[int, int], Scaled] = {}

    def spread(self, *, thorough: bool) -> Spread:
        """The central moments from the start, in the walk's units there."""
        start = self._walk.start
        second = self._moment(2, 0)[start]
        fourth = (
            second if second.mantissas[0] == math.inf or not thorough else self._moment(4, 0)[start]
        )
        return Spread(self._mean[start], second, fourth).times(Scaled.of(1.0, self._bits[start]))

    def _rescale(self, mean: Scaled) -> Scaled:
        """Take the means as units, which brings extreme weights near 1."""
        self._bits = bits = np.where(mean.mantissas == 0, 0, mean.bits)
        here = np.repeat(bits, self._degrees)
        reward = Scaled.of(self._output.reward).floats(here)
        weight = Scaled.of(self._output.weight).floats(here - bits[self._walk.indices])
        self._output = Output(reward, np.minimum(weight, 1e70))
        return mean.shifted(-bits)

    def _deviations(
        self, reward: Floats, products: list[tuple[Floats, Scaled]]
    ) -> tuple[Floats, Ints]:
        walk = self._walk
        terms, bits = row_terms(walk.indptr, walk.indices, reward, products)
        in_halves(partial(_centre, walk.indptr, walk.prob, terms), bits.size, terms.size)
        return terms, bits

    def _moment(self, i: int, j: int) -> Scaled:
        """The mean of ``E**i E'**j`` from each node."""
        if (i, j) not in self._known:
            terms = (
                self._term(i, j, p, q, t)
                for p, q, t in product(
                    range(i + 1), range(i + 1 if self._driver else 1), range(j + 1)
                )
                if p + q <= i and (p, q, t) != (0, 0, j) and (i - p) + t != 1
            )
            rhs = sum(terms, next(terms))
            factors = _product([self._output.weight] * i + self._driver_weights(j))
            tol = _VARIANCE_TOL if i + j == 2 else _HIGHER_TOL
            self._known[i, j] = self._series.sum(factors, rhs, tol)
        return self._known[i, j]

    def _driver_weights(self, times: int) -> list[Floats]:
        return [self._driver.weight] * times if self._driver else []

    def _term(self, i: int, j: int, p: int, q: int, t: int) -> Scaled:
        """The term ``D**p (link E')**q (weight E)**r D'**(j - t) (weight' E')**t``."""
        walk, r = self._walk, i - p - q
        (D, bits), (driven, driver_bits) = self._deviation, self._driver_deviation
        factors = [walk.prob, *[D] * p, *[self._output.link] * q, *[self._output.weight] * r]
        factors += [driven] * (j - t) + self._driver_weights(t)
        coefficients = _product(factors, math.comb(i, p) * math.comb(i - p, q) * math.comb(j, t))
        own: Ints | int = 0
        if r + q + t:
            coefficients, own = row_terms(
                walk.indptr, walk.indices, NONE, [(coefficients, self._moment(r, q + t))]
            )
        with np.errstate(invalid="ignore"):
            return Scaled.of(
                row_sums(walk.indptr, coefficients), own + p * bits + (j - t) * driver_bits
            )


def _product(factors: list[Floats], number: float = 1.0) -> Floats:
    result = np.empty(factors[0].size)

    def multiply(low: int, high: int) -> None:
        for first in range(low, high, _CACHED):
            part = slice(first, min(first + _CACHED, high))
            np.multiply(factors[0][part], number, out=result[part])
            for factor in factors[1:]:
                result[part] *= factor[part]

    in_halves(multiply, result.size, result.size)
    return result


def second_moment_radius(walk: Walk) -> float:
    """The spectral radius of ``prob * weight**2`` on the nodes that the start reaches."""
    H = walk.prob * np.max([output.weight for output in walk.outputs], axis=0) ** 2
    eq = Equations(walk.indptr, walk.indices, H, H, True, walk.indptr[:1], NONE)
    states = graph.components(eq, walk.live, np.arange(walk.live.size) == walk.start).states
    matrix = sp.csr_array((H, walk.indices, walk.indptr), shape=(walk.live.size,) * 2)
    return perron_value(canonical(matrix[states][:, states]), 1e-6)


def path_length(walk: Walk, *, thorough: bool) -> Spread:
    """The moments of the number of transitions. A path also ends where all its weights are zero."""
    ends = reduce(np.logical_and, [output.weight == 0 for output in walk.outputs])
    series = Series(replace(walk, indices=np.where(ends, walk.start + 1, walk.indices)))
    mean = series.sum(NONE, Scaled.of(walk.live), _VARIANCE_TOL)
    idle = Spread.of(-walk.idle_steps)
    if not thorough:
        return Spread.of(float(mean[walk.start])).plus(idle)
    counter = Output(np.ones(ends.size), 1.0 - ends)
    return Recursion(series, counter, mean).spread(thorough=True).plus(idle)


@kernel
def _centre(indptr: Ints, prob: Floats, terms: Floats, low: int, high: int) -> None:
    """Subtract each row's mean. Measuring from the likeliest edge keeps equal terms equal."""
    for x in range(low, high):
        first, end = np.uint64(indptr[x]), np.uint64(indptr[x + 1])
        greatest, base, mean = -1.0, 0.0, 0.0
        for e in range(first, end):
            if prob[e] > greatest:
                greatest, base = prob[e], terms[e]
        for e in range(first, end):
            mean += prob[e] * (terms[e] - base)
        for e in range(first, end):
            terms[e] = terms[e] - base - mean
