"""Symmetric Gauss-Seidel: the best method where paths are short."""

import math

import numpy as np

from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Wides

from ..block import Block
from ..certificate import Postponed, Stalled, as_doubles, certify, enclosure
from ..enclosure import Enclosure

_WINDOW = 4  # sweeps over which the contraction is observed


def solve(block: Block, f: Wides, tol: float, limit: int) -> Enclosure:
    """Give up as soon as the observed contraction predicts more than `limit` sweeps."""
    source, bits = as_doubles(block, f)
    u = np.zeros(block.size)
    iterate(block, source, u, u, 0.05 * tol, limit)

    def correct(r: Floats, scale: Floats, eta: float) -> Floats:
        x = np.zeros(block.size)
        iterate(block, r, x, scale, eta, limit)
        return x

    return enclosure(u, bits, certify(block, source, u, correct, tol))


def smooth(block: Block, f: Floats, x: Floats, sweeps: int) -> None:
    """Apply a fixed number of sweeps to `x`."""
    ahead = _upper_product(block, x)
    for _ in range(sweeps):
        checkpoint(f"sweeping {block.size:,} states")
        _sweep(block, f, x, ahead, x)


def iterate(block: Block, f: Floats, x: Floats, scale: Floats, eta: float, limit: int) -> None:
    """Until no entry of `x` changes by more than ``eta * scale``."""
    ahead = _upper_product(block, x)
    changes: list[float] = []
    needed = 0.0
    batch = max(1, 20_000 // (block.data.size + block.size + 1))  # keeps Python out of the way
    while len(changes) * batch < limit:
        for _ in range(batch - 1):
            _sweep(block, f, x, ahead, scale)
        change = _sweep(block, f, x, ahead, scale)
        checkpoint(f"sweeping {block.size:,} states, residual {change:.1e}")
        if change <= eta:
            return
        if not math.isfinite(change):
            raise Stalled("sweeps overflow")
        changes.append(change)
        if len(changes) > max(_WINDOW + 1, limit // (20 * batch)):
            rate = math.log(change / changes[-1 - _WINDOW]) / _WINDOW
            if rate * (limit / batch - len(changes)) > math.log(eta / change):
                needed = batch * math.log(eta / change) / rate if rate < 0 else 0.0
                break
    raise Postponed("sweeps converge too slowly", max(2 * needed, 8.0 * limit))


def _upper_product(block: Block, x: Floats) -> Floats:
    result = np.zeros(x.size)
    if x.any():
        _add_upper_product(block, x, result)
    return result


@kernel
def _add_upper_product(block: Block, x: Floats, result: Floats) -> None:
    n = x.size
    for i in range(n):
        for k in range(block.indptr[n + i], block.indptr[n + i + 1]):
            result[i] += block.data[k] * x[block.indices[k]]


@kernel
def _sweep(block: Block, f: Floats, x: Floats, other: Floats, scale: Floats) -> float:
    """One sweep forward and one back. Return the greatest change on the way back over `scale`.

    Each half-sweep leaves its half of the row product in `other` for the next (Conrad and
    Wallach), so the two together read the matrix once.
    """
    indptr, indices, data, _, diagonal = block
    n, one = np.uint64(x.size), np.uint64(1)
    for i in range(n):
        total = 0.0
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + one])):
            total += data[k] * x[indices[k]]
        x[i] = (f[i] + other[i] + total) * (1.0 / diagonal[i])
        other[i] = total
    change = all_values = 0.0
    for back in range(n):
        at = n - one - np.uint64(back)
        total, first, end = 0.0, np.uint64(indptr[n + at]), np.uint64(indptr[n + at + one])
        while end > first:  # the nearest state comes last, as its value is the newest
            end -= one
            total += data[end] * x[indices[end]]
        before, after = x[at], (f[at] + other[at] + total) * (1.0 / diagonal[at])
        x[at], other[at], all_values = after, total, all_values + after
        if not abs(after - before) <= change * scale[at]:
            change = max(change, abs(after - before) / scale[at] if scale[at] > 0.0 else 1.0)
    return change if abs(all_values) < math.inf else math.inf
