"""Importance, sensitivities and sequences, against closed forms and simulated paths."""

import json
import math
from collections import Counter
from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest

import sparsezv as zv
from sparsezv.cli.commands import status_of
from sparsezv.studies import Figure, importance, sensitivities, sequences
from tests.references import DATA, SAMPLES, near

C = zv.Component
PARTS = [C("a", count=3, failure_rate=0.1, repair_rate=1), C("b", failure_rate=0.01, repair_rate=2)]
SYSTEM = zv.System(PARTS, "failed(a) >= 2 or failed(b) == 1")


def figures(ranked):
    return {x.event: (*x[1:], x.risk_achievement, x.risk_reduction) for x in ranked.rows}


@pytest.mark.parametrize("time", [None, 0.7])
@pytest.mark.parametrize("is_built", [True, False])
def test_a_system_has_the_importance_of_its_tree(time, is_built, monkeypatch):
    monkeypatch.setattr("sparsezv.studies.events.SECOND", 1000 * is_built)
    events = [zv.BasicEvent(x, failure_rate=0.1, repair_rate=1) for x in "axy"]
    events.append(zv.BasicEvent("b", failure_rate=0.01, repair_rate=2))
    gates = [zv.Gate("top", "or", ["vote", "b"]), zv.Gate("vote", "2of3", list("axy"))]
    truth = figures(importance(zv.FaultTree("top", [*gates, *events]), time))
    found = figures(importance(SYSTEM, time))
    assert [*found["a"], *found["b"]] == near([*truth["a"], *truth["b"]], 1e-6)


def test_the_importance_of_a_tested_unit_and_of_a_label():
    parts = [C("a", failure_rate=0.1, test_interval=2), C("b", failure_rate=1, repair_rate=3)]
    system = zv.System(parts, "failed(a) + failed(b) == 2")
    mean = 1 + math.expm1(-0.2) / 0.2
    assert figures(importance(system))["b"][0] == near(mean, 1e-7)
    assert figures(importance(system, 2.5))["b"][0] == near(-math.expm1(-0.05), 1e-7)
    chain = replace(SYSTEM, labels={"b out": "failed(b) > 0"}).chain()
    assert figures(importance(chain))["b out"] == near(figures(importance(SYSTEM))["b"], 1e-9)


def slopes(found):
    return {x.parameter: x.derivative for x in found.rows}


def assert_slopes(found, formula, values, rtol=1e-5):
    with mp.workdps(40):
        truths = {
            name: float(mp.diff(lambda x, name=name: formula(*{**values, name: x}.values()), value))
            for name, value in values.items()
        }
    assert slopes(found) == near(truths, rtol)


@pytest.mark.parametrize("coverage", [0.3, 0.999999])
def test_coverage_and_a_switch(coverage):
    unit = C(
        "a", spares=1, failure_rate=1e-3, repair_rate=1, coverage=coverage, switch_failure=0.01
    )
    values = {"a: failure_rate": 1e-3, "a: repair_rate": 1, "a: coverage": coverage}

    def mean_time(rate, repair, coverage, switch):
        saved = coverage * (1 - switch)
        return (1 / rate + saved / (rate + repair)) / (1 - saved * repair / (rate + repair))

    found = zv.System([unit], "working(a) == 0").sensitivities('T=? [ F "down" ]')
    assert_slopes(found, mean_time, values | {"a: switch_failure": 0.01}, 1e-8)


def test_time_bounds_and_a_chance_near_one():
    system = zv.System([C("a", count=2, failure_rate=1e-7, beta=0.1)], "working(a) == 0")

    def lost(rate, beta):
        return 1 - 2 * mp.exp(-rate) + mp.exp(-(2 - beta) * rate)

    values = {"a: failure_rate": 1e-7, "a: beta": 0.1}
    assert_slopes(sensitivities(system, 'P=? [ F<=1 "down" ]'), lost, values)
    assert_slopes(sensitivities(system, 'P=? [ G<=1 !"down" ]'), lambda *x: -lost(*x), values)
    assert_slopes(sensitivities(system, Figure("expected failures", mission=1)), lost, values)


