"""Every time-bounded measure as a sequence of phases, which the solver and the samplers both read.

In a phase the chain runs for its duration and earns as its `Problem` says. A path that is in a
stopping state at any time of the phase, its start included, ends with the value of that state. A
path that outlasts all phases earns the terminal reward.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, Rewards, States, with_loops
from sparsezv.errors import InputError
from sparsezv.linalg.matrices import as_vector
from sparsezv.mission import Mission
from sparsezv.runtime.types import Floats, Mask

from .problem import Problem, problem_of, states_or_none


class Phase(NamedTuple):
    problem: Problem
    duration: float  # infinite only in the last


@dataclass(frozen=True, eq=False)
class Plan:
    phases: Sequence[Phase]
    terminal: Floats
    is_probability: bool = False

    @property
    def chain(self) -> Chain:
        return self.phases[0].problem.chain

    def parts(self) -> list["Plan"]:
        """Itself if no reward is negative; otherwise its positive and its negative part."""
        if self.terminal.min() >= 0 and all(len(each.problem.parts()) == 1 for each in self.phases):
            return [self]
        return [self.mapped(lambda x, sign=sign: np.maximum(sign * x, 0.0)) for sign in (1, -1)]

    def complement(self) -> "Plan":
        """The plan for one minus a probability."""
        phases = []
        for problem, duration in self.phases:
            f = problem.rewards.states
            opposite = Rewards(np.where(problem.active, 0.0, 1.0 if f is None else 1 - f))
            phases.append(
                Phase(replace(problem, rewards=opposite, trapped=1 - problem.trapped), duration)
            )
        return Plan(phases, 1 - self.terminal, True)

    def mapped(self, change: Callable[..., Floats]) -> "Plan":
        """The plan with every reward changed."""

        def phase(k: int) -> Phase:
            problem, duration = self.phases[k]
            rewards = Rewards(*(x if x is None else change(x) for x in problem.rewards))
            return Phase(replace(problem, rewards=rewards), duration)

        return Plan(
            _LazyPhases(len(self.phases), phase), change(self.terminal), self.is_probability
        )


def is_phased(model: Chain | Mission, measure: measures.Measure) -> bool:
    return isinstance(model, Mission) or measures.is_timed(measure)


def plan_of(model: Chain | Mission, measure: measures.Measure) -> Plan:
    timeline = _Timeline(model)
    zeros = np.zeros(timeline.first.n_states)
    match measure:
        case measures.Reach() | measures.Stay():
            return _probability(timeline, measure)
        case measures.Cumulative() | measures.Instant():
            pieces = timeline.between(0, measure.horizon)
            phases = [Phase(problem_of(chain, measure), duration) for chain, duration in pieces]
            if timeline.first.kind == "ctmc" and measure.beta is not None:
                raise InputError("beta within a time bound needs a discrete-time chain")
            if isinstance(measure, measures.Cumulative):
                return Plan(phases, zeros)
            f = phases[-1].problem.rewards.states
            idle = [Phase(replace(problem, rewards=Rewards()), t) for problem, t in phases]
            return Plan(idle, zeros if f is None else f)
        case measures.StepRewards() if isinstance(model, Chain) and model.kind == "dtmc":
            return _by_step(model, measure)
        case measures.StepRewards():
            raise InputError("StepRewards needs one discrete-time chain")
        case measures.Weighted():
            raise InputError("Weighted has no certified value; a Sampler estimates it")
    raise InputError(f"{type(measure).__name__} is not defined on a mission")


class _Timeline:
    def __init__(self, model: Chain | Mission) -> None:
        self._phases = model.phases if isinstance(model, Mission) else [(model, math.inf)]
        self.first = self._phases[0][0]
        self._ends = list(accumulate(_exactly(duration) for _, duration in self._phases))

    def between(self, since: float, until: float) -> list[tuple[Chain, float]]:
        """The chains that apply in an interval, and for how long. There is at least one.

        Times are subtracted exactly. One that a phase's end rounds to stands for that end.
        """
        last, ends = self._ends[-1], {float(end): end for end in self._ends}
        if (latest := until if until < math.inf else since) > last * (1 + 1e-12):
            raise InputError(f"time {latest:g} is after the mission's end at {float(last):g}")
        start, end = (ends.get(time, _exactly(time)) for time in (since, until))
        pieces = list[tuple[Chain, float]]()
        for (chain, _), (begin, finish) in zip(
            self._phases, pairwise([0, *self._ends]), strict=True
        ):
            length = min(end, finish) - max(start, begin)
            is_instant = (start < finish or finish == last) and start >= min(end, last)
            if length > 0 or (is_instant and not pieces):
                pieces.append((chain, steps_or_time(chain, float(max(length, 0)))))
        return pieces


def _exactly(time: float) -> Fraction | float:
    return Fraction(float(time)) if time < math.inf else time


def steps_or_time(chain: Chain, time: float) -> float:
    if chain.kind == "dtmc" and time < math.inf and time % 1:
        raise InputError(f"a discrete-time chain takes a whole number of steps, not {time:g}")
    return float(time)


def _probability(timeline: _Timeline, measure: measures.Reach | measures.Stay) -> Plan:
    def waiting(chain: Chain, duration: float, avoid: States | None = None) -> Phase:
        active: Mask = ~states_or_none(chain, avoid)
        return Phase(Problem(chain, active, Rewards()), duration)

    first, phases = timeline.first, []
    if measure.after_step:
        phases.append(waiting(replace(first, kind="dtmc", matrix=with_loops(first.matrix)), 1))
    if start := measure.start:
        avoid = measure.avoid if isinstance(measure, measures.Reach) else None
        last_step = first.kind == "dtmc"  # may enter a target that is otherwise to be avoided
        phases += [
            waiting(*piece, avoid)
            for piece in timeline.between(0, steps_or_time(first, start) - last_step)
        ]
        phases += (
            [waiting(*piece) for piece in timeline.between(start - 1, start)] if last_step else []
        )
    now = replace(measure, after_step=False)
    phases += [
        Phase(problem_of(chain, now), t) for chain, t in timeline.between(start, measure.horizon)
    ]
    return Plan(phases, np.full(first.n_states, float(isinstance(measure, measures.Stay))), True)


def _by_step(chain: Chain, measure: measures.StepRewards) -> Plan:
    steps, everywhere = int(steps_or_time(chain, measure.horizon)), ~states_or_none(chain, None)

    def f(k: int) -> Floats:
        return as_vector(measure.f(k), chain.n_states, f"the reward of step {k}", signed=True)

    def phase(k: int) -> Phase:
        return Phase(Problem(chain, everywhere, Rewards(f(k))), min(steps, 1))

    return Plan(_LazyPhases(max(steps, 1), phase), f(steps))


class _LazyPhases(Sequence[Phase]):
    """Phases that are made when they are needed, as there may be one for each step."""

    def __init__(self, length: int, make: Callable[[int], Phase]) -> None:
        self._length, self._make = length, make

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, k: Any) -> Any:
        chosen = range(self._length)[k]
        return list(map(self._make, chosen)) if isinstance(k, slice) else self._make(chosen)
