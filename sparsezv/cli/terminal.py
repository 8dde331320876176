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
from pathlib import Path
from typing import Any

from sparsezv.errors import SparseZVWarning
from sparsezv.runtime.display import Table, cell, printable
from sparsezv.runtime.progress import reporting

_QUIET_AT_FIRST, _REDRAW = 0.5, 0.1  # seconds


def _clear() -> None:
    if sys.stderr.isatty():
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def say(message: str) -> None:
    _clear()
    print(printable(message), file=sys.stderr)


def show(*tables: Table) -> None:
    """Lines are never wrapped or cut, so that no number loses a digit."""
    from rich import box, console, table, text

    _clear()
    out = console.Console(width=100_000, highlight=False, markup=False, emoji=False)
    for i, each in enumerate(tables):
        drawn = table.Table(
            box=box.SIMPLE_HEAD, show_header=any(each.header), show_edge=False, pad_edge=False
        )
        for name in each.header:
            drawn.add_column(text.Text(cell(name)))
        for row in each.rows:
            drawn.add_row(*(text.Text(cell(x)) for x in row))
        with out.capture() as captured:
            out.print(drawn)
        lines = [line.rstrip() for line in captured.get().splitlines()] if each.rows else []
        heading = [""] * bool(i) + [cell(each.title)] * bool(each.title)
        print(*heading, *lines, *map(cell, each.notes), sep="\n")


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

    @cache  # so each is said once
    def announce(message: str) -> None:
        say(f"sparsezv: {message}")

    with reporting(progress, announce), warnings.catch_warnings():
        warnings.simplefilter("always", SparseZVWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        try:
            yield
        finally:
            _clear()
