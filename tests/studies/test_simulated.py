"""The figures of dependability by simulation, against their proved values."""

import json

import pytest

import sparsezv as zv
from sparsezv.cli.commands import status_of
from sparsezv.studies.figures import NAMES, OF_A_MISSION, Figure
from sparsezv.studies.simulated import sampler_of
from tests.references import DATA, assert_covers, long

SYSTEM = zv.System(
    [
        zv.Component("a", count=2, failure_rate=0.3, repair_rate=1),
        zv.Component("b", failure_rate=0.01, repair_rate=0.1),
    ],
    "failed(a) + failed(b) >= 2",
    repair=zv.Repair(crews=1),
)
QUICK = "mean up time", "interval availability"


@pytest.mark.parametrize("name", [x if x in QUICK else long(x) for x in NAMES])
def test_a_figure_agrees_with_its_proved_value(name):
    figure = Figure(name, mission=20 if name in OF_A_MISSION else None)
    truth = getattr(zv.studies.dependability(SYSTEM, 20, rtol=1e-6), name.replace(" ", "_"))
    assert_covers(sampler_of(SYSTEM, figure).run(20_000, rng=1), truth.value, most=0.03)


@pytest.mark.filterwarnings("ignore::sparsezv.SparseZVWarning")
def test_the_interval_of_a_ratio_is_as_wide_as_its_spread():
    sampler = sampler_of(SYSTEM, Figure("mean down time"), zv.proposals.Crude())
    truth = zv.studies.dependability(SYSTEM).mean_down_time.value
    runs = [sampler.run(2000, rng=seed, threads=1) for seed in range(60)]
    assert 0.6 < sum(((x.mean - truth) / x.stderr) ** 2 for x in runs) / len(runs) < 1.6


def test_simulate_takes_the_name_of_a_figure(capfd):
    path = DATA / "storage.toml"
    assert status_of(["simulate", str(path), "mean-down-time", "--seed", "1", "--json"]) == 0
    (found,) = json.loads(capfd.readouterr().out)["results"]
    truth = zv.studies.dependability(zv.load_system(path)).mean_down_time.value
    assert found["name"] == "mean down time"
    assert abs(found["mean"] - truth) <= 4.5 * found["stderr"] + 1e-8 * truth < 0.05 * truth
