"""BiCGSTAB on ``(I - M) x = b``, for a block scaled so that every entry counts alike.

SciPy's version stops on the 2-norm, cannot be watched for stagnation, and spends as long on
temporary vectors as on the matrix, so the iteration is written out here with fused updates.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Protocol

import numpy as np

from sparsezv.runtime.jit import fma, kernel, reordering_kernel
from sparsezv.runtime.progress import WORTH_A_THREAD, Halves, checkpoint, halving
from sparsezv.runtime.types import Floats, Ints, Mask

from ..block import Block
from ..certificate import Stalled
from ..matrices import read_ahead

_MOST_COUPLED = 0.2  # of rows, that reach into the other half; each weakens the preconditioner
_LONG = 200_000  # a shorter vector is not worth handing to a second thread


class Stagnation(Stalled):
    """The residual has stopped falling for now. More steps might help."""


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
        self._M, self._coupled, self.products = M, np.zeros(M.size, np.bool_), 0
        if M.data.size >= WORTH_A_THREAD:
            _mark_coupled(M, self._coupled)
            self._coupled &= np.count_nonzero(self._coupled) < _MOST_COUPLED * M.size
        self._interface = np.flatnonzero(self._coupled)
        self.is_halved = self._interface.size > 0

    def left(self, b: Floats) -> Floats:
        s, t = np.zeros((2, b.size))
        with halving(b.size, self.is_halved) as halves:
            halves(partial(_substitute_forward, self._M, self._coupled, b, t, s))
        return s

    def right(self, y: Floats) -> Floats:
        t = np.empty_like(y)
        with halving(y.size, self.is_halved) as halves:
            halves(partial(_substitute_back, self._M, self._coupled, y, t))
        return t

    def apply(self, y: Floats, result: Floats, scratch: Floats, halves: Halves) -> None:
        self.products += 1
        halves(partial(_substitute_back, self._M, self._coupled, y, result))
        if self.is_halved:
            _across(self._M, self._interface, result, scratch)
        halves(partial(_substitute_forward, self._M, self._coupled, y, result, scratch))


def bicgstab(system: Preconditioned, b: Floats, eta: float, patience: int) -> Floats:
    """Iterate until no residual exceeds `eta`; give up after `patience` steps without progress."""
    r = system.left(b)
    size = max(r.max(), -r.min())
    if not size > eta:
        return system.right(r)
    r /= size
    shadow = np.random.default_rng(0).integers(1, 256, r.size, np.uint8)  # bytes are quick to read
    y, p, v, t, scratch = np.zeros_like(r), r.copy(), *np.empty((3, r.size))
    rho, best, idle = _dots(shadow, r, r, 0, r.size)[0], 1.0, 0
    with halving(r.size, system.is_halved) as halves:

        def summed(update: Callable[..., tuple[float, ...]], *arguments: Any) -> Iterator[float]:
            work = partial(update, *arguments)
            parts = halves(work) if r.size >= _LONG else [work(0, r.size)]
            return map(sum, zip(*parts, strict=True))

        while idle < patience:
            system.apply(p, v, scratch, halves)
            alpha = _quotient(rho, next(summed(_dots, shadow, v, v)))
            seen, length = summed(_descend, shadow, r, alpha, v)
            system.apply(r, t, scratch, halves)
            st, rt, tt = summed(_dots, shadow, t, r)
            omega = _quotient(rt, tt)
            # This keeps rho accurate (Sleijpen and van der Vorst).
            if 0 < abs(rt) < 0.7 * math.sqrt(length * tt):
                omega = math.copysign(0.7 * math.sqrt(length / tt), rt)
            beta, rho = _quotient((seen - omega * st) * alpha, rho * omega), seen - omega * st
            factors, marks = (alpha, omega, beta), (eta / size, 0.3 * best)
            above_aim, above_best = summed(_advance, y, r, p, v, t, factors, marks)
            checkpoint(f"Krylov steps on {r.size:,} states, residual {best:.0e} of the first")
            if not length + tt < 1e24:
                break
            if not above_aim:
                y += r  # one more sweep, at no cost
                y *= size
                return system.right(y)
            best, idle = (best, idle + 1) if above_best else (max(r.max(), -r.min()), 0)
    raise Stagnation("the Krylov iteration stagnates")


def solver(M: Block, patience: int) -> Callable[[Floats, float], Floats]:
    """`bicgstab` with the `GaussSeidel` preconditioner, as a function of `b` and `eta`."""
    return partial(bicgstab, GaussSeidel(M), patience=patience)


def _quotient(a: float, b: float) -> float:
    return a / b if b else 0.0


@reordering_kernel
def _dots(shadow: Ints, x: Floats, y: Floats, first: int, end: int) -> tuple[float, float, float]:
    sx = xy = xx = 0.0
    for i in range(np.uint64(first), np.uint64(end)):
        sx, xy, xx = sx + shadow[i] * x[i], xy + x[i] * y[i], xx + x[i] * x[i]
    return sx, xy, xx


@reordering_kernel
def _descend(
    shadow: Ints, r: Floats, alpha: float, v: Floats, first: int, end: int
) -> tuple[float, float]:
    seen = length = 0.0
    for i in range(np.uint64(first), np.uint64(end)):
        r[i] = rest = r[i] - alpha * v[i]
        seen, length = seen + shadow[i] * rest, length + rest * rest
    return seen, length


@reordering_kernel
def _advance(
    y: Floats,
    r: Floats,
    p: Floats,
    v: Floats,
    t: Floats,
    factors: tuple[float, float, float],
    marks: tuple[float, float],
    first: int,
    end: int,
) -> tuple[int, int]:
    """It counts the residuals that are not within each mark, as a maximum would not vectorise."""
    (alpha, omega, beta), above_low, above_high = factors, 0, 0
    for i in range(np.uint64(first), np.uint64(end)):
        y[i] += alpha * p[i] + omega * r[i]
        r[i] = rest = r[i] - omega * t[i]
        p[i] = rest + beta * (p[i] - omega * v[i])
        above_low += not abs(rest) <= marks[0]
        above_high += not abs(rest) <= marks[1]
    return above_low, above_high


@kernel
def _mark_coupled(M: Block, coupled: Mask) -> None:
    n = coupled.size
    for i in range(n):
        row = n + i if i < n // 2 else i
        for k in range(M.indptr[row], M.indptr[row + 1]):
            coupled[i] |= (M.indices[k] < n // 2) != (i < n // 2)


@kernel
def _across(M: Block, interface: Ints, t: Floats, result: Floats) -> None:
    """``R t``, on the rows that couple the halves."""
    n = t.size
    for i in interface:
        row, total = n + i if i < n // 2 else i, 0.0
        for k in range(M.indptr[row], M.indptr[row + 1]):
            if (M.indices[k] < n // 2) != (i < n // 2):
                total += M.data[k] * t[M.indices[k]]
        result[i] = total


@kernel
def _substitute_back(M: Block, coupled: Mask, y: Floats, t: Floats, first: int, end: int) -> None:
    """``t = (I - U)**-1 y``."""
    indptr, indices, data = M.indptr[y.size :], M.indices, M.data
    k = np.uint64(indptr[end])
    for back in range(end - first):
        i = np.uint64(end - 1 - back)
        total, start = y[i], np.uint64(indptr[i])
        read_ahead(indices, data, k, True)
        if coupled[i]:
            for q in range(start, k):
                if indices[q] < end:
                    total = fma(data[q], t[indices[q]], total)
            k = start
        while k > start:  # the nearest state comes last, as its value is the newest
            k -= np.uint64(1)
            total = fma(data[k], t[indices[k]], total)
        t[i] = total


@kernel
def _substitute_forward(
    M: Block, coupled: Mask, y: Floats, t: Floats, s: Floats, first: int, end: int
) -> None:
    """``s = (I - L)**-1 (y - t - R t)``; add that to `t`. Where `coupled`, `s` brings ``R t``."""
    indptr, indices, data = M.indptr, M.indices, M.data
    k = np.uint64(indptr[first])
    for i in range(np.uint64(first), np.uint64(end)):
        total, stop = y[i] - t[i], np.uint64(indptr[i + np.uint64(1)])
        read_ahead(indices, data, k, False)
        if coupled[i]:
            total -= s[i]
            for q in range(k, stop):
                if indices[q] >= first:
                    total = fma(data[q], s[indices[q]], total)
            k = stop
        while k < stop:
            total = fma(data[k], s[indices[k]], total)
            k += np.uint64(1)
        s[i] = total
        t[i] += total
