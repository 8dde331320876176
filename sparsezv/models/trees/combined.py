"""The chances that a root is up and is down, from those of its leaves. See `laws` for the form."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from sparsezv.linalg import extended
from sparsezv.models.unbuilt import Effort
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Extended, Floats

from . import laws
from .diagram import Diagram, chances, diagram_of
from .graph import Graph
from .laws import DOWN, HIGH, LOW, UP, outward
from .leaves import Module
from .lowering import Form, periodic_inspections
from .modules import Cut
from .periodic import Periodic
from .symmetry import signature

_BATCH = 2**17  # leaves times times


def widened(logs: Floats) -> Extended:
    return extended.exp(logs.ravel()).reshape(logs.shape)


class Combined:
    """`modules` has each distinct one, with the places of its copies among the leaves."""

    def __init__(self, cut: Cut, ever: bool, form: Form, effort: Effort) -> None:
        self.cut, self._ever, self._options = cut, ever, (form, effort)
        self.plain, copies = list[int](), defaultdict[Hashable, list[int]](list)
        for i, name in enumerate(cut.leaves):
            if laws.has_closed_form(cut.graph[name], ever) and not cut.graph.restrictions[name]:
                self.plain.append(i)
            else:
                copies[signature(cut.graph, name)].append(i)
        self.events = [cut.graph[cut.leaves[i]].event for i in self.plain]
        self.modules = [(self.module(cut.graph, cut.leaves[x[0]]), x) for x in copies.values()]

    def module(self, graph: Graph, root: str) -> Module:
        graph = graph.part(root)
        kind = Periodic if periodic_inspections(graph) else Module
        return kind(graph, root, self._ever, *self._options)

    @cached_property
    def diagram(self) -> Diagram:
        return diagram_of(self.cut)

    def methods(self) -> set[str]:
        own = "decision diagram" if self.cut.gates else "" if self.modules else "closed form"
        return {own}.union(*(module.methods for module, _ in self.modules)) - {""}

    def share(self, rtol: float) -> float:
        """The errors of all copies of all modules may add up."""
        return rtol / (4 * max(len(self.cut.leaves) - len(self.plain), 1))

    def leaf_logs(self, times: Floats, own: list[Floats]) -> Floats:
        """`own` has those of the modules. The last two axes are for the leaves and the times."""
        logs = np.empty((2, 2, len(self.cut.leaves), times.size))
        logs[:, :, self.plain] = laws.log_chances(self.events, times, self._ever)
        for (_, places), found in zip(self.modules, own, strict=True):
            logs[:, :, places] = found[:, :, None]
        return outward(logs)  # which allows for taking the exponential

    def log_chances(
        self,
        times: Floats,
        rtol: float,
        of_module: Callable[[Module, Floats, float], Floats] | None = None,
    ) -> Floats:
        of_module = of_module or (lambda module, *rest: module.log_chances(*rest))
        own = [of_module(module, times, self.share(rtol)) for module, _ in self.modules]
        found, step = np.empty((2, 2, times.size), complex), _BATCH // len(self.cut.leaves) + 1
        for first in range(0, times.size, step):
            some = slice(first, first + step)
            logs = self.leaf_logs(times[some], [x[:, :, some] for x in own])
            for i, leaves in enumerate(widened(logs.transpose(3, 0, 1, 2)), first):
                checkpoint(f"evaluating the decision diagram at time {times[i]:g}")
                for side, end in (UP, LOW), (UP, HIGH), (DOWN, LOW), (DOWN, HIGH):
                    values = chances(self.diagram, leaves[DOWN, end], leaves[UP, end], side)
                    found[side, end, i] = values[self.diagram.roots[0]]
        logs = outward(extended.log(found) + np.array([[-1], [1]]) * self.diagram.rounding)
        for side in UP, DOWN:
            logs[side][:, logs[1 - side, HIGH] == -math.inf] = 0.0
        return np.minimum(logs, 0.0)
