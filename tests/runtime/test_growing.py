"""Arrays that grow in place."""

import gc
import pickle

import numpy as np
import pytest

from sparsezv.runtime.growing import Growing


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
