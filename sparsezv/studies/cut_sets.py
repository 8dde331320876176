"""Minimal cut sets, and the importance of each event, at one time or in the long run."""

import heapq
import math
from collections.abc import Iterator
from itertools import count, islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sparsezv.errors import SolveError, whole_number
from sparsezv.exact.curves import state_probabilities
from sparsezv.linalg import extended
from sparsezv.models.trees.elements import BasicEvent
from sparsezv.models.trees.graph import EVENT, FORCED, Graph
from sparsezv.models.trees.lowered import Lowered
from sparsezv.models.trees.lowering import Form, combinations_of, periodic_inspections
from sparsezv.models.trees.modules import Cut, cut
from sparsezv.models.trees.symmetry import signature
from sparsezv.models.trees.tree import FaultTree
from sparsezv.routes.independent.diagram import Diagram, listed, probabilities, with_room
from sparsezv.routes.independent.gates import Gates, exponentials
from sparsezv.routes.independent.logs import DOWN, HIGH, LOW
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats

from .ranking import Importance, Ranked, difference, ranked
from .subject import telling_time

_OPTIONS = Options(1e-9)  # differences of such values still have some digits
_MAX_TRACED = 2**17  # combinations of a module's events; unmerged, so many take a few seconds
#: Sets of events, each with the logarithm of its probability.
_Sets: TypeAlias = list[tuple[tuple[str, ...], float]]


class CutSet(NamedTuple):
    """`probability` is that they have all failed and so has the top; `share` is over the top's."""

    events: tuple[str, ...]
    probability: float
    share: float


def _at(gates: Gates, time: float) -> tuple[Floats, float]:
    """The logarithms of the probabilities of the leaves, by `UP` and `DOWN`; and that of the
    root."""
    times = np.array([time])
    own = [module.log_probabilities(times, _OPTIONS) for module, _ in gates.copies]
    logs = gates.leaf_logs(times, own)[..., 0]
    if (logs[DOWN, LOW] < logs[DOWN, HIGH] - 1e-6).any():
        obstacle = next((x.obstacle.plain() for x in gates.modules() if x.obstacle), None)
        raise obstacle or SolveError("the probability of a module is not known to six digits")
    up, down = exponentials(logs := logs.mean(axis=1))
    root = probabilities(gates.diagram, down, up, DOWN)[gates.diagram.roots]
    return logs, float(extended.log(root)[0])


def _shown(name: str) -> str:
    return name.partition('"')[0] or "the top"


def _gates_at(tree: FaultTree, time: float | None) -> tuple[Gates, float]:
    time = telling_time(tree, "failed", time, tree._is_repairable)
    root = tree._structure[1]["failed"]
    parts = cut(tree._system, root, ever=False)
    inspected = sum(bool(periodic_inspections(parts.graph.part(x))) for x in parts.leaves)
    if time == math.inf and inspected > 1:  # they are in step, so their averages do not multiply
        parts = Cut(tree._system, root, [root], [])
    return Gates(parts, False, Form(), Study), time


def cut_sets(tree: FaultTree, n: int, time: float | None) -> Ranked:
    most, (gates, time) = whole_number(n, "the number of cut sets"), _gates_at(tree, time)
    logs, log_top = _at(gates, time)
    graph, leaves = gates.cut.graph, gates.cut.leaves
    sets_of: dict[int, _Sets] = {
        i: [((x.name,), float(logs[DOWN, i]))]
        for i, x in zip(gates.plain, gates.events, strict=True)
    }
    for _, places in gates.copies:
        for i in places:
            whole: _Sets = [((f"[{_shown(leaves[i])}]",), float(logs[DOWN, i]))]
            inner = _within(graph, leaves[i], time)
            sets_of[i] = whole if inner is None else inner
    found = islice(_most_probable(_minimal(gates.diagram), sets_of), most)
    rows = tuple(CutSet(names, math.exp(log), math.exp(log - log_top)) for names, log in found)
    return Ranked(time, math.exp(log_top), rows, "minimal cut sets")


def _within(graph: Graph, root: str, time: float) -> _Sets | None:
    """The minimal sets of events that have failed while a module is down; None if it is too large,
    or inspected at fixed times."""
    if combinations_of(graph := graph.part(root)) > _MAX_TRACED or periodic_inspections(graph):
        return None
    chain = Lowered(graph, {"down": root}, Form(reduced=False, traced=True)).chain()
    found = state_probabilities(chain, time)
    events, down = graph.of_kind(EVENT), chain.labels["down"]
    broken = sum(
        chain.variables[f"{x}.broken"][down].astype(int) << i for i, x in enumerate(events)
    )
    sets_of, left = [], np.unique(broken)
    while left.size:  # the least number is a set with no subset
        total = float(np.logaddexp.reduce(found.log_values[down][broken & left[0] == left[0]]))
        sets_of.append(
            (tuple(graph[x].event.name for i, x in enumerate(events) if left[0] >> i & 1), total)
        )
        left = left[left & left[0] != left[0]]
    return sets_of


