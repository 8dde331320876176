import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsezv as zv
from bench import gallery
from sparsezv import measures
from tests import references
from tests.references import assert_encloses, fractions, long, near

seeds, kinds = st.integers(0, 2**32), st.sampled_from(["ctmc", "dtmc"])


@settings(max_examples=250)
@given(seeds, kinds)
def test_bounds_hold_against_fractions_over_30_orders(seed, kind):
    chain = references.random_chain(np.random.default_rng(seed), kind)
    a, b, start = chain.labels["a"], chain.labels["b"], chain.initial.argmax()
    until, P = references.reach(chain, a, b), references.jumps(chain)[0]
    pi = references.shares(chain)
    for text, truth in {
        'P=? [ !"b" U "a" ]': until[start],
        'P=? [ X (!"b" U "a") ]': P[start] @ until if any(P[start]) else until[start],
        'P=? [ G !"a" ]': 1 - references.reach(chain, a)[start],
        'T=? [ F "a" ]': references.mean_time(chain, a)[start],
        'S=? [ "a" ]': sum(pi[a]),
        'R{"r"}=? [ S ]': pi @ fractions(chain.rewards["r"].states),
    }.items():
        assert_encloses(found := zv.solve(chain, text), truth)
        assert truth not in (0, 1) or text[0] != "P" or found.lower == found.upper
    found = zv.stationary(chain)
    assert all(fractions(found.lower) <= pi) and all(pi <= fractions(found.upper))


@settings(max_examples=100)
@given(seeds, kinds)
def test_the_general_reward_with_both_signs(seed, kind):
    rng = np.random.default_rng(seed)
    chain = references.random_chain(rng, kind, density=0.7)
    n, stop, discount = chain.n_states, chain.labels["a"], 0.25 * (kind == "ctmc")
    f, g, beta = rng.normal(size=n), rng.normal(size=(n, n)), rng.uniform(0, 0.99, (n, n))
    W = fractions(chain.matrix) * (~stop)[:, None]
    d = np.where(stop, Fraction(1), W.sum(axis=1) + Fraction(discount))
    B = W * fractions(beta) / d[:, None]
    truth = references.series(
        B, fractions(f) / (d if kind == "ctmc" else 1) + (B * fractions(g)).sum(axis=1)
    )
    found = zv.solve(
        chain, measures.Reward(f, g=g, beta=beta, stop=stop, discount=discount), all_states=True
    )
    assert all(fractions(found.lowers) <= truth) and all(truth <= fractions(found.uppers))
    assert found.values == near(truth.astype(float), 1e-7)


@pytest.mark.parametrize(
    ("chain", "text", "truth"),
    [
        (lambda: gallery.priority_repair(3, 9), 'T=? [F "down"]', 1.812727477856e20),
        (lambda: gallery.priority_repair(3, 9), 'P=? [X (!"new" U "down")]', 1.914211256878e-19),
        (lambda: gallery.priority_repair(3, 9), 'S=? ["down"]', 6.280382031571e-21),
        (lambda: gallery.priority_repair(6, 9), 'T=? [F "down"]', 6.604620452776e18),
        long(lambda: gallery.priority_repair(6, 9), 'S=? ["down"]', 2.112018083632e-19),
        (lambda: gallery.two_queues(300), 'P=? [!"empty" U "full"]', 4.037933764947e-19),
        long(lambda: gallery.two_queues(1000), 'P=? [!"empty" U "full"]', 1.872602088443e-65),
        long(lambda: gallery.three_queues(150), 'P=? [!"empty" U "full"]', 5.927546885173e-20),
    ],
)
def test_hard_cases(chain, text, truth):
    assert_encloses(zv.solve(chain(), text), truth, slack=1e-10)


