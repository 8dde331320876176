"""The state variables of a dynamic fault tree, and failure propagation through its gates.

An event counts the phases that it has passed, and one more after an uncovered failure. A gate has a
status. A gate that no repair can reach keeps a status once it has one, and is `SAFE` once it can
never fail. All variables are 0 at the start.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeAlias

from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import all_of, any_of
from sparsezv.statespace.program import Variable

from .graph import EVENT, INSPECTION, PAND, POR, SPARE, UNCOVERED, VOTE, Graph, Link

UP, FAILED, SAFE = range(3)
IDLE, HIT, MISSED = range(3)  # a link
OPEN, PRONE, IMMUNE = range(3)  # an event that may not be able to fail
Assignment: TypeAlias = tuple[str, Expression]

op = partial(typed.apply, strict=False)
no = partial(op, "!")


def cases(*args: Any) -> Expression:
    return op("?", *args)


def bit(condition: Expression) -> Expression:
    return cases(condition, 1, 0)


class State:
    """`roles` has the variables of each node. Each lies within 0 and its entry in `highs`."""

    def __init__(self, graph: Graph, observed: frozenset[str], traced: bool) -> None:
        self.graph, self.observed, self._traced = graph, observed, traced
        self.roles: Mapping[str, dict[str, Expression]] = defaultdict(dict)
        self.highs = dict[str, int]()
        self.down, self.active = cache(self._down), cache(self._active)
        self.leaks = cache(self._leaks)
        for name in graph.order:
            (self._declare_event if graph[name].kind == EVENT else self._declare_gate)(name)
        for name in graph.of_kind(INSPECTION):
            self.declare(name, "clock", max(graph[name].votes - 1, 0))
        for name in (x for x in graph.order if self._stays_awake(x)):
            self.declare(name, "awake", 1)
        for name in reversed(graph.order):  # in this order no call goes deep
            self.active(name)

    def declare(self, name: str, role: str, high: int) -> Expression:
        variable = name.replace('"', "'") + "." + role
        while variable in self.highs:
            variable += "'"
        self.highs[variable] = high
        self.roles[name][role] = typed.variable(variable, typed.INT)
        return self.roles[name][role]

    def variables(self) -> list[Variable]:
        return [Variable(name, 0, high) for name, high in self.highs.items()]

    def _declare_event(self, name: str) -> None:
        node = self.graph[name]
        self.declare(name, "phase", node.event.phases + (node.event.coverage < 1))
        if node.event._is_drawn:
            self.declare(name, "drawn", 1)
        elif node.event._chance < 1:
            self.declare(name, "fate", IMMUNE)
        for i, link in enumerate(node.links):
            if link.chance < 1 or self.holds(name, link):
                self.declare(name, f"link{i}", MISSED if link.chance < 1 else HIT)

    def _declare_gate(self, name: str) -> None:
        node, lasts = self.graph[name], self.lasts(name)
        may_be_safe = node.kind in (PAND, POR) or any(map(self._may_be_safe, node.children))
        self.declare(name, "status", SAFE if lasts and may_be_safe else FAILED)
        if node.kind == SPARE:
            self.declare(name, "uses", len(node.children))
        if node.kind == PAND and (node.strict or not lasts):
            for i in range(len(node.children) - 1):
                self.declare(name, f"order{i}", 1)
        if node.kind == POR and not lasts:
            self.declare(name, "order", 1)

    def lasts(self, name: str) -> bool:
        return name not in self.graph.recovering

    def holds(self, name: str, link: Link) -> bool:
        """Whether the link keeps the event down by itself. If not, it simply ends its life."""
        node = self.graph[name]
        lives_on = self._traced or node.is_repairable or node.event.coverage < 1
        return lives_on or not self.lasts(link.trigger)

    def _may_be_safe(self, name: str) -> bool:
        return "status" in self.roles[name] and self.highs[self.roles[name]["status"].value] == SAFE

    def safe(self, name: str) -> Expression:
        return op("=", self.roles[name]["status"], SAFE) if self._may_be_safe(name) else typed.FALSE

    def broken(self, name: str) -> Expression:
        """The condition that it has failed itself, and is not just held down by a dependency."""
        if self.graph[name].kind != EVENT:
            return self.down(name)
        return op(">=", self.roles[name]["phase"], self.graph[name].event.phases)

    def _down(self, name: str) -> Expression:
        node, own = self.graph[name], self.roles[name]
        if node.kind != EVENT:
            return op("=", own["status"], FAILED)
        held = (own[f"link{i}"] for i, link in enumerate(node.links) if self.holds(name, link))
        return any_of([self.broken(name), *(op("=", link, HIT) for link in held)])

    def _leaks(self, name: str) -> list[str]:
        """Its descendants that are observed, trigger a dependency or have a parent outside it."""
        graph, inside = self.graph, self.graph.below(name)
        return [
            x
            for x in list(inside)[1:]
            if x in self.observed
            or graph.dependents[x]
            or any(parent not in inside for parent in graph.parents[x])
        ]

    def _stays_awake(self, name: str) -> bool:
        """Whether it can matter that a spare which fails in use goes on running until repaired."""
        node = self.graph[name]
        if not (node.resting and self.graph.users(name)):
            return False
        if node.kind == EVENT:
            return any(self.holds(name, link) for link in node.links)
        return not self.lasts(name) or bool(self.leaks(name))

    def uses(self, gate: str, child: str) -> Expression:
        return op("=", self.roles[gate]["uses"], self.graph[gate].children.index(child))

    def _in_use(self, name: str) -> Expression:
        return any_of(all_of([self.uses(x, name), self.active(x)]) for x in self.graph.users(name))

    def _active(self, name: str) -> Expression:
        graph, own = self.graph, self.roles[name]
        if not graph[name].resting:
            return typed.TRUE
        above = [x for x in graph.parents[name] if graph[x].resting and graph[x].kind != SPARE]
        used = op("=", own["awake"], 1) if "awake" in own else self._in_use(name)
        return any_of([used, *map(self.active, above)])

    def propagation(self) -> list[Assignment]:
        """The assignments that propagate failures and repairs, from the events up."""
        rules = {
            EVENT: self._releases,
            VOTE: self._vote,
            PAND: self._pand,
            POR: self._por,
            SPARE: self._spare,
            UNCOVERED: self._uncovered,
        }
        return [
            (self.roles[name][role].value, value)
            for name in self.graph.order
            for role, value in rules[self.graph[name].kind](name)
        ]

    def waking(self) -> Iterator[Assignment]:
        """The assignments that propagate the activation of spares, from the top down."""
        for name in (x for x in reversed(self.graph.order) if "awake" in self.roles[x]):
            awake = self.roles[name]["awake"]
            stays = all_of([op("=", awake, 1), self.down(name)])
            yield awake.value, bit(any_of([self._in_use(name), stays]))

    def _status(self, name: str, fails: Expression, safe: Expression = typed.FALSE) -> Assignment:
        status = self.roles[name]["status"]
        if not self.lasts(name):
            return "status", bit(fails)
        return "status", cases(op("!=", status, UP), status, safe, SAFE, fails, FAILED, UP)

    def _releases(self, name: str) -> Iterator[Assignment]:
        for i, link in enumerate(self.graph[name].links):
            if not self.lasts(link.trigger):
                mark = self.roles[name][f"link{i}"]
                yield f"link{i}", cases(self.down(link.trigger), mark, IDLE)

    def _uncovered(self, name: str) -> Iterator[Assignment]:
        (event,) = self.graph[name].children
        yield self._status(
            name, op(">", self.roles[event]["phase"], self.graph[event].event.phases)
        )

    def _vote(self, name: str) -> Iterator[Assignment]:
        children, votes = self.graph[name].children, self.graph[name].votes
        safe = _at_least(len(children) - votes + 1, list(map(self.safe, children)))
        yield self._status(name, _at_least(votes, list(map(self.down, children))), safe)

    def _pand(self, name: str) -> Iterator[Assignment]:
        """For each two neighbours, a flag says that the second failed first; or, if the gate is
        strict, that the first did."""
        node, wrong = self.graph[name], []
        down = list(map(self.down, node.children))
        for i, (first, second) in enumerate(pairwise(down)):
            if (flag := self.roles[name].get(f"order{i}")) is None:
                wrong.append(all_of([second, no(first)]))
                continue
            early, late = (first, second) if node.strict else (second, first)
            raised = op("=", flag, 1)
            yield f"order{i}", bit(all_of([early, any_of([no(late), raised])]))
            wrong.append(all_of([second, no(raised)]) if node.strict else raised)
        safe = any_of([*wrong, *map(self.safe, node.children)])
        yield self._status(name, all_of([*down, no(any_of(wrong))]), safe)

    def _por(self, name: str) -> Iterator[Assignment]:
        """Under repair the flag says that another child was down while the first was last up; or,
        if the gate is strict, that the first was down before this change."""
        node, own = self.graph[name], self.roles[name]
        first, others = self.down(node.children[0]), any_of(map(self.down, node.children[1:]))
        if self.lasts(name):
            wrong = others if node.strict else all_of([others, no(first)])
            yield self._status(name, first, any_of([wrong, self.safe(node.children[0])]))
        elif node.strict:
            right = cases(op("=", own["order"], 1), self.down(name), no(others))
            yield self._status(name, all_of([first, right]))
            yield "order", bit(first)
        else:
            yield "order", cases(first, own["order"], bit(others))
            yield self._status(name, all_of([first, op("=", own["order"], 0)]))

    def _spare(self, name: str) -> Iterator[Assignment]:
        graph, own = self.graph, self.roles[name]
        children, options = graph[name].children, list[Any]()
        up = [no(self.down(child)) for child in children]
        if self.lasts(name):
            options += [op("!=", own["status"], UP), own["uses"]]
        options += [up[0], 0]
        if graph.rivals(name) and not self.lasts(name):
            kept = any_of(
                all_of([self.uses(name, x), y]) for x, y in zip(children, up, strict=True)
            )
            options += [all_of([kept, op(">", own["uses"], 0)]), own["uses"]]
        for i, child in enumerate(children[1:], 1):
            taken = any_of(self._taken(child, x) for x in graph.users(child) if x != name)
            options += [all_of([up[i], no(taken)]), i]
        yield "uses", cases(*options, len(children))
        safe = any_of(all_of([self.uses(name, child), self.safe(child)]) for child in children)
        yield self._status(name, op("=", own["uses"], len(children)), safe)

    def _taken(self, child: str, rival: str) -> Expression:
        """A rival whose primary is repaired lets go in this same change."""
        if child == (primary := self.graph[rival].children[0]):
            return typed.TRUE
        return all_of([self.uses(rival, child), *[self.down(primary)] * (not self.lasts(rival))])


def _at_least(count: int, conditions: list[Expression]) -> Expression:
    if count in (1, len(conditions)):
        return any_of(conditions) if count == 1 else all_of(conditions)
    return op(">=", typed.total(map(bit, conditions)), count)
