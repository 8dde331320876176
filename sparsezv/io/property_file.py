"""PRISM's files of properties: constants, labels, formulas and named properties."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from sparsezv.errors import InputError, located, unknown
from sparsezv.expressions.syntax import FUNCTIONS, Expression, Grammar, Token, parse, tokens_of
from sparsezv.properties import TIME_NAMES, Property, asked_in
from sparsezv.properties.syntax import Context
from sparsezv.runtime.progress import checkpoint

from .files import read_text
from .prism.syntax import TYPES

_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")
_UNFINISHED = ("const", "label", "formula", "filter", *TYPES)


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

    def extended(self, context: Context, fixed: Collection[str] = ()) -> Context:
        """With the file's properties. Its times are defaults, unless the model has `fixed` them."""
        return context._replace(
            named={**context.named, **{x.name: x.text for x in self.entries if x.name}},
            undefined={*context.undefined, *self.undefined},
            defaults=context.defaults
            | (TIME_NAMES & {*self.constants, *self.undefined} - {*fixed}),
        )

    def parsed(self, entry: Entry, context: Context, time: float | None = None) -> Property:
        with located(entry.place):
            return replace(asked_in(context, entry.text, time), name=entry.name)


def read(path: Path, grammar: Grammar) -> PropertyFile:
    constants, undefined, labels, entries = {}, [], {}, list[Entry]()
    with located(path):
        tokens = tokens_of(text := read_text(path), grammar)
    lines = text.split("\n")
    for statement in _statements(tokens):
        checkpoint(f"reading {path}")
        place, words = f"{path}, line {statement[0].line}", [token.text for token in statement]
        with located(place):
            if words[0] not in ("const", "formula", "label"):
                named = statement[0].kind == "label" and words[1:2] == [":"]
                name = words[0][1:-1] * named
                if name and name in (entry.name for entry in entries):
                    raise InputError(f'two properties are named "{name}"')
                entries.append(Entry(place, name, _text(statement[2 * named :], lines)))
                continue
            at = 1 + (words[0] == "const" and len(words) > 2 and words[1] in TYPES)
            kinds = [token.kind for token in statement[at : at + 1]]
            has_value = words[at + 1 : at + 2] == ["="]
            if kinds != ["label" if words[0] == "label" else "name"] or not (
                has_value or words[:1] + words[at + 1 :] == ["const"]
            ):
                raise InputError(f"expected a name, = and a value after {words[0]}")
            if not has_value:
                undefined.append(words[at])
            elif words[0] == "label":
                labels[words[at][1:-1]] = parse(_text(statement[at + 2 :], lines), grammar)
            else:
                value = parse(_text(statement[at + 2 :], lines), grammar)
                constants[words[at]] = (
                    _as_real(value) if words[1] in ("double", "rate", "prob") else value
                )
    if not entries:
        raise InputError(f"{path}: the file has no properties")
    return PropertyFile(constants, undefined, labels, entries)


def _as_real(value: Expression) -> Expression:
    if value.op == "number":
        return value if isinstance(value.value, bool) else replace(value, value=float(value.value))
    return Expression("*", (Expression("number", value=1.0), value), depth=value.depth + 1)


def _text(tokens: Sequence[Token], lines: Sequence[str]) -> str:
    """As typed, on one line and without comments."""
    pieces = []
    for token, following in pairwise([*tokens, None]):
        assert token
        rest = lines[token.line - 1][token.column - 1 :]
        if following and following.line == token.line:
            pieces.append(rest[: following.column - token.column])
        else:
            pieces.append(token.text + " ")
    return " ".join("".join(pieces).split())


def _statements(tokens: Sequence[Token]) -> Iterator[list[Token]]:
    """One ends at a semicolon, or where what follows cannot go on with it."""
    statement, depth = list[Token](), 0
    for token in tokens:
        ends = token.text in (";", "")
        if statement and (ends or (depth <= 0 and _is_break(statement[-1], token))):
            yield statement
            statement, depth = [], 0
        if not ends:
            statement.append(token)
            depth += (token.text in _OPENING) - (token.text in _CLOSING)


def _is_break(last: Token, token: Token) -> bool:
    if last.text in _UNFINISHED or (last.kind == "symbol" and last.text not in (")", "]")):
        return False
    if token.line == last.line and last.text != "]":
        return False
    return (
        token.kind != "symbol"
        or token.text == "!"
        or (token.text == "(" and last.text not in FUNCTIONS)
    )
