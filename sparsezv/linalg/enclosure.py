"""Nonnegative vectors with proved relative error bounds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.runtime.jit import kernel
from sparsezv.runtime.types import Extended, Floats

from . import extended
from .rounding import TINY, UNIT

_ADD, _MULTIPLY, _DIVIDE = range(3)


@dataclass(frozen=True)
class Enclosure:
    """Extended `values` with ``|log(truth / value)| <= errors``, entry by entry.

    On this logarithmic scale the errors of a product or a quotient add, and a sum of nonnegative
    terms has the greatest error of its terms. Zeros and infinities are always exact. An entry of
    which nothing is known has value 1 and an infinite error.
    """

    values: Extended
    errors: Floats

    @classmethod
    def of(cls, x: ArrayLike, error: float = 0.0) -> "Enclosure":
        values = extended.widen(np.array(x, dtype=np.float64, ndmin=1, copy=None))
        return cls.around(values, error)

    @classmethod
    def around(cls, values: Extended, error: float = 0.0) -> "Enclosure":
        return cls(values, np.full(values.size, error) if error else np.zeros(values.size))

    @classmethod
    def zeros(cls, size: int) -> "Enclosure":
        return cls(np.zeros(size, np.complex128), np.zeros(size))

    @classmethod
    def unknown(cls, size: int) -> "Enclosure":
        return cls.of(np.ones(size), math.inf)

    @classmethod
    def joined(cls, pieces: "list[Enclosure]") -> "Enclosure":
        values = np.concatenate([x.values for x in pieces])
        return cls(values, np.concatenate([x.errors for x in pieces]))

    def __len__(self) -> int:
        return self.values.size

    def __getitem__(self, where: Any) -> "Enclosure":
        return Enclosure(np.atleast_1d(self.values[where]), np.atleast_1d(self.errors[where]))

    def __setitem__(self, where: Any, other: "Enclosure") -> None:
        self.values[where], self.errors[where] = other.values, other.errors

    def __add__(self, other: "Enclosure") -> "Enclosure":
        return self._combined(_ADD, other)

    def __mul__(self, other: "Enclosure") -> "Enclosure":
        return self._combined(_MULTIPLY, other)

    def __truediv__(self, other: "Enclosure") -> "Enclosure":
        return self._combined(_DIVIDE, other)

    def _combined(self, operation: int, other: "Enclosure") -> "Enclosure":
        """Entry by entry; an operand of length 1 stands for a constant."""
        (size,) = np.broadcast_shapes(len(self), len(other))
        return Enclosure(
            *_combine(operation, size, self.values, self.errors, other.values, other.errors)
        )

    @property
    def error(self) -> float:
        return float(self.errors.max(initial=0.0))

    def meets(self, rtol: float) -> bool:
        """Whether the `bounds` of every entry are within `rtol` times its value of each other."""
        return self.error == 0 or 2.001 * math.sinh(min(self.error, 1) + 9 * UNIT) <= rtol

    def floats(self) -> Floats:
        return extended.narrow(self.values)

    def total(self) -> "Enclosure":
        rounding = 2 * UNIT + (len(self) * UNIT) ** 2 if len(self) > 1 else 0.0
        error = self.errors.max(where=self.values.real > 0, initial=0.0) + rounding
        value = extended.total(self.values)
        return Enclosure.around(np.array([value]), error if 0 < value.real < math.inf else 0.0)

    def mean(self, weights: "Enclosure") -> "Enclosure":
        """The mean under positive weights. That of equal values is free of rounding."""
        if (self.values == self.values[0]).all():
            return Enclosure.around(self.values[:1].copy(), self.error)
        return (self * weights).total() / weights.total()

    def up_to(self, high: "Enclosure") -> "Enclosure":
        """Encloses all that lies between the truth of this and that of `high`."""
        result = Enclosure(self.values.copy(), np.maximum(self.errors, high.errors))
        apart, ratios = self.values != high.values, (high / self).floats()
        near = apart & (ratios > 0.5) & (ratios < 2)
        half = np.log(ratios[near]) / 2
        result[near] *= Enclosure(extended.exp(half), np.abs(half) + 4 * UNIT)
        result[apart & ~near] = Enclosure.unknown(1)
        return result

    def bounds(self, bits: Floats | None = None) -> tuple[Floats, Floats]:
        """Doubles that enclose the truth, or the truth over ``2**bits``."""
        bits = extended.uniform(0, len(self)) if bits is None else bits
        return _bounds(self.values, self.errors, bits)


@kernel
def _combine(
    operation: int, size: int, a: Extended, a_errors: Floats, b: Extended, b_errors: Floats
) -> tuple[Extended, Floats]:
    values, errors = np.empty(size, np.complex128), np.empty(size)
    for k in range(size):
        i, j = min(k, a.size - 1), min(k, b.size - 1)
        if operation == _ADD:
            value, error = extended.add(a[i], b[j]), max(a_errors[i], b_errors[j])
            rounded = a[i] != extended.ZERO and b[j] != extended.ZERO
        else:
            value = (
                extended.multiply(a[i], b[j])
                if operation == _MULTIPLY
                else extended.divide(a[i], b[j])
            )
            error, rounded = a_errors[i] + b_errors[j], b[j] != extended.ONE
        values[k] = value
        errors[k] = error + UNIT * rounded if 0.0 < value.real < math.inf else 0.0
    return values, errors


@kernel
def _bounds(values: Extended, errors: Floats, bits: Floats) -> tuple[Floats, Floats]:
    lower, upper = np.empty(values.size), np.empty(values.size)
    for i in range(values.size):
        value, spread = values[i], 1.0
        inexact = 0.0 < value.real < math.inf
        if inexact and errors[i] > 0.0:
            spread = math.exp(errors[i] * (1 + 1e-9) + 6 * UNIT)  # 6: exp and the steps below
        lower[i] = extended.mantissa_at(extended.divide(value, extended.of(spread)), bits[i])
        upper[i] = extended.mantissa_at(extended.multiply(value, extended.of(spread)), bits[i])
        if inexact and not TINY <= lower[i] < math.inf:  # rounded at an end of the range
            lower[i] = np.nextafter(lower[i], 0.0)
        if inexact and upper[i] < TINY:
            upper[i] = np.nextafter(upper[i], 1.0)
    return lower, upper
