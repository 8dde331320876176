"""OpenBLAS and threads under a ``ulimit``, which counts what is reserved and never used.

Where a reservation fails, OpenBLAS exits or tries again for ever. So the room is checked before it
is imported.
"""

import ctypes
import os
import sys
from contextlib import suppress
from typing import Any

from . import memory
from .progress import cores

# Bytes, from the growth of VmSize as the wheels for x86-64 Linux are imported. NumPy and SciPy each
# bring an OpenBLAS, which reserves a buffer for each thread, and one more when it is first called.
_WITH_BLAS = {"numpy": 50e6, "scipy.linalg": 40e6, "scipy.special": 40e6}
_BLAS_THREAD = 41e6
_ARENA, _M_ARENA_MAX = 2**26, -8  # what glibc's malloc reserves for a thread, and its option


def _blas_threads() -> int:
    given = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    return min(int(given) if given.isdecimal() and int(given) else cores(), cores(), 64)


class _Guard:
    def find_spec(self, name: str, *_: Any) -> None:
        if name in _WITH_BLAS:
            size = _WITH_BLAS[name] + _BLAS_THREAD * (_blas_threads() + 1)
            memory.require_address_space(size, f"loading {name}")


def guard() -> None:
    """For a process that is ours alone. Where the reservations for threads would take over a tenth
    of the room, BLAS gets one thread, and all threads share one heap."""
    sys.meta_path.insert(0, _Guard())
    if memory.under_ulimit() < 10 * cores() * (2 * _BLAS_THREAD + 2 * _ARENA):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
