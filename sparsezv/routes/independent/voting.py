"""A k-out-of-n structure over independent parts, by convolution.

The distribution of the number that are down is cut off at ``k``. That of many copies comes by
repeated squaring. Independent parts never change simultaneously. So the structure changes at
the sum, over the parts, of the rate at which one changes times the probability that just ``k - 1``
others are down.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sparsezv.linalg.rounding import UNIT
from sparsezv.routes.options import Options
from sparsezv.runtime.progress import checkpoint, grace
from sparsezv.runtime.types import Floats

from .logs import DOWN, HIGH, UP, one_minus, outward, seen_from
from .parts import Module, Part
from .quadrature import Factor


class AtLeast(Part):
    """Down while `least` of its `inputs` are. Each comes with its number of copies."""

    def __init__(self, least: int, inputs: Sequence[tuple[Part, int]]) -> None:
        self._least, self._inputs = least, inputs

    def modules(self) -> Iterator[Module]:
        return (module for part, _ in self._inputs for module in part.modules())

    def factors(self, options: Options) -> list[Factor]:
        each = ((x, copies) for part, copies in self._inputs for x in part.factors(options))
        return [x._replace(copies=x.copies * copies) for x, copies in each]

    def log_probabilities(self, times: Floats, options: Options) -> Floats:
        each = [_sharpened(part.log_probabilities(times, options)) for part, _ in self._inputs]
        up, down = (self._counted([[seen_from(side, x)] for x in each])[0] for side in (UP, DOWN))
        return np.minimum(np.stack([_total(up[: self._least]), _total(down[self._least :])]), 0.0)

    def log_rates(self, side: int, times: Floats, options: Options) -> Floats:
        each = [
            [
                _sharpened(x.log_probabilities(times, options)),
                x.log_rates(side, times, options)[None],
            ]
            for x, _ in self._inputs
        ]
        return _total(self._counted(each)[1][self._least - 1 : self._least])

    def _counted(self, each: list[list[Floats]]) -> list[Floats]:
        """For all inputs together, from the same for one copy of each. These are arrays by number,
        (`LOW`, `HIGH`) and time: the probability that so many are down; and perhaps the rate at
        which one changes while so many others are down."""
        total: list[Floats] = []
        for power, (_, copies) in zip(each, self._inputs, strict=True):
            for i, digit in enumerate(reversed(f"{copies:b}")):
                power = self._added(power, power) if i else power
                if digit == "1":
                    total = self._added(total, power) if total else power
        return total

    def _added(self, a: list[Floats], b: list[Floats]) -> list[Floats]:
        rates = (
            outward(np.logaddexp(self._convolved(x, b[0]), self._convolved(a[0], y)))
            for x, y in zip(a[1:], b[1:], strict=True)
        )
        counts = self._convolved(a[0], b[0])
        # The probability of none is a plain product. Its error must not grow with the copies.
        counts[0] = (a[0][0] + b[0][0]) * [[1 + 2 * UNIT], [1 - 2 * UNIT]]
        return [counts, *rates]

    def _convolved(self, a: Floats, b: Floats) -> Floats:
        """The last entry gathers all from `least` on."""
        k, (a, b) = self._least, sorted((a, b), key=len)
        sums = np.full((min(len(a) + len(b) - 1, k + 1), *a.shape[1:]), -math.inf)
        tails = np.logaddexp.accumulate(b[::-1])[::-1]
        for i, x in enumerate(a):
            with grace():
                checkpoint("counting the copies that are down")
            below = slice(i, min(i + len(b), k))
            sums[below] = np.logaddexp(sums[below], x + b[: k - i])
            if k - i < len(b):
                sums[k] = np.logaddexp(sums[k], x + tails[k - i])
        terms = np.minimum(np.arange(1, len(sums) + 1), len(a))
        terms[k:] += len(b)
        return outward(sums, 2 * UNIT * (terms[:, None, None] + 1))


def _sharpened(logs: Floats) -> Floats:
    """A probability near 1 is better known from its opposite."""
    is_small = logs[DOWN, HIGH] < math.log(0.5)
    return np.stack([np.where(is_small, one_minus(logs[DOWN, ::-1]), logs[UP]), logs[DOWN]])


def _total(logs: Floats) -> Floats:
    total = np.logaddexp.reduce(logs, initial=-math.inf)
    return np.asarray(outward(total[None], 2 * UNIT * (len(logs) + 1))[0])
