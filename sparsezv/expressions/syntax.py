"""Expression trees, and their parser by precedence climbing.

One parser reads properties, component rules and PRISM models; a `Grammar` holds the little in which
they differ.
"""

import math
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple, NoReturn, TypeVar

from sparsezv.errors import InputError, SparseZVWarning
from sparsezv.runtime.progress import checkpoint

T = TypeVar("T")

MAX_DEPTH = 150  # the parser takes several of Python's 1,000 frames for each level
#: Tokens, nodes or lines. Python takes microseconds for each, so this is a fraction of a second.
CHECKPOINT_EVERY = 10_000
_MAX_DIGITS = 1000  # the longest double has 767, and Python refuses to convert over 4,300
_MAX_TEXT = 10**7  # characters; written out, shared nodes can take exponential room


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Expression:
    """`op` is an operator or a function, applied to `args`; or "number", "name" or "label", whose
    content is `value`. An operator with more than two arguments folds from the left. "?" takes
    pairs of a condition and a result, and then the result for when none holds.

    Nodes may be shared, and every method takes time linear in the number of distinct ones.
    """

    op: str
    args: tuple["Expression", ...] = ()
    value: Any = ""
    depth: int = 0
    where: str = ""  # in a file; neither this nor what follows is compared
    exact: Fraction | None = None  # a number as typed
    type: str = ""  # see `typed`

    def names(self, op: str = "name") -> set[str]:
        return {str(node.value) for node in self.nodes() if node.op == op}

    def nodes(self) -> list["Expression"]:
        """Each node once, after its arguments."""
        done, waiting = dict[int, Expression](), [(self, iter(self.args))]
        while waiting:
            for arg in waiting[-1][1]:
                if id(arg) not in done:
                    waiting.append((arg, iter(arg.args)))
                    break
            else:
                node, _ = waiting.pop()
                done[id(node)] = node
        return list(done.values())

    def fold(self, visit: Callable[["Expression", list[T]], T]) -> T:
        """Call `visit` once for each node, with its results for the node's arguments."""
        known = dict[int, T]()
        for count, node in enumerate(self.nodes(), 1):
            if count % CHECKPOINT_EVERY == 0:
                checkpoint("evaluating an expression")
            known[id(node)] = visit(node, [known[id(arg)] for arg in node.args])
        return known[id(self)]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Expression):
            return NotImplemented
        waiting, seen = [(self, other)], set[tuple[int, int]]()
        while waiting:
            a, b = waiting.pop()
            if a is not b and (id(a), id(b)) not in seen:
                if (a.op, a.value, a.depth, len(a.args)) != (b.op, b.value, b.depth, len(b.args)):
                    return False
                seen.add((id(a), id(b)))
                waiting += zip(a.args, b.args, strict=True)
        return True

    def __hash__(self) -> int:
        return self.fold(lambda node, args: hash((node.op, node.value, *args)))

    def __reduce_ex__(self, protocol: Any) -> Any:
        """`TRUE` and `FALSE` are compared by identity, so they are pickled and copied by name."""
        is_named = self is TRUE or self is FALSE
        return str(self.value).upper() if is_named else object.__reduce_ex__(self, protocol)

    def __repr__(self) -> str:
        return f"<Expression {self}>"

    def __str__(self) -> str:
        """Unless it is cut short, the text parses back to this meaning in any grammar."""
        return self.fold(Expression._text)

    def _text(self, args: list[str]) -> str:
        if sum(map(len, args)) > _MAX_TEXT:
            return "(...)"
        if self.op == "label":
            return f'"{self.value}"'
        if not args:
            text = str(self.value).lower() if isinstance(self.value, bool) else str(self.value)
            return f"({text})" if text.startswith("-") else text
        if self.op in FUNCTIONS:
            return f"{self.op}({', '.join(args)})"
        if len(args) == 1:
            return f"({self.op.replace('neg', '-')}{args[0]})"
        if self.op == "?":
            cases = (f"{a} ? {b} : " for a, b in zip(args[:-1:2], args[1::2], strict=True))
            return f"({''.join(cases)}{args[-1]})"
        return f"({f' {self.op} '.join(args)})"


TRUE, FALSE = (Expression("number", value=x, type="bool") for x in (True, False))


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    line: int
    column: int

    @property
    def where(self) -> str:
        return f"line {self.line}, column {self.column}"


@dataclass(frozen=True, eq=False)
class Grammar:
    binding: Mapping[str, int]  # how tightly each operator binds; "not" and "neg" are prefixes
    spellings: Mapping[str, str]
    typed: bool  # whether truth values, whole numbers and other numbers are told apart


