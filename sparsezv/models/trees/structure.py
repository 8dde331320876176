"""Construction of a fault tree's `Graph`, with the checks that concern several elements."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NoReturn

from sparsezv.errors import InputError, SparseZVWarning, located, unknown

from .elements import BasicEvent, Element, Gate
from .graph import (
    EVENT,
    FORCED,
    INSPECTION,
    MUTEX,
    SEQ,
    SPARE,
    UNCOVERED,
    VOTE,
    Graph,
    Link,
    Node,
    closure,
    cycle_in,
)

_WITHOUT_OUTPUT = "dependency", MUTEX, INSPECTION
_SYSTEM = '"system'


def graph_of(
    top: str, elements: Sequence[Element], lines: Mapping[str, int]
) -> tuple[Graph, dict[str, str]]:
    """The graph, and the node of each label. `lines` has the line of the top under ""."""
    return _Builder(elements, lines).finished(top)


class _Builder:
    def __init__(self, elements: Sequence[Element], lines: Mapping[str, int]) -> None:
        self._lines, self._elements = lines, dict[str, Element]()
        for element in elements:
            if not isinstance(element, BasicEvent | Gate):
                raise InputError(f"expected a Gate or a BasicEvent, not {element!r:.60}")
            if self._elements.setdefault(element.name, element) is not element:
                raise InputError(f'"{element.name}" is defined twice')
        self._gates = {name: x for name, x in self._elements.items() if isinstance(x, Gate)}
        self._ranks = {name: rank for rank, name in enumerate(self._elements)}
        self._nodes = dict[str, Node]()

    def finished(self, top: str) -> tuple[Graph, dict[str, str]]:
        self._check_names(top)
        for name, element in self._elements.items():
            if isinstance(element, BasicEvent):
                self._add(name, name, Node(EVENT, event=element))
            else:
                self._add_gate(element)
        for gate in self._of_family(INSPECTION):
            self._add_inspection(gate)
        self._mark_spares(top)
        for gate in self._of_family("dependency"):
            self._add_links(gate)
        labels = {name: name for name in self._elements if self._has_output(name)}
        system = self._with_uncovered(top)
        (graph := Graph(self._nodes)).order  # noqa: B018 (it refuses what repair cannot resolve)
        return graph, {**labels, top: system, "failed": system, "down": system}

    def _where(self, name: str) -> str:
        what = f'{"gate" if name in self._gates else "event"} "{name}"'
        return f"line {self._lines[name]}: {what}" if name in self._lines else what

    def _refuse(self, name: str, problem: str) -> NoReturn:
        raise InputError(f"{self._where(name)}: {problem}")

    def _of_family(self, family: str) -> list[Gate]:
        return [gate for gate in self._gates.values() if gate._meaning.family == family]

    def _has_output(self, name: str) -> bool:
        return name not in self._gates or self._gates[name]._meaning.family not in _WITHOUT_OUTPUT

    def _add(self, name: str, element: str, node: Node) -> None:
        self._nodes[name] = node._replace(rank=self._ranks[element], where=self._where(element))

    def _change(self, name: str, **changes: object) -> None:
        self._nodes[name] = self._nodes[name]._replace(**changes)  # type: ignore[arg-type]

    def _check_names(self, top: str) -> None:
        with located(f"line {self._lines['']}" if "" in self._lines else "the top event"):
            if not isinstance(top, str) or top not in self._elements:
                raise unknown("element", top, self._elements)
        if not self._has_output(top):
            self._refuse(top, f"it cannot be the top event, as {self._gates[top].kind} never fails")
        for gate in self._gates.values():
            for name in (x for x in gate.inputs if x not in self._elements):
                self._refuse(gate.name, str(unknown("element", name, self._elements)))
        if cycle := cycle_in({x: self._children(x) for x in self._gates if self._has_output(x)}):
            self._refuse(cycle[0], "it lies on the cycle " + " -> ".join(f'"{x}"' for x in cycle))

    def _children(self, name: str) -> tuple[str, ...]:
        """An input that has no output only ties it to the tree."""
        return tuple(filter(self._has_output, self._gates[name].inputs))

    def _add_gate(self, gate: Gate) -> None:
        name, (family, votes, _, strict) = gate.name, gate._meaning
        if family in ("dependency", INSPECTION):
            return
        children = tuple(dict.fromkeys(listed := self._children(name)))
        if len(children) < len(listed) and not (family == VOTE and votes in (1, None)):
            self._refuse(name, f'it has "{max(listed, key=listed.count)}" as an input twice')
        if len(children) < (votes or 1):
            self._refuse(
                name, f"it needs {votes or 1} inputs that can fail, and has {len(children)}"
            )
        if family == SEQ:
            self._add(name + '"order', name, Node(SEQ, children))
        kind = VOTE if family == SEQ else family
        self._add(
            name, name, Node(kind, children, (votes or len(children)) * (kind == VOTE), strict)
        )

    def _add_inspection(self, gate: Gate) -> None:
        below = Graph(self._nodes).below(*self._children(gate.name))
        events = [self._nodes[name].event for name in below if self._nodes[name].kind == EVENT]
        if unseen := [f'"{x.name}"' for x in events if not x.interval]:
            warnings.warn(
                f"{self._where(gate.name)} does not renew {', '.join(unseen[:3])}"
                f"{', ...' * (len(unseen) > 3)}; give an event interval=1 for that",
                SparseZVWarning,
                stacklevel=1,
            )
        seen = tuple(x.name for x in events if x.interval)
        for name in seen:
            self._change(name, inspections=(*self._nodes[name].inspections, gate.name))
        # Where any wear at all is noticed, no event's renewal depends on another's state.
        together = seen if any(x.interval > 1 for x in events) else ()
        _, phases, pace, _ = gate._meaning
        self._add(gate.name, gate.name, Node(INSPECTION, together, phases or 0, pace=pace or 0))

    def _mark_spares(self, top: str) -> None:
        graph, nodes = Graph(self._nodes), self._nodes
        spares = graph.below(*(x for name in graph.of_kind(SPARE) for x in nodes[name].children))
        running = closure(
            [top, *(name for name in graph.of_kind(SPARE) if name not in spares)],
            lambda name: nodes[name].children[: 1 if nodes[name].kind == SPARE else None],
        )
        defaults = dict[str, set[float]]()
        for gate in self._of_family(SPARE):
            for name in graph.below(*nodes[gate.name].children[1:]):
                if (default := gate._meaning.number) is not None:
                    defaults.setdefault(name, set()).add(default)
        for name in (x for x in spares if x not in running):
            self._change(name, resting=True)
            if nodes[name].kind == EVENT and (event := nodes[name].event).dormancy is None:
                if len(options := defaults.get(name, {1.0})) > 1:
                    self._refuse(name, "it is both a cold and a hot spare; give it a dorm")
                self._change(name, event=replace(event, dormancy=min(options)))

    def _add_links(self, gate: Gate) -> None:
        for name in (x for x in gate.inputs if not self._has_output(x)):
            self._refuse(gate.name, f'"{name}" never fails, so it is no trigger and no dependent')
        trigger, dependents = gate.inputs[0], dict.fromkeys(gate.inputs[1:])
        link = Link(trigger, gate._meaning.number or 0.0, (self._ranks[gate.name], 0), gate.name)
        if link.chance < 1 and len(dependents) > 1:  # one draw decides for all
            self._add(gate.name + FORCED, gate.name, Node(EVENT, links=(link,)))
            link = link._replace(trigger=gate.name + FORCED, chance=1.0)
        for i, name in enumerate(map(self._event_of, dependents), 1):
            own = link._replace(rank=(self._ranks[gate.name], i))
            self._change(name, links=(*self._nodes[name].links, own))

    def _event_of(self, name: str) -> str:
        """A gate that is a dependent gets an event of its own, which fails it."""
        node, forced, own = self._nodes[name], name + FORCED, name + '"own'
        if node.kind == EVENT:
            return name
        if forced not in self._nodes:
            self._nodes[own] = node
            self._add(forced, name, Node(EVENT))
            self._add(name, name, Node(VOTE, (own, forced), 1, resting=node.resting))
        return forced

    def _with_uncovered(self, top: str) -> str:
        exposed = [name for name, node in self._nodes.items() if node.event.coverage < 1]
        for name in exposed:
            self._add(name + '"uncovered', name, Node(UNCOVERED, (name,)))
        if exposed:
            self._add(_SYSTEM, top, Node(VOTE, (top, *(x + '"uncovered' for x in exposed)), 1))
        return _SYSTEM if exposed else top
