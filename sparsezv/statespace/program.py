"""Guarded commands, to which every language is lowered. All expressions here are typed.

In a state, an *action* picks an enabled command from each of its parts, and a branch of each. Their
weights multiply, their rewards add, and their updates happen at once. In discrete time the weights
of a state are scaled to sum to 1, so all combinations of enabled commands are equally probable.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple, TypeAlias

from sparsezv.chain import Kind
from sparsezv.errors import InputError
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression

#: Round limits, so that a runaway expansion is an error before it is a very long compilation.
MAX_VARIABLES, MAX_BRANCHES = 10_000, 100_000
#: The range of a whole number for which the model gives none.
UNBOUNDED = -(2**31), 2**31 - 1


class Variable(NamedTuple):
    name: str
    low: int = 0
    high: int = 1
    type: str = typed.INT  # a real one has no range

    @property
    def size(self) -> int:
        return 2**64 if self.type == typed.REAL else self.high - self.low + 1

    @property
    def read(self) -> Expression:
        return typed.variable(self.name, self.type)


class Branch(NamedTuple):
    weight: Expression
    updates: Mapping[str, Expression]
    rewards: Mapping[str, Expression] = {}


class Command(NamedTuple):
    guard: Expression
    branches: Sequence[Branch]
    place: str  # as in "the command at line 3, column 5"
    sums: Sequence[Expression] = ()  # of probabilities; each must be 1 where the command is taken
    is_choice: bool = False  # no other choice with another effect may be open beside it
    is_failure: bool = False  # for failure biasing


Part: TypeAlias = Sequence[Command]
Action: TypeAlias = Sequence[Part]


@dataclass(frozen=True, eq=False)
class Program:
    """
    Attributes
    ----------
    start
        A condition on the variables. The start is uniform over the states that meet it.
    rewards
        What each reward earns in a state, or None if it is earned on transitions alone.
    settle
        Assignments that follow every move, one after the other.
    instant
        The vanishing states: no time passes there, and weights are probabilities.
    derived
        More values to list with the variables of the chain.
    is_prism
        Whether PRISM's rules hold: for types, for deadlocks, and for several initial states.
    is_full
        Whether the start is known to be the least state, and to reach all others.
    is_small
        Whether its states are known to be explored sooner than its code would be optimised.
    """

    kind: Kind
    variables: Sequence[Variable]
    actions: Sequence[Action]
    start: Expression
    labels: Mapping[str, Expression] = field(default_factory=dict)
    rewards: Mapping[str, Expression | None] = field(default_factory=dict)
    settle: Sequence[tuple[str, Expression]] = ()
    instant: Expression = typed.FALSE
    derived: Mapping[str, Expression] = field(default_factory=dict)
    is_prism: bool = False
    is_full: bool = False
    is_small: bool = False

    def __post_init__(self) -> None:
        if len(self.variables) > MAX_VARIABLES:
            raise InputError(f"the model has over {MAX_VARIABLES:,} variables")
        require_few(sum(len(command.branches) for command in self.commands()))

    def commands(self) -> Iterator[Command]:
        return (command for action in self.actions for part in action for command in part)

    @cached_property
    def span(self) -> int:
        """The number of combinations of the variables."""
        return math.prod(variable.size for variable in self.variables)

    @cached_property
    def on_transitions(self) -> set[str]:
        """The rewards that some transition earns."""
        return {name for x in self.commands() for branch in x.branches for name in branch.rewards}


def require_few(branches: float) -> None:
    if branches > MAX_BRANCHES:
        raise InputError(f"the model has over {MAX_BRANCHES:,} updates")


def bounded(name: str, low: int, high: int, where: str) -> Variable:
    if not -(2**61) < low <= high < 2**61:
        fault = "is empty" if low > high else "is too wide"
        raise InputError(f"{where}: the range {low}..{high} of {name} {fault}")
    return Variable(name, low, high)


def at_values(variables: Sequence[Variable], values: Sequence[Expression]) -> Expression:
    return typed.all_of(typed.apply("=", x.read, y) for x, y in zip(variables, values, strict=True))


def enabled(actions: Sequence[Action]) -> Expression:
    """Where some move has a weight."""

    def moves(command: Command) -> Expression:
        weighs = typed.any_of(typed.apply(">", x.weight, 0) for x in command.branches)
        return typed.all_of([command.guard, weighs])

    return typed.any_of(
        typed.all_of(typed.any_of(map(moves, part)) for part in action) for action in actions
    )


def synchronised(parts: Sequence[Part]) -> Action:
    """The parts are multiplied out where that adds no branches, or where two write one variable."""
    sizes = [sum(len(command.branches) for command in part) for part in parts]
    written = [
        {x for command in part for b in command.branches for x in b.updates} for part in parts
    ]
    if math.prod(sizes) > sum(sizes) and sum(map(len, written)) == len(set().union(*written)):
        return parts
    require_few(math.prod(sizes))
    return [[reduce(together, commands) for commands in product(*parts)]]


def together(a: Command, b: Command) -> Command:
    def both(x: Branch, y: Branch) -> Branch:
        weight = typed.apply("*", x.weight, y.weight)
        for name in sorted(x.updates.keys() & y.updates.keys()):
            weight = typed.fault(f"two synchronised commands update {name}", typed.REAL)
        rewards = {**x.rewards, **y.rewards}
        for name in x.rewards.keys() & y.rewards.keys():
            rewards[name] = typed.total([x.rewards[name], y.rewards[name]])
        return Branch(typed.precisely(weight), {**x.updates, **y.updates}, rewards)

    return b._replace(
        guard=typed.all_of([a.guard, b.guard]),
        branches=[both(x, y) for y in b.branches for x in a.branches],
        place=f"{a.place} with {b.place}",
        sums=[*a.sums, *b.sums],
    )
