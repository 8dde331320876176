from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsezv as zv
from tests import references
from tests.references import near


@settings(max_examples=150)
@given(st.integers(0, 2**32))
def test_bounds_hold_against_fractions(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 8)
    B = (rng.random((n, n)) < 0.5) * 10.0 ** rng.uniform(-30, 0, (n, n))
    B *= (1 - 10.0 ** rng.uniform(-14, 0)) / np.maximum(B.sum(axis=1, keepdims=True), 1e-300)
    f = rng.random(n) * (rng.random(n) < 0.5)
    found = zv.minimal_solution(B, f)
    for x, truth in enumerate(references.series(references.fractions(B), references.fractions(f))):
        assert Fraction(found.lower[x]) <= truth <= Fraction(found.upper[x])
        assert found.upper[x] - found.lower[x] <= 1e-8 * found.values[x]


@pytest.mark.parametrize("size", [4, 40, 6000])
@pytest.mark.parametrize("radius", [0.9, 0.999, 1.001, 3])
def test_rows_above_one_converge_or_diverge_by_the_radius(size, radius):
    rng = np.random.default_rng(size)
    P = (
        sp.random_array((size, size), density=min(4 / size, 1), rng=rng)
        + sp.eye_array(size, k=1)
        + sp.eye_array(size, k=1 - size)
    )
    scale = rng.uniform(1, 30, size)
    B = sp.diags_array(radius * scale / P.sum(axis=1)) @ P @ sp.diags_array(1 / scale)
    found = zv.minimal_solution(B, scale)
    assert found.values == (
        near(scale / (1 - radius), 1e-8) if radius < 1 else near(np.full(size, np.inf), 0)
    )


def test_divergence_reaches_exactly_the_states_concerned():
    B = np.zeros((6, 6))
    B[0, 1] = B[1, 2] = B[2, 1] = 1  # a cycle of radius exactly 1, which earns
    B[2, 3] = B[3, 3] = 0.5
    B[4, 4] = B[5, 4] = 2  # a greater one, which does not
    found = zv.minimal_solution(B, [0, 0, 0, 1, 0, 7])
    assert found.values == near([np.inf] * 3 + [2, 0, 7], 1e-12)
    assert (found.lower[:3] == np.inf).all() and found.upper[4] == 0


def test_values_beyond_a_double_keep_their_logarithms():
    found = zv.minimal_solution(sp.eye_array(500, k=1) * 10, np.arange(500) == 499)
    assert found.values[0] == np.inf and found.lower[0] > 1e308
    assert found.log_values[0] == near(499 * np.log(10), 1e-13)


def test_a_negative_source_is_refused():
    with pytest.raises(zv.InputError, match="negative at state 1"):
        zv.minimal_solution(np.zeros((2, 2)), [1, -1])
