"""Signed vectors with extended exponents and no error bounds, for the moments of samplers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.progress import in_halves
from sparsezv.runtime.types import Floats, Ints, Mask

from . import extended
from .enclosure import Enclosure

_BOTTOM = -(2**40)  # the exponent of zero
_HALVES = 0.5 ** np.arange(1076)


@dataclass(frozen=True)
class Scaled:
    """``mantissas * 2**bits``, with mantissas between 1/2 and 1 in size, or zero or infinite."""

    mantissas: Floats
    bits: Ints

    @classmethod
    def of(cls, x: ArrayLike, bits: ArrayLike = 0) -> "Scaled":
        mantissas, own = np.frexp(np.atleast_1d(np.asarray(x, float)))
        exponents = own + np.asarray(bits, np.int64)
        np.copyto(exponents, _BOTTOM, where=mantissas == 0)
        return cls(mantissas, exponents)

    @classmethod
    def of_parts(cls, parts: Sequence[Enclosure]) -> "Scaled":
        """The first part less the second, if there is one."""
        gain, *loss = (
            cls.of(part.values.real, part.values.imag.astype(np.int64)) for part in parts
        )
        return gain - loss[0] if loss else gain

    @classmethod
    def joined(cls, pieces: "Sequence[Scaled]") -> "Scaled":
        return cls(
            np.concatenate([x.mantissas for x in pieces]), np.concatenate([x.bits for x in pieces])
        )

    def parts(self) -> list[Enclosure]:
        signs = (1, -1) if (self.mantissas < 0).any() else (1,)
        bits = np.where(self.mantissas == 0, 0.0, self.bits)
        return [
            Enclosure.around(extended.compose(np.maximum(s * self.mantissas, 0), bits), 0)
            for s in signs
        ]

    def floats(self, bits: ArrayLike = 0) -> Floats:
        """The nearest doubles to the values over ``2**bits``."""
        with np.errstate(over="ignore"):
            shifts = np.clip(self.bits - np.asarray(bits), -2000, 2000).astype(np.int32)
            return np.asarray(np.ldexp(self.mantissas, shifts))

    def log(self) -> Floats:
        """Of the absolute values."""
        with np.errstate(divide="ignore"):
            logs: Floats = np.log(np.abs(self.mantissas)) + extended.LOG_2 * self.bits
        return logs

    def total(self) -> "Scaled":
        return Scaled.of(self.floats(top := self.bits.max()).sum(), top)

    def sqrt(self) -> "Scaled":
        return Scaled.of(
            np.sqrt(np.maximum(self.mantissas, 0) * 2.0 ** (self.bits % 2)), self.bits // 2
        )

    def where(self, kept: Mask) -> "Scaled":
        """Zero elsewhere."""
        return Scaled(np.where(kept, self.mantissas, 0.0), np.where(kept, self.bits, _BOTTOM))

    def shifted(self, bits: ArrayLike) -> "Scaled":
        return Scaled(
            self.mantissas, np.where(self.mantissas == 0, _BOTTOM, self.bits + np.asarray(bits))
        )

    def __float__(self) -> float:
        return float(self.floats().item())

    def __len__(self) -> int:
        return self.mantissas.size

    def __getitem__(self, where: Any) -> "Scaled":
        return Scaled(np.atleast_1d(self.mantissas[where]), np.atleast_1d(self.bits[where]))

    def __neg__(self) -> "Scaled":
        return Scaled(-self.mantissas, self.bits)

    def __abs__(self) -> "Scaled":
        return Scaled(np.abs(self.mantissas), self.bits)

    def __add__(self, other: "Scaled") -> "Scaled":
        top = np.maximum(self.bits, other.bits)
        with np.errstate(invalid="ignore"):
            return Scaled.of(self.floats(top) + other.floats(top), top)

    def __sub__(self, other: "Scaled") -> "Scaled":
        return self + -other

    def __mul__(self, other: "Scaled | ArrayLike") -> "Scaled":
        """Zero times infinity is zero."""
        other = other if isinstance(other, Scaled) else Scaled.of(other)
        with np.errstate(invalid="ignore"):
            product = self.mantissas * other.mantissas
        zero = (self.mantissas == 0) | (other.mantissas == 0)
        return Scaled.of(np.where(zero, 0.0, product), self.bits + other.bits)

    def __truediv__(self, other: "Scaled") -> "Scaled":
        """Zero over anything is zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            quotient = np.where(self.mantissas == 0, 0.0, self.mantissas / other.mantissas)
        return Scaled.of(quotient, np.where(other.mantissas == 0, 0, self.bits - other.bits))


def row_terms(
    indptr: Ints, indices: Ints, constant: Floats, products: Sequence[tuple[Floats, Scaled]]
) -> tuple[Floats, Ints]:
    """``constant(e) + sum of coefficient(e) * values(target of e)`` for each entry ``e`` of a CSR
    pattern, over a power of two for each row that brings its greatest term near 1; and those
    powers.

    An empty `constant` is zero.
    """
    bits = np.full(indptr.size - 1, _BOTTOM)
    terms = np.zeros(indices.size)
    pieces = [(c, indices, x.mantissas, x.bits) for c, x in products]
    if constant.size:
        pieces.append((constant, indices[:0], np.ones(1), np.zeros(1, np.int64)))

    def fill(first: int, end: int) -> None:
        for piece in pieces:
            _raise_exponents(indptr[first:], *piece, bits[first:end])
        for piece in pieces:
            _add_terms(indptr[first:], *piece, bits[first:end], terms)

    in_halves(fill, bits.size, terms.size)
    return terms, bits


@kernel
def row_sums(indptr: Ints, terms: Floats) -> Floats:
    sums = np.zeros(indptr.size - 1)
    for x in range(sums.size):
        total = 0.0
        for e in range(np.uint64(indptr[x]), np.uint64(indptr[x + 1])):
            total += terms[e]
        sums[x] = total
    return sums


@inline
def _exponent(x: float) -> int:
    return int((np.float64(x).view(np.int64) >> 52) & 2047) - 1022


@kernel
def _raise_exponents(
    indptr: Ints, coefficients: Floats, indices: Ints, mantissas: Floats, own: Ints, bits: Ints
) -> None:
    for x in range(bits.size):
        top = bits[x]
        for e in range(np.uint64(indptr[x]), np.uint64(indptr[x + 1])):
            y = np.uint64(indices[e] if indices.size else 0)
            if coefficients[e] != 0.0 and mantissas[y] != 0.0:
                top = max(top, _exponent(coefficients[e]) + own[y])
        bits[x] = top


@kernel
def _add_terms(
    indptr: Ints,
    coefficients: Floats,
    indices: Ints,
    mantissas: Floats,
    own: Ints,
    bits: Ints,
    terms: Floats,
) -> None:
    for x in range(bits.size):
        for e in range(np.uint64(indptr[x]), np.uint64(indptr[x + 1])):
            y = np.uint64(indices[e] if indices.size else 0)
            if coefficients[e] != 0.0 and mantissas[y] != 0.0:
                drop, term = bits[x] - own[y], coefficients[e] * mantissas[y]
                terms[e] += term * _HALVES[min(drop, 1075)] if drop >= 0 else term / _HALVES[-drop]
