"""Arrays that grow in place."""

import gc
import pickle

import numpy as np
import pytest

from sparsezv.runtime.growing import Growing
from sparsezv.unbuilt.rows import Rows


@pytest.mark.parametrize(("dtype", "width"), [(np.int32, ()), (float, (3,)), (float, (0,))])
def test_entries_outlive_growing_and_the_grower(dtype, width):
    growing, filled = Growing(dtype, *width), 0
    for size in 10, 1000, 300_000, 1_500_000, 4_000_000:
        growing.reserve(size)
        assert not growing.array[filled:].any()
        growing.array[filled:size].T[:] = np.arange(filled, size)
        filled = size
    array = growing.cut(filled - 7)
    del growing
    gc.collect()
    assert array.shape == (filled - 7, *width) and array.dtype == dtype and array.flags.writeable
    assert (np.arange(filled - 7) == pickle.loads(pickle.dumps(array)).T).all()


def test_no_room_is_a_memory_error_and_loses_nothing():
    growing = Growing(float)
    growing.cut(10**6)[:] = 1
    with pytest.raises(MemoryError):
        growing.cut(2**55)
    assert growing.array.sum() == 10**6


def test_arrays_of_entries_that_grow_at_different_times_are_lent_with_one_length(monkeypatch):
    """The explorer's kernel checks the room in one of them."""
    monkeypatch.setattr("sparsezv.runtime.growing._HUGE", 5 * 2**20)
    rows = Rows(1)
    for rows.entries in range(0, 3 * 10**6, 20_000):
        arrays = rows.arrays(1, 20_000)
        assert len(arrays.indices) == len(arrays.data) == len(arrays.earned) > rows.entries + 20_000
        assert not arrays.data[rows.entries :].any() and arrays.data[: rows.entries].all()
        arrays.data[rows.entries : rows.entries + 20_000] = 1
    assert len(rows._indices.array) != len(rows._data.array)
