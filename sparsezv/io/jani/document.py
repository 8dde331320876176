"""JSON whose objects know where they stand in the file."""

import json
import re
from collections.abc import Iterator
from typing import Any

from sparsezv.errors import InputError

from ..files import interruptible

_PIECE = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}\n]')
_WORDS = {str: "text", list: "a list", int: "a whole number", bool: "true or false"}
_REQUIRED: Any = object()


class Node(dict[str, Any]):
    where = ""

    def fail(self, problem: object) -> InputError:
        return InputError(f"{self.where}: {problem}")

    def field(self, key: str, type: Any = object, default: Any = _REQUIRED) -> Any:
        if self.get(key) is None:
            if default is _REQUIRED:
                raise self.fail(f'"{key}" is missing')
            return default
        if not isinstance(self[key], type):
            raise self.fail(f'"{key}" must be {_WORDS.get(type, "an object")}')
        return self[key]

    def each(self, key: str, *, required: bool = False) -> list["Node"]:
        nodes: list[Node] = self.field(key, list, _REQUIRED if required else [])
        if not all(isinstance(node, Node) for node in nodes):
            raise self.fail(f'"{key}" must be a list of objects')
        return nodes

    def named(self, key: str) -> dict[str, "Node"]:
        nodes: dict[str, Node] = {}
        for node in self.each(key):
            if nodes.setdefault(name := node.field("name", str), node) is not node:
                raise node.fail(f"{name} is defined twice")
        return nodes


def parse(text: str) -> Node:
    places = _places(text)

    def node(pairs: list[tuple[str, Any]]) -> Node:
        (made := Node(pairs)).where = next(places, "")
        if len(made) < len(pairs):
            raise made.fail("a key stands twice in this object")
        return made

    try:
        document = json.loads(text, object_pairs_hook=node, parse_float=_real, parse_constant=_real)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{where}: this is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError("the file is nested too deeply") from None
    except InputError:
        raise
    except ValueError:
        raise InputError("a number has too many digits") from None
    if not isinstance(document, Node):
        raise InputError("a JANI file must hold one JSON object")
    return document


def _real(text: str) -> float:
    value = float(text)
    if not abs(value) < float("inf") or (not value and text.lower().partition("e")[0].strip("-0.")):
        raise InputError(f"{text[:40]} is outside the range of a double")
    return value


def _places(text: str) -> Iterator[str]:
    """Where each object starts, in the order in which they end."""
    line, line_start, open_objects = 1, 0, []
    for piece in interruptible(_PIECE.finditer(text), "reading the JSON"):
        if piece[0] == "\n":
            line, line_start = line + 1, piece.end()
        elif piece[0] == "{":
            open_objects.append(f"line {line}, column {piece.start() - line_start + 1}")
        elif piece[0] == "}":
            yield open_objects.pop()
