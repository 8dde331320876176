"""The state variables of a component system, with identical units and copies lumped by counting.

Each unit is in at most one *slot*, a variable that counts units: hidden, in a phase of repair, or
in a later phase of life. The others are new. A queue has a variable for each place. The variables
of a group are not those of the system, which only counts the copies that have each set of values.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import Any, NamedTuple

from sparsezv.errors import InputError, unknown
from sparsezv.exact.schedule import Test, exactly
from sparsezv.expressions.syntax import Expression

from .parts import Component, Crews, Group, Mode, Pool, Repair, Team
from .phase_type import phases_of

REPAIRING, TESTING = "repairing", "testing"
# Limits on the size of the program: each state of a copy, and each place in a queue, is a variable.
_MAX_STATES_OF_A_COPY, _MAX_QUEUE = 1000, 100


def named(name: str) -> Expression:
    return Expression("name", value=name)


def number(value: Any) -> Expression:
    return Expression("number", value=value)


def _sum(terms: Iterable[Expression]) -> Expression:
    return Expression("+", (number(0), number(0), *terms))


@dataclass(frozen=True, eq=False)
class Fault:
    """A mode of a component, and its slots."""

    name: str
    component: Component
    mode: Mode
    hidden: Mapping[str, float]  # with the share of failures; partial tests find only the first
    in_repair: Sequence[str]  # by phase
    ages: Sequence[str]  # from the second phase on

    @classmethod
    def of(cls, x: Component, mode: Mode) -> "Fault":
        name = f"{x.name}.{mode.name}" if x.modes else x.name
        repairs, lives = (len(phases_of(law).rates) for law in (x.repair_law, x.failure_law))
        hidden = {f"hidden({name})": 1.0} if mode.test_interval else {}
        if (share := mode.partial_test_coverage) is not None:
            hidden = {f"hidden({name})": share, f"hidden({name}, deep)": 1 - share}
        in_repair = [f"repair({name}, {i + 1})" for i in range(repairs) if mode.repair_rate]
        if not hidden and repairs == 1:
            in_repair = [f"failed({name})"]
        ages = [f"age({name}, {i + 1})" for i in range(1, lives)]
        return cls(name, x, mode, hidden, in_repair, ages)

    @property
    def failed(self) -> list[str]:
        return [*self.hidden, *self.in_repair]

    @property
    def entries(self) -> Mapping[str, float]:
        """The slots that a failing unit enters, with their probabilities."""
        return self.hidden or {self.in_repair[0]: 1.0}


class Shop(NamedTuple):
    """A repair facility: its crews, the modes that they repair, and the places of its queue."""

    staff: Crews
    faults: Sequence[Fault]
    places: Sequence[str]  # each holds 0, or the number of a fault from 1
    per_copy: bool


@dataclass(frozen=True, eq=False)
class Copies:
    """A group, with the states that one copy can be in. The first is the new one."""

    name: str
    count: int
    components: Sequence[str]
    variables: Sequence[str]
    states: Sequence[Mapping[str, int]]

    @cached_property
    def counters(self) -> dict[tuple[int, ...], str]:
        """The variable for each state but the first."""
        return {
            self.key(x): f"{self.name}[{', '.join(f'{y}={x[y]}' for y in self.variables if x[y])}]"
            for x in self.states[1:]
        }

    def key(self, state: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(state[name] for name in self.variables)

    @cached_property
    def amounts(self) -> list[Expression]:
        """How many copies are in each state."""
        others = list(map(named, self.counters.values()))
        return [Expression("-", (number(self.count), _sum(others))), *others]


class State:
    """
    Attributes
    ----------
    ranges
        The variables, and how many values each takes.
    sums
        What else rules can read, in terms of those.
    derived
        Those sums that a chain lists beside its variables, as no text can name their terms.
    tests
        The slots that each test empties, with their faults.
    size
        About the number of states.
    """

    def __init__(
        self,
        components: Sequence[Component],
        repair: Repair,
        teams: Sequence[Team],
        groups: Sequence[Group],
        pools: Sequence[Pool],
    ) -> None:
        self._components = {x.name: x for x in components}
        self.faults_of = {x.name: [Fault.of(x, y) for y in x.modes or [x]] for x in components}
        self.faults = {y.name: y for x in self.faults_of.values() for y in x}
        groups = [
            *groups,
            *(
                Group(x.name, components=x.name, copies=x.copies)
                for x in components
                if x.copies > 1
            ),
        ]
        self._group_of, team_of = self._owners(groups, "group"), self._owners(teams, "team")
        self.pool_of: dict[str, Pool] = self._owners(pools, "pool")
        others = [name for name in self._components if name not in team_of]
        self.shops = [self._shop(x, i, others) for i, x in enumerate([repair, *teams])]
        self.shop_of = {fault: shop for shop in self.shops for fault in shop.faults}
        self.groups = [self._copies(x) for x in groups if x.copies > 1]
        self.group_of = {name: x for x in self.groups for name in x.components}
        self.tests = self._tests()
        single = [x for x in components if x.name not in self.group_of]
        self.ranges = {slot: self.most(x) + 1 for x in single for slot in self._slots(x)}
        self.ranges |= {f"uncovered({x.name})": 2 for x in single if x.coverage < 1}
        self.ranges |= {} if repair.start_when is None else {REPAIRING: 2}
        self.size = self._size(single) * (1 + (repair.start_when is not None))
        for shop in self.shops:
            if not (shop.faults and shop.faults[0].component.name in self.group_of):
                self.ranges |= dict.fromkeys(shop.places, len(shop.faults) + 1)
        self.ranges |= {f"borrowed({x})": pool.spares + 1 for x, pool in self.pool_of.items()}
        for group in self.groups:
            self.ranges |= dict.fromkeys(group.counters.values(), group.count + 1)
        self.ranges |= {TESTING: len(self.tests) + 1} if self.tests else {}
        self.sums = dict(self._sums())
        pooled = {f"working({x})" for x in self.pool_of}
        self.derived = [
            x for x in self.sums if x.startswith(("failed(", "uncovered(")) or x in pooled
        ]
        plain = {f"{y}({x.name})" for x in components for y in ("failed", "uncovered")}
        #: Whether the variables are only the failed units of each component, and flags.
        self.is_plain = self.ranges.keys() <= {*plain, REPAIRING}

    def copies_of(self, x: Component) -> int:
        return self.group_of[x.name].count if x.name in self.group_of else 1

    def most(self, x: Component) -> int:
        """The greatest number of failed units in one copy."""
        return x.units + (self.pool_of[x.name].spares if x.name in self.pool_of else 0)

    def failed(self, x: Component) -> list[str]:
        return [slot for fault in self.faults_of[x.name] for slot in fault.failed]

    def _slots(self, x: Component) -> list[str]:
        return [*self.failed(x), *self.faults_of[x.name][0].ages]

    def _owners(self, owners: Sequence[Group | Team | Pool], what: str) -> dict[str, Any]:
        found = dict[str, Any]()
        for i, owner in enumerate(owners, 1):
            for name in owner.components:
                if name not in self._components:
                    raise InputError(f"{what} {i}: {unknown('component', name, self._components)}")
                if name in found:
                    raise InputError(f'{what} {i}: "{name}" is in a {what} already')
                found[name] = owner
        return found

    def _shop(self, staff: Crews, index: int, names: list[str]) -> Shop:
        per_copy = isinstance(staff, Team) and staff.per_copy
        place = f"team {index}" if index else "repair"
        if isinstance(staff, Team):
            names = list(staff.components)
        groups = {self._group_of.get(name) for name in names}
        if per_copy and (len(groups) > 1 or None in groups):
            raise InputError(f"{place}: per_copy needs components of one group")
        faults = [y for x in names for y in self.faults_of[x] if y.mode.repair_rate]
        if staff.order != "arrival" or not staff.crews:
            return Shop(staff, faults, (), per_copy)
        names = list({x.component.name for x in faults})
        if not per_copy and any(self._group_of[x].copies > 1 for x in names if x in self._group_of):
            raise InputError(
                f"{place}: copies are not told apart, so they have no order of arrival"
            )
        if any(x.hidden for x in faults):
            raise InputError(f"{place}: failures that a test finds have no order of arrival")
        if (length := sum(self.most(self._components[x]) for x in names)) > _MAX_QUEUE:
            raise InputError(f"{place}: the order of arrival is kept for up to {_MAX_QUEUE} units")
        return Shop(staff, faults, [f"queue({place}, {i + 1})" for i in range(length)], per_copy)

    def _copies(self, group: Group) -> Copies:
        members = [self._components[name] for name in group.components]
        if pooled := self.pool_of.keys() & set(group.components):
            raise InputError(f'"{min(pooled)}" has copies, so it cannot draw on a pool')

        def listed(states: Iterable[dict[str, int]]) -> list[dict[str, int]]:
            found = list(islice(states, _MAX_STATES_OF_A_COPY + 1))
            if len(found) > _MAX_STATES_OF_A_COPY:
                raise InputError(
                    f'one copy of "{group.name}" has over {_MAX_STATES_OF_A_COPY:,} states, '
                    "too many to count the copies in each"
                )
            return found

        def states_of(x: Component) -> Iterator[dict[str, int]]:
            for ages in _occupancies(self.faults_of[x.name][0].ages, x.count):
                left = x.units - sum(ages.values())
                yield from (failed | ages for failed in _occupancies(self.failed(x), left))

        factors = [listed(states_of(x)) for x in members]
        flags = [f"uncovered({x.name})" for x in members if x.coverage < 1]
        factors += [listed(_occupancies([flag], 1)) for flag in flags]
        states = listed({k: v for x in xs for k, v in x.items()} for xs in product(*factors))
        for shop in self.shops:
            if shop.places and shop.faults[0].component in members:
                states = listed(x | queue for x in states for queue in _queues(shop, x))
        variables = list(states[0])
        for state, x in product(states, members):
            state[f"working({x.name})"] = x.units - sum(state[slot] for slot in self.failed(x))
        return Copies(group.name, group.copies, group.components, variables, states)

    def _tests(self) -> dict[Test, list[tuple[str, Fault]]]:
        tests = defaultdict[Test, list[tuple[str, Fault]]](list)
        for fault in self.faults.values():
            slots, mode = [(slot, fault) for slot in fault.hidden], fault.mode
            for time, found in (mode.test_interval, slots), (mode.partial_test_interval, slots[:1]):
                if time:
                    interval = exactly(time)
                    tests[Test(interval, exactly(mode.first_test or 0) % interval)] += found
        return {test: list(dict.fromkeys(found)) for test, found in tests.items()}

    def _sums(self) -> Iterator[tuple[str, Expression]]:
        for group in self.groups:
            for name in group.variables:
                pairs = zip(group.states, group.amounts, strict=True)
                yield name, _sum(Expression("*", (number(x[name]), n)) for x, n in pairs if x[name])
        for x in self._components.values():
            owned = {y.name: y.failed for y in self.faults_of[x.name]} | {x.name: self.failed(x)}
            for name, slots in owned.items():
                if slots != [f"failed({name})"]:
                    yield f"failed({name})", _sum(map(named, slots))
            units = number(x.units * self.copies_of(x))
            if x.name in self.pool_of:
                units = Expression("+", (units, named(f"borrowed({x.name})")))
            plain = x.name.isidentifier() and x.name not in ("and", "or", "not", "true", "false")
            failed = Expression("failed", (Expression("name" if plain else "label", value=x.name),))
            yield f"working({x.name})", Expression("-", (units, failed))

    def _size(self, single: Sequence[Component]) -> int:
        size = len(self.tests) + 1
        for x in single:
            fault, slots, most = self.faults_of[x.name][0], len(self._slots(x)), self.most(x)
            later, busy = max(len(fault.in_repair) - 1, 0), most
            if later and (staff := self.shop_of[fault].staff).order != "shared":
                busy = min(staff.crews or most, most)
            apart = math.comb(most + slots - later, most) * math.comb(busy + later, busy)
            size *= min(math.comb(most + slots, most), apart) * (1 + (x.coverage < 1))
        for shop in self.shops:
            if shop.places and shop.faults[0].component.name not in self.group_of:
                mosts = [self.most(x.component) for x in shop.faults]
                modes = Counter(x.component.name for x in shop.faults)
                sets = (math.comb(self.most(self._components[x]) + k, k) for x, k in modes.items())
                size = -(-size * _words(mosts, len(shop.places)) // math.prod(sets))
        for group in self.groups:
            size *= math.comb(group.count + len(group.counters), len(group.counters))
        return size


def _occupancies(slots: Sequence[str], units: int) -> Iterator[dict[str, int]]:
    """All occupancies of `slots` by up to `units` units."""
    if not slots:
        yield {}
        return
    for count in range(units + 1):
        yield from ({slots[0]: count} | rest for rest in _occupancies(slots[1:], units - count))


def _queues(shop: Shop, state: Mapping[str, int]) -> Iterator[dict[str, int]]:
    def orders(left: list[int]) -> Iterator[list[int]]:
        if not any(left):
            yield []
        for i in (i for i, count in enumerate(left) if count):
            yield from ([i + 1, *x] for x in orders([*left[:i], left[i] - 1, *left[i + 1 :]]))

    for order in orders([sum(state[slot] for slot in x.in_repair) for x in shop.faults]):
        yield dict.fromkeys(shop.places, 0) | dict(zip(shop.places, order, strict=False))


def _words(mosts: Sequence[int], longest: int) -> int:
    """The number of words up to a length, with letter ``i`` at most ``mosts[i]`` times."""
    counts = [1] + [0] * longest  # by length
    for most in mosts:
        counts = [
            sum(counts[n - k] * math.comb(n, k) for k in range(min(n, most) + 1))
            for n in range(longest + 1)
        ]
    return sum(counts)
