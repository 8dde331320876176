"""Text to tree. Both the PRISM spellings (``& | ! =``) and ``and or not ==`` are read."""

import re
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from sparsezv.errors import InputError

MAX_DEPTH = 150


@dataclass(frozen=True)
class Expression:
    """`op` is an operator or a function, applied to `args`; or "number", "name" or "label", whose
    content is `value`. An operator with more than two arguments folds from the left."""

    op: str
    args: tuple["Expression", ...] = ()
    value: str | float = ""
    depth: int = 0

    def names(self) -> set[str]:
        own = {str(self.value)} if self.op == "name" else set()
        return own.union(*(arg.names() for arg in self.args))

    def __str__(self) -> str:
        """Text that parses back to this tree."""
        args = [str(arg) for arg in self.args]
        if self.op == "label":
            return f'"{self.value}"'
        if not args:
            return str(self.value).lower() if isinstance(self.value, bool) else str(self.value)
        if self.op in FUNCTIONS:
            return f"{self.op}({', '.join(args)})"
        if len(args) == 1:
            return f"({self.op.replace('neg', '-')}{args[0]})"
        return (
            "({} ? {} : {})".format(*args) if self.op == "?" else f"({f' {self.op} '.join(args)})"
        )


class Token(NamedTuple):
    kind: str
    text: str
    start: int


OF_COMPONENTS = ("failed", "working", "uncovered")
FUNCTIONS = {  # the least and greatest number of arguments
    **dict.fromkeys(["abs", "ceil", "exp", "floor", "sqrt", *OF_COMPONENTS], (1, 1)),
    **dict.fromkeys(["log", "mod", "pow"], (2, 2)),
    **dict.fromkeys(["max", "min"], (2, 10_000)),
}
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)
    |(?P<label>"[^"]*"|“[^”]*”)|(?P<symbol><=>|=>|<=|>=|==|!=|&&|\|\||\*\*|\S))""",
    re.VERBOSE,
)
_SPELLINGS = {"and": "&", "&&": "&", "or": "|", "||": "|", "not": "!", "==": "=", "**": "^"}
#: From the loosest to the tightest.
_LEVELS = "?", "=>", "<=>", "|", "&", "not", "= !=", "< <= > >=", "+ -", "* /", "neg", "^"
_BINDING = {op: level for level, ops in enumerate(_LEVELS) for op in ops.split()}
_NOT, _NEGATE, ARITHMETIC = _BINDING.pop("not"), _BINDING.pop("neg"), _BINDING["+"]
_COMPARISONS = _BINDING["="], _BINDING["<"]
_FOLDED = {"|", "&", "+", "*"}


class Parser:
    """A cursor over the tokens of `text`, from which larger grammars are built."""

    def __init__(self, text: str) -> None:
        self.text, self._place, self._depth = text, 0, 0
        self._tokens = []
        for match in _TOKEN.finditer(text.rstrip()):
            kind = str(match.lastgroup)
            word = _SPELLINGS.get(match[kind], match[kind])
            self._tokens.append(
                Token(kind if word == match[kind] else "symbol", word, match.start(kind))
            )
        self._tokens.append(Token("end", "", len(text.rstrip())))

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._place + ahead, len(self._tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self._place += 1
        return token

    def accept(self, *words: str) -> str:
        """Take the next token if it is one of `words`, and return it; otherwise ""."""
        return self.take().text if self.peek().text in words else ""

    def expect(self, word: str) -> None:
        if self.peek().text != word:
            self.expected(f"'{word}'" if word else "the end")
        self.take()

    def expected(self, what: str) -> NoReturn:
        found = f"'{self.peek().text[:40]}'" if self.peek().text else "the end"
        self.fail(f"expected {what} but found {found}")

    def fail(self, problem: str) -> NoReturn:
        start = self.peek().start
        low, high = max(start - 50, 0), start + 50
        shown = "..." * (low > 0) + self.text[low:high] + "..." * (high < len(self.text))
        raise InputError(f"{problem} at column {start + 1} of: {' '.join(shown.split())}")

    def expression(self, binding: int = 0) -> Expression:
        """An expression whose operators bind at least as tightly as `binding`."""
        self._depth += 1
        self._check_depth(self._depth)
        left = self._operand()
        while _BINDING.get(op := self.peek().text, -1) >= binding:
            self.take()
            if op == "?":
                then = self.expression()
                self.expect(":")
                left = self._node("?", left, then, self.expression())
                continue
            args = [left, self.expression(_BINDING[op] + (op not in ("=>", "^")))]
            while op in _FOLDED and self.accept(op):
                args.append(self.expression(_BINDING[op] + 1))
            left = self._node(op, *args)
            if _BINDING[op] in _COMPARISONS and _BINDING.get(self.peek().text) == _BINDING[op]:
                self.fail("comparisons cannot be chained; join them with &")
        self._depth -= 1
        return left

    def _operand(self) -> Expression:
        kind, text, _ = self.peek()
        if kind not in ("number", "name", "label") and text not in ("!", "-", "("):
            self.expected("a label, a name or a number")
        if kind == "name" and self.peek(1).text in ("[", "{"):
            self.fail("nested properties are not supported")
        if kind == "number" and not float(text) and text.lower().partition("e")[0].strip("0."):
            self.fail(f"{text} is below the range of a double")
        self.take()
        if kind == "number":
            return Expression(
                kind, value=int(text) if text.isdigit() and len(text) < 16 else float(text)
            )
        if kind == "label":
            return Expression(kind, value=text[1:-1])
        if text in ("true", "false"):
            return Expression("number", value=text == "true")
        if text in FUNCTIONS and self.accept("("):
            return self._call(text)
        if kind == "name":
            return Expression(kind, value=text)
        if text == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        return self._node(
            "!" if text == "!" else "neg", self.expression(_NOT if text == "!" else _NEGATE)
        )

    def _call(self, function: str) -> Expression:
        args = [self.expression()]
        while self.accept(","):
            args.append(self.expression())
        least, most = FUNCTIONS[function]
        if not least <= len(args) <= most:
            self.fail(f"{function} cannot take {len(args)} argument{'s' * (len(args) > 1)}")
        self.expect(")")
        return self._node(function, *args)

    def _node(self, op: str, *args: Expression) -> Expression:
        depth = 1 + max(arg.depth for arg in args)
        self._check_depth(depth)
        return Expression(op, args, depth=depth)

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            self.fail(f"the expression is nested more than {MAX_DEPTH} deep")


def parse(text: str) -> Expression:
    parser = Parser(text)
    result = parser.expression()
    parser.expect("")
    return result


def negation(expression: Expression) -> Expression:
    return Expression("!", (expression,), depth=expression.depth + 1)
