"""Property-driven state-space reduction: the states and rewards that a property depends on."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sparsezv import measures
from sparsezv.expressions import typed
from sparsezv.expressions.intervals import Interval
from sparsezv.expressions.syntax import Expression
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula, Query, needs_solving

_WITH_TARGET = measures.Reach | measures.Stay | measures.MeanTime | measures.RewardUntil


def queries_of(measure: measures.Measure | Formula) -> list[Query]:
    return measure.queries() if isinstance(measure, Formula) else [Query(measure)]


def holds_arrays(measure: measures.Measure | Formula) -> bool:
    """Those count on the states of the whole chain."""
    parts = (x for query in queries_of(measure) for x in vars(query.measure).values())
    return any(np.ndim(x) or callable(x) or isinstance(x, set | frozenset) for x in parts)


def counts_steps(measure: measures.Measure | Formula) -> bool:
    """Whether every transition matters, even one that changes no condition."""
    queries = [y for x in queries_of(measure) for y in (x, x.given) if y]
    return any(x.budgets or getattr(x.measure, "after_step", False) for x in queries)


def rewards_in(query: Query) -> Iterator[Any]:
    """Names, None for the first, or whatever else a measure holds as a reward."""
    if not query.is_probability:
        yield from (getattr(query.measure, x) for x in ("reward", "f") if hasattr(query.measure, x))
    yield from (budget.reward for budget in query.budgets if budget.reward is not None)


def sole_query(asked: Property) -> Query | None:
    """The query, if the property is a single operator with nothing nested."""
    if not isinstance(asked.measure, Formula):
        return Query(asked.measure, threshold=asked.threshold)
    root = asked.measure.expression
    if root.op != "query" or any(map(needs_solving, root.args)):
        return None
    query: Query = root.value
    is_path = isinstance(query.measure, measures.Reach | measures.Stay)
    return query if is_path and not (query.given or query.budgets) else None


def misses_instants(measure: measures.Measure | Formula) -> bool:
    """Whether a vanishing state can count, and yet is not kept by `stop_of`."""
    if isinstance(measure, Formula):
        return any(isinstance(query.measure, _WITH_TARGET) for query in measure.queries())
    return getattr(measure, "start", 0) > 0


def stop_of(
    measure: measures.Measure | Formula,
    condition: Callable[[Any], Expression],
    reward_range: Callable[[str], Interval],
) -> Expression:
    """The states that can be made absorbing, as every query is decided on reaching one."""
    if isinstance(measure, Formula):
        nodes = list(measure.expression.nodes())
        nested = any(
            needs_solving(arg) for node in nodes if node.op == "query" for arg in node.args
        )
        if nested or any(node.op == "filter" for node in nodes):
            return typed.FALSE
    return typed.all_of(_stop(query, condition, reward_range) for query in queries_of(measure))


def _stop(
    query: Query, condition: Callable[[Any], Expression], reward_range: Callable[[str], Interval]
) -> Expression:
    match query.measure:
        case measures.Reach(target, avoid=avoid, start=start):
            # A visit to the target may miss a bound that a later visit meets.
            may_return = start > 0 or any(
                relation[0] == ">" or (reward is not None and not reward_range(reward).low >= 0)
                for reward, relation, _ in query.budgets
            )
            stop = typed.any_of([condition(None if may_return else target), condition(avoid)])
        case measures.Stay(states, start=0):
            stop = typed.apply("!", condition(states))
        case measures.MeanTime(target) | measures.RewardUntil(_, target):
            stop = condition(target)
        case _:
            stop = typed.FALSE
    if query.given:
        stop = typed.all_of([stop, _stop(query.given, condition, reward_range)])
    return typed.FALSE if stop == typed.FALSE else stop
