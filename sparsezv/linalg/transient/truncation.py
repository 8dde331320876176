"""Choose the states of a finite state projection, by pushing probability mass from the start.

This is only a guess of where the mass lies. The caller bounds the probability of leaving them.
"""

import numpy as np

from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints, Mask

from .. import graph
from ..equations import Equations
from .slices import Matrix
from .stepping import Dynamics

# These trade passes against a truncation that is too small, and that the caller must then enlarge.
_MAX_PASSES = 100
_SETTLED = 0.2  # no state has gained more than this share in the last pass
_NEGLIGIBLE = 0.05  # a smaller share waits for more


def truncation_of(
    dynamics: Dynamics, active: Mask, roots: Ints, horizon: float, least: float, share: float
) -> Mask | None:
    """The active states that a path from the roots visits `least` times or more, on average, before
    it is back or a memoryless horizon has passed. None if that is all that it reaches, or over a
    `share` of all states."""
    W, n = dynamics.W, active.size
    waiting, visits, order = np.zeros(n), np.zeros(n), np.empty(n, np.int64)
    waiting[roots], order[: roots.size], count = 1.0, roots, roots.size
    inside, open_states = waiting > 0, active & (waiting == 0)
    rows, killing = Matrix(W.indptr, W.indices, W.data), 1 / max(horizon, 1e-200)
    for _ in range(_MAX_PASSES):
        checkpoint(f"truncating to {count:,} states")
        count, gain = _push(
            rows, open_states, killing, least, waiting, visits, inside, order, count
        )
        if count > share * n:
            return None
        if gain < _SETTLED:
            break
    if not (open_states & ~inside)[W[order[:count]].indices].any():
        return None
    # A dead end at the frontier would prevent extrapolation, so it goes if most states recur.
    found = graph.components(Equations.of(W), inside)
    sizes = np.diff(found.starts)
    if 2 * sizes.max() > count:
        main = found.of_state == sizes.argmax()
        inside = graph.reaching(Equations.of(W), found, main) & inside
        inside[roots] = True
    return inside


@kernel
def _push(
    W: Matrix,
    open_states: Mask,
    killing: float,
    least: float,
    waiting: Floats,
    visits: Floats,
    inside: Mask,
    order: Ints,
    count: int,
) -> tuple[int, float]:
    """Pass on the mass that waits in each state. Return the new count, and the greatest gain."""
    i, gain = 0, 0.0
    while i < count:
        x, total, i = np.uint64(order[i]), killing, i + 1
        mass = waiting[x]
        if mass < _NEGLIGIBLE * visits[x]:
            continue
        waiting[x], visits[x] = 0.0, visits[x] + mass
        gain = max(gain, mass / visits[x])
        start, end = np.uint64(W.indptr[x]), np.uint64(W.indptr[x + np.uint64(1)])
        for k in range(start, end):
            total += W.data[k] * (np.uint64(W.indices[k]) != x)
        for k in range(start, end):
            y = np.uint64(W.indices[k])
            if open_states[y] and y != x:
                waiting[y] += mass * (W.data[k] / total)
                if waiting[y] >= least and not inside[y]:
                    inside[y], order[count], count = True, y, count + 1
    return count, gain