def test_proof_tests():
    unit = C(
        "a", failure_rate=0.01, test_interval=8, partial_test_interval=4, partial_test_coverage=0.6
    )
    system = zv.System([unit], "failed(a) > 0")

    def mean_up(rate, coverage, interval):
        """In the second half, it starts up unless a deep failure came in the first."""
        failing = -mp.expm1(-rate * interval / 2)
        return failing / rate * (2 - (1 - coverage) * failing) / interval

    values = {"a: failure_rate": 0.01, "a: partial_test_coverage": 0.6}
    found = sensitivities(system, "unavailability")
    assert_slopes(found, lambda *x: -mean_up(*x), values | {"all tests: test_interval": 8})
    at_a_test = slopes(sensitivities(system, 'P=? [ F[4,4] "down" ]'))
    assert math.isnan(at_a_test["all tests: test_interval"])


def test_a_tree_and_the_constants_of_prism(tmp_path):
    parts = [zv.BasicEvent("w", weibull=(2, 5)), zv.BasicEvent("p", probability=0.9)]
    tree = zv.FaultTree("top", [zv.Gate("top", "and", ["w", "p"]), *parts])
    found = sensitivities(tree, 'P=? [ F<=1 "failed" ]')
    values = {"w: shape": 2, "w: scale": 5, "p: probability": 0.9}
    assert_slopes(found, lambda k, s, p: -p * mp.expm1(-(s**-k)), values)
    (path := tmp_path / "m.prism").write_text(
        "dtmc const double p = 0.9999; const double q; const double r = 2 * q; module m x: [0..2];"
        "[] x=0 -> p: (x'=1) + 1-p: (x'=2); [] x=1 -> r: (x'=0) + 1-r: true; endmodule"
    )
    found = sensitivities(zv.load_model(path, constants={"q": 0.1}), "T=? [ F x=2 ]")
    values = {"p": 0.9999, "q": 0.1, "r": 0.2}
    assert_slopes(found, lambda p, q, r: (1 + p / (2 * q + r - 0.2)) / (1 - p), values)


def test_sequences_in_closed_form():
    parts = [C("a", failure_rate=1, repair_rate=5), C("b", failure_rate=2, repair_rate=7)]
    causes = [zv.CommonCause(rate=0.5, fails=["a", "b"])]
    found = sequences(zv.System(parts, "total_failed == 2", common_causes=causes), 2)
    weights = {("a fails", "b fails"): 2.5 / 7.5, ("b fails", "a fails"): 2 * 1.5 / 8.5}
    total = sum(weights.values()) + 0.5
    assert [x.steps for x in found.rows] == [("a and b fail together",), ("b fails", "a fails")]
    assert [x.share * total for x in found.rows] == near([0.5, 3 / 8.5], 1e-6)
    assert found.rest * total == near(1 / 3, 1e-6) and not found.notes


def test_sequences_are_those_of_paths_with_their_loops_erased():
    """Phases make several states of one situation, and the flapping unit makes many loops."""
    parts = [
        C("a", count=2, failure_rate=0.5, repair_rate=1, failure_law="erlang(2)"),
        C("flap", failure_rate=3, repair_rate=4, repair_law="erlang(2)"),
    ]
    system, rng, seen = zv.System(parts, "failed(a) == 2"), np.random.default_rng(1), Counter()
    chain = system.chain()
    jumps = np.cumsum(chain.matrix.toarray() / chain.exit_rates()[:, None], axis=1)
    counts = list(zip(*(chain.variables[f"failed({x.name})"].tolist() for x in parts), strict=True))
    for _ in range(n := 2000):
        state, path = 0, [counts[0]]
        while counts[state][0] < 2:
            now = counts[state := int(jumps[state].searchsorted(rng.random()))]
            path = [*(path[: path.index(now)] if now in path else path), now]
        words = {(1, 0): "a fails", (-1, 0): "a is repaired", (0, 1): "flap fails"}
        seen[tuple(words.get(tuple(x), "flap is repaired") for x in np.diff(path, axis=0))] += 1
    found = sequences(system, 100)
    assert found.rest == 0 and math.fsum(x.share for x in found.rows) == near(1, 1e-12)
    assert set(seen) <= {x.steps for x in found.rows}
    for steps, share in found.rows:
        assert abs(seen[steps] / n - share) < 4 * math.sqrt(share / n)


