"""Zero-variance approximations, from most probable paths, dominant paths or a few sweeps."""

from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from sparsezv.chain import Rewards
from sparsezv.errors import InputError, SamplerError, whole_number
from sparsezv.exact import untimed
from sparsezv.linalg import extended
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.scaled import Scaled, row_sums
from sparsezv.linalg.solver import Log
from sparsezv.runtime.jit import kernel, prefetch
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Extended, Floats, Ints
from sparsezv.sampling.terms import Term, Walks

from ..running import Budget, run
from ..streams import Seed
from ..task import Task
from .basic import Guided, from_logs


def _due(task: Task) -> Floats:
    """The size of what each node earns in one step."""
    return np.abs(task.earned) + row_sums(task.indptr, task.mass * np.abs(task.reward))


def _best_path(task: Task) -> Floats:
    """The logarithm of the greatest term in the series for each node (Dijkstra)."""
    from scipy.sparse.csgraph import dijkstra

    if task.horizon < np.inf:
        raise InputError("a proposal from likely paths knows no time bound; use ExponentialHorizon")
    n, inner, due = task.live.size, task.live[task.indices] & (task.mass > 0), _due(task)
    (paying,) = np.nonzero(due)
    if not paying.size:
        return np.full(n, -np.inf)
    gains = np.log(due[paying])
    lengths = np.concatenate([-np.log(task.mass[inner]), gains.max() - gains])
    tails = np.concatenate([task.indices[inner], np.full(paying.size, n - 1, task.indices.dtype)])
    heads = np.concatenate([task.rows[inner], paying.astype(task.rows.dtype)])
    backward = sp.csr_array((np.maximum(lengths, 1e-300), (tails, heads)), shape=(n, n))
    return np.where(task.live, gains.max() - dijkstra(backward, indices=n - 1), -np.inf)


def _swept(task: Task, passes: list[int]) -> Scaled:
    """Gauss-Seidel from zero, through the nodes by falling (1) or rising (-1) best path."""
    order = np.argsort(-(logs := _best_path(task)), kind="stable")[: np.count_nonzero(task.live)]
    u, due = np.zeros(task.live.size, complex), extended.widen(_due(task))
    best = extended.exp(logs)
    for direction in passes:
        checkpoint(f"sweeping {order.size:,} states")
        _sweep(
            task.indptr, task.indices, task.mass, due, np.ascontiguousarray(order[::direction]), u
        )
    return Scaled.of_parts([Enclosure.around(np.where(u.real > 0, u, best), 0.0)])


def _swept_in_cycles(task: Task) -> Scaled:
    """Within a time bound a path may be back at the start many times, which a few sweeps cannot
    follow. So they find what is earned before the next return, and how likely an earlier end is.
    """
    stop, regen, nodes = 1 / (1 + task.steps), int(task.chain.initial.argmax()), task.live.size
    mass, returns = (1 - stop) * task.mass, (task.indices == regen) & (task.rows != regen)
    cut = replace(task, mass=mass * ~returns, reward=0 * mass, horizon=np.inf, _solved={})
    terminal = stop * np.pad(np.abs(task.terminal), (0, nodes - task.terminal.size))
    earned = np.abs(task.earned) + row_sums(task.indptr, mass * np.abs(task.reward)) + terminal
    ending = stop + row_sums(task.indptr, mass * ~task.live[task.indices])
    before, ends = (_swept(replace(cut, earned=x * task.live), [1, 1, 1]) for x in (earned, ending))
    comes_back = np.clip(1 - ends.floats(), 0, 1) * (task.live & (np.arange(nodes) != regen))
    at_regen = before[regen] / ends[regen]
    is_regen: Floats = 1.0 * (np.arange(nodes) == regen)
    return before * (1 - is_regen) + at_regen * np.asarray(comes_back + is_regen)


