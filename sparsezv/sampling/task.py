"""The first-step equations of an expected reward, as the graph that samplers walk.

The nodes are the chain's states, then a *start* whose edges make the first move, then a *sink*. A
node is *live* if a path can reach it and earn something from it; a path ends at any other. With
``p`` the probability of an edge and ``mass = p * beta``, the mean from a live node is::

    u(x) = earned(x) + sum over edges of mass (reward + u(y))

The value of a stopping state is part of the reward of each edge into it. In continuous time this is
the jump chain, and each stay earns its mean.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsezv.chain import Chain, Rewards, with_loops
from sparsezv.errors import SamplerError
from sparsezv.exact import direct, untimed
from sparsezv.exact.problem import Problem
from sparsezv.linalg import graph, matrices, packed
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.equations import NONE, Equations
from sparsezv.linalg.scaled import Scaled, row_sums, row_terms
from sparsezv.linalg.solver import Log, Solver
from sparsezv.runtime.types import Floats, Ints, Mask, Sparse

from .stored import Stored

LONG_PATH = 1e5  # expected steps; beyond this a usual run takes 1e10, so paths are cut into cycles
_AIM, _WORST = 1e-11, 1e-7  # errors of the exact means, which limit the least variance resolved


@dataclass(frozen=True, eq=False)
class Task(Stored):
    problem: Problem
    indptr: Ints
    indices: Ints
    entries: Ints  # of the chain's matrix, for each edge; -1 for an edge that is no transition
    prob: Floats
    mass: Floats
    reward: Floats
    earned: Floats
    live: Mask
    # For one phase of a time-bounded measure:
    horizon: float = math.inf  # the time that is left at its start
    steps: float = math.inf  # the mean number of steps in that time
    terminal: Floats = field(default_factory=lambda: NONE)
    is_uniformized: bool = False
    _solved: dict[Any, Any] = field(default_factory=dict)

    @property
    def chain(self) -> Chain:
        return self.problem.chain

    @property
    def start(self) -> int:
        return self.chain.n_states

    @property
    def idle_steps(self) -> int:
        """Drawing the initial state is an edge, but no transition."""
        return int(not self.problem.after_step)

    @cached_property
    def rows(self) -> Ints:
        return np.repeat(np.arange(self.live.size, dtype=self.indices.dtype), np.diff(self.indptr))

    @property
    def pays_at_the_end(self) -> bool:
        """Whether `paid_at_the_end` has moved the rewards."""
        return bool(self.reward[(self.entries < 0) & (self.rows < self.start)].any())

    @property
    def earns_on_the_way(self) -> bool:
        return bool(self.earned.any() or self.reward.any(where=self.live[self.indices]))

    def matters(self) -> Mask:
        """The edges without which the mean would change."""
        mask: Mask = (self.mass > 0) & ((self.reward != 0) | self.live[self.indices])
        return mask

    def describe(self, node: int) -> str:
        if node == self.start and np.count_nonzero(self.chain.initial) == 1:
            node = int(self.chain.initial.argmax())
        return f"state {self.chain.describe(node)}" if node < self.start else "the start"

    def on_edges(self, matrix: Sparse) -> Floats:
        """For each edge, the entry of a canonical matrix over states; 0 if it is no transition."""
        return self.per_edge(matrices.values_on(self.chain.matrix, matrix))

    def per_edge(self, per_transition: Floats) -> Floats:
        result: Floats = np.append(per_transition, 0.0)[self.entries]
        return result

    def on_nodes(self, per_state: Scaled) -> Scaled:
        """Values on the live states, and zero on all other nodes."""
        return Scaled.joined([per_state, Scaled.of([0, 0])]).where(self.live)

    def look_ahead(self, u: Scaled, *, absolute: bool = False) -> tuple[Floats, Ints, Scaled]:
        """``mass (reward + u(y))`` for each edge, in the form of `row_terms`; and the right-hand
        side of the equation for the mean."""
        reward, earned = (np.abs(x) if absolute else x for x in (self.reward, self.earned))
        terms, bits = row_terms(self.indptr, self.indices, self.mass * reward, [(self.mass, u)])
        return terms, bits, Scaled.of(row_sums(self.indptr, terms), bits) + Scaled.of(earned)

    def solution(self) -> tuple[Scaled, Scaled, float]:
        """The exact mean from each node, that of the absolute rewards, and their relative error."""
        if not self._solved:
            (gain, *loss), errors = zip(*(self._packed() or self._by_components()), strict=True)
            u = self.on_nodes(gain - loss[0] if loss else gain)
            size = self.on_nodes(gain + loss[0]) if loss else u
            self._solved["u"] = self._with_start(u), size, max(errors)
        solved: tuple[Scaled, Scaled, float] = self._solved["u"]
        return solved

    def _packed(self) -> list[tuple[Scaled, float]]:
        """For each signed part, the means from the live states and their error; or nothing."""
        # A live state leads only to live states, to stops, and to states of value 0.
        eq, live, found = self.problem.equations(), self.live[: self.start], []
        if self.problem.trapped or not packed.suits(eq, live):
            return []
        for column in map(Problem.column, self.problem.parts()):
            if not (solved := packed.solve(eq, live, column.floats(), column.values == 0, _AIM)):
                return []
            if self.problem.is_probability and solved[0].min(where=live, initial=1) > 1 - _WORST:
                return []  # only the graph tells whether it is 1
            found.append((Scaled.of(solved[0]), solved[1] + column.error))
        return found

    def _by_components(self) -> list[tuple[Scaled, float]]:
        live, found = self.live[: self.start], []
        for part in untimed.totals(self.problem, self.problem.roots(), _AIM, log := Log()):
            if (error := part.errors.max(where=live, initial=0)) > _WORST:
                raise log.failure(_WORST)
            part.values[~live] = 0
            if (infinite := np.isinf(part.values.real)).any():
                state = self.describe(int(infinite.argmax()))
                raise SamplerError(f"the value is infinite from {state}")
            found.append((Scaled.of_parts([part]), error))
        return found

    def _with_start(self, u: Scaled) -> Scaled:
        edges = slice(self.indptr[self.start], None)
        terms = (Scaled.of(self.reward[edges]) + u[self.indices[edges]]) * self.mass[edges]
        return Scaled.joined(
            [u[: self.start], terms.total() + Scaled.of(self.earned[self.start]), u[-1]]
        )

    def with_exits(
        self, prob: Floats | float, mass: Floats | float, reward: Floats | float
    ) -> "Task":
        """The task with one more edge, last in its row, from each live node to the sink."""
        ends = self.indptr[1:][self.live]

        def inserted(old: Any, new: Any) -> Any:
            return np.insert(old, ends, np.broadcast_to(new, self.live.shape)[self.live])

        return replace(
            self,
            indptr=self.indptr
            + np.concatenate([[0], np.cumsum(self.live)]).astype(self.indptr.dtype),
            indices=inserted(self.indices, self.start + 1),
            entries=inserted(self.entries, -1),
            prob=inserted(self.prob, prob),
            mass=inserted(self.mass, mass),
            reward=inserted(self.reward, reward),
        )

    def paid_at_the_end(self) -> "Task":
        """The same means, with all that a node earns paid on an edge that ends the path there.

        The zero-variance kernel of this task always ends, whatever the rewards.
        """
        due = self.earned + row_sums(self.indptr, self.mass * self.reward)
        unpaid = replace(self, reward=np.zeros_like(self.reward), earned=np.zeros_like(self.earned))
        return unpaid.with_exits(0.0, 1.0, due)

    def ended_by_discount(self) -> "Task":
        """The same means, with the mass that a row loses as the probability that the path ends."""
        kept = row_sums(self.indptr, self.mass)
        loses = kept < row_sums(self.indptr, self.prob) * (1 - 1e-15)
        killed = replace(self, prob=np.where(loses[self.rows], self.mass, self.prob))
        return killed.with_exits(np.where(loses, 1 - kept, 0.0), 0.0, 0.0)

    def _equations(self, prob: Floats) -> Equations:
        """Without the edges of probability 0."""
        W = sp.csr_array((prob, self.indices, self.indptr), shape=(self.live.size,) * 2)
        return Equations.of(W if prob.all() else matrices.canonical(W.copy()))

    def mean_steps(self, prob: Floats) -> float:
        """Roughly, the expected steps of a path under the given probabilities."""
        steps, root = Enclosure.of(self.live), np.arange(self.live.size) == self.start
        Solver(self._equations(prob), self.live, Log(), root).solve(steps, 1e-2)
        return float(steps.floats()[self.start])

    def endless_node(self, prob: Floats) -> int | None:
        """A node from which no path ends, under the given probabilities."""
        eq = self._equations(prob)
        found = graph.components(eq, self.live, np.arange(self.live.size) == self.start)
        stuck = (found.of_state >= 0) & ~graph.reaching(eq, found, ~self.live)
        return int(stuck.argmax()) if stuck.any() else None


def task_of(
    problem: Problem, *, first_earns: Floats | None = None, live: Mask | None = None
) -> Task:
    """`first_earns` gives what the initial states earn if the first step is taken from a stop.
    With `live`, exactly those states get edges."""
    chain, n = problem.chain, problem.chain.n_states
    if live is None:
        live = live_states(problem := _without_traps(problem))
    W, (f, g) = chain.matrix, problem.rewards
    f, q = np.zeros(n) if f is None else f, chain.exit_rates()
    (starts,) = np.nonzero(chain.initial)
    degrees = np.diff(W.indptr)
    entries = np.flatnonzero(np.repeat(live, degrees)).astype(W.indptr.dtype)
    sums, own = np.repeat(q[live], degrees[live]), entries.size
    if moving := problem.after_step and (starts[degrees[starts] > 0]).size:
        first = np.flatnonzero(np.repeat(chain.initial > 0, degrees)).astype(entries.dtype)
        entries = np.append(entries, first)
        sums = np.append(sums, np.repeat(q[starts], degrees[starts]))
    prob, indices = W.data[entries] / sums, W.indices[entries]
    is_undiscounted = problem.beta is None and not problem.discount
    mass = prob if is_undiscounted else W.data[entries] / (sums + problem.discount)
    if problem.beta is not None:
        mass = mass * problem.beta[entries]
    reward = np.zeros(entries.size) if g is None else g[entries]
    if moving:
        prob[own:] *= np.repeat(chain.initial[starts], degrees[starts])
    staying = starts[degrees[starts] == 0] if problem.after_step else starts
    prob, mass = (np.append(x, chain.initial[staying]) for x in (prob, mass))
    entries = np.append(entries, np.full(staying.size, -1, entries.dtype))
    indices = np.append(indices, staying.astype(indices.dtype))
    reward = np.append(reward, np.zeros(staying.size)) + np.where(problem.active, 0.0, f)[indices]
    indices[mass == 0] = n + 1
    stay = 1 / np.maximum(q + problem.discount, 1e-300) if chain.kind == "ctmc" else np.ones(n)
    at_start = 0.0 if first_earns is None else chain.initial[starts] @ (first_earns * stay)[starts]
    indptr = np.concatenate([[0], np.cumsum(degrees * live), [indices.size] * 2]).astype(
        W.indptr.dtype
    )
    earned = np.append(np.where(live, f, 0.0) * stay, [at_start, 0.0])
    live_nodes = np.append(live, [True, False])
    task = Task(problem, indptr, indices, entries, prob, mass, reward, earned, live_nodes)
    if (live & (degrees == 0)).any():  # an absorbing state that earns until the discount ends it
        task = task.with_exits(np.append(degrees == 0, [0, 0]).astype(float), 0.0, 0.0)
    return task


def mean_steps(chain: Chain, active: Mask) -> float:
    """Roughly, the expected number of transitions from the one initial state until the active
    states are left."""
    jumps = replace(chain, kind="dtmc", matrix=with_loops(chain.matrix))
    problem = Problem(jumps, active, Rewards(active.astype(float)))
    if found := direct.at_start(problem, False, 1e-3, Log()):
        return float(found[0].floats()[0])
    (steps,) = untimed.totals(problem, problem.roots(), 1e-3, Log())
    return float(steps.floats()[chain.initial.argmax()])


def _without_traps(problem: Problem) -> Problem:
    """States that never stop, and earn a fixed value for that, become stopping states."""
    if not problem.trapped:
        return problem
    eq = problem.equations()
    found = graph.components(eq, problem.active, problem.roots())
    trapped = (found.of_state >= 0) & ~graph.reaching(eq, found, ~problem.active)
    if problem.trapped == math.inf and trapped.any():
        state = problem.chain.describe(int(trapped.argmax()))
        raise SamplerError(
            f"the value is infinite: the target cannot be reached from state {state}"
        )
    if not trapped.any():
        return replace(problem, trapped=0.0)
    f, g = problem.rewards
    f = np.where(trapped, problem.trapped, 0.0 if f is None else f)
    return replace(problem, active=problem.active & ~trapped, rewards=Rewards(f, g), trapped=0.0)


def live_states(problem: Problem) -> Mask:
    eq, W, f = problem.equations(), problem.chain.matrix, problem.rewards.states
    paying = np.zeros(eq.size, np.bool_) if f is None else f != 0
    found = graph.components(eq, problem.active, problem.roots())
    if (g := problem.rewards.transitions) is not None:
        paying |= problem.active & (eq.row_sums(np.abs(g)).values.real > 0)
    live: Mask = (found.of_state >= 0) & graph.reaching(eq, found, paying)
    if (
        problem.chain.kind == "ctmc"
        and not problem.discount
        and (stuck := live & (np.diff(W.indptr) == 0)).any()
    ):
        raise SamplerError(
            "the value is infinite: "
            f"state {problem.chain.describe(int(stuck.argmax()))} earns for ever"
        )
    return live
