"""A measure as expressions over a program's variables, for a truncation or a simulation."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from enum import Enum
from functools import reduce
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

from sparsezv import measures
from sparsezv.errors import InputError, unknown
from sparsezv.expressions import typed
from sparsezv.expressions.intervals import Interval
from sparsezv.expressions.syntax import Expression
from sparsezv.runtime.progress import checkpoint

from .building import starts_vanishing
from .monotone import entry_rate
from .program import Program, require_few, together
from .start import range_of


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
    counted: Expression | None = None  # states; what is earned is then 1 for each entry into them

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
    if getattr(measure, "after_step", False) and starts_vanishing(program):
        raise NeedsChainError("X needs a built chain, as no time passes in the initial state")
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
        case measures.Outages(states, counted, horizon):
            down, is_timed = condition(states), measures.is_timed(measure)
            mean = measures.Cumulative(None, horizon) if is_timed else measures.LongRun()
            goal = Goal(
                Aim.BY_TIME if is_timed else Aim.LONG_RUN, mean, rate=typed.apply("?", down, 1, 0)
            )
            return goal._replace(counted=down) if counted else goal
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


def reward_range(program: Program, goal: Goal) -> Interval:
    """Of the rate at which the goal earns, in any state."""
    if goal.counted or goal.aim is Aim.REACH:
        return Interval(0.0, entry_rate(program, goal.counted) if goal.counted else 1.0)
    low, high = range_of(program, goal.rate)
    if not goal.earned or isinstance(goal.measure, measures.Instant):
        return Interval(low, high)
    (name,) = goal.earned
    amounts = (x.rewards[name] for y in program.commands() for x in y.branches if name in x.rewards)
    is_nonnegative = low >= 0 and all(range_of(program, x).low >= 0 for x in amounts)
    return Interval(low if is_nonnegative else -math.inf, math.inf)


def without_counting(program: Program, goal: Goal) -> Goal:
    """With the rate of the entries that it counts as its reward in each state."""
    if (down := goal.counted) is None:
        return goal
    if program.instant is not typed.FALSE or program.kind != "ctmc":
        raise NeedsChainError(
            "without building, failures are simulated only in continuous time, and without states "
            "in which no time passes"
        )
    settled, terms = down, list[Expression]()
    for name, value in reversed(program.settle):
        settled = _after(settled, {name: value})
    for action in program.actions:
        for command in (reduce(together, commands) for commands in product(*action)):
            checkpoint("finding the transitions that bring the model down")
            for weight, updates, _ in command.branches:
                enters = typed.all_of([command.guard, _after(settled, updates)])
                terms.append(typed.apply("?", enters, weight, 0.0))
            require_few(len(terms))
    rate = typed.apply("?", down, 0.0, typed.apply("max", typed.total(terms), 0.0))
    return goal._replace(rate=rate, counted=None)


def _after(node: Expression, updates: Mapping[str, Expression]) -> Expression:
    def substituted(x: Expression, args: list[Expression]) -> Expression:
        if x.op == "name" and x.value in updates:
            return typed.as_real(updates[x.value]) if x.type == typed.REAL else updates[x.value]
        return replace(x, args=tuple(args)) if args else x

    return node.fold(substituted)
