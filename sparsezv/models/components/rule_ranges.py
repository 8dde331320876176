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
    is_own: bool  # read in the rule's own copy, and not within a label or a count of copies


class Units(NamedTuple):
    """What is known of the units that a count sums."""

    failed: Interval
    working: Interval = Interval(0.0, np.inf)
    flags: Any = np.inf  # the most uncovered failures that have outlasted their repair


class Rule:
    """An expression, within one copy of `group` if that is given. Names mean what they do in
    `rules.expanded`.

    Attributes
    ----------
    components, own
        The names of the components that it depends on, and of those that it has an own count of.
    is_local
        Whether it reads nothing from outside the copy.
    """

    def __init__(self, system: Description, rule: Expression, group: Copies | None = None) -> None:
        self._system, self._state, self._group = system, system._state, group
        self._counts, self._known = dict[str, Count](), dict[Any, Expression]()
        self.components, self.own, self.is_local = set[str](), set[str](), True
        self._node = typed.Scope({}, strict=False)(self._of(rule, group, True))

    def enclosure(self, known: Callable[[Count], Units], total: Interval) -> Interval:
        """`total` is the range of all failed units."""
        box = {_TOTAL: total, REPAIRING: Interval(0, 1), _INIT: Interval(False, True)}
        for name, count in self._counts.items():
            x, ((low, high), working, flags) = count.component, known(count)
            units, most = (float(n * count.copies) for n in (x.units, self._state.most(x)))
            if count.function == "failed":
                box[name] = Interval(low * (not count.is_mode), high)
            elif count.function == "working":
                greatest = np.minimum(np.minimum(most - low, units), working.high)
                box[name] = Interval(np.maximum(units - high, working.low), greatest)
            else:
                some = np.maximum(high, flags) if x.recovery_rate else high
                box[name] = Interval(0.0, np.minimum(some, count.copies))
        return enclosure(self._node, box)

    def _of(self, node: Any, group: Copies | None, is_own: bool) -> Expression:
        if not isinstance(node, Expression):
            return number(node)
        if node.op in COUNTS:
            self.is_local = False
            return joined("+", [self._copies(node.op, x) for x in node.args])
        if node.op == "number":
            return node
        if (name := f'"{node.value}' if node.op == "label" else name_of(node)) is None:
            args = tuple(self._of(x, group, is_own) for x in node.args)
            return Expression(node.op, args, node.value)
        if (key := (name, group, is_own)) not in self._known:
            read = self._counted(node, group, is_own) if node.args else self._named(name, group)
            self._known[key] = read
        return self._known[key]

    def _component(self, node: Expression) -> Component | None:
        """That which a count is of, unless the count is always 0."""
        name, state = node.args[0].value, self._state
        x = (state.faults.get(name) or state.faults_of[name][0]).component
        return None if node.op == "uncovered" and x.coverage == 1 else x

    def _counted(self, node: Expression, group: Copies | None, is_own: bool) -> Expression:
        if not (x := self._component(node)):
            return typed.ZERO
        home = self._state.group_of.get(x.name)
        copies, is_own = home.count if home and home is not group else 1, is_own and home is group
        self.components.add(x.name)
        self.own |= {x.name} if is_own else set()
        self.is_local &= home is group is self._group
        name = str(len(self._counts))
        self._counts[name] = Count(node.op, x, copies, node.args[0].value != x.name, is_own)
        return typed.variable(name, typed.INT)

    def _named(self, name: str, group: Copies | None) -> Expression:
        system, label = self._system, name.removeprefix('"')
        if name == _TOTAL:
            self.components, self.is_local = set(self._state.faults_of), False
        if name == _TOTAL or (name == REPAIRING and name in system.ranges):
            return typed.variable(name, typed.INT)
        if name in system.constants:
            return self._of(system.constants[name], group, False)
        if label == _INIT:
            return typed.variable(_INIT, typed.BOOL)
        return self._of(system.conditions[label], group if label in system.labels else None, False)

    def _copies(self, op: str, condition: Expression) -> Expression:
        """In how many copies a condition holds, or fails. All copies share their intervals, so
        those of a single one, times their number, enclose that."""
        group = self._group_in(condition) if self._state.groups else None
        amounts = [number(group.count if group else 1), number(0)]
        cases = amounts if op == COUNTS[0] else amounts[::-1]
        return Expression("?", (self._of(condition, group, False), *cases))

    def _group_in(self, node: Any) -> Copies | None:
        system = self._system
        if not isinstance(node, Expression) or node.op in COUNTS:
            return None
        if name_of(node) and node.args:
            return self._state.group_of.get(x.name) if (x := self._component(node)) else None
        if node.op == "name" and node.value in system.constants:
            return self._group_in(system.constants[node.value])
        if node.op in ("name", "label") and node.value in system.labels:
            return self._group_in(system.conditions[node.value])
        return next(filter(None, map(self._group_in, node.args)), None)
