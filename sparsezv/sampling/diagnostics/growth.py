"""How the variance grows with the horizon when a whole path has one likelihood ratio (Glynn).

Let ``(rate, h)`` be the Perron pair of ``G = P**2 / K``, and ``R = G h(y) / (rate h(x))``, a chain
with stationary vector ``pi``. For a function ``Y`` of the first ``n`` steps::

    E[(L Y)**2] = rate**n sum_x mu(x)**2 / nu(x) h(x) E_R[Y**2 / h(X_n) | X_0 = x]

Under ``R`` the last state forgets the first, and sums obey the law of large numbers. That gives the
constants.
"""

import math
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsezv import measures
from sparsezv.chain import Chain, as_distribution
from sparsezv.errors import InputError, SamplerError, positive_number, unknown, whole_number
from sparsezv.exact.problem import rewards_of
from sparsezv.exact.solve import solve
from sparsezv.exact.stationary import stationary
from sparsezv.linalg import matrices
from sparsezv.linalg.perron import perron, perron_value
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, MatrixLike, Sparse

_CENTRED = 1e-9  # a mean below this share of the rewards' size is the error of its solve


class _Paths(NamedTuple):
    """Paths weighted by ``start * product of matrix``, with a score on each transition."""

    start: Floats
    matrix: Sparse
    scores: Floats


@dataclass(frozen=True, eq=False)
class Growth(Shown):
    """The variance over ``n`` steps tends to ``constants[name] * n**powers[name] * rate**n``.

    The estimators are the likelihood ratio times: the sum of the rewards of the first ``n`` states
    ("cumulative"), their average ("long-run"), the reward of the next ("terminal"), and the sum
    times the score ("gradient").
    """

    rate: float
    constants: dict[str, float]
    powers: dict[str, int]
    _f: Floats = field(repr=False)
    _once: _Paths = field(repr=False)
    _twice: _Paths = field(repr=False)

    def _table(self) -> Table:
        rows = [
            (name, f"{c:.6g} n^{self.powers[name]} {self.rate:.10g}^n")
            for name, c in self.constants.items()
        ]
        return Table(["estimator", "variance over n steps"], rows)

    def _known(self, estimator: str) -> str:
        if estimator not in self.constants:
            raise unknown("estimator", estimator, self.constants)
        return estimator

    def asymptotes(self, horizon: int, estimator: str = "cumulative") -> Floats:
        """The prediction for each horizon from 1."""
        n = np.arange(1.0, whole_number(horizon, "horizon") + 1)
        with np.errstate(over="ignore"):
            return np.asarray(
                self.constants[self._known(estimator)] * n ** self.powers[estimator] * self.rate**n
            )

    def variances(self, horizon: int, estimator: str = "cumulative") -> Floats:
        """The exact variance for each horizon from 1."""
        n = np.arange(1.0, whole_number(horizon, "horizon") + 1)
        mean = _moments(self._once, self._f, self._known(estimator), 1, n.size)
        with np.errstate(over="ignore"):
            variance = _moments(self._twice, self._f, estimator, 2, n.size) * self.rate**n - mean**2
        return np.asarray(np.maximum(variance, 0.0) / (n**2 if estimator == "long-run" else 1))

    def best_length(self, budget: float) -> float:
        """For a long-run mean from `budget` steps in all, the length of the replications that
        balances bias and variance, as the budget grows."""
        log = math.log(max(positive_number(budget, "budget"), math.e))
        if self.rate <= 1 + 1e-9:
            return float(budget)
        return float(np.clip((log - 3 * math.log(log)) / math.log(self.rate), 1, max(budget, 1)))

    def regenerative_radius(self, state: int) -> float:
        """Cycles from `state` have a finite variance exactly if this is below 1."""
        others = as_distribution(state, self._f.size) == 0
        if not others.any():
            return 0.0
        return self.rate * perron_value(
            matrices.canonical(self._twice.matrix[others][:, others]), 1e-8
        )