def _levels(*tightest: str) -> dict[str, int]:
    levels = "?", "=>", "<=>", "|", "&", "not", "= !=", "< <= > >=", "+ -", "* /", *tightest
    return {op: level for level, ops in enumerate(levels) for op in ops.split()}


_SPELLINGS = {"and": "&", "&&": "&", "or": "|", "||": "|", "not": "!", "==": "=", "**": "^"}
#: Component rules, and properties of any chain that is not from a PRISM or JANI model.
OWN = Grammar(_levels("neg", "^"), _SPELLINGS, typed=False)
#: Here ``-2^2`` is 4.
PRISM = Grammar(_levels("^ %", "neg"), {}, typed=True)
PRISM_PROPERTIES = replace(PRISM, spellings=_SPELLINGS)
ARITHMETIC = OWN.binding["+"]
_COMPARISONS = OWN.binding["="], OWN.binding["<"]

OF_COMPONENTS = ("failed", "working", "uncovered")
FUNCTIONS = {  # the least and greatest number of arguments
    **dict.fromkeys(["abs", "ceil", "exp", "floor", "round", "sqrt", *OF_COMPONENTS], (1, 1)),
    **dict.fromkeys(["cos", "sin"], (1, 1)),
    **dict.fromkeys(["log", "mod", "pow"], (2, 2)),
    **dict.fromkeys(["max", "min"], (1, 10_000)),
}
_TOKEN = re.compile(
    r"""(?P<newline>\n)|//.*|(?P<name>[^\W\d]\w*)|(?P<label>"[^"\n]*"|“[^”\n]*”)
    |(?P<number>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<symbol><=>|=>|<=|>=|==|!=|&&|\|\|\|?|\*\*|->|\.\.|\S)""",
    re.VERBOSE,
)


def tokens_of(text: str, grammar: Grammar = OWN, line: int = 1) -> list[Token]:
    tokens, line_start = [], 0
    for match in _TOKEN.finditer(text):
        if (kind := match.lastgroup) == "newline":
            line, line_start = line + 1, match.end()
        elif kind:
            word, start = grammar.spellings.get(match[0], match[0]), match.start()
            kind = kind if word == match[0] else "symbol"
            tokens.append(Token(kind, word, start, line, start - line_start + 1))
            if len(tokens) % CHECKPOINT_EVERY == 0:
                checkpoint(f"reading line {line:,}")
    end = len(text.rstrip())
    return [*tokens, Token("end", "", end, line, max(end - line_start, 0) + 1)]


