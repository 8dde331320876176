"""Tables of central moments, which the exact moments of the continuous-time estimators share.

They travel backwards through the phases as a table with a row for each node: the mean of what a
path of weight 1 still earns from there, and its central moments, up to the second or the fourth.
No variance is a difference of raw moments, so a small one keeps its digits.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.types import Floats

from ..experiment import NoMomentsError, Spread
from .level_kernels import mixture
from .schedule import PhaseGraph

RESOLUTION = 1e-9  # the relative error to which `moment_odes` integrates a variance
#: Visits of edges, at about 2e8 a second. Moments that would take more are not computed.
MOST_EFFORT = 5e9

#: From the number of a phase, the phase, and the table at its end, the table at its start.
Through: TypeAlias = Callable[[int, PhaseGraph, Floats], Floats]


def counting(phase: PhaseGraph) -> PhaseGraph:
    """The same paths, which now earn 1 for each jump."""
    jumps = np.arange(phase.indices.size) < phase.indptr[phase.q.size]
    return phase._replace(
        ratio=np.ones(jumps.size),
        reward=jumps.astype(float),
        f=np.zeros(phase.q.size),
        q=phase.proposed_q,
        discount=0.0,
    )


def from_start(
    phases: Sequence[PhaseGraph], terminal: Floats, through: Through, unit: float, thorough: bool
) -> Floats:
    """The mean and the central moments of a whole path, with all rewards times `unit`."""
    after = np.zeros((terminal.size + 2, 4 if thorough else 2))
    after[:-2, 0] = unit * terminal
    for i in reversed(range(len(phases))):
        phase = phases[i]._replace(f=unit * phases[i].f, reward=unit * phases[i].reward)
        after[~phase.live] = 0.0
        after = through(i, phase, after)
        if i:  # the first phase has the values of its stopping states on the edges from the start
            after[:-2, 0] += phase.f * ~phase.live[:-2]
    first = slice(phase.indptr[terminal.size], phase.indptr[terminal.size + 1])
    ratio = phase.ratio[first]
    return mixture(
        phase.prob[first], ratio * phase.reward[first], ratio, after[phase.indices[first]]
    )


def in_range(moments: Callable[[float], Floats], mean: Scaled, size: Scaled) -> Spread:
    """``moments(unit)`` in a unit midway between the `size` of the value and the rewards, which
    keeps fourth powers of both within the range of a double."""
    bits = int(size.bits[0]) // 2 if size.mantissas[0] else 0
    if bits < -460:
        raise NoMomentsError("the moments of a time-bounded value below 1e-280 are out of range")
    found = as_spread(moments(2.0**-bits)).times(Scaled.of(1.0, bits))
    if float(abs(found.mean - mean) / (size * 1e-6)) > 1:
        raise NoMomentsError(
            'the value rests on numbers of jumps that are too rare to be drawn; use "filtered"'
        )
    if bits < -230:  # it may have underflowed
        found = found._replace(fourth=Scaled.of(math.inf))
    return found._replace(mean=mean)


def as_spread(row: Floats) -> Spread:
    if not np.isfinite(row[:2]).all():
        raise NoMomentsError("the moments of this sampler exceed the range of a double")
    return Spread.of(row[0], max(row[1], 0.0), abs(row[-1]) if np.isfinite(row[-1]) else math.inf)


def require_affordable(effort: float) -> None:
    if effort > MOST_EFFORT:
        raise NoMomentsError(
            f"the exact variance of this estimator would take {effort:.1g} operations; "
            "run the sampler to estimate it"
        )