def test_sequences_from_a_likely_part_and_from_a_short_search(monkeypatch):
    system = zv.load_system(DATA / "storage.toml")
    whole = sequences(system, 3)
    monkeypatch.setattr("sparsezv.studies.situations._WHOLE", 2)
    assert dict(sequences(system, 3).rows) == near(dict(whole.rows), 1e-5)
    monkeypatch.setattr("sparsezv.studies.failure_sequences._WORK", 0)
    monkeypatch.setattr("sparsezv.studies.failure_sequences._PER_ROW", 1)
    short = sequences(system, 3)
    assert "cut short" in short.notes[-1] and sum(dict(short.rows).values()) + short.rest == near(
        1, 1e-9
    )


def test_sequences_under_proof_tests():
    parts = [C("a", failure_rate=1e-4, test_interval=1), C("b", failure_rate=1e-4, test_interval=2)]
    found = dict(sequences(zv.System(parts, "total_failed == 2"), 2).rows)
    assert found[("b fails", "a fails")] == near(2 / 3, 1e-3)


def test_the_words_of_trees_and_chains():
    parts = [zv.BasicEvent("e", failure_rate=1), zv.BasicEvent("p", probability=0.5)]
    tree = zv.FaultTree("top", [zv.Gate("top", "or", ["e", "p"]), *parts])
    assert dict(sequences(tree).rows) == near(
        {("p is failed from the start",): 0.5, ("e fails",): 0.5}, 1e-9
    )
    assert sequences(zv.load_model(SAMPLES / "pump.prism")).rows[0].steps == (
        "failed=1",
        "failed=2",
    )
    never = sequences(zv.Chain.from_rates([[0, 0], [1, 0]]), down=[1])
    assert not never.rows and never.notes == ("the model never fails",)


def test_the_command_line(capfd):
    flags = ["--dependability", "--importance", "--sequences", "1", "--times", "10", "--json"]
    assert status_of(["solve", str(SAMPLES / "pump.prism"), "--label", "one=failed=1", *flags]) == 0
    found = json.loads(capfd.readouterr().out)
    values = {x["name"]: x["value"] for x in found["results"]}
    assert values["mean down time"] == near(2, 1e-9) and len(values) == 8
    assert found["importance"][0]["risk_achievement"] == 0 and found["importance"][0]["time"] == 10
    assert found["sequences"][0]["ways"] == [{"steps": ["failed=1", "failed=2"], "share": 1}]
    assert (
        status_of(
            ["solve", str(SAMPLES / "pump.toml"), "Mean down time", "--sensitivity", "--json"]
        )
        == 0
    )
    found = json.loads(capfd.readouterr().out)
    assert found["results"][0]["unit"] == "h"
    assert [x["elasticity"] for x in found["sensitivities"]] == near([-1, 0], 1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--dependability", "--down", "dwn"], 'did you mean "down"'),
        (["failure frequncy"], 'did you mean "failure frequency"'),
        (["expected failures"], "needs a mission time"),
    ],
)
def test_a_slip_is_named_once(arguments, message, capfd):
    assert status_of(["solve", str(SAMPLES / "pump.toml"), *arguments]) == 2
    assert capfd.readouterr().err.count(message) == 1


def test_a_named_state_serves_as_the_label():
    assert sequences(zv.load(SAMPLES / "pump.csv")).rows[0].steps[-1] == "state=down"
