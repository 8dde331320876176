"""An array that grows in place, which the system does without a copy once it is large.

NumPy's own resizing writes zeros to the new part in small pages, which takes a third of a build. So
where the system has large pages, a large array lives in a mapping that asks for them.
"""

import math
import mmap
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

from . import memory
from .types import Ints

_PAGE = 2**21  # bytes
_MAPPED_FROM = 2 * _PAGE if hasattr(mmap, "MADV_HUGEPAGE") else math.inf


class Growing:
    """New entries are 0. A change of size makes the former `array`, and all views of it, void."""

    def __init__(self, dtype: Any, *width: int) -> None:
        self.array: Ints = np.empty((0, *width), dtype)
        self._mapping: mmap.mmap | None = None

    def reserve(self, size: int) -> None:
        if size > len(self.array):
            memory.require(0.5 * self.array.nbytes, "exploring more states")
            self.cut(size + size // 8)

    def cut(self, size: int) -> Ints:
        shape = size, *self.array.shape[1:]
        length = math.prod(shape) * self.array.itemsize
        if self._mapping is None and length < _MAPPED_FROM:
            self.array.resize(shape, refcheck=False)
            return self.array
        try:
            self._mapping = self._mapped((length // _PAGE + 1) * _PAGE)
        except OSError as error:
            raise MemoryError(f"no room for an array of {length / 1e9:.3g} GB") from error
        # Made from the address, as a mapping that has lent out its buffer cannot be resized.
        address = np.frombuffer(self._mapping, np.uint8).ctypes.data
        interface = {"data": (address, False), "shape": shape, "typestr": self.array.dtype.str}
        self.array = np.asarray(SimpleNamespace(owner=self._mapping, __array_interface__=interface))
        return self.array

    def _mapped(self, length: int) -> mmap.mmap:
        if self._mapping is not None:
            self._mapping.resize(length)
            return self._mapping
        mapping = mmap.mmap(-1, length, flags=mmap.MAP_PRIVATE)
        with suppress(OSError):  # they may be switched off
            mapping.madvise(mmap.MADV_HUGEPAGE)
        mapping.write(self.array.tobytes())
        return mapping
