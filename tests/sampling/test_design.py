"""Approximations, learning, controls and other ways to draw."""

from itertools import product

import numpy as np
import pytest

import sparsezv as zv
from bench import gallery
from sparsezv import adaptive, controls, diagnostics, measures, proposals
from tests.references import INVENTORY, assert_covers, long, near

BEFORE_RETURN, RUIN = 'P=? [ X (!"new" U "down") ]', 'P=? [ !"bottom" U "top" ]'
REPAIR, WALK = gallery.priority_repair(2, 3, 0.01), gallery.birth_death(8, 1, 1.3, initial=2)
MEAN_TIME = 'T=? [ F "bottom" | "top" ]'
STEPS = np.arange(8)


def samplers():
    exact = zv.solve(WALK, MEAN_TIME, all_states=True).values
    for proposal in (
        "MostProbablePath",
        "DominantPaths",
        "Sweeps",
        "PowerCorrected",
        "FailureBiasing",
    ):
        yield proposal, REPAIR, BEFORE_RETURN, getattr(proposals, proposal)(), {}
    yield "simple", REPAIR, 'S=? [ "down" ]', proposals.FailureBiasing(0.6, balanced=False), {}
    yield "cycles", REPAIR, 'T=? [ F "down" ]', proposals.DominantPaths(), {}
    yield "tilted", WALK, RUIN, proposals.Tilted(0.2, STEPS), {}
    yield "product", WALK, MEAN_TIME, proposals.Tilted(0.05, STEPS), {"estimator": "product"}
    spread = gallery.birth_death(8, 1, 1.3, initial=np.full(8, 1 / 8))
    yield "started", spread, RUIN, proposals.Started(STEPS / 28), {}
    yield "martingale", WALK, MEAN_TIME, None, {"control": controls.Martingale(exact * 0.8)}
    yield "basis", WALK, MEAN_TIME, None, {"control": controls.Martingale(np.vander(STEPS, 3))}
    yield "ratio", WALK, RUIN, proposals.Tilted(0.1, STEPS), {"control": controls.LikelihoodRatio()}
    yield "antithetic", WALK, MEAN_TIME, None, {"sampling": "antithetic"}
    yield "sobol", WALK, RUIN, None, {"sampling": "sobol"}


@pytest.mark.parametrize("case", list(samplers()), ids=lambda case: case[0])
def test_each_design_agrees_with_its_exact_figures(case):
    _, chain, text, proposal, options = case
    assert zv.Sampler(chain, text, proposal, **options).check(40_000, rng=1).verdict != "disagrees"


@pytest.mark.parametrize(
    "case", [x if x[0] == "ratio" else long(x) for x in samplers()], ids=lambda case: case[0]
)
def test_intervals_cover_at_their_level(case):
    _, chain, text, proposal, options = case
    sampler, truth = zv.Sampler(chain, text, proposal, **options), zv.solve(chain, text).value
    n, seeds = (6144, 100) if options.get("sampling") == "sobol" else (10_000, 300)
    intervals = [sampler.run(n, rng=seed, threads=1).interval(0.95) for seed in range(seeds)]
    assert (
        abs(np.mean([low <= truth <= high for low, high in intervals]) - 0.95)
        <= 3.5 * (0.95 * 0.05 / seeds) ** 0.5
    )


def test_controls_and_low_discrepancy_cut_the_variance():
    plain = zv.Sampler(WALK, MEAN_TIME).moments()
    exact = zv.solve(WALK, MEAN_TIME, all_states=True).values
    assert (
        zv.Sampler(WALK, MEAN_TIME, control=controls.Martingale(exact))
        .run(1000, rng=1)
        .relative_std
        < 1e-10
    )
    assert (
        zv.Sampler(WALK, MEAN_TIME, control=controls.Martingale(np.vander(STEPS, 3)))
        .moments()
        .variance
        < 0.05 * plain.variance
    )
    for sampling, gain in ("antithetic", 0.9), ("sobol", 0.6):
        assert (
            zv.Sampler(WALK, RUIN, sampling=sampling).run(10**5, rng=1).variance
            < gain * zv.Sampler(WALK, RUIN).moments().variance
        )


