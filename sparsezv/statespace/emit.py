"""Code generation: typed expressions as LLVM instructions that compute as `operators` does.

The text holds operations of this module's choosing, numbers, and names that it makes up. No name
or other text of a model gets into it, so a model can do nothing but compute.

An expression has no branches. Beside each value runs a flag that says whether a fault has reached
it, and whole numbers carry their range, which rules out most checks for overflow.
"""

import math
import operator
import struct
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

from sparsezv.expressions.operators import BOOL, COMPARISONS, DEMANDS, INT, REAL, ROUNDINGS
from sparsezv.expressions.syntax import CHECKPOINT_EVERY, Expression
from sparsezv.runtime.progress import checkpoint

from .layout import Layout

TYPES = {BOOL: "i1", INT: "i64", REAL: "double"}
_LEAST, _GREATEST = -(2**63), 2**63 - 1
_PREDICATES = {"=": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_INTRINSICS = {x: x for x in ("floor", "ceil", "exp", "sqrt", "sin", "cos", "log")} | {
    "abs": "fabs"
}
DECLARATIONS = [
    *(f"declare double @llvm.{name}.f64(double)" for name in _INTRINSICS.values()),
    "declare double @llvm.pow.f64(double, double)",
    *(f"declare {{i64, i1}} @llvm.s{x}.with.overflow.i64(i64, i64)" for x in ("add", "sub", "mul")),
]


class Value(NamedTuple):
    name: str
    type: str
    fault: str = "false"
    low: int = _LEAST
    high: int = _GREATEST


def literal(value: Any) -> Value:
    if isinstance(value, bool):
        return Value(str(value).lower(), BOOL)
    if isinstance(value, int):
        return Value(str(value), INT, low=value, high=value)
    return Value("0x" + struct.pack(">d", value).hex(), REAL)


class Function:
    """The text of one function of the words ``%a``, ``%b`` and ``%c``. It reads the variables
    from the key in `words`."""

    def __init__(self, name: str, layout: Layout) -> None:
        self.layout, self.words = layout, list[str]()
        self._lines = [f"define i64 @{name}(i64 %a, i64 %b, i64 %c) nounwind {{", "entry:"]
        self._known: ChainMap[Any, Any] = ChainMap()
        self._count = 0

    def text(self) -> str:
        return "\n".join([*self._lines, "}"])

    def do(self, statement: str) -> None:
        self._lines.append(statement)

    def label(self) -> str:
        self._count += 1
        if self._count % CHECKPOINT_EVERY == 0:
            checkpoint("compiling the model")
        return f"v{self._count}"

    def fresh(self, instruction: str) -> str:
        self.do(f"%{(name := self.label())} = {instruction}")
        return f"%{name}"

    def pure(self, instruction: str) -> str:
        """An instruction is not repeated where its result is at hand."""
        if (name := self._known.get(instruction)) is None:
            name = self._known[instruction] = self.fresh(instruction)
        return str(name)

    @contextmanager
    def block(self, name: str, then: str) -> Iterator[None]:
        """What is computed inside is not at hand afterwards."""
        self.do(f"{name}:")
        self._known = self._known.new_child()
        yield
        self._known = self._known.parents
        self.do(f"br label %{then}")

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        inside, after = self.label(), self.label()
        self.do(f"br i1 {condition}, label %{inside}, label %{after}")
        with self.block(inside, after):
            yield
        self.do(f"{after}:")

    def leave_if(self, condition: str, exit: str = "fault") -> None:
        if condition != "false":
            self.do(f"br i1 {condition}, label %{exit}, label %{(rest := self.label())}\n{rest}:")

    def pointer(self, address: str, index: int | str, type: str = "i64") -> str:
        base = self.pure(f"inttoptr i64 {address} to {type}*")
        return self.pure(f"getelementptr {type}, {type}* {base}, i64 {index}")

    def load_key(self, address: str) -> None:
        places = (self.pointer(address, word) for word in range(self.layout.words))
        self.words = [self.fresh(f"load i64, i64* {place}") for place in places]

    def checked(self, node: Expression) -> Value:
        """The value, after leaving the function if it has a fault."""
        self.leave_if((value := self.value(node)).fault)
        return value._replace(fault="false")

    def updated(self, updates: Mapping[str, Expression]) -> list[str]:
        """The words of the key after simultaneous updates."""
        words = list(self.words)
        for name, node in updates.items():
            (variable, word, stride), new = self.layout.digits[name], self.checked(node)
            if variable.type == REAL:
                new = self.operation("+", self.real(new), literal(0.0))  # one zero, not two
                self.leave_if(self.pure(f"fcmp uno double {new.name}, 0.0"))
                words[word] = self.pure(f"bitcast double {new.name} to i64")
                continue
            new = self._whole(new)
            if new.low < variable.low or new.high > variable.high:
                digit = self.pure(f"sub i64 {new.name}, {variable.low}")
                self.leave_if(self.pure(f"icmp uge i64 {digit}, {variable.size}"))
            change = self.pure(f"sub i64 {new.name}, {self._digit(name).name}")
            shift = self.pure(f"mul i64 {change}, {stride}")
            words[word] = self.pure(f"add i64 {words[word]}, {shift}")
        return words

    def assign(self, name: str, node: Expression) -> None:
        """One step of a sequence of updates. Only this variable has to be read again."""
        new, self.words = self.checked(node), self.updated({name: node})
        variables = {k: x for k, x in self._known.maps[0].items() if isinstance(k, str | tuple)}
        self._known.maps[0] = variables
        variable = self.layout.digits[name].variable
        if variable.type != REAL:
            self._known[name,] = self._whole(new)._replace(low=variable.low, high=variable.high)

    def value(self, node: Expression) -> Value:
        if node.op == "number":
            return literal(node.value)
        if (known := self._known.get(id(node))) is None:
            known = self._known[id(node)] = self._computed(node), node  # which keeps its id taken
        return Value(*known[0])

    def _computed(self, node: Expression) -> Value:
        if node.op == "name":
            return self._variable(node.value)
        if node.op == "fault":
            return literal({BOOL: False, INT: 1, REAL: 1.0}[node.type])._replace(fault="true")
        args = [self.value(arg) for arg in node.args]
        if node.op == "?":
            args[-1] = self.real(args[-1]) if node.type == REAL else args[-1]
            pairs = zip(args[-3::-2], args[-2::-2], strict=True)
            return reduce(lambda rest, pair: self._select(pair[0], pair[1], rest), pairs, args[-1])
        if node.op in DEMANDS:
            met = self.operation(DEMANDS[node.op], args[0], literal(0))
            return self._failing(args[0], self._not(met.name))
        if node.type == REAL or node.op in ROUNDINGS:
            args = list(map(self.real, args))
        if len(args) == 1:
            result = self._unary(node.op, args[0])
        else:
            result = reduce(partial(self.operation, node.op), args)
        return self._truncated(result) if (node.type, result.type) == (INT, REAL) else result

    def _variable(self, name: str) -> Value:
        variable, word, _ = self.layout.digits[name]
        if variable.type == REAL:
            return Value(self.pure(f"bitcast i64 {self.words[word]} to double"), REAL)
        if variable.type == BOOL:
            return Value(self.pure(f"icmp ne i64 {self._digit(name).name}, 0"), BOOL)
        return self._digit(name)

    def _digit(self, name: str) -> Value:
        if (known := self._known.get((name,))) is not None:
            return Value(*known)
        variable, word, stride = self.layout.digits[name]
        if variable.size == 1:
            return literal(variable.low)
        digit, above = self.words[word], stride * variable.size
        digit = self.pure(f"udiv i64 {digit}, {stride}") if stride > 1 else digit
        if above < self.layout.spans[word]:
            rest = self.pure(f"udiv i64 {self.words[word]}, {above}")
            digit = self.pure(f"sub i64 {digit}, {self.pure(f'mul i64 {rest}, {variable.size}')}")
        digit = self.pure(f"add i64 {digit}, {variable.low}") if variable.low else digit
        self._known[name,] = value = Value(digit, INT, low=variable.low, high=variable.high)
        return value

    def _whole(self, x: Value) -> Value:
        if x.type != BOOL:
            return x
        return Value(self.pure(f"zext i1 {x.name} to i64"), INT, x.fault, 0, 1)

    def real(self, x: Value) -> Value:
        if x.type == REAL:
            return x
        return Value(self.pure(f"sitofp i64 {self._whole(x).name} to double"), REAL, x.fault)

    def _truncated(self, x: Value) -> Value:
        """A rounded double as a whole number."""
        fits = self.operation("<", self._unary("abs", x), literal(2.0**63))
        safe = self._select(fits, x, literal(0.0))
        whole = Value(self.pure(f"fptosi double {safe.name} to i64"), INT, x.fault)
        return self._failing(whole, self._not(fits.name))

    def _not(self, a: str) -> str:
        return self.pure(f"xor i1 {a}, true")

    def _or(self, a: str, b: str) -> str:
        return a if b in ("false", a) else b if a == "false" else self.pure(f"or i1 {a}, {b}")

    def _failing(self, x: Value, fault: str) -> Value:
        return x._replace(fault=self._or(x.fault, fault))

    def _select(self, test: Value, a: Value, b: Value) -> Value:
        a, b = (a, b) if a.type == b.type else (self.real(a), self.real(b))
        type, fault = TYPES[a.type], a.fault
        name = self.pure(f"select i1 {test.name}, {type} {a.name}, {type} {b.name}")
        if a.fault != b.fault:
            fault = self.pure(f"select i1 {test.name}, i1 {a.fault}, i1 {b.fault}")
        return Value(
            name, a.type, self._or(test.fault, fault), min(a.low, b.low), max(a.high, b.high)
        )

    def _unary(self, op: str, x: Value) -> Value:
        if op == "!":
            return x._replace(name=self._not(x.name))
        if op == "neg" and x.type == REAL:
            return x._replace(name=self.pure(f"fneg double {x.name}"))
        if op == "neg":
            return self.operation("-", literal(0), x)
        if op == "round":
            whole = self._unary("floor", x)
            half = self.operation(">=", self.operation("-", x, whole), literal(0.5))
            return self.operation("+", whole, self.real(half))
        if x.type == INT:
            return self.operation("max", x, self._unary("neg", x))
        return x._replace(
            name=self.pure(f"call double @llvm.{_INTRINSICS[op]}.f64(double {x.name})")
        )

    def operation(self, op: str, a: Value, b: Value) -> Value:
        if a.type == BOOL:
            return self._logical(op, a, b)
        if op in ("min", "max"):
            test = self.operation("<" if op == "min" else ">", a, b)
            if a.type == REAL:
                test = test._replace(name=self._or(test.name, self.operation("!=", a, a).name))
            chosen, pick = self._select(test, a, b), min if op == "min" else max
            return chosen._replace(low=pick(a.low, b.low), high=pick(a.high, b.high))
        if a.type == b.type == INT:
            result = self._on_whole_numbers(op, a, b)
        else:
            result = self._on_doubles(op, self.real(a), self.real(b))
        return self._failing(result, self._or(a.fault, b.fault))

    def _logical(self, op: str, a: Value, b: Value) -> Value:
        instruction, fault = {"&": "and", "|": "or", "<=>": "icmp eq"}[op], b.fault
        if fault != "false" and op != "<=>":
            fault = self.pure(f"and i1 {fault}, {a.name if op == '&' else self._not(a.name)}")
        name = self.pure(f"{instruction} i1 {a.name}, {b.name}")
        return Value(name, BOOL, self._or(a.fault, fault))

    def _on_whole_numbers(self, op: str, a: Value, b: Value) -> Value:
        if op in COMPARISONS:
            predicate = "s" * (op not in ("=", "!=")) + _PREDICATES[op]
            return Value(self.pure(f"icmp {predicate} i64 {a.name}, {b.name}"), BOOL)
        if op == "^":
            return self._power(a, b)
        if op == "mod":
            if b.low <= 0:  # 0 is a fault already, and -1 leaves what 1 does; both could trap
                traps = self.pure(f"icmp ule i64 {self.pure(f'add i64 {b.name}, 1')}, 1")
                b = self._select(Value(traps, BOOL), literal(1), b)
            rest = Value(self.pure(f"srem i64 {a.name}, {b.name}"), INT)
            if a.low < 0 or b.low < 0:
                rest = Value(self.pure(f"add i64 {rest.name}, {self._wrap(rest, b).name}"), INT)
            return rest._replace(low=min(b.low + 1, 0), high=max(b.high - 1, 0))
        ends = [
            getattr(operator, _ARITHMETIC[op])(x, y)
            for x, y in product((a.low, a.high), (b.low, b.high))
        ]
        if min(ends) >= _LEAST and max(ends) <= _GREATEST:
            name = self.pure(f"{_ARITHMETIC[op]} i64 {a.name}, {b.name}")
            return Value(name, INT, low=min(ends), high=max(ends))
        function = f"@llvm.s{_ARITHMETIC[op]}.with.overflow.i64"
        pair = self.pure(f"call {{i64, i1}} {function}(i64 {a.name}, i64 {b.name})")
        name, overflow = (self.pure(f"extractvalue {{i64, i1}} {pair}, {i}") for i in (0, 1))
        return Value(name, INT, overflow)

    def _wrap(self, rest: Value, divisor: Value) -> Value:
        """What gives the remainder of a truncating division the sign of the divisor."""
        zero = literal(0 if rest.type == INT else 0.0)
        below, above = (self.operation(op, rest, zero) for op in "<>")
        opposed = self._select(self.operation(">", divisor, zero), below, above)
        return self._select(opposed, divisor, zero)

    def _power(self, base: Value, exponent: Value) -> Value:
        """By repeated squaring modulo 2**64; overflow is found as in `operators.computed`.

        Only 0, 1 and -1 have powers above 63, and for them the exponent's parity is enough.
        """
        parity = Value(self.pure(f"or i64 {self.pure(f'and i64 {exponent.name}, 1')}, 62"), INT)
        bits = self._select(self.operation("<", exponent, literal(64)), exponent, parity).name
        result, square = "1", base.name
        for i in range(min(exponent.high, 63).bit_length()):
            is_set = self.pure(f"trunc i64 {self.pure(f'lshr i64 {bits}, {i}')} to i1")
            factor = self.pure(f"select i1 {is_set}, i64 {square}, i64 1")
            result, square = (
                self.pure(f"mul i64 {x}, {y}") for x, y in [(result, factor), (square, square)]
            )
        estimate = self._on_doubles("^", self.real(base), self.real(exponent))
        error = self._unary("abs", self.operation("-", estimate, Value(result, INT)))
        return Value(result, INT, self.operation(">", error, literal(2.0**63)).name)

    def _on_doubles(self, op: str, a: Value, b: Value) -> Value:
        if op in COMPARISONS:
            predicate = "une" if op == "!=" else "o" + _PREDICATES[op]
            return Value(self.pure(f"fcmp {predicate} double {a.name}, {b.name}"), BOOL)
        if op == "log":
            return self._on_doubles("/", self._unary("log", a), self._unary("log", b))
        if op == "mod":
            rest = Value(self.pure(f"frem double {a.name}, {b.name}"), REAL)
            return self.operation("+", rest, self._wrap(rest, b))
        if op == "^":
            return Value(
                self.pure(f"call double @llvm.pow.f64(double {a.name}, double {b.name})"), REAL
            )
        return Value(self.pure(f"f{_ARITHMETIC[op]} double {a.name}, {b.name}"), REAL)

    def finite(self, node: Expression) -> Value:
        """As a double, after leaving the function unless it is finite."""
        if node.op == "number" and math.isfinite(node.value):
            return literal(float(node.value))
        size = self._unary("abs", value := self.real(self.checked(node)))
        self.leave_if(self._not(self.operation("<", size, literal(math.inf)).name))
        return value
