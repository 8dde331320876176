"""Symmetry reduction: isomorphic inputs of a static gate are kept sorted by their state.

Two inputs are exchanged together with all that belongs to each. The pairing is guessed from their
shapes, and then checked to be an automorphism of the whole graph. So each exchange leads to an
equivalent state, and a sorting that stays incomplete costs states but no accuracy.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from itertools import count, pairwise

from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression

from .graph import INSPECTION, MUTEX, VOTE, Graph, closure
from .state import Assignment, State, bit, cases, op

_UNORDERED = VOTE, MUTEX, INSPECTION
_SCRATCH = '"sorting'


def described(graph: Graph, name: str, renamed: Callable[[str], int]) -> Hashable:
    """All that makes a node behave as it does, but for the order of simultaneous events."""
    node = graph[name]
    children = list(map(renamed, node.children))
    return (
        (node.kind, node.votes, node.strict, node.pace, node.resting),
        tuple(vars(node.event).values())[1:],
        tuple(sorted(children) if node.kind in _UNORDERED else children),
        tuple((renamed(link.trigger), link.chance) for link in node.links),
        tuple(map(renamed, node.inspections)),
    )


def shapes(graph: Graph) -> dict[str, int]:
    """Equal numbers for nodes that look alike downwards, whatever they share."""
    shape, numbers = dict[str, int](), dict[Hashable, int]()
    for name in [*graph.order, *(x for x, node in graph.nodes.items() if not node.has_status)]:
        below = {x: shape.get(x, -1) for x in graph[name].children}
        looks = described(graph, name, lambda x: below.get(x, -1))  # noqa: B023
        shape[name] = numbers.setdefault(looks, len(numbers))
    return shape


def sorting(state: State) -> list[Assignment]:
    """The exchanges, from the leaves up: a bubble pass each way puts one changed input in place."""
    graph, shape, exchanges = state.graph, shapes(state.graph), []
    for gate in (name for name in graph.order if graph[name].kind == VOTE):
        alike = defaultdict[int, list[str]](list)
        for child in graph[gate].children:
            alike[shape[child]].append(child)
        for group in alike.values():
            pairings = [_pairing(graph, shape, *pair) for pair in pairwise(group)]
            valid = [x for x in pairings if x and _is_symmetry(state, x)]
            exchanges += valid + valid[-2::-1]
    if not exchanges:
        return []
    state.declare(_SCRATCH, "value", max(state.highs.values()))
    state.declare(_SCRATCH, "flag", 1)
    steps = [step for pairing in exchanges for step in _exchange(state, pairing)]
    return steps + [(x.value, typed.ZERO) for x in state.roles[_SCRATCH].values()]


def _pairing(graph: Graph, shape: dict[str, int], a: str, b: str) -> dict[str, str]:
    """A candidate bijection from the nodes of `a` to those of `b`; empty if none is found."""
    pairs, taken, waiting = dict[str, str](), set[str](), [(a, b)]
    while waiting:
        x, y = waiting.pop()
        if x == y or pairs.get(x) == y:
            continue
        if x in taken or y in taken or shape[x] != shape[y]:
            return {}
        pairs[x] = y
        taken |= {x, y}
        left, right = graph[x].children, graph[y].children
        if graph[x].kind in _UNORDERED:
            shared = set(left) & set(right)
            left, right = (
                tuple(sorted((z for z in side if z not in shared), key=shape.__getitem__))
                for side in (left, right)
            )
        waiting += zip(left, right, strict=False)
        waiting += zip(*([link.trigger for link in graph[z].links] for z in (x, y)), strict=False)
        waiting += zip(graph.restrictions[x], graph.restrictions[y], strict=False)
        waiting += zip(graph[x].inspections, graph[y].inspections, strict=False)
    return pairs


def _is_symmetry(state: State, pairs: dict[str, str]) -> bool:
    graph, image = state.graph, pairs | {y: x for x, y in pairs.items()}
    if image.keys() & state.observed or any(graph[x].is_periodic for x in image):
        return False
    touched = {*image, *graph.of_kind(INSPECTION)}
    for name in image:
        touched.update(graph.parents[name], (event for event, _ in graph.dependents[name]))
        if graph[name].kind == INSPECTION:
            touched.update(x for x, node in graph.nodes.items() if name in node.inspections)
    number = defaultdict[str, int](count().__next__)
    return all(
        described(graph, name, lambda x: number[image.get(x, x)])
        == described(graph, image.get(name, name), number.__getitem__)
        for name in touched
    )


def _exchange(state: State, pairs: dict[str, str]) -> Iterator[Assignment]:
    """Compare and exchange: swap the paired variables if the second's key is greater."""
    held, flag = state.roles[_SCRATCH].values()
    variables = [
        (variable, state.roles[y][role])
        for x, y in pairs.items()
        for role, variable in state.roles[x].items()
    ]
    sizes = [state.highs[variable.value] + 1 for variable, _ in variables]
    keys = (_key(side, sizes) for side in zip(*variables, strict=True))
    yield flag.value, bit(op("<", *keys))
    swap = op("=", flag, 1)
    for a, b in variables:
        yield held.value, a
        yield a.value, cases(swap, b, a)
        yield b.value, cases(swap, held, b)


def _key(variables: tuple[Expression, ...], sizes: list[int]) -> Expression:
    """A mixed-radix sort key, from as many variables as a double holds exactly."""
    terms, stride = [], 1
    for variable, size in zip(variables, sizes, strict=True):
        if stride * size > 2**52:
            break
        terms.append(op("*", variable, stride))
        stride *= size
    return typed.total(terms)


def signature(graph: Graph, root: str) -> Hashable:
    """A key that is equal only for isomorphic modules."""
    number = {name: i for i, name in enumerate(closure([root], graph.influences))}
    ranked = [(graph[x].rank, 0) for x in number if graph.rivals(x) or graph[x].event._is_drawn]
    ranked += [link.rank for name in number for link in graph[name].links]
    order = tuple(sorted(range(len(ranked)), key=ranked.__getitem__))
    return order, *(described(graph, name, number.__getitem__) for name in number)
