"""The Perron value and vector of a nonnegative matrix: which class has them, and the result.

`search` finds and proves the pair of one class, in the arithmetics of `direct` and `iterative`.
"""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from sparsezv.errors import SolveError
from sparsezv.linalg import extended, graph
from sparsezv.runtime.progress import time_limit
from sparsezv.runtime.types import Floats, Ints, MatrixLike, Sparse

from ..enclosure import Enclosure
from ..equations import Equations
from ..matrices import as_nonnegative, canonical, entry_rows, row_totals, with_data
from ..rounding import UNIT
from ..solver import Log, log_tolerance
from .search import Search

_TIES = [Decimal(10) ** -digits for digits in (24, 50, 110, 230, 470, 950)]  # widths to part values


@dataclass(frozen=True, eq=False)
class Perron:
    """The spectral radius, with ``lower <= truth <= upper``, and its nonnegative eigenvector.

    The vectors have greatest entry 1, and every entry meets the tolerance, however small.

    Attributes
    ----------
    vector_lower, vector_upper, left_lower, left_upper
        Bounds on each entry of the right and of the left vector.
    log_vector
        Keeps the entries that are beyond a double.
    """

    value: float
    lower: float
    upper: float
    vector: Floats
    log_vector: Floats
    left_vector: Floats | None
    vector_lower: Floats
    vector_upper: Floats
    left_lower: Floats | None
    left_upper: Floats | None

    def __repr__(self) -> str:
        return f"Perron(value={self.value!r}, lower={self.lower!r}, upper={self.upper!r})"


def perron(
    G: MatrixLike, *, rtol: float = 1e-8, left: bool = False, timeout: float | None = None
) -> Perron:
    """The Perron value and vector of any nonnegative square matrix, periodic or reducible too.

    Where several classes share the value, the vector is that of one which no other can reach.
    Values count as shared if they agree to 950 digits, or for large classes to as many as can be
    afforded.

    Parameters
    ----------
    rtol
        ``upper - lower <= rtol * value``, and likewise for each entry of the vectors.
    left
        Also find the left vector.

    Raises
    ------
    SolveError
        If the tolerance cannot be certified. It carries the best bounds on the value.

    Examples
    --------
    >>> zv.perron([[1, 1], [1, 0]]).value  # the golden ratio
    1.618033988749895
    """
    G, tol = as_nonnegative(G, "G"), log_tolerance(rtol)
    lower, upper = 0.0, float(row_totals(G).max()) * (1 + G.nnz * UNIT)
    try:
        with time_limit(timeout):
            right = _Classes(G)
            value, lower, upper = right.value(rtol)
            _require_close(lower, upper, rtol)
            vectors = [right.vector(tol)]
            value, lower, upper = right.value(rtol)  # the vector has narrowed the bounds
            vectors += [_Classes(canonical(G.T.tocsr())).vector(tol)] if left else []
    except SolveError as error:
        raise error.within(lower, upper) from None
    if not all(v.meets(rtol) for v in vectors):
        raise SolveError(
            f"could not certify the Perron vector to {rtol:g}: the matrix is so nearly reducible "
            "that it needs more digits than its size allows; loosen rtol"
        ).within(lower, upper)
    (v, *v_bounds), (w, *w_bounds) = (
        _entries(vectors[0]),
        _entries(vectors[1]) if left else [None] * 3,
    )
    return Perron(value, lower, upper, v, extended.log(vectors[0].values), w, *v_bounds, *w_bounds)


def perron_value(G: Sparse, rtol: float) -> float:
    """Of a canonical matrix, without the vector."""
    value, lower, upper = _Classes(G).value(rtol)
    _require_close(lower, upper, rtol)
    return value


def _require_close(lower: float, upper: float, rtol: float) -> None:
    if not upper - lower <= rtol * lower:
        raise Log().failure(rtol)


def _entries(v: Enclosure) -> tuple[Floats, Floats, Floats]:
    lower, upper = v.bounds()
    return v.floats(), lower, np.minimum(upper, 1.0)


