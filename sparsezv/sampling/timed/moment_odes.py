"""The backward differential equations for the moments of a path with its holding times.

In state ``x`` the weight decays at rate ``d``, and edge ``e`` to ``y`` is taken at rate ``r`` with
the factor ``w`` and the reward ``g``. Let ``u`` be the mean and ``m_k`` the central moments, as
functions of the time left. A jump moves the mean by ``D = w (g + u(y)) - u(x)``, so::

    u'   = f - d u + sum of r D
    m_k' = sum of r (E[(D + w (V(y) - u(y)))**k] - m_k) - k d m_k - k m_(k-1) sum of r D

These are integrated by the classical Runge-Kutta rule. Its steps are halved, and the results are
extrapolated, until the moments of the whole path settle.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints

from ..experiment import SLICE, NoMomentsError, Spread
from .central import as_spread, counting, from_start
from .schedule import PhaseGraph

_TOLERANCES = np.array([1e-10, 1e-9, math.inf, 1e-4])  # by moment; the higher only serve a check
_LEAST_STEPS, _HALVINGS, _EXTRAPOLATIONS = 8, 12, 4  # limits; each halving doubles the work
#: Fast transients die out near the end of a phase. So many steps from there are cut into parts.
_GRADES = (8, 16), (16, 4), (math.inf, 1)


class Variation(NamedTuple):
    """What changes in the course of a phase. Each table is at even steps, and linear between."""

    G: Floats = np.empty(0)  # weights the reward rates
    factors: Floats = np.empty((0, 0))  # on the chain's rates: a row for each kind of edge
    kinds: Ints = np.empty(0, np.int64)
    rates: Floats = np.empty(0)  # the chain's, on each edge
    followed: bool = False  # whether the proposal's rates have these factors too

    @property
    def cells(self) -> int:
        return max(self.G.size, self.factors.shape[1], 2) - 1


def effort_of(phases: Sequence[PhaseGraph], variations: Sequence[Variation]) -> float:
    return sum(
        20.0 * (_steps(phase, variation) + 150) * (phase.indices.size + phase.q.size)
        for phase, variation in zip(phases, variations, strict=True)
    )


def _steps(phase: PhaseGraph, variation: Variation) -> int:
    """Enough steps for Runge-Kutta to be stable, and a whole number in each cell."""
    q = phase.q * variation.factors.max(initial=1)
    fastest = np.maximum(q, phase.proposed_q).max(where=phase.live[:-2], initial=0)
    least = max((fastest + phase.discount) * phase.duration, _LEAST_STEPS)
    return variation.cells * math.ceil(least / variation.cells)


def moments(
    phases: Sequence[PhaseGraph],
    variations: Sequence[Variation],
    terminal: Floats,
    thorough: bool,
    unit: float,
) -> Floats:
    """The mean and the central moments of a whole path, with all rewards times `unit`."""

    def through(halvings: int, i: int, phase: PhaseGraph, table: Floats) -> Floats:
        steps = _steps(phases[i], variations[i]) << halvings if phase.duration else 0
        stride, left = 1 + SLICE // (16 * (phase.indices.size + phase.q.size)), steps
        for length, parts in _GRADES:
            end = max(left - length * 2**halvings, 0)
            while left > end:
                checkpoint(f"the exact variance, step {steps - left:,} of {steps:,}")
                first, left = left, int(max(left - stride, end))
                _integrate(phase, variations[i], table, steps * parts, first * parts, left * parts)
        return table

    earlier: list[Floats] = []
    for halvings in range(_HALVINGS):
        found = [from_start(phases, terminal, partial(through, halvings), unit, thorough)]
        with np.errstate(all="ignore"):
            for order, coarse in enumerate(earlier[:_EXTRAPOLATIONS], 4):
                found.append(found[-1] + (found[-1] - coarse) / (2**order - 1))
            if earlier and _has_settled(found[-1], earlier[-1]):
                return found[-1]
        if halvings > 3 and not np.isfinite([found[0][:2], earlier[0][:2]]).any(axis=0).all():
            return found[0]  # an overflow that shorter steps do not mend
        earlier = found if np.isfinite(found[-1][:2]).all() else found[:1]
    raise NoMomentsError("the exact variance of this sampler grows too fast to be integrated")


def steps(phases: Sequence[PhaseGraph], variations: Sequence[Variation], thorough: bool) -> Spread:
    """The moments of the number of jumps."""
    counted = list(map(counting, phases))
    return as_spread(moments(counted, variations, counted[0].f, thorough, 1.0))


def _has_settled(row: Floats, before: Floats) -> bool:
    """Whether two extrapolations agree. A spread below 1e-13 times the mean is rounding."""
    std = np.sqrt(np.abs(row[1]))
    rounding = (1e-13 * (abs(row[0]) + std)) ** np.arange(1, row.size + 1)
    settled = np.abs(row - before) <= _TOLERANCES[: row.size] * np.abs(row) + rounding
    return bool(settled[:2].all() and (settled[-1] or not np.isfinite(row[-1])))


@kernel
def _integrate(
    phase: PhaseGraph, variation: Variation, table: Floats, steps: int, first: int, last: int
) -> None:
    """Take `table` from the end of step `first` back to the end of step `last`."""
    h, cells = phase.duration / steps, max(variation.G.size, variation.factors.shape[1], 2) - 1
    slope, trial, total = np.zeros_like(table), np.empty_like(table), np.empty_like(table)
    factors, per_cell = np.empty(len(variation.factors)), steps // cells
    for step in range(first - 1, last - 1, -1):
        cell, pace = step // per_cell, 1.0
        if variation.G.size:
            pace = (variation.G[cell + 1] - variation.G[cell]) * cells / phase.duration
        for stage in range(4):
            back, share = (stage + 1) // 2 / 2, (2 if 0 < stage < 3 else 1) / 6
            place = (step % per_cell + 1 - back) / per_cell
            for k in range(factors.size):
                low, high = variation.factors[k, cell], variation.factors[k, cell + 1]
                factors[k] = low + place * (high - low)
            _slope(phase, variation, factors, pace, trial if stage else table, slope)
            for x in range(len(table)):
                for j in range(table.shape[1]):
                    total[x, j] = (total[x, j] if stage else 0.0) + share * slope[x, j]
                    trial[x, j] = table[x, j] + h * (0.5 if stage < 2 else 1.0) * slope[x, j]
                    if stage == 3:
                        table[x, j] += h * total[x, j]


@inline
def _slope(
    phase: PhaseGraph, variation: Variation, factors: Floats, pace: float, m: Floats, slope: Floats
) -> None:
    for x in range(phase.q.size):
        if not phase.live[x]:
            continue
        q, proposed = phase.q[x], phase.proposed_q[x]
        d, drift, second, third, fourth = phase.discount + (q - proposed), 0.0, 0.0, 0.0, 0.0
        for e in range(phase.indptr[x], phase.indptr[x + 1] if proposed else 0):
            y, r, w = phase.indices[e], proposed * phase.prob[e], phase.ratio[e] * (q / proposed)
            if factors.size and variation.followed:
                r *= factors[variation.kinds[e]]
            elif factors.size:
                d += variation.rates[e] * (factors[variation.kinds[e]] - 1)
                w *= factors[variation.kinds[e]]
            D, v = w * (phase.reward[e] + m[y, 0]) - m[x, 0], w * (w * m[y, 1])
            drift, second = drift + r * D, second + r * D * D + r * (v - m[x, 1])
            if m.shape[1] > 2:
                skew = w * (w * (w * m[y, 2]))
                third += r * D * D * D + 3 * r * D * v + r * (skew - m[x, 2])
                fourth += r * D * D * D * D + 6 * r * D * D * v + 4 * r * D * skew
                fourth += r * (w * (w * (w * (w * m[y, 3]))) - m[x, 3])
        slope[x, 0] = pace * phase.f[x] - d * m[x, 0] + drift
        slope[x, 1] = second - 2 * d * m[x, 1]
        if m.shape[1] > 2:
            slope[x, 2] = third - 3 * (d * m[x, 2] + drift * m[x, 1])
            slope[x, 3] = fourth - 4 * (d * m[x, 3] + drift * m[x, 2])
