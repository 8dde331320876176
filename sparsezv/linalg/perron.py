"""The Perron value and vector of a nonnegative matrix.

For irreducible ``G`` and any ``v > 0``, the Perron value lies between the least and the greatest
of ``(G v) / v`` (Collatz, Wielandt). Everything else here only looks for a good ``v``, and works on
``G(x, y) v(y) / v(x)``, whose own Perron vector is the correction and is nearly flat.
"""

import math
from dataclasses import dataclass

import numpy as np

from sparsezv.errors import SolveError
from sparsezv.runtime.progress import checkpoint, time_limit
from sparsezv.runtime.types import Floats, MatrixLike, Sparse, Wides

from . import graph, wide
from .enclosure import Enclosure
from .equations import Equations
from .matrices import as_nonnegative, canonical, entry_rows, row_totals, with_data
from .regeneration import traps
from .rounding import UNIT
from .solver import Log, Solver, log_tolerance

_ARPACK_FROM = 200  # states
_MAX_STEPS = 200


@dataclass(frozen=True, eq=False)
class Perron:
    """The spectral radius, with ``lower <= truth <= upper``, and its nonnegative eigenvector.

    The vectors have greatest entry 1. Each row of ``G @ vector = value * vector`` holds to the
    tolerance relatively, however small the entry; `log_vector` keeps entries beyond a double.
    """

    value: float
    lower: float
    upper: float
    vector: Floats
    log_vector: Floats
    left_vector: Floats | None = None

    def __repr__(self) -> str:
        return f"Perron(value={self.value!r}, lower={self.lower!r}, upper={self.upper!r})"


def perron(
    G: MatrixLike, *, rtol: float = 1e-8, left: bool = False, timeout: float | None = None
) -> Perron:
    """The Perron value and vector of any nonnegative square matrix, periodic or reducible too.

    Where several classes share the value, the vector is that of one which no other can reach.

    Parameters
    ----------
    rtol
        ``upper - lower <= rtol * value``.
    left
        Also find the left vector.

    Raises
    ------
    SolveError
        If the tolerance cannot be certified. It carries the best bounds.
    """
    G = as_nonnegative(G, "G")
    log_tolerance(rtol)
    try:
        with time_limit(timeout):
            lower, upper, v = _right(G, rtol)
            left_vector = _right(canonical(G.T.tocsr()), rtol)[2].floats() if left else None
    except SolveError as error:
        raise error.within(0.0, float(row_totals(G).max()) * (1 + G.nnz * UNIT)) from None
    if not upper - lower <= rtol * lower or v.error == math.inf:
        raise Log().failure(rtol).within(lower, upper)
    value = lower + (upper - lower) / 2
    return Perron(value, lower, upper, v.floats(), wide.log(v.values), left_vector)


def perron_value(G: Sparse, rtol: float) -> float:
    """Of a canonical matrix, without the vector."""
    lower, upper, _ = _right(G, rtol, with_vector=False)
    if not upper - lower <= rtol * lower:
        raise Log().failure(rtol).within(lower, upper)
    return lower + (upper - lower) / 2


def _right(G: Sparse, rtol: float, *, with_vector: bool = True) -> tuple[float, float, Enclosure]:
    n = G.shape[0]
    found = graph.components(Equations.of(G), np.ones(n, np.bool_))
    inside = with_data(G, G.data * (found.of_state[entry_rows(G)] == found.of_state[G.indices]))
    # A single state has its diagonal entry as its value. The row sums bound the other classes,
    # so most need no work.
    sums = Equations.of(inside).row_sums().bounds()[1]
    single, diagonal = np.diff(found.starts) == 1, G.diagonal()[found.states[found.starts[:-1]]]
    uppers = np.where(single, diagonal, np.maximum.reduceat(sums[found.states], found.starts[:-1]))
    lower, vectors = float(diagonal.max()), {}
    for c in sorted(np.flatnonzero(~single).tolist(), key=lambda c: -uppers[c]):
        if uppers[c] >= lower:
            states = found.members(c)
            low, uppers[c], vectors[c] = _irreducible(canonical(G[states][:, states]), rtol)
            lower = max(lower, low)
    upper, c = float(uppers.max()), int(np.flatnonzero(uppers >= lower)[-1])
    v = Enclosure.zeros(n)
    v[found.members(c)] = Enclosure.around(vectors[c], 0.0) if c in vectors else Enclosure.of(1.0)
    if with_vector and (upstream := found.of_state > c).any():
        eq = Equations.of(G, leak=np.full(n, lower + (upper - lower) / 2), balanced=False)
        Solver(eq, upstream, Log()).solve(v, 0.1 * rtol)
    return lower, upper, v / Enclosure.around(v[wide.log(v.values).argmax()].values, 0.0)


