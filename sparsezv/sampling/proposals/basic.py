"""Proposals from a given kernel, or the zero-variance kernel of exact or approximate values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.chain import ROW_SUM_TOLERANCE, as_distribution, transition_matrix
from sparsezv.errors import InputError, whole_number
from sparsezv.expressions.syntax import parse
from sparsezv.linalg import extended, matrices
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.scaled import Scaled, row_sums
from sparsezv.runtime.types import Floats, Mask, MatrixLike, Sparse

from ..task import LONG_PATH, Task
from ..weighting import Steering

_TOO_LONG = 1e6  # expected steps; longer paths are as bad as endless ones


class Proposal(ABC):
    """Base of all proposals."""

    #: Whether one path under it serves both parts of a ratio. Others aim at the rare part alone.
    _serves_both: ClassVar[bool] = False
    #: A mean time is cut into cycles if the chain's own paths take more steps than this.
    #: Pushing towards a rare event pays only within one cycle, so such proposals set it to 0.
    _long_path: ClassVar[float] = LONG_PATH

    @abstractmethod
    def _steer(self, task: Task) -> Steering: ...

    def _steering(self, task: Task) -> Steering:
        """Without a time bound. Discounted paths that would linger are ended by the discount."""
        steering, problem = self._steer(task), task.problem
        discounted = problem.discount or problem.beta is not None
        if discounted and steering.task.mean_steps(steering.prob) > _TOO_LONG:
            return self._steer(task.ended_by_discount())
        return steering

    def __repr__(self) -> str:
        shown = (
            f"{name}={x!r}"
            for name, x in vars(self).items()
            if isinstance(x, int | float | Proposal)
        )
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, eq=False, repr=False)
class Crude(Proposal):
    """The chain's own transitions."""

    _serves_both = True

    def _steer(self, task: Task) -> Steering:
        return Steering(task, task.prob)


class Guided(Proposal):
    """The zero-variance kernel of some guess of the values."""

    @abstractmethod
    def _guess(self, task: Task) -> Scaled:
        """For each node; zero where it is not live."""

    def _steer(self, task: Task) -> Steering:
        return guided(task, self._guess(task))


def guided(task: Task, u: Scaled) -> Steering:
    """Where the last edges earn nothing, the kernel shuns them, for ever (Example 10 of Awad, Glynn
    and Rubinstein) or nearly so. Then the rewards are moved onto edges that end the path."""
    steering = Steering.towards(task, u)
    if task.horizon < np.inf:
        return steering
    if task.endless_node(steering.prob) is not None:
        return Steering.towards(task.paid_at_the_end(), u)
    if not task.earns_on_the_way or (steps := task.mean_steps(steering.prob)) < _TOO_LONG:
        return steering
    other = Steering.towards(task.paid_at_the_end(), u)
    return other if 10 * other.task.mean_steps(other.prob) < steps else steering


@dataclass(frozen=True, eq=False, repr=False)
class ZeroVariance(Guided):
    """The kernel of the exact values. With rewards of both signs it is that of their sizes, and
    some variance remains."""

    def _guess(self, task: Task) -> Scaled:
        return task.solution()[1]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelyPart(Proposal):
    """For a model that is not built: the kernel of the values on a truncation to its likeliest
    states, in a defensive mixture with flatter kernels and with the chain's own, so that no path's
    weight can be large.

    Parameters
    ----------
    max_states
        By default up to 50,000, and fewer if the rest hardly matters.
    """

    max_states: int | None = None

    def __post_init__(self) -> None:
        if self.max_states is not None:
            object.__setattr__(self, "max_states", whole_number(self.max_states, "max_states"))

    def _steer(self, task: Task) -> Steering:
        raise InputError("LikelyPart is for a model that is not built; a chain has ZeroVariance")


@dataclass(frozen=True, eq=False, repr=False)
class Approximate(Guided):
    """The kernel that would have no variance if `u` were the value from each state.

    Parameters
    ----------
    u
        A vector, or an expression in the model's variables. It must be positive wherever the value
        is. Stopping states have their known values, whatever `u` says.
        For a time-bounded measure it may be a function from the time that is left to such a vector.
    log
        Whether `u` holds logarithms, for values beyond the range of a double.
    """

    u: str | ArrayLike | Callable[[float], ArrayLike]
    _: KW_ONLY
    log: bool = False

    def _guess(self, task: Task) -> Scaled:
        if isinstance(self.u, str):
            return replace(self, u=task.chain.evaluate(parse(self.u)))._guess(task)
        return task.on_nodes(self._values(task.start, task.horizon))

    def _values(self, n: int, time_left: float) -> Scaled:
        if callable(self.u) and time_left == np.inf:
            raise InputError("an approximation that depends on time needs a time-bounded measure")
        u = self.u(time_left) if callable(self.u) else self.u
        if not self.log:
            return Scaled.of(matrices.as_vector(u, n, "the approximation"))
        logs = matrices.real_array(u, "the approximation")
        matrices.as_vector(np.where(logs == -np.inf, 0, logs), n, "the approximation", signed=True)
        return from_logs(logs)


def from_logs(logs: Floats) -> Scaled:
    return Scaled.of_parts([Enclosure.around(extended.exp(logs), 0.0)])


