"""Components as a spreadsheet saves them: a row for each, and a column for each key."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path

from sparsezv.errors import InputError, located
from sparsezv.expressions.numerals import NARROW, plain_numerals, point_for_comma
from sparsezv.models.components.units import has_unit

from .files import interruptible, read_text

_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description", "source")
_NAMES = (
    "name",
    "component name",
    "component",
    "part name",
    "item name",
    "part",
    "item",
    "equipment",
    "tag",
)
_SYNONYMS = {
    **dict.fromkeys(["number of units", "no. of units", "units"], "count"),
    "mean time to failure": "mttf",
    "mean time between failures": "mtbf",
    "mean time to repair": "mttr",
    "repair time": "mttr",
}
_BRACKETED = re.compile(r"(.*?)\s*[(\[](.+)[)\]]")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}(?![\d.,]|[eE][-+\d])")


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
            words = [" ".join(x.lower().replace("_", " ").split()) for x in header]
            names = [words.index(x) for x in _NAMES if x in words]
            if names and sum(map(bool, header)) > 1:
                body = table[i + 1 :]
                with located(f"{path}: line {table[i][0]}"):
                    if body and _gives_units(body[0][1], names[0]):
                        pairs = zip_longest(header, body.pop(0)[1], fillvalue="")
                        header = [_joined(*pair) for pair in pairs]
                    columns = list(map(_column, header))
                columns[names[0]] = "name", ""
                for line, cells in body:
                    if any(cells) and not cells[0].startswith("#"):
                        with located(f"{path}: line {line}"):
                            row = _row(columns, cells, delimiter)
                        yield line, row
                return
    raise InputError(f'{path}: found no header with the column "name" or "component" and others')


def _gives_units(cells: list[str], name: int) -> bool:
    """Whether the row below the headings has no name, and units in place of values."""
    return not any(cells[name : name + 1]) and all(
        not re.match(r"(?!1/)[\d.]", cell) and (unit in ("", "%") or has_unit(f"1 {unit}"))
        for cell, unit in ((x, x.strip("()[]-")) for x in cells)
    )


def _joined(heading: str, cell: str) -> str:
    unit = cell.strip("()[]-")
    return f"{heading} ({unit})" if unit and _column(heading)[1] != unit else heading


def _column(heading: str) -> tuple[str, str]:
    """The key and the unit, which may be in brackets or not."""
    key, unit = " ".join(heading.translate(NARROW).split()), ""
    if found := _BRACKETED.fullmatch(key):
        key, unit = found[1], found[2].strip()
    elif key.lower() in ("fit", "fits", "fpmh"):
        key, unit = "failure_rate", key
    elif found := re.fullmatch(
        r"(\D+?)(?:[\s,_]+|(?=[/%]))((?:per[\s_]|in[\s_]|[/\d]).*|%|[^\s_]+)", key
    ):
        rest = found[2].replace("_", " ")
        key, unit = (found[1], rest) if rest == "%" or has_unit(f"1 {rest}") else (key, "")
    unit = re.sub(r"^(?:in\s+|[x*\N{MULTIPLICATION SIGN}]\s*(?=1)|1\s*(?=/)|-$)", "", unit)
    return _SYNONYMS.get(key.lower(), key), plain_numerals(unit)


def _row(columns: list[tuple[str, str]], cells: list[str], delimiter: str) -> dict[str, str]:
    row = {}
    for i, cell in enumerate(cells):
        key, unit = columns[i] if i < len(columns) else ("", "")
        if not cell or key.lower() in _REMARKS:
            continue
        if not key:
            raise InputError(f'"{cell}" stands under no heading')
        if key == "name" and cell.lower() in ("total", "totals", "sum"):
            raise InputError(f'"{cell}" seems to be no component; delete or rename the row')
        if key in row:
            raise InputError(f"{key} is given twice")
        row[key] = cell if key == "name" else _with_unit(_with_point(cell, delimiter), unit)
    return row


def _with_point(cell: str, delimiter: str) -> str:
    if _GROUPED.match(cell) and ("," in cell or delimiter == ";"):
        raise InputError(f'"{cell}" may be thousands or a decimal; add an exponent, as in 1.5e3')
    return point_for_comma(cell) if delimiter != "," else cell


def _with_unit(cell: str, unit: str) -> str:
    """A cell's own unit replaces that of its heading, unless that has a factor."""
    if not unit or (unit == "%" and cell.endswith("%")):
        return cell
    if unit == "%":
        return f"({plain_numerals(cell)}) / 100"
    if unit[0].isdigit():
        return f"({plain_numerals(cell)}) * {unit}"
    return cell if has_unit(cell) else f"{cell} {unit}"
