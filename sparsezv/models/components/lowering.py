"""A component system lowered to guarded commands: the transitions of a state, and their rates.

A command is for one `Site`: the components without copies, or the copies of a group that are in one
state. There the group's variables are numbers, and a transition moves a copy between counters.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.statespace.program import Branch, Command, Program, Variable, at_values, require_few

from .description import Description, expression_of
from .parts import Component, Pool
from .phase_type import phases_of
from .rules import expanded
from .state import REPAIRING, TESTING, Copies, Fault, named

_op = partial(typed.apply, strict=False)
Updates: TypeAlias = dict[str, Expression]


class Site(NamedTuple):
    group: Copies | None = None
    values: Mapping[str, int] = {}
    amount: Expression = typed.ONE  # of such copies


_TOP = Site()


def program_of(system: Description) -> Program:
    variables = [Variable(name, 0, size - 1) for name, size in system.ranges.items()]
    lowering = _Lowering(system)
    labels = {name: lowering.condition(rule) for name, rule in system.conditions.items()}
    rewards = {name: lowering.amount(rule) for name, rule in system.earnings.items()}
    is_full = (
        list(system.ranges) == [f"failed({x.name})" for x in system.components]
        and system.fail_while_down
        and all(map(_fails_alone, system.components))
    )
    return Program(
        "ctmc",
        variables,
        [[list(lowering.commands())]],
        at_values(variables, [typed.ZERO] * len(variables)),
        labels,
        rewards,
        settle=[*(y for x in system.pools for y in lowering.lending(x)), *lowering.deferral()],
        derived={name: lowering.read(name) for name in system._state.derived},
        is_full=is_full,
    )


def _fails_alone(x: Component) -> bool:
    """Whether one more unit can always fail, and nothing with it."""
    certain = x.beta == 1 or x.switch_failure == 1 or x.also_fails
    return bool(x.failure_rate) and x.failure_factor is None and not certain


def _times(rate: Expression, *factors: Any) -> Expression:
    for factor in factors:
        rate = rate if factor in (1, typed.ONE) else _op("*", rate, factor)
    return rate


class _Lowering:
    def __init__(self, system: Description) -> None:
        self._system, self._state = system, system._state
        self._scope = typed.Scope(
            {x: typed.variable(x, typed.INT) for x in system.ranges}, strict=False
        )
        self._totals: dict[str, Expression] = {}
        self._sites = {
            group: [
                Site(group, values, self._scope(amount))
                for values, amount in zip(group.states, group.amounts, strict=True)
            ]
            for group in self._state.groups
        }
        down = self.condition(system.conditions["down"])
        self._failing = typed.TRUE if system.fail_while_down else _op("!", down)
        self._started = typed.TRUE
        if system.repair.start_when is not None:
            self._started = _op(">", self.read(REPAIRING), 0)
        self._running = _op("=", self.read(TESTING), 0) if self._state.tests else typed.TRUE

    def condition(self, rule: Expression) -> Expression:
        return self._scope.condition(expanded(self._system, rule))

    def amount(self, rule: Expression) -> Expression:
        return self._scope.amount(expanded(self._system, rule), "a reward")

    def deferral(self) -> list[tuple[str, Expression]]:
        if (rule := self._system.repair.start_when) is None:
            return []
        started = _op("|", self._started, self.condition(expression_of(rule, "start_when")))
        waiting = self._waiting(self._state.shops[0].faults, _TOP)
        return [(REPAIRING, _op("?", _op("&", started, _op(">", waiting, 0)), 1, 0))]

    def lending(self, pool: Pool) -> Iterator[tuple[str, Expression]]:
        """Return unneeded spares to the pool, and then lend them in the order of its components."""
        needs = {}
        for name in pool.components:
            own = self._state.faults_of[name][0].component.spares
            needs[f"borrowed({name})"] = _op("max", _op("-", self.read(f"failed({name})"), own), 0)
        for name, need in needs.items():
            yield name, _op("min", self.read(name), need)
        for name, need in needs.items():
            others = typed.total(self.read(x) for x in needs if x != name)
            yield name, _op("min", need, _op("-", pool.spares, others))

    def commands(self) -> Iterator[Command]:
        for i, cause in enumerate(self._system.common_causes, 1):
            hit = [self._state.faults[name].component for name in cause._victims]
            left = typed.any_of(_op(">", self.read(f"working({x.name})"), 0) for x in hit)
            entries = max((self._state.faults[name].entries for name in cause._victims), key=len)
            branches = [
                Branch(typed.number(cause.rate * share), self._lose(cause._victims, _TOP, {}, -k))
                for k, share in enumerate(entries.values())
            ]
            yield from self._command(_TOP, left, branches, f"common cause {i}", is_failure=True)
        for x in self._system.components:
            group = self._state.group_of.get(x.name)
            for site in self._sites[group] if group else [_TOP]:
                for fault in self._state.faults_of[x.name]:
                    yield from self._failures(fault, site)
                    yield from self._repairs(fault, site)
                if x.coverage < 1 and x.recovery_rate:
                    flag = f"uncovered({x.name})"
                    branch = Branch(typed.number(float(x.recovery_rate)), {flag: typed.ZERO})
                    guard = _op(">", self.read(flag, site), 0)
                    yield from self._command(site, guard, [branch], f'the recovery of "{x.name}"')
        for i, found in enumerate(self._state.tests.values(), 1):
            yield from self._test(i, found)

    def read(self, name: str, site: Site = _TOP) -> Expression:
        if name in site.values:
            return typed.number(site.values[name])
        if name not in self._totals:
            self._totals[name] = self._scope(expanded(self._system, named(name)))
        return self._totals[name]

    def _added(self, name: str, change: Any, site: Site, updates: Updates) -> Updates:
        return updates | {name: _op("+", updates.get(name) or self.read(name, site), change)}

    def _working(self, x: Component, site: Site, updates: Updates) -> Expression:
        failed = typed.total(updates.get(y) or self.read(y, site) for y in self._state.failed(x))
        lent = self.read(f"borrowed({x.name})") if x.name in self._state.pool_of else 0
        return _op("-", _op("+", x.units, lent), failed)

    def _waiting(self, faults: Sequence[Fault], site: Site) -> Expression:
        return typed.total(self.read(slot, site) for x in faults for slot in x.in_repair)

    def _factor(self, fault: Fault, key: str, site: Site) -> Expression:
        if (text := getattr(fault.mode, key)) is None:
            return typed.ONE
        place = f'{key} of "{fault.name}"'
        rule = expanded(self._system, expression_of(text, place), site.values)
        demand = "positive" if key == "repair_factor" else "nonnegative"
        return typed.demand(demand, self._scope.amount(rule, place), f"{place} must be {demand}")

    def _command(
        self,
        site: Site,
        guard: Expression,
        branches: list[Branch],
        place: str,
        *,
        is_failure: bool = False,
    ) -> Iterator[Command]:
        """The branches are those of one copy."""
        failing = self._failing if is_failure else typed.TRUE
        guard = typed.all_of([self._running, failing, _op(">", site.amount, 0), guard])
        branches = [
            Branch(_times(x.weight, site.amount), self._counted(site, dict(x.updates)))
            for x in branches
            if guard != typed.FALSE and x.weight != typed.ZERO
        ]
        if branches:
            yield Command(guard, branches, place, is_failure=is_failure)

    def _counted(self, site: Site, updates: Updates) -> Updates:
        if not (group := site.group):
            return updates
        result = {x: y for x, y in updates.items() if x not in site.values}
        for key, change in (group.key(site.values), -1), (_after(site, updates), 1):
            if any(key):
                result = self._added(group.counters[key], change, _TOP, result)
        return result

    def _in_all_copies(self, group: Copies, change: Callable[[Site], Updates]) -> Updates:
        sources = defaultdict[tuple[int, ...], list[Expression]](list)
        for site in self._sites[group]:
            sources[_after(site, change(site))].append(site.amount)
        return {name: typed.total(sources[key]) for key, name in group.counters.items()}

    def _fail(self, fault: Fault, slot: str, count: Any, site: Site, updates: Updates) -> Updates:
        """`count` more units have failed, and join the queue."""
        if (shop := self._state.shop_of.get(fault)) and shop.places:
            slots = [y for x in shop.faults for y in x.in_repair]
            length = typed.total(updates.get(x) or self.read(x, site) for x in slots)
            end, updates = _op("+", length, count), dict(updates)
            for i, place in enumerate(shop.places):
                joins = _op("&", _op("<=", length, i), _op(">", end, i))
                stays = updates.get(place) or self.read(place, site)
                updates[place] = _op("?", joins, shop.faults.index(fault) + 1, stays)
        return self._added(slot, count, site, updates)

    def _lose(
        self, victims: Mapping[str, int], site: Site, updates: Updates, entry: int = 0
    ) -> Updates:
        """From outside a group, each copy loses as many. With `entry` -1, partial tests miss it."""
        elsewhere = defaultdict[Copies, dict[str, int]](dict)
        for name, count in victims.items():
            fault = self._state.faults[name]
            if (group := self._state.group_of.get(fault.component.name)) and not site.group:
                elsewhere[group][name] = count
                continue
            lost = _op("min", self._working(fault.component, site, updates), count)
            updates = self._fail(fault, list(fault.entries)[entry], lost, site, updates)
            updates |= dict.fromkeys(fault.ages, typed.ZERO)
        for group, each in elsewhere.items():
            updates = updates | self._in_all_copies(
                group, partial(self._lose, each, updates={}, entry=entry)
            )
        return updates

    def _failures(self, fault: Fault, site: Site) -> Iterator[Command]:
        x, mode, fit = fault.component, fault.mode, phases_of(fault.component.failure_law)
        if (working := self._working(x, site, {})) == typed.ZERO:
            return
        serving = _op("min", working, x.count) if x.spares else working
        idle, older = _op("-", working, serving), [self.read(age, site) for age in fault.ages]
        factor, branches = self._factor(fault, "failure_factor", site), list[Branch]()
        for i, units in enumerate(
            [_op("-", serving, typed.total(older)) if older else serving, *older]
        ):
            if units.op == "number" and units.value <= 0:
                continue
            rate = _times(units, float(mode.failure_rate), 1.0 - mode.beta, fit.rates[i], factor)
            left = self._added(fault.ages[i - 1], -1, site, {}) if i else {}
            if fit.ends[i] < 1:
                aged = self._added(fault.ages[i], 1, site, left)
                branches.append(Branch(_times(rate, 1 - fit.ends[i]), aged))
            for slot, share in fault.entries.items() if fit.ends[i] else ():
                for probability, count in _takeovers(x, idle):
                    updates = self._fail(fault, slot, count, site, left)
                    weight = _times(rate, fit.ends[i], share, probability)
                    for branch in self._spreading(fault, site, Branch(weight, updates)):
                        branches += _coverings(x, branch)
        for slot, share in fault.entries.items():
            if x.spares and x.spare_failure_rate:
                rate = _times(idle, float(x.spare_failure_rate))
                branches.append(Branch(rate, self._fail(fault, slot, 1, site, {})))
            if mode.beta:
                rate = _times(typed.number(mode.beta * float(mode.failure_rate)), share, factor)
                together = Branch(rate, self._fail(fault, slot, working, site, {}))
                branches += self._spreading(fault, site, together)
        place = f'the failure of "{fault.name}"'
        yield from self._command(
            site, _op(">", working, 0), _merged(branches), place, is_failure=True
        )

    def _spreading(self, fault: Fault, site: Site, branch: Branch) -> list[Branch]:
        return self._cascade([(fault, typed.TRUE)], [], site, branch)

    def _cascade(
        self,
        due: Sequence[tuple[Fault, Expression]],
        done: Sequence[Fault],
        site: Site,
        branch: Branch,
    ) -> list[Branch]:
        """Each fault that is `due` spreads, where its condition holds. None does so twice."""
        due = [x for x in due if x[0].mode._victims and x[0] not in done and x[1] != typed.FALSE]
        if not due:
            return [branch]
        fault, updates = due[0][0], dict(branch.updates)
        p = float(fault.mode.also_fails_chance)
        struck = typed.any_of(condition for x, condition in due if x is fault)
        others, victims = [x for x in due if x[0] is not fault], fault.mode._victims
        onward = [
            (x, _op(">", self._working(x.component, site, updates), 0))
            for x in map(self._state.faults.__getitem__, victims)
            if x.mode._victims
        ]
        spread = Branch(
            _op("?", struck, _times(branch.weight, p), 0.0), self._lose(victims, site, updates)
        )
        spared = branch._replace(weight=_times(branch.weight, 1 - p))
        cases = [
            (p, [*others, *onward], [*done, fault], spread),
            (
                1 - p,
                others,
                [*done, fault],
                spared._replace(weight=_op("?", struck, spared.weight, 0.0)),
            ),
            (
                struck != typed.TRUE,
                others,
                done,
                branch._replace(weight=_op("?", struck, 0.0, branch.weight)),
            ),
        ]
        found = [
            y for is_possible, a, b, x in cases if is_possible for y in self._cascade(a, b, site, x)
        ]
        require_few(len(found))
        return found

    def _repairs(self, fault: Fault, site: Site) -> Iterator[Command]:
        if not fault.mode.repair_rate:
            return
        x, shop = fault.component, self._state.shop_of[fault]
        fit = phases_of(x.repair_law)
        factor, branches = self._factor(fault, "repair_factor", site), list[Branch]()
        for i, served in enumerate(self._served(fault, site)):
            if self.read(fault.in_repair[i], site) == typed.ZERO:
                continue
            rate = _times(served, float(fault.mode.repair_rate), fit.rates[i], factor)
            left = self._added(fault.in_repair[i], -1, site, {})
            if fit.ends[i] < 1:
                later = self._added(fault.in_repair[i + 1], 1, site, left)
                branches.append(Branch(_times(rate, 1 - fit.ends[i]), later))
            if x.coverage < 1 and not x.recovery_rate:
                left = left | {f"uncovered({x.name})": typed.ZERO}
            if fit.ends[i]:
                branches.append(
                    Branch(_times(rate, fit.ends[i]), left | self._leaving(fault, site))
                )
        started = self._started if shop is self._state.shops[0] else typed.TRUE
        guard = _op("&", started, _op(">", self._waiting([fault], site), 0))
        yield from self._command(site, guard, branches, f'the repair of "{fault.name}"')

    def _served(self, fault: Fault, site: Site) -> list[Expression]:
        """How many crews work on each phase."""
        shop, units = self._state.shop_of[fault], [self.read(x, site) for x in fault.in_repair]
        if not (crews := shop.staff.crews):
            return units
        seen, index = site if shop.per_copy else _TOP, shop.faults.index(fault)
        if shop.staff.order == "shared":
            share = _op("min", _op("/", crews, _op("max", self._waiting(shop.faults, seen), 1)), 1)
            return [_op("*", x, share) for x in units]
        waiting = self._waiting([fault], seen)
        if shop.places:
            first = [self.read(place, seen) for place in shop.places[:crews]]
            served = typed.total(_op("?", _op("=", x, index + 1), 1, 0) for x in first)
        else:
            free = _op("max", _op("-", crews, self._waiting(shop.faults[:index], seen)), 0)
            served = _op("min", waiting, free)
        if site.group and not shop.per_copy:
            return [_op("*", units[0], _op("/", served, _op("max", waiting, 1)))]
        if not (begun := units[1:]):
            return [served]
        fresh = _op("max", _op("-", served, typed.total(begun)), 0)
        return [fresh, *(_op("min", x, served) for x in begun)]

    def _leaving(self, fault: Fault, site: Site) -> Updates:
        """The first such unit leaves the queue. Those under repair differ in nothing else."""
        shop = self._state.shop_of[fault]
        queue = [*(self.read(place, site) for place in shop.places), typed.ZERO]
        found = [_op("=", x, shop.faults.index(fault) + 1) for x in queue[: shop.staff.crews]]
        return {
            place: _op("?", typed.any_of(found[: i + 1]), queue[i + 1], queue[i])
            for i, place in enumerate(shop.places)
        }

    def _test(self, number: int, found: Sequence[tuple[str, Fault]]) -> Iterator[Command]:
        """A detour through a state of its own, which `proof_tests` takes out again."""

        def revealed(site: Site) -> Updates:
            updates: Updates = {}
            for slot, fault in found:
                if self._state.group_of.get(fault.component.name) is site.group:
                    updates[slot] = typed.ZERO
                    for first in fault.in_repair[:1]:
                        updates = self._added(first, self.read(slot, site), site, updates)
            return updates

        updates, place = revealed(_TOP) | {TESTING: typed.ZERO}, f"test {number}"
        for group in self._state.groups:
            updates |= self._in_all_copies(group, revealed)
        yield Command(self._running, [Branch(typed.ONE, {TESTING: typed.number(number)})], place)
        yield Command(_op("=", self.read(TESTING), number), [Branch(typed.ONE, updates)], place)


def _after(site: Site, updates: Updates) -> tuple[int, ...]:
    assert site.group
    return site.group.key({**site.values, **{x: y.value for x, y in updates.items()}})


def _takeovers(x: Component, idle: Expression) -> Iterator[tuple[Any, int]]:
    """The distribution of the units lost in a failure, with spares that do not start."""
    if not (p := float(x.switch_failure)):
        yield 1, 1
        return
    for lost in range(idle.value + 1 if idle.op == "number" else x.spares + 1):
        cases = _op(">", idle, lost), p**lost * (1 - p), _op("=", idle, lost), p**lost, 0.0
        yield _op("?", *cases), lost + 1


def _coverings(x: Component, branch: Branch) -> list[Branch]:
    if x.coverage == 1:
        return [branch]
    uncovered = {**branch.updates, f"uncovered({x.name})": typed.ONE}
    return [
        Branch(_times(branch.weight, float(x.coverage)), branch.updates),
        Branch(_times(branch.weight, 1.0 - x.coverage), uncovered),
    ]


def _merged(branches: list[Branch]) -> list[Branch]:
    """Branches with the same updates become one, with the sum of their rates."""
    merged = list[Branch]()
    for branch in branches:
        for i, known in enumerate(merged):
            if known.updates == branch.updates:
                merged[i] = known._replace(weight=_op("+", known.weight, branch.weight))
                break
        else:
            merged.append(branch)
    return merged
