"""Routes without a search of the graph: sweeps in place, Poisson's equation, and two halves."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import sparsezv as zv
from bench import gallery
from sparsezv import measures
from sparsezv.exact import direct
from sparsezv.linalg import certificate, inplace, poisson, strategy
from sparsezv.linalg.methods import krylov
from sparsezv.runtime import progress
from tests import references
from tests.references import assert_encloses, near
from tests.soak import trials


@pytest.fixture
def served(monkeypatch):
    """Every chain counts as large. This lists what served each time."""
    at_start, methods = direct.at_start, []

    def watched(problem, is_long_run, tol, log):
        if found := at_start(problem, is_long_run, tol, log):
            methods.append(log.summary())
        return found

    monkeypatch.setattr(inplace, "FEW", 0)
    monkeypatch.setattr(direct, "_SMALL", 0)
    monkeypatch.setattr(poisson, "_PLANE", 0)
    monkeypatch.setattr(direct, "at_start", watched)
    return methods


@pytest.mark.parametrize("seeds", [range(60), pytest.param(range(60, 900), marks=pytest.mark.long)])
def test_small_chains_against_fractions(served, seeds):
    """They have traps, loops, dead ends and sure things, none of which may be missed."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        chain = references.random_chain(rng, ["ctmc", "dtmc"][seed % 2], [1, 9, 30][seed % 3])
        a, b, x = chain.labels["a"], chain.labels["b"], chain.initial.argmax()
        shares, hit = references.shares(chain), references.reach(chain, a, b)[x]
        found = zv.solve(chain, measures.Reach(a, avoid=b))
        assert_encloses(found, hit, 0 if hit in (0, 1) else 1e-8)
        assert_encloses(zv.solve(chain, measures.Stay(~a)), 1 - references.reach(chain, a)[x])
        assert_encloses(zv.solve(chain, measures.MeanTime(a)), references.mean_time(chain, a)[x])
        assert_encloses(zv.solve(chain, measures.LongRun(a)), shares[a].sum())
        r = references.fractions(chain.rewards["r"].states)
        assert_encloses(zv.solve(chain, measures.LongRun(reward="r")), shares @ r)
    assert {"gauss-seidel", "regeneration + gauss-seidel"} <= set(served)


@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 60), marks=pytest.mark.long)])
def test_the_soak(served, seeds):
    tally = trials.Tally()
    for seed in seeds:
        trials.run(seed, tally, 200)
    assert (tally.misses, tally.refused) == ([], []) and served


def test_a_trap_that_no_walk_finds_is_no_return(served):
    """Half of the rare ways out of the metastable set lead to a dead end."""
    R = gallery.birth_death(40, 0.01, 1).matrix.tolil()
    R.resize((42, 42))
    R[3, 40] = R[3, 41] = 1e-3
    order = np.r_[0:39, 41, 39, 40]
    chain = zv.Chain.from_rates(R.tocsr()[order][:, order])
    assert_encloses(zv.solve(chain, measures.Reach([41])), 0.5)
    assert zv.solve(chain, measures.MeanTime([41])).value == math.inf


def test_a_mean_time_from_beside_the_metastable_set(served):
    chain = gallery.birth_death(12, 0.02, 1, initial=9)
    truth = references.mean_time(chain, chain.labels["top"])[9]
    assert_encloses(zv.solve(chain, 'T=? [ F "top" ]'), truth)
    assert served == ["regeneration + gauss-seidel"] and truth > 1e18


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
def test_a_long_run_mean_where_no_state_recurs_soon(kind):
    """Ten independent cycles of three states; in discrete time, one of them moves at each step."""
    rates = np.random.default_rng(0).uniform(0.5, 2, (10, 3))
    R = sp.csr_array((1, 1))
    for own in rates:
        R = sp.kronsum(own[:, None] * np.roll(np.eye(3), 1, 1), R)
    zeros = (np.indices((3,) * 10).reshape(10, -1) == 0).sum(axis=0)
    chain = zv.Chain.from_rates(R)
    if kind == "dtmc":
        chain = zv.Chain.from_probabilities((R + sp.diags_array(32 - R.sum(axis=1))) / 32)
    found = zv.solve(chain, measures.LongRun(reward=1.0 * zeros))
    assert_encloses(found, (1 / rates[:, 0] / (1 / rates).sum(axis=1)).sum(), slack=1e-13)
    assert found.method == "krylov"


def test_a_plant_of_a_thousand_states_needs_no_elimination(monkeypatch):
    """That would take half a minute to compile, on a first run."""
    chain, texts = gallery.priority_repair(3, 9), ['T=? [ F "down" ]', 'S=? [ "down" ]']
    monkeypatch.setattr(strategy, "solve", None)
    for text, truth in zip(texts, [1.812727477856e20, 6.280382031571e-21], strict=True):
        assert_encloses(zv.solve(chain, text), truth, slack=1e-11)
    assert zv.Sampler(chain, texts[0]).moments().mean == near(1.812727477856e20, 1e-10)


def test_solving_adds_less_than_the_matrix():
    chain = gallery.priority_repair(5, 9)
    W = chain.matrix
    for text in 'T=? [ F "down" ]', 'S=? [ "down" ]', 'P=? [ X (!"new" U "down") ]':
        zv.solve(chain, text)
        tracemalloc.start()
        found = zv.solve(chain, text)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < W.data.nbytes + W.indices.nbytes + W.indptr.nbytes
        assert found.value == near(zv.solve(chain, text, method="regeneration").value, 1e-8)


def test_two_halves_give_the_same_bits_on_any_cores(monkeypatch):
    """And a rare value needs no solve for its proof."""
    monkeypatch.setattr(krylov, "WORTH_A_THREAD", 0)
    monkeypatch.setattr(krylov, "_LONG", 0)
    monkeypatch.setattr(certificate, "_amplification", None)
    chain, text = gallery.three_queues(52), 'P=? [ !"empty" U "full" ]'
    found = []
    for count in 1, 2:
        monkeypatch.setattr(progress, "cores", lambda count=count: count)
        found.append(zv.solve(chain, text, rtol=1e-6, method="krylov"))
    monkeypatch.undo()
    assert found[0].value == found[1].value
    assert_encloses(found[0], zv.solve(chain, text, method="elimination").value, 1e-6, slack=1e-9)


def test_moments_on_a_packed_copy(served):
    chain, text = gallery.priority_repair(3, 4), 'P=? [ X (!"new" U "down") ]'
    swept = zv.Sampler(chain, text, zv.proposals.DominantPaths()).moments()
    inplace.FEW = math.inf
    plain = zv.Sampler(chain, text, zv.proposals.DominantPaths()).moments()
    for name in "mean", "variance", "steps":
        assert getattr(swept, name) == near(getattr(plain, name), 1e-8)
    assert swept.variance != plain.variance


def test_a_small_chain_gets_more_digits_than_it_asks_for():
    found = zv.solve(gallery.priority_repair(3, 9), 'P=? [ X (!"new" U "down") ]')
    assert found.method == "gauss-seidel" and found.value == near(1.914211256878e-19, 2e-11)
    assert found.upper - found.lower < 3e-11 * found.value


@pytest.mark.parametrize("seed", range(8))
def test_the_moments_of_a_sure_event_are_exact(seed):
    chain = gallery.random_chain(400, stop=0.2, seed=seed)
    found = zv.Sampler(chain, 'P=? [ F "stop" ]', zv.proposals.Crude()).moments()
    assert (found.mean, found.variance) == (1, 0)
