"""The Gauss-Seidel iteration, whatever the layout of the matrix: its stopping rule, and its order.

A large matrix is swept in two-colour block order: of four equal blocks of states, the first and the
third at the same time, and then the second and the fourth. That needs no copy, and no result
depends on which thread is ahead, if no entry joins two blocks of one colour. Values then pass the
middle one sweep late.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import WORTH_A_THREAD, checkpoint, halving
from sparsezv.runtime.types import Ints, Mask

from .certificate import Postponed, Stalled

#: ``sweep(work, back)`` lists ``work(first, end)`` for ranges that make up the states, in an order
#: that suits a sweep forward, or `back`.
Sweep: TypeAlias = Callable[[Callable[[int, int], Any], bool], list[Any]]

_ALL = np.empty(0, np.bool_)
_WINDOW = 4  # steps over which the contraction is observed; even, as directions may alternate


def iterate(
    sweep: Callable[[], tuple[float, float]], size: int, limit: int, warm_up: int, batch: int = 1
) -> Iterator[float]:
    """Repeat `sweep`, which returns its change and the aim for that, and yield each change that
    meets its aim. The change is read after each `batch` of sweeps.

    This ends only by raising `Stalled`: on overflow, after `limit` sweeps, or once the contraction
    that is observed after `warm_up` sweeps predicts more than `limit`.
    """
    changes, needed = list[float](), 0.0
    while (left := limit / batch - len(changes)) > 0:
        for _ in range(batch):
            change, aim = sweep()
        checkpoint(f"sweeping {size:,} states, residual {change:.1e}")
        changes.append(change)
        if change <= aim:
            yield change
        elif not (change < math.inf and aim > 0):
            raise Stalled("sweeps overflow")
        elif len(changes) > max(_WINDOW + 1, warm_up // batch) and changes[-1 - _WINDOW] > aim:
            rate = math.log(change / changes[-1 - _WINDOW]) / _WINDOW
            if rate * (left - 1) > (distance := math.log(aim) - math.log(change)):
                needed = batch * distance / rate if rate < 0 else 0.0
                break
    raise Postponed("sweeps converge too slowly", max(2 * needed, 8.0 * limit))


@contextmanager
def schedule(size: int, indptr: Ints, indices: Ints, active: Mask = _ALL) -> Iterator[Sweep]:
    """For the pattern of `Equations`, of which only `active` states change, or of a `Block`."""
    if indices.size < WORTH_A_THREAD or not _is_two_colourable(size, indptr, indices, active):
        yield lambda work, back: [work(0, size)]
        return
    with halving(size, True) as halves:
        yield lambda work, back: [
            result for late in (back, not back) for result in halves(partial(_part, work, late))
        ]


def _part(work: Callable[[int, int], Any], late: bool, first: int, end: int) -> Any:
    return work((first + end) // 2, end) if late else work(first, (first + end) // 2)


def _is_two_colourable(size: int, indptr: Ints, indices: Ints, active: Mask) -> bool:
    middle = size // 2
    marks = 0, middle // 2, middle, (middle + size) // 2, size
    return not any(
        _has_any(
            indices[rows[marks[q]] : rows[marks[q + 1]]], marks[q ^ 2], marks[(q ^ 2) + 1], active
        )
        for rows in (indptr[first:] for first in range(0, indptr.size - 1, size))
        for q in range(4)
    )


@kernel
def _has_any(states: Ints, first: int, end: int, active: Mask) -> bool:
    count = 0
    for i in range(np.uint64(states.size)):  # without a way out, this loop vectorises
        count += (first <= states[i]) & (states[i] < end)
    for y in states[: states.size if count else 0]:
        if first <= y < end and (not active.size or active[y]):
            return True
    return False
