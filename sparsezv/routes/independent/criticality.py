"""The probability that a leaf is critical, which is its Birnbaum importance: that the path through
the diagram meets it at a node whose high side is down while its low side is not. Nothing is
subtracted."""

import math

import numpy as np

from sparsezv.linalg import extended
from sparsezv.linalg.rounding import UNIT
from sparsezv.models.trees.modules import Cut
from sparsezv.runtime.types import Extended, Floats

from .diagram import Diagram, function_of, listed, probabilities, visits, with_room
from .logs import DOWN


class Criticality:
    def __init__(self, cut: Cut) -> None:
        def work(capacity: int) -> tuple[Diagram, Diagram]:
            function = function_of(cut, capacity)
            ends = function.manager.false(), function.manager.true()
            diagram, nodes = listed([function], *ends)
            sides = (nodes[x] & ~nodes[y] for x, y in zip(diagram.high, diagram.low, strict=True))
            return diagram, listed(list(sides), *ends)[0]

        self._diagram, self._sides = with_room(work)
        #: Of `total`, in which a term passes each edge of the diagram at most once.
        self.rounding = self._sides.rounding + 6 * UNIT * self._diagram.leaf.size

    def _by_node(self, up: Extended, down: Extended) -> Floats:
        terms = extended.log(visits(self._diagram, down, up))
        return terms + extended.log(probabilities(self._sides, down, up, DOWN)[self._sides.roots])

    def by_leaf(self, up: Extended, down: Extended) -> Floats:
        """As logarithms."""
        logs = np.full(down.size, -math.inf)
        np.logaddexp.at(logs, self._diagram.leaf, self._by_node(up, down))
        return logs

    def total(self, up: Extended, down: Extended, log_weights: Floats) -> float:
        """The logarithm of their sum, with a weight for each leaf."""
        terms = self._by_node(up, down) + log_weights[self._diagram.leaf]
        if (top := float(terms.max())) == -math.inf:
            return top
        return top + math.log(np.exp(terms - top).sum())
