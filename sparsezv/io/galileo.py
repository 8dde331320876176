"""Fault trees in the Galileo format, with the additions of Storm and DFTCalc."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from sparsezv.errors import InputError, located, unknown
from sparsezv.expressions import typed
from sparsezv.expressions.numerals import plain_numerals
from sparsezv.expressions.syntax import parse
from sparsezv.models.trees.elements import ATTRIBUTES, BasicEvent, Element, Gate
from sparsezv.models.trees.tree import FaultTree
from sparsezv.runtime.progress import checkpoint

from .constants import undefined
from .files import interruptible

_TOKEN = re.compile(
    r"""(?P<comment>(?://|\#).*|/\*(?s:.*?)\*/)|(?P<quoted>"[^"\n]*"|“[^”\n]*”)|(?P<end>;)
    |(?P<unclosed>/\*|["“”])|(?P<word>(?i:pand|por)<=|=|(?:[^\s;"“”=/]|/(?![/*]))+)""",
    re.VERBOSE,
)
_FIELDS = {word: name for name, word in ATTRIBUTES.items()}
_PAIRS = {"weibull": ("shape", "rate"), "lognormal": ("mean", "stddev")}
_WORDS = [*_FIELDS, "repl", *(word for pair in _PAIRS.values() for word in pair)]
_DECIMAL = re.compile(r"[0-9]{1,30}(\.[0-9]{0,200})?([eE][-+]?[0-9]{1,2})?")


class _Token(NamedTuple):
    text: str
    is_quoted: bool

    def means(self, word: str) -> bool:
        return not self.is_quoted and self.text.lower() == word


def read(text: str, constants: Mapping[str, Any]) -> FaultTree:
    statements, elements, lines, top = (
        list(_statements(text)),
        list[Element](),
        dict[str, int](),
        "",
    )
    declared = [x[1].text for _, x in statements if len(x) == 2 and x[0].means("param")]
    values = _Values(declared, constants)
    for line, (first, *rest) in statements:
        checkpoint(f"reading line {line:,}")
        with located(f"line {line}"):
            if first.means("toplevel"):
                if "" in lines or len(rest) != 1:
                    raise InputError("toplevel must stand once, with one name and a semicolon")
                top, lines[""] = rest[0].text, line
            elif not (first.means("param") and len(rest) == 1):
                elements.append(_element(first.text, rest, values))
                if first.text in lines:
                    raise InputError(f'"{first.text}" is defined at line {lines[first.text]} too')
                lines[first.text] = line
    if "" not in lines:
        raise InputError('the top event is not named; add a line such as toplevel "System";')
    return FaultTree(top, elements, constants=constants, _lines=lines)


def _statements(text: str) -> Iterator[tuple[int, list[_Token]]]:
    """Each with the line that it starts on."""
    tokens, line, start, counted = list[_Token](), 1, 1, 0
    for match in interruptible(_TOKEN.finditer(text), "reading the tree"):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        if (kind := match.lastgroup) == "unclosed":
            raise InputError(
                f"line {line}: a {'comment' if match[0] == '/*' else 'quotation'} is not closed"
            )
        if kind == "end" and tokens:
            yield start, tokens
            tokens = []
        elif kind in ("quoted", "word"):
            start = start if tokens else line
            tokens.append(
                _Token(match[0][1:-1], True) if kind == "quoted" else _Token(match[0], False)
            )
    if tokens:
        raise InputError(f"line {start}: a semicolon is missing, or the file is cut short")


class _Values(typed.Scope):
    """Numbers, and expressions in the parameters."""

    def __init__(self, declared: list[str], given: Mapping[str, Any]) -> None:
        super().__init__({x: given[x] for x in declared if x in given}, strict=False)
        self._declared, self._given = declared, given

    def missing(self, node: Any, name: str) -> InputError:
        if name in self._declared:
            return undefined(name, self._declared, self._given)
        return InputError(
            f"{name} is no number; if it is a parameter, declare it with param {name};"
        )

    def number(self, tokens: list[_Token]) -> float:
        text = " ".join(x.text for x in tokens)
        if _DECIMAL.fullmatch(text):
            return float(text)
        found = self.constant(parse(plain_numerals(text)), typed.REAL, "the value")
        return float(typed.precisely(found).value)


def _element(name: str, tokens: list[_Token], values: _Values) -> Element:
    if not tokens:
        raise InputError(f'"{name}" needs a kind of gate, or attributes such as lambda=0.001')
    signs = [i for i, token in enumerate(tokens) if token.means("=")]
    if signs == [1] and tokens[0].means("pdep") and len(tokens) > 2:
        return Gate(name, f"pdep={values.number(tokens[2:3])!r}", [x.text for x in tokens[3:]])
    if not signs:
        return Gate(name, tokens[0].text, [x.text for x in tokens[1:]])
    if signs[0] != 1:
        raise InputError(f'"{name}" is neither a gate nor an event; is a semicolon missing?')
    given = dict[str, float]()
    for sign, following in zip(signs, [*signs[1:], len(tokens) + 1], strict=True):
        if (word := tokens[sign - 1].text.lower()) not in _WORDS:
            raise unknown("attribute", word, _WORDS)
        if word in given:
            raise InputError(f'"{name}" has {word} twice; is a semicolon missing?')
        with located(f'{word} of "{name}"'):
            given[word] = values.number(tokens[sign + 1 : following - 1])
    return _event(name, given)


def _event(name: str, given: dict[str, float]) -> BasicEvent:
    if given.get("repl", 1) != 1:
        raise InputError(f'"{name}" has a repl other than 1; list each copy as an event')
    options: dict[str, Any] = {_FIELDS[word]: x for word, x in given.items() if word in _FIELDS}
    for distribution, words in _PAIRS.items():
        if len(found := [given[word] for word in words if word in given]) == 1:
            raise InputError(f'"{name}" needs both {" and ".join(words)}')
        options[distribution] = found or None
    return BasicEvent(name, **options)
