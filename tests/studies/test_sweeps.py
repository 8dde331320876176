"""Sweeps against separate solves, and quantiles against their closed forms."""

import csv
import json
import math

import numpy as np
import pytest
from scipy import stats

import sparsezv as zv
from sparsezv.cli.commands import status_of
from sparsezv.io.constants import Overrides
from sparsezv.linalg import warm
from sparsezv.statespace.building import Builder
from sparsezv.studies import Gamma, LogNormal, Uniform, sweep, uncertainty
from tests.references import DATA, SAMPLES, near

MTTF, DOWN = 'T=? [ F "down" ]', 'S=? [ "down" ]'
RATES = """ctmc const double a; const double b = 2; const int N = 3;
module left x: [0..N];
  [] x < N -> a * (N - x): (x' = x + 1);
  [] x < N -> pow(a, x) * b: (x' = x + 1);
  [both] x > 0 -> b: (x' = x - 1) + max(a - x, 0): (x' = 0);
endmodule
module right y: bool;
  [both] true -> a + (y ? 1 : b): (y' = !y) + 1: true;
endmodule
label "down" = x = N & y;
rewards [both] true: x; [] y: 2; x > 0: 1; endrewards"""
STEPS = """dtmc const double a; const double b = 0.5; const int N = 3;
module m x: [0..N]; y: bool;
  [] x < N & !y -> a / 4: (x' = x + 1) + 1 - a / 4: (x' = max(x - 1, 0));
  [] x = 1 & !y -> b / 4: (y' = true) + 1 - b / 4: (x' = 2);
endmodule
label "down" = x = N; rewards [] true: x; endrewards"""


@pytest.fixture
def explorations(monkeypatch):
    runs, run = [], Builder.run
    monkeypatch.setattr(Builder, "run", lambda *x, **y: runs.append(1) or run(*x, **y))
    return runs


def assert_separate(path, texts, found):
    for i, values in enumerate(zip(*(x.tolist() for x in found.constants.values()), strict=True)):
        chain = zv.load(path, constants=Overrides(zip(found.constants, values, strict=True)))
        assert [found.values[x][i] for x in texts] == near(
            [zv.solve(chain, x).value for x in texts], 2e-8
        )


@pytest.mark.parametrize("text", [RATES, STEPS], ids=["ctmc", "dtmc"])
def test_prism_is_explored_once_for_each_structure(text, tmp_path, explorations):
    (path := tmp_path / "m.prism").write_text(text)
    texts = ['P=? [ F<=5 "down" ]', "R=? [ C<=4 ]"]
    found = sweep(path, texts, {"a": [0.2, 0.7], "b": [1, 3], "N": [2, 3]})
    assert len(explorations) == 2
    assert_separate(path, texts, found)
    found = sweep(zv.load_model(path, constants={"a": 1}), texts, {"a": [0, 0.5, 1.5, 0.6, 2.5]})
    assert_separate(path, texts, found)


def test_a_fault_at_one_point_is_not_hidden(tmp_path):
    (path := tmp_path / "m.prism").write_text(STEPS)
    with pytest.raises(zv.InputError, match=r"a=5.*negative"):
        sweep(path, DOWN, {"a": [1, 2, 5, 3]}, threads=1)
    path.write_text(STEPS.replace("1 - a / 4", "0.75"))
    with pytest.raises(zv.InputError, match=r"a=2.*sum"):
        sweep(path, DOWN, {"a": [1, 2]}, threads=1)


def test_jani(tmp_path, explorations):
    model = json.loads((SAMPLES / "pump.jani").read_text())
    model["constants"] = [*model.get("constants", []), {"name": "k", "type": "real", "value": 1}]
    for edge in model["automata"][0]["edges"]:
        edge["rate"]["exp"] = {"op": "*", "left": "k", "right": edge["rate"]["exp"]}
    (path := tmp_path / "m.jani").write_text(json.dumps(model))
    found = sweep(path, {"mttf": "T=? [ F failed=2 ]"}, {"k": [1, 2, 4]})
    assert found.values["mttf"] == near([251500, 125750, 62875], 1e-9) and len(explorations) == 1


def test_components_figures_and_parameters(explorations, tmp_path):
    path, rates = DATA / "power.toml", [1e-4, 1e-3]
    found = sweep(
        path, [DOWN, "failure frequency"], {"takeover": [0.9, 0.99], "feed: failure_rate": rates}
    )
    assert len(explorations) == 1
    (changed := tmp_path / "m.toml").write_text(path.read_text().replace("= 1e-4", "= 1e-3"))
    truth = zv.studies.dependability(zv.load(changed, constants={"takeover": 0.9}))
    assert found.values[DOWN][1] == near(truth.unavailability.value, 2e-8)
    assert found.lower["failure frequency"][1] == near(truth.failure_frequency.value, 2e-8)


def channel(rate):
    return zv.System([zv.Component("a", failure_rate=rate, test_interval=2)], "failed(a) > 0")


def test_a_function_with_proof_tests(explorations):
    rates = np.array([0.1, 0.2, 0.3])
    found = sweep(channel, {"pfd": DOWN}, {"rate": rates})
    assert found.values["pfd"] == near(1 + np.expm1(-2 * rates) / (2 * rates), 1e-8)
    assert len(explorations) == 1


def one_unit(rate):
    return zv.Chain.from_rates([[0, rate], [0, 0]], labels={"down": [1]})


def test_a_point_without_a_value_costs_no_other():
    def pair(repair):
        return zv.Chain.from_rates([[0, 1], [repair, 0]], labels={"down": [1]})

    with pytest.warns(zv.SparseZVWarning, match="repair=0: mean down time: there are no failures"):
        first, second = sweep(pair, "mean down time", {"repair": [0, 4]}).values["mean down time"]
    assert math.isnan(first) and second == near(0.25, 1e-9)


