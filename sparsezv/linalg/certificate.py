"""Iterative refinement, with a componentwise error bound from the residual of an M-matrix.

**Theorem.** Let ``u > 0`` have residual ``r = f - (D - A) u``. If ``v > 0`` and
``(D - A) v >= |r|`` with ``(D - A) v > 0``, then ``D - A`` is a nonsingular M-matrix, the minimal
solution is the only one, and it lies within ``v`` of ``u``.

We take ``v`` as a multiple of a rough solution ``t`` of ``(D - A) t = D u``. The ratio ``t / u`` is
the mean number of steps of the zero-variance chain, and says by how much a relative residual is
amplified. The guess is held as the sum of two doubles, so that the residual can fall below the
rounding of one.

Often ``t = u (1 + log(max(u) / u))`` will do, with no solve. As it is concave in ``u``, it has
``(D - A) t > 0`` wherever ``f > 0``, there is an exit, or ``u`` differs between neighbours.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.progress import both, checkpoint
from sparsezv.runtime.types import Extended, Floats

from . import extended
from .block import Block
from .enclosure import Enclosure
from .equations import DATA_ERROR
from .rounding import TINY, UNIT, two_sum

#: ``correct(r, u, eta)`` returns ``x`` with ``|r - (D - A) x|`` about ``eta * D * u`` or less.
Corrector: TypeAlias = Callable[[Floats, Floats, float], Floats]

LEAST, GREATEST = 1e-270, 1e270  # between these, underflow is far below rounding
_HEADROOM = 400  # bits; leaves room for solutions far above f, and far below it
_MAX_ROUNDS = 30  # a safeguard; a round that fails to halve the residual ends them sooner
_LEAST_AIM = 1e-13  # a smaller residual costs more than a solve for t


class Stalled(Exception):
    """This method cannot certify this block; another may."""


class Postponed(Stalled):
    """This method needs more than its budget: about `cost`, in the budget's units."""

    def __init__(self, obstacle: str, cost: float) -> None:
        super().__init__(obstacle)
        self.cost = cost


def in_range(u: Floats) -> bool:
    return bool(u.min() > LEAST and u.max() < GREATEST)


def as_doubles(block: Block, f: Extended) -> tuple[Floats, Floats]:
    """`f` over a power of two that suits the range of doubles, and that power."""
    typical = math.frexp(math.sqrt(block.diagonal.min()) * math.sqrt(block.diagonal.max()))[1]
    bits = extended.uniform(
        extended.top_exponent(f) - typical - _HEADROOM + max(typical, 0), f.size
    )
    return extended.scaled(f, bits), bits


def enclosure(u: Floats, bits: Floats, error: float) -> Enclosure:
    return Enclosure.around(extended.compose(u, bits), error)


def certify(
    block: Block, f: Floats, u: Floats, correct: Corrector, tol: float, *, costly: bool = False
) -> float:
    """Improve `u` in place and return its proved logarithmic error.

    The error exceeds `tol` only where rounding allows no better. If a correction is `costly`, the
    proof does without one, or else is prepared on a second thread during the first.
    """
    if not in_range(u):
        raise Stalled("the solution leaves the range of a double")
    low, r = np.zeros_like(u), np.empty_like(u)
    residual, floor = _residual(block, f, u, low, r, False)
    costly &= residual < math.inf
    if costly and (expected := _expected_gain(block, u, r)) < math.inf:
        if residual > (aim := max(0.4 * tol / expected, _LEAST_AIM, 2 * floor)):
            _absorb(u, low, correct(r, u, aim))
            residual, floor = _residual(block, f, u, low, r, False)
        if not in_range(u):
            raise Stalled("the correction leaves the range of a double")
        gain = _supersolution(block, _concave(u), block.diagonal * u, u)
        if not (gain < 10 * expected and gain * min(residual + floor, 2 * aim) < tol):
            with suppress(Stalled):
                gain = min(gain, _amplification(block, u, correct))
    elif costly and residual > tol / 300:
        gain, x = both(lambda: _amplification(block, u, correct), lambda: correct(r, u, tol / 300))
        gain *= _absorb(u, low, x)
        residual, floor = _residual(block, f, u, low, r, False)
    else:
        gain = _amplification(block, u, correct)
    for _ in range(_MAX_ROUNDS):
        checkpoint(f"certifying {block.size:,} states, error {gain * residual:.1e}")
        if not (in_range(u) and math.isfinite(gain)):
            break
        if (error := _logarithmic(gain * (residual + floor))) <= tol:
            return error
        aim = 0.5 * tol / gain
        before = residual
        if residual > 0.01 * aim:
            gain *= _absorb(u, low, correct(r, u, max(aim - floor, 0.01 * aim, 1e-12 * residual)))
            residual, floor = _residual(block, f, u, low, r, False)
        if not residual < 0.5 * before and gain * (residual + floor) > tol and in_range(u):
            if not residual < 100 * floor:
                break
            _residual(block, f, u, low, r, True)
            weighted = _weighted_bound(block, u, r, correct, max(0.5 * aim, 1e-8 * floor))
            if (error := _logarithmic(min(gain * (residual + floor), weighted))) < math.inf:
                return error
            break
    raise Stalled("the residual stopped falling")


def _logarithmic(relative: float) -> float:
    """From ``|truth - (u + low)| <= relative * u`` to a bound on ``|log(truth / u)|``."""
    relative = relative * (1 + 1e-9) + UNIT
    return relative / (1 - relative) if relative < 0.5 else math.inf


def _concave(u: Floats) -> Floats:
    """The ``t`` that needs no solve."""
    t: Floats = u * (1 + (math.log(u.max()) - np.log(u)))
    return t


