"""Type checking: an expression in terms of numbers and state variables, with constants folded.

Each node is a "bool", an "int" or a "real". What PRISM calls an error becomes a node of its own, a
"fault" or one of `operators.DEMANDS`, which is an error only in a state that reaches it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from operator import is_
from typing import Any

from sparsezv.errors import InputError, unknown
from sparsezv.runtime.progress import checkpoint, seconds_left

from .folding import folded
from .folding import number as number
from .operators import BOOL as BOOL
from .operators import COMPARISONS, DEMANDS, LOGICAL, OPERATORS, ROUNDINGS, TOO_LARGE
from .operators import INT as INT
from .operators import REAL as REAL
from .syntax import FALSE as FALSE
from .syntax import TRUE as TRUE
from .syntax import Expression, error_at, name_of

#: With all formulas written out. Code generation takes three of Python's 1,000 frames a level.
MAX_NESTING = 250
_WORDS = {BOOL: "a condition", INT: "a whole number", REAL: "a number"}
_KEEP_WHOLE = ("+", "-", "*", "neg", "abs", "min", "max", "mod")

ZERO, ONE = number(0), number(1)


def variable(name: str, type: str) -> Expression:
    return Expression("name", value=name, type=type)


def fault(problem: str, type: str, where: str = "") -> Expression:
    return Expression("fault", value=problem, where=where, type=type)


def require(node: Expression, type: str, what: str, where: str = "") -> Expression:
    """A whole number serves as a real one."""
    if node.type != type and (node.type, type) != (INT, REAL):
        problem = f"{what} must be {_WORDS[type]}, not {_WORDS[node.type]}"
        raise error_at(replace(node, where=where or node.where), problem)
    return node


def as_real(node: Expression) -> Expression:
    if node.type == REAL:
        return node
    return apply("*", node, number(1.0), strict=False)


def all_of(conditions: Iterable[Expression]) -> Expression:
    return apply("&", TRUE, *conditions)


def any_of(conditions: Iterable[Expression]) -> Expression:
    return apply("|", FALSE, *conditions)


def total(terms: Iterable[Expression]) -> Expression:
    return apply("+", ZERO, *terms)


def apply(op: str, *given: Any, strict: bool = True, where: str = "") -> Expression:
    """An operation on typed expressions or plain numbers.

    `strict` is for PRISM's rules. Otherwise truth counts as 1, a division by zero is infinite, and
    powers and roundings are real numbers.
    """
    if seconds_left() < 0:  # every language is lowered through here, in steps too short to report
        checkpoint("reading expressions")
    args = [arg if isinstance(arg, Expression) else number(arg) for arg in given]
    if op == "?":
        return _cases(args, strict, where)
    if op in LOGICAL:
        return _logical(op, [require(x, BOOL, f"each side of {op}", where) for x in args], where)
    if op in ("=", "!=") and args[0].type == args[1].type == BOOL:
        same = _logical("<=>", args, where)
        return same if op == "=" else _logical("!", [same], where)
    op, args = op.replace("pow", "^"), [_numeric(arg, op, strict, where) for arg in args]
    args = list(map(_as_whole, args)) if op == "mod" and not strict else args
    whole = all(arg.type == INT for arg in args)
    if strict and op == "/":
        args[1] = demand("nonzero", args[1], "division by zero", where)
    if strict and op == "^" and whole:
        args[1] = demand("nonnegative", args[1], "a whole number has a negative exponent", where)
    if strict and op == "mod":
        args = [require(arg, INT, "each argument of mod", where) for arg in args]
        args[1] = demand("positive", args[1], "the divisor of mod is not positive", where)
    elif op == "mod" and whole:
        args[1] = demand("nonzero", args[1], "the divisor of mod is zero", where)
    if (op in ROUNDINGS and whole) or (op in ("+", "*", "min", "max") and len(args) == 1):
        return args[0]
    is_int = strict and (op in ROUNDINGS or (whole and op == "^"))
    type = BOOL if op in COMPARISONS else INT if is_int or (whole and op in _KEEP_WHOLE) else REAL
    if all(arg.op == "number" for arg in args):
        found = folded(op, type, args) or (None if strict else folded(op, REAL, args))
        return found or fault(TOO_LARGE, INT, where)
    if op in ("+", "*") and args[0].op == args[1].op == "number":
        first = apply(op, *args[:2], strict=strict, where=where)
        return apply(op, first, *args[2:], strict=strict, where=where)
    if op in ("+", "*"):
        args = [x for x in args if x.op != "number" or x.type != INT or x.value != (op == "*")]
    return args[0] if op in ("+", "*") and len(args) == 1 else _node(op, args, type, where)


def _as_whole(root: Expression) -> Expression:
    """A polynomial in whole numbers, whose powers made it real, is whole again: a remainder needs
    all its digits. Anything else stays as it is."""

    def retyped(node: Expression, args: list[Expression]) -> Expression:
        is_power = node.op == "^" and args[1].op == "number" and args[1].value >= 0
        if node.type == REAL and (is_power or node.op in _KEEP_WHOLE):
            is_whole = all(x.type == INT for x in args)
            return replace(node, args=tuple(args), type=INT) if is_whole else node
        if node.op == "number" and node.exact is not None and node.exact.denominator == 1:
            return number(int(node.exact), node.exact)
        return node

    return whole if (whole := root.fold(retyped)).type == INT else root


def demand(op: str, node: Expression, problem: str, where: str = "") -> Expression:
    """`node`, or a fault where it is not as `op` says."""
    if node.op != "number":
        return _node(op, [node], node.type, where, problem)
    is_met = OPERATORS[DEMANDS[op]].machine(node.value, 0)
    return node if is_met else fault(problem, node.type, where)


def _numeric(node: Expression, op: str, strict: bool, where: str) -> Expression:
    if node.type == BOOL and not strict:
        return _cases([node, ONE, ZERO], strict, where)
    return require(node, REAL, f"each argument of {op.replace('neg', '-')}", where)


def _node(
    op: str, args: Sequence[Expression], type: str, where: str, value: str = ""
) -> Expression:
    depth = 1 + max(arg.depth for arg in args)
    node = Expression(op, tuple(args), value, depth, where, type=type)
    if depth > MAX_NESTING:
        raise error_at(
            node, f"with its formulas written out, the expression is nested over {MAX_NESTING} deep"
        )
    return node


def _logical(op: str, args: list[Expression], where: str) -> Expression:
    if op == "=>":
        return _logical("|", [_logical("!", args[:1], where), args[1]], where)
    if op in ("&", "|"):
        kept, decisive = list[Expression](), op == "|"
        for arg in args:
            if arg.op != "number":
                kept.extend(arg.args if arg.op == op else [arg])
            elif arg.value == decisive:
                return arg
        kept = list({id(x): x for x in kept}.values())  # or formulas that double would double it
        return _node(op, kept, BOOL, where) if len(kept) > 1 else [*kept, number(not decisive)][0]
    if all(arg.op == "number" for arg in args):
        return number(OPERATORS[op].machine(*(arg.value for arg in args)))
    return args[0].args[0] if op == args[0].op == "!" else _node(op, args, BOOL, where)


def _cases(args: list[Expression], strict: bool, where: str) -> Expression:
    tests = [require(test, BOOL, "what stands before ?", where) for test in args[:-1:2]]
    results = [*args[1::2], args[-1]]
    if (types := {result.type for result in results}) != {BOOL} and BOOL in types:
        results = [_numeric(result, "?", strict, where) for result in results]
    type = REAL if REAL in types else results[0].type
    kept = list[Expression]()
    for test, result in zip([*tests, TRUE], results, strict=True):
        if test.op != "number":
            kept += [test, result]
        elif test.value:
            if kept:
                return _node(
                    "?", [*kept, *(result.args if result.op == "?" else [result])], type, where
                )
            break
    return as_real(result) if type == REAL else result


def precisely(root: Expression) -> Expression:
    """With each constant that its value is made of rounded once, from the decimals as typed."""
    known = dict[int, Expression]()

    def precise(node: Expression) -> Expression:
        if node.op == "number":
            is_same = node.exact is None or float(node.exact) == node.value
            return node if is_same else number(float(node.exact or 0), node.exact)
        if node.type != REAL or node.op in ROUNDINGS:
            return node
        if id(node) not in known:
            args = tuple(map(precise, node.args))
            known[id(node)] = node if all(map(is_, args, node.args)) else replace(node, args=args)
        return known[id(node)]

    return precise(root)


class Scope:
    """Resolves the names in expressions, and types them.

    `names` and `labels` stand for numbers or for other expressions, typed or not, which may use one
    another in any order. A state variable stands for its `variable`. With `ieee`, a division by
    zero gives infinity even where the types are `strict`.
    """

    def __init__(
        self,
        names: Mapping[str, Any],
        labels: Mapping[str, Any] | None = None,
        *,
        strict: bool,
        ieee: bool = False,
    ) -> None:
        self.names, self.labels, self.strict, self._ieee = names, labels or {}, strict, ieee
        self._known: dict[tuple[bool, str], Expression | None] = {}

    def __call__(self, expression: Any) -> Expression:
        try:
            return self.typed(expression)
        except RecursionError:
            raise error_at(expression, "the definitions are nested too deeply") from None

    def condition(self, expression: Expression, what: str = "a set of states") -> Expression:
        return require(self(expression), BOOL, what, expression.where)

    def amount(self, expression: Expression, what: str) -> Expression:
        """A rate or a reward."""
        node = self(expression)
        node = node if self.strict else _numeric(node, "", False, "")
        return precisely(require(node, REAL, what, expression.where))

    def constant(self, expression: Any, type: str, what: str) -> Expression:
        node, where = self(expression), getattr(expression, "where", "")
        if faults := [x for x in node.nodes() if x.op == "fault"]:
            raise error_at(faults[0], faults[0].value)
        if node.op != "number":
            raise error_at(replace(node, where=where), f"{what} must not depend on the state")
        return require(node, type, what, where)

    def typed(self, node: Any) -> Expression:
        if not isinstance(node, Expression):
            return number(node)
        if node.type:
            return node
        if node.op == "number":
            return number(node.value, node.exact)
        if node.op == "label":
            return self._looked_up(node, node.value, True)
        if (name := name_of(node)) is not None:
            # A shell may have eaten the quotes of a label.
            return self._looked_up(node, name, name not in self.names and name in self.labels)
        args = [self.typed(arg) for arg in node.args]
        strict = self.strict and not (self._ieee and node.op == "/")
        return apply(node.op, *args, strict=strict, where=node.where)

    def _looked_up(self, node: Expression, name: str, is_label: bool) -> Expression:
        if name not in (self.labels if is_label else self.names):
            raise error_at(node, self.missing(node, name))
        if (is_label, name) not in self._known:
            self._known[is_label, name] = None
            try:
                found = self.typed(self.labels[name]) if is_label else self.meaning(name)
            finally:
                del self._known[is_label, name]
            self._known[is_label, name] = found
        if (known := self._known[is_label, name]) is None:
            raise error_at(node, f'"{name}" is defined in terms of itself')
        return known

    def meaning(self, name: str) -> Expression:
        return self.typed(self.names[name])

    def missing(self, node: Expression, name: str) -> InputError:
        if node.op == "label":
            return unknown("label", name, self.labels)
        return unknown("name", name, [*self.names, *self.labels])


class Constants(Scope):
    """A scope without state variables."""

    def missing(self, node: Expression, name: str) -> InputError:
        return unknown("constant", name, self.names)
