"""Implicit steps, and the layout of explicit ones, against values that are found another way."""

import math
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm

import sparsezv as zv
from sparsezv import measures
from sparsezv.linalg import extended
from sparsezv.linalg.component import Component
from sparsezv.linalg.equations import Equations
from sparsezv.linalg.transient import columns, implicit, pieces, resolvent, slices, stepping
from tests import references
from tests.references import assert_encloses, near, transient
from tests.soak import families, truths


@pytest.fixture
def eager(monkeypatch):
    """Implicit steps are tried wherever they apply, and may take their time."""
    cost = implicit.expected_cost
    monkeypatch.setattr(
        implicit, "expected_cost", lambda *x: 0 if cost(*x) < math.inf else math.inf
    )
    monkeypatch.setattr(resolvent.Resolvent, "spend", lambda *_: None)


def independent(parts):
    """The rates of chains that run side by side. The first one's state changes slowest."""
    R = parts[0]
    for part in parts[1:]:
        R = sp.kronsum(part, R)
    return sp.csr_array(R)


def stiff_parts(rng, count):
    return [
        10 ** rng.uniform(-3, 2.5, (3, 3)) * (np.roll(np.eye(3), 1, 1) + np.eye(3, k=-1))
        for _ in range(count)
    ]


@pytest.mark.parametrize("seed", [1, *(pytest.param(x, marks=pytest.mark.long) for x in (0, 2, 3))])
def test_a_stiff_product_of_small_chains(seed):
    """It has too much fill to eliminate, and millions of steps."""
    rng = np.random.default_rng(seed)
    parts, rewards, times = stiff_parts(rng, 8), rng.random((8, 3)), [1e-2, 40.0, 3000.0]
    at = np.indices((3,) * 8).reshape(8, -1)
    chain = zv.Chain.from_rates(independent(parts))
    small = [zv.Chain.from_rates(part) for part in parts]
    earning = sum(r[x] for r, x in zip(rewards, at, strict=True))
    found = zv.curve(chain, measures.Cumulative(earning, 1), times)
    for time, point in zip(times, found.points, strict=True):
        earned = [transient(x, time, reward=r)[0] for x, r in zip(small, rewards, strict=True)]
        assert_encloses(point, sum(earned), slack=1e-14)
    assert "implicit" in found.points[-1].method
    there = zv.solve(chain, measures.Instant(1.0 * (at == 2).all(axis=0), 500), rtol=1e-6)
    assert_encloses(there, math.prod(transient(x, 500)[0, 2] for x in small), 1e-6, slack=1e-14)
    assert "implicit" in there.method


def test_rare_wear_beside_fast_phases():
    wear = 1e-6 * np.eye(7, k=1)
    R = independent([wear, *stiff_parts(np.random.default_rng(5), 5)])
    chain = zv.Chain.from_rates(R, labels={"worn": np.arange(7 * 3**5) >= 6 * 3**5})
    found = zv.solve(chain, 'P=? [ F<=5000 "worn" ]', rtol=1e-7, timeout=200)
    truth = float(mpmath.gammainc(6, 0, mpmath.mpf(1e-6) * 5000, regularized=True))
    assert_encloses(found, truth, 1e-7, slack=1e-14)
    assert truth < 1e-16 and "implicit" in found.method


def test_the_cost_does_not_grow_with_the_horizon(monkeypatch):
    chain, solves = zv.Chain.from_rates(independent(stiff_parts(np.random.default_rng(1), 7))), []
    extend = implicit.Projection.extend
    monkeypatch.setattr(implicit.Projection, "extend", lambda *x: solves.append(extend(*x)))
    counts = []
    for time in 1e3, 1e5:
        zv.solve(chain, measures.Cumulative(np.arange(3.0**7), time), rtol=1e-5)
        counts.append(len(solves))
    assert 0 < counts[1] - counts[0] < 2 * counts[0]


def against_series(seed):
    """The number of answers by implicit steps."""
    rng = np.random.default_rng(seed)
    R = families.SPARSE[seed % len(families.SPARSE)](rng, 70, float(rng.choice([1, 4, 12])))
    n, count = R.shape[0], 0
    initial = rng.random(n) * (rng.random(n) < 0.05 * (seed % 2)) + (np.arange(n) == n // 3)
    chain = zv.Chain.from_rates(R, initial=initial / initial.sum())
    time = 10 ** rng.uniform(2.7, 3.6) / chain.exit_rates().max()
    a, r = np.arange(n) == rng.integers(n), rng.random(n) * (rng.random(n) < 0.3)
    for measure, truth in [
        (measures.Reach(a, horizon=time), truths.transient(chain, a, time, stop=a)),
        (measures.Stay(~a, horizon=time), truths.transient(chain, ~a, time, stop=a)),
        (measures.Instant(r, time), truths.transient(chain, r, time)),
        (measures.Cumulative(r, time), truths.transient(chain, r, time, cumulative=True)),
    ]:
        rtol, everywhere = rng.choice([1e-3, 1e-6, 1e-9]), seed % 3 == 0 and truth.min() > 1e-80
        if (mean := float(chain.initial @ truth / chain.initial.sum())) > 1e-80:
            found = zv.solve(chain, measure, rtol=rtol, all_states=everywhere)
            assert_encloses(found, mean, rtol, slack=1e-14)
            if everywhere:
                assert (found.lowers <= truth * (1 + 1e-14)).all()
                assert (found.uppers >= truth * (1 - 1e-14)).all()
            count += "implicit" in found.method
    return count


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 200), marks=pytest.mark.long)])
def test_random_chains_with_structure(eager, seeds):
    assert sum(map(against_series, seeds)) > 2 * len(seeds)


