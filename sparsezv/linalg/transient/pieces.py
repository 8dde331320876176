"""A defect bound for a piecewise polynomial ``z(t)`` that approximates ``y' = Q y + f``.

``Q = A - D`` is a block that loses mass or keeps it, and ``f, y >= 0``. The *error* of ``z`` is the
greatest ``|log((y + level) / (z + level))|``. It is relative for the entries above `level`, however
small that is, and absolute for those below, which need not be resolved.

**Theorem.** On a piece of length ``h``, let the residual ``z' - Q z - f`` be at most
``e (z + level) - Q v`` in size, for a constant vector ``0 <= v <= d (z + level)``. Then the error
grows by at most ``(e h + d) / (1 - d)``.

*Proof.* With the error ``E`` at the start, ``exp(E + e t) (z + level + v) - level`` starts above
``y`` and rises at least as fast as the equation asks. As ``exp(Q t) >= 0``, it stays above.
Likewise ``exp(-E - e t / (1 - d)) (z + level - v) - level`` stays below.

``v = 0`` will often do. But rounding leaves a residual in proportion to a state's rate, and a ``v``
that passes it on to the successors charges a fast state only for the time spent there.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import in_halves
from sparsezv.runtime.types import Floats, Ints

from ..block import Block
from ..certificate import surplus
from ..equations import DATA_ERROR
from ..rounding import TINY, UNIT

TERMS = 16  # of a polynomial; more allow longer pieces, and each costs a product with Q


class Piece(NamedTuple):
    """A row of Legendre coefficients for each state. They are taken as exact."""

    start: float
    end: float
    coefficients: Floats

    def at(self, time: float, states: Ints) -> tuple[Floats, Floats]:
        """The values, and bounds on their rounding."""
        start, end, rows = Fraction(self.start), Fraction(self.end), self.coefficients[states]
        x = 2 * (Fraction(time) - start) / (end - start) - 1
        P = [Fraction(1), x]
        for k in range(1, TERMS - 1):
            P.append(((2 * k + 1) * x * P[k] - k * P[k - 1]) / (k + 1))
        return rows @ np.array(P, float), (TERMS + 2) * (UNIT * np.abs(rows).sum(axis=1) + TINY)


class _Bounds(NamedTuple):
    """For each state, over the whole piece."""

    residual: Floats
    least: Floats  # of z + level
    jump: Floats  # from the piece before, and to `last`
    last: Floats  # z at the end, rounded


def added_error(
    block: Block,
    f: Floats,
    before: Floats,
    piece: Piece,
    level: float,
    enough: float,
    pass_on: Callable[[Floats], Floats],
) -> tuple[float, Floats]:
    """By how much the error grows from that of `before`, and the vector at the end.

    If that is more than `enough`, ``v`` is `pass_on` of the bound on the residual. It should solve
    ``(1 / gamma - Q) v = r`` roughly, for some ``gamma`` well below the length.
    """
    bounds, h = _Bounds(*np.empty((4, block.size))), piece.end - piece.start
    given = block, f, before, piece.coefficients, 2 / h, level, _to_bernstein(), bounds
    in_halves(lambda first, end: _bound(*given, first, end), block.size, TERMS * block.data.size)
    residual, least, jump, last = bounds
    if not least.min() > 0:
        return math.inf, last
    jumps, error = float((jump / least).max()), h * float((residual / least).max())
    if jumps < enough < jumps + error < math.inf:
        v = np.maximum(pass_on(residual), 0.0)
        supply = surplus(block, v, 1.0)
        e, d = ((residual - supply) / least).max(initial=0.0), (v / least).max()
        error = min(error, float(e * h + d))
    total = (jumps + error) * (1 + 1e-9)
    return total / (1 - total) if total < 0.5 else math.inf, last


@cache
def _to_bernstein() -> Floats:
    """A polynomial is at least its least coefficient in Bernstein's basis."""
    N, C = TERMS - 1, math.comb

    def entry(k: int, j: int) -> float:
        terms = ((-1) ** (k + i) * C(k, i) ** 2 * C(N - k, j - i) for i in range(min(k, j) + 1))
        return sum(terms) / C(N, j)

    return np.array([[entry(k, j) for k in range(TERMS)] for j in range(TERMS)])


@kernel
def _bound(
    block: Block,
    f: Floats,
    before: Floats,
    Z: Floats,
    per_time: float,
    level: float,
    bernstein: Floats,
    bounds: _Bounds,
    first: int,
    end: int,
) -> None:
    """No Legendre polynomial exceeds 1 in size.

    A row of ``Q z`` is formed from differences, which are small along the fast transitions.
    """
    n, flow, size = f.size, np.empty(TERMS), np.empty(TERMS)
    for i in range(first, end):
        own, terms = Z[i], TERMS + 8
        for k in range(TERMS):
            flow[k] = -block.exit[i] * own[k]
            size[k] = abs(flow[k])
        for row in (i, n + i):
            for entry in range(block.indptr[row], block.indptr[row + 1]):
                rate, other = block.data[entry], Z[block.indices[entry]]
                for k in range(TERMS):
                    term = rate * (other[k] - own[k])
                    flow[k] += term
                    size[k] += abs(term)
                terms += 1
        flow[0] += f[i]
        odd = even = spread = residual = 0.0
        magnitude = f[i]
        for k in range(TERMS - 1, -1, -1):  # `odd` sums the later coefficients at an odd distance
            residual += abs(flow[k] - (2 * k + 1) * per_time * odd)
            magnitude += size[k] + (2 * k + 1) * per_time * spread
            odd, even, spread = even + own[k], odd, spread + abs(own[k])
        rounding = (terms + TERMS) * UNIT + DATA_ERROR
        bounds.residual[i] = (residual + rounding * magnitude) * (1 + 1e-9) + TERMS * terms * TINY
        bounds.last[i] = odd + even
        bounds.jump[i] = abs(odd - even - before[i]) + 3 * TERMS * UNIT * (spread + abs(before[i]))
        least = own[0] - (spread - abs(own[0]))
        if least + level < 0.4 * (own[0] + level):
            least = math.inf
            for j in range(TERMS):
                coefficient = 0.0
                for k in range(TERMS):
                    coefficient += bernstein[j, k] * own[k]
                least = min(least, coefficient)
        bounds.least[i] = least + level - 1e-10 * (spread + level)
