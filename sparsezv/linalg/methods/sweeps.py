"""Symmetric Gauss-Seidel on a `Block`: the quickest method where paths are short."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Extended, Floats

from .. import gauss_seidel
from ..block import Block
from ..certificate import as_doubles, certify, enclosure
from ..enclosure import Enclosure
from ..matrices import read_ahead


def solve(block: Block, f: Extended, tol: float, limit: int) -> Enclosure:
    """Give up as soon as the observed contraction predicts more than `limit` sweeps."""
    rhs, bits = as_doubles(block, f)
    u = np.zeros(block.size)
    iterate(block, rhs, u, u, 0.05 * tol, limit)

    def correct(r: Floats, scale: Floats, eta: float) -> Floats:
        x = np.zeros(block.size)
        iterate(block, r, x, scale, eta, limit)
        return x

    return enclosure(u, bits, certify(block, rhs, u, correct, tol))


def smooth(block: Block, f: Floats, x: Floats, sweeps: int) -> None:
    """Apply a fixed number of sweeps to `x`."""
    with _sweeping(block, f, x, x) as sweep:
        for _ in range(sweeps):
            checkpoint(f"sweeping {block.size:,} states")
            sweep()


def iterate(block: Block, f: Floats, x: Floats, scale: Floats, eta: float, limit: int) -> None:
    """Until no entry of `x` changes by more than ``eta * scale``."""
    batch = max(1, 20_000 // (block.data.size + block.size + 1))  # keeps Python out of the way
    with _sweeping(block, f, x, scale, eta) as sweep:
        next(gauss_seidel.iterate(lambda: (sweep(), eta), block.size, limit, limit // 20, batch))


@contextmanager
def _sweeping(
    block: Block, f: Floats, x: Floats, scale: Floats, eta: float = -1.0
) -> Iterator[Callable[[], float]]:
    """A function that sweeps forward and back, and returns the greatest change on the way back
    over `scale`. That bounds the residual, but for values that pass the middle late. So in
    two colours, the residual itself must confirm a change within `eta`.

    Each way leaves its half of the row product in `other` for the next (Conrad and Wallach), so
    the two together read the matrix once.
    """
    other = np.zeros(x.size)
    forward, back = partial(_forward, block, f, x, other), partial(_back, block, f, x, other, scale)
    with gauss_seidel.schedule(block.size, block.indptr, block.indices) as sweep:

        def both_ways() -> float:
            sweep(forward, False)
            changes = sweep(back, True)
            if len(changes) > 1 and max(changes) <= eta:
                changes += sweep(partial(_residual, block, f, x, other, scale), False)
            return float(max(changes))

        if x.any():
            sweep(partial(_upper_product, block, x, other), False)
        yield both_ways


@kernel
def _upper_product(block: Block, x: Floats, result: Floats, first: int, end: int) -> None:
    indptr, indices, data = block.indptr[x.size :], block.indices, block.data
    for i in range(np.uint64(first), np.uint64(end)):
        total = 0.0
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
            total += data[k] * x[indices[k]]
        result[i] = total


@kernel
def _forward(block: Block, f: Floats, x: Floats, other: Floats, first: int, end: int) -> None:
    indptr, indices, data, _, diagonal = block
    k = np.uint64(indptr[first])
    for i in range(np.uint64(first), np.uint64(end)):
        total, stop = 0.0, np.uint64(indptr[i + np.uint64(1)])
        read_ahead(indices, data, k, False)
        while k < stop:
            total, k = total + data[k] * x[indices[k]], k + np.uint64(1)
        x[i], other[i] = (f[i] + other[i] + total) * (1.0 / diagonal[i]), total


@kernel
def _back(
    block: Block, f: Floats, x: Floats, other: Floats, scale: Floats, first: int, end: int
) -> float:
    indptr, indices, data = block.indptr[x.size :], block.indices, block.data
    k, change, all_values = np.uint64(indptr[end]), 0.0, 0.0
    for back in range(end - first):
        i = np.uint64(end - 1 - back)
        total, start = 0.0, np.uint64(indptr[i])
        read_ahead(indices, data, k, True)
        while k > start:  # the nearest state comes last, as its value is the newest
            k -= np.uint64(1)
            total += data[k] * x[indices[k]]
        before, after = x[i], (f[i] + other[i] + total) * (1.0 / block.diagonal[i])
        x[i], other[i], all_values = after, total, all_values + after
        change = _greater(change, abs(after - before), scale[i])
    return change if abs(all_values) < math.inf else math.inf


@kernel
def _residual(
    block: Block, f: Floats, x: Floats, other: Floats, scale: Floats, first: int, end: int
) -> float:
    """The greatest, over the diagonal and `scale`, after the way back."""
    indptr, indices, data, _, diagonal = block
    change = 0.0
    for i in range(np.uint64(first), np.uint64(end)):
        total = 0.0
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
            total += data[k] * x[indices[k]]
        after = (f[i] + total + other[i]) * (1.0 / diagonal[i])
        change = _greater(change, abs(after - x[i]), scale[i])
    return change


@inline
def _greater(change: float, step: float, scale: float) -> float:
    if step <= change * scale:
        return change
    return max(change, step / scale if scale > 0.0 else 1.0)
