"""Points and directions in up to three dimensions, as tuples, which a kernel keeps in registers."""

from typing import TypeAlias

import numpy as np

from sparsezv.runtime.jit import inline
from sparsezv.runtime.types import Floats

Vector: TypeAlias = tuple[float, float, float]


def vector(x: Floats, filler: float = 0.0) -> Vector:
    a, b, c = map(float, np.append(x, [filler, filler])[:3])
    return a, b, c


@inline
def plus(x: Vector, factor: float, y: Vector) -> Vector:
    return x[0] + factor * y[0], x[1] + factor * y[1], x[2] + factor * y[2]


@inline
def replaced(x: Vector, i: int, value: float) -> Vector:
    return value if i == 0 else x[0], value if i == 1 else x[1], value if i == 2 else x[2]


@inline
def dot(x: Vector, y: Vector) -> float:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


@inline
def times(x: Vector, y: Vector) -> Vector:
    return x[0] * y[0], x[1] * y[1], x[2] * y[2]
