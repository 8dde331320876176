"""The long-run share of time in each state, from the chain's initial distribution."""

import numpy as np
import scipy.sparse as sp

from sparsezv.chain import Chain, require_chain
from sparsezv.errors import SolveError
from sparsezv.linalg import graph, recurrence
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.equations import Equations
from sparsezv.linalg.matrices import canonical
from sparsezv.linalg.minimal import CertifiedVector
from sparsezv.linalg.solver import Log, Solver, log_tolerance
from sparsezv.runtime.progress import time_limit
from sparsezv.runtime.types import Floats, Mask, Sparse


def stationary(
    chain: Chain, *, rtol: float = 1e-8, method: str = "auto", timeout: float | None = None
) -> CertifiedVector:
    """The long-run share of time in each state, each to the relative tolerance.

    The chain may be periodic. If it has several closed classes, each is weighted by the
    probability of ending there. The options are those of `solve`.

    Examples
    --------
    >>> zv.stationary(zv.Chain.from_rates([[0, 1], [3, 0]])).values
    array([0.75, 0.25])
    """
    chain, tol, log = require_chain(chain), log_tolerance(rtol), Log(method)
    try:
        with time_limit(timeout):
            found = shares(chain, tol, log)
    except SolveError as error:
        raise error.within(np.zeros(chain.n_states), np.ones(chain.n_states)) from None
    return CertifiedVector.of(found, rtol, log)


def shares(chain: Chain, tol: float, log: Log) -> Enclosure:
    W, n = chain.matrix, chain.n_states
    solver = Solver(Equations.of(W), np.ones(n, np.bool_), log, chain.initial > 0)
    found = solver.found
    (closed,) = np.nonzero(graph.closed(solver.eq, found))
    result, sizes = Enclosure.zeros(n), np.diff(found.starts)[closed]
    if closed.size > 1:
        tol /= 2
        recurrent = np.zeros(n, np.bool_)
        recurrent[found.union(closed)] = True
        arrivals = occupation(W, chain.initial, ~recurrent, tol / 2, log)[recurrent]
        result[recurrent] = arrivals / arrivals.total()
    else:
        result[found.members(closed[0])[:1]] = Enclosure.of(1.0)
    steps = solver.eq.row_sums() if chain.kind == "dtmc" else None
    for c in closed[sizes > 1]:
        states = found.members(c)
        pi = recurrence.stationary(W, solver.component(c), 0.48 * tol, log)
        pi = pi if steps is None else pi * steps[states]
        result[states] = pi / pi.total() * result[states].total()
    return result


def occupation(W: Sparse, start: Floats, active: Mask, tol: float, log: Log) -> Enclosure:
    """The mean time in each active state before the active states are left, which must be sure;
    and for each other state, the probability that they are left for it.

    Both are read off the stationary vector of the chain that starts again after it has left, so
    they are as accurate in a stiff chain as any stationary vector. Time is counted as if ``W``
    held rates.
    """
    n = active.size
    kept = sp.diags_array(active.astype(float)) @ W
    again = sp.csr_array((~active).astype(float)[:, None])
    looped = canonical(
        sp.block_array([[kept, again], [sp.csr_array(start[None]), None]], format="csr")
    )
    root = np.arange(n + 1) == n
    solver = Solver(Equations.of(looped), np.ones(n + 1, np.bool_), log, root)
    pi = Enclosure.zeros(n + 1)
    pi[solver.found.states] = recurrence.stationary(looped, solver.component(0), tol / 2, log)
    return pi[:n] / (pi[n] * Enclosure.of(start).total())
