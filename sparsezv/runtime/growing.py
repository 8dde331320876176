"""An array that grows in place, which the system does without a copy once it is large.

The first use of a page costs more than filling it, and on a virtual machine many times more.
So under Linux a large array lives in a mapping of its own, whose pages a second thread fetches
before they are needed. It does not ask for large pages: a virtual machine hands those back to its
host when they are free, and then takes seconds for a gigabyte.
"""

import ctypes
import math
import mmap
import sys
import threading
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

from . import memory
from .progress import own_cores
from .types import Ints

_PAGE = 2**21  # bytes; a multiple of every size of page
_MAPPED_FROM = 2 * _PAGE if sys.platform == "linux" else math.inf
_HUGE = 2**27  # bytes; from here on, a thread pays
_POPULATE = 23  # MADV_POPULATE_WRITE


class Growing:
    """New entries are 0. A change of size makes the former `array`, and all views of it, void."""

    def __init__(self, dtype: Any, *width: int) -> None:
        self.array: Ints = np.empty((0, *width), dtype)
        self._mapping: mmap.mmap | None = None

    def reserve(self, size: int) -> None:
        before = self.array.nbytes
        if size + size // 16 * (before > _HUGE) > len(self.array):
            memory.require(0.5 * before, "exploring more states")
            self.cut(size + size // 8)
            if self._mapping is not None and before > _HUGE:
                self._fetch_ahead(before // _PAGE * _PAGE)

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
        mapping.write(self.array.tobytes())
        return mapping

    def _fetch_ahead(self, first: int) -> None:
        """The pages from byte `first` on. This is advice, which changes no content. So it does no
        harm if the system ignores it, or if the array moves during a call."""
        advise = ctypes.CDLL(None).madvise  # unlike that of `mmap`, it lets other threads run
        array, address = self.array, self.array.ctypes.data

        def fetch() -> None:  # page by page, as any other change of a mapping waits for the call
            for page in range(address + first, address + array.nbytes, _PAGE):
                if self.array is array:
                    advise(ctypes.c_void_p(page), ctypes.c_size_t(_PAGE), _POPULATE)

        if own_cores() > 1:
            with suppress(RuntimeError):  # no more threads are allowed
                threading.Thread(target=fetch, daemon=True).start()
