"""The stationary vector of a closed class with weights ``W``, by GTH or stochastic complementation.

The stationary vector solves ``pi(y) sum_z W(y, z) = sum_x pi(x) W(x, y)``, which serves rates and
probabilities alike, and periodic chains too.
"""

from functools import partial

import numpy as np

from sparsezv.runtime.types import Extended, Ints, Sparse

from . import attempts, costs, strategy
from .certificate import Stalled
from .component import Component
from .enclosure import Enclosure
from .equations import Equations
from .methods import gth
from .regeneration import Cut, regeneration_states
from .solver import Log, Solver
from .substitution import SMALL

_IF_WELL_MIXED = 300  # sweeps, a heuristic cost; with no exit, a cut is needed in any case


def cut_once(solver: Solver, classes: Ints) -> Cut:
    """Cut each of the given closed classes at one regeneration state."""
    found = solver.found
    at = found.states[found.starts[classes]].astype(np.int64)
    for i in np.flatnonzero(found.starts[classes + 1] - found.starts[classes] > SMALL):
        inside = found.of_state == classes[i]
        (at[i],) = regeneration_states(
            solver.eq, found.members(classes[i]), inside, insist=True, limit=1
        )
    return Cut(solver.eq, found.union(classes), at, solver.nested)


def stationary(W: Sparse, component: Component, tol: float, log: Log) -> Enclosure:
    """A multiple of the stationary vector of the class, each entry relatively accurate."""
    eliminating = strategy.GTH._replace(attempt=_by_elimination)
    regenerating = strategy.REGENERATION._replace(
        attempt=partial(_by_regeneration, W, log), estimate=costs.regenerating(_IF_WELL_MIXED)
    )
    chosen = {"auto": [eliminating, regenerating], "elimination": [eliminating]}
    outcome = strategy.cheapest(component, chosen.get(log.method, [regenerating]), [], tol)
    if outcome.obstacle:
        log.obstacles.add(outcome.obstacle)
    if log.method in ("auto", outcome.method) and outcome.solutions:
        log.ran.add(outcome.method)
    return outcome.solutions[0] if outcome.solutions else Enclosure.unknown(component.states.size)


def _by_elimination(
    component: Component, _: list[Extended], tol: float, budget: float
) -> list[Enclosure]:
    return [gth.stationary(*attempts.gth_factors(component, budget))]


def _by_regeneration(
    W: Sparse, log: Log, component: Component, _: list[Extended], tol: float, budget: float
) -> list[Enclosure]:
    """The censored chain gives the cut its shares, and the balance of flows gives the rest."""
    cut = attempts.regeneration_cut(component, budget)
    component.release("block")
    k = cut.cut.size
    share = tol / (2 * k + 1.5) if k > 1 else 0.9 * tol
    if (moves := cut.moves(share)).error == np.inf:
        raise Stalled("")
    column = Enclosure.zeros(component.eq.size)
    column[cut.cut] = gth.stationary(gth.of_dense(moves, Enclosure.zeros(k)), k * moves.error)
    rest = 0.9 * max(tol - column.error, share)
    Solver(Equations.adjoint_of(W), cut.rest, log, nesting=1).solve(column, rest)
    return [column[component.states]]
