"""Repeated squaring in 80 decimal digits: any horizon and any stiffness, for a few dozen states.

Every entry is nonnegative, so a product adds a relative error of 1e-78 at most, and a squaring
doubles what there was. Even 1e50 steps leave that far below the rounding to a double. The first
factor leaves out the paths with over `_TERMS` jumps in its short time; their chance is the gap.
"""

import math
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, Underflow, localcontext
from typing import Any

import numpy as np

from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Ints

from .. import wide
from ..enclosure import Enclosure
from ..rounding import UNIT
from .bracket import MARGIN, Bracket
from .stepping import Dynamics

MAX_STATES, MAX_STEPS = 60, 1e38
_TERMS, _SHORT = 14, 30  # the first factor has 2**-_SHORT jumps on average, or fewer
_LEAST = Decimal("1e-100000000000000")  # the exponent of a wide number is held in a double
_CONTEXT = Context(80, Emin=MIN_EMIN, Emax=MAX_EMAX)


def power(
    dynamics: Dynamics, states: Ints, b: Enclosure, horizon: float, cumulative: bool, forward: bool
) -> Bracket:
    """``exp(Q horizon) b`` or its integral; if `forward`, ``b exp(Q horizon)``. `b` is exact."""
    with localcontext(_CONTEXT) as context:
        P, rate = _matrix(dynamics, states)
        n, two = states.size, Decimal(2)
        vector = np.array([Decimal(x.real) * two ** int(x.imag) for x in b.values] + [Decimal(0)])
        if cumulative:  # a last state that holds 1 for ever, and pays b at each step
            P[:, n], vector = vector / rate, np.array([Decimal(0)] * n + [Decimal(1)])
        P[n, n], log_gap = Decimal(1), -math.inf
        if dynamics.discrete:
            steps = int(horizon)
        else:
            steps = 2 ** (_SHORT + max(math.ceil(math.log2(float(rate) * horizon)), 0))
            mean = rate * Decimal(horizon) / steps
            P = _short_time(P, mean)
            most = wide.log(b.total().values)[0] + cumulative * math.log(
                horizon + 2 * _TERMS / float(rate)
            )
            log_gap = math.log(2 * steps) + (_TERMS + 1) * float(mean.ln()) + most + MARGIN
        while steps:
            checkpoint(f"squaring a matrix of {n} states, {steps.bit_length()} times more")
            if steps % 2:
                vector = vector @ P if forward else P @ vector
            steps //= 2
            P = P @ P if steps else P
        tiny = (vector > 0) & (vector < _LEAST)
        if tiny.any() or context.flags[Underflow]:  # which loses far less than `_LEAST`
            vector[tiny], log_gap = Decimal(0), max(log_gap, float(_LEAST.ln())) + 1
        bits = [round(x.adjusted() / math.log10(2)) if x else 0 for x in vector[:n]]
        mantissas = [float(x / two**e) for x, e in zip(vector, bits, strict=False)]
    values = wide.compose(np.array(mantissas), np.array(bits, float))
    return Bracket.of(Enclosure(values, np.where(values.real > 0, 2 * UNIT, 0.0))).widened(log_gap)


def _matrix(dynamics: Dynamics, states: Ints) -> tuple[Any, Decimal]:
    """The uniformized matrix, with a last row and column of zeros, and its rate."""
    rows, place = dynamics.W[states], {x: i for i, x in enumerate(states.tolist())}
    P = np.full((states.size + 1,) * 2, Decimal(0))
    sums = np.full(states.size, Decimal(dynamics.discount))
    for i, y, weight in zip(*(x.tolist() for x in (*rows.tocoo().coords, rows.data)), strict=True):
        if dynamics.discrete or place.get(y) != i:
            sums[i] += Decimal(weight)
            if y in place:
                P[i, place[y]] = Decimal(weight)
    if dynamics.discrete:
        P[:-1] /= sums[:, None]
        return P, Decimal(1)
    rate = 2 * sums.max() or Decimal(1)
    P[np.diag_indices(states.size)] = rate - sums
    return P / rate, rate


def _short_time(P: Any, mean: Decimal) -> Any:
    total = identity = np.diag([Decimal(1)] * len(P))
    for k in range(_TERMS, 0, -1):
        total = identity + P @ total * (mean / k)
    return total * (-mean).exp()
