"""Bounds on a truncated sum of nonnegative terms: the part kept, and a bound on the rest."""

import math
from typing import Any, NamedTuple

import numpy as np

from sparsezv.linalg import extended
from sparsezv.runtime.types import Floats

from ..enclosure import Enclosure
from ..rounding import TINY

#: Added to a logarithm that must be an upper bound. It covers all rounding in forming it.
MARGIN = 0.05


class Bracket(NamedTuple):
    """The truth is `kept` plus something between 0 and ``exp(log_gap)``."""

    kept: Enclosure
    log_gap: Floats

    @classmethod
    def of(cls, kept: Enclosure) -> "Bracket":
        return cls(kept, np.full(len(kept), -math.inf))

    def plus(self, other: "Bracket") -> "Bracket":
        return Bracket(self.kept + other.kept, np.logaddexp(self.log_gap, other.log_gap))

    def widened(self, log_gap: Floats | float) -> "Bracket":
        return Bracket(self.kept, np.logaddexp(self.log_gap, log_gap))

    def at(self, where: Any) -> "Bracket":
        return Bracket(self.kept[where], np.atleast_1d(self.log_gap[where]))

    def log_upper(self) -> Floats:
        upper: Floats = np.logaddexp(
            extended.log(self.kept.values) + self.kept.errors, self.log_gap
        )
        return upper + MARGIN

    def enclosure(self) -> Enclosure:
        """An entry that is all gap is unknown."""
        with np.errstate(invalid="ignore", over="ignore"):
            share = np.exp(self.log_gap + MARGIN - extended.log(self.kept.values))
        errors = self.kept.errors + np.where(self.log_gap > -math.inf, share + TINY, 0.0)
        return Enclosure(np.where(errors < math.inf, self.kept.values, extended.ONE), errors)

    def lacks_range(self, tol: float) -> bool:
        """Whether only the gap stands between some entry and the tolerance."""
        return self.kept.error <= tol < self.enclosure().error

    def folded(self, most: float) -> "Bracket":
        """Gaps up to `most` times their values become relative errors, which later sums keep."""
        whole = self.enclosure()
        small = whole.errors <= self.kept.errors + most
        errors = np.where(small, whole.errors, self.kept.errors)
        return Bracket(
            Enclosure(self.kept.values, errors), np.where(small, -math.inf, self.log_gap)
        )

    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = self.kept.bounds()
        with np.errstate(over="ignore"):
            widened = np.nextafter(upper + np.exp(self.log_gap + MARGIN), math.inf)
        return lower, np.where(self.log_gap > -math.inf, widened, upper)