def _minimal(diagram: Diagram) -> Diagram:
    """The minimal cut sets as a zero-suppressed diagram, in which each is a path to node 1.

    Those with a node's leaf are the minimal ones of its high side that are none of its low side."""
    from oxidd.zbdd import ZBDDManager

    def work(capacity: int) -> Diagram:
        manager = ZBDDManager(
            capacity + 2 * diagram.leaf.size + int(diagram.leaf.max()), capacity // 4, 1
        )
        manager.add_vars(int(diagram.leaf.max()) + 1)
        sets = [manager.empty(), manager.base()]
        for leaf, high, low in list(zip(*(x.tolist() for x in diagram[:3]), strict=True))[2:]:
            checkpoint("finding the minimal cut sets")
            sets.append(manager.singleton(leaf).make_node(sets[high] - sets[low], sets[low]))
        return listed([sets[diagram.roots[0]]], *sets[:2])[0]

    return with_room(work)


def _most_probable(
    sets: Diagram, sets_of: dict[int, _Sets]
) -> Iterator[tuple[tuple[str, ...], float]]:
    """Best-first search. The best completion from each node is known, so no path is a dead end."""
    leaf, high, low, (root,) = (x.tolist() for x in sets)
    greatest = {i: max((log for _, log in x), default=-math.inf) for i, x in sets_of.items()}
    best, ties = [-math.inf, 0.0], count(0, -1)
    for i in range(2, len(leaf)):
        best.append(max(greatest[leaf[i]] + best[high[i]], best[low[i]]))
    # The loss against the best path is exactly 0 along a best completion, so ties go depth first.
    waiting: list[tuple[Any, ...]] = [(0.0, 0, root, (), 0.0)] if best[root] > -math.inf else []
    while waiting:
        checkpoint("listing the minimal cut sets")
        lost, _, i, names, log = heapq.heappop(waiting)
        if i == 1:
            yield names, float(log)
            continue
        for onward, more, gain in [
            (low[i], (), 0.0),
            *((high[i], *x) for x in sets_of[leaf[i]][::-1]),
        ]:
            if (loss := best[i] - (gain + best[onward])) < math.inf:
                heapq.heappush(waiting, (lost + loss, next(ties), onward, names + more, log + gain))


def importance(tree: FaultTree, time: float | None) -> Ranked:
    gates, time = _gates_at(tree, time)
    logs, log_top = _at(gates, time)
    graph, leaves = gates.cut.graph, gates.cut.leaves
    critical, rows, known = gates.criticality.by_leaf(*exponentials(logs)), [], dict[Any, float]()

    def top_with(i: int, probability: float) -> float:
        """Over its own probability, when leaf `i` has another."""
        up, down = exponentials(logs)
        with np.errstate(divide="ignore"):
            up[i], down[i] = exponentials(np.log([1 - probability, probability]))
        root = probabilities(gates.diagram, down, up, DOWN)[gates.diagram.roots]
        return math.exp(extended.log(root)[0] - log_top)

    def probability_with(root: str, name: str, event: BasicEvent) -> float:
        changed = Graph({**graph.nodes, name: graph[name]._replace(event=event, inspections=())})
        if (key := signature(changed, root)) not in known:
            module = gates.module(changed, root)
            found = module.log_probabilities(np.array([time]), _OPTIONS)
            if module.obstacle and found[DOWN, LOW] < found[DOWN, HIGH] - 1e-6:
                raise module.obstacle.plain()
            known[key] = math.exp(found[DOWN].mean())
        return known[key]

    for i, root in enumerate(leaves):
        for name in (x for x in graph.part(root).of_kind(EVENT) if not x.endswith(FORCED)):
            event, swing, never, relief = graph[name].event, 1.0, 0.0, math.exp(logs[DOWN, i])
            if name != root or i not in gates.plain:
                failed = BasicEvent(event.name, probability=1, coverage=event.coverage)
                never = probability_with(root, name, BasicEvent(event.name, failure_rate=0))
                swing = difference(probability_with(root, name, failed), never, _OPTIONS.rtol)
                relief = difference(relief, never, _OPTIONS.rtol)
            weight = math.exp(min(critical[i] - log_top, 700)) if log_top > -math.inf else 0.0
            share = weight * relief
            left = 1 - share if share < 0.5 else top_with(i, min(never, 1.0))
            birnbaum = math.exp(critical[i]) * swing
            rows.append(Importance.of(event.name, birnbaum, share, left + weight * swing, left))
    return ranked(time, math.exp(log_top), rows)
