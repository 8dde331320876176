"""Double-double numbers, orders and fronts, each against a plain calculation."""

from fractions import Fraction
from threading import Thread

import numpy as np
import pytest
import scipy.sparse as sp

import sparsezv as zv
from bench import gallery
from sparsezv.linalg import double_double, extended
from sparsezv.linalg.component import Component
from sparsezv.linalg.equations import Equations
from sparsezv.linalg.matrices import canonical
from sparsezv.linalg.methods import degree, frontal, fronts, gth
from sparsezv.runtime import memory, progress
from tests import references
from tests.references import assert_encloses, near
from tests.soak import families, truths


def exact(a):
    return (Fraction(a[0]) + Fraction(a[1])) * Fraction(2) ** int(a[2]) if a[0] else Fraction(0)


def test_double_double_operations_are_within_their_bound():
    rng = np.random.default_rng(0)
    for _ in range(500):
        a, b, c = (
            (rng.uniform(1, 2), rng.uniform(-1, 1) * 2.0**-53, float(rng.integers(-e, e)))
            for e in rng.choice([2, 60, 3000], 3)
        )
        x, y, z = map(exact, (a, b, c))
        assert (
            abs(exact(double_double.multiply_add(a, b, c)) / (x * y + z) - 1)
            < double_double.ERROR / 3
        )
        assert abs(exact(double_double.divide(a, b)) / (x / y) - 1) < double_double.ERROR / 3
        assert abs(exact(double_double.excess(a, b)) - max(x - y, 0)) < x * Fraction(
            double_double.ERROR
        )


def component(W):
    return Component.whole(Equations.of(canonical(sp.csr_array(W)), leak=np.full(W.shape[0], 1e-3)))


def plain_fill(graph, order):
    near_to, fill = [set(row) for row in graph.tolil().rows], 0
    for x in order:
        for y in near_to[x]:
            near_to[y] = (near_to[y] | near_to[x]) - {x, y}
        fill += len(near_to[x])
    return fill


