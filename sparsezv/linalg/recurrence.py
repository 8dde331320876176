"""Long-run behaviour of one closed class of a chain with weights ``W``.

The stationary vector solves ``pi(y) sum_z W(y, z) = sum_x pi(x) W(x, y)``, which serves rates and
probabilities alike, and periodic chains too.
"""

from contextlib import suppress

import numpy as np

from sparsezv.errors import OutOfMemoryError
from sparsezv.runtime.types import Ints, Sparse

from . import strategy
from .certificate import Stalled
from .component import Component
from .enclosure import Enclosure
from .equations import Equations
from .methods import gth
from .regeneration import Cut, traps
from .solver import Log, Solver
from .substitution import SMALL

_CHEAP, _LIMIT = 2e8, 2e10  # operations of scalar elimination


def cut_once(solver: Solver, classes: Ints) -> Cut:
    """Cut each of the given closed classes at one often-visited state."""
    found = solver.found
    at = found.states[found.starts[classes]].astype(np.int64)
    for i in np.flatnonzero(found.starts[classes + 1] - found.starts[classes] > SMALL):
        inside = found.of_state == classes[i]
        (at[i],) = traps(solver.eq, found.members(classes[i]), inside, insist=True, limit=1)
    return Cut(solver.eq, found.union(classes), at, solver.nested)


def stationary(W: Sparse, component: Component, tol: float, log: Log) -> Enclosure:
    """A multiple of the stationary vector of the class, each entry relatively accurate."""
    best = (
        _by_elimination(component, _CHEAP, log) if log.method in ("auto", "elimination") else None
    )
    if best is None or best.error > tol:
        best = min(filter(None, [best, _by_regeneration(W, component, tol, log)]), key=_error)
    if best.error > tol and log.method in ("auto", "elimination"):
        best = min(filter(None, [best, _by_elimination(component, _LIMIT, log)]), key=_error)
    return best


def _error(enclosure: Enclosure) -> float:
    return enclosure.error


def _by_elimination(component: Component, max_flops: float, log: Log) -> Enclosure | None:
    with suppress(Stalled, OutOfMemoryError):
        factors = strategy.scalar_factors(component, max_flops)
        log.ran.add("elimination")
        return gth.stationary(factors)
    return None


def _by_regeneration(W: Sparse, component: Component, tol: float, log: Log) -> Enclosure:
    """The censored chain gives the cut its shares, and the balance of flows gives the rest."""
    component.release("block")
    cut = component.cut(insist=True)
    k = cut.cut.size
    share = tol / (2 * k + 1.5) if k > 1 else 0.9 * tol
    moves = cut.moves(share)
    column = Enclosure.zeros(component.eq.size)
    column[cut.cut] = gth.stationary(gth.of_dense(moves, Enclosure.zeros(k)), moves.error)
    Solver(Equations.adjoint_of(W), cut.rest, log, nesting=1).solve(column, share)
    if log.method in ("auto", "regeneration"):
        log.ran.add("regeneration")
    return column[component.states]
