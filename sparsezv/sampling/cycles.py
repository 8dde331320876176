"""Regenerative simulation: long-run means and stiff mean times as ratios of sums over a cycle.

A cycle starts at a state and ends on the first return to it. Then::

    long-run mean = E[reward in a cycle] / E[length of a cycle]
    reward until the target = E[reward in a cycle, cut at the target] / P(the target within a cycle)
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, Rewards, as_distribution
from sparsezv.errors import InputError, SamplerError, located
from sparsezv.exact.problem import Problem, problem_of
from sparsezv.linalg import graph
from sparsezv.linalg.regeneration import regeneration_states
from sparsezv.runtime.types import Floats, Ints

from .task import LONG_PATH, Task, live_states, mean_steps, task_of


class Cycle(NamedTuple):
    above: Problem
    below: Problem
    rare_is_above: bool

    def tasks(self, *, shared: bool) -> tuple[Task, Task]:
        """If `shared`, both have the edges of all paths of a cycle, so one walk serves both."""
        both = [_from_the_start(problem) for problem in self[:2]]
        inside = both[0][0].active
        live = (
            live_states(replace(both[0][0], rewards=Rewards(inside.astype(float))))
            if shared
            else None
        )
        above, below = (task_of(problem, first_earns=f, live=live) for problem, f in both)
        return above, below


def _from_the_start(problem: Problem) -> tuple[Problem, Floats | None]:
    """The problem that stops on return to the initial state, and what that state earns."""
    (f, g), regen = problem.rewards, problem.chain.initial > 0
    rewards = Rewards(None if f is None else f * ~regen, g)
    return replace(problem, active=problem.active & ~regen, rewards=rewards, after_step=True), f


def cycle_of(
    chain: Chain, measure: measures.Measure, regenerative: bool | None, long_path: float = LONG_PATH
) -> Cycle | None:
    """None if paths are simply walked to their end."""
    if isinstance(measure, measures.LongRun):
        if regenerative is False:
            raise InputError("a long-run mean can be simulated only in cycles")
        problem = problem_of(chain, measure)
        regen = regen_of(problem, measure.regenerate_at)
        problem = replace(
            problem, chain=replace(chain, initial=as_distribution(regen, chain.n_states))
        )
        return Cycle(problem, replace(problem, rewards=Rewards(np.ones(chain.n_states))), True)
    can = isinstance(measure, measures.MeanTime | measures.RewardUntil)
    if can and regenerative is not False:
        problem = problem_of(chain, measure)
        can = np.count_nonzero(chain.initial) == 1 and bool(problem.active[chain.initial.argmax()])
        if can and (
            regenerative or not long_path or long_path < mean_steps(chain, problem.active) < np.inf
        ):
            problem = task_of(problem).problem  # refuses an infinite value
            reached = Rewards((~problem.active).astype(float))
            return Cycle(problem, replace(problem, rewards=reached), False)
    if regenerative:
        raise InputError(
            "cycles need a long-run mean, or a mean time or reward from one initial state"
        )
    return None


def recurrent_states(problem: Problem) -> Ints:
    """The one closed class that the start reaches."""
    chain, eq = problem.chain, problem.equations()
    found = graph.components(eq, problem.active, chain.initial > 0)
    first, *others = (found.members(c) for c in np.flatnonzero(graph.closed(eq, found))[:2])
    if others:
        raise SamplerError(
            f"the chain has several closed classes (of states {chain.describe(first[0])} and "
            f"{chain.describe(others[0][0])}), so no cycle shows its long run; start it in one"
        )
    if chain.exit_rates()[first[0]] == 0:
        raise SamplerError(
            f"the chain ends in state {chain.describe(first[0])}, so it has no cycles; "
            "solve gives its long run"
        )
    return first


def regen_of(problem: Problem, chosen: int | None) -> int:
    chain, first = problem.chain, recurrent_states(problem)
    if chosen is None:
        inside = np.bincount(first, minlength=chain.n_states) > 0
        return int(regeneration_states(problem.equations(), first, inside, True, 1)[0])
    with located("regenerate_at"):
        as_distribution(chosen, chain.n_states)
    if chosen not in first:
        raise SamplerError(f"the chain does not keep returning to state {chain.describe(chosen)}")
    return chosen
