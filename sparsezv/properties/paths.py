"""From a path formula, as parsed, to the measure of the paths that satisfy it."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from sparsezv import measures
from sparsezv.errors import InputError
from sparsezv.expressions.syntax import Expression, negation

from .formulas import Budget, Query

PREFIX, INFIX = ("X", "F", "G"), ("U", "W", "R")


class Bounds(NamedTuple):
    """The value of a node that is a temporal operator."""

    start: float = 0
    horizon: float = math.inf
    budgets: tuple[Budget, ...] = ()


def is_temporal(node: Expression) -> bool:
    return any(x.op in PREFIX + INFIX for x in node.nodes())


def query_of(path: Expression, discrete: bool, steps: int = 0) -> Query:
    """That of the path from the state after so many `steps`."""
    if not is_temporal(path):
        now = (
            measures.Reach(path, horizon=0)
            if steps > 1
            else measures.Reach(path, avoid=negation(path))
        )
        return _after(steps, Query(now), discrete)
    if path.op == "!":
        return _simplest(query_of(path.args[0], discrete, steps).opposite())
    if path.op == "X":
        if path.value != Bounds():
            raise InputError("X with a bound of its own is not supported")
        return query_of(path.args[0], discrete, steps + 1)
    if path.op not in PREFIX + INFIX or any(map(is_temporal, path.args)):
        raise InputError("temporal operators that are nested or combined (LTL) are not supported")
    (*left, right), (start, horizon, budgets) = path.args, path.value
    target, avoid = right, negation(left[0]) if left else None
    if path.op in ("G", "R"):  # a R b is !(!a U !b)
        target, avoid = negation(right), left[0] if left else None
    if path.op == "W":  # a W b is !(a & !b U !a & !b)
        target = negation(_either(left[0], right))
        avoid = _either(negation(left[0]), right)
    reach = measures.Reach(target, avoid=avoid, start=start, horizon=horizon)
    return _simplest(_after(steps, Query(reach, path.op in ("G", "R", "W"), budgets), discrete))


def _either(a: Expression, b: Expression) -> Expression:
    return Expression("|", (a, b), depth=1 + max(a.depth, b.depth))


def _opposite(states: object) -> Expression:
    assert isinstance(states, Expression)
    return states.args[0] if states.op == "!" else negation(states)


def _simplest(query: Query) -> Query:
    """Never to reach a set is to stay outside it."""
    measure = query.measure
    if query.budgets or not query.negated:
        return query
    assert isinstance(measure, measures.Reach | measures.Stay)
    step, start, horizon = measure.after_step, measure.start, measure.horizon
    if isinstance(measure, measures.Stay):
        target = _opposite(measure.states)
        return Query(measures.Reach(target, after_step=step, start=start, horizon=horizon))
    if measure.avoid is None:
        states = _opposite(measure.target)
        return Query(measures.Stay(states, after_step=step, start=start, horizon=horizon))
    return query


def _after(steps: int, query: Query, discrete: bool) -> Query:
    """A measure takes one step first. More shift its interval, or bound its steps from below."""
    if not steps:
        return query
    if query.budgets:
        raise InputError("X before a bound on rewards or steps is not supported")
    reach = query.measure
    assert isinstance(reach, measures.Reach)
    start, horizon = reach.start, reach.horizon
    if steps == 1:
        return replace(query, measure=replace(reach, after_step=True))
    if reach.avoid is not None:
        raise InputError("U, W and R after more than one X (LTL) are not supported")
    if discrete:
        return replace(query, measure=replace(reach, start=start + steps, horizon=horizon + steps))
    if start or 0 < horizon < math.inf:
        raise InputError("in continuous time, a time bound after more than one X is not supported")
    budgets = (Budget(None, x, Fraction(steps)) for x in ([">="] if horizon else [">=", "<="]))
    return Query(measures.Reach(reach.target), query.negated, tuple(budgets))