def _expected_gain(block: Block, u: Floats, r: Floats) -> float:
    """The bound on the amplification that `_concave` will give, once the residual `r` is gone."""
    t = _concave(u)
    excess = t / u - 1
    least = float(((surplus(block, t, 1.0) + excess * r) / (block.diagonal * u)).min())
    return float(excess.max() + 1) / least if least > 0 else math.inf


def _amplification(block: Block, u: Floats, correct: Corrector) -> float:
    """A proved bound on ``(D - A)**-1 D u / u``."""
    demand = block.diagonal * u
    for eta in 0.6, 0.05:
        if (gain := _supersolution(block, correct(demand, u, eta), demand, u)) < math.inf:
            return gain
    raise Stalled("no certificate was found")


def _weighted_bound(block: Block, u: Floats, r: Floats, correct: Corrector, eta: float) -> float:
    """A bound on ``(D - A)**-1 r / u`` that follows the shape of ``r``.

    In a stiff block, rounding is large only next to the exits, which a path visits briefly.
    """
    demand = r + eta * block.diagonal * u
    try:
        return _supersolution(block, correct(demand, u, 0.1 * eta), demand, u)
    except Stalled:
        return math.inf


def proves_divergence(block: Block, w: Floats) -> bool:
    """Whether ``A w >= D w`` for certain, on a nonempty part of the support of ``w >= 0``.

    That proves a spectral radius of 1 or more. Entries that fail are set to zero, in turn.
    """
    w = np.where(w > LEAST, w, 0.0)
    for _ in range(50):
        if not 0 < w.max() < GREATEST:
            break
        if not (failing := (w > 0) & ~(surplus(block, w, -1.0) >= 0)).any():
            return True
        w[failing] = 0.0
    return False


def _supersolution(block: Block, t: Floats, demand: Floats, u: Floats) -> float:
    """The greatest ``v / u`` for the least multiple ``v`` of `t` with ``(D - A) v >= demand``."""
    supply = surplus(block, t, 1.0)
    if not (in_range(t) and supply.min() > 0):
        return math.inf
    with np.errstate(over="ignore"):
        return float(np.divide(demand, supply, out=supply).max() * np.divide(t, u, out=t).max())


@inline
def residual_row(block: Block, i: int, rhs: float, u: Floats, low: Floats) -> tuple[float, float]:
    """Row `i` of ``rhs - (D - A)(u + low)``, and a bound on its error."""
    n = u.size
    # Written as exit * u(i) + sum A(i, j) (u(i) - u(j)), the row rounds in proportion to the
    # differences, which are tiny in a stiff block. A row that gains much mass would cancel so.
    centred = block.exit.size > 0 and block.exit[i] > -0.5 * block.diagonal[i]
    own, own_low = u[i], low[i] if low.size else 0.0
    centre, centre_low = (own, own_low) if centred else (0.0, 0.0)
    loss = (block.exit[i] if centred else block.diagonal[i]) * (own + own_low)
    total, carry = two_sum(rhs, -loss)
    magnitude, terms = abs(loss), 2
    for row in (i, n + i):
        for k in range(block.indptr[row], block.indptr[row + 1]):
            j = block.indices[k]
            step, step_low = u[j] - centre, (low[j] - centre_low) if low.size else 0.0
            total, error = two_sum(total, block.data[k] * (step + step_low))
            carry += error
            # With `TINY`, the relative error covers an entry that has underflowed.
            magnitude += (block.data[k] + TINY) * (abs(step) + abs(step_low))
            terms += 1
    total += carry
    per_term = DATA_ERROR + 3 * UNIT  # the data, the differences, their sum and the product
    compensation = (terms * UNIT) ** 2 * (magnitude + rhs)
    return total, per_term * magnitude + compensation + 2 * UNIT * abs(total) + terms * TINY


@kernel
def _residual(
    block: Block, f: Floats, u: Floats, low: Floats, r: Floats, as_bound: bool
) -> tuple[float, float]:
    """Fill `r` with the residual, or a bound on its size. Return the greatest residual and the
    greatest rounding error, both relative to ``D u``."""
    residual = floor = 0.0
    for i in range(u.size):
        value, error = residual_row(block, i, f[i], u, low)
        r[i] = abs(value) + error if as_bound else value
        scale = block.diagonal[i] * u[i]
        if not (abs(value) + error < math.inf and TINY < scale < math.inf):
            return math.inf, math.inf
        residual, floor = max(residual, abs(value) / scale), max(floor, error / scale)
    return residual, floor


@kernel
def residual_of(block: Block, f: Floats, u: Floats) -> Floats:
    """``f - (D - A) u``, with next to no cancellation."""
    result, low = np.empty(u.size), np.empty(0)
    for i in range(u.size):
        result[i] = residual_row(block, i, f[i], u, low)[0]
    return result


@kernel
def surplus(block: Block, t: Floats, sign: float) -> Floats:
    """A lower bound on ``sign * (D - A) t``."""
    result, low = np.empty(t.size), np.empty(0)
    for i in range(t.size):
        value, error = residual_row(block, i, 0.0, t, low)
        result[i] = -sign * value - error
    return result


@kernel
def _absorb(u: Floats, low: Floats, x: Floats) -> float:
    """Add `x` to ``u + low``. Return the factor by which that can raise the amplification."""
    least, greatest = math.inf, 0.0
    for i in range(u.size):
        before = u[i]
        u[i], low[i] = two_sum(before, low[i] + x[i])
        if not u[i] > 0.0:
            return math.inf
        least, greatest = min(least, u[i] / before), max(greatest, u[i] / before)
    return greatest / least