def test_a_negative_reward():
    chain = zv.Chain.from_probabilities(
        [[0, 0.9, 0.1], [0.9, 0, 0.1], [0, 0, 1]], labels={"out": [2]}, rewards={"r": [-10, -10, 0]}
    )
    assert_encloses(zv.solve(chain, 'R{"r"}=? [ F "out" ]'), -100, slack=1e-15)


def test_two_blocks_coupled_at_1e_minus_12():
    R = sp.block_diag([[[0, 1], [2, 0]]] * 2, format="lil", dtype=float)
    R[0, 2], R[2, 0] = 1e-12, 3e-12
    assert_encloses(zv.solve(zv.Chain.from_rates(R), measures.LongRun([0, 1])), 0.75, slack=1e-15)


@pytest.mark.parametrize(
    ("chain", "truth"),
    [
        (zv.Chain.from_probabilities([[0, 1], [1, 0]]), [0.5, 0.5]),
        (zv.Chain.from_rates([[0, 1, 0], [0, 0, 2], [4, 0, 0]]), [4 / 7, 2 / 7, 1 / 7]),
        (zv.Chain.from_probabilities(np.eye(2), initial=[0.5, 0.5]), [0.5, 0.5]),
        (gallery.birth_death(200, 1, 10), 0.9 * 10.0 ** -np.arange(200)),
    ],
)
def test_long_run_shares(chain, truth):
    assert zv.stationary(chain).values == near(truth, 1e-12)


def test_the_graph_decides_zeros_ones_and_infinities():
    def bounds(P, text, **parts):
        found = zv.solve(zv.Chain.from_probabilities(P, labels={"goal": [1]}, **parts), text)
        return found.lower, found.upper

    assert bounds([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]], 'T=? [ F "goal" ]') == (math.inf, math.inf)
    assert bounds([[1 - 1e-14, 1e-14], [0, 1]], 'P=? [ F "goal" ]') == (1, 1)
    stored_zero = sp.csr_array(([1.0, 0.0], [0, 1], [0, 2, 2]), shape=(2, 2))
    assert bounds(stored_zero, 'P=? [ F "goal" ]') == (0, 0)
    assert bounds([[0, 1], [0, 0]], "R=? [ C ]", rewards={"r": np.ones((2, 2))}) == near(
        (1, 1), 1e-14
    )


def test_a_mean_time_beyond_a_double():
    found = zv.solve(gallery.birth_death(401, 1, 10, initial=0), 'T=? [ F "top" ]')
    assert np.exp(found.log_value - 400 * np.log(10)) == near(10 / 81, 1e-9)
    assert found.digits(6)[0] == "1.23457e+399"


def test_thresholds_are_decided_from_the_bounds():
    chain = gallery.birth_death(5, 1, 1)
    for text, holds in [
        ("P>=1 [ F ", True),
        ('P>0.2499999999 [ !"bottom" U ', True),
        ("P<=0 [ F<=1e-9 ", False),
        ("P>=1 [ F<=1000 ", False),
    ]:
        assert zv.solve(chain, text + '"top" ]').holds is holds
    with pytest.raises(zv.SolveError, match="cannot be told"):
        zv.solve(chain, 'P>=0.25 [ !"bottom" U "top" ]')


def test_a_discount_per_step_is_not_taken_as_its_rounded_factor():
    chain = zv.Chain.from_probabilities([[1.0]])
    for discount in 0.3, 1e-4, 1e-6, 1e-12, 1e-17, 1e-200:
        found = zv.solve(chain, measures.Reward(1.0, discount=discount))
        assert_encloses(found, -1 / math.expm1(-discount), slack=4e-16)


def test_thresholds_at_the_edge_of_a_double():
    ruin, path = gallery.birth_death(402, 1, 10), '[ !"bottom" U "top" ]'
    assert zv.solve(ruin, f"P>0 {path}").holds and not zv.solve(ruin, f"P>=1e-320 {path}").holds
    with pytest.raises(zv.InputError, match="1e-500 is below the range"):
        zv.solve(ruin, f"P<1e-500 {path}")
