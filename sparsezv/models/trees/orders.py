"""Static detection of nondeterminism: gates where the order of simultaneous events may matter."""

from collections.abc import Iterator
from functools import cache
from itertools import combinations

from .graph import EVENT, MUTEX, PAND, POR, SEQ, SPARE, Graph, closure

_START = '"start'


def open_orders(graph: Graph) -> dict[str, set[str]]:
    """Each gate that might tell two orders apart, with the forced events that it might tell.

    This is conservative: if it finds nothing, every order gives the same answers.
    """
    forced = {x for x, node in graph.nodes.items() if node.links or _is_drawn(graph, x)}

    def sources(name: str) -> list[str]:
        if name == _START:
            return []
        node = graph[name]
        unblocking = graph.restrictions[name] if name in forced else []
        drawn = [_START] * _is_drawn(graph, name)
        return [*graph.causes(name), *unblocking, *drawn, *node.inspections]

    @cache
    def origins(name: str) -> set[str]:
        """The nodes that can cause its failure in the same instant."""
        return set(closure([name], sources))

    def together(a: str, b: str) -> set[str]:
        """The forced events that may decide which of the two fails first."""
        common = origins(a) & origins(b)
        left, right = ({x for x in origins(y) & forced if origins(x) & common} for y in (a, b))
        return left | right if left and right and len(left | right) > 1 else set()

    found = dict[str, set[str]]()
    for name in graph.of_kind(PAND, POR, SEQ, MUTEX, SPARE):
        if forced and (
            events := set[str]().union(*(together(*x) for x in _told_apart(graph, name)))
        ):
            found[name] = events
        if any(_race(graph, name, rival) for rival in graph.rivals(name)):
            found.setdefault(name, set())
    return found


def _is_drawn(graph: Graph, name: str) -> bool:
    return graph[name].event._is_drawn and graph[name].event._chance > 0


def _told_apart(graph: Graph, name: str) -> Iterator[tuple[str, str]]:
    """A spare gate tells an order by whom it takes a spare from, and by what it wakes up."""
    node = graph[name]
    is_plain = node.kind == SPARE and all(graph[x].kind == EVENT for x in node.children)
    if (
        not is_plain
        or name in graph.recovering
        or any(graph[x].event.coverage < 1 for x in node.children)
    ):
        yield from combinations(node.children, 2)
    for rival in graph.rivals(name):
        yield from ((a, b) for a in node.children for b in graph[rival].children if a != b)


def _race(graph: Graph, gate: str, rival: str) -> bool:
    """Whether both gates might claim a spare in the same instant."""
    if gate in graph.recovering:
        events = [graph[x] for x in closure([gate], graph.causes) if graph[x].kind == EVENT]
        # Where inspections renew everything at once, no gate is left waiting for a spare.
        if any(x.event.repair_rate or x.inspections != events[0].inspections for x in events):
            return True
    own, theirs = graph[gate].children, graph[rival].children
    return any(
        graph.below(a).keys() & graph.below(b).keys()
        for a in own
        for b in theirs
        if a != b or a == own[0] == theirs[0]
    )


def reversed_claims(graph: Graph) -> Graph:
    return Graph(
        {x: y._replace(rank=-y.rank) if y.kind == SPARE else y for x, y in graph.nodes.items()}
    )
