"""A recursive-descent parser for PRISM's properties, which gives a measure or a formula."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

from sparsezv import measures
from sparsezv.errors import InputError, unknown
from sparsezv.expressions import typed
from sparsezv.expressions.folding import fraction
from sparsezv.expressions.syntax import ARITHMETIC, OWN, Expression, Grammar, Parser, Token

from . import paths
from .formulas import FILTERS, Budget, Formula, Query, Threshold, needs_solving

_OPERATORS = {
    f"{op}{optimum}": op.replace("LRA", "S")
    for op in ("P", "R", "S", "T", "LRA")
    for optimum in ("", "min", "max")  # a chain has no choices, so both are the value
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_RELATIONS = tuple(_MIRRORED)
_DIMENSIONS = ("rew", "reward", "steps", "time")
_MAX_TOKENS = 10**6  # with the properties that it refers to, which may double at each level


class Context(NamedTuple):
    """What the text of a property can refer to."""

    constants: Mapping[str, Any]
    kind: str = "ctmc"
    rewards: Sequence[str] = ()
    grammar: Grammar = OWN
    named: Mapping[str, str] = {}  # other properties
    refused: Mapping[str, str] = {}  # more of those, each with why it cannot be asked
    undefined: Collection[str] = ()  # constants that are declared, and may lack a value
    defaults: frozenset[str] = frozenset("T")  # constants that a given time may replace
    labels: Collection[str] = ()  # these hide a property of the same name


class PropertyParser(Parser):
    def __init__(self, text: str, context: Context, within: tuple[str, ...] = ()) -> None:
        super().__init__(text, context.grammar)
        self._context, self._within, self._mode = context, within, "state"
        self._constants = typed.Constants(
            context.constants, strict=context.grammar.typed, ieee=True
        )
        self.in_numbers: set[str] = set()  # the names in the bounds that were read so far
        self._borrowed = 0  # tokens

    def mentioned(self) -> set[str]:
        """The names in the text, but for those of operators."""
        names, ahead = set(), 0
        while (token := self.peek(ahead)).text:
            if token.kind == "name" and (self.peek(ahead + 1).text, self.peek(ahead + 2).text) != (
                "=",
                "?",
            ):
                names.add(token.text)
            ahead += 1
        return names

    def whole(self) -> tuple[measures.Measure | Formula, Threshold | None]:
        node = self._formula()
        if node.op == "query" and not any(map(needs_solving, node.args)):
            query: Query = node.value
            if not (query.negated or query.budgets or query.given):
                return query.measure, query.threshold
        return Formula(node), None

    def _formula(self) -> Expression:
        if self.peek().kind == "label" and self.peek(1).text == ":":
            self.take(), self.take()
        if self.peek().text in ("F", "G", "X", "") and self.peek(1).kind != "symbol":
            self.expected('a property such as P=? [ F "down" ]')
        node = self.expression()
        self.accept(";")
        self.expect("")
        return node

    @contextmanager
    def _in(self, mode: str) -> Iterator[None]:
        """A "number" has no operators of properties, and only a "path" has temporal ones."""
        before, self._mode = self._mode, mode
        try:
            yield
        finally:
            self._mode = before

    def binding(self) -> int:
        return -1 if self._is_condition_bar() else super().binding()

    def _is_condition_bar(self) -> bool:
        """``||`` means "or" as well, unless a path follows."""
        if self._mode != "path" or not self.text.startswith("||", self.peek().start):
            return False
        ahead = 1
        while (word := self.peek(ahead).text) not in ("", "]", "[", "F", "G", "U", "W"):
            ahead += 1
        return word in ("F", "G", "U", "W")

    def bracketed(self) -> Expression:
        return self._path() if self._mode == "path" else self.expression()

    def operand(self) -> Expression:
        token, following = self.peek(), self.peek(1).text
        if self._mode == "path" and token.text in paths.PREFIX:
            self.take()
            bounds = self._bounds()
            return self.node(token.text, [self._path()], token, bounds)
        if token.kind == "label" and self._refers_to_property(token.text[1:-1]):
            return self._reference(self.take().text[1:-1])
        if token.kind == "name" and self._mode != "number":
            if token.text == "filter" and following == "(":
                return self._filter()
            if token.text in ("multi", "quantile") and following == "(":
                self.fail(f"{token.text} properties are not supported")
            if token.text in ("A", "E") and following == "[":
                self.fail("path quantifiers (A, E) are not supported")
            if token.text in _OPERATORS and self._is_operator():
                return self._operator()
        if token.text in self._context.undefined and token.text not in self._context.constants:
            raise InputError(
                f"undefined constant {token.text}; give a value with --const {token.text}=..."
            )
        return super().operand()

    def node(self, op: str, args: list[Expression], at: Token, value: Any = "") -> Expression:
        """Comparing a probability with a number, or taking it from 1, loses no digits."""
        if len(args) == 2 and (op in _RELATIONS or op == "-"):
            swapped = args[1].op == "query"
            asked, other = args[::-1] if swapped else args
            if asked.op == "query" and not asked.value.threshold and self._is_constant(other):
                query, bound = asked.value, self._exactly(other)
                if op != "-":
                    threshold = Threshold(_MIRRORED[op] if swapped else op, bound)
                    return replace(asked, value=replace(query, threshold=threshold))
                if swapped and bound == 1 and query.is_probability:
                    return replace(asked, value=query.opposite())
        return super().node(op, args, at, value)

    def _is_constant(self, node: Expression) -> bool:
        try:
            return not needs_solving(node) and not math.isnan(self._exactly(node))
        except InputError:
            return False

    def _refers_to_property(self, name: str) -> bool:
        context = self._context
        return (
            name in context.named and name not in context.labels and name not in self._within[-1:]
        )

    def _reference(self, name: str) -> Expression:
        if name in self._within or len(self._within) > 20:
            raise InputError(f'property "{name}" is defined in terms of itself, or too many others')
        other = PropertyParser(self._context.named[name], self._context, (*self._within, name))
        node = other._formula()
        self.in_numbers |= other.in_numbers
        self._borrowed += other._borrowed + other.place + 100
        if self._borrowed > _MAX_TOKENS:
            self.fail("with the properties that it refers to, the property is too long")
        return node

    def _is_operator(self) -> bool:
        """A constant or a variable may be named like one."""
        following, start = self.peek(1).text, self.place
        if following not in _RELATIONS:
            return following in ("{", "[", "min", "max") or self.peek(2).text == "?"
        self.place += 2
        try:
            with self._in("number"):
                self.expression(ARITHMETIC)
            return self.peek().text == "["
        finally:
            self.place = start

    def _operator(self) -> Expression:
        operator = _OPERATORS[(at := self.take()).text]
        reward = self._reward_name() if operator == "R" and self.peek().text == "{" else None
        self.accept("min", "max")
        threshold = self._threshold(operator)
        self.expect("[")
        with self._in("state" if operator == "S" else "path"):
            if operator == "P":
                query = self._probability()
            elif operator == "S":
                query = Query(measures.LongRun(self.expression()))
            else:
                query = Query(self._reward(reward, operator == "T"))
            if self._is_condition_bar():
                self.take()
                query = replace(query, given=self._probability())
        node = self.node("query", query.conditions(), at, replace(query, threshold=threshold))
        if self.peek().text == "{":
            node = self._old_filter(node)
        self.expect("]")
        return node

    def _reward_name(self) -> str:
        self.expect("{")
        kind, text, *_ = self.peek()
        rewards = self._context.rewards
        if (
            kind == "label"
            or (kind == "name" and text not in self._context.constants)
            or text in rewards
        ):
            name = self.take().text.strip('"“”')
        elif (number := self._number()) in range(1, len(rewards) + 1):
            name = rewards[int(number) - 1]
        else:
            raise InputError(f"there is no reward number {number}; the model has {len(rewards)}")
        self.expect("}")
        return name

    def _threshold(self, operator: str) -> Threshold | None:
        if relation := self.accept(*_RELATIONS):
            bound = self._number()
            if math.isnan(bound) or (operator in "PS" and not 0 <= bound <= 1):
                self.fail(f"{float(bound):g} cannot be a threshold for {operator}")
            return Threshold(relation, bound)
        self.expect("=")
        self.expect("?")
        return None

    def _number(self) -> Fraction | float:
        if (text := self.peek().text).lower() in (
            "nan",
            "inf",
        ) and text not in self._context.constants:
            return float(self.take().text)
        with self._in("number"):
            return self._exactly(self.expression(ARITHMETIC))

    def _exactly(self, node: Expression) -> Fraction | float:
        found = self._constants.constant(node, typed.REAL, "a bound")
        self.in_numbers |= node.names()
        return fraction(found) if math.isfinite(found.value) else float(found.value)

    def _time(self) -> float:
        measures.check_time(time := float(self._number()), "a time bound", finite=False)
        return time

    def _probability(self) -> Query:
        return paths.query_of(self._path(), self._context.kind == "dtmc")

    def _path(self) -> Expression:
        with self.deeper():
            left = self.expression()
            if (token := self.peek()).text not in paths.INFIX:
                return left
            self.take()
            bounds = self._bounds()
            return self.node(token.text, [left, self._path()], token, bounds)

    def _bounds(self) -> paths.Bounds:
        braced = bool(self.accept("^"))
        if braced:
            self.expect("{")
        start, bounds = self.place, self._bound(paths.Bounds())
        while self.place > start and self.accept(","):
            bounds = self._bound(bounds)
        if braced:
            self.expect("}")
        return bounds

    def _bound(self, bounds: paths.Bounds) -> paths.Bounds:
        """Of time, of steps, or of a reward."""
        following = self.peek(1).text
        named = following == "{" or (self.peek(-1).text in "{," and following in (*_RELATIONS, "["))
        dimension = self.accept(*_DIMENSIONS) if named else ""
        reward = self._reward_name() if self.peek().text == "{" else None
        if reward is None and (dimension != "steps" or self._context.kind == "dtmc"):
            start, horizon = self._interval()
            return bounds._replace(
                start=max(start, bounds.start), horizon=min(horizon, bounds.horizon)
            )
        if not (limits := self._limits()):
            self.expected("a bound such as <=5")
        if not all(0 <= limit < math.inf for _, limit in limits):
            self.fail("a reward bound must be a finite number, 0 or more")
        budgets = (Budget(reward, relation, Fraction(limit)) for relation, limit in limits)
        return bounds._replace(budgets=(*bounds.budgets, *budgets))

    def _limits(self) -> list[tuple[str, Fraction | float]]:
        if not (relation := self.accept(*_RELATIONS, "=", "[")):
            return []
        first = last = self._number()
        if relation == "[":
            self.expect(",")
            last = self._number()
            self.expect("]")
        return [(relation, first)] if relation in _RELATIONS else [(">=", first), ("<=", last)]

    def _interval(self) -> tuple[float, float]:
        start, horizon, step = 0.0, math.inf, int(self._context.kind == "dtmc")
        for relation, limit in self._limits():
            measures.check_time(time := float(limit), "a time bound", finite=False)
            if relation == "<" and time == 0:
                raise InputError("the time bound <0 is an empty interval")
            if relation[0] == "<":
                horizon = time - step * (relation == "<")
            else:
                start = time + step * (relation == ">")
        return start, horizon

    def _reward(self, name: str | None, is_time: bool) -> measures.Measure:
        if not (word := self.accept("F", *["S", "LRA", "C", "I"] * (not is_time))):
            self.expected("'F'" if is_time else "F, S, C or I")
        match word:
            case "F":
                if paths.is_temporal(target := self.expression()):
                    self.fail("a reward until a path formula (LTL) is not supported")
                return measures.MeanTime(target) if is_time else measures.RewardUntil(name, target)
            case "S" | "LRA":
                return measures.LongRun(reward=name)
            case "C":
                bounded = self.accept("<=")
                return measures.Cumulative(name, self._time()) if bounded else measures.Reward(name)
            case _:
                self.expect("=")
                return measures.Instant(name, self._time())

    def _filter(self) -> Expression:
        at, _ = self.take(), self.take()
        spelt = self.take().text
        if (
            operation := {"&": "forall", "|": "exists", "+": "sum"}.get(spelt, spelt)
        ) not in FILTERS:
            raise unknown("filter", operation, FILTERS)
        self.expect(",")
        with self._in("state"):
            args = [self.expression(), self.expression() if self.accept(",") else typed.TRUE]
        self.expect(")")
        return self.node("filter", args, at, operation)

    def _old_filter(self, node: Expression) -> Expression:
        """``{states}``, and perhaps ``{min}`` or ``{max}``."""
        at, wanted = self.take(), set()
        with self._in("state"):
            states = self.expression()
        self.expect("}")
        while self.accept("{"):
            wanted.add(self.accept("min", "max") or self.expected("min or max"))
            self.expect("}")
        operation = "range" if len(wanted) > 1 else min(wanted, default="state")
        return self.node(
            "filter", [node, states], at, "forall" if node.value.threshold else operation
        )
