"""The properties that a tree's modules answer, and their answers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.errors import SolveError
from sparsezv.exact.solution import Solution, solution
from sparsezv.expressions.syntax import Expression
from sparsezv.linalg import extended
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.rounding import UNIT
from sparsezv.linalg.solver import Log
from sparsezv.models.unbuilt import Effort
from sparsezv.runtime.types import Floats

from .combined import Combined
from .graph import VOTE, Graph, Node
from .laws import DOWN, has_closed_form
from .lowering import Form, periodic_inspections
from .mean_time import log_mean_time
from .modules import Cut, cut
from .periodic import Periodic


class Question(NamedTuple):
    """The chance that `root` is on `side` at `time`, or has `ever` been down by then. Without a
    time, the mean time until it is down."""

    graph: Graph
    root: str
    side: int
    ever: bool
    time: float | None

    def opposite(self) -> "Question":
        return self._replace(side=1 - self.side)


def question_of(
    graph: Graph,
    names: Mapping[str, str],
    measure: measures.Measure,
    written_out: Callable[[Any], Expression | None],
) -> Question | None:
    """None unless the measure asks about elements that are joined by & and | alone."""
    states = getattr(measure, "target", getattr(measure, "states", None))
    if getattr(measure, "after_step", False) or getattr(measure, "avoid", None) is not None:
        return None
    if (condition := written_out(states)) is None:
        return None
    side, nodes = DOWN, dict(graph.nodes)
    while condition.op == "!":
        side, condition = 1 - side, condition.args[0]
    if not all(
        x.op in ("&", "|") or (x.op == "label" and x.value in names) for x in condition.nodes()
    ):
        return None

    def node_for(x: Expression) -> str:
        if x.op == "label":
            return names[x.value]
        children = tuple(dict.fromkeys(map(node_for, x.args)))
        nodes[name := f'"{len(nodes)}'] = Node(VOTE, children, 1 if x.op == "|" else len(children))
        return name

    root = node_for(condition)
    graph = Graph(nodes).part(root)
    lasts = root not in graph.recovering
    match measure:
        case measures.MeanTime() if side == DOWN:
            return Question(graph, root, side, True, None)
        case measures.LongRun():
            return Question(graph, root, side, lasts, math.inf)
        case measures.Reach(start=start, horizon=time) | measures.Stay(start=start, horizon=time):
            if (side == DOWN) == isinstance(measure, measures.Reach) and (lasts or not start):
                return Question(graph, root, side, True, time)
            if start == time:
                return Question(graph, root, side, lasts, time)
    return None


def combined_for(question: Question, form: Form, effort: Effort) -> Combined | None:
    """None where one chain for all of it is the better way."""
    graph, root, _, ever, time = question
    parts = cut(graph, root, ever=ever)
    modules = [x for x in parts.leaves if not has_closed_form(parts.graph[x], ever)]
    periodic = [x for x in modules if periodic_inspections(parts.graph.part(x))]
    cyclic = time is None and any(parts.graph.part(name).recovering for name in modules)
    in_step = time == math.inf and not ever and len(periodic) > 1  # so their shares do not multiply
    if cyclic or in_step or (modules and len(parts.leaves) == 1):
        if not periodic:
            return None
        parts = Cut(graph, root, [root], [])
    return Combined(parts, ever, form, effort)


def chances(combined: Combined, side: int, times: Floats, rtol: float) -> list[Solution]:
    try:
        logs = combined.log_chances(times, rtol)[side]
    except SolveError as error:  # its bounds are those of one module
        raise error.within(0.0, 1.0) from None
    return [from_logs(combined, low, high, rtol, True) for low, high in logs.T.tolist()]


def mean_time(combined: Combined, rtol: float) -> Solution:
    try:
        if periodic := [x for x, _ in combined.modules if isinstance(x, Periodic)]:
            low, high = periodic[0].log_mean_time(rtol)
        else:
            low, high = log_mean_time(combined, rtol)
    except SolveError as error:
        raise error.within(0.0, math.inf) from None
    found = from_logs(combined, low, high, rtol, False)
    return found if periodic else replace(found, method=found.method + " + quadrature")


def from_logs(
    combined: Combined, low: float, high: float, rtol: float, is_chance: bool
) -> Solution:
    log = Log()
    log.ran.update(combined.methods())
    log.obstacles.update(module.obstacle for module, _ in combined.modules if module.obstacle)
    if low == high and (low == 0 or math.isinf(low)):
        value = Enclosure.of(math.exp(low))
    elif high - low < 1:
        middle = (low + high) / 2
        error = (high - low) / 2 + 4 * UNIT * (1 + abs(middle))
        value = Enclosure.around(extended.exp(np.array([middle])), error)
    else:
        with np.errstate(over="ignore"):
            lower, upper = np.exp([low - 1e-12, high + 1e-12]).tolist()
        upper = min(math.nextafter(upper, math.inf), 1.0 if is_chance else math.inf)
        raise log.failure(rtol).within(math.nextafter(lower, 0), upper)
    return solution([value], None, rtol, log, is_probability=is_chance)
