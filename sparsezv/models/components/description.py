"""The description of a component system, and the labels, rewards and names that it defines."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

from sparsezv.errors import InputError, located
from sparsezv.expressions.syntax import Expression

from .parts import CommonCause, Component, Group, Pool, Repair, Team
from .rule_syntax import COUNTS, parse_rule
from .state import Copies, State, named
from .units import hours_in

_RESERVED = ("and", "or", "not", "true", "false")


def call(function: str, component: Component) -> Expression:
    plain = re.fullmatch(r"[^\W\d]\w*", component.name) and component.name not in _RESERVED
    return Expression(function, (Expression("name" if plain else "label", value=component.name),))


def joined(op: str, args: Sequence[Expression]) -> Expression:
    return args[0] if len(args) == 1 else Expression(op, tuple(args))


def compared(left: Expression, op: str, number: float) -> Expression:
    return Expression(op, (left, Expression("number", value=number)))


def expression_of(text: Any, place: str) -> Expression:
    with located(place):
        if isinstance(text, Expression):
            return text
        if isinstance(text, Real):
            return Expression("number", value=text if isinstance(text, bool) else float(text))
        if not isinstance(text, str):
            raise InputError(f"expected an expression in quotes, not {text!r}")
        return parse_rule(text)


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """See `System`."""

    components: Sequence[Component]
    down: str | Expression
    _: KW_ONLY
    repair: Repair = field(default_factory=Repair)
    common_causes: Sequence[CommonCause] = ()
    fail_while_down: bool = True
    labels: Mapping[str, str] = field(default_factory=dict)
    rewards: Mapping[str, str | float] = field(default_factory=dict)
    constants: Mapping[str, Any] = field(default_factory=dict)
    teams: Sequence[Team] = ()
    groups: Sequence[Group] = ()
    pools: Sequence[Pool] = ()
    time_unit: str = "h"

    def __post_init__(self) -> None:
        for parts, kind in (
            (self.components, Component),
            (self.common_causes, CommonCause),
            ([self.repair], Repair),
            (self.teams, Team),
            (self.groups, Group),
            (self.pools, Pool),
        ):
            if not isinstance(parts, Sequence):
                raise InputError(f"expected a list of {kind.__name__} objects, not {parts!r:.60}")
            if not all(isinstance(x, kind) for x in parts):
                raise InputError(f"expected objects of class {kind.__name__}, not {parts!r:.60}")
        if not (names := [component.name for component in self.components]):
            raise InputError("a system needs at least one component")
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f'two components are named "{twice[0]}"')
        hours_in(self.time_unit)
        if not isinstance(self.fail_while_down, bool):
            raise InputError(f"fail_while_down must be true or false, not {self.fail_while_down!r}")
        taken = {"down", "new", "init"} & set(self.labels)
        taken |= {"total_failed", "repairing"} & set(self.constants)
        if taken:
            raise InputError(f'"{min(taken)}" is built in and cannot be defined again')

    @cached_property
    def uncertain(self) -> list[Component]:
        """The components whose failures may be uncovered."""
        return [component for component in self.components if component.coverage < 1]

    @cached_property
    def _state(self) -> State:
        return State(self.components, self.repair, self.teams, self.groups, self.pools)

    @property
    def ranges(self) -> dict[str, int]:
        """The variables of a state, and how many values each takes."""
        return self._state.ranges

    @cached_property
    def names(self) -> dict[str, Any]:
        """All that an expression can use beside the variables and labels."""
        total = joined("+", [call("failed", x) for x in self.components])
        return {**self.constants, **self._state.sums, "total_failed": total}

    @cached_property
    def conditions(self) -> dict[str, Expression]:
        """The labels."""
        uncovered = [compared(call("uncovered", x), ">", 0) for x in self.uncertain]
        faults = joined(
            "+", [Expression("name", value="total_failed"), *(x.args[0] for x in uncovered)]
        )
        anywhere = [
            compared(Expression(COUNTS[0], (flag,)), ">=", 1)
            if x.name in self._state.group_of
            else flag
            for x, flag in zip(self.uncertain, uncovered, strict=True)
        ]
        down = joined("|", [expression_of(self.down, "down"), *anywhere])
        own = {name: expression_of(text, f'label "{name}"') for name, text in self.labels.items()}
        return {"down": down, "new": compared(faults, "=", 0), **own}

    @cached_property
    def _at_start(self) -> Expression:
        return compared(joined("+", list(map(named, self.ranges))), "=", 0)

    @cached_property
    def _group_with(self) -> dict[str, Copies]:
        """For each name that has a value within one copy."""
        return {name: group for group in self._state.groups for name in group.states[0]}

    @cached_property
    def earnings(self) -> dict[str, Expression]:
        return {
            name: expression_of(text, f'reward "{name}"') for name, text in self.rewards.items()
        }

    @property
    def span(self) -> int:
        """The number of combinations of the variables."""
        return math.prod(self.ranges.values())

    @property
    def renews(self) -> bool:
        """Whether everything can be repaired."""
        return all(x.mode.repair_rate or x.mode.test_interval for x in self._state.faults.values())
