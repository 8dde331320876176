"""Steady-state detection with bounds: the rest of a horizon in closed form, once the chain mixes.

Let ``s = P**k 1`` be the probability of surviving ``k`` steps, ``e = P**k exit`` that of leaving in
the next, and ``y = P**k b``. Suppose that, entry by entry::

    y_low s <= y <= y_high s    and    h_low s <= e <= h_high s

As ``P >= 0`` and ``P s = s - e``, both hold for all later ``k`` too, and so::

    y_low (1 - h_high)**j s <= P**j y <= y_high (1 - h_low)**j s

The ratios close up at the pace of mixing, and keep their relative accuracy however small the hazard
``h``. Summing over ``j`` is then a closed form.
"""

import math
from concurrent.futures import Executor

import numpy as np

from sparsezv.linalg import extended
from sparsezv.runtime.types import Extended, Floats, Ints

from ..enclosure import Enclosure
from ..rounding import TINY, UNIT
from .bracket import Bracket
from .columns import Columns
from .stepping import Uniformized

_Y, _S, _E = range(3)


class Extrapolation:
    """Its `columns` are ``y``; and if any path leaves, ``s`` and ``e``."""

    def __init__(self, chain: Uniformized, b: Extended, pool: Executor) -> None:
        self._leaks = bool(chain.exit.any())
        more = [np.ones(b.size), chain.exit] if self._leaks else []
        self.columns = Columns(chain, [b, *map(extended.widen, more)], pool)
        self._ratios = self._hazards = 0.0, math.inf
        self._error = 0.0

    def compare(self, error: float) -> None:
        """`error` bounds that of the steps so far."""
        self._error = error + 8 * UNIT
        self._ratios, self._hazards = self._range(_Y), (0.0, 0.0)
        if self._leaks:
            shift = int(np.clip(self.columns.bits[_E] - self.columns.bits[_S], -5000, 5000))
            with np.errstate(over="ignore"):
                low, high = np.ldexp(self._range(_E), shift).tolist()
            self._hazards = max(low * (1 - UNIT) - TINY, 0.0), high + 1e-300

    def _column(self, c: int) -> tuple[Floats, float]:
        """The values, and on their scale the slack."""
        columns = self.columns
        if c == _S and not self._leaks:
            return np.broadcast_to(2.0**900, columns.values[_Y].size), 0.0
        with np.errstate(over="ignore"):
            slack = np.exp(columns.log_slack[c] - columns.bits[c] * extended.LOG_2)
        return columns.values[c], float(slack) + TINY * (columns.log_slack[c] > -math.inf)

    def _range(self, c: int) -> tuple[float, float]:
        (x, slack), (s, own_slack) = self._column(c), self._column(_S)
        if not s.min() > 0:
            return 0.0, math.inf
        with np.errstate(over="ignore"):
            high = float(((x + slack) / s).max()) + TINY  # these may underflow
            low = min(max(float((x / (s + own_slack)).min()) - TINY, 0.0), 1e300)
        return low * math.exp(-2 * self._error), high * math.exp(2 * self._error)

    def extrapolate(
        self, k: int, mean: float, discrete: bool, watched: Ints, running: Enclosure | None
    ) -> Bracket | None:
        """The terms with ``N >= k``. `running` is the sum so far, if the series is cumulative."""
        (low, high), (h_low, h_high) = self._ratios, self._hazards
        # With k at most half of this, P(N < k) is below exp(-0.15 mean), which is below rounding
        # even when multiplied by k. So the closed forms may sum over all N.
        if not (2 * k <= mean * (1 - h_high) >= 500 and 0 < low <= high < math.inf):
            return None
        least = math.log(low) + _log_sum(h_high, k, mean, discrete, running is not None)
        most = math.log(high) + _log_sum(h_low, k, mean, discrete, running is not None)
        error = (most - least) / 2 + UNIT * (32 + 16 * max(abs(least), abs(most))) + self._error
        s, slack = self._column(_S)
        if not error < 1:  # then `extended.exp` may leave its range
            return None
        if slack > UNIT * s[watched].min():
            return None
        survivors = extended.compose(
            s[watched], extended.uniform(self.columns.bits[_Y], watched.size)
        )
        middle = extended.exp(np.array([(least + most) / 2]))
        rest = Enclosure.around(survivors) * Enclosure.around(middle, error)
        return Bracket.of(rest if running is None else rest + running)


def _log_sum(h: float, k: int, mean: float, discrete: bool, cumulative: bool) -> float:
    """The logarithm of the mean of ``(1 - h)**(N - k)``, or of the sum of all lower powers."""
    step = math.log1p(-h)
    exponent = (mean - k) * step if discrete else -mean * h - k * step
    if not cumulative:
        return exponent
    return math.log(-math.expm1(exponent) / h if h * mean > 1e-20 else mean - k)
