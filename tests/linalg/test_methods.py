"""Every method on one grid of problems, and the ways in which a solve gives up."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

import sparsezv as zv
from bench import gallery
from sparsezv.linalg.certificate import Stalled
from sparsezv.linalg.methods import newton
from sparsezv.linalg.strategy import METHODS
from sparsezv.runtime import memory
from tests.references import assert_encloses, near

GRID = {
    "ruin": (lambda: gallery.birth_death(60, 1, 3), "bottom", "top"),
    "lattice": (lambda: gallery.lattice(15, 2), "edge", "face"),
    "cube": (lambda: gallery.lattice(9, 3), "edge", "face"),
    "queues": (lambda: gallery.two_queues(25), "empty", "full"),
    "repair": (lambda: gallery.priority_repair(3, 7), "new", "down"),
}


@cache
def problem(name):
    """With its values by unpivoted LU, which is accurate entry by entry on these M-matrices."""
    make, avoid, target = GRID[name]
    chain = make()
    hit = chain.labels[target]
    inner = ~(hit | chain.labels[avoid])
    A = (sp.diags_array(chain.matrix.sum(axis=1)) - chain.matrix)[inner][:, inner]
    truth = hit.astype(float)
    factors = sp.linalg.splu(A.tocsc(), "NATURAL", diag_pivot_thresh=0)
    truth[inner] = factors.solve((chain.matrix @ truth)[inner])
    return chain, zv.measures.Reach(target, avoid=avoid), truth


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", GRID)
@pytest.mark.parametrize(
    "method", [pytest.param(x, marks=[pytest.mark.extra(x)] * (x == "cholmod")) for x in METHODS]
)
def test_the_grid(method, name):
    chain, measure, truth = problem(name)
    if method == "cholmod" and name in ("queues", "repair"):
        with pytest.raises(zv.SolveError, match="reversible"):
            zv.solve(chain, measure, method=method, all_states=True)
        return
    found = zv.solve(chain, measure, method=method, all_states=True)
    assert method == "auto" or method in found.method
    assert found.values == near(truth, 1e-8)
    assert (found.lowers <= truth * (1 + 1e-13)).all()
    assert (truth * (1 - 1e-13) <= found.uppers).all()


@pytest.mark.extra("cholmod")
@pytest.mark.filterwarnings("error")
def test_cholesky_with_rates_that_differ_by_twenty_orders():
    """The rates out of a state do not change where a fair walk ends."""
    speeds = np.geomspace(1, 1e-20, 201)
    chain = zv.Chain.from_rates(sp.diags_array([speeds[:-1], speeds[1:]], offsets=[1, -1]))
    measure = zv.measures.Reach(np.arange(201) == 200, avoid=np.arange(201) == 0)
    found = zv.solve(chain, measure, method="cholmod", all_states=True)
    assert "cholmod" in found.method and found.values == near(np.arange(201) / 200, 1e-8)


@pytest.mark.parametrize("method", ["auto", "elimination", "newton", "regeneration"])
def test_ruin_at_1e_minus_2000(method):
    found = zv.solve(gallery.birth_death(2002, 1, 10), 'P=? [ !"bottom" U "top" ]', method=method)
    assert np.exp(found.log_value + 2000 * np.log(10)) == near(0.9, 1e-8)
    assert (found.value, found.lower) == (0, 0) and found.upper > 0
    assert found.digits(8)[0] == "9e-2001"


def test_a_method_that_cannot_certify_says_so():
    with pytest.raises(zv.SolveError, match='use method "auto"') as caught:
        zv.solve(gallery.priority_repair(2, 9), 'T=? [ F "down" ]', method="gauss-seidel")
    assert caught.value.lower <= 1e20 <= caught.value.upper


def test_a_tolerance_below_rounding_carries_the_best_bounds():
    with pytest.raises(zv.SolveError, match="rounding") as caught:
        zv.solve(gallery.birth_death(5, 1, 1), 'P=? [ !"bottom" U "top" ]', rtol=1e-20)
    assert 0.25 - 1e-12 < caught.value.lower <= 0.25 <= caught.value.upper < 0.25 + 1e-12


def test_a_timeout_ends_the_solve():
    with pytest.raises(zv.SolveError, match="time limit") as caught:
        zv.solve(gallery.two_queues(200), 'P=? [ !"empty" U "full" ]', timeout=1e-6)
    assert (caught.value.lower, caught.value.upper) == (0, 1)


def test_lack_of_memory_is_an_error(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2e7)
    with pytest.raises(zv.SolveError, match="GB are free"):
        zv.solve(gallery.lattice(40, 3), 'T=? [ F "edge" ]', method="elimination")


def test_large_metastable_sets_that_are_barely_coupled():
    well = gallery.priority_repair(4, 9).matrix
    R = sp.block_diag([well] * 3, format="lil")
    for i, rate in enumerate([1e-14, 2e-14, 4e-14]):
        R[10_000 * i, 10_000 * ((i + 1) % 3)] = rate
    chain = zv.Chain.from_rates(R, labels={"first": np.arange(30_000) < 10_000})
    assert_encloses(zv.solve(chain, 'S=? [ "first" ]'), 4 / 7, slack=1e-14)
    assert zv.stationary(chain).values[:10_000].sum() == near(4 / 7, 1e-8)


def test_wide_indices():
    chain = gallery.birth_death(30, 1, 1)
    chain.matrix.indices, chain.matrix.indptr = (
        x.astype(np.int64) for x in (chain.matrix.indices, chain.matrix.indptr)
    )
    assert_encloses(
        zv.solve(chain, 'P=? [ !"bottom" U "top" ]', method="gauss-seidel"), 1 / 29, slack=1e-15
    )


def test_a_walk_that_only_diffuses_is_not_cut():
    """It comes back often, and each state of a cut would cost one more solve."""
    found = zv.solve(gallery.lattice(401, 2), 'P=? [ !"edge" U "face" ]')
    assert "regeneration" not in found.method
    assert_encloses(found, 0.25)


def test_newton_finds_magnitudes_that_span_nineteen_orders_on_long_paths():
    chain, text = gallery.two_queues(300), 'P=? [ !"empty" U "full" ]'
    found = zv.solve(chain, text, rtol=1e-6, method="krylov")
    assert_encloses(found, 4.037933764947e-19, 1e-6, slack=1e-11)


def test_newton_goes_on_where_linear_corrections_fail_from_afar(monkeypatch):
    refined, calls = newton._refined, []

    def failing_once(*given):
        calls.append(given)
        if len(calls) == 1:
            raise Stalled
        return refined(*given)

    monkeypatch.setattr(newton, "_refined", failing_once)
    monkeypatch.setattr(newton, "_FIRST_SWEEPS", 1)
    monkeypatch.setattr(newton, "_COSTLY", 0)
    chain, measure, truth = problem("queues")
    assert zv.solve(chain, measure, method="krylov", all_states=True).values == near(truth, 1e-8)
    assert len(calls) == 2
