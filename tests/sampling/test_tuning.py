"""The best member of a family of proposals."""

import math

import numpy as np
import pytest

import sparsezv as zv
from bench import gallery
from sparsezv import adaptive, measures, proposals
from sparsezv.sampling import tuning
from tests.references import INVENTORY, INVENTORY_KERNEL, near


def kernel_at(x):
    shares = INVENTORY * np.exp(np.reshape(x, (4, 4)))
    return proposals.Kernel(shares / shares.sum(axis=1, keepdims=True))


@pytest.mark.parametrize(
    "measure", [measures.LongRun([3], regenerate_at=1), measures.Reward([1, -2, 3, 1], stop=[2])]
)
def test_the_gradient_of_the_work_against_differences(measure):
    def family(x):
        return zv.Sampler(zv.Chain.from_probabilities(INVENTORY), measure, kernel_at(at(x)))

    def at(x):
        return x @ np.random.default_rng(1).normal(size=(2, 16))

    x, free = np.array([0.03, -0.05]), np.array([[-np.inf, np.inf]] * 2)
    found = tuning.gradient(lambda x: family(x)._experiment, x, free, family(x)._experiment)
    works = [[family(x + s * h).moments().work for s in (-1e-5, 1e-5)] for h in np.eye(2)]
    assert found == near(np.diff(np.log(works)).ravel() / 2e-5, 1e-5)


def test_the_best_tilt_of_a_random_walk_swaps_its_chances():
    """Section 7 of Glynn and Iglehart. On the way, the search meets infinite variances."""
    chain, levels = gallery.birth_death(41, 0.3, 0.7), np.arange(41)
    asked = measures.Reach([40], avoid=[0])
    found = adaptive.best_parameters(chain, asked, lambda x: proposals.Tilted(x, levels), 0.2)
    works = [
        zv.Sampler(chain, asked, proposals.Tilted(found.parameters[0] + x, levels)).moments().work
        for x in (-1e-3, 0, 1e-3)
    ]
    assert works[0] > works[1] < works[2]
    assert found.parameters[0] == near(math.log(7 / 3), 0.02)
    assert found.relative_stds[-1] < 1e-3 * found.relative_stds[0]
    with pytest.raises(zv.SamplerError, match="infinite at the start"):
        adaptive.best_parameters(chain, asked, lambda x: proposals.Tilted(x, levels), 3)


def test_best_parameters_with_bounds_and_within_a_time_bound():
    chain, asked = zv.Chain.from_rates([[0, 1e-3], [0, 0]]), measures.Reach([1], horizon=1)

    def best(**options):
        rates = lambda x: proposals.Rates([[0, x], [0, 0]])  # noqa: E731
        return adaptive.best_parameters(chain, asked, rates, 1.0, estimator="path", **options)

    x = np.linspace(0.01, 4, 40_000)
    second = 1e-6 / x * np.expm1(x - 2e-3) / (x - 2e-3)
    work = (second - math.expm1(-1e-3) ** 2) * -np.expm1(-x)
    assert best().parameters == near([x[work.argmin()]], 1e-3)
    assert best(bounds=(0.5, 1.1)).parameters == near([1.1], 1e-9)


@pytest.mark.long
def test_a_better_kernel_than_that_of_glynn_and_iglehart():
    chain, asked = zv.Chain.from_probabilities(INVENTORY), measures.LongRun([3], regenerate_at=3)
    found = adaptive.best_parameters(chain, asked, kernel_at, np.zeros(16), estimator="product")
    ours, theirs = (
        zv.Sampler(chain, asked, x, estimator="product").moments().work
        for x in (found.proposal, proposals.Kernel(INVENTORY_KERNEL))
    )
    assert ours < theirs
