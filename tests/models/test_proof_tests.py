"""Proof tests against integrals of closed forms, and a matrix exponential."""

import json
import math
from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest
from scipy.linalg import expm

import sparsezv as zv
from sparsezv.cli.commands import status_of
from tests.references import assert_encloses, near

DOWN, T, RATE = 'S=? [ "down" ]', 8760, 1e-6
CHANNEL = zv.Component("a", failure_rate=RATE, test_interval=T)
PAIR = zv.System([replace(CHANNEL, count=2)], "failed(a) == 2", rewards={"out": '"down"'})


def failed(time, rate=RATE):
    return -mp.expm1(-rate * time)


def mean(f, pieces=1):
    return float(mp.quad(f, mp.linspace(0, T, pieces + 1)) / T)


def test_two_channels():
    truth = mean(lambda t: failed(t) ** 2)
    assert_encloses(zv.solve(PAIR, DOWN), truth, slack=1e-13)
    found = PAIR.safety()
    assert_encloses(found.pfh, float(failed(T) ** 2 / T), slack=1e-13)
    assert (found.sil_low_demand, found.sil_high_demand) == (4, 4)
    assert_encloses(zv.solve(PAIR.rarer(1e-9), DOWN), (1e-15 * T) ** 2 / 3, slack=1e-10)


def test_time_bounds():
    once, late = float(failed(T) ** 2), float(failed(100) ** 2)
    for measure, truth in {
        f'P=? [ F<={2 * T + 100} "down" ]': -math.expm1(2 * math.log1p(-once) + math.log1p(-late)),
        f'P=? [ F[{T + 100},{T + 100}] "down" ]': late,
        f"R=? [ I={T + 100} ]": late,
        f"R=? [ I={T} ]": 0,
        f"R=? [ C<={3 * T} ]": 3 * T * mean(lambda t: failed(t) ** 2),
    }.items():
        assert_encloses(zv.solve(PAIR, measure), truth, slack=1e-13)
    assert zv.curve(PAIR, "R=? [ I=T ]", [100, T + 100]).values == near([late, late], 1e-8)


def test_staggered():
    other = replace(CHANNEL, name="b", first_test=T / 3)
    system = zv.System([CHANNEL, other], "total_failed == 2")
    truth = mean(lambda t: failed(t) * failed((t - T / 3) % T), 3)
    assert_encloses(zv.solve(system, DOWN), truth, slack=1e-12)


def test_partial():
    valve = replace(CHANNEL, partial_test_interval=T / 4, partial_test_coverage=0.6)
    kept = 1 - 0.4 * failed(T / 4)  # the chance to be new after a quarter and its test
    truth = mean(lambda t: 1 - kept ** int(4 * t / T) * (1 - failed(t % (T / 4))), 4)
    assert_encloses(zv.solve(zv.System([valve], "failed(a) > 0"), DOWN), truth, slack=1e-12)
    both = [replace(valve, name=name, failure_rate=0) for name in "ab"]
    cause = zv.CommonCause(rate=RATE, fails=["a", "b"])
    system = zv.System(both, "total_failed == 2", common_causes=[cause])
    assert_encloses(zv.solve(system, DOWN), truth, slack=1e-12)


def test_copies():
    system = zv.System([replace(CHANNEL, count=2, copies=5)], "any(working(a) == 0)")
    truth = mean(lambda t: 5 * failed(t) ** 2 * mp.hyp2f1(-4, 1, 2, failed(t) ** 2))
    assert_encloses(zv.solve(system, DOWN), truth, slack=1e-12)


