import math

import pytest
from scipy import stats
from scipy.optimize import brentq
from sparsezv.queues import Queue

import sparsezv as zv
from tests.references import assert_covers, near


def mm1(load):
    return Queue(interarrival=stats.expon(scale=1 / load), service=stats.expon())


def test_the_mm1_tail_at_1e_minus_12():
    level = math.log(0.5e12) / 0.5
    assert mm1(0.5).decay_rate == near(0.5, 1e-10)
    assert_covers(mm1(0.5).waiting_tail(level).run(rel_error=0.005, rng=1), 1e-12, most=0.01)


@pytest.mark.parametrize(
    ("interarrival", "transform"),
    [
        (stats.gamma(3, scale=0.5), lambda s: (1 + 0.5 * s) ** -3),
        (1.5, lambda s: math.exp(-1.5 * s)),
        (stats.gamma(0.5, scale=3), lambda s: (1 + 3 * s) ** -0.5),
    ],
)
def test_gi_m_1(interarrival, transform):
    root = brentq(lambda x: transform(1 - x) - x, 0, 0.99)
    assert_covers(
        Queue(interarrival=interarrival, service=stats.expon()).waiting_tail(30).run(3000, rng=1),
        root * math.exp(-30 * (1 - root)),
        most=0.03,
    )


def test_example_11():
    truth = 0.6 * (math.exp(0.4 * 2) - 0.6) / (math.exp(0.4 * 40) - 0.6**2)
    assert_covers(mm1(0.6).overflow(40, start=2).run(10_000, rng=1), truth, most=0.02)


@pytest.mark.parametrize("theta", [0.03, 0.12])
def test_examples_17_and_21(theta):
    queue, A = mm1(0.8), 1 / (1 - 0.8 / (0.8 + theta) / (1 - theta))
    found = queue.exponential_cost(theta, start=30).run(4000, rng=1)
    assert_covers(found, A * math.exp(30 * theta) + 1 - A * 0.8 / (0.8 + theta), most=0.01)
    assert (
        found.variance + found.mean**2
        < queue.second_moment_bound(theta, start=30)
        < 50 * found.mean**2
    )


@pytest.mark.parametrize(
    ("service", "message"),
    [
        (stats.expon(scale=3), "unstable"),
        (stats.lognorm(1), "no moment generating function"),
        (stats.pareto(3), "no moment generating function"),
        (stats.weibull_min(0.8), "no moment generating function"),
        (stats.norm(1), "law of times"),
    ],
)
def test_errors(service, message):
    with pytest.raises(zv.InputError, match=message):
        Queue(interarrival=stats.expon(scale=2), service=service).waiting_tail(10)
