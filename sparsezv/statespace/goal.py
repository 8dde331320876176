"""A measure, in the terms in which the likely part and the walk see it."""

import math
from collections.abc import Callable
from enum import Enum
from numbers import Real
from typing import Any, NamedTuple

from sparsezv import measures
from sparsezv.errors import InputError, unknown
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression

from .program import Program


class NeedsChainError(InputError):
    """The measure or the proposal works only on a chain that is built."""


class Aim(Enum):
    REACH, UNTIL, LONG_RUN, BY_TIME = range(4)


class Goal(NamedTuple):
    """For `Aim.REACH`, the `measure` is a `Reach`; if `negated`, one minus its value is wanted."""

    aim: Aim
    measure: measures.Measure
    target: Expression = typed.FALSE
    avoid: Expression = typed.FALSE
    rate: Expression = typed.ZERO  # earned in a state
    earned: tuple[str, ...] = ()  # the reward that transitions earn, if there is one
    negated: bool = False

    @property
    def horizon(self) -> float:
        return float(getattr(self.measure, "horizon", math.inf))

    @property
    def after_step(self) -> bool:
        return bool(getattr(self.measure, "after_step", False))

    @property
    def stop(self) -> Expression:
        """Where paths end. A target counts only once its interval of time has begun."""
        early = getattr(self.measure, "start", 0) > 0
        return self.avoid if early else typed.any_of([self.target, self.avoid])


def goal_of(
    program: Program, measure: measures.Measure, condition: Callable[[Any], Expression]
) -> Goal:
    match measure:
        case measures.Reach(target, avoid=avoid):
            return Goal(Aim.REACH, measure, condition(target), condition(avoid))
        case measures.Stay(states, after_step=step, start=start, horizon=horizon):
            leaving = typed.apply("!", condition(states))
            reach = measures.Reach(leaving, after_step=step, start=start, horizon=horizon)
            return Goal(Aim.REACH, reach, leaving, negated=True)
        case measures.MeanTime(target):
            return Goal(Aim.UNTIL, measure, condition(target), rate=typed.ONE)
        case measures.RewardUntil(reward, target):
            return _earning(Goal(Aim.UNTIL, measure, condition(target)), program, reward)
        case measures.LongRun(None, reward=reward):
            return _earning(Goal(Aim.LONG_RUN, measure), program, reward)
        case measures.LongRun(states):
            return Goal(Aim.LONG_RUN, measure, rate=typed.apply("?", condition(states), 1, 0))
        case measures.Cumulative(reward, beta=None) | measures.Instant(reward, beta=None):
            return _earning(Goal(Aim.BY_TIME, measure), program, reward)
    raise NeedsChainError(f"{type(measure).__name__} needs a built chain")


def _earning(goal: Goal, program: Program, reward: measures.RewardLike) -> Goal:
    if isinstance(reward, Real):
        return goal._replace(rate=typed.number(float(reward)))
    if not isinstance(reward, str | None):
        raise NeedsChainError("the reward of a model that is not built must be a name or a number")
    if reward is None and not program.rewards:
        raise InputError("the model has no rewards")
    if (name := next(iter(program.rewards)) if reward is None else reward) not in program.rewards:
        raise unknown("reward", name, program.rewards)
    earned = (name,) * (name in program.on_transitions)
    return goal._replace(rate=program.rewards[name] or typed.ZERO, earned=earned)
