"""Two cores for one sweep.

The first and the third quarter of the states are swept at the same time, and then the second and
the fourth. That needs no copy, and no result depends on which thread is ahead, if no entry joins
two quarters that run together. Values then pass the middle one sweep late.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import WORTH_A_THREAD, halving
from sparsezv.runtime.types import Ints, Mask

#: ``sweep(work, back)`` lists ``work(first, end)`` for ranges that make up the states, in an order
#: that suits a sweep forward, or `back`.
Sweep: TypeAlias = Callable[[Callable[[int, int], Any], bool], list[Any]]

_ALL = np.empty(0, np.bool_)


@contextmanager
def sweeping(size: int, indptr: Ints, indices: Ints, active: Mask = _ALL) -> Iterator[Sweep]:
    """For the pattern of `Equations`, of which only `active` states change, or of a `Block`."""
    if indices.size < WORTH_A_THREAD or not _are_apart(size, indptr, indices, active):
        yield lambda work, back: [work(0, size)]
        return
    with halving(size, True) as halves:
        yield lambda work, back: [
            result for late in (back, not back) for result in halves(partial(_part, work, late))
        ]


def _part(work: Callable[[int, int], Any], late: bool, first: int, end: int) -> Any:
    return work((first + end) // 2, end) if late else work(first, (first + end) // 2)


def _are_apart(size: int, indptr: Ints, indices: Ints, active: Mask) -> bool:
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
