"""Newton's method on ``V = log u``, which finds the magnitude of every entry.

For a guess ``u``, let ``w = f + A u`` and ``M(x, y) = A(x, y) u(y) / w(x)``: the zero-variance
kernel of the guess. The Newton step solves ``(I - M) dV = log(w / (D u))``. ``M`` is substochastic
and all unknowns have one scale, so a solver that thinks in norms serves. The equations are convex
in ``V``, so exact steps rise monotonically from the most probable path to the solution.

A Krylov solve is slow to begin and then gains digits quickly, so the steps are few and rough.
Sweeps after each remove the noise that this leaves. Far from the solution a step covers about half
the way, as in Heron's method for a root, so it is stretched.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from sparsezv.linalg import extended
from sparsezv.runtime import memory
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint, in_halves
from sparsezv.runtime.types import Extended, Floats

from ..block import Block
from ..certificate import Corrector, Stalled, as_doubles, certify, enclosure, in_range
from ..enclosure import Enclosure
from ..equations import NONE
from . import sweeps

#: ``solve(b, eta)`` returns ``x`` with ``(I - M) x = b`` to a residual of about `eta`.
Solve: TypeAlias = Callable[[Floats, float], Floats]
#: Prepares that for ``M``, a block with unit diagonal.
Inner: TypeAlias = Callable[[Block], Solve]

_FIRST_SWEEPS, _LATER_SWEEPS = 12, 4  # smoothing, which trades cheap sweeps against Newton steps
_FLAT = 1e4  # a guess that spans less than this needs no logarithms
# The greatest entry of a step: linear corrections can finish from near, and are sure to from close.
_CLOSE, _NEAR, _FAR = 0.75, 8.0, 200.0
_STRETCH = 1.4  # over-relaxes a step between near and far; below 2, so as not to overshoot
# The forcing terms of inexact Newton steps: the share of the residual that a solve may leave.
_ROUGH, _ONCE_NEAR, _FINE, _LINEAR = 0.7, 0.2, 0.01, 1e-3
_MAX_STEPS = 80  # a safeguard: steps that each cover half the way need far fewer
_COSTLY = 20_000  # states; from here on, saving a solve is worth the risk of a failed refinement


def solve(
    block: Block, f: Extended, tol: float, inner: Inner, *, always: bool = False
) -> Enclosure:
    """Find magnitudes, then refine and certify in the block scaled by them.

    Unless `always`, a flat solution is approached by plain linear corrections, which take fewer
    steps there.
    """
    memory.require(32 * block.data.size + 250 * block.size, f"iterating on {block.size:,} states")
    guesses = _guesses(block, f, inner, always)
    u, size = next(guesses)
    if size >= _CLOSE and block.size > _COSTLY:
        with suppress(Stalled):
            if (found := _refined(block, f, u, tol, inner)).error <= tol:
                return found
    if size >= _CLOSE:
        u = next(u for u, size in guesses if size < _CLOSE)
    return _refined(block, f, u, tol, inner)


def magnitudes(block: Block, f: Extended, inner: Inner) -> Extended:
    """A guess of which every entry is about right."""
    return next(u for u, size in _guesses(block, f, inner, False) if size < _CLOSE)


def _in_doubles(block: Block, f: Extended, u: Extended) -> tuple[Block, Floats, Floats, Floats]:
    """The block, `f` and the guess for the unknowns over ``2**bits``; and those bits."""
    rhs, bits = as_doubles(block, f)
    if in_range(guess := extended.scaled(u, bits)):
        return block, rhs, guess, bits
    bits = extended.exponents(u)
    return block.rescaled(bits), extended.scaled(f, bits), extended.scaled(u, bits), bits


def corrector(block: Block, scale: Floats, inner: Inner) -> Corrector:
    """Linear corrections, solved for in units of `scale`, so that every entry counts alike."""
    solve = inner(block.balanced(scale))

    def correct(r: Floats, u: Floats, eta: float) -> Floats:
        return scale * solve(r / (block.diagonal * scale), eta * float((u / scale).min()))

    return correct


def _refined(block: Block, f: Extended, u: Extended, tol: float, inner: Inner) -> Enclosure:
    block, rhs, guess, bits = _in_doubles(block, f, u)
    correct = corrector(block, guess.copy(), inner)
    error = certify(block, rhs, guess, correct, tol, costly=block.size > _COSTLY)
    return enclosure(guess, bits, error)


def _smoothed(block: Block, f: Extended, u: Extended) -> Extended:
    block, rhs, guess, bits = _in_doubles(block, f, u)
    sweeps.smooth(block, rhs, guess, _LATER_SWEEPS)
    return extended.compose(guess, bits) if in_range(guess) else u


def _first_guess(block: Block, f: Extended) -> tuple[Extended, bool]:
    """A positive vector below the solution, and whether it is flat."""
    rhs, bits = as_doubles(block, f)
    u = np.zeros(block.size)
    sweeps.smooth(block, rhs, u, _FIRST_SWEEPS)
    if in_range(u) and u.max() < _FLAT * u.min():
        return extended.compose(u, bits), True
    sweeps.smooth(block, rhs, u, _FIRST_SWEEPS)
    if in_range(u):
        return extended.compose(u, bits), False
    return extended.exp(most_probable_path(block, f)), False


def most_probable_path(block: Block, f: Extended) -> Floats:
    """The logarithm of the greatest single term in the series for each entry (Dijkstra)."""
    from scipy.sparse.csgraph import dijkstra

    n, A, log_d = block.size, block.matrix().tocoo(), np.log(block.diagonal)
    (support,) = np.nonzero(f.real)
    gains = extended.log(f[support]) - log_d[support]
    lengths = np.concatenate([log_d[A.row] - np.log(A.data), gains.max() - gains])
    tails = np.concatenate([A.col, np.full(support.size, n, A.col.dtype)])
    heads = np.concatenate([A.row, support.astype(A.row.dtype)])
    backward = sp.csr_array((np.maximum(lengths, 1e-300), (tails, heads)), shape=(n + 1, n + 1))
    logs: Floats = gains.max() - dijkstra(backward, indices=n)[:n]
    return logs


def _guesses(
    block: Block, f: Extended, inner: Inner, always: bool
) -> Iterator[tuple[Extended, float]]:
    """Those that may be near, each with the size of the step to it."""
    u, flat = _first_guess(block, f)
    logarithmic = always or not flat
    share, stretch, before = _ROUGH if logarithmic else _LINEAR, _STRETCH, np.inf
    for step in range(_MAX_STEPS):
        M, b = _linearised(block, f, u, logarithmic)
        residual = float(np.abs(b).max())
        checkpoint(f"Newton step {step + 1} on {block.size:,} states, residual {residual:.1e}")
        if not np.isfinite(residual):
            break
        if step > 1 and residual > before:  # a step has overshot
            share, stretch = min(share, max(share / 3, _FINE)), 1.0
        x, before = inner(M)(b, share * residual), residual
        if not (size := float(np.abs(x).max())) < 1e15:
            break
        x *= stretch if logarithmic and _NEAR <= size < _FAR else 1.0
        in_halves(partial(_move, u, x, logarithmic), u.size, 10 * u.size)
        u = _smoothed(block, f, u) if logarithmic else u
        if size < _NEAR:
            yield u, size
            share = min(share, _ONCE_NEAR)
    raise Stalled("Newton's method does not converge")


def _linearised(block: Block, f: Extended, u: Extended, logarithmic: bool) -> tuple[Block, Floats]:
    """``M`` and the right-hand side. Linear steps divide by ``D u``, not ``w``."""
    n = u.size
    M, b = Block(*block[:2], np.empty_like(block.data), np.empty(n), np.ones(n)), np.empty(n)
    in_halves(partial(_linearise, block, f, u, logarithmic, M, b), n, 3 * block.data.size)
    return M if logarithmic else M._replace(exit=NONE), b


@kernel
def _linearise(
    block: Block,
    f: Extended,
    u: Extended,
    logarithmic: bool,
    M: Block,
    b: Floats,
    first: int,
    end: int,
) -> None:
    n, data = u.size, M.data
    for i in range(first, end):
        rhs = total = extended.ratio(f[i], u[i])
        for row in (i, n + i):
            for k in range(block.indptr[row], block.indptr[row + 1]):
                data[k] = block.data[k] * extended.ratio(u[block.indices[k]], u[i])
                total += data[k]
        inverse = 1.0 / (total if logarithmic else block.diagonal[i])
        for row in (i, n + i):
            for k in range(block.indptr[row], block.indptr[row + 1]):
                data[k] *= inverse
        M.exit[i] = rhs * inverse
        b[i] = np.log(total / block.diagonal[i]) if logarithmic else total * inverse - 1.0


@kernel
def _move(u: Extended, x: Floats, logarithmic: bool, first: int, end: int) -> None:
    for i in range(first, end):
        if logarithmic:
            bits = np.floor(x[i] / extended.LOG_2) if abs(x[i]) > 100 else 0.0
            u[i] = extended.multiply(u[i], extended.of(np.exp(x[i] - bits * extended.LOG_2)))
            u[i] = extended.shifted(u[i], bits) if bits else u[i]
        else:
            u[i] = extended.multiply(u[i], extended.of(max(1.0 + x[i], 0.1)))
