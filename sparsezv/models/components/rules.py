"""Expansion of a component model's rules into expressions over its state variables."""

from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsezv.errors import InputError, unknown
from sparsezv.expressions import typed
from sparsezv.expressions.evaluate import evaluate
from sparsezv.expressions.syntax import CHECKPOINT_EVERY, MAX_DEPTH, Expression, name_of
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Ints

from .description import Description, joined
from .rule_syntax import COUNTS
from .state import Copies, named, number

_MAX_LENGTH = 300_000  # nodes; labels that use one another can double the length at each level


def expanded(
    system: Description, expression: Expression, copy: Mapping[str, int] | None = None
) -> Expression:
    """The same in terms of numbers and variables alone. `copy` has the values within one copy."""
    return _Expansion(system).of(expression, copy or {}, 0)


class _Expansion:
    def __init__(self, system: Description) -> None:
        self._system, self._size = system, 0
        self._labels = ChainMap({"init": system._at_start}, system.conditions)
        self._met: list[Copies] = []  # the groups that the condition in hand has spoken of

    def of(self, node: Any, copy: Mapping[str, int], depth: int) -> Expression:
        system, labels = self._system, self._labels
        if not isinstance(node, Expression):
            return number(node)
        self._size += 1
        if self._size > _MAX_LENGTH or depth > MAX_DEPTH + 10:
            raise InputError("the expression is too large, or defined in terms of itself")
        if self._size % CHECKPOINT_EVERY == 0:
            checkpoint("reading the rules")
        if node.op == "number":
            return node
        if node.op == "label":
            if node.value not in labels:
                raise unknown("label", str(node.value), labels)
            own = node.value in system.labels
            return (self.of if own else self._overall)(labels[str(node.value)], copy, depth + 1)
        if node.op in COUNTS:
            return joined("+", [self._count(node.op, arg, depth + 1) for arg in node.args])
        if (name := name_of(node)) is None:
            args = tuple(self.of(arg, copy, depth + 1) for arg in node.args)
            return Expression(node.op, args, node.value)
        if name in copy:
            return number(copy[name])
        if name in system.ranges:
            return named(name)
        if name in system.names:
            self._met += [system._group_with[name]] if name in system._group_with else []
            expand = self._overall if name == "total_failed" else self.of
            return expand(system.names[name], copy, depth + 1)
        if name in labels:
            return self.of(Expression("label", value=name), copy, depth)
        components = ChainMap[str, Any](system._state.faults_of, system._state.faults)
        if node.args and node.args[0].value not in components:
            raise unknown("component", str(node.args[0].value), components)
        if node.op == "uncovered":
            return number(0)
        if name in components:
            raise InputError(f'"{name}" is a component; write failed({name}) or working({name})')
        raise unknown("name", name, [*system.ranges, *system.names, *labels])

    def _overall(self, node: Expression, _: Mapping[str, int], depth: int) -> Expression:
        """What speaks of the whole system, even within a copy."""
        known = len(self._met)
        result = self.of(node, {}, depth)
        del self._met[known:]
        return result

    def _count(self, op: str, condition: Expression, depth: int) -> Expression:
        """In how many copies a condition holds, or fails."""

        def either(copy: Mapping[str, int], amount: Expression) -> Expression:
            cases = (amount, number(0)) if op == COUNTS[0] else (number(0), amount)
            return Expression("?", (self.of(condition, copy, depth), *cases))

        outer, self._met = self._met, []
        result, groups = either({}, number(1)), list(dict.fromkeys(self._met))
        if len(groups) > 1:
            raise InputError(
                f'one condition speaks of the copies of both "{groups[0].name}" and '
                f'"{groups[1].name}"; give each its own any, all or atleast'
            )
        for group in groups:
            result = joined("+", list(map(either, group.states, group.amounts)))
        self._met = outer
        return result


class Evaluator:
    """An expression as a function of states, which are rows of the `variables` that it reads."""

    def __init__(self, system: Description, expression: Expression) -> None:
        self.variables = sorted((plain := expanded(system, expression)).names())
        self.tops = np.array([system.ranges[x] - 1 for x in self.variables], np.int64)
        reads = {x: typed.variable(x, typed.INT) for x in self.variables}
        self._node = typed.Scope(reads, strict=False)(plain)

    def __call__(self, states: Ints) -> Any:
        variables = dict(zip(self.variables, states.T, strict=True))
        return np.broadcast_to(evaluate(self._node, variables), len(states))

    def when_new(self) -> Any:
        return self(np.zeros((1, self.tops.size), np.int64))
