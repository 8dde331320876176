"""The stopping rule, the two-colour order, and the same values on any number of cores."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import sparsezv as zv
from bench import gallery
from sparsezv.linalg import gauss_seidel
from sparsezv.linalg.certificate import Postponed, Stalled
from sparsezv.runtime import progress
from tests.references import assert_encloses


@pytest.fixture(autouse=True)
def all_are_worth_a_thread(monkeypatch):
    monkeypatch.setattr(gauss_seidel, "WORTH_A_THREAD", 0)


def contracting(rate, seen, batch=1):
    def sweep():
        seen.append(rate ** (len(seen) + 1))
        return seen[-1], 1e-9

    return gauss_seidel.iterate(sweep, 1, 100, 10, batch)


@pytest.mark.parametrize(("batch", "first"), [(1, 30), (4, 32)])
def test_each_change_within_the_aim_is_offered(batch, first):
    changes = contracting(0.5, [], batch)
    assert [next(changes), next(changes)] == [0.5**first, 0.5 ** (first + batch)]


def test_a_slow_contraction_gives_way_after_the_warm_up_and_names_its_cost():
    with pytest.raises(Postponed) as obstacle:
        next(contracting(0.99, seen := []))
    assert len(seen) == 11
    expected = 2 * (np.log(1e-9) / np.log(0.99) - 11)
    assert obstacle.value.cost == pytest.approx(expected, rel=1e-9, abs=0)
    with pytest.raises(Stalled, match="overflow"):
        next(contracting(np.inf, []))


def ranges(W, back, *active):
    with gauss_seidel.schedule(W.shape[1], W.indptr, W.indices, *active) as sweep:
        return sweep(lambda first, end: (first, end), back)


def test_the_order_of_the_blocks():
    W = sp.eye_array(9, k=1, format="csr")
    assert ranges(W, False) == [(0, 2), (4, 6), (2, 4), (6, 9)]
    assert ranges(W, True) == [(2, 4), (6, 9), (0, 2), (4, 6)]


def test_any_entry_between_blocks_of_one_colour_prevents_it():
    quarter = np.repeat(range(4), [2, 2, 2, 3])
    for row, y in np.ndindex(18, 9):  # a block has two rows for each state
        W = sp.csr_array(([1.0], ([row], [y])), shape=(18, 9))
        clash = abs(quarter[row % 9] - quarter[y]) == 2
        assert (ranges(W, False) == [(0, 9)]) == clash
        assert len(ranges(W, False, np.arange(9) != y)) == 4


@pytest.mark.parametrize("method", ["auto", "gauss-seidel", "krylov"])
def test_the_same_bits_on_any_cores(monkeypatch, method):
    part, parts = gauss_seidel._part, []
    monkeypatch.setattr(gauss_seidel, "_part", lambda *x: parts.append(x) or part(*x))
    chain, text, found = gallery.priority_repair(3, 9), 'P=? [ X (!"new" U "down") ]', []
    for count in 1, 2:
        monkeypatch.setattr(progress, "cores", lambda count=count: count)
        found.append(zv.solve(chain, text, method=method))
    assert parts and found[0].value == found[1].value
    assert_encloses(found[0], 1.914211256878e-19, slack=1e-11)


@pytest.mark.parametrize("against", [1e-3, 1e-6])
@pytest.mark.parametrize("direction", [-1, 1])
def test_values_that_cross_the_middle_late(direction, against):
    """One way settles each half at once, and the other then changes nothing."""
    n, offsets = 12_000, [direction, -direction]
    W = sp.diags_array([np.ones(n - 1), np.full(n - 1, against)], offsets=offsets, format="csr")
    f = np.random.default_rng(0).random(n)
    truth = spsolve(sp.diags_array(W.sum(axis=1) + 0.1, format="csr") - W, f)
    chain, measure = zv.Chain.from_rates(W, initial=n // 2), zv.measures.Reward(f, discount=0.1)
    assert_encloses(zv.solve(chain, measure, method="gauss-seidel"), truth[n // 2], slack=1e-13)