@dataclass(frozen=True, eq=False, repr=False)
class Kernel(Proposal):
    """The jump matrix `K`. A jump that the chain cannot make ends the path, with weight zero.

    Within a time bound, a continuous-time chain is uniformized. If `K` has a diagonal it is the
    matrix of that chain; if not, the null jumps keep their probabilities.

    Parameters
    ----------
    memory, start
        For a kernel that depends on the history. Each path or cycle begins with the memory `start`,
        and a jump from ``x`` to ``y`` changes a memory ``m`` to ``memory(m, x, y)``. `K` is then a
        function from a memory to a matrix on the chain's own transitions. A memory is any hashable
        value, and paths must reach finitely many.
    """

    K: MatrixLike | Callable[[Any], MatrixLike]
    _: KW_ONLY
    memory: Callable[[Any, int, int], Hashable] | None = None
    start: Hashable = None
    _serves_both = True

    def __post_init__(self) -> None:
        if (callable(self.K), callable(self.memory)) != (self.memory is not None,) * 2:
            raise InputError("for a kernel that depends on the history, K and memory are functions")

    def _remembering(self, memory: Hashable) -> "Kernel":
        assert callable(self.K)
        return type(self)(self.K(memory))

    def _read(self, given: MatrixLike) -> Sparse:
        return matrices.as_nonnegative(given, "the kernel")

    def _matrix(self, n: int) -> Sparse:
        if callable(self.K):
            raise InputError("a kernel with a memory can only be a Sampler's own proposal")
        K = self._read(self.K)
        if K.shape[0] != n:
            raise InputError(f"the kernel has shape {K.shape}, but the chain has {n} states")
        return K

    def _jumps(self, task: Task) -> Sparse:
        return self._matrix(task.start)

    def _steer(self, task: Task) -> Steering:
        K = self._jumps(task)
        sums, moves = matrices.row_totals(K), np.diff(task.chain.matrix.indptr) > 0
        used = task.live[: task.start] | ((task.chain.initial > 0) & task.problem.after_step)
        if task.is_uniformized and not K.diagonal().any():
            moves = task.chain.matrix.diagonal() < task.chain.exit_rates()
        if (bad := (np.abs(sums - 1) > ROW_SUM_TOLERANCE) & ((sums > 0) | (used & moves))).any():
            x = int(bad.argmax())
            raise InputError(
                f"the kernel's row for state {task.chain.describe(x)} sums to {sums[x]:.10g}, not 1"
            )
        K = matrices.with_data(K, K.data / sums[matrices.entry_rows(K)])
        moving = task.entries >= 0
        if task.is_uniformized and not K.diagonal().any():
            moving &= task.rows != task.indices
        return redirected(task, task.on_edges(K), moving)


def redirected(task: Task, jumps: Floats, moving: Mask) -> Steering:
    """The `moving` edges of each state share the probability that they have now, as `jumps` say."""
    origins = task.per_edge(matrices.entry_rows(task.chain.matrix)).astype(np.int64)
    groups = np.where(task.rows == task.start, origins + task.start, task.rows)  # starts stay apart
    share = np.bincount(groups, task.prob * moving)[groups]
    prob = np.where(moving, share * jumps, task.prob)
    astray = 1 - row_sums(task.indptr, prob)
    if not (astray := np.where(task.live & (astray > 1e-14), astray, 0.0)).any():
        return Steering(task, prob)
    return Steering(
        task.with_exits(0.0, 0.0, 0.0),
        np.insert(prob, task.indptr[1:][task.live], astray[task.live]),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Rates(Kernel):
    """Another generator, given by its rates `K`.

    The "path" estimator simulates it, holding times and all. The others take its jump matrix.
    """

    def _read(self, given: MatrixLike) -> Sparse:
        return transition_matrix("ctmc", matrices.as_square(given, "the proposal's rate matrix"))

    def _jumps(self, task: Task) -> Sparse:
        R = self._matrix(task.start)
        return matrices.with_data(R, R.data / matrices.row_totals(R)[matrices.entry_rows(R)])


@dataclass(frozen=True, eq=False, repr=False)
class Started(Proposal):
    """Another proposal, with the first state drawn from `initial`."""

    initial: ArrayLike
    proposal: Proposal = field(default_factory=Crude)

    def _steer(self, task: Task) -> Steering:
        steering = self.proposal._steer(task)
        task, prob = steering.task, steering.prob.copy()
        nu = as_distribution(self.initial, task.start, "the proposal's initial distribution")
        if (stray := (nu > 0) & (task.chain.initial == 0)).any():
            raise InputError(
                f"the chain never starts in state {task.chain.describe(int(stray.argmax()))}"
            )
        (edges,) = np.nonzero((task.rows == task.start) & (task.prob > 0))
        moved = matrices.entry_rows(task.chain.matrix)[task.entries[edges]]
        origins = np.where(task.entries[edges] >= 0, moved, task.indices[edges])
        given = np.where(task.entries[edges] >= 0, prob[edges], 1.0)
        prob[task.rows == task.start] = 0.0
        prob[edges] = nu[origins] * given / np.maximum(np.bincount(origins, given)[origins], 1e-300)
        return Steering.in_proportion(task, prob, steering.sizes)
