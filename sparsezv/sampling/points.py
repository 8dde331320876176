"""Antithetic variates and randomized quasi-Monte Carlo (section 6 of L'Ecuyer and Tuffin).

Each path alone has independent uniform numbers, so the mean over a group is unbiased. Groups are
randomised independently, and their spread gives the interval.

A lattice rule has the points ``i z / n + shift`` modulo 1, for ``i < n``. Its vector ``z`` is built
component by component, each making the least worst-case error in a Korobov space whose weights fall
with the step.

Such points can be too even to show their error. If a path has two outcomes, so has the mean of a
group, and one of those may be too rare to be seen. So each mean is jittered by a term of mean zero,
as large as the change that one path can make.
"""

from functools import cache

import numpy as np

from sparsezv.runtime.types import Floats, Ints

from .streams import subkey

#: The paths in a group: a power of two for Sobol points, and the prime below it for a lattice.
GROUPS = {"independent": 1, "antithetic": 2, "sobol": 1024, "lattice": 1021}
SAMPLINGS = tuple(GROUPS)
NO_POINTS = np.empty((0, 0), np.uint64)
_COORDINATES = 64  # later numbers of a path are independent, as even points gain little there


def points_of(sampling: str, key: int, first: int, count: int) -> Ints:
    """A row for each path of `count` groups, with its numbers as the upper halves of words."""
    if GROUPS[sampling] <= 2:
        return NO_POINTS
    make = _sobol if sampling == "sobol" else _lattice
    groups = [make(subkey(key, 0, k)) for k in range(first, first + count)]
    return np.asarray(np.concatenate(groups) << np.uint64(32))


def means_of(values: Floats, sampling: str, key: int, first: int) -> Floats:
    """From a column for each path, one for each group."""
    if (size := GROUPS[sampling]) == 1:
        return values
    grouped = values.reshape(len(values), -1, size)
    means, k = np.asarray(grouped.mean(axis=2)), np.arange(grouped.shape[1])
    if size > 2:
        reach = grouped[:, k, grouped[0].argmax(axis=1)] - grouped[:, k, grouped[0].argmin(axis=1)]
        jitter = np.array([subkey(key, 1, first + i) for i in k.tolist()]) * 2.0**-61 - 1
        means += jitter * reach / size
    return means


def _sobol(seed: int) -> Ints:
    from scipy.stats.qmc import Sobol

    points = Sobol(_COORDINATES, bits=32, rng=seed).random(GROUPS["sobol"])
    return np.asarray(points * 2.0**32, np.uint64)


def _lattice(seed: int) -> Ints:
    shift = np.random.default_rng(seed).integers(2**32, size=_COORDINATES)
    return np.asarray((_unshifted(GROUPS["lattice"]) + shift) % 2**32, np.uint64)


@cache
def _unshifted(n: int) -> Ints:
    """`n` is prime. As ``z`` and ``n - z`` are equally good, half of the candidates are tried."""
    i, candidates = np.arange(n), np.arange(1, n // 2 + 1)
    x = np.outer(candidates, i) % n / n
    bernoulli, products, z = x * x - x + 1 / 6, np.ones(n), list[int]()
    for step in range(_COORDINATES):
        errors = np.round((bernoulli * products).sum(axis=1), 10)  # ties are broken alike anywhere
        errors[np.array(z, int) - 1] = np.inf
        z.append(int(candidates[errors.argmin()]))
        products *= 1 + bernoulli[z[-1] - 1] * 6 / (2 + step)
    return np.asarray(np.outer(i, z) % n * 2**32 // n)
