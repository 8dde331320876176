"""The PRISM property syntax, as far as it asks for one number about a Markov chain."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from sparsezv import measures
from sparsezv.chain import Chain, Mission, require_chain
from sparsezv.errors import InputError
from sparsezv.expressions.evaluate import constant
from sparsezv.expressions.syntax import ARITHMETIC, MAX_DEPTH, Expression, Parser, negation

#: In a property that is asked at several times, these names stand for the time.
TIME_NAMES = frozenset("Tt")
_UNSUPPORTED = {
    **dict.fromkeys(["A", "E"], "path quantifiers (A, E)"),
    **dict.fromkeys(["filter", "multi", "quantile"], "{} properties"),
}
_OPERATORS = {
    f"{op}{optimum}": op.replace("LRA", "S")
    for op in ("P", "R", "S", "T", "LRA")
    for optimum in ("", "min", "max")  # a chain has no choices, so both are the value
}


@dataclass(frozen=True, eq=False)
class Property:
    """A measure, and the threshold that it is compared with, if any."""

    text: str
    measure: measures.Measure
    threshold: tuple[str, float] | None = None
    name: str = ""
    at: Callable[[float], measures.Measure] | None = None  # if its times are written in ``T``


#: A measure, or a string in the property syntax.
Question: TypeAlias = measures.Measure | Property | str


def property_of(
    question: Question, constants: Mapping[str, Any], kind: str, time: float | None = None
) -> Property:
    if isinstance(question, str):
        return parse_property(question, constants, kind, time)
    if isinstance(question, Property):
        return question
    if not isinstance(question, measures.Measure):
        raise InputError(f"expected a property string or a measure, not {type(question).__name__}")
    return Property(type(question).__name__, question)


def first_chain(model: Chain | Mission) -> Chain:
    return model.first if isinstance(model, Mission) else require_chain(model)


def measure_of(model: Chain | Mission, question: Question) -> measures.Measure:
    chain = first_chain(model)
    return property_of(question, chain.constants, chain.kind).measure


def parse_property(
    text: str, constants: Mapping[str, Any], kind: str = "ctmc", time: float | None = None
) -> Property:
    """`constants` give the names in time bounds; `kind` says whether ``<`` excludes a step.

    With a `time`, that is the value of ``T``, and the result can give the measure at any other.
    """
    if time is None:
        return _PropertyParser(text, constants, kind).whole()

    def parser_at(time: float) -> _PropertyParser:
        return _PropertyParser(text, {**constants, **dict.fromkeys(TIME_NAMES, time)}, kind)

    asked = (parser := parser_at(time)).whole()
    if parser.names & TIME_NAMES:
        return replace(asked, at=lambda time: parser_at(time).whole().measure)
    return asked


class _PropertyParser(Parser):
    def __init__(self, text: str, constants: Mapping[str, Any], kind: str) -> None:
        super().__init__(text)
        self._constants, self._step = constants, int(kind == "dtmc")
        self.names: set[str] = set()  # in the numbers read so far

    def whole(self) -> Property:
        if self.peek().kind == "label" and self.peek(1).text == ":":
            self.take(), self.take()
        if (word := self.peek().text) in _UNSUPPORTED:
            self.fail(f"{_UNSUPPORTED[word].format(word)} are not supported")
        if word not in _OPERATORS:
            self.expected('a property such as P=? [ F "down" ]')
        operator = _OPERATORS[self.take().text]
        reward = self._reward_name() if operator == "R" else None
        threshold = self._threshold(operator)
        self.expect("[")
        measure: measures.Measure
        if operator == "P":
            measure = self._path()
        elif operator == "S":
            measure = measures.LongRun(self.expression())
        elif operator == "T":
            self.expect("F")
            measure = measures.MeanTime(self.expression())
        else:
            measure = self._reward(reward)
        if self.peek().text == "{":
            self.fail("filters are not supported")
        if self.peek().text == "[":
            self.fail("nested properties are not supported")
        self.expect("]")
        self.accept(";")
        if self.peek().text in ("+", "-", "*", "/", "&", "|"):
            self.fail("expressions over several properties are not supported")
        self.expect("")
        return Property(self.text.strip(), measure, threshold)

    def _reward_name(self) -> str | None:
        name = None
        if self.accept("{"):
            if self.peek().kind not in ("label", "name"):
                self.expected("the name of a reward")
            name = self.take().text.strip('"“”')
            self.expect("}")
        self.accept("min", "max")
        return name

    def _threshold(self, operator: str) -> tuple[str, float] | None:
        if relation := self.accept("<", "<=", ">", ">="):
            bound = self._number()
            if math.isnan(bound) or (operator in "PS" and not 0 <= bound <= 1):
                self.fail(f"{bound:g} cannot be a threshold for {operator}")
            return relation, bound
        self.expect("=")
        self.expect("?")
        return None

    def _number(self) -> float:
        if self.peek().kind == "name" and self.peek(1).text == "[":  # P>=p [ ... ]
            number = Expression("name", value=self.take().text)
        elif self.peek().text.lower() in ("nan", "inf") and self.peek().text not in self._constants:
            return float(self.take().text)
        else:
            number = self.expression(ARITHMETIC)
        self.names |= number.names()
        return constant(number, self._constants)

    def _path(self) -> measures.Reach | measures.Stay:
        if self.accept("X"):
            if self._interval() != (0, math.inf):
                self.fail("a time bound on X is not supported")
            if not self._has_temporal_operator():
                target = self.expression()
                return measures.Reach(target, avoid=negation(target), after_step=True)
            if (inner := self._path()).after_step:
                self.fail("X is supported only once")
            return replace(inner, after_step=True)
        brackets = 0
        while self._is_bracketed_path() and brackets < MAX_DEPTH:
            self.take()
            brackets += 1
        path = self._until()
        for _ in range(brackets):
            self.expect(")")
        return path

    def _until(self) -> measures.Reach | measures.Stay:
        operator, left = self.accept("F", "G"), None
        if not operator:
            left = self.expression()
            if self.peek().text in ("W", "R"):
                self.fail("weak until (W) and release (R) are not supported")
            self.expect("U")
        start, horizon = self._interval()
        if self._has_temporal_operator():
            self.fail("nested temporal operators (LTL) are not supported")
        right = self.expression()
        if operator == "G":
            return measures.Stay(right, start=start, horizon=horizon)
        return measures.Reach(right, avoid=left and negation(left), start=start, horizon=horizon)

    def _has_temporal_operator(self) -> bool:
        ahead = 0
        while (word := self.peek(ahead).text) not in ("", "]", "[", "F", "G", "U", "X"):
            ahead += 1
        return word in ("F", "G", "U", "X")

    def _is_bracketed_path(self) -> bool:
        """Whether the bracket at the cursor closes only where the path formula ends."""
        depth, ahead = 0, 0
        while (word := self.peek(ahead).text) and (depth > 0 or (ahead == 0 and word == "(")):
            depth, ahead = depth + (word == "(") - (word == ")"), ahead + 1
        return ahead > 0 and word in ("]", ")")

    def _interval(self) -> tuple[float, float]:
        relation = self.accept("<=", "<", ">=", ">", "=", "[")
        if not relation:
            return 0, math.inf
        time = self._number()
        measures.check_time(time, "a time bound", finite=False)
        if relation == "[":
            self.expect(",")
            end = self._number()
            self.expect("]")
            return time, end
        if relation == "<" and time == 0:
            raise InputError("the time bound <0 is an empty interval")
        return {
            "<=": (0, time),
            "<": (0, time - self._step),
            ">=": (time, math.inf),
            ">": (time + self._step, math.inf),
            "=": (time, time),
        }[relation]

    def _reward(self, name: str | None) -> measures.Measure:
        if not (word := self.accept("F", "S", "LRA", "C", "I")):
            self.expected("F, S, C or I")
        match word:
            case "F":
                return measures.RewardUntil(name, self.expression())
            case "S" | "LRA":
                return measures.LongRun(reward=name)
            case "C":
                bounded = self.accept("<=")
                return (
                    measures.Cumulative(name, self._number()) if bounded else measures.Reward(name)
                )
            case _:
                self.expect("=")
                return measures.Instant(name, self._number())
