"""The independent subsystems of a component model, and its rule as a structure over them.

Components are tied by limited crews, pools, common causes, failures that spread, and rates
that read one another. At any time, and so in the long run, conditions on untied components are
independent, as are those on untied copies. Over an interval, only their unions can be taken apart.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from sparsezv import measures
from sparsezv.expressions.evaluate import evaluate
from sparsezv.expressions.syntax import OF_COMPONENTS, Expression, negation
from sparsezv.models.components.description import expression_of, joined
from sparsezv.models.components.parameters import clusters
from sparsezv.models.components.rule_syntax import COUNTS
from sparsezv.models.components.rules import expanded
from sparsezv.models.components.system import System
from sparsezv.properties.formulas import Query
from sparsezv.routes.route import SECOND
from sparsezv.runtime.progress import checkpoint, grace

from .logs import DOWN
from .parts import Module, Negation, Part, Studies
from .values import Decomposition
from .voting import AtLeast

_MAX_COUNT = 300  # of an `atleast`; the work of a convolution grows with its square
_EVERYTHING, _COPIES = '"all"', '"copies"'  # no component has quotes in its name
_HOLDS = '"holds"'  # nor can a rule name such a label


class _Tied(Exception):
    """The condition cannot be split into independent parts."""


def decomposed(system: System, query: Query, studies: Studies) -> Decomposition | str:
    if system.repair.start_when is not None or not system.fail_while_down or system._state.tests:
        return "start_when, fail_while_down or proof tests tie all components together"
    match query.measure:
        case measures.LongRun(str() | Expression() as states) | measures.Outages(states):
            is_interval = False
        case measures.Reach(
            str() | Expression() as states, avoid=None, after_step=False, start=start, horizon=time
        ) if start in (0, time) and time < math.inf:
            is_interval = not start
        case _:
            return "the measure depends on more than the states of the subsystems at one time"
    system._condition(states)  # a slip in it is named here
    try:
        parts = _Parts(system, is_interval, studies)
        part = parts.structure(system._expression(states))
    except _Tied:
        return "crews, pools, common causes, rates or the condition tie the components together"
    method = f"subsystems apart ({sum(1 for _ in part.modules()):,} solved)"
    return Decomposition(
        part, DOWN ^ query.negated, lambda: method, None, parts.most_moves > SECOND
    )


class _Parts:
    def __init__(self, system: System, is_interval: bool, studies: Studies) -> None:
        self._system, self._is_interval = system, is_interval
        self.most_moves = 0  # roughly, in the chain of a subsystem
        self._all, self._studies = {x.name for x in system.components}, studies
        state = system._state
        # The ties that hold between all copies, and those that hold within each.
        across = [set(pool.components) for pool in system.pools]
        across += [set(map(self._owner, x._victims)) for x in system.common_causes]
        within = [{name} for name in self._all]
        for shop in (x for x in state.shops if x.staff.crews):
            (within if shop.per_copy else across).append({x.component.name for x in shop.faults})
        for fault in state.faults.values():
            tie = {fault.component.name, *map(self._owner, fault.mode._victims)}
            for text in {fault.mode.failure_factor, fault.mode.repair_factor} - {None}:
                tie |= self._read(expression_of(text, fault.name))
            (within if self._is_local(tie) else across).append(tie)
        self._shared = set[str]().union(*across)
        blocks = (
            frozenset(tie & self._all) for tie, _ in clusters((x, None) for x in across + within)
        )
        self._block_of = {name: block for block in blocks for name in block}
        self._units = {x.name: x.units for x in system.components}

    def _owner(self, name: str) -> str:
        faults = self._system._state.faults
        return faults[name].component.name if name in faults else name

    def _is_local(self, names: set[str]) -> bool:
        return any(names and names <= set(x.components) for x in self._system._state.groups)

    def _meant(self, node: Expression) -> Expression:
        """What a label stands for."""
        is_label = node.op == "label" or (
            node.op == "name" and node.value not in self._system.names
        )
        if is_label and node.value in ("down", *self._system.labels):
            return self._meant(self._system.conditions[node.value])
        return node

    def _read(self, node: Expression) -> set[str]:
        if node.op in OF_COMPONENTS:
            return {self._owner(node.args[0].value)}
        if node.op == "number" or (node.op == "name" and node.value in self._system.constants):
            return set()
        if node.args:
            return set[str]().union(*map(self._read, node.args), [_COPIES] * (node.op in COUNTS))
        if node.value in self._system.labels and node.value not in self._system.names:
            return self._read(self._system.conditions[node.value])
        return self._all | {_EVERYTHING}

    def _block(self, node: Expression) -> set[str]:
        return set[str]().union(*{self._block_of[x] for x in self._read(node) & self._all})

    def structure(self, node: Expression) -> Part:
        node = joined("|", self._terms(node, "|"))
        if node.op == "!" and not self._is_interval:
            return Negation(self.structure(node.args[0]))
        if node.op == "|" or (node.op == "&" and not self._is_interval):
            tied = clusters((self._block(x), x) for x in self._terms(node, node.op))
            each = [self._together(node.op, terms) for _, terms in tied]
            if node.op == "|":
                return AtLeast(1, [(x, 1) for x in each])
            return Negation(AtLeast(1, [(Negation(x), 1) for x in each]))
        if not self._is_interval and node.op == "<" and node.args[0].op == COUNTS[1]:
            failing = Expression(COUNTS[0], tuple(map(negation, node.args[0].args)))
            return Negation(self.structure(Expression(">=", (failing, node.args[1]))))
        if (least := self._least(node)) and (least == 1 or not self._is_interval):
            conditions = node.args[0].args
            if len(clusters((self._block(x), x) for x in conditions)) == len(conditions):
                with suppress(_Tied):
                    return AtLeast(least, list(map(self._of_a_copy, conditions)))
        return self._of_a_part(node)

    def _terms(self, node: Expression, op: str) -> list[Expression]:
        """Among the terms of an "or", ``any(a | b)`` counts as ``any(a)`` and ``any(b)``."""
        node = self._meant(node)
        if op == "|" and self._least(node) == 1:
            count, least = node.args
            return [
                replace(node, args=(replace(count, args=(y,)), least))
                for x in count.args
                for y in self._terms(x, op)
            ]
        return [y for x in node.args for y in self._terms(x, op)] if node.op == op else [node]

    def _least(self, node: Expression) -> int:
        """Of an ``atleast``, or else 0."""
        if node.op != ">=" or node.args[0].op != COUNTS[0] or self._read(node.args[1]):
            return 0
        least = float(evaluate(expanded(self._system, node.args[1]), {}))
        return math.ceil(least) if 0 < least <= _MAX_COUNT else 0

    def _together(self, op: str, terms: list[Expression]) -> Part:
        if len(terms) == 1:
            return self.structure(terms[0])
        if op == "|" and all(self._least(x) == 1 for x in terms):
            with suppress(_Tied):
                either = joined("|", [y for x in terms for y in x.args[0].args])
                return AtLeast(1, [self._of_a_copy(either)])
        return self._of_a_part(joined(op, terms))

    def _of_a_copy(self, condition: Expression) -> tuple[Part, int]:
        """With the number of copies."""
        read, block, groups = (
            self._read(condition),
            self._block(condition),
            self._system._state.group_of,
        )
        if not read & groups.keys():
            return self.structure(condition), 1
        if not self._is_local(read | block) or block & self._shared:
            raise _Tied
        copies = groups[min(block)].count
        return self._of_a_part(condition, copies), copies

    def _of_a_part(self, condition: Expression, copies: int = 1) -> Part:
        """With several `copies`, of one of them."""
        checkpoint("finding the independent subsystems")
        block, one_copy = self._block(condition), copies > 1
        if not block or (block == self._all and not one_copy):
            raise _Tied
        units = (self._units[name] + 1 for name in block)
        self.most_moves = max(self.most_moves, len(block) * math.prod(units))
        model = partial(self._subsystem, condition, block, one_copy)
        return Module(model, _HOLDS, self._is_interval, self._studies)

    def _subsystem(self, condition: Expression, block: set[str], one_copy: bool) -> System:
        system = self._system
        with grace():
            checkpoint(f'solving the subsystem of "{min(block)}"')

        def narrowed(owners: Sequence[Any]) -> list[Any]:
            kept = ((x, [y for y in x.components if y in block]) for x in owners)
            return [replace(x, components=names) for x, names in kept if names]

        def copied(parts: Iterable[Any]) -> list[Any]:
            return [replace(x, copies=1) if one_copy else x for x in parts]

        labels: dict[str, Any] = {
            name: rule
            for name, rule in system.labels.items()
            if self._read(system.conditions[name]) - {_COPIES} <= block
        }
        labels[_HOLDS] = condition
        return replace(
            system,
            components=copied(x for x in system.components if x.name in block),
            down="total_failed > 0",
            common_causes=[
                x for x in system.common_causes if self._owner(min(x._victims)) in block
            ],
            teams=[
                replace(x, per_copy=x.per_copy and not one_copy) for x in narrowed(system.teams)
            ],
            groups=copied(narrowed(system.groups)),
            pools=narrowed(system.pools),
            labels=labels,
            rewards={},
        )
