"""A system of components as an engineer describes it, checked, and the names that it defines."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, Literal

from sparsezv.errors import InputError, located, unknown, whole_number
from sparsezv.expressions.syntax import Expression, parse

_MAX_UNITS = 10**9
_RESERVED = ("and", "or", "not", "true", "false")


def _check_rate(value: Any, name: str, most: float = 1e290) -> None:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) <= most):
        limit = "0 or more" if most > 1 else "from 0 to 1"
        raise InputError(f"{name} must be a finite number, {limit}, not {value!r}")


def _set_count(owner: Any, name: str, least: int) -> None:
    value = getattr(owner, name)
    if isinstance(value, bool) or whole_number(value, name, least) > _MAX_UNITS:
        raise InputError(f"{name} must be a whole number up to {_MAX_UNITS:,}, not {value!r}")
    object.__setattr__(owner, name, int(value))


@dataclass(frozen=True)
class Component:
    """A type of unit.

    Parameters
    ----------
    count
        The units in service.
    failure_rate, repair_rate
        Of one unit. With a repair rate of 0, units are never repaired.
    spares, spare_failure_rate
        More units, which take over at once. They wait cold (a rate of 0) or warm.
    coverage
        The chance that the failure of a unit in service is handled. If it is not, the system is
        down until it recovers at `recovery_rate`; or, without one, until such a unit is repaired.
    """

    name: str
    _: KW_ONLY
    failure_rate: float
    count: int = 1
    repair_rate: float = 0.0
    spares: int = 0
    spare_failure_rate: float = 0.0
    coverage: float = 1.0
    recovery_rate: float = 0.0

    def __post_init__(self) -> None:
        if (
            not (isinstance(self.name, str) and self.name.isprintable() and self.name)
            or '"' in self.name
        ):
            raise InputError(f"name must be text without quotes, not {self.name!r}")
        _set_count(self, "count", 1)
        _set_count(self, "spares", 0)
        for name in "failure_rate", "repair_rate", "spare_failure_rate", "recovery_rate":
            _check_rate(getattr(self, name), name)
        _check_rate(self.coverage, "coverage", 1)

    @property
    def units(self) -> int:
        return self.count + self.spares


@dataclass(frozen=True, kw_only=True)
class CommonCause:
    """An event at `rate` that fails several units at once.

    `fails` lists the components that lose all their units, or says how many each loses.
    """

    rate: float
    fails: Sequence[str] | Mapping[str, int]

    def __post_init__(self) -> None:
        _check_rate(self.rate, "rate")
        fails: Any = [self.fails] if isinstance(self.fails, str) else self.fails
        if not (
            isinstance(fails, Sequence | Mapping)
            and fails
            and all(isinstance(x, str) for x in fails)
        ):
            raise InputError("fails must list components, or give a number of units for each")
        counts = fails if isinstance(fails, Mapping) else dict.fromkeys(fails, _MAX_UNITS)
        object.__setattr__(
            self, "fails", {x: whole_number(n, f'fails for "{x}"') for x, n in counts.items()}
        )

    def lost(self, name: str) -> int:
        return self.fails.get(name, 0) if isinstance(self.fails, Mapping) else 0


@dataclass(frozen=True, kw_only=True)
class Repair:
    """Who repairs, and when.

    Parameters
    ----------
    crews
        Each works on one unit at a time. With None, every unit is repaired on its own.
    order
        "priority" serves components in the order listed, and interrupts for an earlier one.
        "shared" divides the crews evenly among the failed units.
    start_when
        A condition. Repair waits until it holds, and then goes on until nothing is left to repair.
    """

    crews: int | None = None
    order: Literal["priority", "shared"] = "priority"
    start_when: str | None = None

    def __post_init__(self) -> None:
        if self.crews is not None:
            _set_count(self, "crews", 1)
        if self.order not in ("priority", "shared"):
            raise unknown("order", str(self.order), ["priority", "shared"])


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
        return parse(text)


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

    def __post_init__(self) -> None:
        for parts, kind in (
            (self.components, Component),
            (self.common_causes, CommonCause),
            ([self.repair], Repair),
        ):
            if not isinstance(parts, Sequence):
                raise InputError(f"expected a list of {kind.__name__} objects, not {parts!r:.60}")
            if not all(isinstance(x, kind) for x in parts):
                raise InputError(f"expected objects of class {kind.__name__}, not {parts!r:.60}")
        if not (names := [component.name for component in self.components]):
            raise InputError("a system needs at least one component")
        if twice := [name for i, name in enumerate(names) if name in names[:i]]:
            raise InputError(f'two components are named "{twice[0]}"')
        for i, cause in enumerate(self.common_causes, 1):
            if missing := [name for name in cause.fails if name not in names]:
                with located(f"common cause {i}"):
                    raise unknown("component", missing[0], names)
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
    def ranges(self) -> dict[str, int]:
        """The variables of a state, and how many values each takes."""
        ranges = {f"failed({x.name})": x.units + 1 for x in self.components}
        ranges |= {f"uncovered({x.name})": 2 for x in self.uncertain}
        return ranges | ({} if self.repair.start_when is None else {"repairing": 2})

    @cached_property
    def names(self) -> dict[str, Any]:
        """All that an expression can use beside the variables and labels."""
        names = dict(self.constants)
        for x in self.components:
            names[f"working({x.name})"] = Expression(
                "-", (Expression("number", value=x.units), call("failed", x))
            )
        return names | {"total_failed": joined("+", [call("failed", x) for x in self.components])}

    @cached_property
    def conditions(self) -> dict[str, Expression]:
        """The labels."""
        uncovered = [compared(call("uncovered", x), ">", 0) for x in self.uncertain]
        faults = joined(
            "+", [Expression("name", value="total_failed"), *(x.args[0] for x in uncovered)]
        )
        down = joined("|", [expression_of(self.down, "down"), *uncovered])
        own = {name: expression_of(text, f'label "{name}"') for name, text in self.labels.items()}
        return {"down": down, "new": compared(faults, "=", 0), **own}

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
        return all(component.repair_rate for component in self.components)
