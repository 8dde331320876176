"""Failure frequencies and the figures of a mission, against closed forms and whole chains."""

import math
from dataclasses import replace
from functools import partial
from itertools import product

import mpmath as mp
import numpy as np
import pytest

import sparsezv as zv
from sparsezv.routes.independent import quadrature
from sparsezv.routes.independent.route import IndependentParts
from sparsezv.routes.truncate import Truncate
from sparsezv.studies import dependability
from tests.references import DATA, SAMPLES, assert_encloses, near
from tests.routes.models import bounds, prefer

C, L, M, T = zv.Component, mp.mpf(1e-3), mp.mpf(0.25), 100
FIELDS = list(zv.studies.figures.Dependability.__dataclass_fields__)


def down(t, failure=L, repair=M):
    return -failure / (failure + repair) * mp.expm1(-(failure + repair) * t)


def assert_figures(found, chance, rate, horizon=T, settled=1e9):
    """From the chance of being down and the rate of failing, as functions of time."""
    pieces = [0, *(horizon * 4.0**-k for k in range(6, -1, -1))]
    with mp.workdps(30):
        U, F, D, N = chance(settled), rate(settled), mp.quad(chance, pieces), mp.quad(rate, pieces)
        truths = U, F, (1 - U) / F, U / F, 8760 * U, N, D, 1 - D / horizon
    for name, truth in zip(FIELDS, truths, strict=True):
        assert_encloses(getattr(found, name), float(truth), slack=1e-13)


def assert_agree(found, other):
    for name in FIELDS:
        if (truth := getattr(other, name)) is not None:
            assert_encloses(getattr(found, name), truth.value, slack=1e-10)


def vote(n, k):
    """At least k of n independent units are down."""

    def chance(t):
        return mp.betainc(k, n - k + 1, 0, down(t), regularized=True)

    def rate(t):
        return k * math.comb(n, k) * L * down(t) ** (k - 1) * (1 - down(t)) ** (n - k + 1)

    return chance, rate


def events(n):
    return [zv.BasicEvent(f"e{i}", failure_rate=1e-3, repair_rate=0.25) for i in range(n)]


UNIT = C("a", failure_rate=1e-3, repair_rate=0.25)


@pytest.mark.parametrize("form", ["system", "chain", "tree", "prism"])
def test_two_out_of_three(form, tmp_path):
    model = zv.System([replace(UNIT, count=3)], "failed(a) >= 2")
    if form == "tree":
        model = zv.FaultTree("top", [zv.Gate("top", "2of3", ["e0", "e1", "e2"]), *events(3)])
    if form == "prism":
        (path := tmp_path / "m.prism").write_text(
            "ctmc module m x: [0..3]; [] x<3 -> (3-x)*1e-3: (x'=x+1); [] x>0 -> x/4: (x'=x-1);"
            'endmodule label "down" = x>1;'
        )
        model = zv.load_model(path)
    assert_figures(dependability(model.chain() if form == "chain" else model, T), *vote(3, 2))


def test_a_large_tree_is_integrated():
    top = zv.Gate("top", "vot9", [x.name for x in events(40)])
    found = dependability(zv.FaultTree("top", [top, *events(40)]), 1e5)
    assert "quadrature" in found.expected_failures.method and found.unavailability.value < 1e-13
    assert_figures(found, *vote(40, 9), horizon=1e5)


@pytest.mark.long
def test_independent_components_are_solved_apart():
    types, least = 18, 4
    parts = [replace(UNIT, name=f"a{i}") for i in range(types)]
    rule = f"atleast({least}, {', '.join(f'failed({x.name}) > 0' for x in parts)})"
    found = dependability(zv.System(parts, rule))
    chance, rate = vote(types, least)
    assert "apart" in found.failure_frequency.method
    assert_encloses(found.mean_down_time, float(chance(1e9) / rate(1e9)), slack=1e-13)


