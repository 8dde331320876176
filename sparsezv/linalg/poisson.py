"""A long-run mean that is not rare, from Poisson's equation ``f + Q h = g tau``.

``tau`` is the time that a step takes, on the scale of the weights. Every stationary vector has
``pi Q = 0``. So for any ``h`` at all, the mean ``pi f / pi tau`` lies between the least and the
greatest of ``(f + Q h) / tau`` (Odoni), whatever the start and the closed classes. The bounds close
up at the pace of mixing, which may be far quicker than any return to one state.
"""

from functools import partial

import numpy as np

from sparsezv.runtime import memory
from sparsezv.runtime.jit import kernel, reordering_kernel
from sparsezv.runtime.progress import Halves, in_halves
from sparsezv.runtime.types import Floats

from .block import Block
from .certificate import Stalled, residual_row
from .component import Component
from .enclosure import Enclosure
from .equations import Equations
from .methods import downwind, krylov
from .regeneration import next_state
from .rounding import UNIT

_WALK = 20_000  # steps; enough to see the magnitude of a mean that is not rare
_RARE = 1e4 * UNIT  # times the greatest reward, this is about the least error within reach
_SAMPLE, _PLANE = 1000, 8  # entries; bandwidth squared over states, which is 1 on a square grid
_PATIENCE, _ROUNDS = 25, 4  # low, as a chain that mixes slowly is better left to regeneration


class _Bordered:
    """``I - M`` is singular. The unknown ``g`` is a weighted sum of the other unknowns."""

    def __init__(self, M: Block, time: Floats) -> None:
        self._inner = inner = krylov.GaussSeidel(M)
        self.is_halved, self.left, self.right = inner.is_halved, inner.left, inner.right
        self._border = inner.left(time)
        self._border /= self._border.sum()

    def apply(self, y: Floats, result: Floats, scratch: Floats, halves: Halves) -> None:
        self._inner.apply(y, result, scratch, halves)
        total = y.sum()
        halves(partial(_add, result, total, self._border))


def mean(eq: Equations, start: int, f: Floats, tau: Floats, tol: float) -> Enclosure:
    """Of ``f >= 0``, for a plain chain. Raises `Stalled` if the mean is rare or mixing is slow."""
    if not eq.indices.size or _is_thin(eq):
        raise Stalled("elimination is quicker")
    guess = _along_a_walk(eq, start, f, tau, np.random.default_rng(0).random(_WALK))
    if not 1e-100 < _RARE * f.max() < tol * guess < 1e100:
        raise Stalled("the mean is too small")
    memory.require(32 * eq.indices.size + 150 * eq.size, f"solving for {eq.size:,} states")
    block = Component.whole(eq).block
    if not 1e-100 < block.diagonal.min() <= block.diagonal.max() < 1e100:
        raise Stalled("some states absorb")
    block, order = downwind.reordered(block)
    f, tau = f[order], tau[order]
    system = _Bordered(block.balanced(np.ones(eq.size)), tau / block.diagonal)
    h, r, aim = np.zeros(eq.size), f - guess * tau, tol / float((block.diagonal / tau).max())
    for _ in range(_ROUNDS):
        h += krylov.bicgstab(system, r / block.diagonal, aim * guess, _PATIENCE)
        ranges = in_halves(partial(_range, block, f, tau, h, r), h.size, block.data.size)
        low, high = min(x for x, _ in ranges), max(x for _, x in ranges)
        guess = (low + high) / 2
        if low > 0 and (error := (high - low) / (2 * low) + 8 * UNIT) <= tol:
            return Enclosure.of(guess, error)
        if not 0 < guess < np.inf:
            break
        r -= guess * tau
        aim /= 3
    raise Stalled("the residual stopped falling")


def _is_thin(eq: Equations) -> bool:
    """Whether the band is no wider than a plane grid's, which mixes slowly and fills little."""
    entries = np.linspace(0, eq.indices.size - 1, _SAMPLE).astype(eq.indptr.dtype)
    rows = np.searchsorted(eq.indptr, entries, side="right") - 1
    return bool(np.abs(eq.indices[entries] - rows).max() ** 2 <= _PLANE * eq.size)


@reordering_kernel
def _add(result: Floats, factor: float, x: Floats, first: int, end: int) -> None:
    for i in range(np.uint64(first), np.uint64(end)):
        result[i] += factor * x[i]


@kernel
def _along_a_walk(eq: Equations, x: int, f: Floats, tau: Floats, draws: Floats) -> float:
    earned = time = 0.0
    for draw in draws:
        rate = 0.0
        for k in range(eq.indptr[x], eq.indptr[x + 1]):
            rate += eq.weights[k] * (eq.indices[k] != x)
        earned, time = earned + f[x] / rate, time + tau[x] / rate
        x = next_state(eq, x, draw)[0]
        if x < 0:
            return 0.0
    return earned / time


@kernel
def _range(
    block: Block, f: Floats, tau: Floats, h: Floats, r: Floats, first: int, end: int
) -> tuple[float, float]:
    """Fill `r` with ``f + Q h``, and return bounds on that over `tau`."""
    low, high, none = np.inf, -np.inf, h[:0]
    for i in range(first, end):
        value, error = residual_row(block, i, f[i], h, none)
        if not abs(value) + error < np.inf:
            return -np.inf, np.inf
        r[i] = value
        low, high = min(low, (value - error) / tau[i]), max(high, (value + error) / tau[i])
    return low, high
