"""The static gates of a fault tree, as a decision diagram over independent leaves.

A leaf is a basic event with a closed form, or a dynamic module. The root fails at the sum, over the
leaves, of the rate at which one fails times the probability that it is critical.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial
from itertools import product

import numpy as np

from sparsezv.linalg import extended
from sparsezv.linalg.rounding import UNIT
from sparsezv.models.trees.graph import Graph
from sparsezv.models.trees.lowered import Lowered
from sparsezv.models.trees.lowering import Form
from sparsezv.models.trees.modules import Cut
from sparsezv.models.trees.symmetry import signature
from sparsezv.routes.options import Options
from sparsezv.runtime.progress import checkpoint, grace
from sparsezv.runtime.types import Extended, Floats

from . import closed_forms
from .criticality import Criticality
from .diagram import Diagram, diagram_of, probabilities
from .logs import DOWN, HIGH, LOW, UP, outward, seen_from
from .parts import Module, Part, Studies
from .quadrature import Factor

_BATCH = 2**17  # leaves times times; their four bounds then take 8 MB


def exponentials(logs: Floats) -> Extended:
    return extended.exp(logs.ravel()).reshape(logs.shape)


class Gates(Part):
    """`copies` has each distinct module, with its places among the leaves. `plain` are the places
    of the `events`."""

    def __init__(self, cut: Cut, ever: bool, form: Form, studies: Studies) -> None:
        self.cut, self._ever, self._form, self._studies = cut, ever, form, studies
        self.plain, copies = list[int](), defaultdict[Hashable, list[int]](list)
        for i, name in enumerate(cut.leaves):
            if closed_forms.has_one(cut.graph[name], ever) and not cut.graph.restrictions[name]:
                self.plain.append(i)
            else:
                copies[signature(cut.graph, name)].append(i)
        self.events = [cut.graph[cut.leaves[i]].event for i in self.plain]
        self.copies = [(self.module(cut.graph, cut.leaves[x[0]]), x) for x in copies.values()]

    def module(self, graph: Graph, root: str) -> Module:
        graph = graph.part(root)
        model = partial(Lowered, graph, {"down": root}, self._form)
        return Module(model, "down", self._ever or root not in graph.recovering, self._studies)

    def modules(self) -> Iterator[Module]:
        return (module for module, _ in self.copies)

    @cached_property
    def diagram(self) -> Diagram:
        return diagram_of(self.cut)

    @cached_property
    def criticality(self) -> Criticality:
        return Criticality(self.cut)

    def method(self) -> str:
        own = "decision diagram" if self.cut.gates else "" if self.copies else "closed form"
        names = {own}.union(*(module.methods for module in self.modules())) - {""}
        return " + ".join(sorted(names, key=lambda name: (name != "regeneration", name)))

    def _share(self, options: Options) -> Options:
        """The errors of all copies of all modules may add up."""
        return options.but(rtol=options.rtol / max(len(self.cut.leaves) - len(self.plain), 1))

    def leaf_logs(self, times: Floats, own: list[Floats]) -> Floats:
        """`own` has those of the modules. The last two axes are for the leaves and the times."""
        logs = np.empty((2, 2, len(self.cut.leaves), times.size))
        logs[:, :, self.plain] = closed_forms.log_probabilities(self.events, times, self._ever)
        for (_, places), found in zip(self.copies, own, strict=True):
            logs[:, :, places] = found[:, :, None]
        return outward(logs)  # which allows for taking the exponential

    def log_probabilities(
        self,
        times: Floats,
        options: Options,
        of_module: Callable[[Module, Floats, Options], Floats] = Module.log_probabilities,
    ) -> Floats:
        diagram, step = self.diagram, _BATCH // len(self.cut.leaves) + 1
        own = [of_module(module, times, self._share(options)) for module in self.modules()]
        found = np.empty((2, 2, times.size), complex)
        for first in range(0, times.size, step):
            some = slice(first, first + step)
            logs = self.leaf_logs(times[some], [x[:, :, some] for x in own])
            for side in UP, DOWN:
                weights = exponentials(outward(seen_from(side, logs)).transpose(3, 0, 1, 2))
                for (i, leaves), end in product(enumerate(weights, first), (LOW, HIGH)):
                    with grace():
                        checkpoint(f"evaluating the decision diagram at time {times[i]:g}")
                    values = probabilities(diagram, leaves[DOWN, end], leaves[UP, end], side)
                    found[side, end, i] = values[diagram.roots[0]]
        logs = outward(extended.log(found) + np.array([[-1], [1]]) * diagram.rounding)
        for side in UP, DOWN:
            logs[side][:, logs[1 - side, HIGH] == -math.inf] = 0.0
        return np.minimum(logs, 0.0)

    @cached_property
    def _changing(self) -> tuple[dict[int, tuple[float, float]], list[tuple[Module, list[int]]]]:
        """The leaves that change with time: those of two states with their rates, and the rest."""
        simple, others = {}, list(self.copies)
        for i, event in zip(self.plain, self.events, strict=True):
            if event._is_drawn or not event._is_markov:
                continue
            if event.phases == 1 and event.probability is None:
                simple[i] = event._rate, event.repair_rate
            else:
                others.append((self.module(self.cut.graph, self.cut.leaves[i]), [i]))
        return simple, others

    def factors(self, options: Options) -> list[Factor]:
        simple, others = self._changing
        return [Factor(x, x + y, 1, True) for x, y in simple.values()] + [
            Factor.of(module.chain(options))._replace(copies=len(places))
            for module, places in others
        ]

    def log_rates(self, side: int, times: Floats, options: Options) -> Floats:
        """Only of failing. An event of any other distribution must not fail at these `times`."""
        assert side == DOWN
        (simple, others), criticality = self._changing, self.criticality
        own = [module.log_probabilities(times, self._share(options)) for module in self.modules()]
        failing = [(x.log_rates(DOWN, times, options), places) for x, places in others]
        with np.errstate(divide="ignore"):
            log_simple = np.log([rate for rate, _ in simple.values()])
        found = np.empty((2, times.size))
        for k in range(times.size):
            with grace():
                checkpoint(f"finding the failure frequency at time {times[k]:g}")
            logs = self.leaf_logs(times[k : k + 1], [x[:, :, k : k + 1] for x in own])[..., 0]
            rates = np.full(logs.shape[1:], -math.inf)
            rates[:, list(simple)] = logs[UP][:, list(simple)] + log_simple
            for each, places in failing:
                rates[:, places] = each[:, k : k + 1]
            leaves, rates = exponentials(logs), outward(rates[None])[0]
            for end in LOW, HIGH:
                found[end, k] = criticality.total(leaves[UP, end], leaves[DOWN, end], rates[end])
        found += np.array([[-1], [1]]) * criticality.rounding
        return np.asarray(outward(found[None], 16 * UNIT)[0])
