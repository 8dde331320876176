"""PRISM's files of properties: constants, labels, formulas and named properties."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sparsezv.errors import InputError, located, unknown
from sparsezv.expressions.syntax import Expression, parse
from sparsezv.properties import TIME_NAMES, Property, parse_property

from .files import read_text

_NAME = re.compile(r'\s*["“]([^"”]*)["”]\s*:')
_DEFINITION = re.compile(
    r'(?:const(?:\s+(?:int|double|bool))?\s+(?P<constant>\w+)|formula\s+(?P<formula>\w+)|label\s+"(?P<label>[^"]*)")'
    r"\s*(?:=(?P<value>.*))?",
    re.S,
)
_PIECE = re.compile(r'"[^"\n]*"|//.*|[^";\n/()\[\]]+|[\s\S]')


@dataclass(frozen=True)
class Entry:
    place: str
    name: str
    text: str


@dataclass(frozen=True)
class PropertyFile:
    constants: Mapping[str, Expression]
    undefined: Sequence[str]
    labels: Mapping[str, Expression]
    entries: Sequence[Entry]

    def chosen(self, names: Sequence[str]) -> Sequence[Entry]:
        """The entries of the given names or numbers (from 1); all if none is given."""
        known = {str(i): entry for i, entry in enumerate(self.entries, 1)}
        known |= {entry.name: entry for entry in self.entries if entry.name}
        for name in names:
            if name not in known:
                raise unknown(
                    "property", name, [key for key in known if not key.isdigit()] or known
                )
        return [known[name] for name in names] or self.entries

    def parsed(
        self, entry: Entry, constants: Mapping[str, Any], kind: str, time: float | None = None
    ) -> Property:
        known = {*constants, *(() if time is None else TIME_NAMES)}
        with located(entry.place):
            for name in set(self.undefined) - known:
                if re.search(rf"\b{name}\b(?!\s*=\s*\?)", re.sub(r'"[^"]*"', "", entry.text)):
                    raise InputError(
                        f"undefined constant {name}; give a value with --const {name}=..."
                    )
            return replace(parse_property(entry.text, constants, kind, time), name=entry.name)


def read(path: Path) -> PropertyFile:
    constants, undefined, labels, entries = {}, [], {}, list[Entry]()
    with located(path):
        statements = _statements(read_text(path))
    for line, text in statements:
        place = f"{path}, line {line}"
        with located(place):
            if not (definition := _DEFINITION.fullmatch(text)):
                named = _NAME.match(text)
                name, text = (named[1], text[named.end() :].strip()) if named else ("", text)
                if name and name in (entry.name for entry in entries):
                    raise InputError(f'two properties are named "{name}"')
                entries.append(Entry(place, name, " ".join(text.split())))
            elif definition["label"] is not None:
                labels[definition["label"]] = parse(definition["value"] or "")
            elif definition["constant"] and definition["value"] is None:
                undefined.append(definition["constant"])
            else:
                constants[definition["constant"] or definition["formula"]] = parse(
                    definition["value"] or ""
                )
    if not entries:
        raise InputError(f"{path}: the file has no properties")
    return PropertyFile(constants, undefined, labels, entries)


def _statements(text: str) -> list[tuple[int, str]]:
    """Each with its first line. One ends at a semicolon, or a line end after its last bracket."""
    statements, pieces, line, first, depth = [], list[str](), 1, 1, 0
    for piece in [*_PIECE.findall(text), ";"]:
        if piece == ";" or (
            piece == "\n" and depth <= 0 and "".join(pieces[-3:]).rstrip().endswith("]")
        ):
            if pieces:
                statements.append((first, "".join(pieces).strip()))
            pieces, depth = [], 0
        elif not piece.startswith("//") and (pieces or piece.strip()):
            first = first if pieces else line
            pieces.append(piece)
            depth += (piece in ("(", "[")) - (piece in (")", "]"))
        line += piece == "\n"
    return statements
