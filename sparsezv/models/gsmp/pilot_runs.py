"""Pilot runs, which choose the regeneration states and the weights of the defensive mixture.

Any state would do for the mean, but cycles are short only at one where paths often renew. The graph
cannot show which those are, so runs under the true distributions count them.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import csgraph

from sparsezv.errors import SamplerError
from sparsezv.linalg.regeneration import most_visited
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Sparse

from .clocks import Clock, Mixtures
from .walk import RATIO, Events, Goal, walk

# Heuristics: longer pilot runs choose better, and delay every sampler.
_WALKS, _STEPS = 16, 2000  # paths in a run, and the most steps of each
_MOST_REGENS = 12  # the outputs of a sample grow as the square of their number
_PREFERENCE = 2  # for the start, which saves a segment; mild, as weights decay in long cycles
_WEIGHED = 256  # paths that try a dilution
_EFFECTIVE, _IF_OPEN_ENDED = 0.05, 0.8  # the least effective sample size, as a share of them
_LONGEST = 10**6  # steps of one of those


def outlasts(net: Events, goal: Goal, start: int, steps: int) -> bool:
    """Whether over a quarter of the pilot paths take more than `steps`."""
    out = np.empty((4, 1))
    return sum(walk(net, goal, start, 0, i, out, 0, steps)[0] < 0 for i in range(_WALKS)) > 4


def regens(net: Events, goal: Goal, graph: Sparse, start: int) -> list[int]:
    """A regeneration state for each communicating class. None leads to an earlier one."""
    leaves = goal.goes_on | (np.arange(goal.goes_on.size) == start)
    near = csgraph.breadth_first_order((graph * leaves[:, None]) > 0, start)[0]
    near = near[goal.goes_on[near]]
    inner, found = graph[near][:, near], []
    at_start = 0 if goal.goes_on[start] else -1  # its place in `near`
    _, sets = csgraph.connected_components(inner, connection="strong")
    _, firsts, sizes = np.unique(sets, return_index=True, return_counts=True)
    for first in np.sort(firsts[(sizes > 1) | (inner.diagonal()[firsts] > 0)]):
        checkpoint("looking for a state that starts cycles")
        members, renewals = sets == sets[first], np.zeros(leaves.size, np.int64)
        inside = np.bincount(near[members], minlength=leaves.size) > 0
        within = goal._replace(goes_on=inside, renewals=renewals)
        for i in range(_WALKS):
            walk(net, within, int(near[first]), 0, i, np.empty((4, 1)), 0, _STEPS)
        best = most_visited(renewals[near] * members, _WALKS, at_start, _PREFERENCE)
        found += [best.state] * (best.visits > 0)
        if len(found) == _MOST_REGENS:
            break
    found.sort(key=lambda h: -csgraph.breadth_first_order(inner, h)[0].size)
    return [int(near[h]) for h in found]


def covering(mixtures: Mixtures, goal: Goal, starts: Sequence[int]) -> Events:
    """The least diluted proposal that still draws the typical paths of the true distributions."""

    def covers(net: Events, share: float, start: int) -> bool:
        out, done = np.empty((4, _WEIGHED)), 0
        while 0 <= done < _WEIGHED:
            checkpoint("trying the proposal")
            done = walk(net, goal, start, 0, 0, out, done, _LONGEST)[0]
        if done < 0:
            raise SamplerError(
                f"paths take over {_LONGEST:,} steps without a renewal that ends them, and the "
                "weights of these proposed distributions would decay to nothing on the way"
            )
        ratios = out[RATIO]
        return bool(ratios.mean() > 0.5 and ratios.mean() ** 2 > share * (ratios**2).mean())

    def covers_all(share: float, dilution: float) -> bool:
        return all(map(partial(covers, mixtures.diluted(dilution), share), starts))

    # Weights grow geometrically with the length of a path, whose tail only a horizon cuts off.
    strict = _EFFECTIVE if goal.horizon < math.inf else _IF_OPEN_ENDED
    at_first = strict if goal.rate.any() and goal.regens.max() < 0 else _EFFECTIVE
    # If it does not cover without its heavy proposals either, they are not to blame.
    if not mixtures.is_heavy or covers_all(at_first, 1) or not covers_all(_EFFECTIVE, math.inf):
        return mixtures.diluted()
    dilutions = filter(partial(covers_all, strict), 2.0 ** np.arange(1, 24))
    return mixtures.diluted(next(dilutions, math.inf))


def require_renewal(clocks: Sequence[Clock], regen: int) -> None:
    active = np.array([np.diff(clock.routing.indptr) > 0 for clock in clocks])
    ages = active[:, regen] & np.array([not clock.dist.rate for clock in clocks])
    for e, clock in enumerate(clocks):
        sources = clock.routing[:, [regen]].nonzero()[0]
        if (~active[ages & (np.arange(len(clocks)) != e)][:, sources].any(axis=0)).any():
            return
    raise SamplerError(
        f"state {regen} is always entered with an old clock, so it starts no cycle; "
        "choose another with LongRun(regenerate_at=)"
    )
