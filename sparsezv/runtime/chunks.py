"""Dynamic scheduling of chunks among threads, with a barrier between rounds, inside a kernel.

Waking a thread takes as long as a pass over a few megabytes, and one core is often slower than the
other. So each round is cut into many chunks, which the threads take as they come. No chunk begins
before all those of the round before have ended, and no thread holds one while it waits.
"""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from .jit import inline, intrinsic
from .types import Ints

_TAKEN, _ENDED = 0, 16  # far enough apart to be in different cache lines
_SPINS = 500_000  # then the thread that is waited for may need this core
_PAUSE = 1e-4  # seconds for which the core is then given up; about the least that a sleep takes


class Chunks(NamedTuple):
    rounds: int
    per_round: int
    counters: Ints  # empty for one thread


def share(
    work: Callable[[Chunks], None], rounds: int, per_round: int, pool: Executor, threads: int
) -> None:
    """`work` is a kernel that loops over `next_chunk`."""
    if threads == 1:
        work(Chunks(rounds, per_round, np.empty(0, np.int64)))
        return
    counters = np.zeros(2 * _ENDED, np.int64)

    def take_chunks() -> None:
        try:
            work(chunks := Chunks(rounds, per_round, counters))
            while counters[_TAKEN] < rounds * per_round:
                time.sleep(_PAUSE)
                work(chunks)
        finally:
            counters[_TAKEN] = rounds * per_round  # after an error, the others must not wait

    others = [pool.submit(take_chunks) for _ in range(threads - 1)]
    take_chunks()
    for job in others:
        job.result()


@inline
def next_chunk(chunks: Chunks, last: int) -> int:
    """End the `last` chunk of this thread, unless that is -1, and take another. They are numbered
    through all rounds. The kernel must return if it gets -1."""
    rounds, per_round, counters = chunks
    if not counters.size:
        return last + 1 if last + 1 < rounds * per_round else -1
    if last >= 0:
        _increment(counters, _ENDED)
    for _ in range(_SPINS):
        chunk = _load(counters, _TAKEN)
        if chunk == rounds * per_round:
            break
        is_due = chunk < _load(counters, _ENDED) // per_round * per_round + per_round
        if is_due and _increment_from(counters, _TAKEN, chunk):
            return chunk
    return -1


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _typed_load(typing_context: Any, array: Any, index: Any) -> Any:
    import numba

    def emit(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load_atomic(_address(context, builder, *call), "acquire", 8)

    return numba.int64(array, numba.int64), emit


def _typed_increment(typing_context: Any, array: Any, index: Any) -> Any:
    import numba

    def emit(context: Any, builder: Any, *call: Any) -> Any:
        one = context.get_constant(numba.int64, 1)
        return builder.atomic_rmw("add", _address(context, builder, *call), one, "acq_rel")

    return numba.int64(array, numba.int64), emit


def _typed_increment_from(typing_context: Any, array: Any, index: Any, old: Any) -> Any:
    import numba

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, old = _address(context, builder, signature, arguments), arguments[2]
        outcome = builder.cmpxchg(address, old, builder.add(old, old.type(1)), "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return numba.boolean(array, numba.int64, numba.int64), emit


# Atomic. They have no plain form, so a kernel that shares its work is compiled.
_load: Callable[[Ints, int], int] = intrinsic(_typed_load)
_increment: Callable[[Ints, int], int] = intrinsic(_typed_increment)
_increment_from: Callable[[Ints, int, int], bool] = intrinsic(_typed_increment_from)
