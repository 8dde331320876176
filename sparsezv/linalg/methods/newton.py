"""Newton's method on ``V = log u``, which finds the magnitude of every entry.

For a guess ``u``, let ``w = f + A u`` and ``M(x, y) = A(x, y) u(y) / w(x)``: the zero-variance
kernel of the guess. The Newton step solves ``(I - M) dV = log(w / (D u))``. ``M`` is substochastic
and all unknowns have one scale, so a solver that thinks in norms serves. The equations are convex
in ``V``, so exact steps rise monotonically from the most probable path to the solution.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from sparsezv.runtime import memory
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Wides

from .. import wide
from ..block import Block
from ..certificate import Stalled, as_doubles, certify, enclosure, in_range
from ..enclosure import Enclosure
from ..equations import NONE
from . import sweeps

#: ``solve(b, eta)`` returns ``x`` with ``(I - M) x = b`` to a residual of about `eta`.
Solve: TypeAlias = Callable[[Floats, float], Floats]
#: Prepares that for ``M``, a block with unit diagonal.
Inner: TypeAlias = Callable[[Block], Solve]

_FIRST_SWEEPS = 12
_FLAT = 1e4  # a guess that spans less than this needs no logarithms
_CLOSE = 0.75  # a step this small ends the search for magnitudes
_MAX_STEPS = 80


def solve(block: Block, f: Wides, tol: float, inner: Inner, *, always: bool = False) -> Enclosure:
    """Find magnitudes, then refine and certify in the block scaled by them.

    Unless `always`, a flat solution is approached by plain linear corrections, which take fewer
    steps there.
    """
    memory.require(32 * block.data.size + 250 * block.size, f"iterating on {block.size:,} states")
    u = magnitudes(block, f, inner, always=always)
    source, bits = as_doubles(block, f)
    if not in_range(guess := wide.scaled(u, bits)):
        bits = wide.exponents(u)
        block, source, guess = block.rescaled(bits), wide.scaled(f, bits), wide.scaled(u, bits)
    scale = guess.copy()
    solve_scaled = inner(block.balanced(scale))

    def correct(r: Floats, u: Floats, eta: float) -> Floats:
        return scale * solve_scaled(r / (block.diagonal * scale), eta * float((u / scale).min()))

    error = certify(block, source, guess, correct, tol, costly=block.size > 20_000)
    return enclosure(guess, bits, error)


def _first_guess(block: Block, f: Wides) -> tuple[Wides, bool]:
    """A positive vector below the solution, and whether it is flat."""
    source, bits = as_doubles(block, f)
    u = np.zeros(block.size)
    sweeps.smooth(block, source, u, _FIRST_SWEEPS)
    if in_range(u):
        return wide.compose(u, bits), bool(u.max() < _FLAT * u.min())
    return wide.exp(most_probable_path(block, f)), False


def most_probable_path(block: Block, f: Wides) -> Floats:
    """The logarithm of the greatest single term in the series for each entry (Dijkstra)."""
    from scipy.sparse.csgraph import dijkstra

    n, A, log_d = block.size, block.matrix().tocoo(), np.log(block.diagonal)
    (sources,) = np.nonzero(f.real)
    gains = wide.log(f[sources]) - log_d[sources]
    lengths = np.concatenate([log_d[A.row] - np.log(A.data), gains.max() - gains])
    tails = np.concatenate([A.col, np.full(sources.size, n, A.col.dtype)])
    heads = np.concatenate([A.row, sources.astype(A.row.dtype)])
    backward = sp.csr_array((np.maximum(lengths, 1e-300), (tails, heads)), shape=(n + 1, n + 1))
    logs: Floats = gains.max() - dijkstra(backward, indices=n)[:n]
    return logs


def magnitudes(block: Block, f: Wides, inner: Inner, *, always: bool = False) -> Wides:
    """A guess of which every entry is about right."""
    u, flat = _first_guess(block, f)
    logarithmic = always or not flat
    share, before = 0.2 if logarithmic else 1e-3, np.inf  # of the residual, that a step may leave
    for step in range(_MAX_STEPS):
        M, b = _linearised(block, f, u, logarithmic)
        residual = float(np.abs(b).max())
        checkpoint(f"Newton step {step + 1} on {block.size:,} states, residual {residual:.1e}")
        if not np.isfinite(residual):
            break
        if step > 1 and residual > before:  # a rough step has overshot
            share = min(share, max(share / 3, 0.01))
        x, before = inner(M)(b, share * residual), residual
        if not (size := np.abs(x).max()) < 1e15:
            break
        _move(u, x, logarithmic)
        if size < _CLOSE:
            return u
    raise Stalled("Newton's method does not converge")


def _linearised(block: Block, f: Wides, u: Wides, logarithmic: bool) -> tuple[Block, Floats]:
    data, exit, b = _kernel_of(block, f, u, logarithmic)
    M = block._replace(data=data, exit=exit if logarithmic else NONE, diagonal=np.ones(u.size))
    return M, b


@kernel
def _kernel_of(
    block: Block, f: Wides, u: Wides, logarithmic: bool
) -> tuple[Floats, Floats, Floats]:
    """``M``, its exit mass and the right-hand side. Linear steps divide by ``D u``, not ``w``."""
    n = u.size
    data, exit, b = np.empty_like(block.data), np.empty(n), np.empty(n)
    for i in range(n):
        source = total = wide.ratio(f[i], u[i])
        for row in (i, n + i):
            for k in range(block.indptr[row], block.indptr[row + 1]):
                data[k] = block.data[k] * wide.ratio(u[block.indices[k]], u[i])
                total += data[k]
        inverse = 1.0 / (total if logarithmic else block.diagonal[i])
        for row in (i, n + i):
            for k in range(block.indptr[row], block.indptr[row + 1]):
                data[k] *= inverse
        exit[i] = source * inverse
        b[i] = np.log(total / block.diagonal[i]) if logarithmic else total * inverse - 1.0
    return data, exit, b


@kernel
def _move(u: Wides, x: Floats, logarithmic: bool) -> None:
    for i in range(u.size):
        if logarithmic:
            bits = np.floor(x[i] / wide.LOG_2) if abs(x[i]) > 100 else 0.0
            u[i] = wide.multiply(u[i], wide.of(np.exp(x[i] - bits * wide.LOG_2)))
            u[i] = wide.shifted(u[i], bits) if bits else u[i]
        else:
            u[i] = wide.multiply(u[i], wide.of(max(1.0 + x[i], 0.1)))
