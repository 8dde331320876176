"""Repeated sparse products ``P**k b``, with scaling, and a bound on what underflows."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from sparsezv.linalg import extended
from sparsezv.runtime import memory
from sparsezv.runtime.chunks import Chunks, next_chunk, share
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint, own_cores
from sparsezv.runtime.types import Extended, Floats, Ints, Mask

from ..rounding import TINY
from .bracket import MARGIN
from .slices import SHORT_ROW, Matrix, Slices, multiply, sliced
from .stepping import Uniformized

SLICE = 1e8  # entries between checkpoints
_TOP = 900  # bits of the greatest entry of a column: near overflow, with room left for sums
_CACHED = 512  # slices in a chunk, which serve every column before the next ones are read
_WORTH_SHARING = 200_000  # entries in a step; fewer do not repay waking a thread
_NO_STATES, _NO_SUM = np.empty(0, np.int64), np.empty(0)


class _Records(NamedTuple):
    """What is kept of the first column before each step."""

    watched: Ints
    seen: Floats  # a row for each step
    weights: Floats  # empty, or one for each step
    total: Floats  # the weighted sum


class Columns:
    """Vectors that step together, each as doubles times ``2**bits``.

    Entries too small to be multiplied safely are set to zero. They add up to at most
    ``exp(log_slack)`` in any entry, now and later.
    """

    def __init__(self, chain: Uniformized, starts: Sequence[Extended], pool: Executor) -> None:
        n, entries = chain.exit.size, chain.P.data.size
        memory.require(14 * entries + 16 * n * (1 + len(starts)), f"stepping {n:,} states")
        self._slices, self._forward, self._pool = sliced(chain.P), chain.forward, pool
        self._floor, self._cost = TINY / chain.P.data.min(initial=1), chain.step_cost
        self._x, self._spare = np.zeros((2, len(starts), n + 1))
        self.bits = [extended.top_exponent(b) - _TOP for b in starts]
        self.log_slack = [-math.inf] * len(starts)
        for c, (b, x) in enumerate(zip(starts, self.values, strict=True)):
            x[:] = extended.scaled(b, extended.uniform(self.bits[c], n))
            if (small := (b.real > 0) & (x < self._floor)).any():
                x[small] = 0.0
                self._flushed(c, 1)

    @property
    def values(self) -> Floats:
        return self._x[:, :-1]

    def keep_first(self) -> None:
        self._x, self._spare = self._x[:1], self._spare[:1]

    def log_norm(self) -> float:
        """Bounds every entry of the first column, now and later, but for the error of the steps."""
        norm = self._x[0].sum() if self._forward else self._x[0].max()
        log = math.log(norm) + self.bits[0] * extended.LOG_2 if norm else -math.inf
        return float(np.logaddexp(log, self.log_slack[0]))

    def advance(self, steps: int, watched: Ints) -> Floats:
        """Take steps. Return the watched entries of the first column before each, on the scale
        that its `bits` then has."""
        for c, x in enumerate(self._x):
            if (top := x.max()) and (shift := _TOP - math.frexp(top)[1]) > 50:
                x[:], self.bits[c] = np.ldexp(x, shift), self.bits[c] - shift
        seen = np.empty((steps, watched.size))
        self._run(_Records(watched, seen, _NO_SUM, _NO_SUM))
        return seen

    def mixture(self, weights: Floats) -> Floats:
        """Take a step for each weight. Return the weighted sum of the first column before each."""
        total, batch = np.zeros(self._x.shape[1] - 1), max(int(SLICE / self._cost), 1)
        for k in range(0, weights.size, batch):
            checkpoint(f"step {k:,} of {weights.size:,} on {total.size:,} states")
            part = weights[k : k + batch]
            self._run(_Records(_NO_STATES, np.empty((part.size, 0)), part, total))
        return total

    def _run(self, records: _Records) -> None:
        S, steps, count = self._slices, len(records.seen), len(self._x)
        threads = own_cores() if count * S.words.size >= _WORTH_SHARING else 1
        flushed = np.zeros(count, np.bool_)
        work = partial(_steps, S, self._x, self._spare, self._floor, records, flushed)
        share(work, steps, -(-S.starts.size // _CACHED), self._pool, threads)
        if steps % 2:
            self._x, self._spare = self._spare, self._x
        for c in np.flatnonzero(flushed).tolist():
            self._flushed(c, steps)

    def _flushed(self, c: int, steps: int) -> None:
        count = steps * (self._x.shape[1] if self._forward else 1)
        log = math.log(2 * count * self._floor) + self.bits[c] * extended.LOG_2 + MARGIN
        self.log_slack[c] = float(np.logaddexp(self.log_slack[c], log))


class ExtendedColumn:
    """Like one of `Columns`, for a matrix of extended numbers. It is slower, and loses nothing."""

    bits, log_slack = (0.0,), (-math.inf,)

    def __init__(self, chain: Uniformized, b: Extended) -> None:
        self._chain, self._values = chain, b.copy()

    def log_norm(self) -> float:
        return float(extended.log(np.array([extended.total(self._values)]))[0])

    def advance(self, steps: int, watched: Ints) -> Extended:
        seen = np.empty((steps, watched.size), np.complex128)
        self._values = _extended_steps(self._chain.P, self._values, watched, seen)
        return seen


@kernel
def _steps(
    S: Slices, x: Floats, y: Floats, floor: float, records: _Records, flushed: Mask, chunks: Chunks
) -> None:
    """From `x` to `y` and back. A chunk has its part of the slices, and of the records."""
    watched, seen, weights, total = records
    chunk, parts, slices = next_chunk(chunks, -1), chunks.per_round, S.starts.size - 1
    while chunk >= 0:
        step, part = chunk // parts, chunk % parts
        old, new = (y, x) if step % 2 else (x, y)
        for j in range(part * watched.size // parts, (part + 1) * watched.size // parts):
            seen[step, j] = old[0, watched[j]]
        for i in range(part * total.size // parts, (part + 1) * total.size // parts):
            total[np.uint64(i)] += weights[step] * old[0, np.uint64(i)]
        first, end = part * slices // parts, (part + 1) * slices // parts
        for c in range(x.shape[0]):
            if multiply(S, first, end, old[c], new[c], floor):
                flushed[c] = True
        chunk = next_chunk(chunks, chunk)


@kernel
def _extended_steps(P: Matrix, x: Extended, watched: Ints, seen: Extended) -> Extended:
    spare, terms = np.empty_like(x), np.empty(x.size + 1, np.complex128)
    for step in range(seen.shape[0]):
        for j in range(watched.size):
            seen[step, j] = x[watched[j]]
        for i in range(x.size):
            count, total = 0, extended.ZERO
            for k in range(P.indptr[i], P.indptr[i + 1]):
                terms[count] = extended.multiply(P.data[k], x[P.indices[k]])
                total, count = extended.add(total, terms[count]), count + 1
            spare[i] = total if count <= SHORT_ROW else extended.total(terms[:count])
        x, spare = spare, x
    return x
