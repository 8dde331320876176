"""Stratification by the number of uniformized jumps: likely counts are summed, others drawn."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsezv.errors import SamplerError
from sparsezv.runtime.types import Floats, Ints

from ..stored import Stored
from ..streams import uniforms
from .schedule import Paths, PhaseGraph
from .stages import poisson_logs
from .weights import Counts, Row, averaged

_MAX_JUMPS = 1e5  # the work of the weights grows as their power 1.5
_NEVER = 1e-20  # a uniform number has 52 bits


class Rule(NamedTuple):
    rate: float
    terminal: Floats
    copies: int
    splits: int
    split_at: int


@dataclass(frozen=True, eq=False)
class Strata(Stored):
    """The counts up to some number are summed over in `summed`; one of the others is drawn."""

    summed: Row
    prob: float  # of the others
    others: Floats  # the probability of each count, or 0 if it is summed over
    counts: Counts

    @classmethod
    def of(cls, phase: PhaseGraph, G: Floats, rate: float, until: float, likely: float) -> "Strata":
        if rate * until > _MAX_JUMPS:
            raise SamplerError(
                f'the uniformized chain would take {rate * until:.2g} steps; use "path"'
            )
        probs = np.exp(poisson_logs(rate * until))
        likely = int(min(likely, probs.size - 1))
        others = probs * (np.arange(probs.size) > likely)
        cumulative = np.cumsum(others)
        top = max(int(np.searchsorted(cumulative, cumulative[-1])), likely)
        counts = Counts.of(top, phase.duration, until, phase.discount, G)
        return cls(
            averaged(counts, probs[: likely + 1], top + 1),
            float(cumulative[-1]),
            others,
            counts,
        )

    def allocated(self, paths: Paths) -> Iterator[tuple[Row, Ints]]:
        """Draw a count for each path. Yield the weights for each count, and its paths."""
        if not self.prob:
            yield self.summed, np.arange(paths.state.size)
            return
        drawn = np.searchsorted(np.cumsum(self.others), uniforms(paths.stream) * self.prob)
        for m, row in self.counts.rows(int(drawn.min())):
            if (chosen := np.flatnonzero(drawn == m)).size:
                yield self._with(row), chosen

    def rows(self) -> Iterator[tuple[float, Row]]:
        """The probability of each count that can be drawn, and its weights."""
        if not self.prob:
            yield 1.0, self.summed
            return
        probs = self.others / self.prob
        for m, row in self.counts.rows(int((probs > _NEVER).argmax())):
            yield float(probs[m]), self._with(row)

    def _with(self, row: Row) -> Row:
        pairs = zip(self.summed, row, strict=True)
        return Row(*(a[: b.size] + self.prob * b for a, b in pairs))