class _Single(NamedTuple):
    """A class of one state, whose value is its diagonal entry."""

    lower: Decimal
    upper: Decimal

    def narrow(self, width: Decimal, *, briefly: bool = False) -> None:
        pass


class _Classes:
    """The communicating classes of a matrix that may have the greatest value."""

    def __init__(self, G: Sparse) -> None:
        self._G, self._eq = G, Equations.of(G)
        self._found = found = graph.components(self._eq, np.ones(G.shape[0], np.bool_))
        inside = with_data(G, G.data * (found.of_state[entry_rows(G)] == found.of_state[G.indices]))
        sums, single = Equations.of(inside).row_sums().bounds()[1], np.diff(found.starts) == 1
        diagonal = G.diagonal()[found.states[found.starts[:-1]]]
        uppers = np.maximum.reduceat(sums[found.states], found.starts[:-1])
        self._rivals: dict[int, Search | _Single] = {}
        if single.any():
            greatest = diagonal[single].max()
            last = int(np.flatnonzero(single & (diagonal == greatest))[-1])
            self._rivals[last] = _Single(Decimal(greatest), Decimal(greatest))
        # The row sums bound the other classes, so most need no work. Equal ones share theirs.
        lower, searches = Decimal(diagonal.max()), dict[tuple[bytes, ...], Search]()
        for c in sorted(np.flatnonzero(~single).tolist(), key=lambda c: -uppers[c]):
            if Decimal(uppers[c]) >= lower:
                part = self._part(found.members(c))
                key = tuple(x.tobytes() for x in (part.indptr, part.indices, part.data))
                self._rivals[c] = searches[key] = searches.get(key) or Search(part)
                lower = max(lower, searches[key].lower)

    def _part(self, states: Ints) -> Sparse:
        return self._G if states.size == self._G.shape[0] else canonical(self._G[states][:, states])

    def _narrow(self, width: Decimal, *, briefly: bool = False) -> None:
        lower = max(x.lower for x in self._rivals.values())
        for rival in sorted(self._rivals.values(), key=lambda x: x.upper, reverse=True):
            if rival.upper >= lower:
                rival.narrow(width, briefly=briefly)
                lower = max(lower, rival.lower)
        self._rivals = {c: x for c, x in self._rivals.items() if x.upper >= lower}

    def value(self, rtol: float) -> tuple[float, float, float]:
        """With its bounds."""
        self._narrow(Decimal(rtol) / 4)
        least, most = (
            max(getattr(x, end) for x in self._rivals.values()) for end in ("lower", "upper")
        )
        lower, upper = float(least), float(most)
        lower = math.nextafter(lower, 0) if Decimal(lower) > least else lower
        upper = math.nextafter(upper, math.inf) if Decimal(upper) < most else upper
        return float((least + most) / 2), lower, upper

    def vector(self, tol: float) -> Enclosure:
        for width in Decimal("1e-8"), *_TIES:
            if len(set(map(id, self._rivals.values()))) > 1:
                self._narrow(width, briefly=width < _TIES[0])
        c = max(self._rivals)  # components lead only to earlier ones
        own, inside = self._rivals[c], self._found.of_state == c
        (states,) = np.nonzero(graph.reaching(self._eq, self._found, inside))
        v = Enclosure.zeros(inside.size)
        if states.size > np.count_nonzero(inside):
            start = extended.widen(np.ones(states.size))
            if isinstance(own, Search):
                start[inside[states]] = own.guess()
            search = Search(self._part(states), (start, own.lower, own.upper), inside[states])
            v[states] = search.vector(tol / 2.2)
        else:
            v[states] = own.vector(tol / 2.2) if isinstance(own, Search) else Enclosure.of(1.0)
        # The greatest entry is itself known only to the common error.
        top = v.values[v.values.imag == v.values.imag[states].max()]
        return v / Enclosure.around(top[[top.real.argmax()]], v.error)
