"""Controls and groups of paths, in cycles and within time bounds."""

import itertools

import numpy as np
import pytest
from sparsezv.controls import LikelihoodRatio, Martingale

import sparsezv as zv
from bench import gallery
from sparsezv import measures, proposals
from sparsezv.sampling import points
from tests.references import INVENTORY, INVENTORY_KERNEL, assert_covers, near, transient
from tests.sampling.test_timed import CHAIN, MISSION, OTHER, F

STOCK, KERNEL = zv.Chain.from_probabilities(INVENTORY), proposals.Kernel(INVENTORY_KERNEL)
SHARE = measures.LongRun([3], regenerate_at=0)
WALK, STEPS = gallery.birth_death(8, 1, 1.3), np.arange(8.0)
RUIN = measures.Reach([7], avoid=[0])


def assert_exact(sampler, truth):
    found = sampler.run(2000, rng=1)
    assert sampler.moments().relative_std < 1e-6 and found.relative_std < 1e-6
    assert found.mean == near(truth, 1e-7)


def test_the_solution_of_poissons_equation_leaves_no_variance_in_cycles():
    v = np.linalg.lstsq(np.eye(4) - INVENTORY, np.eye(4)[3] - 8 / 23)[0] + 5
    for proposal, control in itertools.product(
        [proposals.Crude(), KERNEL], [Martingale(v), Martingale(np.eye(4))]
    ):
        assert_exact(zv.Sampler(STOCK, SHARE, proposal, control=control), 8 / 23)


def test_a_control_for_a_mean_time_in_cycles():
    chain, until = gallery.birth_death(5, 1, 2, initial=0), measures.MeanTime([4])
    exact = zv.solve(chain, until, all_states=True)
    sampler = zv.Sampler(chain, until, regenerative=True, control=Martingale(exact.values))
    assert_exact(sampler, exact.value)
    rare = zv.solve(chain, measures.Reach([4], avoid=[0]), all_states=True).values
    plain, controlled = (
        zv.Sampler(chain, until, proposals.FailureBiasing(), control=x)
        for x in (None, Martingale(rare))
    )
    assert controlled.moments().variance < 0.7 * plain.moments().variance
    assert controlled.check(20_000, rng=1).verdict == "agrees"


def test_the_controls_of_glynn_and_iglehart_reach_their_least_variance():
    """Against a plain simulation and regression, in NumPy."""
    rng, K, f = np.random.default_rng(1), INVENTORY_KERNEL, np.eye(4)[3]
    n = 400_000
    x, L, going = np.zeros(n, int), np.ones(n), np.arange(n)
    sums = np.zeros((4, n))  # of f and of 1, filtered and plain
    while going.size:
        here, ones = x[going], np.ones(going.size)
        sums[:, going] += f[here] * L[going], L[going], f[here], ones
        x[going] = (rng.random(going.size)[:, None] > K.cumsum(axis=1)[here]).sum(axis=1)
        L[going] *= INVENTORY[here, x[going]] / K[here, x[going]]
        going = going[x[going] != 0]
    target = (sums[0] - 8 / 23 * sums[1]) / sums[1].mean()
    known = np.column_stack([L - 1, *(sums[2:] * L - sums[:2])])
    least, alone = (np.linalg.lstsq(x, target)[1][0] / n for x in (known, known[:, :1]))
    sampler = zv.Sampler(STOCK, SHARE, KERNEL, control=LikelihoodRatio(paths=100_000))
    assert sampler.moments().variance == near(least, 0.1) and least < 0.9 * alone
    assert sampler.check(50_000, rng=1).verdict != "disagrees"
    assert_covers(sampler.run(50_000, rng=1), 8 / 23)


def test_parameters_that_enter_nonlinearly():
    control = Martingale(lambda p: p[0] * (p[1] ** STEPS - 1), parameters=[0.1, 1.1], paths=500)
    assert_exact(zv.Sampler(WALK, RUIN, control=control), 0.3 / (1.3**7 - 1))
    with pytest.raises(zv.InputError, match="give parameters="):
        zv.Sampler(WALK, RUIN, control=Martingale(lambda p: p * STEPS))
    with pytest.raises(zv.InputError, match="v a function of them"):
        zv.Sampler(WALK, RUIN, control=Martingale(STEPS, parameters=[1]))


def test_parameters_within_a_time_bound():
    """Two states: the chance of the second falls off geometrically in the time left."""
    chain, f = zv.Chain.from_probabilities([[0.9, 0.1], [0.2, 0.8]]), np.array([0, 1.0])

    def v(p):
        return lambda left: p[0] + (f - p[0]) * p[1] ** left

    control = Martingale(v, parameters=[0.5, 0.5], paths=200)
    assert_exact(zv.Sampler(chain, measures.Instant(f, 6), control=control), (1 - 0.7**6) / 3)


