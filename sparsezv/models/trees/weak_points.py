"""Minimal cut sets, and the importance of each event, at one time or in the long run."""

import heapq
import math
from collections.abc import Iterator
from itertools import count, islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sparsezv.errors import SolveError
from sparsezv.exact.curves import distribution
from sparsezv.exact.stationary import stationary
from sparsezv.linalg import extended
from sparsezv.models.importance import Importance, Ranked, difference, ranked
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats

from .combined import Combined, widened
from .deciding import Deciding
from .diagram import Diagram, chances, listed, with_room
from .elements import BasicEvent
from .graph import EVENT, FORCED, Graph
from .laws import DOWN, HIGH, LOW
from .leaves import LABEL
from .lowered import Lowered
from .lowering import Form, combinations_of, program_of
from .periodic import Periodic
from .symmetry import signature

_RTOL = 1e-9
_MAX_TRACED = 2**17  # combinations of a module's events
#: Sets of events, each with the logarithm of its chance.
_Ways: TypeAlias = list[tuple[tuple[str, ...], float]]


class CutSet(NamedTuple):
    """`probability` is that they have all failed and so has the top; `share` is over the top's."""

    events: tuple[str, ...]
    probability: float
    share: float


def _at(combined: Combined, time: float) -> tuple[Floats, float]:
    """The logarithms of the chances of the leaves, by `UP` and `DOWN`; and that of the root."""
    times = np.array([time])
    own = [module.log_chances(times, _RTOL) for module, _ in combined.modules]
    logs = combined.leaf_logs(times, own)[..., 0]
    if (logs[DOWN, LOW] < logs[DOWN, HIGH] - 1e-6).any():
        raise SolveError("the chance of a module is not known to six digits")
    up, down = widened(logs := logs.mean(axis=1))
    root = chances(combined.diagram, down, up, DOWN)[combined.diagram.roots]
    return logs, float(extended.log(root)[0])


def _shown(name: str) -> str:
    return name.partition('"')[0] or "the top"


def cut_sets(combined: Combined, most: int, time: float) -> Ranked:
    logs, log_top = _at(combined, time)
    graph, leaves = combined.cut.graph, combined.cut.leaves
    ways: dict[int, _Ways] = {
        i: [((x.name,), float(logs[DOWN, i]))]
        for i, x in zip(combined.plain, combined.events, strict=True)
    }
    for module, places in combined.modules:
        for i in places:
            inner = None if isinstance(module, Periodic) else _ways(graph, leaves[i], time)
            ways[i] = (
                [((f"[{_shown(leaves[i])}]",), float(logs[DOWN, i]))] if inner is None else inner
            )
    found = islice(_likeliest(_minimal(combined.diagram), ways), most)
    rows = tuple(CutSet(names, math.exp(log), math.exp(log - log_top)) for names, log in found)
    return Ranked(time, math.exp(log_top), rows, "minimal cut sets")


def _ways(graph: Graph, root: str, time: float) -> _Ways | None:
    """The least sets of events that are broken while a module is down; None if it is too large."""
    if combinations_of(graph := graph.part(root)) > _MAX_TRACED:
        return None
    chain = Lowered(program_of(graph, {LABEL: root}, Form(reduced=False, traced=True))).chain()
    found = stationary(chain) if time == math.inf else distribution(chain, time)
    events, down = graph.of_kind(EVENT), chain.labels[LABEL]
    broken = sum(
        chain.variables[f"{x}.broken"][down].astype(int) << i for i, x in enumerate(events)
    )
    ways, left = [], np.unique(broken)
    while left.size:  # the least number is a set with no subset
        total = float(np.logaddexp.reduce(found.log_values[down][broken & left[0] == left[0]]))
        ways.append(
            (tuple(graph[x].event.name for i, x in enumerate(events) if left[0] >> i & 1), total)
        )
        left = left[left & left[0] != left[0]]
    return ways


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


def _likeliest(sets: Diagram, ways: dict[int, _Ways]) -> Iterator[tuple[tuple[str, ...], float]]:
    """Best first. The best way on from each node is known, so no path is begun in vain."""
    leaf, high, low, (root,) = (x.tolist() for x in sets)
    likeliest = {i: max((log for _, log in x), default=-math.inf) for i, x in ways.items()}
    best, ties = [-math.inf, 0.0], count(0, -1)
    for i in range(2, len(leaf)):
        best.append(max(likeliest[leaf[i]] + best[high[i]], best[low[i]]))
    # What a path loses against the best one is exactly 0 on the best way on, so ties go deep.
    waiting: list[tuple[Any, ...]] = [(0.0, 0, root, (), 0.0)] if best[root] > -math.inf else []
    while waiting:
        checkpoint("listing the minimal cut sets")
        lost, _, i, names, log = heapq.heappop(waiting)
        if i == 1:
            yield names, float(log)
            continue
        for onward, more, gain in [
            (low[i], (), 0.0),
            *((high[i], *x) for x in ways[leaf[i]][::-1]),
        ]:
            if (loss := best[i] - (gain + best[onward])) < math.inf:
                heapq.heappush(waiting, (lost + loss, next(ties), onward, names + more, log + gain))


def importance(combined: Combined, time: float) -> Ranked:
    logs, log_top = _at(combined, time)
    graph, leaves = combined.cut.graph, combined.cut.leaves
    critical, rows, known = Deciding(combined.cut).by_leaf(*widened(logs)), [], dict[Any, float]()

    def top_with(i: int, chance: float) -> float:
        """Over its own chance, when leaf `i` has another."""
        up, down = widened(logs)
        with np.errstate(divide="ignore"):
            up[i], down[i] = widened(np.log([1 - chance, chance]))
        root = chances(combined.diagram, down, up, DOWN)[combined.diagram.roots]
        return math.exp(extended.log(root)[0] - log_top)

    def chance_with(root: str, name: str, event: BasicEvent) -> float:
        changed = Graph({**graph.nodes, name: graph[name]._replace(event=event, inspections=())})
        if (key := signature(changed, root)) not in known:
            found = combined.module(changed, root).log_chances(np.array([time]), _RTOL)
            known[key] = math.exp(found[DOWN].mean())
        return known[key]

    for i, root in enumerate(leaves):
        for name in (x for x in graph.part(root).of_kind(EVENT) if not x.endswith(FORCED)):
            event, swing, never, relief = graph[name].event, 1.0, 0.0, math.exp(logs[DOWN, i])
            if name != root or i not in combined.plain:
                failed = BasicEvent(event.name, probability=1, coverage=event.coverage)
                never = chance_with(root, name, BasicEvent(event.name, failure_rate=0))
                swing = difference(chance_with(root, name, failed), never, _RTOL)
                relief = difference(relief, never, _RTOL)
            weight = math.exp(min(critical[i] - log_top, 700)) if log_top > -math.inf else 0.0
            share = weight * relief
            left = 1 - share if share < 0.5 else top_with(i, min(never, 1.0))
            birnbaum = math.exp(critical[i]) * swing
            rows.append(Importance.of(event.name, birnbaum, share, left + weight * swing, left))
    return ranked(time, math.exp(log_top), rows)