@pytest.mark.parametrize("seed", range(6))
def test_minimum_degree_fills_no_more_than_superlu(seed):
    half = sp.random_array((400, 400), density=(1 + seed) / 600, rng=seed)
    graph = canonical(sp.csr_array(sp.triu(half, 1) + sp.triu(half, 1).T))
    order = degree.minimum_degree(graph, np.inf)
    assert sorted(order) == list(range(400))
    dominant = sp.csc_array(graph + 1e3 * sp.eye_array(400))
    theirs = sp.linalg.splu(dominant, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c
    assert plain_fill(graph, order) <= 1.1 * plain_fill(graph, np.argsort(theirs))
    assert degree.minimum_degree(graph, 10) is None


@pytest.mark.parametrize("sliced", [False, True])
def test_both_eliminations_where_entries_have_become_zero(sliced, monkeypatch):
    rng = np.random.default_rng(0)
    part = component(gallery.lattice(9, 3).matrix)
    block = part.block._replace(data=part.block.data * (rng.random(part.block.data.size) < 0.5))
    block = block._replace(diagonal=block.exit + block.matrix().sum(axis=1))
    if sliced:  # stop after each panel
        for module, kernel in (frontal, "_factorise"), (gth, "_eliminate"):
            monkeypatch.setattr(module, "_SLICE", 0.0)
            monkeypatch.setattr(module, kernel, getattr(module, kernel).py_func)
    M, f = np.diag(block.diagonal) - block.matrix().toarray(), rng.random(block.size)
    assert frontal.Factors(block, part.fronts).solve(f) == near(np.linalg.solve(M, f), 1e-10)
    for transposed in False, True:
        u = gth.substitute(
            gth.of_block(part.fronts, block), double_double.from_floats(f), transposed=transposed
        )
        assert extended.narrow(double_double.to_extended(u)) == near(
            np.linalg.solve(M.T if transposed else M, f), 1e-10
        )


@pytest.mark.parametrize("gaining", [False, True])
@pytest.mark.parametrize("shape", ["grid", "forest", "random"])
def test_branches_at_the_same_time(shape, gaining, monkeypatch):
    """Against LAPACK, with the same bits on any cores. The widest fronts take several products."""
    rng, grid = np.random.default_rng(1), gallery.lattice(12, 2).matrix
    W = {
        "grid": gallery.lattice(13, 3).matrix,
        "forest": sp.block_diag([grid, sp.eye_array(40, k=1), grid, grid], "csr"),
        "random": sp.random_array((600, 600), density=0.004, rng=1, format="csr"),
    }[shape]
    monkeypatch.setattr(fronts, "WORTH_A_THREAD", 0)
    part = component(W * rng.uniform(0.1, 1, W.shape))
    block, f, found = part.block, rng.random(W.shape[0]), []
    truth = np.linalg.solve(np.diag(block.diagonal) - block.matrix().toarray(), f)
    for count in 1, 2:
        monkeypatch.setattr(progress, "cores", lambda count=count: count)
        given = block._replace(exit=block.exit[:0]) if gaining else block
        found.append(frontal.Factors(given, part.fronts).solve(f))
    forks = part.fronts.layout.forks
    assert np.count_nonzero(forks[:, 0] < forks[:, 1]) >= 5
    assert found[0] == near(truth, 1e-9) and (found[0] == found[1]).all()
    u = gth.substitute(gth.of_block(part.fronts, block), double_double.from_floats(f))
    assert extended.narrow(double_double.to_extended(u)) == near(truth, 1e-9)


@pytest.mark.parametrize(("free", "threaded"), [(5e8, False), (1e10, True)])
def test_threads_are_started_only_where_there_is_room(free, threaded, monkeypatch):
    monkeypatch.setattr(fronts, "WORTH_A_THREAD", 0)
    monkeypatch.setattr(progress, "cores", lambda: 2)
    monkeypatch.setattr(memory, "available", lambda: free)
    part, start, started = component(gallery.lattice(30, 2).matrix), Thread.start, []
    monkeypatch.setattr(Thread, "start", lambda x: started.append(x) or start(x))
    frontal.Factors(part.block, part.fronts)
    assert bool(started) == threaded and len(started) < 4


def test_a_plan_for_another_pattern_is_refused():
    line, ring = component(sp.eye_array(50, k=1)), component(np.ones((50, 50)))
    assert line.planned(np.inf)
    with pytest.raises(ValueError, match="not that of this pattern"):
        fronts.of(ring.block, line.plan)


@pytest.mark.parametrize("method", ["auto", "elimination", "newton", "krylov"])
def test_a_scaled_entry_that_underflows(method):
    """From the upper levels, a fall to the start is over 1e-324 times less use than a step."""
    level, phase = np.divmod(np.arange(450), 3)
    R = sp.kronsum(
        1e3 * (1 - np.eye(3)), sp.diags_array([1e-4, 1.0], offsets=[1, -1], shape=(150, 150)), "lil"
    )
    R[level > 2, 3] = 1e-5
    chain = zv.Chain.from_rates(R, initial=3, labels={"top": level == 149, "bottom": level == 0})
    with truths.digits(40):
        rows, inner = truths.rows_of(chain.matrix), (level > 0) & (level < 149)
        last = truths.decimals(1e-4 * (level == 148))
        truth = float(truths.Reduction(rows, inner, truths.decimals(0 * phase)).solve(last)[3].ln())
    found = zv.solve(chain, 'P=? [ !"bottom" U "top" ]', method=method)
    assert found.log_lower <= truth <= found.log_upper < -1300


def test_the_bound_does_not_grow_with_the_length_of_a_chain():
    n = 200_000
    chain = gallery.birth_death(n, 1, 1, initial=0)
    assert_encloses(zv.solve(chain, 'T=? [ F "top" ]', rtol=1e-13), n * (n - 1) // 2, 1e-13)
    assert zv.stationary(chain, rtol=1e-13).values == near(np.full(n, 1 / n), 1e-13)


def test_a_block_that_gains_mass_on_paths_of_1e15_steps():
    n, scale = 60, 2.0 ** (np.arange(60) % 3)
    P = (np.roll(np.eye(n), 1, 1) + np.roll(np.eye(n), -1, 1)) / 2
    P[0] *= 1 - 2.0**-45
    B = scale[:, None] * P / scale
    found = zv.minimal_solution(B, np.ones(n))
    for x, truth in enumerate(references.series(*map(references.fractions, (B, np.ones(n))))):
        assert Fraction(found.lower[x]) <= truth <= Fraction(found.upper[x])


def test_many_metastable_sets_in_a_tangle_are_all_cut():
    R, weights = families.tangle(np.random.default_rng(0), 4000, 40)
    found = zv.stationary(zv.Chain.from_rates(R))
    assert "regeneration" in found.method
    assert found.values == near(weights / weights.sum(), 1e-8)
