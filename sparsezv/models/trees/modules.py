"""Modularization: a fault tree as a static part over independent dynamic modules.

The static part says from the states of the modules, at one time, whether the root is down then. A
node is *dynamic* if a chain must follow it. Dynamic nodes that influence each other form a module,
which grows until the static part sees just one of its nodes.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from graphlib import TopologicalSorter
from typing import NamedTuple

from .elements import BasicEvent, opposite
from .graph import EVENT, UNCOVERED, VOTE, Graph, Node, closure, cycle_in


class Cut(NamedTuple):
    graph: Graph
    root: str
    leaves: list[str]  # the `part` of the graph for each is independent of the others
    gates: list[str]  # the static part, from the leaves up


def cut(graph: Graph, root: str, *, ever: bool) -> Cut:
    """With `ever`, the question is whether each has been down so far. Under repair, that passes
    only through an "or"."""
    graph = graph.part(root)
    dynamic = set(closure(_dynamic_nodes(graph, ever), graph.influences))
    graph = Graph(_with_static_dependencies(graph, dynamic))
    while True:
        static = closure([root], lambda x: () if x in dynamic else graph[x].children)  # noqa: B023
        below = {x: graph[x].children for x in static if x not in dynamic and graph[x].kind == VOTE}
        gates = [x for x in TopologicalSorter(below).static_order() if x in below]
        leaves = [name for name in static if name not in below]
        if not (groups := _dependent_groups(graph, [name for name in leaves if name in dynamic])):
            return Cut(graph, root, _variable_order(graph, root, gates), gates)
        graph, joints = _joined(graph, gates, groups)
        dynamic.update(closure(joints, graph.influences))


def _variable_order(graph: Graph, root: str, gates: list[str]) -> list[str]:
    """The leaves depth first, but an input follows one with which it shares a node, in whatever
    order they are listed. A diagram must remember each shared leaf until its last use."""
    uses = Counter(child for gate in gates for child in graph[gate].children)
    shared = defaultdict(int, {x: 1 << i for i, x in enumerate(x for x in uses if uses[x] > 1)})
    for gate in gates:
        for child in graph[gate].children:
            shared[gate] |= shared[child]
    inner, met = set(gates), 0

    def inputs(name: str) -> Iterator[str]:
        nonlocal met
        if name not in inner:
            met |= shared[name]
            return
        yield from (x for x in graph[name].children if not shared[x])
        waiting, last, before = [x for x in graph[name].children if shared[x]], met, met
        while waiting:
            near = (x for mask in (last, before) for x in waiting if shared[x] & mask)
            waiting.remove(child := next(near, waiting[0]))
            last, before = shared[child], before | shared[child]
            yield child

    return [name for name in closure([root], inputs) if name not in inner]


def _dynamic_nodes(graph: Graph, ever: bool) -> list[str]:
    found = []
    for name, node in graph.nodes.items():
        if node.kind not in (EVENT, VOTE, UNCOVERED) or node.resting or node.inspections:
            found.append(name)
        elif ever and name in graph.recovering:
            is_or = node.kind == VOTE and node.votes == 1
            redrawn = any(x.chance < 1 and x.trigger in graph.recovering for x in node.links)
            found += [name] * (redrawn or not (is_or or node.kind == EVENT))
    dynamic = closure(found, graph.influences)
    while any(graph[x].links for x in graph.nodes if x not in dynamic) and (
        cycle := cycle_in({x: graph.causes(x) for x in graph.nodes if x not in dynamic})
    ):
        dynamic |= closure(cycle, graph.influences)
    return [*dynamic, *(x for x in graph.of_kind(UNCOVERED) if graph[x].children[0] in dynamic)]


def _with_static_dependencies(graph: Graph, dynamic: set[str]) -> dict[str, Node]:
    """Outside the dynamic part, a dependency is an "or", and its probability one more event."""
    nodes = dict(graph.nodes)

    def drawn(name: str, cause: str, probability: float, label: str) -> str:
        nodes[name + '"draw'] = Node(EVENT, event=BasicEvent(label, probability=probability))
        nodes[name] = Node(VOTE, (cause, name + '"draw'), 2)
        return name

    for name, node in ((x, y) for x, y in graph.nodes.items() if x not in dynamic):
        if node.kind == UNCOVERED:
            (child,) = node.children
            uncovered, own = (
                opposite(graph[child].event.coverage),
                '"own' * bool(graph[child].links),
            )
            drawn(name, child + own, uncovered, f"{child}: uncovered")
        elif node.kind == EVENT and (node.links or node.event.coverage < 1):
            causes = [
                x.trigger if x.chance == 1 else drawn(f'{name}"{i}', x.trigger, x.chance, x.name)
                for i, x in enumerate(node.links)
            ]
            own = '"own' * bool(causes)
            nodes[name] = Node(VOTE, tuple(dict.fromkeys([name + own, *causes])), 1)
            nodes[name + own] = node._replace(links=(), event=replace(node.event, coverage=1.0))
    return nodes


def _dependent_groups(graph: Graph, outputs: list[str]) -> list[list[str]]:
    """The groups of two or more `outputs` that depend on a common node."""
    owner, groups = dict[str, int](), dict[int, list[str]]()
    merged = list(range(len(outputs)))

    def group_of(i: int) -> int:
        while merged[i] != i:
            i = merged[i]
        return i

    for i, output in enumerate(outputs):
        for name in closure([output], lambda x: () if x in owner else graph.influences(x)):
            merged[group_of(owner.setdefault(name, i))] = group_of(i)
    for i, output in enumerate(outputs):
        groups.setdefault(group_of(i), []).append(output)
    return [group for group in groups.values() if len(group) > 1]


def _joined(graph: Graph, gates: list[str], groups: list[list[str]]) -> tuple[Graph, list[str]]:
    """For each group, the lowest gate that all paths to it pass. Of an "and" or an "or", a new
    gate takes just the inputs that lead there."""
    above, depth = dict[str, str](), {gates[-1]: 0}

    def common(a: str, b: str) -> str:
        while a != b:
            a, b = (above[a], b) if depth[a] > depth[b] else (a, above[b])
        return a

    for gate in reversed(gates):
        for child in graph[gate].children:
            above[child] = common(above.get(child, gate), gate)
            depth[child] = depth[above[child]] + 1
    reached = defaultdict(int, {name: 1 << i for i, group in enumerate(groups) for name in group})
    for gate in gates:
        for child in graph[gate].children:
            reached[gate] |= reached[child]
    nodes, joints = dict(graph.nodes), []
    for i, (gate, *others) in enumerate(groups):
        for name in others:
            gate = common(gate, name)
        node = nodes[gate]
        inside = tuple(x for x in node.children if reached[x] >> i & 1)
        rest = tuple(x for x in node.children if x not in inside)
        if rest and node.votes in (1, len(node.children)):
            joint, is_or = f'{gate}"{len(nodes)}', node.votes == 1
            nodes[joint] = node._replace(children=inside, votes=1 if is_or else len(inside))
            nodes[gate] = node._replace(
                children=(joint, *rest), votes=1 if is_or else len(rest) + 1
            )
            for name in inside:
                reached[joint] |= reached[name]
            gate = joint
        joints.append(gate)
    return Graph(nodes), joints
