"""JANI's expressions, typed. Functions are written out, and an array is a list of expressions."""

import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

from sparsezv.errors import unknown
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import CHECKPOINT_EVERY, Expression
from sparsezv.expressions.typed import BOOL, INT, REAL, apply
from sparsezv.runtime.progress import checkpoint
from sparsezv.statespace.program import MAX_VARIABLES

from .document import Node

Value: TypeAlias = Expression | list["Value"]
#: A name stands for a value, a function's definition, or what works out a value when it is needed.
Names: TypeAlias = Mapping[str, Any]

OR = "\N{LOGICAL OR}"
BINARY = {OR: "|", "∧": "&", "⇒": "=>", "≠": "!=", "≤": "<=", "≥": ">=", "%": "mod"}
BINARY |= {op: op for op in ("=", "<", ">", "+", "-", "*", "/", "pow", "log", "min", "max")}
UNARY = {"¬": "!"} | {op: op for op in ("floor", "ceil", "abs", "exp", "sqrt")}
_CHAINED = ("|", "&", "+", "*", "min", "max")
_DERIVED: dict[str, Callable[[Expression], Expression]] = {
    "sgn": lambda x: apply("?", apply(">", x, 0), 1, apply("<", x, 0), -1, 0),
    "trc": lambda x: apply("?", apply("<", x, 0), apply("ceil", x), apply("floor", x)),
    "sin": lambda x: apply("sin", x),
    "cos": lambda x: apply("cos", x),
    "tan": lambda x: apply("/", apply("sin", x), apply("cos", x)),
}
_NAMED = {"e": math.e, "π": math.pi}


def function_key(name: str) -> str:
    return f"{name}()"


class Reader:
    """`steps` limits the work, as a few functions can stand for an endless expression."""

    def __init__(self, steps: int) -> None:
        self._steps = steps
        self._calls: dict[tuple[Any, ...], tuple[Value, Any]] = {}

    def scalar(
        self, json: Any, names: Names, at: Node, type: str = "", what: str = ""
    ) -> Expression:
        if isinstance(value := self.value(json, names, at), list):
            raise at.fail("expected one value but found an array")
        return typed.require(value, type, what, at.where) if type else value

    def constant(self, json: Any, names: Names, at: Node, what: str) -> int:
        value = self.scalar(json, names, at, REAL, what)
        if value.op != "number" or value.value % 1:
            raise at.fail(
                value.value if value.op == "fault" else f"{what} must be a constant whole number"
            )
        return int(value.value)

    def value(self, json: Any, names: Names, at: Node) -> Value:
        self._steps -= 1
        if self._steps % CHECKPOINT_EVERY == 0:
            checkpoint("reading expressions")
        if self._steps < 0:
            raise at.fail("with its functions written out, the model is too large")
        if isinstance(json, int | float):
            if not abs(json) < 1e308:
                raise at.fail("a number is outside the range of a double")
            return typed.number(json)
        if isinstance(json, str):
            if json not in names or isinstance(names[json], tuple):
                raise at.fail(unknown("name", json, names))
            found: Value = names[json]() if callable(names[json]) else names[json]
            return found
        if not isinstance(json, Node):
            raise at.fail("expected an expression")
        if "op" not in json and json.field("constant", str, "") in _NAMED:
            return typed.number(_NAMED[json["constant"]])
        return self._operation(json, names)

    def _operation(self, node: Node, names: Names) -> Value:
        def arg(key: str) -> Expression:
            return self.scalar(node.field(key), names, node)

        match op := node.field("op", str):
            case "ite":
                return self._cases(node, names)
            case "call":
                return self._call(node, names)
            case "av":
                return [self.value(x, names, node) for x in node.field("elements", list)]
            case "ac":
                length = self.constant(node.field("length"), names, node, "a length")
                if not 0 <= length <= MAX_VARIABLES:
                    raise node.fail(f"an array cannot have the length {length:,}")
                scopes = ({node.field("var", str): typed.number(i)} for i in range(length))
                return [self.value(node.field("exp"), ChainMap(x, names), node) for x in scopes]  # type: ignore[arg-type]
            case "aa":
                return element(self.value(node.field("exp"), names, node), arg("index"), node)
        if op in UNARY or op in _DERIVED:
            x = typed.require(
                arg("exp"), BOOL if op == "¬" else REAL, f"the argument of {op}", node.where
            )
            return _DERIVED[op](x) if op in _DERIVED else apply(UNARY[op], x, where=node.where)
        if op not in BINARY:
            raise node.fail(f'the operator "{op}" is not supported here')
        args, op = list[Expression](), BINARY[op]
        for operand in operands(node):
            args.append(self.scalar(operand, names, node))
            if op in "&|" and args[-1].op == "number" and args[-1].value is (op == "|"):
                break
        if op == "mod":  # the remainder of Euclidean division, which is never negative
            args[1] = apply("abs", args[1], where=node.where)
        # A power of whole numbers may be a fraction here, and a remainder need not be whole.
        lenient = op == "pow" or (op == "mod" and REAL in (x.type for x in args))
        return apply(op, *args, strict=not lenient, where=node.where)

    def _cases(self, node: Any, names: Names) -> Value:
        """Only the cases that can apply are read, so that a function can call itself."""
        at, args = node, list[Value]()
        while isinstance(node, Node) and node.get("op") == "ite":
            test = self.scalar(node.field("if"), names, node, BOOL, "a condition")
            if test.op != "number":
                args += [test, self.value(node.field("then"), names, node)]
            node = node.field("then" if test.op == "number" and test.value else "else")
        return cases([*args, self.value(node, names, at)], at)

    def _call(self, node: Node, names: Names) -> Value:
        if (key := function_key(name := node.field("function", str))) not in names:
            raise node.fail(unknown("function", name, [x[:-2] for x in names if x.endswith("()")]))
        (definition,) = names[key]
        parameters = [x.field("name", str) for x in definition.each("parameters")]
        args = [self.value(x, names, node) for x in node.field("args", list)]
        if len(args) != len(parameters):
            raise node.fail(f"{name} takes {len(parameters)} arguments, not {len(args)}")
        # The body sees the state as the caller does, but not the caller's parameters.
        outer = names.get("()", names)
        if (call := (id(definition), id(outer), *map(_identity, args))) not in self._calls:
            inner = ChainMap({**dict(zip(parameters, args, strict=True)), "()": outer}, outer)
            self._calls[call] = (
                self.value(definition.field("body"), inner, definition),
                (args, outer),
            )
        return self._calls[call][0]


