"""The primitive, for users who bring their own matrix."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.errors import SolveError
from sparsezv.runtime.progress import time_limit
from sparsezv.runtime.types import Floats, MatrixLike

from . import extended
from .enclosure import Enclosure
from .equations import Equations
from .matrices import as_nonnegative, as_vector
from .solver import Log, Solver, log_tolerance


@dataclass(frozen=True, eq=False)
class CertifiedVector:
    """A nonnegative vector with ``lower <= truth <= upper`` in every entry.

    `log_values` holds the natural logarithms, which survive beyond the range of a double.
    """

    values: Floats
    lower: Floats
    upper: Floats
    log_values: Floats
    method: str

    @classmethod
    def of(cls, result: Enclosure, rtol: float, log: Log) -> "CertifiedVector":
        lower, upper = result.bounds()
        if not result.meets(rtol):
            raise log.failure(rtol).within(lower, upper)
        return cls(result.floats(), lower, upper, extended.log(result.values), log.summary())

    def __repr__(self) -> str:
        values = np.array2string(self.values, threshold=8, separator=", ")
        return f"CertifiedVector(values={values}, method={self.method!r})"


def minimal_solution(
    B: MatrixLike,
    f: ArrayLike,
    *,
    rtol: float = 1e-8,
    method: str = "auto",
    timeout: float | None = None,
) -> CertifiedVector:
    """The minimal nonnegative solution ``f + B f + B**2 f + ...`` of ``u = f + B u``.

    Parameters
    ----------
    B, f
        A square matrix and a vector, both nonnegative. Rows of `B` may sum to more than 1.
    rtol
        Every entry has ``upper - lower <= rtol * value``. An entry is ``inf`` exactly where its
        series is proved to diverge.
    method, timeout
        As for `sparsezv.solve`.

    Raises
    ------
    SolveError
        If the tolerance cannot be certified. It carries the best bounds.

    Examples
    --------
    >>> zv.minimal_solution([[0.5, 0], [1, 2]], [1, 0]).values  # the second series diverges
    array([ 2., inf])
    """
    B = as_nonnegative(B, "B")
    n = B.shape[0]
    source = as_vector(f, n, "f")
    column, tol, log = Enclosure.of(source), log_tolerance(rtol), Log(method)
    eq = Equations.of(B, leak=np.ones(n), balanced=False)
    try:
        with time_limit(timeout):
            Solver(eq, np.ones(n, np.bool_), log).solve(column, tol)
    except SolveError as error:
        raise error.within(source, np.full(n, np.inf)) from None
    return CertifiedVector.of(column, rtol, log)