class Parser:
    """A cursor over the tokens of `text`, from which larger grammars are built.

    With `in_file`, errors and nodes name their line and column.
    """

    def __init__(self, text: str, grammar: Grammar = OWN, *, in_file: bool = False) -> None:
        self.text, self.grammar, self.place = text, grammar, 0
        self._in_file, self._depth, self._tokens = in_file, 0, tokens_of(text, grammar)

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self.place + ahead, len(self._tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self.place += 1
        if self.place % CHECKPOINT_EVERY == 0:
            checkpoint(f"reading line {token.line:,}")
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
        if self._in_file:
            raise InputError(f"{self.peek().where}: {problem}")
        start = self.peek().start
        low, high = max(start - 50, 0), start + 50
        shown = "..." * (low > 0) + self.text[low:high] + "..." * (high < len(self.text))
        raise InputError(f"{problem} at column {start + 1} of: {' '.join(shown.split())}")

    def expression(self, binding: int = 0) -> Expression:
        """An expression whose operators bind at least as tightly as `binding`."""
        with self.deeper():
            left = self.operand()
            while self.binding() >= binding:
                left = self._cases(left) if self.peek().text == "?" else self._operation(left)
            return left

    @contextmanager
    def deeper(self) -> Iterator[None]:
        """One more level of any grammar that calls itself."""
        self._depth += 1
        self._check_depth(self._depth)
        yield
        self._depth -= 1

    def binding(self) -> int:
        """That of the operator at the cursor, or -1 if there is none."""
        token = self.peek()
        return self.grammar.binding.get(token.text, -1) if token.kind == "symbol" else -1

    def _cases(self, first: Expression) -> Expression:
        at, args = self.peek(), [first]
        while self.accept("?"):
            args.append(self.expression())
            self.expect(":")
            args.append(self.expression(1))
        return self.node("?", args, at)

    def _operation(self, left: Expression) -> Expression:
        """Long sums, products, conjunctions and disjunctions stay flat."""
        level, (_, op, *_), at = self.binding(), self.peek(), self.take()
        args = [left, self.expression(level + 1)]
        if op in ("^", "=>"):
            return self._from_the_right(args, at)
        if op == "-" and self.binding() == level:
            op, args[1] = "+", negative(args[1])
        while op in "|&+*" and self.binding() == level and self.peek().text != "/":
            sign, term = self.take().text, self.expression(level + 1)
            args.append(negative(term) if sign == "-" else term)
        if level in _COMPARISONS and self.binding() == level and not self.grammar.typed:
            self.fail("comparisons cannot be chained; join them with &")
        return self.node("mod" if op == "%" else op, args, at)

    def _from_the_right(self, args: list[Expression], at: Token) -> Expression:
        while self.accept(op := at.text):
            args.append(self.expression(self.grammar.binding[op] + 1))
        if self.grammar.typed and len(args) > 2 and _grouping_matters(op, args):
            warnings.warn(
                f"{at.where if self._in_file else self.text.strip()[:80]}: a {op} b {op} c is read "
                f"as a {op} (b {op} c), as PRISM does now; older versions group from the left, "
                "which can give another value, so add brackets",
                SparseZVWarning,
                stacklevel=2,
            )
        return reduce(lambda right, left: self.node(op, [left, right], at), reversed(args))

    def operand(self) -> Expression:
        kind, text, *_ = at = self.peek()
        if kind not in ("number", "name", "label") and text not in ("!", "-", "("):
            self.expected("a label, a name or a number")
        if kind == "number":
            return self._number_at_cursor()
        self.take()
        if kind == "label":
            return Expression(kind, value=text[1:-1], where=self._where(at))
        if text in ("true", "false"):
            return Expression("number", value=text == "true")
        if text == "func" and self.peek(1).text in FUNCTIONS and self.accept("("):
            at = self.take()
            self.expect(",")
            return self._call(at)
        if text in FUNCTIONS and self.accept("("):
            return self._call(at)
        if kind == "name":
            return Expression(kind, value=text, where=self._where(at))
        if text == "(":
            inner = self.bracketed()
            self.expect(")")
            return inner
        inner = self.expression(self.grammar.binding["not" if text == "!" else "neg"])
        return self.node("!" if text == "!" else "neg", [inner], at)

    def bracketed(self) -> Expression:
        return self.expression()

    def _number_at_cursor(self) -> Expression:
        text = self.peek().text
        if len(text) > _MAX_DIGITS:
            self.fail(f"a number cannot have over {_MAX_DIGITS:,} digits")
        if not (value := float(text)) and text.lower().partition("e")[0].strip("0."):
            self.fail(f"{text} is below the range of a double")
        self.take()
        if text.isdigit() and int(text) < 2**63:
            return Expression("number", value=int(text))
        return Expression(
            "number", value=value, exact=Fraction(text) if 0 < value < 1e308 else None
        )

    def _call(self, function: Token) -> Expression:
        args = [self.expression()]
        while self.accept(","):
            args.append(self.expression())
        least, most = FUNCTIONS[function.text]
        if not least <= len(args) <= most:
            self.fail(f"{function.text} cannot take {len(args)} argument{'s' * (len(args) > 1)}")
        self.expect(")")
        return self.node(function.text, args, function)

    def node(self, op: str, args: list[Expression], at: Token, value: Any = "") -> Expression:
        depth = 1 + max((arg.depth for arg in args), default=0)
        self._check_depth(depth)
        return Expression(op, tuple(args), value, depth, self._where(at))

    def _where(self, token: Token) -> str:
        return token.where if self._in_file else ""

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            self.fail(f"the expression is nested more than {MAX_DEPTH} deep")


def _grouping_matters(op: str, args: list[Expression]) -> bool:
    """False only for numbers or truth values that give one result from either side."""
    if any(arg.op != "number" for arg in args):
        return True
    function, values = math.pow if op == "^" else operator.le, [arg.value for arg in args]
    try:
        return bool(reduce(function, values) != reduce(lambda b, a: function(a, b), values[::-1]))
    except (OverflowError, ValueError):
        return True


def parse(text: str, grammar: Grammar = OWN) -> Expression:
    parser = Parser(text, grammar)
    result = parser.expression()
    parser.expect("")
    return result


def name_of(expression: Expression) -> str | None:
    """The name that a leaf is looked up by, or None for anything else."""
    if expression.op in OF_COMPONENTS:
        if expression.args[0].op not in ("name", "label"):
            raise InputError(
                f"{expression.op}(...) takes the name of a component; "
                "put it in quotes if it has spaces or signs"
            )
        return f"{expression.op}({expression.args[0].value})"
    return str(expression.value) if expression.op == "name" else None


def error_at(node: Expression, problem: object) -> InputError:
    return InputError(f"{node.where}: {problem}" if node.where else str(problem))


def negation(expression: Expression) -> Expression:
    return Expression("!", (expression,), depth=expression.depth + 1)


def negative(expression: Expression) -> Expression:
    return Expression("neg", (expression,), depth=expression.depth + 1, where=expression.where)
