"""Interval enclosures of a component model's rules, given ranges of the numbers of failed units.

Intervals of the state variables would be too wide, as they lose that the slots of a component, or
the counters of a group, have a limited sum. So each count that a rule reads is a variable here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sparsezv.expressions import typed
from sparsezv.expressions.intervals import Interval, enclosure
from sparsezv.expressions.syntax import Expression, name_of

from .description import Description, joined
from .parts import Component
from .rule_syntax import COUNTS
from .state import REPAIRING, Copies, number

_TOTAL, _INIT = "total_failed", "init"


class Count(NamedTuple):
    """Something that a rule reads of a component, summed over so many copies."""

    function: str
    component: Component
    copies: int
    is_mode: bool
    is_own: bool  # of the copy that the rule belongs to, or of a component without copies


class Rule:
    """An expression, within one copy of `group` if that is given."""

    def __init__(self, system: Description, rule: Expression, group: Copies | None = None) -> None:
        self._system, self._state = system, system._state
        self._counts, self._has_total = dict[str, Count](), False
        self._known = dict[tuple[str, Copies | None, bool], Expression]()
        self._node = typed.Scope({}, strict=False)(self._of(rule, group, True))
        read = {x.component.name: x.component for x in self._counts.values()}
        #: Those that it depends on.
        self.components = list(system.components if self._has_total else read.values())
        #: Whether it reads nothing from outside the copy.
        self.is_local = not self._has_total and all(
            x.is_own and self._state.group_of.get(x.component.name) is group
            for x in self._counts.values()
        )

    def _of(self, node: Any, group: Copies | None, is_own: bool) -> Expression:
        """Names mean what they do in `rules.expanded`."""
        if not isinstance(node, Expression):
            return number(node)
        if node.op in COUNTS:
            return joined("+", [self._copies(node.op, x) for x in node.args])
        if node.op == "number":
            return node
        if (name := f'"{node.value}' if node.op == "label" else name_of(node)) is None:
            args = tuple(self._of(x, group, is_own) for x in node.args)
            return Expression(node.op, args, node.value)
        if (key := (name, group, is_own)) not in self._known:
            self._known[key] = self._named(node, name, group, is_own)
        return self._known[key]

    def _named(self, node: Expression, name: str, group: Copies | None, is_own: bool) -> Expression:
        system, state = self._system, self._state
        if node.args:
            fault = state.faults.get(node.args[0].value)
            x = fault.component if fault else state.faults_of[node.args[0].value][0].component
            if node.op == "uncovered" and x.coverage == 1:
                return typed.ZERO
            is_one = state.group_of.get(x.name, group) is group
            copies, is_mode = 1 if is_one else state.copies_of(x), node.args[0].value != x.name
            count = Count(
                node.op,
                x,
                copies,
                is_mode,
                is_one and (is_own or copies == 1 == state.copies_of(x)),
            )
            self._counts[key := f"{name} {len(self._counts)}"] = count
            return typed.variable(key, typed.INT)
        if name == _TOTAL or (name == REPAIRING and name in system.ranges):
            self._has_total |= name == _TOTAL
            return typed.variable(name, typed.INT)
        if name in system.constants:
            return self._of(system.constants[name], group, is_own)
        if (label := name.removeprefix('"')) == _INIT:
            return typed.variable(_INIT, typed.BOOL)
        return self._of(system.conditions[label], group if label in system.labels else None, is_own)

    def _copies(self, op: str, condition: Expression) -> Expression:
        """In how many copies a condition holds, or fails. All copies share their intervals, so
        those of a single one, times their number, enclose that."""
        group = self._group_in(condition)
        amounts = [number(group.count if group else 1), number(0)]
        cases = amounts if op == COUNTS[0] else amounts[::-1]
        return Expression("?", (self._of(condition, group, False), *cases))

    def _group_in(self, node: Any) -> Copies | None:
        system, state = self._system, self._state
        if not (state.groups and isinstance(node, Expression)) or node.op in COUNTS:
            return None
        if (name := name_of(node)) and node.args:
            fault = state.faults.get(node.args[0].value)
            x = fault.component if fault else state.faults_of[node.args[0].value][0].component
            is_read = node.op != "uncovered" or x.coverage < 1
            return state.group_of.get(x.name) if is_read else None
        if node.op == "name" and name in system.constants:
            return self._group_in(system.constants[node.value])
        if node.op in ("name", "label"):
            return (
                self._group_in(system.conditions[node.value])
                if node.value in system.labels
                else None
            )
        return next(filter(None, map(self._group_in, node.args)), None)

    def enclosure(
        self,
        failed: Callable[[Count], Interval],
        total: Interval,
        flags: Any = np.inf,
        working: Component | None = None,
    ) -> Interval:
        """`failed` has the range of the failed units for a count, and `total` that of all. At most
        `flags` failures are uncovered beside those, and a unit of `working` works."""
        box = {_TOTAL: total, REPAIRING: Interval(0, 1), _INIT: Interval(False, True)}
        for name, count in self._counts.items():
            x, (low, high) = count.component, failed(count)
            units, most = (float(n * count.copies) for n in (x.units, self._state.most(x)))
            if count.function == "failed":
                box[name] = Interval(low * (not count.is_mode), high)
            elif count.function == "working":
                least = np.maximum(units - high, float(x is working and count.is_own))
                box[name] = Interval(least, np.minimum(most - low, units))
            else:
                some = np.maximum(high, flags) if x.recovery_rate else high
                box[name] = Interval(0.0, np.minimum(some, count.copies))
        return enclosure(self._node, box)
