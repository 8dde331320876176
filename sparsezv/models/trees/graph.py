"""A validated fault tree as a directed acyclic graph, and the dependencies among its nodes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from sparsezv.errors import InputError

from .elements import BasicEvent

#: The kinds of node. `UNCOVERED` is down while its one child has an uncovered failure.
EVENT, VOTE, PAND, POR, SPARE, UNCOVERED = "event", "vote", "pand", "por", "spare", "uncovered"
SEQ, MUTEX, INSPECTION = "seq", "mutex", "inspection"
RESTRICTIONS = SEQ, MUTEX
#: Ends the name of an event that is none of the tree's, and fails only through its links.
FORCED = '"forced'
_NEVER = BasicEvent("-", failure_rate=0)


class Link(NamedTuple):
    """A functional dependency of one event on a trigger, with its probability as `chance`."""

    trigger: str
    chance: float
    rank: tuple[int, int]  # links that are due together fire in this order
    name: str


class Node(NamedTuple):
    """A name that no element of the tree has holds a quotation mark."""

    kind: str
    children: tuple[str, ...] = ()  # of an inspection: the events that it renews together, if any
    votes: int = 0  # or the phases of an inspection, which has none if it is periodic
    strict: bool = False
    event: BasicEvent = _NEVER
    links: tuple[Link, ...] = ()
    inspections: tuple[str, ...] = ()
    pace: float = 0.0  # of an inspection: the rate of its phases, or its period
    resting: bool = False  # whether it is dormant unless a spare gate uses it
    rank: int = 0  # its place in the list of elements
    where: str = ""

    @property
    def is_repairable(self) -> bool:
        return bool(self.event.repair_rate or self.inspections)

    @property
    def is_periodic(self) -> bool:
        return self.kind == INSPECTION and not self.votes

    @property
    def has_status(self) -> bool:
        return self.kind not in (*RESTRICTIONS, INSPECTION)


def closure(roots: Iterable[str], step: Callable[[str], Iterable[str]]) -> dict[str, None]:
    """The roots and all that steps lead to, depth first and from left to right."""
    found, waiting = dict[str, None](), list(roots)[::-1]
    while waiting:
        if (name := waiting.pop()) not in found:
            found[name] = None
            waiting += list(step(name))[::-1]
    return found


def cycle_in(before: Mapping[str, Iterable[str]]) -> list[str]:
    try:
        TopologicalSorter(before).prepare()
    except CycleError as error:
        return list(error.args[1])[::-1]
    return []


class Graph:
    def __init__(self, nodes: Mapping[str, Node]) -> None:
        self.nodes = nodes

    def __getitem__(self, name: str) -> Node:
        return self.nodes[name]

    def of_kind(self, *kinds: str) -> list[str]:
        return [name for name, node in self.nodes.items() if node.kind in kinds]

    def below(self, *names: str) -> dict[str, None]:
        """The named nodes and their descendants."""
        return closure(names, lambda name: self[name].children)

    @cached_property
    def parents(self) -> Mapping[str, list[str]]:
        """Restrictions count, and inspections do not."""
        parents = defaultdict[str, list[str]](list)
        for name, node in self.nodes.items():
            for child in node.children if node.kind != INSPECTION else ():
                parents[child].append(name)
        return parents

    @cached_property
    def dependents(self) -> Mapping[str, list[tuple[str, Link]]]:
        dependents = defaultdict[str, list[tuple[str, Link]]](list)
        for name, node in self.nodes.items():
            for link in node.links:
                dependents[link.trigger].append((name, link))
        return dependents

    @cached_property
    def restrictions(self) -> Mapping[str, list[str]]:
        """For each event, the restrictions that its failure might violate."""
        restrictions = defaultdict[str, list[str]](list)
        for name in self.of_kind(*RESTRICTIONS):
            for event in (x for x in self.below(name) if self[x].kind == EVENT):
                restrictions[event].append(name)
        return restrictions

    def users(self, name: str) -> list[str]:
        return [parent for parent in self.parents[name] if self[parent].kind == SPARE]

    def rivals(self, name: str) -> list[str]:
        """The other spare gates that share a child with this one."""
        children = self[name].children if self[name].kind == SPARE else ()
        return [x for x in dict.fromkeys(y for z in children for y in self.users(z)) if x != name]

    def causes(self, name: str) -> list[str]:
        """The nodes that can make this one fail or recover in the same instant."""
        node = self[name]
        return [*node.children, *(link.trigger for link in node.links), *self.rivals(name)]

    def influences(self, name: str) -> list[str]:
        """The nodes on which this one depends directly."""
        node = self[name]
        activating = self.parents[name] if node.resting else []
        activating = [x for x in activating if self[x].kind == SPARE or self[x].resting]
        return [*self.causes(name), *activating, *self.restrictions[name], *node.inspections]

    def part(self, *roots: str) -> "Graph":
        """The cone of influence of the roots, in which they behave as in the whole tree."""
        return Graph({name: self[name] for name in closure(roots, self.influences)})

    @cached_property
    def recovering(self) -> Mapping[str, None]:
        """The nodes that might work again after they have failed."""

        def effects(name: str) -> list[str]:
            return [*self.parents[name], *(x for x, _ in self.dependents[name]), *self.rivals(name)]

        return closure((x for x, node in self.nodes.items() if node.is_repairable), effects)

    @cached_property
    def order(self) -> list[str]:
        """The nodes with a status, in the topological order in which a change propagates.

        A spare gate follows the rivals that are listed before it, unless it lies below them.
        """
        before = {x: list(node.children) for x, node in self.nodes.items() if node.has_status}
        for name in (x for x in before if x in self.recovering):
            before[name] += [x.trigger for x in self[name].links if x.trigger in self.recovering]
            before[name] += [self[x].children[0] for x in self.rivals(name)]
        if cycle := cycle_in(before):
            shown = " -> ".join(f'"{x}"' for x in cycle if '"' not in x)
            raise InputError(
                f"{self[cycle[0]].where}: with repair, dependencies and shared spares must not "
                f"form a cycle, as in {shown}"
            )
        for name in sorted(self.of_kind(SPARE), key=lambda x: self[x].rank):
            for rival in self.rivals(name):
                earlier = self[rival].rank < self[name].rank
                if earlier and name not in closure([rival], before.__getitem__):
                    before[name].append(rival)
        return list(TopologicalSorter(before).static_order())