@pytest.mark.parametrize(
    "rule",
    [
        pytest.param(
            "any(failed(a) == 2 or failed(b) == 1) or failed(c) == 1", marks=pytest.mark.long
        ),
        pytest.param(
            "atleast(2, failed(a) > 0) and not all(failed(b) == 0)", marks=pytest.mark.long
        ),
        "any(failed(a) == 1) and not failed(c) == 1",
    ],
)
def test_unbuilt_answers_agree_with_the_whole(rule, monkeypatch):
    parts = [
        C("a", count=2, failure_rate=0.3, repair_rate=1),
        C("b", failure_rate=0.1, repair_rate=2),
        C("c", failure_rate=0.2, repair_rate=0.7),
    ]
    system = zv.System(parts, rule, groups=[zv.Group("g", components=["a", "b"], copies=2)])
    whole = dependability(replace(system).chain(), 3, rtol=1e-10)
    prefer(monkeypatch, Truncate)
    assert_agree(dependability(system, 3), whole)  # with the failures as a reward of the program
    prefer(monkeypatch, IndependentParts)
    found = dependability(system, 3)
    assert "apart" in found.expected_failures.method and "apart" in found.failure_frequency.method
    assert_agree(found, whole)


def test_modules_of_a_tree_agree_with_its_chain(monkeypatch):
    gates = [
        zv.Gate("top", "2of3", ["spare", "e2", "either"]),
        zv.Gate("spare", "csp", ["e0", "e1"]),
        zv.Gate("either", "or", ["e2", "worn", "drawn", "e3"]),
    ]
    worn = zv.BasicEvent("worn", failure_rate=0.01, phases=2)
    tree = zv.FaultTree("top", [*gates, *events(4), worn, zv.BasicEvent("drawn", probability=0.1)])
    monkeypatch.setattr("sparsezv.routes.independent.trees._ONE_CHAIN", 0)
    found = dependability(tree, T)
    assert "quadrature" in found.expected_failures.method
    assert_agree(found, dependability(tree.chain(), T, rtol=1e-10))


@pytest.mark.parametrize("form", ["system", "tree"])
def test_a_channel_with_proof_tests(form):
    model = zv.System([C("a", failure_rate=1e-3, test_interval=40)], "failed(a) > 0")
    if form == "tree":
        event = zv.BasicEvent("a", failure_rate=1e-3, interval=1)
        model = zv.FaultTree(
            "top", [zv.Gate("top", "or", ["a"]), event, zv.Gate("i", "insp40", ["a"])]
        )
    found = dependability(model, 100)
    (p, q), (D, E) = zip(
        *((-mp.expm1(-L * t), t + mp.expm1(-L * t) / L) for t in (40, 20)), strict=True
    )
    truths = D / 40, p / 40, 1 / L, D / p, 219 * D, 2 * p + q, 2 * D + E, 1 - (2 * D + E) / 100
    for name, truth in zip(FIELDS, truths, strict=True):
        assert_encloses(getattr(found, name), float(truth), slack=1e-12)


def test_steps_and_a_condition():
    chain = zv.Chain.from_probabilities([[0.9, 0.1], [0.5, 0.5]])
    found = dependability(chain, 2, down=[1])
    assert_encloses(found.mean_up_time, 10, slack=1e-15)
    assert_encloses(found.mean_down_time, 2, slack=1e-15)
    assert_encloses(found.expected_failures, 0.1 + 0.09, slack=1e-15)
    with pytest.raises(zv.InputError, match="say when it is down"):
        dependability(chain)


def test_a_quotient_of_values_beyond_a_double():
    system = zv.System([C("a", count=50, failure_rate=1e-9, repair_rate=1)], "working(a) == 0")
    found = dependability(system)
    assert found.failure_frequency.value == 0 and found.mean_up_time.log_value > 1000
    assert_encloses(found.mean_down_time, 0.02, slack=1e-15)


def test_without_repair():
    life = zv.BasicEvent("w", weibull=(2, 50))
    tree = zv.FaultTree(
        "top", [zv.Gate("top", "or", ["w", "p"]), life, zv.BasicEvent("p", probability=0.25)]
    )
    found = dependability(tree)
    assert found.failure_frequency.upper == 0 and found.mean_up_time is None
    asked = zv.studies.Figure("expected_failures", mission=50)
    swept = zv.studies.sweep(tree, {"n": asked}, {"p: probability": 0.5})
    assert swept.values["n"][0] == near(0.5 * -math.expm1(-1), 1e-8)


