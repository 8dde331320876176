"""Sparse Cholesky (CHOLMOD) for reversible blocks, which a diagonal scaling makes symmetric.

If ``s(x)**2 A(x, y) = s(y)**2 A(y, x)``, then ``S (D - A) S**-1`` is ``D - sqrt(A * A.T)``, entry
by entry: symmetric and positive definite.
"""

import importlib.util
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from sparsezv.runtime import memory
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import require_time
from sparsezv.runtime.types import Floats, Ints

from ..block import Block
from ..certificate import Stalled
from ..matrices import entry_rows, with_data
from .ordering import Plan

_FLOP, _FILL = 1e-10, 3e-7  # seconds, on the slow side
_MISMATCH = 1e-9  # what is left of irreversibility is removed by refinement
_MAX_SPAN = 340.0  # of log s, which must leave room for the solution in a double


def installed() -> bool:
    return importlib.util.find_spec("sksparse") is not None


class Factors:
    def __init__(self, block: Block, plan: Plan) -> None:
        from scipy.sparse.csgraph import breadth_first_order
        from sksparse import cholmod

        require_time(_FLOP * plan.flops + _FILL * plan.fill, f"CHOLMOD on {block.size:,} states")
        A = block.matrix()
        back = A.T.tocsr()
        if not (np.array_equal(A.indptr, back.indptr) and np.array_equal(A.indices, back.indices)):
            raise Stalled("the chain is not reversible")
        drift = 0.5 * (np.log(A.data) - np.log(back.data))
        log_s = _potential(A.indptr, A.indices, drift, breadth_first_order(A, 0)[0])
        if np.abs(log_s[A.indices] - log_s[entry_rows(A)] - drift).max() > _MISMATCH:
            raise Stalled("the chain is not reversible")
        if np.ptp(log_s) > _MAX_SPAN:
            raise Stalled("the symmetric scaling leaves the range of a double")
        memory.require(16 * plan.fill, f"factorising {block.size:,} states")
        self._s = np.exp(log_s - log_s.max())
        symmetric = with_data(A, np.sqrt(A.data) * np.sqrt(back.data))
        matrix = sp.csc_matrix(sp.diags_array(block.diagonal) - symmetric)
        with _stalling():
            if hasattr(cholmod, "cho_factor"):  # scikit-sparse 0.5
                # It warns of rates that differ widely, but the result is certified.
                warnings.filterwarnings("ignore", "Matrix is nearly singular", module=__name__)
                self._solve = cholmod.cho_factor(sp.csc_array(matrix), order="default").solve
            else:
                self._solve = cholmod.cholesky(matrix)

    def solve(self, b: Floats) -> Floats:
        with _stalling(), np.errstate(all="ignore"):
            x: Floats = self._solve(self._s * b) / self._s
        return x


@contextmanager
def _stalling() -> Iterator[None]:
    from sksparse.cholmod import CholmodError

    try:
        yield
    except CholmodError as error:
        raise Stalled(f"CHOLMOD failed: {error}") from error


@kernel
def _potential(indptr: Ints, indices: Ints, drift: Floats, order: Ints) -> Floats:
    """Add up `drift` along a breadth-first tree."""
    potential = np.full(indptr.size - 1, np.nan)
    potential[order[0]] = 0.0
    for x in order:
        for k in range(indptr[x], indptr[x + 1]):
            if np.isnan(potential[indices[k]]):
                potential[indices[k]] = potential[x] + drift[k]
    return potential
