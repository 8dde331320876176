"""Warm starts along a sequence of parameter values, by polynomial extrapolation (continuation).

The logarithm of a solution is smooth in that of a parameter, so a polynomial through the last few
predicts the next. Its degree rises while that changes it less and less. A guess saves sweeps and
nothing else: every solution is proved afterwards.
"""

import math
from collections import Counter, deque
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from sparsezv.runtime.types import Floats, Mask

from .rounding import TINY

_DEPTH, _PROBES = 6, 64  # earlier solutions, each a copy in memory; entries that judge the degree
_MOST_KEPT = 10**7  # numbers for each point, which is 80 MB


class _Point(NamedTuple):
    place: Sequence[float]
    logs: dict[Hashable, Floats]  # by kind of solve, and its rank among those
    counts: Counter[Hashable]


_row = ContextVar[Sequence[_Point]]("row", default=())  # the latest first


class Row:
    def __init__(self) -> None:
        self._points = deque[_Point](maxlen=_DEPTH + 1)

    @contextmanager
    def at(self, place: Sequence[float]) -> Iterator[None]:
        """Solves inside the block are for these values of the parameters."""
        self._points.appendleft(_Point(place, {}, Counter()))
        token = _row.set(list(self._points))
        try:
            yield
        finally:
            _row.reset(token)


class Start:
    """For one solve. Those whose `patterns` have their zeros in the same places are of one kind."""

    def __init__(self, *patterns: Floats | Mask) -> None:
        self._row = _row.get()
        if self._row:
            kind = hash(
                tuple((np.packbits(x != 0).tobytes(), (x == x[:1]).all()) for x in patterns)
            )
            (counts := self._row[0].counts)[kind] += 1
            self._key = kind, counts[kind]

    def keep(self, values: Floats) -> None:
        if (
            self._row
            and values.size + sum(map(np.size, [*self._row[0].logs.values()])) < _MOST_KEPT
        ):
            self._row[0].logs[self._key] = np.log(np.maximum(values, TINY)).ravel()

    def guess(self) -> Floats | None:
        """Flat, like what was kept."""
        if not (earlier := [x for x in self._row[1:] if self._key in x.logs]):
            return None
        logs, offsets = [x.logs[self._key] for x in earlier], _offsets(self._row[0], earlier)
        probes = np.array([x[:: x.size // _PROBES + 1] for x in logs])
        weights, last = np.ones(1), math.inf
        for count in range(2, len(offsets) + 1):
            better = _lagrange(offsets[:count])
            change = np.abs((better - np.append(weights, 0)) @ probes[:count]).max()
            if not change < last:
                break
            weights, last = better, change
        total = weights[0] * logs[0]
        for weight, each in zip(weights[1:], logs[1:], strict=False):
            total += weight * each
        return np.asarray(np.exp(np.minimum(total, 600)) * (logs[0] > math.log(2 * TINY)))


def _offsets(now: _Point, earlier: list[_Point]) -> Floats:
    """Of the latest points that differ from this one in the last parameter alone."""
    line = [now.place[-1]]
    for place, *_ in earlier:
        if place[:-1] != now.place[:-1] or place[-1] in line:
            break
        line.append(place[-1])
    values = np.log(line) if min(line) > 0 else np.array(line, float)
    return np.asarray(values[1:] - values[0])


def _lagrange(offsets: Floats) -> Floats:
    """The weights that extrapolate to 0."""
    with np.errstate(all="ignore"):
        factors = offsets / (offsets - offsets[:, None])
    np.fill_diagonal(factors, 1.0)
    return np.asarray(factors.prod(axis=1))
