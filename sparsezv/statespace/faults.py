"""Error messages for a state in which compiled code met a fault, by evaluating it again."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from sparsezv.errors import InputError
from sparsezv.expressions.evaluate import evaluate
from sparsezv.expressions.syntax import Expression

from .compiler import misses_one
from .program import Command, Program, Variable

State = Mapping[str, Any]
_MOST_SHOWN = 40  # variables; more would bury the message


def shown(state: State) -> str:
    values = [f"{name}={str(value).lower()}" for name, value in state.items()]
    return f"({', '.join(values[:_MOST_SHOWN])}{', ...' * (len(values) > _MOST_SHOWN)})"


@contextmanager
def _in(place: str, state: State) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error}, in {place}, in the state {shown(state)}") from None


def in_values(expressions: Mapping[str, Expression], state: State) -> InputError:
    try:
        for name, node in expressions.items():
            with _in(name, state):
                _finite(node, state, "the value")
    except InputError as error:
        return error
    return InputError(f"a value is not finite in the state {shown(state)}")


def in_moves(
    program: Program, state: State, stop: Expression, rewards: Sequence[str]
) -> InputError:
    variables = {variable.name: variable for variable in program.variables}
    try:
        with _in("the property", state):
            evaluate(stop, state)
        for command in (x for action in _ready(program, state) for part in action for x in part):
            with _in(command.place, state):
                _check(command, state, variables, rewards)
    except InputError as error:
        return error
    return InputError(
        f"the rates or probabilities leave the range of a double in the state {shown(state)}"
    )


def open_choice(program: Program, state: State) -> InputError:
    ready = [x.place for action in _ready(program, state) for part in action for x in part]
    return InputError(
        f"the model is not a Markov chain: the state {shown(state)} has a choice, between "
        + " and ".join(ready[:6])
    )


def _ready(program: Program, state: State) -> Iterator[list[list[Command]]]:
    """The enabled commands of each enabled action, by part."""

    def is_enabled(command: Command) -> bool:
        with _in(command.place, state):
            return bool(evaluate(command.guard, state))

    for action in program.actions:
        parts = list[list[Command]]()
        while len(parts) < len(action) and all(parts):
            parts.append(list(filter(is_enabled, action[len(parts)])))
        if all(parts):
            yield parts


def _check(
    command: Command, state: State, variables: Mapping[str, Variable], rewards: Sequence[str]
) -> None:
    weights = [_finite(x.weight, state, "a rate or a probability") for x in command.branches]
    for total in command.sums:
        if evaluate(misses_one(total), state):
            raise InputError(
                f"the probabilities sum to {float(evaluate(total, state)):.10g}, not 1"
            )
    for branch in (x for x, weight in zip(command.branches, weights, strict=True) if weight):
        for name in branch.rewards.keys() & rewards:
            _finite(branch.rewards[name], state, f'reward "{name}"')
        for name, node in branch.updates.items():
            value, (_, low, high, type) = _finite(node, state, name), variables[name]
            if type == "int" and not low <= value <= high:
                raise InputError(f"{name} would be {value}, outside its range {low}..{high}")


def _finite(node: Expression, state: State, what: str) -> float:
    value: float = evaluate(node, state).item()
    if not math.isfinite(value):
        raise InputError(f"{what} is {value}")
    return value
