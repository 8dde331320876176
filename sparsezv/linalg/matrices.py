"""Validation of matrices and vectors, and small CSR utilities."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsezv.errors import InputError
from sparsezv.runtime.jit import inline, int64, kernel, prefetch
from sparsezv.runtime.types import Floats, Ints, MatrixLike, Sparse

AHEAD = 384  # the prefetch distance in entries: it must hide the latency of memory


def real_array(x: Any, name: str) -> Floats:
    """A fresh array of doubles."""
    try:
        if np.iscomplexobj(x):
            raise TypeError
        return np.array(x, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be an array of real numbers") from None


def as_square(matrix: MatrixLike, name: str) -> Sparse:
    """A canonical CSR copy: doubles, all finite, sorted, no duplicates and no stored zeros."""
    if not sp.issparse(matrix):
        matrix = real_array(matrix, name)
    elif np.iscomplexobj(matrix):
        raise InputError(f"{name} must be an array of real numbers")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{name} must be square and not empty, but has shape {matrix.shape}")
    result = canonical(sp.csr_array(matrix, dtype=np.float64, copy=True))
    refuse_entries(result, ~np.isfinite(result.data), name, "is not finite")
    return result


def as_nonnegative(matrix: MatrixLike, name: str) -> Sparse:
    result = as_square(matrix, name)
    require_nonnegative(result, name)
    return result


def require_nonnegative(matrix: Sparse, name: str) -> None:
    refuse_entries(matrix, matrix.data < 0, name, "is negative")
    with np.errstate(over="ignore"):
        if matrix.data.sum() > 1e307 and (huge := row_totals(matrix) > 1e307).any():
            raise InputError(f"row {huge.argmax()} of {name} sums to more than 1e307; rescale it")


def refuse_entries(matrix: Sparse, bad: Any, name: str, fault: str, hint: str = "") -> None:
    if bad.any():
        k = int(bad.argmax())
        place = f"({row_of(matrix, k)}, {matrix.indices[k]})"
        raise InputError(f"entry {place} of {name} {fault}: {matrix.data[k]}{hint}")


def as_vector(x: Any, size: int, name: str, *, signed: bool = False) -> Floats:
    """A finite vector with an entry per state; a number stands for a constant vector."""
    result = real_array(x, name)
    if result.ndim == 0:
        result = np.full(size, result)
    if result.shape != (size,):
        raise InputError(
            f"{name} must have an entry for each of the {size} states, but has shape {result.shape}"
        )
    for bad, fault in (
        (~np.isfinite(result), "not finite"),
        ((result < 0) & (not signed), "negative"),
    ):
        if bad.any():
            raise InputError(f"{name} is {fault} at state {bad.argmax()}: {result[bad.argmax()]}")
    return result


def canonical(matrix: Sparse) -> Sparse:
    """Put a CSR matrix that we own into canonical form, with the narrowest indices."""
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    dtype = index_type(max(matrix.shape[0] + 1, matrix.nnz))
    matrix.indices = matrix.indices.astype(dtype, copy=False)
    matrix.indptr = matrix.indptr.astype(dtype, copy=False)
    return matrix


def index_type(count: int) -> type[np.signedinteger[Any]]:
    return np.int32 if count < 2**31 else np.int64


def with_data(pattern: Sparse, data: Floats) -> Sparse:
    """The matrix that shares the indices of `pattern` and holds `data`."""
    return sp.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)


def row_of(matrix: Sparse, k: int) -> int:
    return int(np.searchsorted(matrix.indptr, k, side="right")) - 1


def entry_rows(matrix: Sparse) -> Ints:
    """The row of each stored entry."""
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr))


def row_totals(matrix: Sparse) -> Floats:
    totals: Floats = matrix @ np.ones(matrix.shape[1])
    return totals


def values_on(pattern: Sparse, matrix: Sparse) -> Floats:
    """The entries of canonical `matrix` at the stored places of canonical `pattern`."""
    return _values_on(pattern.indptr, pattern.indices, matrix.indptr, matrix.indices, matrix.data)


@kernel
def _values_on(indptr: Ints, indices: Ints, others: Ints, columns: Ints, data: Floats) -> Floats:
    result = np.zeros(indices.size)
    for x in range(indptr.size - 1):
        j = others[x]
        for k in range(indptr[x], indptr[x + 1]):
            while j < others[x + 1] and columns[j] < indices[k]:
                j += 1
            if j < others[x + 1] and columns[j] == indices[k]:
                result[k] = data[j]
    return result


@inline
def read_ahead(indices: Ints, data: Floats, k: int | np.uint64, back: bool) -> None:
    """Ask for the entries that a pass will need after entry `k`. The processor foresees them too
    late where rows are short."""
    later = int64(k) + (-AHEAD if back else AHEAD)
    prefetch(indices, later)
    prefetch(data, later)
