"""Simulation without building, against the whole chain or a closed form."""

from dataclasses import replace

import pytest
from sparsezv.proposals import Approximate, DominantPaths, LikelyPart

import sparsezv as zv
from bench import systems
from bench.side_by_side.unbuilt import verdicts
from tests.references import ROOT, assert_covers, long
from tests.statespace.test_bounds import QUEUES, loaded, time_to_fill

pytestmark = pytest.mark.filterwarnings("error::sparsezv.SparseZVWarning")
MEAN_TIME, SHARE, _, DEADLINE = systems.QUESTIONS


def system(down, repair, **types):
    parts = [
        zv.Component(x, count=n, failure_rate=f, repair_rate=r) for x, (n, f, r) in types.items()
    ]
    return zv.System(parts, down, repair=repair)


BLOCKED = system(
    "failed(a) >= 5", zv.Repair(crews=1), fast=(1, 0.1, 50), slow=(1, 1e-9, 1e-3), a=(5, 1e-3, 1)
)
LASTING = system(
    "failed(a) == 2 or failed(b) == 4", zv.Repair(), a=(2, 1e-3, 90), b=(4, 3e-6, 1e-3)
)


@pytest.mark.parametrize("proposal", [LikelyPart(max_states=8), DominantPaths()], ids=repr)
@pytest.mark.parametrize(("model", "question"), [(BLOCKED, MEAN_TIME), (LASTING, SHARE)])
def test_the_way_down_that_matters_is_not_the_likeliest_first_step(model, question, proposal):
    found = zv.Sampler(model, question, proposal).run(20_000, rng=1)
    assert_covers(found, zv.solve(model.chain(), question).value)


@pytest.mark.long
def test_intervals_cover_on_random_systems():
    runs = [
        verdict
        for seed in range(2000, 2008)
        for method, verdict in verdicts(
            systems.random_system(seed), systems.QUESTIONS[seed % 4], range(5)
        )
        if method == "LikelyPart"
    ]
    assert len(runs) == 40 and sum(x["covers"] for x in runs) >= 34
    assert not any(x["far"] for x in runs)


def test_the_spelling_of_the_rule_changes_nothing():
    plain = systems.racks(8, 3, range(1, 9), 1e-4, zv.Repair(crews=1))
    room = " * ".join(f"max(3 - failed(c{i}), 0)" for i in range(8))
    first, second = (
        zv.Sampler(x, SHARE, LikelyPart(max_states=50)).run(5000, rng=1)
        for x in (plain, replace(plain, down=f"not ({room} > 0)"))
    )
    assert (first.mean, first.stderr) == (second.mean, second.stderr)
    assert first.relative_std < 2


def test_a_huge_system_in_the_prism_language(tmp_path):
    model = systems.racks(
        16, 4, [10 ** (k / 4 - 2) for k in range(16)], 3e-4, zv.Repair(crews=2, order="shared")
    )
    (path := tmp_path / "racks.prism").write_text(systems.in_prism(model, 4))
    found = zv.Sampler(zv.load_model(path), SHARE, LikelyPart(max_states=2000)).run(20_000, rng=1)
    assert_covers(found, systems.product_form(model, 4), most=0.03)


@pytest.mark.parametrize(
    ("proposal", "estimator"),
    [
        long(Approximate("pow(0.6, 20 - a)"), "auto"),
        long(Approximate("a"), "splitting"),
        (LikelyPart(max_states=300), "splitting"),
    ],
    ids=repr,
)
def test_a_long_queue(proposal, estimator):
    sampler = zv.Sampler(zv.load_model(QUEUES), "T=? [ F a>=20 ]", proposal, estimator=estimator)
    runs = [sampler.run(40_000, rng=1, threads=k) for k in (1, 2)]
    assert_covers(runs[0], float(time_to_fill(20)), most=0.05)
    assert runs[0].mean == runs[1].mean


def test_dominant_paths_with_a_deadline_on_a_built_chain():
    """A branch too rare for this run holds most of the variance, which the exact one shows."""
    chain = BLOCKED.chain()
    with pytest.warns(zv.SparseZVWarning, match="the exact variance is"):
        found = zv.Sampler(chain, DEADLINE, DominantPaths()).run(20_000, rng=1)
    assert_covers(found, zv.solve(chain, DEADLINE).value, most=0.05)


@pytest.mark.long
def test_a_rare_way_into_another_class_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr("sparsezv.sampling.unbuilt.simulation.MAX_STEPS", 10**6)
    text = """ctmc module m c:[0..2]; x:[0..1000000];
    [] c=0 -> 1:(c'=1) + 1e-9:(c'=2);
    [] c>0 & x<1000000 -> 1:(x'=x+1);
    [] c>0 & x>0 -> 2:(x'=x-1);
    endmodule rewards c=1 & x>0:1; c=2:1e12; endrewards"""
    with pytest.raises(zv.SamplerError, match="steps"):
        sampler = zv.Sampler(loaded(tmp_path, text), "R=? [ S ]", LikelyPart(max_states=40))
        sampler.run(2000, rng=1, max_steps=10**5)


def test_a_start_that_is_the_target(tmp_path):
    model = loaded(tmp_path, "ctmc module m x:[0..2]; [] x<2 -> 1:(x'=x+1); endmodule")
    assert zv.Sampler(model, "T=? [ F x=0 ]").run(100, rng=1).mean == 0


@pytest.mark.long
@pytest.mark.extra("dask")
def test_a_cluster_gives_the_same_digits():
    from distributed import Client

    samplers = [
        zv.Sampler(
            zv.load_model(QUEUES), "T=? [ F a>=9 ]", Approximate("a"), estimator="splitting"
        ),
        zv.Sampler(zv.load_system(ROOT / "data" / "power.toml"), SHARE, LikelyPart(max_states=20)),
    ]
    with Client(processes=False, n_workers=1, dashboard_address=None, silence_logs=60) as client:
        for sampler in samplers:
            here, there = (sampler.run(5000, rng=2, client=x) for x in (None, client))
            assert (here.mean, here.stderr) == (there.mean, there.stderr)