@kernel
def _sweep(
    indptr: Ints, indices: Ints, mass: Floats, due: Extended, order: Ints, u: Extended
) -> None:
    """The order is scattered, so what later rows need is asked for in three stages."""
    for i, x in enumerate(order):
        if i + 12 < order.size:
            far, near, next_ = order[i + 12], order[i + 8], order[i + 4]
            prefetch(indptr, far)
            prefetch(due, far)
            prefetch(indices, indptr[near])
            prefetch(mass, indptr[near])
            prefetch(mass, indptr[near + 1] - 1)
            for e in range(indptr[next_], indptr[next_ + 1]):
                prefetch(u, indices[e])
        total, loop = due[x], 0.0
        for e in range(indptr[x], indptr[x + 1]):
            if indices[e] == x:
                loop += mass[e]
            else:
                total = extended.add(total, extended.multiply(extended.of(mass[e]), u[indices[e]]))
        u[x] = extended.divide(total, extended.of(max(1.0 - loop, 1e-16)))


class _FromPaths(Guided):
    _long_path = 0.0


@dataclass(frozen=True, eq=False, repr=False)
class MostProbablePath(_FromPaths):
    """The value is guessed as the probability of the likeliest path that earns."""

    def _guess(self, task: Task) -> Scaled:
        return from_logs(_best_path(task))


@dataclass(frozen=True, eq=False, repr=False)
class DominantPaths(_FromPaths):
    """The sum over all paths that keep coming closer to the reward, but for at most two turns.

    As failures become rare, these come to hold all the probability. A time bound counts as a
    memoryless one. In a model that is not built, the guess is a sum over the dominant paths that
    pilot runs find.
    """

    def _guess(self, task: Task) -> Scaled:
        return _swept(task, [1, 1, 1]) if task.horizon == np.inf else _swept_in_cycles(task)


@dataclass(frozen=True, eq=False, repr=False)
class Sweeps(_FromPaths):
    """The guess after `count` symmetric Gauss-Seidel sweeps."""

    count: int = 4

    def _guess(self, task: Task) -> Scaled:
        return _swept(task, [1, -1] * whole_number(self.count, "count"))


@dataclass(frozen=True, eq=False, repr=False)
class PowerCorrected(_FromPaths):
    """A guess of a probability, raised to the power that makes it right at the start, as judged by
    a pilot run of `paths` paths."""

    guess: Guided = field(default_factory=MostProbablePath)
    _: KW_ONLY
    paths: int = 10_000
    rng: Seed = 0

    def _guess(self, task: Task) -> Scaled:
        if not isinstance(self.guess, Guided):
            raise InputError(f"{self.guess!r} has no guess of the values to correct")
        u = self.guess._guess(task)
        steering = self.guess._steering(task)
        pilot = Walks([Term.of(steering, [steering.task], product=False)])
        estimate = run(pilot, Budget(self.paths), self.rng).estimate()
        guessed = float(task.look_ahead(u, absolute=True)[2][task.start].log()[0])
        if not (estimate.hits and -np.inf < guessed < 0 and estimate.log_mean < 0):
            raise SamplerError(
                "the power correction needs a value below 1 that the pilot run finds"
            )
        return from_logs(u.log() * (estimate.log_mean / guessed))


@dataclass(frozen=True, eq=False, repr=False)
class ExponentialHorizon(Guided):
    """For a time-bounded measure: the exact values if the time left were random and memoryless,
    with the same mean. They take one solve and do not change with time."""

    def _guess(self, task: Task) -> Scaled:
        if task.horizon == np.inf:
            raise InputError("ExponentialHorizon needs a time-bounded measure")
        problem, stop = task.problem, 1 / (1 + task.steps)
        f, g = (x if x is None else np.abs(x) for x in problem.rewards)
        f = (0.0 if f is None else f) + stop * np.abs(task.terminal) * problem.active
        beta = (1 - stop) * (
            np.ones(task.chain.n_transitions) if problem.beta is None else problem.beta
        )
        (u,) = untimed.totals(
            replace(problem, rewards=Rewards(f, g), beta=beta, trapped=0.0), None, 1e-3, Log()
        )
        if np.isinf(u.values.real).any():
            raise SamplerError("the value over an exponential horizon is infinite; use PerronTilt")
        return task.on_nodes(Scaled.of_parts([u]))