class _Search:
    """A positive vector for an irreducible matrix, and the bounds that it proves."""

    def __init__(self, G: Sparse) -> None:
        self.G, self._eq, self._rows = G, Equations.of(G), entry_rows(G)
        self.lower, self.upper = 0.0, math.inf
        self.adopt(Enclosure.of(np.ones(G.shape[0])))

    def adopt(self, v: Enclosure) -> None:
        self.v = v = Enclosure.around(v.values, 0.0)
        self.image = self._eq.apply(v, np.arange(len(v)))
        low, high = (self.image / v).bounds()
        self.least, self.greatest = float(low.min()), float(high.max())
        self.lower, self.upper = max(self.lower, self.least), min(self.upper, self.greatest)
        checkpoint(f"Perron value between {self.lower:.10g} and {self.upper:.10g}")

    @property
    def spread(self) -> float:
        return 1 - self.least / self.greatest

    def rescaled(self) -> Sparse:
        """``G(x, y) v(y) / v(x)`` over its greatest row sum."""
        flows = Enclosure.of(self.G.data) * self.v[self.G.indices] / self.v[self._rows]
        return with_data(self.G, np.maximum((flows / Enclosure.of(self.greatest)).floats(), 1e-280))


def _irreducible(G: Sparse, rtol: float) -> tuple[float, float, Wides]:
    search = _Search(G)
    # The vector is less accurate than the ratios by the mixing time, so aim well below `rtol`.
    aim = max(1e-5 * rtol, 8 * UNIT * (int(np.diff(G.indptr).max()) + 8))
    for _ in range(10):  # lazy power steps, which settle whatever is local
        if search.spread > aim:
            middle = math.sqrt(search.lower) * math.sqrt(search.upper) or search.upper
            search.adopt(search.image / Enclosure.of(middle) + search.v)
    while search.spread > aim and G.shape[0] >= _ARPACK_FROM and _arnoldi(search):
        pass
    _inverse_iteration(search, aim)
    return search.lower, search.upper, search.v.values


def _arnoldi(search: _Search) -> bool:
    """Correct the vector by ARPACK; return whether that helped."""
    from scipy.sparse.linalg import ArpackError, eigs

    before, spread, upper = search.v, search.spread, search.upper
    try:
        x = eigs(search.rescaled(), 1, which="LR", v0=np.ones(len(before)), maxiter=20)[1][:, 0]
    except ArpackError:
        return False
    x = np.abs(x) / np.abs(x).max()
    search.adopt(before * Enclosure.of(np.maximum(x, 1e-14)))  # smaller entries are noise
    if search.spread < 0.5 * spread or search.upper < upper * (1 - 1e-3):
        return True
    search.adopt(before)
    return False


def _inverse_iteration(search: _Search, aim: float) -> None:
    """Noda's iteration: shift by the greatest ratio, which leaves a substochastic system.

    It ends quadratically but can start slowly, so slow steps alternate with bisection.
    """
    n, too_low, bisect, idle = len(search.v), search.lower, False, 0
    everywhere = np.ones(n, np.bool_)
    for _ in range(_MAX_STEPS):
        if search.spread <= aim or idle == 4:
            return
        M, top, spread = search.rescaled(), search.greatest, search.spread
        sums, too_low = row_totals(M), max(too_low, search.lower)
        shift = (too_low / top + 1) / 2 if bisect else sums.max() * (1 + 2 * UNIT)
        x = Enclosure.of(np.ones(n))
        if idle % 2:  # the value is known: rebuild the vector from one state, free of old errors
            x = Enclosure.zeros(n)
            x[traps(Equations.of(M), np.arange(n), everywhere, True, 1)] = Enclosure.of(1.0)
        Solver(Equations.of(M, leak=shift - sums), everywhere, Log()).solve(x, 1e-3 * spread)
        if x.error < math.inf and np.isfinite(x.values.real).all():
            search.adopt(search.v * x)
        elif bisect:
            too_low = shift * top
        else:
            return
        fall = 1 - search.greatest / top
        idle = idle + 1 if not bisect and fall < aim and search.spread > 0.5 * spread else 0
        bisect = (
            not bisect and aim < fall < 0.25 * (1 - too_low / top) and search.spread > 0.5 * spread
        )
