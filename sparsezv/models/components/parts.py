"""The components, failure modes and repair policy of a system, each validated on its own."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, fields
from numbers import Real
from typing import Any, Literal, cast

from sparsezv.errors import InputError, located, positive_number, unknown, whole_number

from .phase_type import phases_of

_MAX_UNITS = 10**9  # so that units times copies fits 64 bits, and times a rate of 1e290 a double
_MAX_SWITCHED = 100  # limits the size of the program, which has a branch for each spare tried
_MISSING = cast(float, None)
_ORDERS = "priority", "shared", "arrival"


def _check_rate(value: Any, name: str, most: float = 1e290) -> None:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) <= most):
        limit = "0 or more" if most > 1 else "from 0 to 1"
        raise InputError(f"{name} must be a finite number, {limit}, not {value!r}")


def _set_count(owner: Any, name: str, least: int) -> None:
    value = getattr(owner, name)
    if isinstance(value, bool) or whole_number(value, name, least) > _MAX_UNITS:
        raise InputError(f"{name} must be a whole number up to {_MAX_UNITS:,}, not {value!r}")
    object.__setattr__(owner, name, int(value))


def _check_name(name: Any) -> None:
    if not (isinstance(name, str) and name.isprintable() and name) or '"' in name:
        raise InputError(f"name must be text without quotes, not {name!r}")


def _set_names(owner: Any, key: str) -> None:
    names = [x] if isinstance(x := getattr(owner, key), str) else x
    if not (isinstance(names, Sequence) and names and all(isinstance(x, str) for x in names)):
        raise InputError(f"{key} must list components")
    object.__setattr__(owner, key, tuple(names))


def _set_losses(owner: Any, key: str) -> None:
    fails: Any = [x] if isinstance(x := getattr(owner, key), str) else x
    if not (
        isinstance(fails, Sequence | Mapping) and fails and all(isinstance(x, str) for x in fails)
    ):
        raise InputError(f"{key} must list components, or give a number of units for each")
    counts = fails if isinstance(fails, Mapping) else dict.fromkeys(fails, _MAX_UNITS)
    object.__setattr__(
        owner, key, {x: whole_number(n, f'{key} for "{x}"') for x, n in counts.items()}
    )


@dataclass(frozen=True)
class Mode:
    """A failure mode of a unit.

    Parameters
    ----------
    failure_rate, repair_rate
        Of one unit. With a repair rate of 0, units are never repaired, except by a test.
    mttf, mttr
        Mean times, in place of the rates.
    failure_factor, repair_factor
        Expressions in the state, by which the rates in service and of repair are multiplied.
    beta
        The beta factor: the share of the failure rate that fails all units at once.
    also_fails, also_fails_chance
        What a failure in service takes with it, written as in `CommonCause`, and its probability.
    test_interval, first_test
        Failures stay hidden until a proof test. The first is after one interval by default.
    partial_test_interval, partial_test_coverage
        More tests, which find only that share of the failures.
    """

    name: str
    _: KW_ONLY
    failure_rate: float = _MISSING
    repair_rate: float = 0.0
    mttf: InitVar[float | None] = None
    mttr: InitVar[float | None] = None
    failure_factor: str | float | None = None
    repair_factor: str | float | None = None
    beta: float = 0.0
    also_fails: Sequence[str] | Mapping[str, int] = ()
    also_fails_chance: float = 1.0
    test_interval: float | None = None
    first_test: float | None = None
    partial_test_interval: float | None = None
    partial_test_coverage: float | None = None

    def __post_init__(self, mttf: float | None, mttr: float | None) -> None:
        _check_name(self.name)
        for key, time, rate in ("mttf", mttf, "failure_rate"), ("mttr", mttr, "repair_rate"):
            if time is not None and getattr(self, rate):
                raise InputError(f"{key} and {rate} say the same; give one of them")
            if time is not None:
                object.__setattr__(self, rate, 1 / _time(time, key))
        if self.failure_rate is _MISSING:
            raise InputError("the key failure_rate is missing; give it, or mttf")
        for name in "failure_rate", "repair_rate":
            _check_rate(getattr(self, name), name)
        for name in "beta", "also_fails_chance":
            _check_rate(getattr(self, name), name, 1)
        if self.also_fails != ():
            _set_losses(self, "also_fails")
        for key, needed in (
            ("also_fails_chance", "also_fails"),
            ("first_test", "test_interval"),
            ("partial_test_interval", "test_interval"),
            ("partial_test_interval", "partial_test_coverage"),
            ("partial_test_coverage", "partial_test_interval"),
        ):
            if self._given(key) and not self._given(needed):
                raise InputError(f"{key} needs {needed}")
        if self.repair_factor is not None and not self.repair_rate:
            raise InputError("repair_factor needs repair_rate or mttr")
        if self.partial_test_coverage is not None:
            _check_rate(self.partial_test_coverage, "partial_test_coverage", 1)
        for key in filter(self._given, ("test_interval", "first_test", "partial_test_interval")):
            if _time(getattr(self, key), key) > cast(float, self.test_interval):
                raise InputError(f"{key} cannot exceed test_interval")

    def _given(self, key: str) -> bool:
        return bool(getattr(self, key) != getattr(type(self), key))

    @property
    def _victims(self) -> Mapping[str, int]:
        return self.also_fails if isinstance(self.also_fails, Mapping) else {}


def _time(value: Any, name: str) -> float:
    if isinstance(value, bool):
        raise InputError(f"{name} must be a time, not {value!r}")
    return positive_number(value, name)


_OF_A_MODE = tuple(x.name for x in fields(Mode) if x.name not in ("name", "failure_rate"))
_OF_ONE_MODE = "spare_failure_rate", "coverage", "switch_failure", "failure_law", "repair_law"
_EXCLUDED = {
    "modes": (*_OF_A_MODE, *_OF_ONE_MODE),
    "failure_law": ("beta", "test_interval"),
    "test_interval": ("coverage",),
}


@dataclass(frozen=True, kw_only=True)
class Component(Mode):
    """A type of unit. It takes the parameters of a `Mode`, or else several `modes`.

    Parameters
    ----------
    count
        The units in service.
    copies
        How many such sets of units and spares there are.
    spares, spare_failure_rate
        More units, which take over at once. They wait cold (a rate of 0) or warm.
    switch_failure
        The probability that a spare does not take over. It is then failed, and the next is tried.
    coverage
        The probability that a failure in service is handled. If it is not, the system is down
        until it recovers at `recovery_rate`; or, without one, until such a unit is repaired.
    failure_law, repair_law
        The distribution: "erlang(phases)", "weibull(shape)", "lognormal(sigma)" or "fixed(phases)".
        Its mean is one over the rate. All but the first are replaced by a phase-type fit.
    """

    count: int = 1
    spares: int = 0
    spare_failure_rate: float = 0.0
    coverage: float = 1.0
    recovery_rate: float = 0.0
    copies: int = 1
    switch_failure: float = 0.0
    modes: Sequence[Mode] = ()
    failure_law: str = "exponential"
    repair_law: str = "exponential"

    def __post_init__(self, mttf: float | None, mttr: float | None) -> None:
        if not (isinstance(self.modes, Sequence) and all(type(x) is Mode for x in self.modes)):
            raise InputError(f"modes must be a list of Mode objects, not {self.modes!r:.60}")
        object.__setattr__(self, "modes", tuple(self.modes))
        if self.modes and (self.failure_rate or mttf):
            raise InputError("failure_rate and mttf belong in the modes, if there are any")
        if self.modes:
            object.__setattr__(self, "failure_rate", 0.0)
        super().__post_init__(mttf, mttr)
        for name, least in ("count", 1), ("spares", 0), ("copies", 1):
            _set_count(self, name, least)
        for name in "spare_failure_rate", "recovery_rate":
            _check_rate(getattr(self, name), name)
        for name in "coverage", "switch_failure":
            _check_rate(getattr(self, name), name, 1)
        for name in "failure_law", "repair_law":
            with located(name):
                phases_of(getattr(self, name))
        for key in filter(self._given, _EXCLUDED):
            for other in filter(self._given, _EXCLUDED[key]):
                hint = "; give it in each mode" * (key == "modes" and other in _OF_A_MODE)
                raise InputError(f"{other} cannot be combined with {key}{hint}")
        if self._given("repair_law") and not self.repair_rate:
            raise InputError("repair_law needs repair_rate or mttr")
        if self.switch_failure and not 0 < self.spares <= _MAX_SWITCHED:
            raise InputError(f"switch_failure needs from 1 to {_MAX_SWITCHED} spares")
        if self.spares and any(x.test_interval for x in self.modes or [self]):
            raise InputError("spares cannot take over from a failure that only a test finds")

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
        _set_losses(self, "fails")

    def lost(self, name: str) -> int:
        return self._victims.get(name, 0)

    @property
    def _victims(self) -> Mapping[str, int]:
        return cast(Mapping[str, int], self.fails)


@dataclass(frozen=True, kw_only=True)
class Crews:
    crews: int | None = None
    order: Literal["priority", "shared", "arrival"] = "priority"

    def __post_init__(self) -> None:
        if self.crews is not None:
            _set_count(self, "crews", 1)
        if self.order not in _ORDERS:
            raise unknown("order", str(self.order), _ORDERS)


@dataclass(frozen=True, kw_only=True)
class Repair(Crews):
    """Who repairs the components that have no `Team`, and when.

    Parameters
    ----------
    crews
        Each works on one unit at a time. With None, every unit is repaired on its own.
    order
        "priority" serves components in the order listed, and interrupts for an earlier one.
        "shared" divides the crews evenly among the failed units. "arrival" serves them in the order
        in which they failed.
    start_when
        A condition. Repair waits until it holds, and then goes on until nothing is left to repair.
    """

    start_when: str | None = None


@dataclass(frozen=True, kw_only=True)
class Team(Crews):
    """Crews, as in `Repair`, for `components` alone. With `per_copy`, each copy has such a team."""

    components: Sequence[str]
    crews: int | None = 1
    per_copy: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _set_names(self, "components")
        if not isinstance(self.per_copy, bool):
            raise InputError(f"per_copy must be true or false, not {self.per_copy!r}")


@dataclass(frozen=True)
class Group:
    """`components` that exist together in several identical `copies`."""

    name: str
    _: KW_ONLY
    components: Sequence[str]
    copies: int

    def __post_init__(self) -> None:
        _check_name(self.name)
        _set_names(self, "components")
        _set_count(self, "copies", 1)


@dataclass(frozen=True, kw_only=True)
class Pool:
    """Cold `spares` that stand in for any of `components`, once its own are used up."""

    components: Sequence[str]
    spares: int

    def __post_init__(self) -> None:
        _set_names(self, "components")
        _set_count(self, "spares", 0)