def test_a_discount_and_a_value_that_has_decayed(eager):
    chain = references.random_chain(np.random.default_rng(3), "ctmc", 4, size=6, density=0.9)
    r, x = chain.rewards["r"].states, chain.initial.argmax()
    found = zv.solve(chain, measures.Cumulative("r", 1e5, discount=1e-4))
    assert_encloses(found, transient(chain, 1e5, reward=r, discount=1e-4)[x], slack=1e-15)
    assert found.method == "implicit"
    pair = zv.Chain.from_rates([[0, 50, 0], [50, 0, 0.04], [0, 0, 0]])
    found = zv.solve(pair, measures.Stay([0, 1], horizon=900), rtol=1e-6)
    assert_encloses(found, transient(pair, 900)[0, :2].sum(), 1e-6, slack=1e-14)
    assert found.value < 1e-7 and found.method == "implicit"


@pytest.mark.parametrize("seed", range(20))
def test_the_proof_covers_a_poor_guess(seed):
    """The true solution is fitted, and then spoilt by more than any method would."""
    rng = np.random.default_rng(seed)
    W = sp.csr_array(rng.random((4, 4)) * (1 - np.eye(4)) * 10 ** rng.uniform(-1, 2, (4, 1)))
    chain, f, level = zv.Chain.from_rates(W), rng.random(4), 10 ** rng.uniform(-3, 0)
    nodes = np.cos(np.pi * (np.arange(pieces.TERMS) + 0.5) / pieces.TERMS)
    Q = W.toarray() - np.diag(W.sum(axis=1))
    A = np.block([[Q, f[:, None]], [np.zeros((1, 5))]])
    values = [expm(A * (3 + x))[:4, 4] for x in nodes]
    Z = np.polynomial.legendre.legfit(nodes, values, pieces.TERMS - 1).T.copy()
    Z[:, : seed % 4 + 1] += 1e-5 * rng.normal(size=(4, seed % 4 + 1))
    piece, block = pieces.Piece(2.0, 4.0, Z), Component.whole(Equations.of(W)).block
    start, truth = (transient(chain, t, reward=f) for t in (2, 4))

    def pass_on(r):
        return np.linalg.solve(5 * np.eye(4) - Q, r)

    plain, sharp = (
        pieces.added_error(block, f, start, piece, level, enough, pass_on) for enough in (1, 1e-4)
    )
    actual = np.abs(np.log((truth + level) / (sharp[1] + level))).max()
    assert 1e-8 < actual <= sharp[0] <= plain[0] < 0.1
    assert piece.at(4.0, np.arange(4))[0] == near(sharp[1], 1e-14)


@pytest.mark.parametrize("distinct", [3, 1000])
def test_sliced_columns_against_fractions(monkeypatch, distinct):
    """With rows of every length, coded or not, and on two threads."""
    monkeypatch.setattr(slices, "_CODED_FROM", 0)
    monkeypatch.setattr(columns, "_WORTH_SHARING", 0)
    rng, n = np.random.default_rng(distinct), 70
    W = (rng.random((n, n)) < rng.random((n, 1)) ** 3) * (1 + rng.integers(distinct, size=(n, n)))
    dynamics = stepping.Dynamics(zv.Chain.from_rates(W * (1 - np.eye(n))).matrix, False)
    chain = stepping.uniformized(dynamics, np.arange(n), 1)
    assert (slices.sliced(chain.P).table.size > 0) == (distinct == 3)
    P, starts = references.fractions(sp.csr_array(chain.P[::-1])), rng.random((2, n))
    with ThreadPoolExecutor(2) as pool:
        both = columns.Columns(chain, list(map(extended.widen, starts)), pool)
        seen = both.advance(3, np.array([5]))
    for x, bits, b in zip(both.values, both.bits, references.fractions(starts), strict=True):
        assert np.ldexp(x, int(bits)) == near(
            (P @ (P @ (P @ b))).astype(float), 3 * chain.step_error
        )
    second = P[5] @ (P @ references.fractions(starts[0]))
    assert Fraction(seen[2, 0]) * Fraction(2) ** int(both.bits[0]) == near(second, 1e-14)


def test_an_oscillation_is_left_to_explicit_steps():
    n = 3000
    chain = zv.Chain.from_rates(sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n))
    found = zv.solve(chain, measures.Instant(1.0 * (np.arange(n) == 0), 30_000), rtol=1e-6)
    laps = (
        mpmath.exp(-30_000) * mpmath.mpf(30_000) ** k / mpmath.factorial(k)
        for k in range(0, 60_001, n)
    )
    assert_encloses(found, float(sum(laps)), 1e-6, slack=1e-10)
    assert "uniformization" in found.method


def test_most_of_the_start_may_lie_where_nothing_happens(eager):
    R = independent([1e-6 * np.eye(7, k=1), *stiff_parts(np.random.default_rng(1), 2)])
    R.resize((64, 64))
    initial, worn = np.zeros(64), np.arange(54, 63)
    initial[[0, 45, 63]] = 2.0**-11, 2.0**-11, 1 - 2.0**-10
    found = zv.solve(zv.Chain.from_rates(R, initial=initial), measures.Reach(worn, horizon=5000))
    truth = sum(mpmath.gammainc(k, 0, mpmath.mpf(1e-6) * 5000, regularized=True) for k in (1, 6))
    assert_encloses(found, float(truth) / 2**11, slack=1e-14)
    assert found.method == "implicit"


def test_a_horizon_at_the_end_of_the_first_steps(eager):
    chain = zv.Chain.from_rates([[0, 8640], [8640, 0]])
    time = implicit.FIRST_STEPS / (1.02 * 8640)
    for t in math.nextafter(time, 0), time, math.nextafter(time, 1):
        assert_encloses(zv.solve(chain, measures.Instant([0, 1], t)), 0.5)
