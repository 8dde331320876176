"""Extended-exponent arithmetic: nonnegative numbers with the precision of a double, of any size.

An *extended* number ``m * 2**e`` travels as ``complex(m, e)``, a pair that NumPy and Numba both
store and pass natively. Complex arithmetic on it means nothing: use the functions here.

``e`` is a multiple of 512 and ``2**-256 <= m < 2**256``, except that zero and infinity have
``e = 0``. So each number has one form, everyday numbers have ``e = 0`` and take the fast branch,
and no operation underflows or overflows: each is exact up to one rounding.
"""

import math

import numpy as np

from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.types import Extended, Floats

from .rounding import two_sum

ZERO, ONE, INFINITY = complex(0), complex(1), complex(math.inf)
_LOW, _HIGH = 2.0**-256, 2.0**256  # so that no product or quotient leaves the range of a double
_STEP, _UP, _DOWN = 512.0, 2.0**512, 2.0**-512
LOG_2 = math.log(2)


@kernel
def _renormalised(m: float, e: float) -> complex:
    if not 0.0 < m < math.inf:
        return complex(m, 0.0)
    while m >= _HIGH:
        m, e = m * _DOWN, e + _STEP
    while m < _LOW:
        m, e = m * _UP, e - _STEP
    return complex(m, e)


@inline
def _normal(m: float, e: float) -> complex:
    return complex(m, e) if _LOW <= m < _HIGH else _renormalised(m, e)


@inline
def of(x: float) -> complex:
    return _normal(x, 0.0)


@inline
def shifted(a: complex, bits: float) -> complex:
    """``a * 2**bits``, exactly, for a whole number of bits."""
    whole = _STEP * np.floor(bits / _STEP)
    return _normal(math.ldexp(a.real, int(bits - whole)), a.imag + whole)


@inline
def mantissa_at(a: complex, e: float) -> float:
    """``a / 2**e`` as a double, which may underflow or overflow."""
    if a.imag == e:
        return a.real
    return math.ldexp(a.real, int(min(max(a.imag - e, -4096.0), 4096.0)))


@kernel
def _add_unlike(a: complex, b: complex) -> complex:
    if a.real == 0.0 or b.real == math.inf:
        return b
    if b.real == 0.0 or a.real == math.inf:
        return a
    e = max(a.imag, b.imag)
    return _normal(mantissa_at(a, e) + mantissa_at(b, e), e)


@inline
def add(a: complex, b: complex) -> complex:
    return _normal(a.real + b.real, a.imag) if a.imag == b.imag else _add_unlike(a, b)


@inline
def multiply(a: complex, b: complex) -> complex:
    """``a * b``, where zero times infinity is zero, as in a sum over paths."""
    if a.real == 0.0 or b.real == 0.0:
        return ZERO
    return _normal(a.real * b.real, a.imag + b.imag)


@inline
def divide(a: complex, b: complex) -> complex:
    """``a / b``, where zero over anything is zero."""
    return ZERO if a.real == 0.0 else _normal(a.real / b.real, a.imag - b.imag)


@inline
def ratio(a: complex, b: complex) -> float:
    """``a / b`` as a double."""
    return mantissa_at(complex(a.real / b.real, a.imag), b.imag)


@kernel
def total(terms: Extended) -> complex:
    """The compensated sum: two roundings for up to 9e7 terms, and ``(n UNIT)**2`` in general."""
    e = -math.inf
    for term in terms:
        if term.real == math.inf:
            return INFINITY
        if term.real > 0.0:
            e = max(e, term.imag)
    high = low = 0.0
    for term in terms:
        high, error = two_sum(high, mantissa_at(term, e))
        low += error
    return _normal(high + low, e)


@kernel
def widen(x: Floats) -> Extended:
    result = np.empty(x.size, np.complex128)
    for i in range(x.size):
        result[i] = of(x[i])
    return result


@kernel
def compose(x: Floats, bits: Floats) -> Extended:
    """``x * 2**bits``, exactly."""
    result = np.empty(x.size, np.complex128)
    for i in range(x.size):
        result[i] = shifted(of(x[i]), bits[i])
    return result


@kernel
def scaled(a: Extended, bits: Floats) -> Floats:
    """``a / 2**bits`` as doubles."""
    result = np.empty(a.size)
    for i in range(a.size):
        result[i] = mantissa_at(a[i], bits[i])
    return result


def uniform(bits: float, size: int) -> Floats:
    """One exponent for all entries, in the form that `compose` and `scaled` take."""
    return np.broadcast_to(np.float64(bits), size)


def narrow(a: Extended) -> Floats:
    """The nearest doubles: 0 or infinity beyond their range."""
    return scaled(a, uniform(0, a.size))


def exponents(a: Extended) -> Floats:
    """For each positive entry, the `bits` with ``1/2 <= a / 2**bits < 1``."""
    bits: Floats = np.frexp(a.real)[1] + a.imag
    return bits


def top_exponent(a: Extended) -> float:
    """The greatest of `exponents` over the positive entries, or 0 if there is none."""
    positive = a.real > 0
    if not positive.any():
        return 0.0
    e = a.imag.max(where=positive, initial=-math.inf)
    return float(e + math.frexp(a.real.max(where=a.imag == e, initial=0))[1])


def log(a: Extended) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(a.real) + LOG_2 * a.imag


def exp(x: Floats) -> Extended:
    bits = np.where(np.isfinite(x), np.round(x / LOG_2), 0.0)
    return compose(np.exp(x - LOG_2 * bits), bits)
