"""The range of a measure: the bounds that hold before anything is solved."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import SparseZVError
from sparsezv.expressions.syntax import Expression
from sparsezv.mission import Mission
from sparsezv.properties import Property
from sparsezv.properties.formulas import OF_CONDITIONS, Formula, Query, is_condition

from .route import Model

_ANYTHING = -math.inf, math.inf


def range_of(model: Model, curve: Sequence[Property]) -> tuple[float, float]:
    """That holds for all the points of a curve. It raises no error."""
    asked = max(curve, key=lambda x: getattr(x.measure, "horizon", 0))
    if isinstance(asked.measure, Formula):
        return _of_formula(model, asked.measure.expression)
    return _of_query(model, Query(asked.measure))


def _of_formula(model: Model, node: Expression) -> tuple[float, float]:
    if node.op == "query" and not node.value.threshold:
        return _of_query(model, node.value)
    if node.op == "query":  # its value is shown beside its verdict, which is 0 or 1 in a filter
        low, high = _of_query(model, node.value)
        return min(low, 0.0), max(high, 1.0)
    if node.op == "filter" and node.value in ("min", "max", "avg", "first", "state"):
        return _of_formula(model, node.args[0])
    if node.op == "filter" and node.value in OF_CONDITIONS:
        return 0.0, math.inf if node.value == "count" else 1.0
    return (0.0, 1.0) if is_condition(node) else _ANYTHING


def _of_query(model: Model, query: Query) -> tuple[float, float]:
    measure = query.measure
    if query.is_probability:
        return 0.0, 1.0
    if isinstance(measure, measures.Outages) and not measure.counted:
        return 0.0, float(measure.horizon) if measures.is_timed(measure) else 1.0
    rewards = [y for x, y in vars(measure).items() if x in ("reward", "f", "g")]
    if isinstance(measure, measures.Reward) and measure.g is None:
        rewards.pop()
    # A bad reward is reported by the route that reads it.
    with suppress(SparseZVError, MemoryError, TypeError, ValueError):
        if all(_is_nonnegative(model, x) for x in rewards):
            return 0.0, math.inf
    return _ANYTHING


def _is_nonnegative(model: Model, reward: Any) -> bool:
    if not isinstance(reward, str | None):
        return bool(np.min(reward.tocoo().data if sp.issparse(reward) else reward, initial=0) >= 0)
    if isinstance(model, Mission):
        return all(_is_nonnegative(chain, reward) for chain, _ in model.phases)
    if isinstance(model, Chain):
        return all(_is_nonnegative(model, x) for x in model.reward(reward) if x is not None)
    return bool(model._reward_range(reward).low >= 0)