def variance_growth(
    chain: Chain,
    K: MatrixLike,
    reward: measures.RewardLike = None,
    *,
    initial: ArrayLike | None = None,
    derivative: MatrixLike | None = None,
) -> Growth:
    """For an irreducible, aperiodic discrete-time chain that is sampled by the kernel `K`.

    Parameters
    ----------
    reward
        A state reward.
    initial
        The sampler's initial distribution, if it is not the chain's.
    derivative
        That of the chain's matrix for a parameter. It adds the "gradient" estimator.
    """
    P, n, mu = chain.matrix, chain.n_states, chain.initial
    (f, g), K = rewards_of(chain, reward), Chain.from_probabilities(K).matrix
    if chain.kind != "dtmc" or f is None or g is not None or K.shape != P.shape:
        raise InputError(
            "variance growth needs a discrete-time chain, a kernel of its size and a state reward"
        )
    _require_mixing(P)
    k = matrices.values_on(P, K)
    nu = mu if initial is None else as_distribution(initial, n)
    rows = matrices.entry_rows(P)
    for missed, states in (k == 0, rows), ((nu == 0) & (mu > 0), np.arange(n)):
        if missed.any():
            raise SamplerError(
                "the proposal is biased: "
                f"it misses a move at state {chain.describe(states[missed.argmax()])}"
            )
    pair = perron(G := matrices.with_data(P, P.data**2 / k), rtol=1e-11)
    h, start = pair.vector, np.divide(mu**2, nu, out=np.zeros(n), where=mu > 0)
    R = Chain.from_probabilities(
        matrices.with_data(
            P, G.data * np.exp(pair.log_vector[P.indices] - pair.log_vector[rows]) / pair.value
        )
    )
    pi = stationary(R).values
    both, mean = float(start @ h * (pi @ (1 / h))), float(pi @ f)
    centred = abs(mean) <= _CENTRED * (pi @ np.abs(f))
    spread = both * (_time_average_variance(R, pi, f - mean) if centred else mean**2)
    constants = {
        "cumulative": spread,
        "long-run": spread,
        "terminal": float(start @ h * (pi @ (f * f / h))),
    }
    powers = {"cumulative": 2 - int(centred), "long-run": -int(centred), "terminal": 0}
    scores = np.zeros(P.nnz)
    if derivative is not None:
        scores = chain.on_transitions(derivative, "the derivative") / P.data
        drift = float((pi[rows] * matrices.values_on(P, R.matrix)) @ scores)
        constants["gradient"], powers["gradient"] = both * (mean * drift) ** 2, 4
    return Growth(
        pair.value,
        constants,
        powers,
        f,
        _Paths(mu, P, scores),
        _Paths(start, G / pair.value, scores),
    )


def _require_mixing(P: Sparse) -> None:
    from scipy.sparse.csgraph import connected_components, shortest_path

    if connected_components(P, connection="strong")[0] > 1:
        raise InputError("variance growth needs an irreducible chain")
    levels = shortest_path(P, unweighted=True, indices=0).astype(np.int64)
    if (period := np.gcd.reduce(levels[matrices.entry_rows(P)] + 1 - levels[P.indices])) > 1:
        raise InputError(f"the chain has period {period}, so its variance has no single asymptote")


def _time_average_variance(R: Chain, pi: Floats, centred: Floats) -> float:
    regen = np.arange(pi.size) == pi.argmax()
    until_regen = measures.Reward(centred * ~regen, stop=regen)
    relative = solve(R, until_regen, 1e-10, "auto", True).values
    return float(pi @ (centred * (2 * np.asarray(relative) - centred)))


def _moments(paths: _Paths, f: Floats, estimator: str, power: int, horizon: int) -> Floats:
    """The weighted sum of ``Y**power`` over all paths, for each horizon.

    ``m[i, j]`` holds, by the last state, that of (sum of rewards)**i (sum of scores)**j.
    """
    most = power * (estimator != "terminal"), power * (estimator == "gradient")
    steps = [
        sp.csr_array(matrices.with_data(paths.matrix, paths.matrix.data * paths.scores**j).T)
        for j in range(most[1] + 1)
    ]
    orders = list(product(range(most[0] + 1), range(most[1] + 1)))
    m: dict[tuple[int, int], Any] = {order: paths.start * (order == (0, 0)) for order in orders}
    result = np.empty(horizon)
    for n in range(horizon):
        checkpoint(f"step {n:,} of {horizon:,}")
        m = {
            (i, j): sum(math.comb(i, a) * f ** (i - a) * m[a, j] for a in range(i + 1))
            for i, j in orders
        }
        m = {
            (i, j): sum(math.comb(j, b) * (steps[j - b] @ m[i, b]) for b in range(j + 1))
            for i, j in orders
        }
        result[n] = m[most] @ f**power if estimator == "terminal" else np.sum(m[most])
    return result
