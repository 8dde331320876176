"""Gaussian elimination in exact fractions: the last resort for a tiny block that gains mass.

Where the spectral radius is 1, or within rounding of it, nothing else can tell a finite solution
from an infinite one.
"""

import math
from fractions import Fraction

import numpy as np

from sparsezv.linalg import extended
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Extended, Ints

from ..enclosure import Enclosure
from ..equations import Equations
from ..rounding import UNIT

LIMIT = 48  # states; the work is cubic in them, on fractions that grow with each pivot


def solve(eq: Equations, states: Ints, f: Extended) -> Enclosure:
    n, place = states.size, {int(x): i for i, x in enumerate(states)}
    rows = [_row(eq, x, place) for x in place]
    for row, rhs in zip(rows, f, strict=True):
        row.append(Fraction(rhs.real) * Fraction(2) ** int(rhs.imag))
    for k, pivot in enumerate(rows):
        if pivot[k] <= 0:  # a leading minor is not positive, so D - A is no nonsingular M-matrix
            return Enclosure.of(np.full(n, math.inf))
        for row in rows:
            checkpoint(f"eliminating state {k} of {n} in fractions")
            if row is not pivot and (share := row[k] / pivot[k]):
                row[k:] = [a - share * b for a, b in zip(row[k:], pivot[k:], strict=True)]
    u = [row[n] / row[k] for k, row in enumerate(rows)]
    bits = [x.numerator.bit_length() - x.denominator.bit_length() for x in u]
    mantissas = [float(x / Fraction(2) ** e) for x, e in zip(u, bits, strict=True)]
    return Enclosure.around(extended.compose(np.array(mantissas), np.array(bits, float)), UNIT)


def _row(eq: Equations, x: int, place: dict[int, int]) -> list[Fraction]:
    row = [Fraction(0)] * len(place)
    if eq.leaks.size:
        row[place[x]] += sum(map(Fraction, eq.leaks[eq.leak_indptr[x] : eq.leak_indptr[x + 1]]))
    for k in range(eq.indptr[x], eq.indptr[x + 1]):
        weight = Fraction(eq.weights[k])
        row[place[x]] += weight * eq.balanced
        if (j := place.get(int(eq.indices[k]))) is not None:
            row[j] -= weight * (Fraction(eq.factors[k]) if eq.factors.size else 1)
    return row
