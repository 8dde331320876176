"""Gauss-Seidel on the matrix as it is stored, for a chain whose paths are short.

Nothing is copied and no components are found, so a solve adds two doubles for each state: the
guess ``u``, and the ``t`` with ``(D - A) t = D u`` that the theorem of `certificate` asks for. They
are swept together. A state may keep the value 0, if its ``f`` is 0 and it leads only to zeros.

Where this does not serve, the functions return None, and `solver.Solver` takes over.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from sparsezv.runtime import memory
from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.progress import checkpoint, in_halves
from sparsezv.runtime.types import Floats, Ints, Mask

from . import extended, gauss_seidel, warm
from .certificate import GREATEST, LEAST, Stalled
from .enclosure import Enclosure
from .equations import Equations
from .matrices import read_ahead
from .rounding import TINY, UNIT

FEW = 300  # states; fewer are eliminated at once, with nothing to compile
_LARGE, _LONG_ROW = 50_000, 32  # states; entries in a row. See `is_worth_trying`.
# Sweeps in one direction. The limit trades work lost on a slow chain against setting up `Solver`.
_WARM_UP, _MOST_SWEEPS = 15, 160
_SLICE = 2**22  # states between checkpoints


class Values(NamedTuple):
    pairs: Floats  # u and t, for each state
    multiple: float  # of t, that bounds the error of u
    error: float  # the greatest, as in an `Enclosure`

    def at(self, states: Ints | slice) -> Enclosure:
        u, t = self.pairs[states].T
        relative = np.divide(self.multiple * (1 + 1e-9) * t, u, out=np.zeros(u.size), where=u > 0)
        return Enclosure(extended.widen(u.copy()), relative / (1 - relative))


def is_worth_trying(size: int, entries: int) -> bool:
    """On a small chain with long rows, sweeps that fail would cost as much as the whole solve."""
    return size >= FEW and (size >= _LARGE or entries <= _LONG_ROW * size)


def without(active: Mask, cut: list[int]) -> Mask:
    between = active.copy()
    between[cut] = False
    return between


def checked(f: Floats, is_zero: Mask) -> Floats:
    """Raise `Stalled` if `f` has lost digits or range in becoming doubles."""
    if not (f.max(initial=0) < GREATEST and ((f > TINY) | is_zero).all()):
        raise Stalled
    return f


def start(active: Mask, fixed: Floats) -> Floats:
    """The pairs, with the values `fixed` off the active states. An empty array stands for zeros."""
    memory.require(16 * active.size, f"solving for {active.size:,} states")
    pairs = np.zeros((active.size, 2))
    if fixed.size:
        np.copyto(pairs[:, 0], fixed, where=~active)
    return pairs


def solve(eq: Equations, active: Mask, f: Floats, pairs: Floats, tol: float) -> Values | None:
    """The minimal solution, in the `pairs` from `start`. An empty `f` stands for zeros."""
    row = warm.Start(active, f, pairs[:, 0])
    found = None
    if (guess := row.guess()) is not None:
        np.copyto(pairs, guess.reshape(-1, 2), where=active[:, None])
        if not (found := _swept(eq, active, f, pairs, tol)):
            pairs[active] = 0.0
    if found := found or _swept(eq, active, f, pairs, tol):
        row.keep(pairs)
    return found


def _greatest(
    work: Callable[[int, int], tuple[float, float]], doing: str, back: bool, begin: int, end: int
) -> Floats:
    """The greatest results of a kernel over the slices of a range. No gain is below 1."""
    slices, found = range(begin, end, _SLICE), [(0.0, 1.0)]
    for first in reversed(slices) if back else slices:
        checkpoint(doing)
        found.append(work(first, min(first + _SLICE, end)))
    return np.asarray(np.max(found, axis=0))


def _swept(eq: Equations, active: Mask, f: Floats, pairs: Floats, tol: float) -> Values | None:
    def part(back: bool, begin: int, end: int) -> Floats:
        work = partial(_sweep, eq, active, f, pairs, back)
        return _greatest(work, f"sweeping {eq.size:,} states", back, begin, end)

    if runs_one_way(eq, active):
        part(True, 0, active.size)
        return proved(eq, active, f, pairs, tol)
    with suppress(Stalled), gauss_seidel.schedule(eq.size, eq.indptr, eq.indices, active) as run:
        directions = cycle([True, False])

        def sweep() -> tuple[float, float]:
            """The error is about the residual times the gain, and the residual below the change."""
            back = next(directions)
            change, gain = np.max(run(partial(part, back), back), axis=0).tolist()
            return change, 3 * tol / gain

        for change in gauss_seidel.iterate(sweep, active.size, _MOST_SWEEPS, _WARM_UP):
            if (found := proved(eq, active, f, pairs, tol)) or change < 100 * UNIT:
                return found
    return None


def proved(eq: Equations, active: Mask, f: Floats, pairs: Floats, tol: float) -> Values | None:
    """The guess with its error bound, if the residual proves it within `tol`."""
    check = partial(_check, eq, active, f, pairs)
    half = partial(_greatest, check, f"certifying {eq.size:,} states", False)
    multiple, gain = np.max(in_halves(half, eq.size, eq.indices.size), axis=0).tolist()
    error = multiple * gain * (1 + 2 * tol + 1e-8)
    return Values(pairs, multiple, error) if error <= min(tol, 0.4) else None


@kernel
def runs_one_way(eq: Equations, active: Mask) -> bool:
    """Whether no active state leads to an earlier one, so that one sweep back solves all."""
    for x in range(active.size):
        if active[x]:
            for k in range(eq.indptr[x], eq.indptr[x + 1]):
                y = np.uint64(eq.indices[np.uint64(k)])
                if y < x + (eq.factors.size > 0) and active[y]:
                    return False
    return True


@inline
def _row(eq: Equations, x: int, pairs: Floats, back: bool) -> tuple[float, float, float, int]:
    """``D``, ``A u`` and ``A t`` at `x`, and their number of terms. A loop without a factor is left
    out of both sides."""
    at = np.uint64(x)
    start, end = np.uint64(eq.indptr[at]), np.uint64(eq.indptr[at + np.uint64(1)])
    d = u = t = 0.0
    read_ahead(eq.indices, eq.weights, start, back)
    if eq.factors.size:
        for k in range(start, end):
            y, weight, beta = np.uint64(eq.indices[k]), eq.weights[k], eq.factors[k]
            d += weight
            u, t = u + weight * (beta * pairs[y, 0]), t + weight * (beta * pairs[y, 1])
    else:
        entry = end
        while entry > start:
            entry -= np.uint64(1)
            y, weight = np.uint64(eq.indices[entry]), eq.weights[entry]
            if y != at:
                d, u, t = d + weight, u + weight * pairs[y, 0], t + weight * pairs[y, 1]
    terms = np.int64(end - start)
    if eq.leaks.size:
        for j in range(eq.leak_indptr[at], eq.leak_indptr[at + np.uint64(1)]):
            d, terms = d + eq.leaks[j], terms + 1
    return d, u, t, int(terms)


@kernel
def _sweep(
    eq: Equations, active: Mask, f: Floats, pairs: Floats, back: bool, first: int, end: int
) -> tuple[float, float]:
    """Return the greatest relative change of ``u``, and the greatest ``t / u``."""
    change = gain = 0.0
    for step in range(end - first):
        x = end - 1 - step if back else first + step
        at = np.uint64(x)
        if active[at]:
            d, u, t, _ = _row(eq, x, pairs, back)
            u += f[at] if f.size else 0.0
            if u != 0.0:
                inverse = 1.0 / d
                u, t = u * inverse, (u + t) * inverse
                if not abs(u - pairs[at, 0]) <= change * u:
                    change = abs(u - pairs[at, 0]) / u if LEAST < u < GREATEST else math.inf
                if t > gain * u:
                    gain = t / u
                pairs[at, 0], pairs[at, 1] = u, t
    return change, gain


@kernel
def _check(
    eq: Equations, active: Mask, f: Floats, pairs: Floats, first: int, end: int
) -> tuple[float, float]:
    """A multiple ``v`` of ``t`` with ``(D - A) v >= |r|``, and the greatest ``t / u``."""
    multiple = gain = 0.0
    for x in range(first, end):
        at = np.uint64(x)
        if not active[at]:
            continue
        u, t, rhs = pairs[at, 0], pairs[at, 1], f[at] if f.size else 0.0
        if u == 0.0:
            for k in range(np.uint64(eq.indptr[at]), np.uint64(eq.indptr[at + np.uint64(1)])):
                if not eq.factors.size or eq.factors[k] > 0.0:
                    rhs += pairs[np.uint64(eq.indices[k]), 0]
            if rhs != 0.0:
                return math.inf, math.inf
            continue
        d, Au, At, terms = _row(eq, x, pairs, False)
        rounding, underflow = (terms + 6) * UNIT, (d + terms) * TINY
        residual = abs(rhs + Au - d * u) + rounding * (rhs + Au + d * u) + underflow
        supply = d * t - At - rounding * (d * t + At) - underflow
        if not (supply > 0.0 and residual < math.inf and LEAST < u <= 2 * t < GREATEST):
            return math.inf, math.inf
        multiple, gain = max(multiple, residual / supply), max(gain, t / u)
    return multiple, gain
