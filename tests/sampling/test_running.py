import pickle
import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chisquare

import sparsezv as zv
from bench import gallery
from sparsezv import measures, proposals
from tests.references import DATA, SAMPLES, assert_covers, long, near

RUIN = 'P=? [ !"bottom" U "top" ]'


def ruin():
    return zv.Sampler(gallery.birth_death(8, 1, 2), RUIN, proposals.Tilted(0.5, np.arange(8)))


def test_alias_tables_draw_each_edge_with_its_chance():
    chances = np.append(0, np.random.default_rng(0).random(12) ** 4)
    R = np.zeros((13, 13))
    R[0] = chances
    chain, n = zv.Chain.from_rates(R), 200_000
    everywhere = [
        zv.Sampler(chain, measures.Reward(np.arange(13) == y, stop=np.arange(13) > 0))
        for y in range(1, 13)
    ]
    with pytest.warns(zv.SparseZVWarning, match="interval may be wrong"):  # the rarest are missed
        counts = [sampler.run(n, rng=3).hits for sampler in everywhere]
    assert sum(counts) == n and chisquare(counts, n * chances[1:] / chances.sum()).pvalue > 1e-3


@pytest.mark.parametrize("seeds", [20, long(120)])
def test_right_samplers_seldom_disagree(seeds):
    chain = gallery.birth_death(6, 1, 2)
    samplers = (
        ruin(),
        zv.Sampler(chain, RUIN),
        zv.Sampler(chain, 'S=? [ "top" ]'),
        zv.Sampler(chain, 'P=? [ F<=4 "top" ]'),
    )
    for sampler in samplers:
        verdicts = [sampler.check(20_000, rng=seed).verdict for seed in range(seeds)]
        assert verdicts.count("agrees") >= seeds - 1


@pytest.mark.parametrize("fault", ["weights", "chances"])
def test_a_corrupted_sampler_disagrees(fault):
    sampler = ruin()
    ((walk, shown),) = sampler._experiment._walks
    if fault == "weights":
        walk = replace(
            walk, outputs=(walk.outputs[0]._replace(weight=walk.outputs[0].weight * 1.005),)
        )
    else:
        walk = replace(walk, prob=walk.prob**1.1)
    sampler._experiment._walks = [(walk, shown)]
    assert sampler.check(10**5, rng=1).verdict == "disagrees"


def test_a_run_without_hits_says_how_many_paths_are_needed():
    found = zv.Sampler(gallery.birth_death(41, 1, 2), RUIN).check(1000, rng=1)
    assert found.verdict == "inconclusive" and found.paths_needed > 2**40
    assert found.simulated.interval() == (-np.inf, np.inf) and "hits=0" in repr(found.simulated)


def test_limits():
    sampler = ruin()
    assert sampler.run(1234, rng=1).n == 1234
    assert 0.0015 < sampler.run(rel_error=0.002, rng=1).rel_error <= 0.002
    assert_covers(sampler.run(seconds=0.05, rng=1), 1 / 127)
    with pytest.raises(zv.SamplerError, match="still running after 10 steps"):
        sampler.run(1000, rng=1, max_steps=10)
    with pytest.raises(zv.InputError, match="n must be"):
        sampler.run(0)


@pytest.mark.parametrize(("seeds", "share"), [(80, 0.85), long(200, 0.91)])
def test_a_run_to_an_error_waits_for_the_rare_branches(seeds, share):
    sampler = zv.Sampler(zv.load_system(SAMPLES / "pump.toml"), 'T=? [ F "down" ]')
    runs = [sampler.run(rel_error=0.01, rng=seed, threads=1) for seed in range(seeds)]
    errors = np.array([abs(x.mean - 251_500) / x.stderr for x in runs])
    assert np.mean(errors < 1.96) > share and errors.max() < 5


def test_a_measure_that_is_surely_zero():
    found = zv.Sampler(zv.Chain.from_rates(np.eye(2)), measures.Reach([1])).run(
        rel_error=0.1, rng=1
    )
    assert (found.mean, found.stderr) == (0, 0)


def digits(found):
    return found.mean, found.variance, found.steps, found.n


def test_threads_do_not_change_the_digits():
    for sampler in ruin(), zv.Sampler(zv.load_system(DATA / "power.toml"), 'S=? [ "down" ]'):
        assert len({digits(sampler.run(rel_error=1e-3, rng=5, threads=k)) for k in (1, 2, 3)}) == 1
        assert sampler.run(1000, rng=5).mean != sampler.run(1000, rng=6).mean


@pytest.mark.extra("dask")
def test_a_cluster_gives_the_same_digits_even_if_it_loses_a_worker():
    from distributed import Client, LocalCluster

    from sparsezv.runtime.progress import reporting

    samplers = [ruin(), zv.Sampler(zv.load_system(DATA / "power.toml"), 'P=? [ F<=100 "down" ]')]
    expected = [
        digits(sampler.run(n, rng=5, threads=1))
        for sampler, n in zip(samplers, (10**6, 10**4), strict=True)
    ]
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 60,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert digits(samplers[1].run(10**4, rng=5, client=client)) == expected[1]
        blocks, victim = [], next(iter(cluster.workers.values()))

        def lose_a_worker(message):
            blocks.append(message)
            if len(blocks) == 10:
                victim.process.process._process.kill()

        with reporting(lose_a_worker):
            assert digits(samplers[0].run(10**6, rng=5, client=client)) == expected[0]
        assert len(blocks) > 30


def test_an_interrupt_stops_the_workers():
    from sparsezv.runtime.progress import reporting

    def interrupt(_):
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt), reporting(interrupt):
        ruin().run(10**15, rng=1, threads=2)
    assert threading.active_count() == before


def test_the_tally_is_the_sample_mean_and_variance():
    from sparsezv.linalg.scaled import Scaled
    from sparsezv.sampling.tally import Samples, Tally

    values = np.random.default_rng(0).lognormal(size=1000) * np.repeat([1, 1e5], 500)
    total = Tally.of(Samples(values[None, :500].copy(), 0, 0)) + Tally.of(
        Samples(values[None, 500:] / 8, 3, 0)
    )
    assert (float(total.means()), float(total.variance(Scaled.of(1.0)))) == near(
        (values.mean(), values.var(ddof=1)), 1e-13
    )


def test_a_worker_is_sent_the_walk_without_the_chain():
    experiment = ruin()._experiment
    sent = pickle.dumps(experiment.for_drawing())
    assert b"sparsezv.chain" not in sent
    here, there = (x.draw(1, 0, 100, 10**6).values for x in (experiment, pickle.loads(sent)))
    assert here.any() and np.array_equal(here, there)
