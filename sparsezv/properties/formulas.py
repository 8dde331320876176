"""Properties that are more than one measure.

A formula is an expression with two more kinds of node. A "query" has a `Query` as its value, and
that query's sets of states as its arguments. A "filter" has the name of an operation as its value,
and as its arguments a formula and a set of states.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

from sparsezv import measures
from sparsezv.expressions.syntax import Expression

M = TypeVar("M", bound=measures.Measure)

OF_NUMBERS = ("min", "max", "sum", "avg", "range", "argmin", "argmax")
OF_CONDITIONS = ("count", "forall", "exists")
FILTERS = (*OF_NUMBERS, *OF_CONDITIONS, "first", "state", "print", "printall")


class Threshold(NamedTuple):
    relation: str
    bound: Fraction | float  # exactly as typed, or infinite


class Budget(NamedTuple):
    """A bound on the reward that a path has earned when it meets its target."""

    reward: str | None  # None counts the steps
    relation: str
    bound: Fraction


@dataclass(frozen=True, eq=False)
class Query:
    """One P, S, R or T operator."""

    measure: measures.Measure
    negated: bool = False  # it asks for one minus a probability
    budgets: tuple[Budget, ...] = ()
    given: "Query | None" = None
    threshold: Threshold | None = None

    @property
    def is_probability(self) -> bool:
        shares = isinstance(self.measure, measures.LongRun) and self.measure.states is not None
        return shares or isinstance(self.measure, measures.Reach | measures.Stay)

    def opposite(self) -> "Query":
        return replace(self, negated=not self.negated)

    def conditions(self) -> list[Expression]:
        own = [states for _, states in _sets(self.measure) if isinstance(states, Expression)]
        return own + (self.given.conditions() if self.given else [])

    def mapped(self, change: Callable[[Any], Any]) -> "Query":
        given = self.given and self.given.mapped(change)
        return replace(self, measure=with_sets(self.measure, change), given=given)

    def node(self) -> Expression:
        args = tuple(self.conditions())
        return Expression("query", args, self, 1 + max((arg.depth for arg in args), default=0))


@dataclass(frozen=True, eq=False)
class Formula:
    expression: Expression

    def queries(self) -> list[Query]:
        return [node.value for node in self.expression.nodes() if node.op == "query"]


def needs_solving(node: Expression) -> bool:
    return any(x.op in ("query", "filter") for x in node.nodes())


def is_condition(node: Expression) -> bool:
    if node.op == "query":
        return node.value.threshold is not None
    if node.op == "?" or (node.op == "filter" and node.value in ("print", "printall")):
        return is_condition(node.args[node.op == "?"])
    return node.op in ("!", "&", "|", "=>", "<=>", "=", "!=", "<", "<=", ">", ">=")


def with_sets(measure: M, change: Callable[[Any], Any]) -> M:
    """The measure with each of its sets of states changed."""
    return replace(measure, **{name: change(states) for name, states in _sets(measure)})


def _sets(measure: measures.Measure) -> Iterator[tuple[str, Any]]:
    for field in fields(measure):
        states = getattr(measure, field.name)
        if field.name in ("target", "avoid", "states", "stop") and states is not None:
            yield field.name, states
