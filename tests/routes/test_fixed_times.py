"""Tests at fixed times on stiff models, against matrix exponentials in many digits."""

import math
import random

import mpmath as mp
import pytest

import sparsezv as zv
from sparsezv.routes.independent.route import IndependentParts
from sparsezv.studies.figures import Figure
from tests.references import assert_encloses, long
from tests.routes import models

T, BOTH = 8760, "failed(a) > 0 and failed(b) > 0"


def half_periods(rates, repair, absorbing):
    """Each channel is up, hidden or in repair. They are tested in turn. For each half of the
    period: the transition matrix, and the mean time that both are down."""
    states = [(a, b) for a in range(3) for b in range(3)]
    A, jumps = mp.zeros(10), [mp.zeros(9), mp.zeros(9)]
    for i, state in enumerate(states):
        stopped = absorbing and all(state)
        A[i, 9] = all(state) != absorbing  # a last column that gathers the time down, or up
        for k, x in enumerate(state):
            step = (3, 1)[k]
            jumps[k][i, i + step * (x == 1 and not stopped)] = 1
            if x != 1 and not stopped:
                A[i, i] -= (rate := mp.mpf(repair if x else rates[k]))
                A[i, i + step * (-2 if x else 1)] = rate
    E = mp.expm(A * T / 2)
    first, second = (E[:9, :9] * jump for jump in jumps)
    return first * second, E[:9, 9] + first * E[:9, 9], mp.matrix([all(x) * 1 for x in states])


@pytest.mark.parametrize("seed", [0, *map(long, range(1, 12))])
def test_a_repair_that_outlasts_the_next_test_is_below_any_double(seed):
    rng = random.Random(seed)
    rates, repair = [10 ** rng.uniform(-12, -5) for _ in "ab"], 10 ** rng.uniform(-0.5, 3)
    parts = [
        zv.Component(x, failure_rate=rate, repair_rate=repair, test_interval=T, first_test=first)
        for x, rate, first in zip("ab", rates, (T / 2, T), strict=True)
    ]
    system = zv.System(parts, BOTH)
    with mp.workdps(60):
        P, up_time, down = half_periods(rates, repair, True)
        going = [i for i in range(9) if not down[i]]
        inner = mp.matrix([[(i == j) - P[i, j] for j in going] for i in going])
        truths = {
            f'P=? [ F<={30 * T} "down" ]': (P**30 * down)[0],
            'T=? [ F "down" ]': mp.lu_solve(inner, [up_time[i] for i in going])[0],
            'P=? [ F "down" ]': 1,
        }
        P, down_time, _ = half_periods(rates, repair, False)
        truths['S=? [ "down" ]'] = (P**50 * down_time)[0] / T
        truths[f'P=? [ F[{999 * T},{999 * T}] "down" ]'] = (P**999 * down)[0]
    for asked, truth in truths.items():
        assert_encloses(zv.solve(system, asked), float(truth), slack=1e-15)


def test_a_stiff_model_that_forgets_its_start_slowly():
    """`c` is independent of the tested channels, and takes a thousand periods to settle."""
    channels = [
        zv.Component(x, failure_rate=1e-6, mttr=1, test_interval=T, first_test=first)
        for x, first in (("a", T / 2), ("b", T))
    ]
    slow = zv.Component("c", failure_rate=1e-7, repair_rate=3e-7)
    with mp.workdps(40):
        P, down_time, _ = half_periods([1e-6, 1e-6], 1, False)
        truth = float((P**50 * down_time)[0] / T / 4)
    found = zv.solve(zv.System([*channels, slow], f"{BOTH} and failed(c) > 0"), 'S=? [ "down" ]')
    assert_encloses(found, truth, slack=1e-15)


def test_an_interval_that_is_no_double_beside_a_fast_rate():
    fast = zv.Component("b", failure_rate=1, repair_rate=1e9)
    system = zv.System([zv.Component("a", failure_rate=1, test_interval=0.1), fast], BOTH)
    truth = (1 + math.expm1(-0.1) / 0.1) / (1 + 1e9)
    assert_encloses(zv.solve(system, 'S=? [ "down" ]'), truth, slack=1e-13)


def test_what_underflows_is_not_proved_to_be_zero():
    rare = {"count": 4, "failure_rate": 1e-100}
    system = zv.System([zv.Component("a", test_interval=T, **rare)], "failed(a) == 4")
    with pytest.raises(zv.SolveError) as caught:
        zv.solve(system, 'S=? [ "down" ]')
    assert caught.value.lower == 0 < caught.value.upper < 1e-280
    with pytest.raises(zv.SolveError) as caught:
        zv.solve(system, 'T=? [ F "down" ]')
    assert 1e200 < caught.value.lower < math.inf

    parts = [zv.Component(x, failure_rate=1e-200, repair_rate=1) for x in "ab"]
    figure = Figure("expected downtime", mission=1)
    found = models.bounds(zv.System(parts, BOTH), figure, [IndependentParts]).found
    assert found.lower == 0 < found.upper
