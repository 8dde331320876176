"""Adaptive importance sampling: adaptive Monte Carlo, stochastic approximation, cross-entropy.

A learnt guess is kept positive wherever the value is, and a learnt kernel keeps every transition.
So each result is unbiased, and its paths end.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.chain import Chain
from sparsezv.errors import InputError, SamplerError, positive_number, whole_number
from sparsezv.linalg import matrices
from sparsezv.linalg.scaled import Scaled, row_sums
from sparsezv.mission import Mission
from sparsezv.properties import Question, measure_of
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.jit import int64, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints, Mask

from . import stepping, tuning
from .assembly import rare_task
from .estimators import Estimator
from .experiment import SLICE
from .proposals import Approximate, Kernel, MostProbablePath, Proposal
from .running import MAX_STEPS, Budget, run
from .sampler import Sampler
from .streams import Seed, generator, key_of, stream, uniform
from .tables import rows_of, tables_of
from .task import Task
from .terms import Term, Walks
from .timed.varying import Varying
from .weighting import Steering, Walk

__all__ = ["best_parameters", "cross_entropy", "monte_carlo", "stochastic_approximation"]

_GREATEST_FALL = 1e-2  # of a guess in one round, so that a round without hits leaves it positive
_OPENED = 0.5  # of its own probability, for a transition that the start lacks: a ratio near 2
_KEPT = 1e-2  # the floor of a learnt probability, or the chain's own: no ratio exceeds 100


@dataclass(frozen=True, eq=False)
class Learned(Shown):
    """A proposal and its learning curve: the `means` and `relative_stds` of one path, from a run
    before the first round and after each. For a ratio they are those of its rare part. From
    `best_parameters` they are exact and of the whole, and there are the `parameters` too."""

    proposal: Proposal
    means: Floats
    relative_stds: Floats
    parameters: Floats | None = None

    def _table(self) -> Table:
        rows = zip(
            range(self.means.size), self.means.tolist(), self.relative_stds.tolist(), strict=True
        )
        return Table(["round", "mean", "relative std"], list(rows))


class _LearntKernel(Kernel):
    _serves_both = False  # it was learnt for the rare part of a ratio alone


def _task(chain: Chain, measure: Question) -> Task:
    task = rare_task(chain, measure_of(chain, measure))
    if min(task.reward.min(initial=0), task.earned.min()) < 0:
        raise InputError("adaptive methods need rewards that are not negative")
    return task


def _learn(
    task: Task,
    first: Proposal,
    improve: Callable[[Steering, Walk], Proposal],
    rounds: int,
    paths: int,
    rng: np.random.Generator,
) -> Learned:
    proposal, curve = first, []
    for left in range(whole_number(rounds, "rounds"), -1, -1):
        steering = proposal._steering(task)
        term = Term.of(steering, [steering.task], product=False)
        estimate = run(Walks([term]), Budget(max(paths, 1000)), rng).estimate()
        curve.append((estimate.mean, estimate.relative_std if estimate.hits else np.inf))
        proposal = improve(steering, term.walk) if left else proposal
    return Learned(proposal, *np.array(curve).T)


def best_parameters(
    model: Chain | Mission | Varying,
    measure: Question,
    proposal_at: Callable[[Any], Proposal],
    start: ArrayLike,
    *,
    bounds: ArrayLike | None = None,
    estimator: Estimator = "auto",
) -> Learned:
    """The proposal of a family that has the least exact variance times steps, with no run.

    The search is local, and follows the gradient. It steps back from members that are refused or
    have an infinite variance.

    Parameters
    ----------
    proposal_at
        A function from the parameters, a number or an array as `start` is, to a proposal.
    start
        Where the variance must be finite.
    bounds
        The least and the greatest value, for all parameters or for each.
    estimator
        As for `Sampler`. "auto" is decided at the start.
    """
    first = matrices.real_array(start, "start")
    if first.ndim > 1 or not first.size or not np.isfinite(first).all():
        raise InputError("start must be a finite number, or a list of them")
    limits = matrices.real_array([-np.inf, np.inf] if bounds is None else bounds, "bounds")
    if limits.shape not in ((2,), (first.size, 2)):
        raise InputError("bounds must be a least and a greatest value, or such a pair for each")
    limits = np.broadcast_to(limits, (first.size, 2))
    if not ((limits[:, 0] <= first) & (first <= limits[:, 1])).all():
        raise InputError("start is outside the bounds")

    def member(x: Floats) -> Proposal:
        return proposal_at(x.copy() if first.ndim else float(x[0]))

    def sampler(x: Floats) -> Sampler:
        return Sampler(model, measure, member(x), estimator=estimator)

    estimator = sampler(first.ravel()).estimator
    steps = tuning.descent(lambda x: sampler(x)._experiment, first.ravel(), limits)
    means, stds = np.array([(x.mean, x.relative_std) for _, x in steps]).T
    return Learned(member(steps[-1][0]), means, stds, steps[-1][0])


def _first_guess(task: Task, guess: ArrayLike | None) -> Scaled:
    u = (MostProbablePath() if guess is None else Approximate(guess))._guess(task)
    if (zero := (task.live & (u.mantissas == 0))[: task.start]).any():
        raise InputError(
            f"the guess must be positive, but is 0 at {task.describe(int(zero.argmax()))}"
        )
    return u


def monte_carlo(
    chain: Chain,
    measure: Question,
    *,
    guess: ArrayLike | None = None,
    basis: ArrayLike | None = None,
    states: ArrayLike | None = None,
    rounds: int = 10,
    paths: int = 100,
    rng: Seed = None,
) -> Learned:
    """Adaptive Monte Carlo: estimate the value from each state under the kernel of the last guess.

    With enough paths the error falls geometrically (Kollman, Baggerly, Cox and Picard).

    Parameters
    ----------
    guess
        The first guess; by default that of the most probable path.
    basis
        A column for each function. The guess is their combination with the least relative errors.
    states
        With a basis, where paths start; by default everywhere.
    paths
        From each state, in each round.
    """
    task, random, paths = _task(chain, measure), generator(rng), whole_number(paths, "paths")
    n, u = task.start, _first_guess(task, guess).log()[: task.start]
    live, functions = task.live[:n], None if basis is None else _basis(basis, n)
    if states is not None and basis is None:
        raise InputError("states= needs a basis, which carries their estimates to the other states")
    (starts,) = np.nonzero(live if states is None else live & chain.states(states))
    if not starts.size:
        raise InputError("none of the states can earn anything, so there is nothing to learn")

    def improve(_: Steering, walk: Walk) -> Proposal:
        nonlocal u
        tables, key, totals = tables_of(walk), key_of(random), np.zeros(starts.size)
        step, rows = max(2**20 // starts.size, 1), rows_of(walk, starts)
        for done in range(0, paths, step):
            block = stepping.Paths(
                key, done * starts.size, min(step, paths - done) * starts.size, rows
            )
            totals += (
                stepping.walk(tables, block, MAX_STEPS)[0].reshape(-1, starts.size).sum(axis=0)
            )
        found = np.full(n, -np.inf)
        found[starts] = Scaled.of(totals / paths, walk.bits[starts]).log()
        if functions is not None:
            found = _fitted(functions, found)
        u = np.maximum(found, u + np.log(_GREATEST_FALL))
        return Approximate(u, log=True)

    return _learn(task, Approximate(u, log=True), improve, rounds, paths, random)


def _basis(basis: ArrayLike, n: int) -> Floats:
    functions = matrices.real_array(basis, "the basis")
    if functions.ndim != 2 or len(functions) != n or not np.isfinite(functions).all():
        raise InputError(
            "the basis must be finite, "
            f"with a row for each of the {n} states and a column for each function"
        )
    return functions


def _fitted(functions: Floats, logs: Floats) -> Floats:
    known = np.isfinite(logs)
    if not known.any():
        return logs
    top = logs.max()
    rows = functions[known] * np.exp(np.minimum(top - logs[known], 600))[:, None]
    scales = np.maximum(np.abs(rows).max(axis=0), 1e-300)
    weights = np.linalg.lstsq(rows / scales, np.ones(len(rows)))[0] / scales
    return np.asarray(Scaled.of(np.maximum(functions @ weights, 0.0)).log() + top)


def stochastic_approximation(
    chain: Chain,
    measure: Question,
    *,
    guess: ArrayLike | None = None,
    rate: float = 0.5,
    rounds: int = 10,
    paths: int = 1000,
    rng: Seed = None,
) -> Learned:
    """After every transition, move the guess of the state just left towards what the transition
    showed, by the fraction `rate` (Ahamed, Borkar and Juneja).

    It learns only on the states that paths from the start visit. `paths` are per round.
    """
    task, random, paths = _task(chain, measure), generator(rng), whole_number(paths, "paths")
    rate, u = positive_number(rate, "rate", below=1), _first_guess(task, guess).floats()
    if (u[: task.start] < 1e-290)[task.live[: task.start]].any():
        raise SamplerError("stochastic approximation needs guesses above 1e-290; use monte_carlo")

    def improve(steering: Steering, _: Walk) -> Proposal:
        own, key, done, at = steering.task, key_of(random), 0, task.start
        edges = own.indptr, own.indices, own.mass, own.reward, own.earned, own.live
        while done < paths:
            checkpoint(f"learning on path {done:,} of {paths:,}")
            key, (finished, at) = key + 1, _update(*edges, u, rate, key, at, paths - done)
            done += finished
        return Approximate(u[: task.start].copy())

    return _learn(task, Approximate(u[: task.start].copy()), improve, rounds, paths, random)


@kernel
def _update(
    indptr: Ints, indices: Ints, mass: Floats, reward: Floats, earned: Floats, live: Mask,
    u: Floats, rate: float, key: int, x: int, paths: int,
) -> tuple[int, int]:  # fmt: skip
    """A slice of steps from node `x`; the paths that ended, and the node reached.

    Under the kernel of the guess, every weighted outcome of a step equals their mean.
    """
    state, finished = stream(key, 0), 0
    for _ in range(SLICE):
        total = 0.0
        for e in range(indptr[x], indptr[x + 1]):
            total += mass[e] * (reward[e] + u[indices[e]])
        u[x] += rate * (earned[x] + total - u[x])
        state, left = uniform(state)
        y, left = live.size - 1, left * total
        for e in range(indptr[x], indptr[x + 1]):
            left -= mass[e] * (reward[e] + u[indices[e]])
            if left < 0.0:
                y = int64(indices[e])
                break
        x, finished = y if live[y] else live.size - 2, finished + (not live[y])
        if finished == paths:
            break
    return finished, x


def cross_entropy(
    chain: Chain,
    measure: Question,
    *,
    start: Proposal | None = None,
    smoothing: float = 0.7,
    rounds: int = 5,
    paths: int = 10_000,
    rng: Seed = None,
) -> Learned:
    """Choose each transition as often as the paths that earned took it, weighted by their values.

    The proposal `start` must find some such paths; by default it is `MostProbablePath`. Each round
    moves the kernel by the fraction `smoothing`.
    """
    task, random, paths = _task(chain, measure), generator(rng), whole_number(paths, "paths")
    smoothing, W = positive_number(smoothing, "smoothing", below=1), chain.matrix
    rows = matrices.entry_rows(W)

    def normalised(entries: Ints, shares: Floats, otherwise: Floats) -> Floats:
        flows = np.asarray(np.bincount(entries + 1, shares, W.nnz + 1)[1:], float)
        sums = row_sums(W.indptr, flows)[rows]
        return np.where(sums > 0, flows / np.where(sums > 0, sums, 1), otherwise)

    own = W.data / chain.exit_rates()[rows]

    def kernel_of(jumps: Floats) -> Proposal:
        jumps = np.maximum(jumps, np.minimum(own, _KEPT))
        return _LearntKernel(matrices.with_data(W, jumps / row_sums(W.indptr, jumps)[rows]))

    def improve(steering: Steering, _: Walk) -> Proposal:
        walk, key = Term.of(steering, [steering.task], product=True).walk, key_of(random)
        tables = tables_of(walk)
        entries = steering.task.entries
        credit = np.zeros(walk.indices.size)
        for done in range(0, paths, 4096):
            block = stepping.Paths(
                key, done, min(4096, paths - done), rows_of(walk, np.array([walk.start]))
            )
            values = stepping.walk(tables, block, MAX_STEPS, trace := list[Ints]())[0][-1]
            for path, edge in (piece.T for piece in trace):
                credit += np.bincount(edge, values[path], credit.size)
        if not credit.any():
            raise SamplerError(
                "no path earned anything, so there is nothing to learn from; choose another start"
            )
        before = normalised(entries, steering.prob, own)
        return kernel_of(
            before + smoothing * (normalised(entries[steering.prob > 0], credit, before) - before)
        )

    first = MostProbablePath() if start is None else start
    if task.earns_on_the_way:  # then the whole path's ratio counts, which needs every transition
        steering = first._steering(task)
        jumps = normalised(steering.task.entries, steering.prob, own)
        first = kernel_of(np.where(jumps > 0, jumps, own * _OPENED))
    return _learn(task, first, improve, rounds, paths, random)
