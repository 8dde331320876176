import mpmath
import numpy as np
import pytest
import scipy.sparse as sp

import sparsezv as zv
from tests.references import INVENTORY, INVENTORY_KERNEL, assert_encloses, near


def test_the_inventory_kernel():
    G = np.divide(INVENTORY**2, INVENTORY_KERNEL, out=np.zeros((4, 4)), where=INVENTORY > 0)
    assert_encloses(zv.perron(G), 1.124503141475, slack=1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_random_matrices_against_mpmath(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    G = (rng.random((n, n)) < 0.4) * 10.0 ** rng.uniform(-15, 3, (n, n))
    G[0, 0] += 1e-12
    with mpmath.workdps(200):
        truth = float(max(map(abs, mpmath.eig(mpmath.matrix(G.tolist()), right=False))))
    found = zv.perron(G, left=True)
    assert_encloses(found, truth, slack=2e-16)
    assert G @ found.vector == near(truth * found.vector, 1e-7)
    assert found.left_vector @ G == near(truth * found.left_vector, 1e-7)


@pytest.mark.parametrize("n", [3, 500])
def test_a_periodic_ring(n):
    weights = np.random.default_rng(0).uniform(0.1, 3, n)
    G = sp.csr_array((weights, (np.arange(n), (np.arange(n) + 1) % n)))
    assert_encloses(zv.perron(G), np.exp(np.log(weights).mean()), slack=1e-14)


def test_a_vector_that_spans_a_thousand_orders():
    n = 1000
    found = zv.perron(sp.diags_array([100.0, 1.0], offsets=[1, -1], shape=(n, n)))
    assert_encloses(found, 20 * np.cos(np.pi / (n + 1)), slack=1e-15)
    logs = np.log(np.sin(np.arange(1, n + 1) * np.pi / (n + 1))) - np.arange(n) * np.log(10)
    assert np.exp(found.log_vector - logs + logs.max()) == near(np.ones(n), 1e-6)


def test_two_closed_classes_and_transient_states():
    ring = sp.csr_array(np.roll(np.eye(300), 1, axis=1))
    G = sp.block_array(
        [[0.5 * ring, 0.25 * ring, 0.25 * ring], [None, ring, None], [None, None, ring]]
    )
    found = zv.perron(G)
    assert_encloses(found, 1)
    assert G @ found.vector == near(found.vector, 1e-8)


def test_a_nilpotent_matrix():
    found = zv.perron([[0, 1], [0, 0]])
    assert (found.lower, found.upper, found.vector.tolist()) == (0, 0, [1, 0])