@pytest.mark.long
def test_an_unbounded_queue_from_its_likely_part():
    queues, figure = zv.load_model(DATA / "queues.prism"), zv.studies.Figure
    moves = [(x, x + 1, 0.3) for x in range(40)] + [(x + 1, x, 0.5) for x in range(40)]
    R = np.zeros((41, 41))
    R[tuple(np.array(moves)[:, :2].astype(int).T)] = np.array(moves)[:, 2]
    truth = dependability(zv.Chain.from_rates(R), 5, down=range(3, 41), rtol=1e-10)
    asked = figure("expected failures", mission=5, down="a >= 3")
    assert_encloses(
        bounds(queues, asked, max_states=5000).certified(),
        truth.expected_failures.value,
        slack=1e-10,
    )


def test_the_rule_of_the_quadrature_is_as_accurate_as_assumed():
    with mp.workdps(40):
        n = quadrature._ORDER
        for node, weight in zip(*np.polynomial.legendre.leggauss(n), strict=True):
            x = mp.findroot(lambda x: mp.legendre(n, x), node)
            exact = 2 * (1 - x * x) / (n * mp.legendre(n - 1, x)) ** 2
            assert abs(node - x) < quadrature._NODE_ERROR
            assert abs(weight / exact - 1) < quadrature._WEIGHT_ERROR


@pytest.mark.long
@pytest.mark.parametrize("seed", range(40))
def test_the_bounds_of_random_trees_cover(seed, monkeypatch):
    """Gates share their inputs, and rates span eight orders. The truth sums over all states."""
    rng, horizon = np.random.default_rng(seed), 10.0 ** (seed % 5)
    rates = (10 ** rng.uniform([-7, -2], [-1, 1], (5, 2))).tolist()
    leaves = [
        zv.BasicEvent(f"e{i}", failure_rate=x, repair_rate=y) for i, (x, y) in enumerate(rates)
    ]
    votes = [(int(rng.integers(1, 4)), rng.permutation(5 + i)[:3].tolist()) for i in range(2)]
    votes.append((int(rng.integers(1, 4)), [5, 6, int(rng.integers(5))]))
    gates = [
        zv.Gate(f"e{i}", f"vot{k}", [f"e{x}" for x in xs]) for i, (k, xs) in enumerate(votes, 5)
    ]

    def is_down(state):
        state = list(state)
        for k, inputs in votes:
            state.append(sum(state[x] for x in inputs) >= k)
        return state[-1]

    def mean(reward, t):
        chances = [down(t, mp.mpf(x), mp.mpf(y)) for x, y in rates]
        return mp.fsum(
            amount * mp.fprod(p if x else 1 - p for x, p in zip(state, chances, strict=True))
            for state, amount in reward.items()
            if amount
        )

    downs = {x: int(is_down(x)) for x in product((0, 1), repeat=5)}
    failing = {
        x: (1 - downs[x]) * mp.fsum(rates[i][0] * downs[(*x[:i], 1, *x[i + 1 :])] for i in range(5))
        for x in downs
    }
    monkeypatch.setattr("sparsezv.routes.independent.trees._ONE_CHAIN", 0)
    found = dependability(zv.FaultTree("e7", [*gates, *leaves]), horizon)
    assert_figures(found, partial(mean, downs), partial(mean, failing), horizon)


def test_a_mission_is_checked():
    with pytest.raises(zv.InputError, match="mission time must be a positive"):
        dependability(zv.load(SAMPLES / "pump.toml"), -1)


@pytest.mark.long
def test_a_system_of_1e20_states_by_its_subsystems(monkeypatch):
    prefer(monkeypatch, IndependentParts)
    parts = [replace(UNIT, name=f"a{i}", copies=128) for i in range(10)]
    system = zv.System(parts, f"atleast(6, {', '.join(f'failed({x.name}) > 0' for x in parts)})")
    found = dependability(system, 20)
    assert "apart" in found.expected_failures.method and system.estimated_states > 1e20
    assert_figures(found, *vote(1280, 6), horizon=20)


@pytest.mark.long
@pytest.mark.parametrize("name", ["safety_function", "data_centre", "object_store"])
def test_the_studies(name):
    """A long mission nears the long run, and a failure soon repaired leaves a system as new."""
    system = zv.load_system(DATA / f"{name}.toml")
    found = dependability(system, 175_200)
    assert found.expected_failures.value == near(175_200 * found.failure_frequency.value, 0.01)
    assert found.expected_downtime.value == near(20 * found.downtime_per_year.value, 0.01)
    assert found.mean_up_time.value == near(zv.solve(system, 'T=? [ F "down" ]').value, 0.01)
