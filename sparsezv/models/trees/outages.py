"""How often the root goes down, and for how long.

Leaves are independent, so the root fails at the sum, over the leaves, of the rate at which one
fails times the chance that it decides the root. Over a mission, that rate or the chance of being
down is integrated; or if the tree is small, it is one chain.
"""

import math
from functools import partial

import numpy as np

from sparsezv import measures
from sparsezv.errors import InputError
from sparsezv.exact import curves
from sparsezv.exact.outages import Outages, on_chain, rates_into
from sparsezv.exact.quadrature import Factor, integral
from sparsezv.exact.solution import Solution, between, certified
from sparsezv.linalg.rounding import UNIT
from sparsezv.models.unbuilt import Effort
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats

from . import questions
from .combined import Combined, widened
from .deciding import Deciding
from .graph import Graph
from .laws import DOWN, HIGH, LOW, UP, logs_of, outward
from .leaves import LABEL, Module
from .lowering import Form, combinations_of, periodic_inspections
from .modules import Cut
from .periodic import Periodic
from .questions import Question

_ONE_CHAIN = 2**10  # combinations of the events


def of(graph: Graph, root: str, asked: Outages, form: Form, effort: Effort) -> Solution:
    """The time in the long run is a chance, and is not asked here."""
    asked, rtol, is_mission = asked._replace(states=LABEL), effort.rtol, asked.horizon < math.inf
    if asked.counted and not is_mission and root not in graph.recovering:
        return between(0, 0, "closed form")
    combined = questions.combined_for(Question(graph, root, DOWN, False, math.inf), form, effort)
    if lawless := [x.where for x in graph.nodes.values() if not x.event._is_markov and is_mission]:
        if not (combined and asked.counted) or root in graph.recovering:
            raise InputError(f"{lawless[0]}: a Weibull or log-normal event rules this figure out")
        start, end = questions.chances(combined, DOWN, np.array([0, asked.horizon]), rtol / 8)
        ends = (
            (end.lower - start.upper) * (1 - 2 * UNIT),
            (end.upper - start.lower) * (1 + 2 * UNIT),
        )
        return certified(between(max(ends[0], 0), ends[1], end.method), rtol)
    is_one = combinations_of(graph) <= _ONE_CHAIN or periodic_inspections(graph)
    if combined and not (is_mission and is_one) and len(combined.cut.leaves) > 1:
        return _from_leaves(combined, asked, rtol)
    whole = Combined(Cut(graph, root, [root], []), False, form, effort)
    module = whole.modules[0][0] if whole.modules else whole.module(graph, root)
    if not isinstance(module, Periodic):
        return on_chain(module.whole_chain(), asked, rtol)
    module.counts = asked.counted
    low, high = module.log_outages(asked, rtol).tolist()
    return questions.from_logs(whole, low, high, rtol, False)


def _from_leaves(combined: Combined, asked: Outages, rtol: float) -> Solution:
    leaves = _Leaves(combined, asked.horizon < math.inf)
    log_rates = partial(leaves.log_rates, Deciding(combined.cut)) if asked.counted else None
    if log_rates and asked.horizon == math.inf:
        low, high = log_rates(np.array([math.inf]), rtol)[:, 0].tolist()
        return questions.from_logs(combined, low, high, rtol, False)

    def bounds_at(times: Floats) -> Floats:
        logs = log_rates(times, rtol) if log_rates else combined.log_chances(times, rtol)[DOWN]
        return np.asarray(np.exp(outward(logs[None])[0]))

    factors = leaves.factors()
    most = sum(x.copies * x.fastest for x in factors) if asked.counted else 1.0
    ends = integral(bounds_at, factors, most or 1.0, asked.horizon, rtol)
    return certified(between(*ends, " + ".join([*sorted(combined.methods()), "quadrature"])), rtol)


class _Leaves:
    """Each has two states and a closed form, or else a chain. In the long run, one that is never
    repaired needs neither."""

    def __init__(self, combined: Combined, is_mission: bool) -> None:
        self._combined, graph = combined, combined.cut.graph
        self._simple, self._modules = dict[int, tuple[float, float]](), list(combined.modules)
        for i, event in zip(combined.plain, combined.events, strict=True):
            if event._is_drawn or (not is_mission and not event.repair_rate):
                continue
            if event.phases == 1 and event.probability is None:
                self._simple[i] = event._rate, event.repair_rate
            else:
                self._modules.append((combined.module(graph, combined.cut.leaves[i]), [i]))
        for module, _ in self._modules:
            if isinstance(module, Periodic):
                module.counts = True

    def factors(self) -> list[Factor]:
        simple = [Factor(x, x + y, 1, True) for x, y in self._simple.values()]
        return simple + [Factor.of(x.whole_chain(), len(places)) for x, places in self._modules]

    def log_rates(self, deciding: Deciding, times: Floats, rtol: float) -> Floats:
        """Bounds on the rate at which the root fails, at each time."""
        combined, share = self._combined, self._combined.share(rtol) / 2
        own = [module.log_chances(times, share) for module, _ in combined.modules]
        failing = [(_log_rates(x, times, rtol / 8), places) for x, places in self._modules]
        with np.errstate(divide="ignore"):
            log_simple = np.log([rate for rate, _ in self._simple.values()])
        found, simple = np.empty((2, times.size)), list(self._simple)
        for k in range(times.size):
            checkpoint(f"finding the failure frequency at time {times[k]:g}")
            logs = combined.leaf_logs(times[k : k + 1], [x[:, :, k : k + 1] for x in own])[..., 0]
            rates = np.full(logs.shape[1:], -math.inf)
            rates[:, simple] = logs[UP][:, simple] + log_simple
            for each, places in failing:
                rates[:, places] = each[:, k : k + 1]
            chances, rates = widened(logs), outward(rates[None])[0]
            for end in LOW, HIGH:
                found[end, k] = deciding.total(chances[UP, end], chances[DOWN, end], rates[end])
        found += np.array([[-1], [1]]) * deciding.rounding
        return np.asarray(outward(found[None], 16 * UNIT)[0])


def _log_rates(module: Module, times: Floats, rtol: float) -> Floats:
    """At which a module fails; `times` are finite, or else just the long run."""
    asked = Outages(LABEL, counted=True)
    if times[0] == math.inf and module.ever:
        return np.full((2, 1), -math.inf)
    if isinstance(module, Periodic):
        return module.log_outages(asked, rtol)[:, None]
    chain = module.whole_chain()
    if times[0] == math.inf:
        return logs_of([on_chain(chain, asked, rtol)])
    rates, slack = rates_into(chain, chain.labels[LABEL])
    found = curves.curve(chain, measures.Instant(rates, 0), times, rtol, None)
    return np.asarray(logs_of(found.points) + np.array([[-slack], [slack]]))
