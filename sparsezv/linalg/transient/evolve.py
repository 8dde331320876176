"""Transient analysis of one vector: choose among uniformization, implicit steps and squaring."""

from contextlib import suppress

import numpy as np

from sparsezv.errors import OutOfMemoryError
from sparsezv.runtime.progress import checkpoint, seconds_left
from sparsezv.runtime.types import Ints, Mask

from .. import graph
from ..certificate import Stalled
from ..enclosure import Enclosure
from ..equations import Equations
from ..rounding import UNIT
from . import implicit, squaring
from .bracket import Bracket
from .series import MAX_WORK, Request, TooLong, series
from .stepping import Dynamics, Uniformized, uniformized

_BRIEF = 3e7  # entries; stepping for this long is never worth avoiding


def evolve(
    dynamics: Dynamics,
    inside: Mask,
    b: Enclosure,
    request: Request,
    ran: set[str],
    forward: bool = False,
) -> list[Bracket]:
    """For each horizon, the mean of ``b(X)`` at that time, or its integral until then, over paths
    that stay `inside`, from each watched state. With `forward`, the distribution that `b` becomes.

    `b` has an entry for each state inside, and the watched states are inside.
    """
    (given,), watched = np.nonzero(inside), request.watched
    support, roots = np.zeros((2, inside.size), np.bool_)
    support[given[b.values.real > 0]], roots[watched] = True, True
    results = [Bracket.of(Enclosure.zeros(watched.size)) for _ in request.horizons]
    if not support.any():
        return results
    checkpoint(f"finding which of {given.size:,} states matter")
    eq = Equations.of(dynamics.W)
    matters = graph.between(eq, inside, *((support, None) if forward else (roots, support)))
    (states,), (live,) = np.nonzero(matters), np.nonzero(matters[watched])
    if not live.size:
        return results
    b = b[matters[given]]
    weights = request.weights[live] if request.weights.size else request.weights
    request = request._replace(watched=np.searchsorted(states, watched[live]), weights=weights)
    parts = _by_best_method(dynamics, states, b, request, ran, forward)
    for result, part in zip(results, parts, strict=True):
        errors = np.where(part.kept.values.real > 0, part.kept.errors + b.error, 0.0)
        result.kept[live] = Enclosure(part.kept.values, errors)
        result.log_gap[live] = part.log_gap + np.where(part.log_gap > -np.inf, b.error, 0.0)
    return results


def _by_best_method(
    dynamics: Dynamics, states: Ints, b: Enclosure, request: Request, ran: set[str], forward: bool
) -> list[Bracket]:
    horizons = request.horizons.tolist()
    checkpoint(f"uniformizing {states.size:,} states")
    chain = uniformized(dynamics, states, max(horizons) or 1.0, request.any_range)
    chain = chain.transposed() if forward else chain
    plans = {t: squaring.plan(dynamics, states, chain.rate, t, request.tol) for t in horizons if t}
    cost = sum(plan.cost for plan in plans.values())
    least = min(chain.step_cost * chain.rate * max(horizons), cost)
    if not dynamics.discrete and implicit.expected_cost(chain, request) < least:
        with suppress(Stalled, OutOfMemoryError):
            return _implicitly(dynamics, states, chain, b, request, ran, least)
    try:
        return _by_steps(chain, b, dynamics.discrete, request, ran, max(cost, _BRIEF))
    except TooLong:
        if cost > min(MAX_WORK, 1e10 * seconds_left()):
            raise
    ran.add("squaring")
    at_once = Bracket.of(Enclosure.zeros(states.size) if request.cumulative else b)
    powers = {
        t: squaring.power(dynamics, states, b.values, t, plan, request.cumulative, forward)
        for t, plan in plans.items()
    }
    return [powers.get(t, at_once).at(request.watched) for t in horizons]


def _by_steps(
    chain: Uniformized, b: Enclosure, discrete: bool, request: Request, ran: set[str], limit: float
) -> list[Bracket]:
    per_step = b / Enclosure.of(chain.rate) if request.cumulative else b
    results, extrapolated = series(chain, per_step.values, discrete, request, min(limit, MAX_WORK))
    ran.update(["stepping" if discrete else "uniformization"] + ["extrapolation"] * extrapolated)
    for result in results:
        result.kept.errors[:] += UNIT
    return results


def _implicitly(
    dynamics: Dynamics,
    states: Ints,
    chain: Uniformized,
    b: Enclosure,
    request: Request,
    ran: set[str],
    rival: float,
) -> list[Bracket]:
    """With as much time as the best other method would take."""
    is_late = request.horizons > implicit.FIRST_STEPS / chain.rate
    early, late = (request._replace(horizons=request.horizons[x]) for x in (~is_late, is_late))
    with np.errstate(all="ignore"):  # a guess may overflow; no proof then passes
        found = implicit.integrate(dynamics, states, chain, b.values, late, min(rival, MAX_WORK))
    ran.add("implicit")
    others = _by_steps(chain, b, False, early, ran, MAX_WORK) if early.horizons.size else []
    return [(found if x else others).pop(0) for x in is_late]
