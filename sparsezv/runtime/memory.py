"""Refuse a step that would not fit, before the operating system kills the process for it."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from sparsezv.errors import OutOfMemoryError

_ALWAYS_FITS = 2**24
_CONTROL_GROUPS = [  # limit and statistics, in versions 2 and 1
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat"),
]


def _field(path: str, name: str) -> int:
    found = re.search(rf"^(?:{name}):?\s+(\d+)", Path(path).read_text(), re.MULTILINE)
    return int(found[1] if found else "")


def available() -> float:
    """Bytes that can still be used: the least that the machine and its container allow."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(1024 * _field("/proc/meminfo", "MemAvailable"))
    for limit, statistics in _CONTROL_GROUPS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(limit).read_text()) - _field(statistics, "anon|total_rss"))
    return min(limits)


def require(size: float, purpose: str, remedy: str = "") -> None:
    """Raise unless `size` more bytes fit, with a margin for the caller's smaller arrays."""
    if size > _ALWAYS_FITS and size > 0.85 * (free := available()):
        raise OutOfMemoryError(
            f"{purpose} needs about {size / 1e9:.3g} GB and {free / 1e9:.3g} GB are free"
            + (remedy and f"; {remedy}")
        )
