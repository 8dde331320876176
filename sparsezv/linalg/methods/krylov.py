"""BiCGSTAB on ``(I - M) x = b``, for a block scaled so that every entry counts alike.

SciPy's version stops on the 2-norm, cannot be watched for stagnation, and spends as long on
temporary vectors as on the matrix, so the iteration is written out here with fused updates.
"""

import math
from typing import Protocol

import numpy as np

from sparsezv.runtime.jit import fma, kernel, reordering_kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats

from ..block import Block
from ..certificate import Stalled


class Stagnation(Stalled):
    """More patience might help."""


class Preconditioned(Protocol):
    """``I - M`` as ``left (I - M) right``."""

    def left(self, b: Floats) -> Floats: ...

    def right(self, y: Floats) -> Floats: ...

    def apply(self, y: Floats, result: Floats, scratch: Floats) -> None: ...


class GaussSeidel:
    """With ``M = L + U``: ``(I - L)**-1 (I - M) (I - U)**-1``, for the price of one product with
    ``M`` (Eisenstat)."""

    def __init__(self, M: Block) -> None:
        self._M, self.products = M, 0

    def left(self, b: Floats) -> Floats:
        result = np.empty_like(b)
        _substitute_forward(self._M, b, np.zeros_like(b), result, np.empty_like(b))
        return result

    def right(self, y: Floats) -> Floats:
        result = np.empty_like(y)
        _substitute_back(self._M, y, result)
        return result

    def apply(self, y: Floats, result: Floats, scratch: Floats) -> None:
        self.products += 1
        _substitute_back(self._M, y, result)
        _substitute_forward(self._M, y, result, scratch, result)


def bicgstab(system: Preconditioned, b: Floats, eta: float, patience: int) -> Floats:
    """Iterate until no residual exceeds `eta`; give up after `patience` steps without progress."""
    r = system.left(b)
    size = float(np.abs(r).max())
    if not size > eta:
        return system.right(r)
    r /= size
    shadow = np.random.default_rng(0).random(r.size)
    y, p, v, t, scratch = np.zeros_like(r), r.copy(), *np.empty((3, r.size))
    rho, best, idle = _dots(shadow, r)[0], 1.0, 0
    while idle < patience:
        system.apply(p, v, scratch)
        alpha = _quotient(rho, _dots(shadow, v)[0])
        length = _descend(r, alpha, v)
        system.apply(r, t, scratch)
        rt, tt = _dots(r, t)
        omega = _quotient(rt, tt)
        # This keeps rho accurate (Sleijpen and van der Vorst).
        if 0 < abs(rt) < 0.7 * math.sqrt(length * tt):
            omega = math.copysign(0.7 * math.sqrt(length / tt), rt)
        rho_next = _advance(y, r, p, t, shadow, alpha, omega)
        residual = max(r.max(), -r.min())
        checkpoint(f"Krylov steps on {r.size:,} states, residual {residual:.1e} of the first")
        if residual * size <= eta:
            return system.right(y) * size
        if not residual < 1e12:
            break
        best, idle = (residual, 0) if residual < 0.3 * best else (best, idle + 1)
        _turn(p, r, v, _quotient(rho_next * alpha, rho * omega), omega)
        rho = rho_next
    raise Stagnation("the Krylov iteration stagnates")


def _quotient(a: float, b: float) -> float:
    return a / b if b else 0.0


@reordering_kernel
def _dots(a: Floats, b: Floats) -> tuple[float, float]:
    ab = bb = 0.0
    for i in range(a.size):
        ab += a[i] * b[i]
        bb += b[i] * b[i]
    return ab, bb


@reordering_kernel
def _descend(r: Floats, alpha: float, v: Floats) -> float:
    length = 0.0
    for i in range(r.size):
        r[i] -= alpha * v[i]
        length += r[i] * r[i]
    return length


@reordering_kernel
def _advance(
    y: Floats, r: Floats, p: Floats, t: Floats, shadow: Floats, alpha: float, omega: float
) -> float:
    rho = 0.0
    for i in range(r.size):
        y[i] += alpha * p[i] + omega * r[i]
        r[i] -= omega * t[i]
        rho += shadow[i] * r[i]
    return rho


@reordering_kernel
def _turn(p: Floats, r: Floats, v: Floats, beta: float, omega: float) -> None:
    for i in range(r.size):
        p[i] = r[i] + beta * (p[i] - omega * v[i])


@kernel
def _substitute_back(M: Block, y: Floats, t: Floats) -> None:
    """``t = (I - U)**-1 y``."""
    indptr, indices, data = M.indptr[y.size :], M.indices, M.data
    for back in range(y.size):
        i = np.uint64(y.size - 1 - back)
        total = y[i]
        for k in range(indptr[i], indptr[i + np.uint64(1)]):
            total = fma(data[k], t[indices[k]], total)
        t[i] = total


@kernel
def _substitute_forward(M: Block, y: Floats, t: Floats, s: Floats, result: Floats) -> None:
    """``s = (I - L)**-1 (y - t)`` and ``result = s + t``."""
    indptr, indices, data = M.indptr, M.indices, M.data
    for i in range(y.size):
        total = y[i] - t[i]
        for k in range(indptr[i], indptr[i + 1]):
            total = fma(data[k], s[indices[k]], total)
        s[i] = total
        result[i] = total + t[i]
