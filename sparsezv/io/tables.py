"""CSV and TSV, as people and spreadsheets save them: a list of edges, or a square table."""

import csv
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple, NoReturn, TypeVar

import numpy as np

from sparsezv.chain import Chain, Kind
from sparsezv.errors import InputError, SparseZVWarning
from sparsezv.expressions.evaluate import constant
from sparsezv.expressions.numerals import plain_numerals, point_for_comma
from sparsezv.expressions.syntax import parse
from sparsezv.linalg.matrices import entry_rows
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Mask

from .draft import Draft
from .fields import number
from .files import interruptible, replacing, suffix
from .spelling import near_misses
from .writing import losses, write_rows

T = TypeVar("T")

_FROM = {"from", "source", "src", "origin", "fromstate", "sourcestate", "statefrom"}
_TO = {"to", "target", "dst", "dest", "destination", "tostate", "targetstate", "stateto"}
_VALUES: dict[str, Kind | None] = {
    **dict.fromkeys(["rate", "rates", "transitionrate", "intensity"], "ctmc"),
    **dict.fromkeys(["probability", "probabilities", "prob", "transitionprobability"], "dtmc"),
    **dict.fromkeys(["value", "weight"]),
}
_FORMULA = re.compile(r"'*[=+\-@\t\r]")  # a spreadsheet would run a cell that starts so
_NUMERIC = re.compile(r"[\W\deEx⁰¹²³⁴⁵⁶⁷⁸⁹]*(?<![eEx])")  # or empty
_ONE_NUMBER = re.compile(
    r"-?(\([-+.\deE]+/100\)|([\d.]+\s*\*\s*)?10\^\(?-?\d+\)?|[\d.]+([eE][-+]?\d+)?)"
)
_PREAMBLE = 30  # rows to search for the header: room for a title and notes, but a quick refusal


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read(path: Path, text: str) -> Draft:
    for delimiter in "\t;,| ":
        table = _Table(path, text, delimiter)
        head = list(islice(table.rows(), _PREAMBLE))
        for i, row in enumerate(head):
            if columns := table.edge_columns(row):
                return table.edges(row.line, *columns)
            if _has_no_corner(row, head[i + 1 :]):
                return table.square(row._replace(cells=["", *row.cells]))
            if _is_square(row, head[i + 1 :]):
                return table.square(row)
            if _heads_numbers(row, head[i + 1 :]):
                return table.square(row._replace(cells=["", *row.cells]), has_side=False)
    raise InputError(
        "found neither a header from,to,rate (or from,to,probability) nor a square table with "
        "the names of the states along its top"
    )


def _is_square(header: _Row, below: list[_Row]) -> bool:
    """Whether most names along the top come again down the side."""
    names = [_folded(cell) for cell in header.cells[1:] if cell]
    sides = [row.cells[0] for row in below[: len(names)]]
    known = {side for side in sides if _folded(side) in names}
    if len(names) == 1 and not math.isnan(number(header.cells[0])):
        return False  # two numbers, and no corner with a name
    return len(sides) > (len(names) > 1) and 2 * len(known) > len(sides)


def _has_no_corner(header: _Row, below: list[_Row]) -> bool:
    """Whether the names start in the first cell, above those down the side, as R writes them."""
    return bool(below) and all(
        len(cells) == len(header.cells) + 1 and cells[0] in header.cells for _, cells in below
    )


def _heads_numbers(header: _Row, rows: list[_Row]) -> bool:
    """Whether names stand over as many numbers. States may be numbered from 0 or 1 instead."""
    if not rows or (
        math.isnan(number((below := rows[0]).cells[0])) and _is_square(below, rows[1:])
    ):
        return False  # such as a title over numbered states
    names = header.cells[: 1 + max(i for i, cell in enumerate(header.cells) if cell)]
    is_numbered = any(names == [str(i + first) for i in range(len(names))] for first in (0, 1))
    return (
        1 < len(names) <= len(below.cells)
        and not any(below.cells[len(names) :])
        and (is_numbered or all(name and not _NUMERIC.fullmatch(name) for name in names))
        and 2 * sum(bool(_NUMERIC.fullmatch(x)) for x in below.cells[: len(names)]) > len(names)
    )


