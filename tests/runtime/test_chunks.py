"""Threads that share rounds of work inside a kernel."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from sparsezv.runtime import chunks
from sparsezv.runtime.chunks import next_chunk
from sparsezv.runtime.jit import kernel


@kernel
def pascal(rows, visits, given):
    """Each round makes a row of Pascal's triangle, with wrapping sums, from all of the last."""
    chunk = next_chunk(given, -1)
    while chunk >= 0:
        k, j = chunk // given.per_round, chunk % given.per_round
        rows[k + 1, j] = rows[k, j] + rows[k, j - 1]
        visits[chunk] += 1
        chunk = next_chunk(given, chunk)


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("width", [1, 3, 50])
def test_each_chunk_is_taken_once_and_after_the_round_before(threads, width):
    rounds = 5000
    rows, visits = np.zeros((rounds + 1, width), np.uint64), np.zeros(rounds * width, np.int64)
    rows[0] = np.arange(1, width + 1)
    with ThreadPoolExecutor(threads) as pool:
        chunks.share(partial(pascal, rows, visits), rounds, width, pool, threads)
    assert (visits == 1).all()
    assert (rows[1:] == rows[:-1] + np.roll(rows[:-1], 1, axis=1)).all()


@kernel
def take_one(given):
    return next_chunk(given, -1)


def test_an_error_in_one_chunk_stops_the_threads_that_wait_for_it():
    def work(given):
        if take_one(given) == 0:
            raise ZeroDivisionError

    with ThreadPoolExecutor(2) as pool, pytest.raises(ZeroDivisionError):
        chunks.share(work, 10, 1, pool, 3)
