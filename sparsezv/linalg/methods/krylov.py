"""BiCGSTAB on ``(I - M) x = b``, for a block scaled so that every entry counts alike.

SciPy's version stops on the 2-norm, cannot be watched for stagnation, and spends as long on
temporary vectors as on the matrix, so the iteration is written out here with fused updates.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from sparsezv.runtime.jit import fma, kernel, reordering_kernel
from sparsezv.runtime.progress import WORTH_A_THREAD, Halves, checkpoint, halving
from sparsezv.runtime.types import Floats, Ints, Mask

from ..block import Block
from ..certificate import Stalled

_WIDEST_RIM = 0.2  # the share of rows that reach into the other half
_LONG = 200_000  # a shorter vector is not worth handing to a second thread


class Stagnation(Stalled):
    """More patience might help."""


class Preconditioned(Protocol):
    """``I - M`` as ``left (I - M) right``."""

    is_halved: bool  # whether `apply` wants two halves

    def left(self, b: Floats) -> Floats: ...

    def right(self, y: Floats) -> Floats: ...

    def apply(self, y: Floats, result: Floats, scratch: Floats, halves: Halves) -> None: ...


class GaussSeidel:
    """With ``M = L + U + R``: ``(I - L)**-1 (I - M) (I - U)**-1``, for the price of one product
    with ``M`` (Eisenstat).

    ``R`` holds the entries between the two halves of a large block, if they are few, so that the
    halves are substituted at the same time. Otherwise it is 0.
    """

    def __init__(self, M: Block) -> None:
        self._M, self._on_rim, self.products = M, np.zeros(M.size, np.bool_), 0
        if M.data.size >= WORTH_A_THREAD:
            _mark_rim(M, self._on_rim)
            self._on_rim &= np.count_nonzero(self._on_rim) < _WIDEST_RIM * M.size
        self._rim = np.flatnonzero(self._on_rim)
        self.is_halved = self._rim.size > 0

    def left(self, b: Floats) -> Floats:
        s, t = np.zeros((2, b.size))
        with halving(b.size, self.is_halved) as halves:
            halves(partial(_substitute_forward, self._M, self._on_rim, b, t, s))
        return s

    def right(self, y: Floats) -> Floats:
        t = np.empty_like(y)
        with halving(y.size, self.is_halved) as halves:
            halves(partial(_substitute_back, self._M, self._on_rim, y, t))
        return t

    def apply(self, y: Floats, result: Floats, scratch: Floats, halves: Halves) -> None:
        self.products += 1
        halves(partial(_substitute_back, self._M, self._on_rim, y, result))
        if self.is_halved:
            _across(self._M, self._rim, result, scratch)
        halves(partial(_substitute_forward, self._M, self._on_rim, y, result, scratch))


def bicgstab(system: Preconditioned, b: Floats, eta: float, patience: int) -> Floats:
    """Iterate until no residual exceeds `eta`; give up after `patience` steps without progress."""
    return system.right(iterate(system, system.left(b), eta, patience))


def iterate(system: Preconditioned, r: Floats, eta: float, patience: int) -> Floats:
    """`bicgstab` between the preconditioners. It overwrites the right-hand side `r`."""
    size = max(r.max(), -r.min())
    if not size > eta:
        return r
    r /= size
    shadow = np.random.default_rng(0).random(r.size)
    y, p, v, t, scratch = np.zeros_like(r), r.copy(), *np.empty((3, r.size))
    rho, best, idle = _dots(shadow, r, 0, r.size)[0], 1.0, 0
    with halving(r.size, system.is_halved) as halves:

        def each(update: Callable[..., Any], *arguments: Any) -> list[Any]:
            work = partial(update, *arguments)
            return halves(work) if r.size >= _LONG else [work(0, r.size)]

        while idle < patience:
            system.apply(p, v, scratch, halves)
            alpha = _quotient(rho, sum(x for x, _ in each(_dots, shadow, v)))
            length = sum(each(_descend, r, alpha, v))
            system.apply(r, t, scratch, halves)
            rt, tt = map(sum, zip(*each(_dots, r, t), strict=True))
            omega = _quotient(rt, tt)
            # This keeps rho accurate (Sleijpen and van der Vorst).
            if 0 < abs(rt) < 0.7 * math.sqrt(length * tt):
                omega = math.copysign(0.7 * math.sqrt(length / tt), rt)
            parts = each(_advance, y, r, p, t, shadow, alpha, omega, eta / size, 0.3 * best)
            rho_next, squares, above_aim, above_best = map(sum, zip(*parts, strict=True))
            checkpoint(f"Krylov steps on {r.size:,} states, residual {best:.0e} of the first")
            if not squares < 1e24:
                break
            if not above_aim:
                y *= size
                return y
            best, idle = (best, idle + 1) if above_best else (max(r.max(), -r.min()), 0)
            each(_turn, p, r, v, _quotient(rho_next * alpha, rho * omega), omega)
            rho = rho_next
    raise Stagnation("the Krylov iteration stagnates")


def _quotient(a: float, b: float) -> float:
    return a / b if b else 0.0


@reordering_kernel
def _dots(a: Floats, b: Floats, first: int, end: int) -> tuple[float, float]:
    ab = bb = 0.0
    for i in range(np.uint64(first), np.uint64(end)):
        ab += a[i] * b[i]
        bb += b[i] * b[i]
    return ab, bb


@reordering_kernel
def _descend(r: Floats, alpha: float, v: Floats, first: int, end: int) -> float:
    length = 0.0
    for i in range(np.uint64(first), np.uint64(end)):
        r[i] -= alpha * v[i]
        length += r[i] * r[i]
    return length


@reordering_kernel
def _advance(
    y: Floats,
    r: Floats,
    p: Floats,
    t: Floats,
    shadow: Floats,
    alpha: float,
    omega: float,
    aim: float,
    best: float,
    first: int,
    end: int,
) -> tuple[float, float, int, int]:
    """It counts the residuals above `aim` and `best`, as a maximum would not vectorise."""
    rho, squares, above_aim, above_best = 0.0, 0.0, 0, 0
    for i in range(np.uint64(first), np.uint64(end)):
        y[i] += alpha * p[i] + omega * r[i]
        r[i] = rest = r[i] - omega * t[i]
        rho, squares = rho + shadow[i] * rest, squares + rest * rest
        above_aim, above_best = above_aim + (abs(rest) > aim), above_best + (abs(rest) > best)
    return rho, squares, above_aim, above_best


@reordering_kernel
def _turn(p: Floats, r: Floats, v: Floats, beta: float, omega: float, first: int, end: int) -> None:
    for i in range(np.uint64(first), np.uint64(end)):
        p[i] = r[i] + beta * (p[i] - omega * v[i])


@kernel
def _mark_rim(M: Block, on_rim: Mask) -> None:
    n = on_rim.size
    for i in range(n):
        row = n + i if i < n // 2 else i
        for k in range(M.indptr[row], M.indptr[row + 1]):
            on_rim[i] |= (M.indices[k] < n // 2) != (i < n // 2)


@kernel
def _across(M: Block, rim: Ints, t: Floats, result: Floats) -> None:
    """``R t``, on the rows of the rim."""
    n = t.size
    for i in rim:
        row, total = n + i if i < n // 2 else i, 0.0
        for k in range(M.indptr[row], M.indptr[row + 1]):
            if (M.indices[k] < n // 2) != (i < n // 2):
                total += M.data[k] * t[M.indices[k]]
        result[i] = total


@kernel
def _substitute_back(M: Block, on_rim: Mask, y: Floats, t: Floats, first: int, end: int) -> None:
    """``t = (I - U)**-1 y``."""
    indptr, indices, data = M.indptr[y.size :], M.indices, M.data
    for back in range(end - first):
        i = np.uint64(end - 1 - back)
        total, start, stop = y[i], np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])
        if on_rim[i]:
            for k in range(start, stop):
                if indices[k] < end:
                    total = fma(data[k], t[indices[k]], total)
        else:  # the nearest state comes last, as its value is the newest
            while stop > start:
                stop -= np.uint64(1)
                total = fma(data[stop], t[indices[stop]], total)
        t[i] = total


@kernel
def _substitute_forward(
    M: Block, on_rim: Mask, y: Floats, t: Floats, s: Floats, first: int, end: int
) -> None:
    """``s = (I - L)**-1 (y - t - R t)``, and add that to `t`. On the rim, `s` brings ``R t``."""
    indptr, indices, data = M.indptr, M.indices, M.data
    for i in range(np.uint64(first), np.uint64(end)):
        total, k, stop = y[i] - t[i], np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])
        if on_rim[i]:
            total -= s[i]
            for q in range(k, stop):
                if indices[q] >= first:
                    total = fma(data[q], s[indices[q]], total)
        else:
            while k < stop:
                total = fma(data[k], s[indices[k]], total)
                k += np.uint64(1)
        s[i] = total
        t[i] += total
