"""Sweeps over a packed copy, against rational arithmetic and SciPy's factors."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from bench import gallery
from sparsezv.linalg import inplace, packed
from sparsezv.linalg.equations import NONE, Equations
from tests import references
from tests.references import near


@pytest.fixture(autouse=True)
def all_are_large(monkeypatch):
    monkeypatch.setattr(inplace, "FEW", 0)


def test_factors_loops_leaks_and_zeros_against_fractions():
    """A sum that diverges must be declined."""
    solved = with_zeros = diverging = 0
    for seed in range(300):
        rng, n = np.random.default_rng(seed), 7
        W = (rng.random((n, n)) < 0.3) * 10 ** rng.uniform(-2, 0, (n, n))
        W[:, 0] += 0.2
        beta = rng.choice([0, 0.5, 1, 3], (n, n)) if seed % 2 else np.ones((n, n))
        leak = rng.random(n) if seed % 3 == 0 else NONE
        active = np.arange(n) > 1
        f = (rng.random(n) < 0.4) * 10 ** rng.uniform(-30, 0, n)
        eq = Equations.of(sp.csr_array(W), factors=beta[W > 0] if seed % 2 else NONE, leak=leak)
        W, beta = references.fractions(W), references.fractions(beta)
        d = W.sum(axis=1) + (references.fractions(leak) if leak.size else 0)
        B, source = W * beta / d[:, None] * active[:, None], references.fractions(f)
        truth = references.series(B, np.where(active, source / d, source))
        diverging += (truth < 0).any()
        if found := packed.solve(eq, active, f, f == 0, 1e-10):
            u, error = references.fractions(found[0]), Fraction(found[1])
            assert (abs(u - truth) <= error * u).all() and error <= 1e-10
            solved, with_zeros = solved + 1, with_zeros + (0 in truth[active])
    assert solved > 250 and with_zeros > 20 and diverging > 3


@pytest.mark.parametrize("everywhere", [True, False])
def test_krylov_steps_take_over_from_slow_sweeps(monkeypatch, everywhere):
    by_krylov, calls = packed._by_krylov, []
    monkeypatch.setattr(packed, "_by_krylov", lambda *x: calls.append(x) or by_krylov(*x))
    chain = gallery.lattice(15, 3)
    active, W = ~chain.labels["edge"], chain.matrix
    f = 1.0 * (active if everywhere else chain.labels["face"])
    A = (sp.diags_array(W.sum(axis=1)) - W)[active][:, active]
    truth = sp.linalg.spsolve(A.tocsc(), (f * active + W @ (f * ~active))[active])
    u, _ = packed.solve(Equations.of(W), active, f, f == 0, 1e-10)
    assert u[active] == near(truth, 1e-10) and len(calls) == 1


def test_a_right_hand_side_that_has_underflowed_is_declined():
    eq, active = Equations.of(sp.csr_array([[0, 1.0], [0, 1]])), np.array([True, False])
    assert packed.solve(eq, active, np.zeros(2), np.array([True, True]), 1e-9)
    assert not packed.solve(eq, active, np.zeros(2), np.array([False, True]), 1e-9)
