"""Slow, plain calculations that share no code with the package."""

import math
from fractions import Fraction
from pathlib import Path

import mpmath
import numpy as np
import pytest

import sparsezv as zv

ROOT = Path(__file__).parent.parent
DATA, SAMPLES = ROOT / "data", ROOT / "io"

#: The inventory chain and its proposal from Glynn and Iglehart, section 9.
INVENTORY = np.array([[1, 0, 0, 2], [1, 1, 0, 1], [1, 1, 1, 0], [0, 1, 1, 1]]) / 3
INVENTORY_KERNEL = (
    np.array([[476, 0, 0, 524], [311, 476, 0, 213], [206, 319, 475, 0], [0, 233, 233, 534]]) / 1000
)


def near(expected, rel):
    return pytest.approx(expected, rel=rel, abs=0)


def long(*values):
    """A case for ``make test-long``."""
    return pytest.param(*values, marks=pytest.mark.long)


def assert_encloses(found, truth, rtol=1e-8, slack=0):
    """`slack` is for a truth that is itself only known so well."""
    if truth == math.inf:
        assert found.lower == found.upper == math.inf
        return
    truth, margin = Fraction(truth), abs(Fraction(truth)) * Fraction(slack)
    assert Fraction(found.lower) <= truth + margin and truth - margin <= Fraction(found.upper), (
        found,
        float(truth),
    )
    assert found.lower <= found.value <= found.upper
    assert rtol is None or found.upper - found.lower <= rtol * abs(found.value)


def assert_covers(estimate, truth, slack=1e-9, most=0.1):
    """Within 4.5 standard errors, which are small enough for that to mean something."""
    assert abs(estimate.mean - truth) <= 4.5 * estimate.stderr + slack * abs(truth), (
        estimate,
        truth,
    )
    assert estimate.stderr <= most * abs(truth)


def fractions(matrix):
    if getattr(matrix, "dtype", None) == np.dtype(object):
        return matrix
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix, float)
    return np.vectorize(Fraction, otypes=[object])(matrix)


def eliminate(A, b):
    """Gauss-Jordan elimination on fractions."""
    rows = np.column_stack([A, b])
    for k in range(len(b)):
        pivot = next(i for i in range(k, len(b)) if rows[i, k])
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] = rows[k] / rows[k, k]
        for i in range(len(b)):
            if i != k and rows[i, k]:
                rows[i] = rows[i] - rows[i, k] * rows[k]
    return rows[:, -1]


def closure(edges):
    reach = np.eye(len(edges), dtype=bool) | edges
    for _ in range(len(edges).bit_length()):
        reach = reach @ reach
    return reach


def series(B, f):
    """The sum of ``B**k f`` in fractions, where it converges."""
    live = np.flatnonzero(closure(B != 0)[:, f != 0].any(axis=1))
    u = np.full(len(f), Fraction(0))
    u[live] = eliminate(
        np.eye(live.size, dtype=int).astype(object) - B[np.ix_(live, live)], f[live]
    )
    return u


def jumps(chain):
    """The jump matrix and the mean stays."""
    W = fractions(chain.matrix)
    q = np.array([sum(row) or Fraction(1) for row in W])
    return W / q[:, None], 1 / q if chain.kind == "ctmc" else q / q


def reach(chain, target, avoid=False):
    return series(jumps(chain)[0] * (~(target | avoid))[:, None], fractions(target))


def mean_time(chain, target):
    P, stays = jumps(chain)
    sure = reach(chain, target) == 1
    return np.where(sure, series(P * (sure & ~target)[:, None], stays * (sure & ~target)), math.inf)


def shares(chain):
    """The long-run distribution from the initial one."""
    (P, stays), result = jumps(chain), np.full(chain.n_states, Fraction(0))
    can = closure(P != 0)
    for members in {
        tuple(np.flatnonzero(row)) for x, row in enumerate(can) if (can[:, x] >= row).all()
    }:
        members = list(members)
        A = P[np.ix_(members, members)].T - np.eye(len(members), dtype=int)
        A[0] = Fraction(1)
        pi = eliminate(A, fractions(np.eye(len(members))[0])) * stays[members]
        result[members] = pi / sum(pi) * (fractions(chain.initial) @ reach(chain, can[members[0]]))
    return result


def transient(chain, time, stop=None, reward=None, discount=0):
    """By mpmath: the matrix of probabilities at `time`, or the integrals of `reward`."""
    with mpmath.workdps(120):
        n, W = chain.n_states, chain.matrix.toarray()
        Q = mpmath.zeros(n + 1)
        for x in range(n):
            if stop is None or not stop[x]:
                for y in range(n):
                    Q[x, y] += W[x, y]
                    Q[x, x] -= W[x, y]
                Q[x, x] -= discount
                Q[x, n] = 0 if reward is None else reward[x]
        result = np.array(mpmath.expm(Q * time).tolist(), float)
    return result[:n, :n] if reward is None else result[:n, n]


def random_chain(rng, kind, orders=30, size=None, density=0.4):
    n = size or int(rng.integers(2, 8))
    W = (rng.random((n, n)) < density) * 10.0 ** rng.uniform(-orders, 0, (n, n))
    labels = {"a": rng.random(n) < 0.3, "b": rng.random(n) < 0.3}
    parts = {"labels": labels, "rewards": {"r": rng.random(n)}, "initial": int(rng.integers(n))}
    if kind == "ctmc":
        return zv.Chain.from_rates(W, **parts)
    return zv.Chain.from_probabilities(
        W / np.maximum(W.sum(axis=1, keepdims=True), 1e-300), **parts
    )


def dense_kernel(rng, n):
    K = rng.random((n, n)) + 0.5
    return K / K.sum(axis=1, keepdims=True)
