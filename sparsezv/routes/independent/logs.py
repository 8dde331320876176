"""Bounds on the probabilities that something is up and is down, as logarithms.

They travel in an array whose first two axes are (`UP`, `DOWN`) and (`LOW`, `HIGH`). Both sides are
carried, so that every step is a sum of products, and nothing is subtracted.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from sparsezv.exact.solution import Solution
from sparsezv.linalg.rounding import TINY, UNIT
from sparsezv.runtime.types import Floats

UP, DOWN = LOW, HIGH = 0, 1
_LEAST = -1e12  # a logarithm; below it rounding leaves few digits, so only the upper bound is kept


def outward(logs: Floats, error: Any = 4 * UNIT) -> Floats:
    """Widened by `error` times one plus their size. The second axis is (`LOW`, `HIGH`)."""
    size = np.abs(logs, where=np.isfinite(logs), out=np.zeros_like(logs))
    slack = error * (1 + np.minimum(size, -_LEAST))
    low, high = logs[:, LOW] - slack[:, LOW], logs[:, HIGH] + slack[:, HIGH]
    low[low < _LEAST], high[(high < _LEAST) & (high > -math.inf)] = -math.inf, _LEAST
    return np.stack([low, high], axis=1)


def logs_of(found: Iterable[Solution]) -> Floats:
    """The bounds of nonnegative values, with the axis (`LOW`, `HIGH`) first."""
    return np.array([(x.log_lower, x.log_upper) for x in found]).reshape(-1, 2).T


def one_minus(logs: Floats) -> Floats:
    """The logarithms of one minus each probability: rounded down for `LOW`, and up for `HIGH`,
    along the first axis. They are relatively accurate, so a power of the result is accurate too."""
    logs, error = np.minimum(logs, 0.0), 8 * UNIT
    with np.errstate(divide="ignore"):
        low, high = np.where(logs < -math.log(2), np.log1p(-np.exp(logs)), np.log(-np.expm1(logs)))
    return np.stack([low * (1 + error) - TINY * (logs[LOW] > -math.inf), high * (1 - error)])


def seen_from(side: int, logs: Floats) -> Floats:
    """The weights with which to bound one side of a monotone structure. Its probability rises with
    those of the same side of the inputs, so each end needs only that end of theirs."""
    own = np.minimum(logs[side], 0.0)
    return np.stack([own, one_minus(own)][:: 1 if side == UP else -1])
