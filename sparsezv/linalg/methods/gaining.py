"""Gaussian elimination in double-double, with a residual bound, where row sums may exceed 1.

The rounded data of a `Block` would undo the precision, so the rows are read from the equations, as
``d u = f + A u`` with both sides sums of nonnegative terms. If the two sides are within a factor
``1 + eta``, and ``t > 0`` has ``A t + d u / 2 <= d t``, then by the theorem of `certificate` the
error is at most ``2 eta t``. That serves for paths of up to 1e20 steps, and in any range.
"""

import math
from typing import NamedTuple

from sparsezv.linalg import double_double as dd
from sparsezv.linalg import extended
from sparsezv.linalg.double_double import ONE, ZERO, add, divide, get, multiply_add, normal, put
from sparsezv.runtime.jit import int64, kernel
from sparsezv.runtime.types import Extended, Floats, Ints

from ..block import Block
from ..certificate import Stalled
from ..enclosure import Enclosure
from ..equations import Equations, factor
from ..rounding import UNIT
from . import gth
from .fronts import Fronts


class _Rows(NamedTuple):
    data: Floats  # as in the block
    own: Floats  # the diagonal of A
    d: Floats
    error: float  # of evaluating a row


class Factors:
    def __init__(
        self, eq: Equations, states: Ints, group: Ints, block: Block, fronts: Fronts
    ) -> None:
        self._block, self._rows = block, _rows(eq, states, group, block)
        diagonal = dd.excesses(self._rows.d, self._rows.own)
        self._factors = gth.factorise_shifted(fronts, self._rows.data, diagonal)
        if not (self._factors.pivots[:, 0] > 0).all():
            raise Stalled("the spectral radius was not proved to be below 1")

    def solve(self, f: Extended) -> Enclosure:
        u = gth.substitute(self._factors, rhs := dd.from_extended(f))
        t = gth.substitute(self._factors, dd.products(self._rows.d, u))
        if not (error := _error(self._block, self._rows, rhs, u, t)) < 0.5:
            raise Stalled("the spectral radius is too close to 1")
        return Enclosure.around(dd.to_extended(u), error / (1 - error) + UNIT)


@kernel
def _rows(eq: Equations, states: Ints, group: Ints, block: Block) -> _Rows:
    n, longest = states.size, 0
    data, own, d = dd.zeros(block.data.size), dd.zeros(n), dd.zeros(n)
    for i, x in enumerate(states):
        left, right = int64(block.indptr[i]), int64(block.indptr[n + i])
        stays, leaves, terms = ZERO, ZERO, 0
        if eq.leaks.size:
            for k in range(eq.leak_indptr[x], eq.leak_indptr[x + 1]):
                leaves = add(dd.of(extended.of(max(eq.leaks[k], 0.0))), leaves)
                stays = add(dd.of(extended.of(max(-eq.leaks[k], 0.0))), stays)
                terms += 1
        for k in range(eq.indptr[x], eq.indptr[x + 1]):
            y, weight = eq.indices[k], dd.of(extended.of(eq.weights[k]))
            entry = normal(multiply_add(weight, dd.of(extended.of(factor(eq.factors, k))), ZERO))
            leaves, terms = add(weight, leaves) if eq.balanced else leaves, terms + 2
            if y == x:
                stays = add(entry, stays)
            elif group[y] == group[x] and factor(eq.factors, k) > 0.0:
                put(data, left if y < x else right, entry)
                left, right = left + (y < x), right + (y > x)
        put(own, i, normal(stays))
        put(d, i, normal(leaves))
        longest = max(longest, terms)
    return _Rows(data, own, d, dd.ERROR * (2 * longest + 12))


@kernel
def _error(block: Block, rows: _Rows, f: Floats, u: Floats, t: Floats) -> float:
    """The bound on the relative error of `u`; infinite if `t` proves none."""
    n, eta, times = len(u), 0.0, 0.0
    for i in range(n):
        loss = normal(multiply_add(get(rows.d, i), get(u, i), ZERO))
        gain = multiply_add(get(rows.own, i), get(u, i), get(f, i))
        demand = multiply_add(get(rows.own, i), get(t, i), (loss[0], loss[1], loss[2] - 1))
        for half in (i, n + i):
            for k in range(block.indptr[half], block.indptr[half + 1]):
                gain = multiply_add(get(rows.data, k), get(u, block.indices[k]), gain)
                demand = multiply_add(get(rows.data, k), get(t, block.indices[k]), demand)
        supply = normal(multiply_add(get(rows.d, i), get(t, i), ZERO))
        if not (loss[0] > 0.0 and supply[0] > 0.0):
            return math.inf
        if not dd.difference(ONE, divide(demand, supply)) > rows.error:
            return math.inf
        eta = max(eta, abs(dd.difference(ONE, divide(gain, loss))))
        times = max(times, dd.difference(divide(get(t, i), get(u, i)), ZERO))
    return 2.01 * (eta + rows.error) * times
