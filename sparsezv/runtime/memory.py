"""Refuse a step that would not fit, before the operating system kills the process for it."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from sparsezv.errors import OutOfMemoryError

_ALWAYS_FITS = 2**24  # bytes; so little is not worth reading the limits for
_LLVM = 190e6  # bytes that importing llvmlite and Numba maps, on x86-64 Linux, rounded up
_ROOT = Path("/")


def _field(path: Path, name: str) -> int:
    found = re.search(rf"^(?:{name}):?\s+(\d+)", path.read_text(), re.MULTILINE)
    return int(found[1] if found else "")


def available() -> float:
    """Bytes that can still be used: the least that the machine, the control groups around this
    process, and its ``ulimit`` allow."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(1024 * _field(_ROOT / "proc/meminfo", "MemAvailable"))
    for folder, limit, used in _control_groups():
        with suppress(OSError, ValueError):  # the limit may be "max"
            limits.append(int((folder / limit).read_text()) - _field(folder / "memory.stat", used))
    return max(min(*limits, under_ulimit()), 0)


def under_ulimit() -> float:
    """Bytes of address space that can still be reserved, whether or not they are used."""
    limits = [math.inf]
    for limit, used in ("Max address space", "VmSize"), ("Max data size", "VmData"):
        with suppress(OSError, ValueError):  # or "unlimited"
            own = _ROOT / "proc/self"
            limits.append(_field(own / "limits", limit) - 1024 * _field(own / "status", used))
    return max(min(limits), 0)


def _control_groups() -> Iterator[tuple[Path, str, str]]:
    """The folder of this process's group and of each one above it, in versions 2 and 1, with the
    names of the limit and of the memory in use. A container sees only some of these folders."""
    groups = ""
    with suppress(OSError):
        groups = (_ROOT / "proc/self/cgroup").read_text()
    for line, mount, limit, used in (
        (r"0:", "", "memory.max", "anon"),
        (r"\d+:(?:\w+,)*memory(?:,\w+)*", "memory", "memory.limit_in_bytes", "total_rss"),
    ):
        found = re.search(rf"^{line}:/(.*)", groups, re.MULTILINE)
        own = PurePosixPath(found[1] if found else "")
        for group in own, *own.parents:
            yield _ROOT / "sys/fs/cgroup" / mount / group, limit, used


def require(size: float, purpose: str, remedy: str = "") -> None:
    """Raise unless `size` more bytes fit, with a margin for the caller's smaller arrays."""
    if size > _ALWAYS_FITS and size > 0.85 * (free := available()):
        raise OutOfMemoryError(
            f"{purpose} needs about {size / 1e9:.3g} GB and {free / 1e9:.3g} GB are free"
            + (remedy and f"; {remedy}")
        )


def require_address_space(size: float, purpose: str) -> None:
    """Before a library that aborts or hangs where a ``ulimit`` refuses it a reservation."""
    if size > (free := under_ulimit()):
        raise OutOfMemoryError(
            f"{purpose} needs about {size / 1e6:.0f} MB of memory and ulimit leaves "
            f"{free / 1e6:.0f} MB; raise that limit"
        )


def require_for_llvm(size: float, purpose: str) -> None:
    """Room for its work, and for the library itself if that is not yet loaded."""
    require(size, purpose)
    require_address_space(size + _LLVM * ("llvmlite.binding" not in sys.modules), purpose)
