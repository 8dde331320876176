"""Simulated importance against that of the built chain."""

import json
import math

import numpy as np
import pytest

import sparsezv as zv
from bench.systems import mixed_system
from sparsezv import Component, System
from sparsezv.cli.commands import status_of
from sparsezv.errors import InputError, SamplerError
from sparsezv.exact.curves import state_probabilities
from sparsezv.studies.events import importance
from sparsezv.studies.simulated_importance import Row, simulated_importance
from tests.references import DATA


def one_crew(seed, load):
    """Six distinct kinds. The rates of failure times the mean repair times add up to `load`."""
    rng, counts = np.random.default_rng(seed), [1, 1, 1, 2, 3, 1]
    loads, hours = 10 ** rng.uniform(-1, 0, 6), 10 ** rng.uniform(0, 1.5, 6)
    loads *= load / (loads @ counts)
    parts = [
        Component(name, count=count, mttf=mttr / share, mttr=mttr)
        for name, count, share, mttr in zip("abcdef", counts, loads, hours, strict=True)
    ]
    down = "failed(a) + failed(b) + failed(c) >= 2 or failed(d) == 2 or failed(e) == 3"
    return System(parts, down=down, repair=zv.Repair(crews=1))


def is_often_new(system):
    return system.renews and state_probabilities(system.chain(), math.inf, 1e-8).values[0] > 1e-3


def covered(system, time, seeds, steps, **more):
    """By seed, unit and figure: 1 if the interval has the true value, nan if there is none."""
    exact, found = importance(system, time, **more).rows, []
    for seed in range(seeds):
        run = simulated_importance(system, time, rng=seed, steps=steps, threads=1, **more)
        rows = {row.event: row for row in run.rows}
        pairs = [
            (getattr(rows[x.event], y), getattr(x, y)) for x in exact for y in Row._fields[1:5]
        ]
        found.append(
            [
                np.nan
                if np.isnan(x.mean)
                else x.low - 1e-9 * abs(x.low) <= y <= x.high + 1e-9 * abs(x.high)
                for x, y in pairs
            ]
        )
    return np.array(found, float).reshape(seeds, -1, 4)


@pytest.mark.parametrize(("load", "time"), [(1e-4, None), (0.9, None), (0.9, 30)])
def test_intervals_cover_and_are_no_wider_than_they_must_be(load, time):
    found = covered(one_crew(0, load), time, 12, 10**5)
    assert np.isnan(found).mean() < 0.2 and 0.9 <= np.nanmean(found) <= 0.99


@pytest.mark.long
@pytest.mark.parametrize("load", [1e-6, 0.01, 0.2, 0.9, 1.5])
@pytest.mark.parametrize("seed", range(2))
def test_each_interval_covers_under_one_crew(seed, load):
    found = covered(one_crew(seed, load), None, 300, 2 * 10**5)
    assert np.isnan(found).mean() < 0.2 and np.nanmean(found, axis=0).min() >= 0.9


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*is fitted by")
@pytest.mark.parametrize("time", [None, 50])
def test_intervals_cover_with_all_features(time):
    systems = [x for x in map(mixed_system, range(40)) if time or is_often_new(x)]
    found = np.hstack([covered(x, time, 10, 10**5) for x in systems])
    assert np.isfinite(found).sum() > 1000 and np.nanmean(found, axis=(0, 1)).min() >= 0.9


def test_without_repair_it_is_at_the_mean_time_to_failure():
    system = System(
        [Component("a", count=2, mttf=10), Component("b", mttf=30)], down="total_failed > 1"
    )
    assert simulated_importance(system, paths=100).time == importance(system).time < math.inf
    assert covered(system, None, 20, 20_000, down="failed(a) == 2").mean() >= 0.9
    with pytest.raises(InputError, match="never repaired; give --times"):
        simulated_importance(system, math.inf)


def test_a_seed_gives_one_result_on_any_number_of_threads():
    runs = [
        simulated_importance(one_crew(1, 0.9), rng=seed, paths=100_001, threads=threads)
        for seed, threads in [(1, 1), (1, 3), (2, 1)]
    ]
    assert runs[0].rows == runs[1].rows != runs[2].rows and runs[0].paths == 100_001


def test_a_unit_with_few_hits_gets_no_figures():
    parts = [Component("a", mttf=10, mttr=1), Component("b", mttf=1e5, mttr=1)]
    found = simulated_importance(System(parts, down="total_failed > 0"), 5, rng=1, paths=10**5)
    assert [x.event for x in found.rows] == ["a", "b"] and np.isnan(found.rows[1][1:5]).all()
    table = found._table()
    assert table.rows[1][1:5] == ["-"] * 4 and "No estimate for 1 of 2" in table.notes[1]


def test_an_outcome_that_never_showed_widens_the_interval():
    parts = [Component("a", mttf=10, mttr=1), Component("b", mttf=1e6, mttr=1)]
    for down in "total_failed > 0", "failed(a) > failed(b)":
        assert covered(System(parts, down=down), 5, 3, 10**4)[:, 0].min() == 1
    three = System([Component("a", count=3, mttf=1000, mttr=1)], down="failed(a) > 0")
    assert covered(three, 5, 5, 30_000).min() == 1  # hardly a path ends with two failed


def test_a_long_cycle_is_an_error():
    with pytest.raises(SamplerError, match="longer than 50 steps; raise --max-steps"):
        simulated_importance(one_crew(0, 0.9), rng=1, paths=10**4, max_steps=50)


def test_a_dead_end_is_an_error():
    waiting = zv.Repair(start_when="failed(a) == 2")
    system = System(
        [Component("a", count=2, mttf=9, mttr=1)],
        "failed(a) > 0",
        repair=waiting,
        fail_while_down=False,
    )
    with pytest.raises(SamplerError, match="no way out"):
        simulated_importance(system, rng=1)


def test_other_models_are_sent_to_solve():
    tested = System([Component("a", mttf=1e4, test_interval=100)], down="failed(a) > 0")
    for model in tested, one_crew(0, 0.1).chain(), zv.load_model(DATA / "queues.prism"):
        with pytest.raises(InputError, match="use solve --importance"):
            simulated_importance(model)


def test_the_command_gives_the_keys_of_solve_with_intervals(capfd):
    asked = [str(DATA / "power.toml"), "--importance", "--down", "total_failed > 1", "--json"]
    assert status_of(["solve", *asked]) == 0
    exact = {x["event"]: x for x in json.loads(capfd.readouterr().out)["importance"]}
    assert status_of(["simulate", *asked, "-n", "1e5", "--seed", "1"]) == 0
    found = json.loads(capfd.readouterr().out)["importance"]
    assert {x["event"] for x in found} == set(exact)
    for row in found:
        assert row.keys() > exact[row["event"]].keys() and row["n"] == 10**5
        for name in Row._fields[1:5]:
            low, high = row[f"{name}_interval"]
            assert abs(row[name] - exact[row["event"]][name]) < high - low < row[name] / 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cooling.dft --importance", "use solve --importance"),
        ("power.toml --importance --rel-error 0.1", "takes no --rel-error"),
        ("power.toml --importance mean-down-time", "takes no property"),
        ("power.toml --down new", "--down serves --importance"),
    ],
)
def test_the_command_refuses_what_it_would_ignore(arguments, message, capfd):
    name, *rest = arguments.split()
    assert status_of(["simulate", str(DATA / name), *rest]) == 2
    assert message in capfd.readouterr().err
