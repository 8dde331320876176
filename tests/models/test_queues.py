import math

import numpy as np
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
        (stats.norm(1), "distribution of times"),
    ],
)
def test_errors(service, message):
    with pytest.raises(zv.InputError, match=message):
        Queue(interarrival=stats.expon(scale=2), service=service).waiting_tail(10)


def test_the_kernel_of_example_17_has_the_second_moment_of_its_integral_equation():
    """With ``l = m0(x) / u(y)``: ``m(x) = 2 f v - f**2 + integral of l m(y) P(x, dy)``."""
    load, theta, start, h = 0.6, 0.1, 1.0, 0.05
    x = np.arange(h / 2, 60, h)
    c0 = 1 / (theta * (1 / load - 1 - (1 / load**2 + 1) * theta / 2))

    def cdf(z):
        return np.where(z < 0, np.exp(load * z), 1 + load - load * np.exp(-z)) / (1 + load)

    P, ends = cdf(x - x[:, None] + h / 2) - cdf(x - x[:, None] - h / 2), cdf(-x)
    f = np.exp(theta * x)
    m0, v = P @ (c0 * f) + ends, np.linalg.solve(np.eye(x.size) - P, f + ends)
    m = np.linalg.solve(np.eye(x.size) - m0[:, None] * P / (c0 * f), f * (2 * v - f) + m0 * ends)
    found = mm1(load).exponential_cost(theta, start=start).run(200_000, rng=1)
    assert_covers(found, np.interp(start, x, v), slack=1e-3, most=0.01)
    assert found.variance == near(np.interp(start, x, m - v * v), 0.03)


@pytest.mark.long
@pytest.mark.parametrize(
    ("interarrival", "service"),
    [
        (1.5, stats.gamma(2, scale=0.5)),
        (stats.lognorm(0.5), 0.8),
        (stats.uniform(1, 1), stats.uniform(0, 2)),
    ],
)
def test_the_exponential_cost_against_plain_simulation(interarrival, service):
    rng, n = np.random.default_rng(1), 100_000
    x, costs, alive = np.full(n, 0.7), np.full(n, math.exp(0.07)), np.arange(n)
    while alive.size:
        a, s = (y if isinstance(y, float) else y.rvs(x.size, rng) for y in (interarrival, service))
        costs[alive] += np.exp(0.1 * (x := np.maximum(x + s - a, 0)))
        alive, x = alive[x > 0], x[x > 0]
    found = (
        Queue(interarrival=interarrival, service=service)
        .exponential_cost(0.1, start=0.7)
        .run(n, rng=1)
    )
    assert abs(found.mean - costs.mean()) < 4 * math.hypot(found.stderr, costs.std() / n**0.5)