@pytest.mark.parametrize(("count", "needed"), [(1, 1), (2, 1), (3, 2)])
def test_common_causes_and_repair_times(count, needed):
    rate, beta, repair, period = 0.01, 0.1, 0.2, 10
    states = [(h, r) for h in range(count + 1) for r in range(count + 1 - h)]
    n, at = len(states), states.index
    Q, test = np.zeros((n + 2, n + 2)), np.zeros((n, n))  # two more columns integrate
    for i, (h, r) in enumerate(states):
        test[i, at((0, h + r))] = 1
        if up := count - h - r:
            Q[i, at((h + 1, r))] += up * rate * (1 - beta)
            Q[i, at((h + up, r))] += rate * beta
        if r:
            Q[i, at((h, r - 1))] += r * repair
    down = np.array([count - h - r < needed for h, r in states])
    Q[:n, n], Q[:n, n + 1] = down, (Q[:n, :n] @ down) * ~down
    Q[range(n), range(n)] = -Q[:n, :n].sum(axis=1)
    E = expm(Q * period)
    pfd, pfh = np.linalg.matrix_power(E[:n, :n] @ test, 200)[0] @ E[:n, n:] / period
    unit = zv.Component(
        "a", count=count, failure_rate=rate, repair_rate=repair, beta=beta, test_interval=period
    )
    found = zv.System([unit], f"working(a) < {needed}", time_unit="d").safety()
    assert_encloses(found.pfd, pfd, slack=1e-11)
    assert_encloses(found.pfh, pfh / 24, slack=1e-11)


def test_safety_without_tests():
    found = zv.System([zv.Component("a", mttf=2e6, mttr=8e3)], "failed(a) > 0").safety()
    assert_encloses(found.pfd, 8 / 2008, slack=1e-14)
    assert_encloses(found.pfh, 1 / 2.008e6, slack=1e-14)
    assert (found.sil_low_demand, found.sil_high_demand) == (2, 2)


def test_what_cannot_be_answered_is_refused():
    for attempt in PAIR.chain, lambda: zv.Sampler(PAIR, DOWN):
        with pytest.raises(zv.InputError, match="no Markov chain"):
            attempt()
    with pytest.raises(zv.InputError, match="the measures are"):
        zv.solve(PAIR, 'P=? [ F[1,2] "down" ]')


def test_the_command_line_gives_the_bands(tmp_path, capsys):
    (path := tmp_path / "m.toml").write_text(
        'down = "failed(a) > 0"\n[[component]]\nname = "a"\nmttf = 1e6\ntest_interval = "1 y"'
    )
    assert status_of(["solve", str(path), "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["safety"]
    assert found["pfd"]["value"] == near(mean(failed), 1e-8) and found["sil_low_demand"] == 2
    assert status_of(["report", str(path), "-o", str(page := tmp_path / "r.html")]) == 0
    assert "SIL 2 at low demand" in page.read_text()


@pytest.mark.parametrize("rate", [1e-9, 1e-6, 1e-3])
def test_the_mean_time_to_failure_and_thresholds(rate):
    """Each test renews the pair, so the mean is the time up in one interval over its risk."""
    pair = zv.System([replace(CHANNEL, count=2, failure_rate=rate)], "failed(a) == 2")
    truth = T * mean(lambda t: 1 - failed(t, rate) ** 2) / float(failed(T, rate) ** 2)
    assert_encloses(zv.solve(pair, 'T=? [ F "down" ]'), truth, slack=1e-13)
    assert zv.solve(pair, 'S<1e-4 [ "down" ]').holds == (rate < 1e-3)


def test_the_mean_time_when_tests_do_not_renew():
    """It is the integral of the reliability, which is smooth between tests."""
    parts = [
        zv.Component("a", failure_rate=1, test_interval=1, mttr=0.5),
        zv.Component("b", failure_rate=2, test_interval=1, first_test=0.5),
    ]
    system = zv.System(parts, "total_failed == 2")
    Q = np.array(
        [[-3, 1, 0, 2], [0, -2, 0, 0], [2, 0, -4, 0], [0, 0, 0, -1.0]]
    )  # new, a, a seen, b
    E, now, truth = expm(Q / 2), np.eye(4)[0], 0
    for k in range(200):
        truth += now @ np.linalg.solve(Q, (E - np.eye(4)).sum(axis=1))
        now = now @ E @ np.eye(4)[[0, 2, 2, 3] if k % 2 else [0, 1, 2, 0]]
    assert_encloses(zv.solve(system, 'T=? [ F "down" ]'), truth, slack=1e-13)