def _folded(name: str) -> str:
    """The name without differences of case, spacing, Unicode form or a final point."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


class _Table:
    def __init__(self, path: Path, text: str, delimiter: str) -> None:
        self._path, self._text, self._delimiter = path, text, delimiter

    def _each(self, items: Iterable[T]) -> Iterator[T]:
        return interruptible(items, f"reading {self._path}")

    def fail(self, line: int, problem: str) -> NoReturn:
        raise InputError(f"{self._path}, line {line}: {problem}")

    def rows(self, after: int = 0) -> Iterator[_Row]:
        """Rows that are neither blank nor comments."""
        lines = (line[0] for line in re.finditer(r".*\n|.+", self._text))
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        try:
            for cells in self._each(reader):
                cells = [cell.strip() for cell in cells]
                is_comment = cells and re.match(r"#(\s|$)", cells[0]) and not any(cells[1:])
                if reader.line_num > after and any(cells) and not is_comment:
                    yield _Row(reader.line_num, cells)
        except csv.Error as error:
            if after:
                self.fail(reader.line_num, str(error))

    def edge_columns(self, row: _Row) -> tuple[list[int], Kind | None, int] | None:
        """The columns of source, target and value, the kind, and the width of the header."""
        words = [re.sub(r"[(\[].*|[\W_]", "", cell.lower()) for cell in row.cells]
        found = [[i for i, word in enumerate(words) if word in of] for of in (_FROM, _TO, _VALUES)]
        if not (found[0] and found[1]):
            return None
        if any(len(columns) != 1 for columns in found):
            self.fail(
                row.line, "the header needs one column each for from, to, and rate or probability"
            )
        if re.search(
            r"\d\d|\de|illion|thousand|%|\bfit\b", heading := row.cells[found[2][0]], re.I
        ):
            message = f"the values are taken as they stand, without the factor in {heading!r}"
            warnings.warn(
                f"{self._path}, line {row.line}: {message}", SparseZVWarning, stacklevel=2
            )
        return [columns[0] for columns in found], _VALUES[words[found[2][0]]], len(words)

    def edges(self, header: int, columns: list[int], kind: Kind | None, width: int) -> Draft:
        lines, sources, targets, texts = [], [], [], []
        x, y, value = columns
        for line, cells in self.rows(header):
            if any(cells[width:]):
                self.fail(
                    line, "there are more cells than in the header; is a decimal comma unquoted?"
                )
            if len(cells) <= max(columns) or not (cells[x] and cells[y] and cells[value]):
                self.fail(line, "expected a state, a state and a value")
            lines.append(line)
            sources.append(cells[x])
            targets.append(cells[y])
            texts.append(cells[value])
        if not lines:
            self.fail(header, "no transitions follow the header")
        names = list(dict.fromkeys(self._each(sources + targets)))
        numbered = all(re.fullmatch(r"[0-9]{1,18}(\.0+)?", name) for name in self._each(names))
        if numbered:
            place = {name: int(name.partition(".")[0]) for name in self._each(names)}
            names = []
            if min(place.values()) > 0:  # numbers that do not start at 0 are names
                order = {key: i for i, key in enumerate(sorted(set(place.values())))}
                place = {name: order[key] for name, key in place.items()}
                names = list(map(str, order))
        else:
            place = self._places(names, header)
            self._check_spellings(names, sources, targets, lines)
        rows, cols = (
            np.array([place[name] for name in self._each(side)]) for side in (sources, targets)
        )
        values = self._numbers(texts, lines, rows == cols)
        draft = Draft.of_entries(1 + max(place.values()), rows, cols, values)
        draft.kind, draft.state_names = kind, tuple(map(from_cell, names))
        return draft

    def _check_spellings(
        self, names: list[str], sources: list[str], targets: list[str], lines: list[int]
    ) -> None:
        """``Aa`` and ``aa`` may be two states. One that is only left or entered may be a typo."""
        first, on_both_sides = dict[str, str](), set(sources) & set(targets)
        for name in self._each(names):
            if (other := first.setdefault(_folded(name), name)) == name:
                continue
            if typos := [x for x in (name, other) if x not in on_both_sides]:
                self.fail(
                    lines[(sources + targets).index(typos[0]) % len(lines)],
                    f"{name!r} and {other!r} may be one state; spell them alike, or if they are "
                    f"two, add a transition of 0 from {typos[0]!r} to itself",
                )
            message = f"{self._path}: {name!r} and {other!r} are taken as two states"
            warnings.warn(message, SparseZVWarning, stacklevel=2)
        left = dict.fromkeys(sources)
        for name, other in near_misses((x for x in names if x not in left), left):
            warnings.warn(
                f"{self._path}, line {lines[targets.index(name)]}: {name!r} is never left, and may "
                f"be a typo for {other!r}; if it is a state of its own, add a transition of 0 from "
                "it to itself",
                SparseZVWarning,
                stacklevel=2,
            )

    def square(self, header: _Row, *, has_side: bool = True) -> Draft:
        names = header.cells[1 : 1 + max(i for i, cell in enumerate(header.cells) if cell)]
        place, seen = self._places(names, header.line), set()
        lines, rows, columns, texts = [], [], [], []
        for i, (line, cells) in enumerate(self.rows(header.line)):
            if not has_side and i == len(names):
                self.fail(line, f"there are more rows than the {i} names along the top")
            name, *cells = cells if has_side else [names[i], *cells]
            if name not in place:
                alike = [other for other in names if _folded(other) == _folded(name)]
                if len(alike) != 1:
                    self.fail(line, f"state {name!r} is not in the header")
                (name,) = alike
            if name in seen or any(cells[len(names) :]) or len(cells) < len(names):
                self.fail(line, f"expected one row for {name!r}, with {len(names)} values")
            seen.add(name)
            checkpoint(f"reading {self._path}")
            for column, cell in enumerate(cells):
                if cell not in ("", "-", "0"):
                    lines.append(line)
                    rows.append(place[name])
                    columns.append(column)
                    texts.append(cell)
        if missing := [name for name in names if name not in seen]:
            self.fail(header.line, f"state {missing[0]!r} has no row")
        at = np.array(rows, int), np.array(columns, int)
        draft = Draft.of_entries(len(names), *at, self._numbers(texts, lines, at[0] == at[1]))
        draft.kind = _VALUES.get(re.sub(r"[\W_]", "", header.cells[0].lower()))
        draft.state_names = tuple(map(from_cell, names))
        return draft

    def _places(self, names: list[str], line: int) -> dict[str, int]:
        if len(set(names)) < len(names) or "" in names:
            self.fail(line, "each state needs a name of its own")
        return {name: i for i, name in enumerate(names)}

    def _numbers(self, texts: list[str], lines: list[int], on_diagonal: Mask) -> Floats:
        distinct = dict.fromkeys(self._each(texts))
        commas = [text for text in distinct if "," in text]
        points = [text for text in distinct if "." in text]
        grouped = r"[1-9][0-9]{0,2}[.,][0-9]{3}"
        # Where commas and points both occur, or a comma may be English, 1,500 can be read two ways.
        english = self._delimiter != ";" and all(re.fullmatch(grouped, text) for text in commas)
        for text in commas + points if commas and (points or english) else []:
            if re.fullmatch(grouped, text):
                self.fail(
                    lines[texts.index(text)],
                    f"{text!r} may have a decimal mark or a thousands separator; "
                    "write all numbers with a decimal point and no separators",
                )
        parsed = {}
        for text in self._each(distinct):
            try:
                parsed[text] = _cell_number(text)
            except InputError as error:
                self.fail(lines[texts.index(text)], str(error))
        values = np.array([parsed[text] for text in self._each(texts)], float)
        for bad, fault in (
            (~np.isfinite(values), "is no finite number"),
            ((values < 0) & ~on_diagonal, "is negative"),
        ):
            if bad.any():
                self.fail(lines[bad.argmax()], f"{texts[bad.argmax()][:40]!r} {fault}")
        return values


def _cell_number(text: str) -> float:
    """NaN for anything but one number. A cell is no formula: 5-10 may be a range."""
    if not math.isnan(value := number((text := text.removeprefix("'")).replace(",", "."))):
        return value
    if _ONE_NUMBER.fullmatch(text := plain_numerals(point_for_comma(text))):
        with suppress(InputError):
            return constant(parse(text), {})
    return math.nan


def as_text(name: str) -> str:
    """What a spreadsheet shows as text, and never runs as a formula."""
    return "'" * bool(_FORMULA.match(name)) + name


def to_cell(name: str) -> str:
    return '"' + as_text(name).replace('"', '""') + '"'


def from_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write(chain: Chain, path: Path) -> list[str]:
    matrix, mark = chain.matrix, "\t" if suffix(path) == ".tsv" else ","
    # A line with the value 0 declares a state that is never left, or a named one never entered.
    entered = np.bincount(matrix.indices, minlength=chain.n_states) > 0
    (idle,) = np.nonzero((np.diff(matrix.indptr) == 0) | (~entered & bool(chain.state_names)))
    rows, columns = (
        np.insert(x, matrix.indptr[idle], idle) for x in (entry_rows(matrix), matrix.indices)
    )
    values = np.insert(matrix.data, matrix.indptr[idle], 0.0)
    if chain.state_names:
        names = np.array([to_cell(name) for name in chain.state_names], object)
        rows, columns = names[rows], names[columns]
    header = "from", "to", "rate" if chain.kind == "ctmc" else "probability"
    with replacing(path) as stream:
        stream.write(f"{mark.join(header)}\n".encode())
        write_rows(stream, mark.join(["{}"] * 3), rows, columns, values)
    return losses(chain, ["state names"])