def test_exact_values_by_time_left_as_a_control():
    def by_step(left):
        return sum((np.linalg.matrix_power(INVENTORY, k) @ F for k in range(int(left))), 0 * F)

    spread = zv.Chain.from_probabilities(INVENTORY, initial=[0.5, 0.2, 0.3, 0])
    sampler = zv.Sampler(spread, measures.Cumulative(F, 7), KERNEL, control=Martingale(by_step))
    assert_exact(sampler, spread.initial @ by_step(7))
    down, asked = CHAIN.labels["down"], 'P=? [ F<=3 "down" ]'
    control = Martingale(lambda left: transient(CHAIN, left, down)[:, 3])
    found = zv.Sampler(CHAIN, asked, control=control).check(20_000, rng=1)
    assert found.verdict == "agrees"
    plain = zv.Sampler(CHAIN, asked, estimator="filtered").moments()
    assert found.exact.variance < 0.2 * plain.variance


@pytest.mark.parametrize("control", [Martingale(F), Martingale(np.eye(4)), LikelihoodRatio()])
def test_any_control_is_unbiased_over_phases(control):
    for model, asked in (MISSION, 'P=? [ F "down" ]'), (CHAIN, 'R{"both"}=? [ C<=2 ]'):
        sampler = zv.Sampler(model, asked, proposals.Rates(OTHER), control=control)
        found = sampler.check(20_000, rng=1)
        assert found.verdict == "agrees"
        assert found.simulated.variance == near(found.exact.variance, 0.15)


GROUPED = {
    "paths": (WALK, RUIN, {}),
    "cycles": (STOCK, measures.LongRun([3], regenerate_at=1), {}),
    "steps": (STOCK, measures.Cumulative(F, 4), {}),
    "product": (STOCK, measures.Cumulative(F, 4), {"proposal": KERNEL, "estimator": "product"}),
    "time": (CHAIN, measures.Cumulative("f", 1), {}),
    "guided": (CHAIN, 'P=? [ F[0.5,1] "down" ]', {"proposal": proposals.ExponentialHorizon()}),
}


@pytest.mark.parametrize(
    "sampling", ["antithetic", pytest.param("sobol", marks=pytest.mark.long), "lattice"]
)
@pytest.mark.parametrize("case", GROUPED)
def test_groups_are_unbiased_and_points_cut_the_variance(case, sampling):
    model, asked, options = GROUPED[case]
    options = {"estimator": "filtered"} | options
    found = zv.Sampler(model, asked, sampling=sampling, **options).run(40_000, rng=1)
    assert_covers(found, zv.solve(model, asked).value)
    plain = zv.Sampler(model, asked, **options).moments()
    assert found.steps == near(plain.steps, 0.03)
    assert sampling == "antithetic" or found.variance < 0.7 * plain.variance


@pytest.mark.long
@pytest.mark.parametrize("case", GROUPED)
def test_the_intervals_of_lattice_rules_cover(case):
    model, asked, options = GROUPED[case]
    sampler, truth = zv.Sampler(model, asked, sampling="lattice", **options), zv.solve(model, asked)
    intervals = [sampler.run(10_000, rng=seed).interval() for seed in range(200)]
    assert sum(low <= truth.value <= high for low, high in intervals) >= 180


@pytest.mark.parametrize(
    ("sampling", "size"), [("lattice", 1021), pytest.param("sobol", 1024, marks=pytest.mark.long)]
)
def test_points_that_are_too_even_to_show_their_error(sampling, size):
    """In 49 groups of 50, exactly 300 paths reach the goal."""
    p = 300.02 / size
    chain = zv.Chain.from_probabilities([[0, p, 1 - p], [0, 1, 0], [0, 0, 1]])
    sampler = zv.Sampler(chain, measures.Reach([1]), sampling=sampling)
    runs = [sampler.run(8000, rng=seed, threads=1) for seed in range(20)]
    assert sum(abs(x.mean - p) < 2.4 * x.stderr for x in runs) >= 17
    assert max(x.stderr for x in runs) < 0.1 * (p * (1 - p) / 8000) ** 0.5


def test_a_lattice_rule_is_exact_for_short_fourier_series():
    x = points.points_of("lattice", 5, 0, 1) / 2.0**64
    for h in itertools.product(range(-2, 3), repeat=4):
        assert abs(np.exp(2j * np.pi * x[:, :4] @ h).mean()) < 1e-7 or not any(h)