@pytest.mark.parametrize(
    ("constants", "message"),
    [
        ({"takeovr": [0.9]}, 'did you mean "takeover"'),
        ({"feed: failure": [1]}, 'did you mean "feed: failure_rate"'),
        ({"takeover": [0.5, 2]}, "takeover=2.*from 0 to 1"),
        ({"takeover": []}, "a list of them"),
        ({}, "at least one name"),
    ],
)
def test_slips_are_named(constants, message):
    with pytest.raises(zv.InputError, match=message):
        sweep(DATA / "power.toml", DOWN, constants)


LAWS = [
    (LogNormal(1e-3, 10), stats.lognorm(math.log(10) / 1.6448536269514722, scale=1e-3)),
    (Uniform(1, 3), stats.uniform(1, 2)),
    (Gamma(2.5, 0.1), stats.gamma(2.5, scale=0.1)),
]


@pytest.mark.parametrize(("law", "truth"), LAWS)
def test_the_draws_follow_their_laws(law, truth):
    assert stats.kstest(law._draws(np.random.default_rng(1), 20_000), truth.cdf).pvalue > 0.01


def test_quantiles_do_not_depend_on_the_threads():
    law, truth = LAWS[0]
    one, two = (uncertainty(one_unit, MTTF, {"rate": law}, 200, rng=1, threads=x) for x in (1, 2))
    assert one.quantiles[MTTF] == near(two.quantiles[MTTF], 0)
    exact = 1 / truth.isf(one.levels)
    assert (one.lower[MTTF] < exact).all() and (exact < one.upper[MTTF]).all()


def test_the_intervals_of_quantiles_cover():
    levels, rng, hits = np.array([0.05, 0.5, 0.99]), np.random.default_rng(1), 0
    for _ in range(n := 2000):
        draws = {"x": rng.random(100)}
        samples = zv.studies.sweeps.Sweep({}, draws, draws, draws, ())
        found = zv.studies.uncertain._summary(samples, levels, 100)
        hits += (found.lower["x"] <= levels) & (levels <= found.upper["x"])
    assert (hits / n > 0.945).all() and hits[1] / n < 0.98


@pytest.mark.extra("dask")
def test_on_a_cluster(tmp_path):
    from distributed import Client

    (path := tmp_path / "m.prism").write_text(RATES)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, **options) as client:
        found = sweep(path, DOWN, {"a": [0.1, 0.2, 0.3, 0.4]}, client=client)
        drawn = uncertainty(channel, DOWN, {"rate": Uniform(1, 2)}, 2, rng=1, client=client)
    assert_separate(path, [DOWN], found)
    rates = drawn.samples.constants["rate"]
    assert drawn.samples.values[DOWN] == near(1 + np.expm1(-2 * rates) / (2 * rates), 1e-6)


def test_the_command_line(tmp_path, capfd):
    pump, table = str(SAMPLES / "pump.prism"), tmp_path / "s.csv"
    ranges = ["--const", "lambda=0.001:x10:0.1", "--times", "1,2", "--csv", str(table)]
    assert status_of(["sweep", pump, MTTF, "expected failures", *ranges]) == 0
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [float(x[MTTF]) for x in rows] == near([251500, 2650, 40], 1e-9)
    assert "expected failures at 2: upper" in rows[0] and "251500" in capfd.readouterr().out
    laws = ["--uncertain", "lambda=Log-normal(1e-3, 1)", "-n", "3", "--json"]
    assert status_of(["uncertainty", pump, MTTF, *laws]) == 0
    assert json.loads(capfd.readouterr().out)["results"][0]["quantiles"] == near([251500] * 3, 1e-9)
    for arguments, message in (
        (["sweep", pump, MTTF], "give a range"),
        (["sweep", pump, MTTF, "--const", "lambda=1:x1:2"], "no rising range"),
        (["uncertainty", pump, MTTF, "--uncertain", "lambda=normal(1,2)"], 'mean "lognormal"'),
        (["uncertainty", pump, MTTF, "--uncertain", "lambda=uniform(2,1)"], "the lower first"),
    ):
        assert status_of(arguments) == 2 and message in capfd.readouterr().err


def test_guesses_follow_a_row_of_solutions():
    row, powers, errors = warm.Row(), np.arange(9.0), []
    for rate in np.geomspace(0.1, 0.2, 8):
        with row.at([3, rate]):
            truth, start = rate**powers / (1 + rate) * (powers != 2), warm.Start(powers)
            assert warm.Start(1 + powers).guess() is None
            if (guess := start.guess()) is not None:
                errors.append(np.abs(guess - truth)[truth > 0] / truth[truth > 0])
                assert guess[2] == 0
            start.keep(truth)
    assert errors[0].max() > 0.1 and errors[-1].max() < 1e-7


@pytest.mark.long
def test_guesses_save_sweeps_and_change_no_value(monkeypatch):
    def racks(rate):
        parts = [zv.Component(f"c{i}", count=8, failure_rate=rate, repair_rate=1) for i in range(5)]
        return zv.System(parts, "working(c4) == 0", repair=zv.Repair(crews=1))

    rates, seen = np.geomspace(1e-3, 1.2e-3, 16), []
    monkeypatch.setattr("sparsezv.linalg.inplace.checkpoint", seen.append)
    found, swept = sweep(racks, [DOWN, MTTF], {"rate": rates}, threads=1), len(seen)
    for text, values in found.values.items():
        assert values == near([zv.solve(racks(x), text).value for x in rates], 1e-8)
    assert 0 < swept < 0.6 * (len(seen) - swept)
