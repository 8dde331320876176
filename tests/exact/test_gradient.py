from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

import sparsezv as zv
from bench import gallery
from tests import references
from tests.references import near

TRUTHS = {
    'P=? [ !"b" U "a" ]': lambda c: references.reach(c, c.labels["a"], c.labels["b"])[0],
    'P=? [ X (!"b" U "a") ]': lambda c: (
        references.jumps(c)[0][0] @ references.reach(c, c.labels["a"], c.labels["b"])
    ),
    'T=? [ F "a" ]': lambda c: references.mean_time(c, c.labels["a"])[0],
    'S=? [ "a" ]': lambda c: references.shares(c)[c.labels["a"]].sum(),
}


def differences(chain, truth):
    """Finite differences in fractions, with a relative step of 1e-40."""
    base, W = truth(chain), references.fractions(chain.matrix)
    for x, y in zip(*chain.matrix.nonzero(), strict=True):
        moved = W.copy()
        moved[x, y] += (step := W[x, y] * Fraction(1, 10**40))
        yield float(
            (truth(SimpleNamespace(**vars(chain) | {"matrix": moved, "n_states": len(W)})) - base)
            / step
        )


@pytest.mark.parametrize("text", TRUTHS)
@pytest.mark.parametrize("kind", ["ctmc", "dtmc", "stiff"])
def test_against_finite_differences(kind, text):
    W = references.dense_kernel(np.random.default_rng(1), 5) * (1 - np.eye(5))
    W = (
        gallery.birth_death(5, 1e-7, 1).matrix
        if kind == "stiff"
        else W / W.sum(axis=1, keepdims=True)
    )
    make = zv.Chain.from_probabilities if kind == "dtmc" else zv.Chain.from_rates
    chain = make(W, labels={"a": [4], "b": [0] if "X" in text else [2] if kind != "stiff" else []})
    found = zv.gradient(chain, text)
    assert found.value == near(float(TRUTHS[text](chain)), 1e-9)
    # Compared as elasticities: the terms of one row cancel, so they are accurate beside the value.
    errors = (
        (found.matrix.data - list(differences(chain, TRUTHS[text])))
        * chain.matrix.data
        / found.value
    )
    assert np.abs(errors).max() < 1e-9


def test_a_discounted_reward():
    found = zv.gradient(
        zv.Chain.from_rates([[0, 3], [0, 0]]), zv.measures.Reward([1, 0], discount=2)
    )
    assert found.along([[0, 1], [0, 0]]) == near(-1 / 25, 1e-10)
