"""Rates that vary with time."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad, solve_ivp

import sparsezv as zv
from sparsezv import measures, proposals
from tests.references import assert_covers, near


def rush(t):
    return 1 + 0.9 * np.sin(2 * t)


SIZE = 12
UP, DOWN = np.eye(SIZE, k=1), np.eye(SIZE, k=-1)
QUEUE = zv.Chain.from_rates(UP + 2 * DOWN, labels={"full": [SIZE - 1]})
VARYING = zv.Varying(QUEUE, [(UP, rush), (1, lambda t: np.exp(-t / 10))])


def forward(times, stop=False):
    """Kolmogorov's equations, and the integral of the mean length."""

    def slope(t, p):
        W = (UP * rush(t) + 2 * DOWN) * math.exp(-t / 10)
        W[-1] *= not stop
        return np.append(p[:-1] @ W - p[:-1] * W.sum(axis=1), p[:-1] @ np.arange(SIZE))

    start = np.eye(SIZE + 1)[0]
    return solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-22).y.T


@pytest.mark.long
def test_rates_that_vary_with_time():
    rare, length = forward([3], stop=True)[0, -2], forward([3])[0, -1]
    pushed = proposals.Rates(4.5 * UP + 0.5 * DOWN)
    found = zv.Sampler(VARYING, 'P=? [ F<=3 "full" ]', pushed).run(50_000, rng=1)
    assert_covers(found, rare)
    assert zv.Sampler(VARYING, 'P=? [ F<=3 "full" ]').moments().variance == near(rare, 1e-4)
    for proposal, n in (proposals.Crude(), 20_000), (proposals.Rates(UP + 1.7 * DOWN), 4000):
        found = zv.Sampler(VARYING, measures.Cumulative(np.arange(SIZE), 3), proposal).check(
            n, rng=1
        )
        assert found.exact.mean == near(length, 1e-6) and found.verdict != "disagrees"
        assert found.simulated.variance == near(found.exact.variance, 0.25)


def test_the_variance_under_constant_rates_has_a_closed_form():
    """One jump, at the hazard t ** 2, is drawn at rate 1; and it counts only after time 1."""
    ageing = zv.Varying(zv.Chain.from_rates([[0, 1], [0, 0]]), [(1, np.square)])
    sampler = zv.Sampler(ageing, measures.Stay([0], start=1, horizon=2))
    assert sampler.moments().mean == near(math.exp(-8 / 3), 1e-6)
    found = zv.Sampler(ageing, measures.Reach([1], horizon=2), proposals.Rates([[0, 1], [0, 0]]))
    second = quad(lambda t: t**4 * math.exp(t - 2 * t**3 / 3), 0, 2)[0]
    assert found.moments().variance == near(second - math.expm1(-8 / 3) ** 2, 1e-5)
    assert found.check(20_000, rng=1).verdict == "agrees"


def test_exact_paths():
    paths, times = VARYING.paths(4, 5000, rng=1), [1, 2.5, 4]
    assert all((np.abs(np.diff(x.states)) == 1).all() and x.times[-1] < 4 for x in paths)
    for time, law in zip(times, forward(times), strict=True):
        seen = np.bincount([min(x.states[x.times <= time][-1], 4) for x in paths])
        assert stats.chisquare(seen, 5000 * np.append(law[:4], law[4:-1].sum())).pvalue > 1e-3


def test_faults_of_varying_rates():
    within = 'P=? [ F<=3 "full" ]'
    for factors, asked, message in (
        ([(UP, np.cos)], within, r"factor 1 must be finite and 0 or more.* at time 1.57"),
        ([(np.eye(SIZE), rush)], within, "none of its transitions"),
        ([(1, rush)], 'T=? [ F "full" ]', "time bound"),
        ([rush], within, "a pair of transitions and a function"),
    ):
        with pytest.raises(zv.InputError, match=message):
            zv.Sampler(zv.Varying(QUEUE, factors), asked)
