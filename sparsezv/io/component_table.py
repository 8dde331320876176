"""Components as a spreadsheet saves them: a row for each, and a column for each key."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from sparsezv.errors import InputError

from .files import interruptible, read_text

_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description", "source")
_WITH_UNIT = re.compile(r"(.*?)\s*[(\[]\s*(?:1(?=\s*/))?(.+)[)\]]")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}(?!\d|[eE][-+\d])")


def rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Each with its line. Empty cells are left out, and a heading's unit goes into its cells."""
    text = read_text(path)
    for delimiter in "\t;,":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        try:
            table = [
                (reader.line_num, [x.strip() for x in cells])
                for cells in interruptible(reader, f"reading {path}")
            ]
        except csv.Error as error:
            raise InputError(f"{path}: line {reader.line_num}: {error}") from None
        for i, (_, header) in enumerate(table):
            if len(header) > 1 and "name" in map(str.lower, header):
                for line, cells in table[i + 1 :]:
                    if any(cells) and not cells[0].startswith("#"):
                        yield line, _row(header, cells, delimiter, f"{path}: line {line}")
                return
    raise InputError(f'{path}: found no header with the column "name" and others')


def _row(header: list[str], cells: list[str], delimiter: str, place: str) -> dict[str, str]:
    row = {}
    for i, cell in enumerate(cells):
        key = header[i] if i < len(header) else ""
        if not cell or key.lower() in _REMARKS:
            continue
        if not key:
            raise InputError(f'{place}: "{cell}" stands under no heading')
        if key.lower() == "name" and cell.lower() in ("total", "totals", "sum"):
            raise InputError(
                f'{place}: "{cell}" seems to be no component; delete or rename the row'
            )
        if key.lower() != "name":
            if _GROUPED.match(cell) and ("," in cell or delimiter == ";"):
                raise InputError(
                    f'{place}: "{cell}" may be thousands or a decimal; add an exponent, as in 1.5e3'
                )
            if delimiter != ",":
                cell = re.sub(r"^(\d+),(?=\d)", r"\1.", cell)
        if found := _WITH_UNIT.fullmatch(key):
            key, cell = found[1], f"{cell} {found[2]}"
        if key in row:
            raise InputError(f"{place}: {key} is given twice")
        row[key] = cell
    return row
