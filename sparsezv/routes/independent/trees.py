"""Modularization of a fault tree: which measures its static gates and its modules answer."""

import numpy as np

from sparsezv import measures
from sparsezv.errors import InputError
from sparsezv.exact.solution import Solution, between, from_logs
from sparsezv.linalg.rounding import UNIT
from sparsezv.models.trees.lowering import combinations_of, periodic_inspections
from sparsezv.models.trees.modules import cut
from sparsezv.models.trees.tree import FaultTree
from sparsezv.properties.formulas import Query
from sparsezv.routes.options import Options

from . import closed_forms
from .gates import Gates
from .logs import DOWN, UP
from .mean_time import log_mean_time
from .parts import Studies
from .values import Decomposition

#: Combinations of the events. One solve on so few is cheaper than the nodes of a quadrature.
_ONE_CHAIN = 2**10
_OTHER_MEASURE = "the measure depends on more than the states of the modules at one time"


def decomposed(tree: FaultTree, query: Query, studies: Studies) -> Decomposition | str | InputError:
    measure = query.measure
    if getattr(measure, "after_step", False) or getattr(measure, "avoid", None) is not None:
        return _OTHER_MEASURE
    if not (found := tree._gate_for(getattr(measure, "target", getattr(measure, "states", None)))):
        return "the states are not elements that are joined by & and |"
    graph, root, is_down = found
    side, lasts = DOWN if is_down else UP, root not in graph.recovering
    if (ever := _asks_for_ever(measure, is_down, lasts)) is None:
        return _OTHER_MEASURE
    parts = cut(graph, root, ever=ever)
    leaves = (x for x in parts.leaves if not closed_forms.has_one(parts.graph[x], ever))
    modules = [parts.graph.part(name) for name in leaves]
    periodic = sum(bool(periodic_inspections(x)) for x in modules)
    if isinstance(measure, measures.Outages) and measure.counted and lasts:
        return _failing_once(Gates(parts, ever, tree._form, studies))
    if modules and len(parts.leaves) == 1:
        return "the whole tree is one module"
    if isinstance(measure, measures.MeanTime) and (periodic or any(x.recovering for x in modules)):
        return "a module is repaired, and the quadrature of a mean time needs it not to be"
    if not (ever or measures.is_timed(measure)) and periodic > 1:
        return "several modules are inspected at fixed times, so their averages do not multiply"
    if isinstance(measure, measures.Outages) and measures.is_timed(measure):
        for node in (x for x in graph.nodes.values() if not x.event._is_markov):
            return InputError(f"{node.where}: a Weibull or log-normal event rules this figure out")
        if periodic or combinations_of(graph) <= _ONE_CHAIN:
            return "one chain for the whole tree is cheaper than a quadrature"
    gates = Gates(parts, ever, tree._form, studies)

    def mean_time(_: measures.Measure, options: Options) -> Solution:
        low, high = log_mean_time(gates, options).tolist()
        return from_logs(low, high, f"{gates.method()} + quadrature")

    whole = Decomposition(gates, side ^ query.negated, gates.method)
    return whole._replace(value=mean_time) if isinstance(measure, measures.MeanTime) else whole


def _asks_for_ever(measure: measures.Measure, is_down: bool, lasts: bool) -> bool | None:
    """Whether it asks if the root has been down so far, and not just at one time; None if it asks
    neither. The two are the same for a root whose failure `lasts`."""
    match measure:
        case measures.MeanTime() if is_down:
            return True
        case measures.LongRun():
            return lasts
        case measures.Outages() if is_down or not measure.counted:
            return lasts
        case measures.Reach(start=start, horizon=time) | measures.Stay(start=start, horizon=time):
            if is_down == isinstance(measure, measures.Reach) and (lasts or not start):
                return True
            if start == time:
                return lasts
    return None


def _failing_once(gates: Gates) -> Decomposition:
    """The mean number of failures is then the rise of the probability of being down."""

    def failures(measure: measures.Measure, options: Options) -> Solution:
        if not measures.is_timed(measure):
            return between(0, 0, "closed form")
        times = np.array([0, vars(measure)["horizon"]], float)
        logs = gates.log_probabilities(times, options.but(rtol=options.rtol / 32))[DOWN]
        start, end = (from_logs(low, high, "", 1) for low, high in logs.T.tolist())
        lower, upper = end.lower - start.upper, end.upper - start.lower
        return between(
            max(lower, 0) * (1 - 2 * UNIT), min(upper * (1 + 2 * UNIT), 1), gates.method()
        )

    return Decomposition(gates, DOWN, gates.method, failures)
