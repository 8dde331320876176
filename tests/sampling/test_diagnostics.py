import numpy as np
import pytest

import sparsezv as zv
from bench import gallery
from sparsezv import diagnostics, measures, proposals
from tests.references import INVENTORY, INVENTORY_KERNEL, assert_covers, near

CHAIN, F = zv.Chain.from_probabilities(INVENTORY), np.array([1, 2, 0.5, 3])
CHANGE = np.array([[1, 0, 0, -1], [1, -1, 0, 0], [0, 1, -1, 0], [0, 1, 0, -1]])


@pytest.mark.parametrize("estimator", ["cumulative", "long-run", "terminal", "gradient"])
def test_theorems_2_3_and_5_of_glynn(estimator):
    growth = diagnostics.variance_growth(CHAIN, INVENTORY_KERNEL, F, derivative=CHANGE)
    ratios = growth.variances(4000, estimator) / growth.asymptotes(4000, estimator)
    assert growth.rate == near(1.124503141475, 1e-10)
    limit = 2 * ratios[3999] - ratios[1999]  # the rest falls like 1 / n
    assert limit == near(1, 1e-4)


def test_a_reward_whose_mean_vanishes():
    first, second = (
        diagnostics.variance_growth(CHAIN, INVENTORY_KERNEL, f).constants["cumulative"]
        for f in (F, 1.0)
    )
    growth = diagnostics.variance_growth(CHAIN, INVENTORY_KERNEL, F - np.sqrt(first / second))
    assert growth.powers["cumulative"] == 1 and growth.variances(3000)[-1] == near(
        growth.asymptotes(3000)[-1], 0.005
    )


def test_growth_agrees_with_the_product_sampler():
    growth = diagnostics.variance_growth(CHAIN, INVENTORY_KERNEL, F)
    for name, measure in (
        ("cumulative", measures.Cumulative(F, 12)),
        ("terminal", measures.Instant(F, 12)),
    ):
        sampler = zv.Sampler(
            CHAIN, measure, proposals.Kernel(INVENTORY_KERNEL), estimator="product"
        )
        assert growth.variances(12, name)[-1] == near(sampler.moments().variance, 1e-8)
    assert growth.best_length(1e9) == near(
        (np.log(1e9) - 3 * np.log(np.log(1e9))) / np.log(1.124503141475), 1e-9
    )


def test_whether_cycles_have_a_finite_variance():
    K = INVENTORY_KERNEL.copy()
    K[2] = [0.45, 0.45, 0.1, 0]
    growth = diagnostics.variance_growth(CHAIN, K, F)
    finite = [
        zv.Sampler(CHAIN, measures.LongRun(reward=F, regenerate_at=x), proposals.Kernel(K))
        .moments()
        .variance
        < np.inf
        for x in range(4)
    ]
    assert (
        finite
        == [growth.regenerative_radius(x) < 1 for x in range(4)]
        == [False, False, True, False]
    )


WALK = gallery.birth_death(30, 1, 3, initial=4)
COST = measures.Reward(1.2 ** np.arange(30), stop=[0])


def test_the_best_lyapunov_constants():
    u, proposal = 1.25 ** np.arange(30), proposals.Approximate(1.25 ** np.arange(30))
    found = diagnostics.lyapunov_constants(WALK, COST, u)
    exact = zv.Sampler(WALK, COST, proposal).moments()
    assert exact.mean <= found.mean.limit <= found.c1 * u[4] * (1 + 1e-12)
    assert exact.variance + exact.mean**2 <= found.second_moment.limit < np.inf
    assert not diagnostics.lyapunov(WALK, COST, proposal, v1=0.999 * found.c1 * u).mean.holds
    assert not diagnostics.lyapunov(
        WALK, COST, proposal, v1=found.c1 * u, v2=0.999 * found.c2 * u**2
    ).second_moment.holds


def test_termination():
    v = np.arange(30.0)
    found = diagnostics.lyapunov(WALK, COST, proposals.Crude(), termination=v).termination
    assert found.holds and found.limit == near(8, 1e-9)
    v[17] = 15
    found = diagnostics.lyapunov(WALK, COST, proposals.Crude(), termination=v).termination
    assert (found.holds, found.worst, found.limit) == (False, "state 17", np.inf)


def repair(scale):
    return gallery.priority_repair(2, 2, scale)


@pytest.mark.parametrize("proposal", [proposals.Crude(), proposals.FailureBiasing()])
@pytest.mark.parametrize(
    "text", ['P=? [ X (!"new" U "down") ]', 'T=? [ F "down" ]', 'S=? [ "down" ]']
)
def test_likelihood_ratio_gradients_and_surfaces(text, proposal):
    chain, direction = repair(0.03), (repair(0.06).matrix - repair(0.03).matrix) / 0.03
    found = diagnostics.likelihood_gradient(chain, text, direction, proposal, n=200_000, rng=1)
    assert_covers(found, zv.gradient(chain, text).along(direction))
    surface = diagnostics.response_surface(chain, text, repair, [0.029, 0.033], proposal, rng=1)
    for scale, estimate in zip(surface.parameters, surface.estimates, strict=True):
        assert_covers(estimate, zv.solve(repair(scale), text).value)


def test_a_surface_warns_of_infinite_variance():
    def chain_at(p):
        return zv.Chain.from_probabilities([[p, 1 - p], [0, 1]])

    with pytest.warns(zv.SparseZVWarning, match="infinite at 0.71;"):  # where p**2 / 0.5 > 1
        assert diagnostics.response_surface(
            chain_at(0.5), measures.MeanTime([1]), chain_at, [0.7, 0.71], n=100, rng=1
        ).finite == (True, False)
