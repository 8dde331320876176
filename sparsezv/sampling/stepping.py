"""The kernel that simulates paths from alias tables, many interleaved to hide memory latency.

One step waits for memory, so many paths alternate: each draws its next slot and asks for it to be
fetched, and finds it in the cache when its turn comes again.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsezv.runtime.interpreting import Unsuited, spend
from sparsezv.runtime.jit import inline, int64, kernel, kernel_like, multiply_high, prefetch
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints
from sparsezv.statespace.numbering import scramble

from .experiment import SLICE, too_long
from .points import NO_POINTS
from .streams import GAMMA, Word, scrambled, stream, streams
from .tables import EDGES, HALF, LOW, SIDE, SIDES, SLOT, Tables

_LANES = 32  # paths at once: enough work between a prefetch and its use to cover a cache miss
_LEAST_WEIGHT = 1e-300  # an underflow then shows in the result, and slows nothing
_NO_TRACE = np.empty((0, 2), np.int64)
_BUSY, _STARTED, _ROUND, _STEPS = range(4)


class Paths(NamedTuple):
    """Which paths to walk. They take their first rows from `starts`, in rotation."""

    key: int
    first: int
    number: int
    starts: Ints
    mirrored: bool = False  # each odd path draws the complements of the path before it
    points: Ints = NO_POINTS  # for each path, the words of its first steps


class _Lanes(NamedTuple):
    path: Ints
    born: Ints  # the round in which the path began
    state: Ints  # of its stream
    slot: Ints
    rest: Ints  # what is left of the random word once the slot is picked
    weight: Floats
    total: Floats
    sums: Floats  # with several outputs: for each its total, its weight, and that of its driver
    counters: Ints


def walk(
    tables: Tables, paths: Paths, max_steps: int, trace: list[Ints] | None = None
) -> tuple[Floats, int]:
    """The value of each output on each path, and the number of edges taken.

    To `trace` are added arrays whose rows are a path and an edge that it took, in order of time.
    """
    outputs = tables.drivers.size
    kinds = [np.int64] * 2 + [np.uint64] * 3 + [np.float64] * 2
    arrays: list[Ints] = [np.zeros(_LANES, kind) for kind in kinds]
    lanes = _Lanes._make([*arrays, np.zeros((_LANES, outputs, 3)), np.zeros(4, np.int64)])
    values, counters = np.empty((outputs, paths.number)), lanes.counters
    plain = outputs == 1 and trace is None and not tables.inverted
    while counters[_BUSY] or counters[_STARTED] < paths.number:
        checkpoint(f"walking path {paths.first + counters[_STARTED]:,}")
        before = counters[_STEPS]
        taken = _NO_TRACE if trace is None else np.empty((SLICE + _LANES, 2), np.int64)
        (_advance_plain if plain else _advance_any)(tables, paths, lanes, values, taken, max_steps)
        if trace is not None:
            trace.append(taken[: counters[_STEPS] - before].copy())
        if counters[_BUSY] and counters[_ROUND] - lanes.born[: counters[_BUSY]].min() > max_steps:
            raise too_long(max_steps)
    return values, int(counters[_STEPS])


def _vectorized(
    tables: Tables, paths: Paths, lanes: _Lanes, values: Floats, trace: Ints, limit: int
) -> Any:
    """All of a walk in NumPy, with a step of each path at a time."""
    if trace.size or tables.inverted:
        return NotImplemented
    if lanes.counters.any():
        raise Unsuited("the walk has begun")
    words, reals = tables.words, tables.reals
    path: Ints = np.arange(paths.number)
    state = streams(paths.key, (paths.first + path) >> paths.mirrored)
    row, steps = paths.starts[path % paths.starts.size], 0
    sums: Floats = np.zeros((3, *values.shape))
    sums[1] = 1.0
    for _ in range(limit):
        spend(200 + sums[0].size // 5)
        state += GAMMA
        word, degree = scrambled(state), row & LOW
        high = ((word >> HALF) * degree + ((word & LOW) * degree >> HALF)) >> HALF
        slot = SLOT * ((row >> HALF) + high).view(np.int64)
        other, (total, own, driven) = word * degree >= words[slot], sums
        side = slot + SIDES + SIDE * other
        if tables.terms.size:
            edge = (words[slot + EDGES] >> (HALF * other) & LOW).view(np.int64)
            terms = tables.terms.take(edge, axis=0).T
            total += own * terms[0] + driven * terms[0, tables.drivers]
            driven[:] = own * terms[2] + driven * terms[1, tables.drivers]
            own *= terms[1]
        else:
            total += own * reals[side + 2]
            np.maximum(own * reals[side + 1], _LEAST_WEIGHT, out=own)
        if np.isnan(own).any():
            raise Unsuited("a weight is not a number")
        row, steps = words[side], steps + path.size
        if not row.all():
            values[:, path], on = total, np.flatnonzero(row)
            path, state, row, sums = path[on], state[on], row[on], sums.take(on, axis=2)
        if not path.size:
            lanes.counters[[_STARTED, _STEPS]] = paths.number, steps
            return None
    raise Unsuited("a path is near the limit")


@kernel_like(_vectorized)
def _advance_plain(
    tables: Tables, paths: Paths, lanes: _Lanes, values: Floats, trace: Ints, limit: int
) -> None:
    _advance(tables, paths, lanes, values, trace, limit, True)


@kernel_like(_vectorized)
def _advance_any(
    tables: Tables, paths: Paths, lanes: _Lanes, values: Floats, trace: Ints, limit: int
) -> None:
    _advance(tables, paths, lanes, values, trace, limit, False)


@inline
def _advance(
    tables: Tables,
    paths: Paths,
    lanes: _Lanes,
    values: Floats,
    trace: Ints,
    limit: int,
    plain: bool,
) -> None:
    """One slice of rounds. Each caller fixes `plain`, which compiles the options away."""
    words, reals = tables.words, tables.reals
    path, born, state, slot, rest, weight, total, sums, counters = lanes
    busy, started, steps = counters[_BUSY], counters[_STARTED], 0
    now, last = counters[_ROUND], counters[_ROUND] + min(limit, SLICE)
    while steps < SLICE and now <= last and (busy or started < paths.number):
        waiting = busy  # lanes from here on have no path yet
        busy = min(_LANES, busy + paths.number - started)
        for lane in range(busy - 1, -1, -1):
            i, row = np.uint64(lane), np.uint64(0)
            if lane < waiting:
                other = np.uint64(rest[i] >= words[slot[i]])
                side = slot[i] + np.uint64(SIDES) + np.uint64(SIDE) * other
                row = words[side]
                total[i] += weight[i] * reals[side + np.uint64(2)]
                weight[i] = max(weight[i] * reals[side + np.uint64(1)], _LEAST_WEIGHT)
                if not plain:
                    edge = int64(words[slot[i] + np.uint64(EDGES)] >> (HALF * other) & LOW)
                    _take(tables.terms, tables.drivers, edge, sums, lane)
                    if trace.size:
                        trace[steps, 0], trace[steps, 1] = path[i], edge
                steps += 1
            if row == 0:
                for j in range(values.shape[0] if lane < waiting else 0):
                    values[j, path[i]] = total[i] if values.shape[0] == 1 else sums[lane, j, 0]
                if started == paths.number:
                    busy -= 1
                    _move(lanes, busy, lane)
                    continue
                path[i], born[i], weight[i], total[i] = started, now, 1.0, 0.0
                for j in range(0 if plain else values.shape[0]):
                    sums[lane, j, 0], sums[lane, j, 1], sums[lane, j, 2] = 0.0, 1.0, 0.0
                state[i] = stream(paths.key, (paths.first + started) >> paths.mirrored)
                row = paths.starts[started % paths.starts.size if paths.starts.size > 1 else 0]
                started += 1
            state[i] += GAMMA
            word = scramble(state[i])
            if plain or not tables.inverted:
                slot[i] = np.uint64(SLOT) * ((row >> HALF) + multiply_high(word, row & LOW))
                rest[i] = word * (row & LOW)
            else:
                slot[i], rest[i] = _invert(words, row, paths, path[i], now - born[i], word), 0
            prefetch(words, int64(slot[i]))
        now += 1
    counters[_BUSY], counters[_STARTED], counters[_ROUND] = busy, started, now
    counters[_STEPS] += steps


@kernel
def _move(lanes: _Lanes, source: int, target: int) -> None:
    path, born, state, slot, rest, weight, total, sums, _ = lanes
    path[target], born[target], state[target] = path[source], born[source], state[source]
    slot[target], rest[target] = slot[source], rest[source]
    weight[target], total[target] = weight[source], total[source]
    for j in range(sums.shape[1]):
        for k in range(3):
            sums[target, j, k] = sums[source, j, k]


@inline
def _take(terms: Floats, drivers: Ints, edge: int, sums: Floats, lane: int) -> None:
    for j in range(drivers.size if terms.size else 0):
        own, driven, driver = sums[lane, j, 1], sums[lane, j, 2], drivers[j]
        sums[lane, j, 0] += own * terms[edge, j, 0] + driven * terms[edge, driver, 0]
        sums[lane, j, 1] = own * terms[edge, j, 1]
        sums[lane, j, 2] = own * terms[edge, j, 2] + driven * terms[edge, driver, 1]


@kernel
def _invert(words: Ints, row: Word, paths: Paths, path: int, step: int, word: Word) -> Word:
    """The first slot of the row whose cumulative probability exceeds this step's word."""
    if step < paths.points.shape[1]:
        word = paths.points[path, step] | word >> HALF
    if paths.mirrored and (paths.first + path) % 2:
        word = ~word
    low, high = int64(row >> HALF), int64((row >> HALF) + (row & LOW)) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if word < words[SLOT * middle] else (middle + 1, high)
    return np.uint64(SLOT * low)
