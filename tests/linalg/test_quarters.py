"""Sweeps on two cores: what may run together, and the same values on any number of cores."""

import numpy as np
import pytest
import scipy.sparse as sp

import sparsezv as zv
from bench import gallery
from sparsezv.linalg import quarters
from sparsezv.runtime import progress
from tests.references import assert_encloses


@pytest.fixture(autouse=True)
def all_are_worth_a_thread(monkeypatch):
    monkeypatch.setattr(quarters, "WORTH_A_THREAD", 0)


def ranges(W, back, *active):
    with quarters.sweeping(W.shape[1], W.indptr, W.indices, *active) as sweep:
        return sweep(lambda first, end: (first, end), back)


def test_the_order_of_the_quarters():
    W = sp.eye_array(9, k=1, format="csr")
    assert ranges(W, False) == [(0, 2), (4, 6), (2, 4), (6, 9)]
    assert ranges(W, True) == [(2, 4), (6, 9), (0, 2), (4, 6)]


def test_any_entry_between_quarters_that_would_run_together_prevents_it():
    quarter = np.repeat(range(4), [2, 2, 2, 3])
    for row, y in np.ndindex(18, 9):  # a block has two rows for each state
        W = sp.csr_array(([1.0], ([row], [y])), shape=(18, 9))
        clash = abs(quarter[row % 9] - quarter[y]) == 2
        assert (ranges(W, False) == [(0, 9)]) == clash
        assert len(ranges(W, False, np.arange(9) != y)) == 4


@pytest.mark.parametrize("method", ["auto", "gauss-seidel", "krylov"])
def test_the_same_bits_on_any_cores(monkeypatch, method):
    part, parts = quarters._part, []
    monkeypatch.setattr(quarters, "_part", lambda *x: parts.append(x) or part(*x))
    chain, text, found = gallery.priority_repair(3, 9), 'P=? [ X (!"new" U "down") ]', []
    for count in 1, 2:
        monkeypatch.setattr(progress, "cores", lambda count=count: count)
        found.append(zv.solve(chain, text, method=method))
    assert parts and found[0].value == found[1].value
    assert_encloses(found[0], 1.914211256878e-19, slack=1e-11)
