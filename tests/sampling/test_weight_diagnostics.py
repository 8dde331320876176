"""A run that cannot be trusted says so, and one that can does not."""

import json

import numpy as np
import pytest
from sparsezv.proposals import Crude, FailureBiasing

import sparsezv as zv
from sparsezv.cli.commands import status_of
from sparsezv.sampling.weight_diagnostics import tail_index
from tests.references import ROOT, assert_covers
from tests.statespace.test_simulation import BLOCKED, MEAN_TIME


@pytest.mark.parametrize("index", [0.3, 0.9])
def test_the_index_of_a_pareto_tail(index):
    terms = np.random.default_rng(0).random(10**6) ** -index
    assert index < tail_index(np.sort(5 + terms)[::-1][:3000]) < index + 0.25


def coin(chance):
    chain = zv.Chain.from_probabilities([[0, chance, 1 - chance], [0, 1, 0], [0, 0, 1]])
    return zv.Sampler(chain, zv.measures.Reach([1]), Crude())


def test_a_few_paths_carry_the_estimate():
    with pytest.warns(zv.SparseZVWarning, match="paths earned anything"):
        assert coin(1e-3).run(5000, rng=1).warnings


@pytest.mark.filterwarnings("error::sparsezv.SparseZVWarning")
def test_a_loose_rel_error_goes_on_until_the_doubt_is_gone():
    found = coin(1e-4).run(rel_error=0.9, rng=1)
    assert found.hits >= 25
    assert_covers(found, 1e-4, most=0.3)


@pytest.mark.parametrize("model", [BLOCKED, BLOCKED.chain()], ids=["unbuilt", "built"])
def test_an_estimate_that_misses_the_main_way_down(model):
    with pytest.warns(zv.SparseZVWarning):
        found = zv.Sampler(model, MEAN_TIME, Crude()).run(2000, rng=1)
    assert found.warnings


def test_an_estimate_that_contradicts_proved_bounds():
    guess = zv.proposals.Approximate("1")
    with pytest.warns(zv.SparseZVWarning) as warned:
        zv.Sampler(BLOCKED, 'S=? [ "down" ]', guess).run(200, rng=1)
    assert any("proved lower bound" in str(x.message) for x in warned)


@pytest.mark.filterwarnings("error::sparsezv.SparseZVWarning")
def test_a_sound_run_does_not_warn():
    sampler = zv.Sampler(zv.load_system(ROOT / "data" / "power.toml"), MEAN_TIME, FailureBiasing())
    assert not any(sampler.run(20_000, rng=seed).warnings for seed in range(10))


def test_the_table_and_the_json_show_the_warning(capfd):
    line = ["simulate", str(ROOT / "data" / "storage.toml"), 'P=? [ X (!"new" U "down") ]']
    line += ["--proposal", "crude", "-n", "1000", "--seed", "1"]
    status_of(line)
    assert "paths earned anything" in capfd.readouterr().out
    status_of([*line, "--json"])
    assert (
        "paths earned anything" in json.loads(capfd.readouterr().out)["results"][0]["warnings"][0]
    )
