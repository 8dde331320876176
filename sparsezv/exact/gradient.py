"""Adjoint sensitivities: the derivative of a value in every entry of the chain's matrix.

Differentiating the equation of state ``x`` (see `problem`) gives::

    d value / d W(x, y) = z(x) (beta (g + u(y)) - u(x))

with ``f(x)`` added inside the bracket in discrete time. ``z`` solves the adjoint equations: it is
the time spent in each state. For a long-run mean, ``z`` is the stationary vector and ``u`` the
relative value. In a stiff chain ``u(y) - u(x)`` is far below the rounding of ``u``, so it is formed
from what a path gathers until it reaches a regeneration state.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sparsezv import measures
from sparsezv.chain import Chain, Rewards
from sparsezv.errors import InputError
from sparsezv.linalg import graph, matrices, recurrence
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.equations import NONE, Equations
from sparsezv.linalg.regeneration import regeneration_states
from sparsezv.linalg.solver import Log, Solver
from sparsezv.properties import Question, measure_of
from sparsezv.runtime.types import Floats, Mask, MatrixLike, Sparse

from . import untimed
from .problem import Problem, problem_of
from .stationary import occupation, shares

_TOL, _WORST = 1e-12, 1e-8  # the aim, near rounding as values are subtracted; the default rtol


@dataclass(frozen=True, eq=False)
class Gradient:
    """A value and its derivatives, which are accurate but carry no proved bounds.

    Attributes
    ----------
    matrix
        The derivative with respect to each rate. In discrete time, with respect to each
        probability when its row is then normalised again.
    """

    value: float
    matrix: Sparse

    def along(self, direction: MatrixLike) -> float:
        """The derivative for a parameter, given that of the chain's matrix."""
        direction = matrices.as_square(direction, "the direction")
        if direction.shape != self.matrix.shape:
            raise InputError(f"the direction has shape {direction.shape}, not {self.matrix.shape}")
        return float(matrices.values_on(self.matrix, direction) @ self.matrix.data)

    def __repr__(self) -> str:
        return f"Gradient(value={self.value!r}, {self.matrix.nnz:,} derivatives)"


def gradient(chain: Chain, measure: Question) -> Gradient:
    """The derivatives of an untimed or long-run measure for all transitions at once."""
    measure = measure_of(chain, measure)
    if measures.is_timed(measure) or not isinstance(chain, Chain):
        raise InputError("gradients are for untimed and long-run measures of a chain")
    problem = problem_of(chain, measure)
    problem.require_products()
    value, slopes = (_long_run if isinstance(measure, measures.LongRun) else _total)(problem)
    return Gradient(value, matrices.with_data(chain.matrix, slopes))


def _floats(parts: list[Enclosure]) -> Floats:
    if max(part.error for part in parts) > _WORST:
        raise Log().failure(_WORST)
    with np.errstate(invalid="ignore"):
        return parts[0].floats() - (parts[1].floats() if len(parts) > 1 else 0)


def _values(problem: Problem) -> Floats:
    return _floats(untimed.totals(problem, None, _TOL, Log()))


def _transient(problem: Problem) -> tuple[Mask, Solver]:
    """The active states that the start reaches, but for those in closed classes."""
    solver = Solver(problem.equations(), problem.active, Log(), problem.roots())
    mask = solver.found.of_state >= 0
    mask[solver.found.union(np.flatnonzero(graph.closed(solver.eq, solver.found)))] = False
    return mask, solver


def _total(problem: Problem) -> tuple[float, Floats]:
    chain, u = problem.chain, _values(problem)
    W, rows = chain.matrix, matrices.entry_rows(chain.matrix)
    states, weights = problem.start()
    start = np.asarray(np.bincount(states, weights.floats(), chain.n_states), float)
    if not np.isfinite(value := float(weights.floats() @ u[states])):
        raise InputError("the value is infinite, so it has no gradient")
    u[~np.isfinite(u)] = 0.0  # at states that the start does not reach
    if problem.beta is None and not problem.discount:
        transient, _ = _transient(problem)
        z, h = _time_in(W, start, transient), _relative(problem, u, transient)
        steps = h[W.indices] - h[rows]
    else:
        z = _weighted_time(problem, start, u)
        steps = (1 if problem.beta is None else problem.beta) * u[W.indices] - u[rows]
    f, g = problem.rewards
    if g is not None:
        steps += g * (1 if problem.beta is None else problem.beta)
    if f is not None and chain.kind == "dtmc":
        steps += f[rows]
    slopes = z[rows] * steps
    if problem.after_step:
        q = chain.exit_rates()[rows]
        slopes += chain.initial[rows] / q * (u[W.indices] - (W @ u)[rows] / q)
    return value, slopes


def _time_in(W: Sparse, start: Floats, transient: Mask) -> Floats:
    if not start[transient].any():
        return np.zeros(start.size)
    return _floats([occupation(W, start, transient, _TOL, Log())]) * transient


def _relative(problem: Problem, u: Floats, transient: Mask) -> Floats:
    """``u`` less its value at a regeneration state, without subtracting the two."""
    (states,) = np.nonzero(transient)
    if (
        not states.size
        or not (hub := regeneration_states(problem.equations(), states, transient, False, 1)).size
    ):
        return u
    inside = transient.copy()
    inside[hub] = False
    f, g = problem.rewards
    level = u[hub[0]]
    f = np.where(inside, 0.0 if f is None else f, u - level)
    return _values(replace(problem, active=inside, rewards=Rewards(f, g), trapped=0.0))


def _weighted_time(problem: Problem, start: Floats, u: Floats) -> Floats:
    W, n = problem.chain.matrix, start.size
    beta = NONE if problem.beta is None else matrices.with_data(W, problem.beta).T.tocsr().data
    leaks = sp.hstack([W, sp.csr_array(np.full((n, 1), problem.discount))], format="csr")
    leak_indptr = leaks.indptr.astype(W.indptr.dtype)
    eq = Equations.adjoint_of(W)._replace(factors=beta, leak_indptr=leak_indptr, leaks=leaks.data)
    earning = problem.active & (u != 0)  # elsewhere the time may be infinite, and worthless
    column = Enclosure.of(start * earning)
    Solver(eq, earning, Log()).solve(column, _TOL)
    return _floats([column])


def _long_run(problem: Problem) -> tuple[float, Floats]:
    chain = problem.chain
    W, rows, q = chain.matrix, matrices.entry_rows(chain.matrix), chain.exit_rates()
    mean = _floats(untimed.long_run(problem, None, _TOL, Log()))
    transient, solver = _transient(problem)
    slopes = _time_in(W, chain.initial, transient)[rows] * (mean[W.indices] - mean[rows])
    closed = np.flatnonzero(graph.closed(solver.eq, solver.found))
    between = recurrence.cut_once(solver, closed).rest
    f, g = problem.rewards
    excess = (0.0 if f is None else f) - mean
    h = _values(replace(problem, active=between, rewards=Rewards(excess * between, g)))
    steps = h[W.indices] - h[rows] + (0.0 if g is None else g)
    pi = _floats([shares(chain, _TOL, Log())])
    if chain.kind == "dtmc":
        steps, pi = steps + excess[rows], pi / q
    return float(chain.initial @ mean), slopes + pi[rows] * steps