@pytest.mark.parametrize(
    ("proposal", "trend", "power"),
    [
        (proposals.Crude(), "none", -1),
        (proposals.FailureBiasing(), "bounded", 0),
        (proposals.DominantPaths(), "vanishing", None),
    ],
)
def test_relative_error_as_failures_become_rare(proposal, trend, power):
    found = diagnostics.robustness(
        lambda eps: gallery.priority_repair(2, 3, eps), BEFORE_RETURN, proposal
    )
    assert found.trend == trend
    slope = np.log10(found.relative_stds[-2] / found.relative_stds[-1])
    assert slope > 0.4 if power is None else abs(slope - power) < 0.01
    verdicts = {
        zv.Sampler(gallery.priority_repair(2, 3, eps), BEFORE_RETURN, proposal)
        .check(10**6, rng=1)
        .verdict
        for eps in (1e-2, 1e-6)
    }
    assert "disagrees" not in verdicts and (trend != "bounded" or verdicts == {"agrees"})


def test_adaptive_monte_carlo_converges_geometrically():
    learned = adaptive.monte_carlo(WALK, RUIN, rounds=8, paths=200, rng=1)
    assert (learned.relative_stds[2:] < 0.2 * learned.relative_stds[:-2]).all()
    assert zv.Sampler(WALK, RUIN, learned.proposal).moments().relative_std < 1e-6


def test_adaptive_monte_carlo_over_a_basis():
    basis = np.column_stack([np.ones(8), 1.3**STEPS])
    learned = adaptive.monte_carlo(WALK, RUIN, basis=basis, states=[1, 3, 6], paths=300, rng=1)
    assert zv.Sampler(WALK, RUIN, learned.proposal).moments().relative_std < 1e-6


def test_cross_entropy_finds_its_optimum_for_a_long_run_mean():
    """That takes each transition as often as cycles do, weighted by their time down."""
    R, down, text = REPAIR.matrix.toarray(), REPAIR.labels["down"], 'S=? [ "down" ]'
    P, f = R / R.sum(axis=1, keepdims=True), down / R.sum(axis=1)
    series = np.linalg.inv(np.eye(len(P)) - P * ~REPAIR.labels["new"])
    visits, ahead, behind = series[0], series @ f * ~REPAIR.labels["new"], series[0] * f @ series
    flows = P * (np.outer(visits, ahead) + behind[:, None])
    learnt = adaptive.cross_entropy(REPAIR, text, paths=10**5, rounds=8, rng=1).proposal
    often = flows > 0.2 * visits @ f
    assert often.sum() > 5
    assert learnt.K.toarray()[often] == near((flows / flows.sum(axis=1)[:, None])[often], 0.03)
    assert_covers(zv.Sampler(REPAIR, text, learnt).run(10**5, rng=2), zv.solve(REPAIR, text).value)


@pytest.mark.parametrize(
    ("method", "text"),
    [
        *product(
            [adaptive.monte_carlo, adaptive.stochastic_approximation],
            [BEFORE_RETURN, 'S=? [ "down" ]'],
        ),
        (adaptive.cross_entropy, BEFORE_RETURN),
    ],
)
def test_learning_beats_crude_sampling(method, text):
    sampler = zv.Sampler(REPAIR, text, method(REPAIR, text, rng=1).proposal)
    assert sampler.moments().relative_std < 0.02 * zv.Sampler(REPAIR, text).moments().relative_std
    assert_covers(sampler.run(10**5, rng=2), zv.solve(REPAIR, text).value, slack=1e-4)


@pytest.mark.parametrize(
    "method", [adaptive.monte_carlo, adaptive.stochastic_approximation, adaptive.cross_entropy]
)
def test_a_learnt_proposal_ends_where_the_last_step_earns_nothing(method):
    measure = measures.MeanTime([3])
    chain = zv.Chain.from_probabilities(INVENTORY)
    sampler = zv.Sampler(chain, measure, method(chain, measure, rng=1).proposal)
    assert sampler.moments().steps < 20
    assert_covers(sampler.run(10**4, rng=1), 1.5)


def test_the_ranking():
    found = diagnostics.compare(REPAIR, BEFORE_RETURN)
    names, truth = [row.name for row in found.rows], zv.solve(REPAIR, BEFORE_RETURN).value
    assert (names[0], names[-1]) == ("zero-variance", "crude") and "perron-tilt" in found.skipped
    assert found.rows[-1].paths == near(1e4 * (1 - truth) / truth, 1e-6)
    (row,) = diagnostics.compare(
        REPAIR, BEFORE_RETURN, {"eager": proposals.FailureBiasing(0.999)}
    ).rows
    assert row.paths == np.inf and row.radius > 1
