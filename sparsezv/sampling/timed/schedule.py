"""A continuous-time measure as the phases that a path passes through, jump by jump."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, Rewards
from sparsezv.errors import InputError
from sparsezv.exact import timed
from sparsezv.exact.phases import Phase, Plan, is_phased, plan_of
from sparsezv.exact.problem import Problem, problem_of, rewards_of, states_or_none
from sparsezv.linalg import graph, matrices
from sparsezv.linalg.equations import NONE
from sparsezv.linalg.scaled import Scaled
from sparsezv.linalg.solver import Log
from sparsezv.mission import Mission
from sparsezv.properties import first_chain
from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.types import Floats, Ints, Mask

from ..estimators import WITH_STAYS, Estimator
from ..proposals import Approximate, Proposal, Rates
from ..proposals.basic import Guided
from ..streams import Word, pick, stream
from ..tally import Samples
from ..task import Task, task_of
from . import weights
from .stages import bounded


class PhaseGraph(NamedTuple):
    """One phase. Nodes and edges are those of a `Task`."""

    indptr: Ints
    indices: Ints
    prob: Floats  # under the proposal
    ratio: Floats  # the likelihood ratio of each edge in the jump chain
    reward: Floats
    live: Mask
    f: Floats  # a rate on live states, and the value of any other
    q: Floats
    proposed_q: Floats
    discount: float
    duration: float
    entries: Ints  # of the chain's matrix


class Paths(NamedTuple):
    stream: Ints
    state: Ints  # -1 once the path has ended
    weight: Floats
    total: Floats


@dataclass(frozen=True, eq=False)
class Schedule:
    phases: list[PhaseGraph]
    terminal: Floats
    G: Floats  # at even steps over the one phase; empty for time itself
    solve: Callable[[], tuple[Scaled, Scaled]]
    task: Task | None = None  # if there is no time bound

    @cached_property
    def values(self) -> tuple[Scaled, Scaled]:
        """The mean, and that with all rewards taken as positive."""
        return self.solve()


def exact_values(plan: Plan) -> tuple[Scaled, Scaled]:
    """The mean, and that with all rewards taken as positive."""
    if (first := plan.phases[0].duration) == math.inf:
        parts = [
            timed.mean_at_start(x, timed.everywhere(x, 1e-10, Log())).kept for x in plan.parts()
        ]
    else:
        parts = [timed.at_start(x, np.array([first]), 2e-10, Log())[0].kept for x in plan.parts()]
    return Scaled.of_parts(parts), Scaled.joined([Scaled.of_parts([x]) for x in parts]).total()


def _untimed_values(task: Task) -> tuple[Scaled, Scaled]:
    u, sizes, _ = task.solution()
    return u[task.start], task.look_ahead(sizes, absolute=True)[2][task.start]


def needs_levels(proposal: Proposal) -> bool:
    """Whether, within a time bound, it steers the uniformized chain and has no jump matrix."""
    is_fixed = isinstance(proposal, Approximate) and not callable(proposal.u)
    return isinstance(proposal, Guided) and not is_fixed


def of(
    model: Chain | Mission, measure: measures.Measure, proposal: Proposal, estimator: Estimator
) -> Schedule:
    chain = first_chain(model)
    if chain.kind != "ctmc":
        raise InputError('this estimator is for continuous time; use "filtered" or "product"')
    if isinstance(measure, measures.LongRun):
        raise InputError('a long-run mean is simulated on the jump chain; use "filtered"')
    zeros = np.zeros(chain.n_states)
    if not is_phased(model, measure):
        task = task_of(problem_of(chain, measure))
        phase = _phase_graph(
            Phase(task.problem, math.inf), task.live[: task.start], proposal, estimator
        )
        return Schedule([phase], zeros, NONE, partial(_untimed_values, task), task)
    if needs_levels(proposal):
        raise InputError(f'within a time bound, {proposal!r} needs the "filtered" estimator')
    if isinstance(measure, measures.Weighted) and isinstance(model, Chain):
        active, (f, g) = ~states_or_none(chain, measure.stop), rewards_of(chain, measure.reward)
        if f is None or g is not None:
            raise InputError("Weighted takes state rewards only")
        problem = Problem(chain, active, Rewards(f * active))
        G = weights.tabulated(measure.G, measure.horizon)
        phase = _phase_graph(Phase(problem, measure.horizon), active, proposal, estimator)
        return Schedule(
            [phase], zeros, G, partial(weights.exact_values, problem, G, measure.horizon)
        )
    plan = bounded(plan_of(model, measure))
    if any(problem.chain.kind != "ctmc" for problem, _ in plan.phases):
        raise InputError('X within a time bound needs the "filtered" estimator')
    phases = [
        _phase_graph(phase, phase.problem.active, proposal, estimator, is_first=i == 0)
        for i, phase in enumerate(plan.phases)
    ]
    return Schedule(phases, plan.terminal, NONE, partial(exact_values, plan))


def _phase_graph(
    planned: Phase, live: Mask, proposal: Proposal, estimator: Estimator, *, is_first: bool = True
) -> PhaseGraph:
    problem, duration = planned
    timed_stays = estimator in WITH_STAYS
    steering = proposal._steer(task_of(replace(problem, discount=0.0), live=live))
    task, chain = steering.task, problem.chain
    if task.pays_at_the_end:
        raise InputError(f'for this measure, {proposal!r} needs the "filtered" estimator')
    f = problem.rewards.states
    f = np.zeros(live.size) if f is None else f * (live | ~problem.active)
    needed = task.matters()
    if estimator == "mean-holding":  # a stay is paid on whichever edge ends it
        if problem.beta is not None:
            raise InputError('"mean-holding" takes no beta; use "path"')
        needed |= np.append(f != 0, [False, False])[task.rows] & (task.mass > 0)
    if is_first:  # a later phase may begin anywhere
        reached = graph.components(problem.equations(), live, problem.roots()).of_state >= 0
        needed &= np.append(reached, [True, False])[task.rows]
    steering.require_unbiased(needed)
    if duration == math.inf and not (timed_stays and problem.discount):
        steering.require_an_end()
    q = proposed = chain.exit_rates()
    if isinstance(proposal, Rates) and timed_stays:
        proposed = matrices.row_totals(proposal._matrix(chain.n_states))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(steering.prob > 0, task.mass / steering.prob, 0.0)
    edges = task.indptr, task.indices, steering.prob, ratio, task.reward
    times = float(problem.discount), float(duration)
    return PhaseGraph(*edges, task.live, f, q, proposed, *times, task.entries)


@inline
def jump(phase: PhaseGraph, x: int, state: Word) -> tuple[Word, int, int]:
    """The stream's next state, an edge from `x`, and its target: -1 if the path ends there."""
    state, e = pick(state, phase.prob, phase.indptr[x], phase.indptr[x + 1])
    return state, e, int64(phase.indices[e]) if phase.live[phase.indices[e]] else -1


@kernel
def started(phase: PhaseGraph, key: int, first: int, count: int) -> Paths:
    paths = Paths(
        np.empty(count, np.uint64), np.empty(count, np.int64), np.empty(count), np.empty(count)
    )
    for i in range(count):
        paths.stream[i], e, paths.state[i] = jump(phase, phase.q.size, stream(key, first + i))
        paths.weight[i], paths.total[i] = phase.ratio[e], phase.ratio[e] * phase.reward[e]
    return paths


def finished(paths: Paths, terminal: Floats, steps: int) -> Samples:
    """Paths that have outlasted all phases earn the terminal reward."""
    final = paths.weight * terminal[paths.state] * (paths.state >= 0)
    return Samples((paths.total + final)[None], 0, steps)


def enter(phase: PhaseGraph, paths: Paths) -> None:
    """Paths that begin a phase in a stopping state earn its value and end."""
    stopped = (paths.state >= 0) & ~phase.live[paths.state]
    paths.total[stopped] += paths.weight[stopped] * phase.f[paths.state[stopped]]
    paths.state[stopped] = -1


Course, Stretch = Schedule, PhaseGraph  # as in released pickles
