"""Long horizons, and values and factors at the ends of the range of a double."""

import math

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp

import sparsezv as zv
from bench import gallery
from sparsezv import measures
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.transient import columns, series, stepping
from sparsezv.linalg.transient.evolve import evolve
from tests.references import assert_encloses, near, transient


def ring(n):
    return sp.csr_array(np.roll(np.eye(n), 1, axis=1))


@pytest.mark.parametrize(("phases", "slow"), [(8, 1e-9), (15, 1e-12), (2, 1e-60)])
def test_slow_wear_beside_fast_phases(phases, slow):
    R = sp.kronsum(ring(phases), slow * sp.eye_array(9, k=1))
    worn = np.arange(9 * phases) >= 8 * phases
    chain, time = zv.Chain.from_rates(R, labels={"worn": worn}), 5 / slow
    with mpmath.workdps(40):
        mean = mpmath.mpf(slow) * time
        done, more = (float(mpmath.gammainc(k, 0, mean, regularized=True)) for k in (8, 9))
    assert_encloses(zv.solve(chain, measures.Reach("worn", horizon=time)), done, slack=1e-15)
    spent = zv.solve(chain, measures.Cumulative(1.0 * worn, time))
    assert_encloses(spent, time * done - 8 / slow * more, slack=1e-13)
    assert zv.distribution(chain, time).values[worn] == near(np.full(phases, done / phases), 1e-8)


@pytest.mark.parametrize("n", [70, 700])
def test_a_periodic_chain_keeps_its_phase(n):
    chain, steps = zv.Chain.from_probabilities(ring(n), rewards={"r": np.arange(n)}), 10**9 + 3
    assert_encloses(zv.solve(chain, measures.Instant("r", steps)), steps % n)
    if n < 100:
        total = steps // n * math.comb(n, 2) + math.comb(steps % n, 2)
        assert_encloses(zv.solve(chain, measures.Cumulative("r", steps)), total)


def test_a_time_bounded_value_far_below_a_double():
    chain = gallery.birth_death(801, 1, 0, initial=0)
    truth = float(mpmath.log(mpmath.gammainc(800, 0, 2, regularized=True)))
    for all_states in False, True:
        found = zv.solve(chain, 'P=? [ F<=2 "top" ]', all_states=all_states)
        assert found.log_lower <= truth <= found.log_upper < -3000


def test_rates_that_span_over_300_orders():
    chain = zv.Chain.from_rates([[0, 1e160, 1e-160], [1e160, 0, 0], [0, 0, 0]])
    truth = 1e-160 * (1.5e-160 + -math.expm1(-6) / 4e160)  # as a double, this has three digits
    found = zv.solve(chain, measures.Reach([2], horizon=3e-160))
    assert found.log_value == near(math.log(1.5 - math.expm1(-6) / 4) - 320 * math.log(10), 1e-11)
    assert found.lower <= truth <= found.upper
    assert_encloses(
        zv.solve(chain, measures.Reach([2], horizon=2e160)), -math.expm1(-1), slack=1e-15
    )


def test_a_distribution_with_entries_too_small_to_certify():
    chain = gallery.birth_death(2000, 1, 0, initial=0)
    found = zv.distribution(chain, 3)
    for k in 0, 7, 150, 300, 1998:
        truth = mpmath.exp(-3) * mpmath.mpf(3) ** k / mpmath.factorial(k)
        assert found.lower[k] <= truth <= found.upper[k] <= found.lower[k] * (1 + 1e-8) + 1e-300
    assert found.values[1998] == 0 < found.upper[1998]
    small = gallery.birth_death(3, 1, 0, initial=0)
    assert zv.distribution(small, 5000).values.tolist() == near([0, 0, 1], 1e-8)
    assert zv.distribution(small, 5).values == near(transient(small, 5)[0], 1e-8)


@pytest.mark.parametrize(("beta", "discount"), [(1e-150, 500), (1e-300, 50), (1e-10, 599)])
def test_a_factor_times_a_discount_may_underflow(beta, discount):
    chain, f = zv.Chain.from_probabilities([[0, 1], [0, 1]]), [0, 1e250]
    truth = float(mpmath.mpf(1e250) * beta * mpmath.exp(-discount))
    timed = measures.Cumulative(f, 2, beta=beta, discount=discount)
    untimed = measures.Reward(f, stop=[1], beta=beta, discount=discount)
    for measure in timed, untimed:
        assert_encloses(zv.solve(chain, measure), truth, slack=2e-16)
    if beta < 1e-100:
        for work in zv.gradient, lambda *x: zv.Sampler(*x, zv.proposals.Crude()).moments():
            with pytest.raises(zv.InputError, match="below the range of a double at state 0"):
                work(chain, untimed)


def test_the_gap_grows_with_the_error_of_what_is_evolved():
    dynamics = stepping.Dynamics(gallery.birth_death(2, 1, 1).matrix, False)
    request = series.Request(np.array([1.0]), False, np.arange(2), 1e-3)
    sure, unsure = (
        evolve(dynamics, np.ones(2, bool), Enclosure.of([1, 0], error), request, set())[0]
        for error in (0, 30)
    )
    assert unsure.log_gap == near(sure.log_gap + 30, 1e-12)


def test_extrapolation_keeps_what_the_steps_have_flushed(monkeypatch):
    """With a floor so high that the reward of the first state is flushed at once."""
    chain = zv.Chain.from_rates([[0, 1], [0, 0]])
    uniform = stepping.uniformized(stepping.Dynamics(chain.matrix, False), np.arange(2), 1)
    monkeypatch.setattr(columns, "TINY", 2.0**860)
    request = series.Request(np.array([1e6]), True, np.arange(2), 0.5)
    (found,), settled = series.series(
        uniform, Enclosure.of([1e-14, 1]).values, False, request, 1e12
    )
    assert settled and (found.log_gap > math.log(1e-14)).all()
