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
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from sparsezv.expressions import typed
from sparsezv.expressions.intervals import Interval, enclosure
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import apply
from sparsezv.models.return_time import (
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
from .phase_type import phases_of
from .rule_ranges import Count, Rule
from .state import REPAIRING, Fault


def return_time(
    system: Description, target: Expression, condition: Callable[[Expression], Expression]
) -> Expression | None:
    """None if no bound is known. `condition` types a rule."""
    if system._state.tests:
        return None
    with np.errstate(all="ignore"):
        return _Bounds(system).whole(target, condition)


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
        self._rules = dict[tuple[object, object], Rule]()
        self._factors = dict[tuple[str, str], tuple[Floats, Floats]]()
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

    def _rule(self, fault: Fault, key: str) -> Rule:
        text, group = getattr(fault.mode, key), self._state.group_of.get(fault.component.name)
        if (text, group) not in self._rules:
            self._rules[text, group] = Rule(self._system, expression_of(text, key), group)
        return self._rules[text, group]

    def _factor(self, fault: Fault, key: str) -> tuple[Floats, Floats]:
        """For each level, the least value of a factor, and the greatest. That of a failure factor
        is for all units in service in one copy."""
        if (fault.name, key) not in self._factors:
            self._factors[fault.name, key] = self._enclosed(fault, key)
        return self._factors[fault.name, key]

    def _enclosed(self, fault: Fault, key: str) -> tuple[Floats, Floats]:
        x, levels, is_repair = fault.component, self._levels, key == "repair_factor"
        if getattr(fault.mode, key) is None:
            return np.ones_like(levels), np.full_like(levels, 1 if is_repair else x.count)
        rule, most = self._rule(fault, key), self._state.most(x)
        # Its own failed units are taken in bins, so that a shared load cancels their number.
        edges = levels_to(most) if any(y is x for y in rule.components) else np.array([0.0, most])
        edges = np.unique([edges, most - edges])[:, None] + is_repair
        levels = np.maximum(levels, is_repair)
        limit = np.inf if x.name in self._unserved else levels
        own = Interval(np.minimum(edges[:-1], limit), np.minimum(edges[1:] - 1, limit))

        def failed(count: Count) -> Interval:
            if (y := count.component) is x and count.is_own:
                return own
            top = float(self._state.most(y) * count.copies)
            return Interval(0.0, top if y.name in self._unserved else np.minimum(levels, top))

        total = np.minimum(levels + sum(self._unserved.values()), float(self._total))
        found = rule.enclosure(failed, Interval(own.low, total), levels, None if is_repair else x)
        low, high = (np.broadcast_to(1.0 * y, (len(edges) - 1, len(levels))) for y in found)
        serving = 1 if is_repair else np.minimum(most - own.low, x.count)
        return (
            np.minimum.accumulate(low.min(axis=0)).clip(0),
            np.maximum.accumulate((high * serving).max(axis=0)).clip(0),
        )

    def _jobs(self) -> Iterator[tuple[str, Job]]:
        for shop in (x for x in self._state.shops if x.faults):
            copies = self._state.copies_of(shop.faults[0].component) if shop.per_copy else 1
            queue = Queue(shop.staff.crews or math.inf, copies, shop.faults is self._standing)
            for fault in shop.faults:
                fit = phases_of(fault.component.repair_law)
                speed = fault.mode.repair_rate * self._factor(fault, "repair_factor")[0]
                left = [0.0]  # the mean work from each phase on, from the last
                for rate, end in zip(fit.rates[::-1], fit.ends[::-1], strict=True):
                    left.append(1 / rate + (1 - end) * left[-1])
                work = dict(zip(fault.in_repair, (left[:0:-1] / speed[-1]).tolist(), strict=True))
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
            fit, factor = phases_of(x.failure_law), self._factor(fault, "failure_factor")[1]
            rates = copies * factor
            if mode.failure_factor is not None and self._rule(fault, "failure_factor").is_local:
                rates = copies * factor[0] + np.minimum(self._levels, copies) * (factor - factor[0])
            hazard = mode.failure_rate * max(np.multiply(fit.rates, fit.ends))
            ahead = self._ahead(fault) if rates[-1] > rates[0] else ((), math.inf)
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

    def _ahead(self, fault: Fault) -> tuple[set[str], float]:
        """The jobs that crews work on while those wait that a factor reads, and the least crews."""
        found, crews = set[str](), math.inf
        read = self._rule(fault, "failure_factor").components
        found |= {_flag(x) for x in read if x.recovery_rate}
        names = {x.name for x in read if x.name not in self._unserved}
        for shop in self._state.shops:
            places = [i for i, x in enumerate(shop.faults) if x.component.name in names]
            if places and shop.staff.crews:
                last = places[-1] + 1 if shop.staff.order == "priority" else len(shop.faults)
                places, crews = list(range(last)), min(crews, shop.staff.crews)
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
        x, (low, high) = fault.component, self._factor(fault, "failure_factor")
        fit, copies = phases_of(x.failure_law), self._state.copies_of(x)
        onset = copies * high[-1] * x.failure_rate * fit.rates[0] * (1 - fit.ends[0])
        pace = low[0] * x.failure_rate * min(fit.rates[1:])
        return Life(x.count * copies, len(fault.ages), float(onset), float(pace))

    @cached_property
    def _ages_at_rest(self) -> bool:
        """Whether units age in every state without jobs."""
        none, down = Interval(0.0, 0.0), self._system.conditions["down"]
        return self._system.fail_while_down or not (
            Rule(self._system, down).enclosure(lambda _: none, none, 0.0).high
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
            lambda worn: holds(worn) & worn[aged].all(axis=0), () if lives else self._deferred
        )
        everything = {name: x.most for name, x in repairs.jobs.items()}
        others = {name: most for name, most in everything.items() if name not in standing}
        onset = sum(x.onset for x in lives)
        chance = repairs.calm(everything, onset)
        if standing:
            chance *= repairs.calm(others, onset + repairs.rate_into(standing))
        return (waiting + repairs.time_with(everything)) / chance if chance else math.inf

    def _holds(self, condition: Expression) -> Holds:
        rule, components = Rule(self._system, condition), self._system.components
        rows, state = {x.name: i for i, x in enumerate(components)}, self._state
        units = np.array([float(x.units * state.copies_of(x)) for x in components])

        def holds(worn: Mask) -> Mask:
            def failed(count: Count) -> Interval:
                x = count.component
                least = worn[rows[x.name]] * float(x.units * count.copies)
                return Interval(least, float(state.most(x) * count.copies))

            total = Interval(units @ worn, float(self._total))
            found = rule.enclosure(failed, total)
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

    def _wearing_out(self, holds: Holds, waiting: Sequence[Fault] = ()) -> float:
        """Bounds the mean time until a condition holds. The faults that are `waiting` are not
        repaired before that."""
        parts = []
        for x in self._system.components:
            faults, life = self._state.faults_of[x.name], phases_of(x.failure_law)
            pace = sum(
                y.mode.failure_rate * self._factor(y, "failure_factor")[0][-1] for y in faults
            )
            repair = max(
                y.mode.repair_rate * self._factor(y, "repair_factor")[1][-1] * (y not in waiting)
                for y in faults
            )
            repair *= max(phases_of(x.repair_law).rates)
            parts.append(Wear(self._most(x), len(life.rates), pace * min(life.rates), repair))
        return time_to_wear_out(parts, holds)


def _flag(x: Component) -> str:
    """No fault has quotes in its name."""
    return f'"{x.name}" uncovered'


def _is_implied(start: Expression) -> bool:
    """Whether a condition plainly holds while the system is down."""
    if start.op == "|":
        return any(map(_is_implied, start.args))
    return start.op in ("label", "name") and start.value == "down"
