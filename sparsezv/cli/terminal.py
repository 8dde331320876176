"""Standard output carries the results, as tables or as JSON. All else goes to standard error."""

import json
import math
import shutil
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from itertools import zip_longest
from pathlib import Path
from typing import Any

from sparsezv.errors import SparseZVWarning
from sparsezv.runtime.display import Table, cell, printable
from sparsezv.runtime.progress import reporting

_QUIET_AT_FIRST, _REDRAW = 0.5, 0.1  # seconds
_GAP = "   "


def _clear() -> None:
    if sys.stderr.isatty():
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def say(message: str) -> None:
    _clear()
    print(printable(message), file=sys.stderr)


def show(*tables: Table) -> None:
    """Lines are never wrapped or cut, so that no number loses a digit."""
    _clear()
    for i, each in enumerate(tables):
        heading = [""] * bool(i) + [cell(each.title)] * bool(each.title)
        print(*heading, *_lines(each) if each.rows else [], *map(cell, each.notes), sep="\n")


def _lines(table: Table) -> list[str]:
    rows = [list(map(cell, row)) for row in [table.header] * any(table.header) + [*table.rows]]
    widths = [max(map(_width, column)) for column in zip_longest(*rows, fillvalue="")]
    lines = [
        _GAP.join(x + " " * (n - _width(x)) for x, n in zip(row, widths, strict=False)).rstrip()
        for row in rows
    ]
    if any(table.header):
        rule = "─" if (sys.stdout.encoding or "utf").lower().startswith("utf") else "-"
        lines.insert(1, rule * (sum(widths) + len(_GAP) * (len(widths) - 1)))
    return lines


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def show_json(document: dict[str, Any]) -> None:
    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(x) for key, x in value.items()}
        if isinstance(value, list | tuple):
            return list(map(strict, value))
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(float(value))
        return value

    _clear()
    print(json.dumps(strict(document), allow_nan=False, indent=2))


def draw(results: Mapping[str, Any], path: Path | None) -> None:
    if path is not None and results:
        from sparsezv.display.plots import plot

        plot(results, path)


@contextmanager
def session() -> Iterator[None]:
    """Progress on a terminal, a word before compiling, and warnings as plain lines."""
    due = time.monotonic() + _QUIET_AT_FIRST

    def progress(message: str) -> None:
        nonlocal due
        if time.monotonic() > due and sys.stderr.isatty():
            due, width = time.monotonic() + _REDRAW, shutil.get_terminal_size().columns - 1
            print(f"\r\x1b[K{printable(message)[:width]}", end="", file=sys.stderr, flush=True)

    once = cache(say)

    def announce(message: str) -> None:
        once(f"sparsezv: {message}")

    with reporting(progress, announce), warnings.catch_warnings():
        warnings.simplefilter("always", SparseZVWarning)
        warnings.showwarning = lambda message, *_, **__: once(f"warning: {message}")
        try:
            yield
        finally:
            _clear()
