"""The uniformized transition matrix, restricted to a set of states.

``P = I + Q / rate`` in continuous time. All its entries are nonnegative, so a step adds a known
relative error and nothing else.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv.runtime import memory
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.types import Floats, Ints, Sparse

from ..enclosure import Enclosure
from ..rounding import MAX_PARTS, TINY, UNIT, collapse, grow, two_sum
from .slices import SHORT_ROW, Matrix

ENTRY_ERROR = 4 * UNIT  # bounds the rounding of an entry of P
_SPARE = 1.02  # the rate exceeds every exit rate, so that P is aperiodic
_LEAST = 1e-290  # a smaller entry is too near underflow, and needs extended numbers
_EXTENDED_COST = 6  # of a step in those, roughly, over one in doubles


@dataclass(frozen=True)
class Dynamics:
    """A chain that is followed for a time: rates, or weights that are normalised by row."""

    W: Sparse
    discrete: bool
    discount: float = 0.0  # a rate of killing; in continuous time only


class Uniformized(NamedTuple):
    P: Matrix  # of doubles, or of extended numbers
    exit: Floats  # the probability of leaving the states in a step
    rate: float
    forward: bool = False  # whether P is transposed, and moves a distribution

    @property
    def is_extended(self) -> bool:
        return bool(self.P.data.dtype == np.complex128)

    @property
    def step_cost(self) -> float:
        """In entries of a step in doubles."""
        return float((self.P.data.size + 20) * (_EXTENDED_COST if self.is_extended else 1))

    @property
    def step_error(self) -> float:
        return ENTRY_ERROR + UNIT * min(int(np.diff(self.P.indptr).max()), SHORT_ROW)

    def transposed(self) -> "Uniformized":
        T = sp.csr_array(self.P[::-1], shape=(self.exit.size,) * 2).T.tocsr()
        P = Matrix(T.indptr.astype(np.uint64), T.indices.astype(np.uint32), T.data)
        return self._replace(P=P, forward=True)


def uniformized(
    dynamics: Dynamics, states: Ints, horizon: float, any_range: bool = False
) -> Uniformized:
    """The chain on ascending `states`. The `horizon` matters only if nothing ever moves.

    It is held in extended numbers if its entries need that, or with `any_range`.
    """
    W = dynamics.W
    entries = int((W.indptr[states + 1] - W.indptr[states]).sum()) + states.size
    memory.require(12 * entries + 120 * states.size, f"stepping {states.size:,} states")
    place = np.full(W.shape[0], -1, W.indices.dtype)
    place[states] = np.arange(states.size)
    rows, rate = Matrix(W.indptr, W.indices, W.data), 1.0
    if not dynamics.discrete:
        rate = _SPARE * (_fastest(rows, states) + dynamics.discount) or min(1 / horizon, 1e300)
        rate = max(rate, 4 * TINY)
    P, exit, scales = _restricted(
        rows, states, place, entries, rate, dynamics.discount, dynamics.discrete
    )
    least = min(P.data.min(initial=math.inf), exit.min(where=exit > 0, initial=math.inf))
    if any_range or least < _LEAST * scales.max():
        memory.require(80 * entries, f"stepping {states.size:,} states")
        by_row = Enclosure.of(np.repeat(scales, np.diff(P.indptr).astype(np.int64)))
        data: Any = (Enclosure.of(P.data) / by_row).values
        return Uniformized(P._replace(data=data), exit / scales, rate)
    _divide_rows(P, scales)
    return Uniformized(P, exit / scales, rate)


@kernel
def _fastest(W: Matrix, states: Ints) -> float:
    fastest = 0.0
    for x in states:
        total = 0.0
        for k in range(W.indptr[x], W.indptr[x + 1]):
            total += W.data[k] * (W.indices[k] != x)
        fastest = max(fastest, total)
    return fastest


@kernel
def _restricted(
    W: Matrix, states: Ints, place: Ints, entries: int, rate: float, discount: float, discrete: bool
) -> tuple[Matrix, Floats, Floats]:
    """The weights and the exits, and for each row what they are to be divided by."""
    scales = np.empty(states.size)
    indptr, indices = np.zeros(states.size + 1, np.uint64), np.empty(entries, np.uint32)
    data, exit, parts, size = np.empty(entries), np.empty(states.size), np.empty(MAX_PARTS), 0
    for i, x in enumerate(states):
        # The whole row in discrete time; otherwise the rate of staying, without cancellation.
        count = 0 if discrete else grow(parts, grow(parts, 0, rate), -discount)
        high, low = discount, 0.0
        for k in range(W.indptr[x], W.indptr[x + 1]):
            if discrete or W.indices[k] != x:
                count = grow(parts, count, W.data[k] if discrete else -W.data[k])
            if place[W.indices[k]] < 0:
                high, error = two_sum(high, W.data[k])
                low += error
        scales[i] = collapse(parts, count) if discrete else rate
        for k in range(W.indptr[x], W.indptr[x + 1]):
            if place[W.indices[k]] >= 0 and (discrete or W.indices[k] != x):
                indices[size], data[size] = place[W.indices[k]], W.data[k]
                size += 1
        if not discrete:
            indices[size], data[size] = i, collapse(parts, count)
            size += 1
        indptr[i + 1], exit[i] = size, high + low
    return Matrix(indptr, indices[:size], data[:size]), exit, scales


@kernel
def _divide_rows(P: Matrix, scales: Floats) -> None:
    for i, scale in enumerate(scales):
        for k in range(P.indptr[i], P.indptr[i + 1]):
            P.data[k] /= scale
