import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsezv as zv
from bench import gallery
from sparsezv import measures, proposals
from tests import references
from tests.references import INVENTORY, INVENTORY_KERNEL, assert_covers, fractions, near


@settings(max_examples=120)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["ctmc", "dtmc"]),
    st.sampled_from(["kernel", "approximate"]),
)
def test_variances_match_the_second_moment_in_fractions(seed, kind, way):
    """Theorem 5 of Awad, Glynn and Rubinstein, with rates over 30 orders."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 7))
    W = 10.0 ** rng.uniform(-30, 0, (n, n))
    chain = (
        zv.Chain.from_rates(W)
        if kind == "ctmc"
        else zv.Chain.from_probabilities(W / W.sum(axis=1)[:, None])
    )
    stop = np.arange(n) == n - 1
    f = rng.random(n)
    g = rng.random((n, n))
    beta = rng.uniform(0.01, 0.3, (n, n))
    measure = measures.Reward(f, g=g, beta=beta, stop=stop)
    (P, stays), f, g = references.jumps(chain), fractions(f), fractions(g)
    f, B = np.where(stop, f, f * stays), P * fractions(beta) * ~stop[:, None]
    u = references.series(B, f + (B * g).sum(axis=1))
    if way == "kernel":
        proposal = proposals.Kernel(K := references.dense_kernel(rng, n))
        M = fractions(K)
    else:
        proposal = proposals.Approximate(guess := u.astype(float) * rng.uniform(0.8, 1.25, n))
        M = P * fractions(beta) * (g + np.where(stop, f, fractions(guess)))
    M = M / M.sum(axis=1)[:, None]
    H = B * B / M
    sampler = zv.Sampler(chain, measure, proposal)
    steps = references.series(M * ~stop[:, None], fractions(~stop))[0]
    if (
        max(abs(np.linalg.eigvals(H.astype(float)))) > 0.99
        or steps > 1e3
        or (way != "kernel" and sampler._experiment.terms[0].tasks[0].pays_at_the_end)
    ):
        return
    variance = (
        references.series(H, 2 * f * u - f * f + (H * g * (g + 2 * u)).sum(axis=1))[0] - u[0] ** 2
    )
    found = sampler.moments()
    assert found.mean == near(float(u[0]), 1e-9)
    assert abs(found.std - math.sqrt(variance)) <= 1e-6 * math.sqrt(variance) + 1e-14 * found.mean


@pytest.mark.parametrize(
    ("state", "product", "filtered"),
    [
        (0, 2.457037044, 1.998821259),
        (1, 1.505618953, 1.838270501),
        (2, 4.044525051, 3.247919931),
        (3, 0.766712950, 1.467928632),
    ],
)
def test_the_regenerative_estimators_of_glynn_and_iglehart(state, product, filtered):
    chain = zv.Chain.from_probabilities(INVENTORY)
    measure = measures.LongRun([3], regenerate_at=state)
    crude = zv.Sampler(chain, measure).moments()
    for estimator, ratio in ("product", product), ("filtered", filtered):
        sampler = zv.Sampler(
            chain, measure, proposals.Kernel(INVENTORY_KERNEL), estimator=estimator
        )
        assert sampler.moments().work / crude.work == near(ratio, 1e-8)
        assert_covers(sampler.run(50_000, rng=state), 8 / 23)


def test_separate_proposals_for_the_parts_of_a_ratio():
    chain = gallery.priority_repair(3, 9)
    sampler = zv.Sampler(
        chain, 'T=? [ F "down" ]', proposals.Crude(), denominator=proposals.ZeroVariance()
    )
    found = sampler.check(10**5, rng=1)
    assert found.verdict == "agrees" and found.exact.steps < 20
    assert_covers(found.simulated, 1.812727477856e20, most=1e-3)


@pytest.mark.long
def test_zero_variance_on_a_million_states():
    sampler = zv.Sampler(
        gallery.priority_repair(6, 9), 'P=? [X (!"new" U "down")]', proposals.ZeroVariance()
    )
    for found in sampler.moments(), sampler.run(10**4, rng=1):
        assert found.mean == near(2.405229381455e-18, 1e-9) and found.relative_std < 1e-6


def test_example_10_ends():
    """With no reward on the last step, the plain zero-variance kernel would never take it."""
    chain = zv.Chain.from_probabilities([[0.75, 0.25], [0, 1]])
    sampler = zv.Sampler(chain, measures.MeanTime([1]), proposals.ZeroVariance())
    assert sampler.moments().steps < 10
    found = sampler.run(1000, rng=1)
    assert found.mean == near(4, 1e-12) and found.relative_std < 1e-12
    with pytest.raises(zv.SamplerError, match=r"biased|never end"):
        zv.Sampler(chain, measures.Reward([1, 1], stop=[1]), proposals.Kernel(np.eye(2)))


@pytest.mark.parametrize("gamma", [0.5, 1.3])
def test_example_18(gamma):
    n, p, q = 200, 0.25, 0.75
    P = sp.diags_array([p, q], offsets=[1, -1], shape=(n, n)).tolil()
    P[0, 0], P[-1, -1] = q, p
    chain, x = zv.Chain.from_probabilities(P, initial=3), np.arange(n)
    u = gamma / (gamma - p * gamma**2 - q) * (gamma**x - 1) + 1
    measure = measures.Reward(gamma**x, stop=[0])
    assert zv.solve(chain, measure).value == near(u[3], 1e-8)
    found = zv.Sampler(chain, measure, proposals.Approximate(u)).run(2000, rng=1)
    assert found.mean == near(u[3], 1e-10) and found.relative_std < 1e-10


def test_example_1_of_lecuyer_and_tuffin():
    chain = zv.Chain.from_probabilities([[1 / 2, 1 / 2, 0], [1 / 3, 1 / 3, 1 / 3], [0, 0, 1]])
    measure = measures.Reward(g=[[1, 1, 0], [1, 1, 0], [0, 0, 0]], stop=[2])
    assert zv.solve(chain, measure, all_states=True).values == near([6, 4, 0], 1e-12)
    found = zv.Sampler(chain, measure, proposals.ZeroVariance()).check(5000, rng=1)
    assert found.verdict == "agrees" and found.simulated.mean == near(6, 1e-12)


@pytest.mark.parametrize("p", [0.5, 0.3])
def test_example_2_of_lecuyer_and_tuffin(p):
    chain, rho = gallery.birth_death(21, p, 1 - p), (1 - p) / p
    u = np.arange(21) / 20 if p == 0.5 else (rho ** np.arange(21) - 1) / (rho**20 - 1)
    text = 'P=? [ !"bottom" U "top" ]'
    assert zv.Sampler(chain, text).moments().variance == near(u[1] * (1 - u[1]), 1e-8)
    found = zv.Sampler(chain, text, proposals.Approximate(u)).run(1000, rng=1)
    assert found.mean == near(u[1], 1e-12) and found.relative_std < 1e-13


def test_the_fourth_moment_and_the_path_length_of_a_geometric_time():
    chain, p = zv.Chain.from_probabilities([[0.9, 0.1], [0, 1]]), Fraction(1, 10)
    exact = zv.Sampler(chain, measures.MeanTime([1]))._experiment.exact(thorough=True)
    for spread in exact.value, exact.steps:
        assert (float(spread.mean), float(spread.second)) == near((10, 90), 1e-8)
        assert spread.kurtosis == near(float(9 + p * p / (1 - p)), 1e-5)


def test_a_mean_of_1e_minus_400_has_an_error():
    guess = proposals.Approximate(np.arange(402) * np.log(10) - 401 * np.log(10), log=True)
    found = zv.Sampler(gallery.birth_death(402, 1, 10), 'P=? [ !"bottom" U "top" ]', guess).check(
        20_000, rng=1
    )
    assert found.verdict == "agrees" and 0 < found.simulated.rel_error < 0.01
    assert np.exp(found.simulated.log_mean + 400 * np.log(10)) == near(
        0.9, 4 * found.simulated.rel_error
    )


def test_an_infinite_variance_behind_a_run_that_looks_fine():
    chain = zv.Chain.from_probabilities([[0.5, 0.499, 0.001], [0, 1, 0], [0, 0, 1]])
    K = [[0.24, 0.01, 0.75], [0, 1, 0], [0, 0, 1]]
    sampler = zv.Sampler(chain, measures.Reach([2]), proposals.Kernel(K))
    with pytest.warns(zv.SparseZVWarning, match="exact variance is infinite"):
        assert sampler.run(10**5, rng=1).rel_error < 0.02
    assert sampler.moments().variance == math.inf and sampler.spectral_radius() == near(
        0.25 / 0.24, 1e-6
    )
    assert sampler.check(1000, rng=1).verdict == "inconclusive"


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        (
            proposals.Kernel([[1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 1]]),
            "biased: it never goes from state 1 to state 2",
        ),
        (proposals.Approximate([0, 0, 1, 1]), "biased.*state 2 to state 1"),
        (
            proposals.Kernel([[1, 0, 0, 0], [0.5, 0, 0.4, 0], [0, 0.5, 0, 0.5], [0, 0, 0, 1]]),
            "state 1 sums to 0.9",
        ),
        (proposals.Kernel(np.eye(3)), "4 states"),
        (proposals.Approximate([1, 1]), "each of the 4 states"),
        (proposals.Approximate([0, 1, -1, 1]), "negative at state 2"),
    ],
)
def test_bad_proposals_are_refused(proposal, message):
    with pytest.raises(zv.SparseZVError, match=message):
        zv.Sampler(gallery.birth_death(4, 1, 1), 'P=? [ !"bottom" U "top" ]', proposal)


def test_a_kernel_that_never_ends_is_refused():
    with pytest.raises(zv.SamplerError, match=r"may never end.*state 0"):
        zv.Sampler(
            gallery.birth_death(3, 1, 1),
            'T=? [ F "top" ]',
            proposals.Kernel([[0, 1, 0], [1, 0, 0], [0, 0, 1]]),
        )
