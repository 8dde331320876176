"""Numba's cache on disk, made safe against damage. Importing this imports Numba.

What cannot be read counts as absent, so it is compiled and written anew. What cannot be written is
kept for this process only. Damaged machine code can still unpickle, so a checksum follows it.
"""

import hashlib
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching

from . import compiling, memory
from .kernels import Definition

_MARK = b"\nsha256 "  # pickle ignores what follows its own end
# Bytes for one kernel, as LLVM aborts if memory runs out. More would refuse runs that fit.
_TO_LOAD, _TO_COMPILE = 20e6, 100e6


def _checksum(key: Any, content: bytes) -> bytes:
    """With the key, as a stale index may name the code for other types of argument."""
    return hashlib.sha256(repr(key).encode() + content).hexdigest().encode()


class _Files(caching.IndexDataCacheFile):  # type: ignore[misc]
    def _load_index(self) -> Any:
        with suppress(Exception):  # unpickling damaged bytes can raise anything
            return dict(super()._load_index())
        return {}

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            whole = Path(self._data_path(self._load_index()[key])).read_bytes()
            content, mark, checksum = whole.rpartition(_MARK)
            if not mark or checksum == _checksum(key, content):
                return pickle.loads(whole)
        return None

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        super().save(key, content + _MARK + _checksum(key, content))

    def _dump(self, value: Any) -> Any:
        return value if isinstance(value, bytes) else super()._dump(value)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        memory.require_address_space(_TO_LOAD, "loading compiled code")
        if (found := super().load_overload(signature, context)) is None:
            memory.require_address_space(_TO_COMPILE, "compiling")
        return found

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, data)


def entry(kernel: Definition, kind: Any) -> compiling.Entry:
    """`compiling.entry`, with this cache in place of Numba's own."""
    found = compiling.entry(kernel, kind)
    dispatcher: Any = found.call
    if type(dispatcher._cache) is caching.FunctionCache:
        with suppress(RuntimeError):  # the folder is gone
            dispatcher._cache = _Cache(dispatcher.py_func)
    return found
