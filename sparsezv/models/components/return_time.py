"""The jobs, failures and lives of a component system, for the bounds of `models.return_time`.

**Jobs.** A failed unit that has a repair rate is a job of its shop, which is one queue, or one for
each copy. Its work is its time of repair at the least `repair_factor`. An uncovered failure with a
`recovery_rate` is a job of a queue with unlimited crews. Every order of repair keeps ``min(n, c)``
crews busy. Without jobs, queues, other flags and loans from a pool are all 0.

**Failures.** A unit in service fails at most at the greatest rate at which a phase of its life ends
it. A factor is enclosed over the states with at most ``k`` jobs among the components that it reads,
whatever their units that no crew need work on. Of these jobs ``min(k, c)`` have a crew, or wait
behind one that has. Cascades, switches, beta factors and common causes take all that they can.

**Wearing out.** If a condition holds whenever certain components have no working unit, it holds at
the latest when their phases of life have all passed, which is bounded by a count. That needs
failures to go on, so `fail_while_down`, or else that the condition holds while the system is down.
With the target as the condition, this bounds the whole time, also if units are never repaired.

**Deferred repair.** Wait until `start_when` holds and all units that age are failed. Then rest
follows, and it is the start unless a unit ages meanwhile, or one of the deferred shop fails once
that is empty. Jensen's inequality bounds the chance of success. Trials are repeated until then.
If `start_when` holds from ``k`` failed units on, the wait is also at most that for ``k`` failures
in the deferred shop, each of which stops one unit at most. Repair then starts with fewer than ``k``
failed units, and those of one more failure.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from sparsezv.expressions import typed
from sparsezv.expressions.intervals import Interval, enclosure
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import apply
from sparsezv.models.return_time import (
    ROUNDING,
    Failure,
    Holds,
    Job,
    Life,
    Queue,
    Repairs,
    Wear,
    levels_to,
    time_to_rejuvenate,
    time_to_wear_out,
    whole_time,
)
from sparsezv.runtime.types import Floats, Mask

from . import survey
from .description import Description, expression_of, joined
from .parts import Component
from .phase_type import Phases, phases_of
from .rule_ranges import Count, Rule, Units
from .state import REPAIRING, Copies, Fault, Shop

_MAX_THRESHOLD = 1000  # failed units; each number up to it is tried, so it limits the time for that


def return_time(
    system: Description, target: Expression, condition: Callable[[Expression], Expression]
) -> Expression | None:
    """None if no bound is known. `condition` types a rule."""
    if system._state.tests:
        return None
    with np.errstate(all="ignore"):
        return _Bounds(system).whole(target, condition)


class Factor(NamedTuple):
    """Its bounds for each level. The greatest failure factor is for all units of one copy."""

    least: Floats
    greatest: Floats
    rule: Rule | None = None


class _Bounds:
    def __init__(self, system: Description) -> None:
        self._system, self._state = system, (state := system._state)
        self._faults = list(state.faults.values())
        self._flags = [x for x in system.uncertain if x.recovery_rate]
        self._total = sum(map(self._most, system.components))
        self._levels = levels_to(self._total + sum(map(state.copies_of, self._flags)))
        self._deferred = state.shops[0].faults if system.repair.start_when is not None else []
        others = bool(self._flags) or any(x.faults for x in state.shops[1:])
        self._standing = self._deferred if others else []
        idle = [*self._standing, *(x for x in self._faults if not x.mode.repair_rate)]
        #: The components that may have failed units while no crew works for them.
        self._unserved = {x.component.name: self._most(x.component) for x in idle}
        self._rule, self._enclosed = cache(self._rule_of), cache(self._enclosure)
        self._ahead = cache(self._jobs_ahead)
        self._repairs = Repairs(dict(self._jobs()), list(self._failures()), self._levels)

    def whole(
        self, target: Expression, condition: Callable[[Expression], Expression]
    ) -> Expression | None:
        repairs, down = self._repairs, self._system.conditions["down"]
        struck = {name for x in repairs.failures for name in x.worst}
        lost = [x for x in self._faults if not x.mode.repair_rate and x.name in struck]
        aged = [x for x in self._faults if x.ages and x.mode.failure_rate]
        lives = list(map(self._life, aged))
        slots = [*(y for x in lost for y in x.failed), *(y for x in aged for y in x.ages)]
        lingers = apply(">", self._linear(dict.fromkeys(slots, 1)), 0)
        onset = sum(x.onset for x in lives)
        onset += repairs.rate_into({x.name for x in (*lost, *self._standing)})
        if self._deferred:
            waiting = self._linear({y: 1 for x in self._deferred for y in x.in_repair})
            stands = apply("=", typed.variable(REPAIRING, typed.INT), 0)
            lingers = apply("|", lingers, apply("&", stands, apply(">", waiting, 0)))
        from_rest = at_most = math.inf
        if lingers != typed.FALSE or not repairs.is_tight:
            if target == condition(down):
                at_most = self._wearing_out(self._holds(down))
            elif self._system.fail_while_down and target != typed.FALSE:
                at_most = self._wearing_out(self._holds_typed(target))
        if not lost and (lives or self._deferred):
            from_rest = self._by_trials(lives)
        if not lost and lives and not self._deferred and self._ages_at_rest:
            from_rest = min(from_rest, time_to_rejuvenate(repairs, lives))
        return whole_time(repairs.time(self._linear), lingers, onset, from_rest, at_most)

    def _most(self, x: Component) -> int:
        return self._state.most(x) * self._state.copies_of(x)

    def _linear(self, weights: Mapping[str, float]) -> Expression:
        terms = {name: x for name, x in weights.items() if name in self._state.ranges}
        for group in self._state.groups:
            own = [name for name in group.variables if name in weights]
            for values, counter in zip(group.states[1:], group.counters.values(), strict=True):
                terms[counter] = sum(values[name] * weights[name] for name in own)
        return typed.total(
            apply("*", typed.variable(name, typed.INT), x) for name, x in terms.items() if x
        )

    def _rule_of(self, text: str | float, group: Copies | None) -> Rule:
        return Rule(self._system, expression_of(text, "a factor"), group)

    def _factor(self, fault: Fault, key: str) -> Factor:
        x, is_repair = fault.component, key == "repair_factor"
        serving = 1 if is_repair else x.count
        if (text := getattr(fault.mode, key)) is None:
            return Factor(np.ones_like(self._levels), np.full_like(self._levels, serving))
        rule = self._rule(text, self._state.group_of.get(x.name))
        if x.name in rule.own:
            return self._enclosed(rule, is_repair, fault)
        least, greatest, _ = self._enclosed(rule, is_repair, None)
        return Factor(least, greatest * serving, rule)

    def _enclosure(self, rule: Rule, is_repair: bool, own: Fault | None) -> Factor:
        """The failed units of the component with the fault `own` are taken in bins, so that a
        shared load cancels their number. A repair needs a failed unit, and a failure a working one.
        """
        levels = np.maximum(self._levels, is_repair)
        most = self._state.most(own.component) if own else 1
        edges = np.unique([edges := levels_to(most), most - edges])[:, None] + is_repair
        limit = np.inf if own and own.component.name in self._unserved else levels
        bins = Interval(np.minimum(edges[:-1], limit), np.minimum(edges[1:] - 1, limit))

        def known(count: Count) -> Units:
            if own and count.component is own.component and count.is_own:
                return Units(bins, Interval(1.0 - is_repair, np.inf), levels)
            top = float(self._state.most(count.component) * count.copies)
            is_free = count.component.name in self._unserved
            return Units(Interval(0.0, top if is_free else np.minimum(levels, top)), flags=levels)

        total = np.minimum(levels + sum(self._unserved.values()), float(self._total))
        found = rule.enclosure(known, Interval(bins.low, total))
        low, high = (np.broadcast_to(1.0 * y, (len(edges) - 1, len(levels))) for y in found)
        serving = np.minimum(most - bins.low, own.component.count) if own and not is_repair else 1
        return Factor(
            np.minimum.accumulate(low.min(axis=0)).clip(0),
            np.maximum.accumulate((high * serving).max(axis=0)).clip(0),
            rule,
        )

    def _crews(self, shop: Shop) -> float:
        """As many as there are units to repair are as good as unlimited."""
        units = {x.component.name: x.component for x in shop.faults}.values()
        most = sum(map(self._state.most if shop.per_copy else self._most, units))
        return crews if (crews := shop.staff.crews) and crews < most else math.inf

    def _jobs(self) -> Iterator[tuple[str, Job]]:
        for shop in (x for x in self._state.shops if x.faults):
            copies = self._state.copies_of(shop.faults[0].component) if shop.per_copy else 1
            queue = Queue(self._crews(shop), copies, shop.faults is self._standing)
            for fault in shop.faults:
                fit = phases_of(fault.component.repair_law)
                speed = fault.mode.repair_rate * self._factor(fault, "repair_factor").least
                work = dict(zip(fault.in_repair, _left(fit, speed[-1]), strict=True))
                most = self._most(fault.component)
                yield fault.name, Job(queue, most, work, speed * min(fit.rates))
        for x in self._flags:
            flag, pace = f"uncovered({x.name})", np.full_like(self._levels, x.recovery_rate)
            yield _flag(x), Job(Queue(), self._state.copies_of(x), {flag: 1 / pace[0]}, pace)

    def _failures(self) -> Iterator[Failure]:
        ones = np.ones_like(self._levels)
        for fault in self._faults:
            x, mode, copies = fault.component, fault.mode, self._state.copies_of(fault.component)
            if idle_rate := copies * x.spares * x.spare_failure_rate:
                yield Failure(ones * idle_rate, fault.name)
            if not mode.failure_rate:
                continue
            fit, (_, factor, rule) = phases_of(x.failure_law), self._factor(fault, "failure_factor")
            reached = np.minimum(self._levels, copies) if rule and rule.is_local else copies
            rates = copies * factor[0] + reached * (factor - factor[0])
            hazard = mode.failure_rate * max(np.multiply(fit.rates, fit.ends))
            ahead = self._ahead(rule) if rule and rates[-1] > rates[0] else ((), math.inf)
            more = [
                (x.switch_failure, {fault.name: x.spares}),
                (mode.beta, {fault.name: self._state.most(x) - 1}),
                (1 - x.coverage, {_flag(x): 1}),
                *self._cascade(fault),
            ]
            rates = np.where(np.isnan(rates), np.inf, hazard * rates)
            yield Failure(rates, fault.name, [y for y in more if y[0]], *ahead)
        for cause in self._system.common_causes:
            yield Failure(ones * cause.rate, None, [(1.0, self._lost(cause._victims, None))])

    def _jobs_ahead(self, rule: Rule) -> tuple[set[str], float]:
        """The jobs that crews work on while those wait that a factor reads, and the least crews."""
        found = {_flag(x) for x in self._flags if x.name in rule.components}
        names, crews = rule.components - self._unserved.keys(), math.inf
        for shop in self._state.shops:
            places = [i for i, x in enumerate(shop.faults) if x.component.name in names]
            if places and (limit := self._crews(shop)) < math.inf:
                last = places[-1] + 1 if shop.staff.order == "priority" else len(shop.faults)
                places, crews = list(range(last)), min(crews, limit)
            found |= {shop.faults[i].name for i in places}
        return found, crews

    def _lost(self, victims: Mapping[str, int], source: Fault | None) -> dict[str, int]:
        state, found = self._state, {}
        within = source and state.group_of.get(source.component.name)
        for name, count in victims.items():
            x = state.faults[name].component
            copies = 1 if state.group_of.get(x.name) is within else state.copies_of(x)
            found[name] = copies * min(count, state.most(x))
        return found

    def _cascade(self, first: Fault) -> Iterator[tuple[float, Mapping[str, int]]]:
        """Each fault spreads once at most, and only if the first does."""
        reached = [first] if first.mode._victims else []
        for fault in reached:
            own = 1 if fault is first else fault.mode.also_fails_chance
            yield first.mode.also_fails_chance * own, self._lost(fault.mode._victims, fault)
            onward = map(self._state.faults.__getitem__, fault.mode._victims)
            reached += [x for x in onward if x.mode._victims and x not in reached]

    def _life(self, fault: Fault) -> Life:
        x, (low, high, _) = fault.component, self._factor(fault, "failure_factor")
        fit, copies = phases_of(x.failure_law), self._state.copies_of(x)
        onset = copies * high[-1] * x.failure_rate * fit.rates[0] * (1 - fit.ends[0])
        pace = low[0] * x.failure_rate * min(fit.rates[1:])
        left = _left(fit, low[-1] * x.failure_rate * self._system.fail_while_down)[1:]
        return Life(fault.name, x.count * copies, float(onset), float(pace), left)

    @cached_property
    def _ages_at_rest(self) -> bool:
        """Whether units age in every state without jobs."""
        none, down = Interval(0.0, 0.0), self._system.conditions["down"]
        return self._system.fail_while_down or not (
            Rule(self._system, down).enclosure(lambda _: Units(none, flags=0.0), none).high
        )

    def _by_trials(self, lives: Sequence[Life]) -> float:
        """Bounds the mean time from rest to the start, if all units are repaired."""
        system, repairs = self._system, self._repairs
        start = expression_of(system.repair.start_when if self._deferred else True, "start_when")
        stuck = joined("&", [system.conditions["down"], Expression("!", (start,))])
        if not system.fail_while_down and (
            lives or not (_is_implied(start) or survey.never_holds(system, stuck))
        ):
            return math.inf
        aged = np.array([bool(self._state.faults_of[x.name][0].ages) for x in system.components])
        holds, standing = self._holds(start), {x.name for x in self._standing}
        waiting = self._wearing_out(
            lambda worn: holds(worn) & worn[aged].all(axis=0), () if lives else set(self._deferred)
        )
        everything = {name: x.most for name, x in repairs.jobs.items()}
        others = {name: most for name, most in everything.items() if name not in standing}
        onset = sum(x.onset for x in lives)
        chance = repairs.calm(everything, onset)
        if standing:
            chance *= repairs.calm(others, onset + repairs.rate_into(standing))
        time = (waiting + repairs.time_with(everything)) / chance if chance else math.inf
        return time if lives else min(time, self._by_threshold(start))

    def _by_threshold(self, start: Expression) -> float:
        """Likewise, if repair starts at the latest when some number of units are failed."""
        repairs, state = self._repairs, self._state
        counts = np.arange(1.0, min(self._total, _MAX_THRESHOLD) + 1)
        found = Rule(self._system, start).enclosure(
            lambda x: Units(Interval(0.0, float(state.most(x.component) * x.copies))),
            Interval(counts, float(self._total)),
        )
        if not (met := np.broadcast_to(found.low, counts.shape)).any():
            return math.inf
        before = counts[: met.argmax()]
        paces = [
            (x.count * state.copies_of(x), self._wear(x).pace * (1 - beta))
            for x in {y.component.name: y.component for y in self._deferred}.values()
            for beta in [max(y.beta for y in x.modes or [x])]  # which does not grow with the units
        ]
        rates = sum(n * x for n, x in paces) * (1 - ROUNDING) - before * max(x for _, x in paces)
        jobs = len(before) + sum(map(state.copies_of, self._flags))
        jobs += max((x.worst.total() for x in repairs.failures), default=0)
        everything = {name: x.most for name, x in repairs.jobs.items()}
        chance = repairs.calm(everything, repairs.rate_into({x.name for x in self._standing}), jobs)
        time = float((1 / rates.clip(0)).sum()) + repairs.time_with(everything, jobs)
        return time / chance if chance else math.inf

    def _holds(self, condition: Expression) -> Holds:
        rule, components = Rule(self._system, condition), self._system.components
        rows, state = {x.name: i for i, x in enumerate(components)}, self._state
        units = np.array([float(x.units * state.copies_of(x)) for x in components])

        def holds(worn: Mask) -> Mask:
            def known(count: Count) -> Units:
                x, row = count.component, worn[rows[count.component.name]]
                low, high = (float(n * count.copies) for n in (x.units, state.most(x)))
                return Units(Interval(row * low, high), Interval(0.0, ~row * high))

            found = rule.enclosure(known, Interval(units @ worn, float(self._total)))
            return np.broadcast_to(found.low, worn.shape[1]).astype(bool)

        return holds

    def _holds_typed(self, condition: Expression) -> Holds:
        """Only components with a single variable are known to be failed here."""

        def holds(worn: Mask) -> Mask:
            box = {name: Interval(0, size - 1) for name, size in self._state.ranges.items()}
            for x, row in zip(self._system.components, worn, strict=True):
                if (name := f"failed({x.name})") in box:
                    box[name] = Interval(row * x.units, box[name].high)
            return np.broadcast_to(enclosure(condition, box).low, worn.shape[1]).astype(bool)

        return holds

    def _wearing_out(self, holds: Holds, waiting: Collection[Fault] = ()) -> float:
        """Bounds the mean time until a condition holds. The faults that are `waiting` are not
        repaired before that."""
        return time_to_wear_out([self._wear(x, waiting) for x in self._system.components], holds)

    def _wear(self, x: Component, waiting: Collection[Fault] = ()) -> Wear:
        faults, life = self._state.faults_of[x.name], phases_of(x.failure_law).rates
        pace = sum(
            y.mode.failure_rate * self._factor(y, "failure_factor").least[-1] for y in faults
        )
        repairs = [
            y.mode.repair_rate * self._factor(y, "repair_factor").greatest[-1]
            for y in faults
            if y not in waiting
        ]
        repair = max(repairs, default=0.0) * max(phases_of(x.repair_law).rates)
        return Wear(self._most(x), len(life), float(pace) * min(life), float(repair))


def _left(fit: Phases, speed: float) -> list[float]:
    """The mean time from each phase to the end."""
    left = [0.0]
    for rate, end in zip(fit.rates[::-1], fit.ends[::-1], strict=True):
        left.append(1 / rate + (1 - end) * left[-1])
    return [x / speed if speed else math.inf for x in left[:0:-1]]


def _flag(x: Component) -> str:
    """No fault has quotes in its name."""
    return f'"{x.name}" uncovered'


def _is_implied(start: Expression) -> bool:
    """Whether a condition plainly holds while the system is down."""
    if start.op == "|":
        return any(map(_is_implied, start.args))
    return start.op in ("label", "name") and start.value == "down"