def _identity(value: Value) -> object:
    if isinstance(value, Expression) and value.op == "number":
        return value.type, value.value, value.exact
    return id(value)


def operands(node: Node) -> list[Any]:
    """A long chain of one operator becomes flat."""
    op, found, waiting = node["op"], list[Any](), [node.field("right"), node.field("left")]
    while waiting:
        top = waiting.pop()
        same = isinstance(top, Node) and top.get("op") == op and BINARY[op] in _CHAINED
        if same and (not found or BINARY[op] not in "+*"):  # the order of rounding stays
            waiting += [top.field("right"), top.field("left")]
        else:
            found.append(top)
    return found


def cases(args: list[Value], at: Node) -> Value:
    """The operator "?", entry by entry for arrays."""
    results = [*args[1::2], args[-1]]
    if len({len(x) if isinstance(x, list) else -1 for x in results}) > 1:
        raise at.fail("an array must keep its length")
    if not isinstance(args[-1], list):
        return apply("?", *args, where=at.where)
    return [
        cases([x[i] if isinstance(x, list) else x for x in args], at) for i in range(len(args[-1]))
    ]


def element(array: Value, index: Expression, at: Node) -> Value:
    if not (isinstance(array, list) and array):
        raise at.fail("only an array with entries can have an index")
    index = whole(index, "an index", at)
    tests = [apply("=", index, i) for i in range(len(array))]
    outside = mapped(
        array[0], lambda x: typed.fault("an index is outside its array", x.type, at.where)
    )
    return cases([*(x for pair in zip(tests, array, strict=True) for x in pair), outside], at)


def with_element(array: Value, indices: list[Expression], new: Value, at: Node) -> Value:
    if not indices:
        return cases([typed.TRUE, new, array], at) if isinstance(array, list) else new
    if not (isinstance(array, list) and array):
        raise at.fail("only an array with entries can have an index")
    index = whole(indices[0], "an index", at)
    result = [
        cases([apply("=", index, i), with_element(old, indices[1:], new, at), old], at)
        for i, old in enumerate(array)
    ]
    outside = typed.any_of([apply("<", index, 0), apply(">=", index, len(array))])
    fault = mapped(
        array[0], lambda x: typed.fault("an index is outside its array", x.type, at.where)
    )
    return [cases([outside, fault, result[0]], at), *result[1:]]


def whole(value: Expression, what: str, at: Node) -> Expression:
    if typed.require(value, REAL, what, at.where).type == INT:
        return value
    rounded, fault = (
        apply("floor", value),
        typed.fault(f"{what} is not a whole number", INT, at.where),
    )
    return apply("?", apply("=", rounded, value), rounded, fault)


def mapped(value: Value, change: Callable[[Expression], Expression]) -> Value:
    return [mapped(x, change) for x in value] if isinstance(value, list) else change(value)


def entries(value: Value) -> Iterator[Expression]:
    if isinstance(value, list):
        for item in value:
            yield from entries(item)
    else:
        yield value


def words(json: Any) -> set[str]:
    """All text in an expression, which includes the names that it reads."""
    found, waiting = set(), [json]
    while waiting:
        if isinstance(top := waiting.pop(), str):
            found.add(top)
        elif isinstance(top, dict | list):
            waiting.extend(top.values() if isinstance(top, dict) else top)
    return found
