"""Double-double arithmetic (Dekker) on nonnegative numbers, with an extended exponent.

A number ``(high + low) * 2**e`` is three doubles, and an array of them has a last axis of length 3.
``high`` is 1 or more, ``low`` is below its rounding, and zero has ``high = 0``. They are for work
whose rounding adds up over billions of operations, or doubles at each step.
"""

from decimal import Decimal
from typing import TypeAlias

import numpy as np

from sparsezv.runtime.jit import fma, inline, kernel
from sparsezv.runtime.types import Extended, Floats

from . import extended
from .precision import split
from .rounding import two_sum

Number: TypeAlias = tuple[float, float, float]

#: Bounds the relative error of one operation: 64 roundings of `low`, where at most 20 happen.
ERROR = 2.0**-100
_BOTTOM = -1e300  # the exponent of zero
ZERO, ONE = (0.0, 0.0, _BOTTOM), (1.0, 0.0, 0.0)
_TILE = 64  # columns of a product that are worked on together, so that they stay in the cache


@inline
def _power(e: float) -> float:
    """``2**e``, from its bits. Stopping at ``2**-300`` changes a sum by far less than `ERROR`."""
    biased = np.float64(max(e, -300.0) + (2.0**52 + 1023)).view(np.int64)
    return np.int64(biased << 52).view(np.float64)


@inline
def normal(a: Number) -> Number:
    """The same number with ``1 <= high < 2``."""
    if not a[0] > 0.0:
        return ZERO
    bits = float((np.float64(a[0]).view(np.int64) >> 52) - 1023)
    return a[0] * _power(-bits), a[1] * _power(-bits), a[2] + bits


@inline
def of(a: complex) -> Number:
    """From a finite `extended` number."""
    return normal((a.real, 0.0, a.imag))


@inline
def get(numbers: Floats, i: int) -> Number:
    return numbers[i, 0], numbers[i, 1], numbers[i, 2]


@inline
def put(numbers: Floats, i: int, a: Number) -> None:
    numbers[i, 0], numbers[i, 1], numbers[i, 2] = a


@inline
def multiply_add(a: Number, b: Number, c: Number) -> Number:
    """``a * b + c``, without a branch, so that loops of it vectorise. `a` and `b` are normal; `c`
    and the result need not be, as ``high`` grows by less than 4."""
    product = a[0] * b[0]
    rest = fma(a[0], b[1], fma(a[1], b[0], fma(a[0], b[0], -product)))
    e = max(a[2] + b[2], c[2])
    new, old = _power(a[2] + b[2] - e), _power(c[2] - e)
    high, error = two_sum(product * new, c[0] * old)
    low = fma(rest, new, fma(c[1], old, error))
    total = high + low
    return total, low - (total - high), e


@inline
def add(a: Number, b: Number) -> Number:
    return multiply_add(normal(a), ONE, b)


@inline
def divide(a: Number, b: Number) -> Number:
    first = a[0] / b[0]
    second = fma(-first, b[1], fma(-first, b[0], a[0]) + a[1]) / b[0]
    high, low = two_sum(first, second)
    return normal((high, low, a[2] - b[2]))


@inline
def excess(a: Number, b: Number) -> Number:
    """``a - b``, or zero if that is negative. Its error is `ERROR` times `a`."""
    e = max(a[2], b[2])
    plus, minus = _power(a[2] - e), -_power(b[2] - e)
    high, error = two_sum(a[0] * plus, b[0] * minus)
    high, low = two_sum(high, error + (a[1] * plus + b[1] * minus))
    return normal((high, low, e)) if high > 2.0**-200 else ZERO


@inline
def difference(a: Number, b: Number) -> float:
    """``a - b`` as a double."""
    plus, minus = excess(a, b), excess(b, a)
    return float(plus[0] * 2.0 ** plus[2] - minus[0] * 2.0 ** minus[2])


@kernel
def products(a: Floats, b: Floats) -> Floats:
    result = np.empty_like(a)
    for i in range(len(a)):
        put(result, i, normal(multiply_add(get(a, i), get(b, i), ZERO)))
    return result


@kernel
def excesses(a: Floats, b: Floats) -> Floats:
    result = np.empty_like(a)
    for i in range(len(a)):
        put(result, i, excess(get(a, i), get(b, i)))
    return result


@kernel
def zeros(size: int) -> Floats:
    numbers = np.empty((size, 3))
    for i in range(size):
        put(numbers, i, ZERO)
    return numbers


@kernel
def normalise(numbers: Floats) -> None:
    for i in range(len(numbers)):
        put(numbers, i, normal(get(numbers, i)))


@kernel
def from_extended(values: Extended) -> Floats:
    numbers = np.empty((values.size, 3))
    for i in range(values.size):
        put(numbers, i, of(values[i]))
    return numbers


def from_floats(values: Floats) -> Floats:
    return from_extended(extended.widen(values))


@kernel
def to_extended(numbers: Floats) -> Extended:
    """With one rounding."""
    values = np.zeros(len(numbers), np.complex128)
    for i in range(values.size):
        if numbers[i, 0] > 0.0:
            values[i] = extended.shifted(extended.of(numbers[i, 0]), numbers[i, 2])
    return values


def from_decimal(x: Decimal) -> Number:
    """Within `ERROR`, if the decimal context has 40 digits or more."""
    x, bits = split(x)
    return normal((float(x), float(x - Decimal(float(x))), float(bits)))


def to_decimal(a: Number) -> Decimal:
    return (Decimal(a[0]) + Decimal(a[1])) * Decimal(2) ** int(a[2]) if a[0] else Decimal(0)


@kernel
def add_product(A: Floats, B: Floats, C: Floats) -> None:
    """``C += A @ B``, for normal `A` and `B`. Zeros of `A` cost little.

    A tile is unpacked into its three parts at fixed distances, which lets the compiler vectorise.
    """
    tile, row = np.zeros((len(B), 3 * _TILE)), np.zeros(3 * _TILE)
    for left in range(0, B.shape[1], _TILE):
        width = min(_TILE, B.shape[1] - left)
        for k in range(len(B)):
            for j in range(width):
                for part in range(3):
                    tile[k, part * _TILE + j] = B[k, left + j, part]
        for i in range(len(A)):
            for j in range(width):
                for part in range(3):
                    row[part * _TILE + j] = C[i, left + j, part]
            for k in range(len(B)):
                if A[i, k, 0] > 0.0:
                    _add_multiple((A[i, k, 0], A[i, k, 1], A[i, k, 2]), tile, k, row)
            for j in range(width):
                for part in range(3):
                    C[i, left + j, part] = row[part * _TILE + j]


@inline
def _add_multiple(a: Number, tile: Floats, k: int, row: Floats) -> None:
    for j in range(_TILE):
        b = tile[k, j], tile[k, _TILE + j], tile[k, 2 * _TILE + j]
        c = row[j], row[_TILE + j], row[2 * _TILE + j]
        row[j], row[_TILE + j], row[2 * _TILE + j] = multiply_add(a, b, c)
