"""Model checking on a chain: a formula is evaluated from its leaves up, in interval arithmetic."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, as_distribution
from sparsezv.errors import InputError, OutOfTimeError, SolveError
from sparsezv.expressions.evaluate import condition, is_logical
from sparsezv.expressions.intervals import Interval, operated
from sparsezv.expressions.syntax import Expression
from sparsezv.linalg.solver import Log
from sparsezv.mission import Mission
from sparsezv.properties import Property, first_chain
from sparsezv.properties.formulas import (
    OF_CONDITIONS,
    OF_NUMBERS,
    Formula,
    Query,
    is_condition,
    needs_solving,
)
from sparsezv.properties.prism_chain import PrismChain
from sparsezv.runtime.types import Ints, Mask

from . import conditional
from .budgets import without_budgets
from .solution import Bounds, Solution
from .solve import bounds_of
from .thresholds import TIGHTER, decided, undecided, with_verdict

_ARRAYS = "values", "lowers", "uppers", "log_values"


def narrowing(
    model: Chain | Mission, asked: Property, rtol: float, method: str, all_states: bool
) -> Iterator[Bounds]:
    """Bounds on any property. The last are the answer, if that can be certified."""
    if not isinstance(asked.measure, Formula):
        query = Query(asked.measure, threshold=asked.threshold)
        return _Evaluation(model, rtol, method).narrowing(query, all_states)
    if (root := asked.measure.expression).op == "query":
        return _Evaluation(model, rtol, method).narrowing(root.value, all_states)
    return _of_formula(model, root, rtol, method, all_states)


def _of_formula(
    model: Chain | Mission, root: Expression, rtol: float, method: str, all_states: bool
) -> Iterator[Bounds]:
    """Its queries are solved more tightly for as long as cancellation or a comparison needs it."""
    found, failure = None, SolveError("")
    for tol in rtol / 4, *(x for x in TIGHTER if x < rtol / 4):
        evaluation = _Evaluation(model, tol, method)
        try:
            found = evaluation.formula(root, all_states)
        except OutOfTimeError:
            raise
        except SolveError as error:
            failure = error
            if not isinstance(error, _Undecided):
                break
            continue
        if _meets(found, rtol, 0.0):
            yield Bounds(found)
            return
        if math.isinf(found.upper - found.lower) and not evaluation.methods:
            raise InputError("the value is undefined")
        yield Bounds(found, Log(method).failure(rtol))
    if found is None:
        raise failure
    if _meets(found, rtol, evaluation.scale):
        yield Bounds(found)


def _meets(found: Solution, rtol: float, scale: float) -> bool:
    """A value that may be zero is held to the `scale` of what it was made from."""

    def is_close(low: Any, high: Any) -> bool:
        with np.errstate(invalid="ignore"):
            size = np.where((low <= 0) & (high >= 0), scale, np.minimum(abs(low), abs(high)))
            return bool(np.all((low == high) | (high - low <= rtol * size)))

    everywhere = found.lowers is None or is_close(found.lowers, found.uppers)
    return everywhere and is_close(found.lower, found.upper)


class _Undecided(SolveError):
    """Tighter bounds may decide it."""


class _Evaluation:
    """`states` are those at which a value is wanted; None stands for the initial distribution."""

    def __init__(self, model: Chain | Mission, rtol: float, method: str) -> None:
        self._model, self._chain = model, first_chain(model)
        self._rtol, self._method = rtol, method
        self.methods: dict[str, None] = {}
        self.scale = 0.0  # the greatest finite value of any query
        (self._starts,) = np.nonzero(self._chain.initial > 0)
        self._each_start = self._starts.size > 1 and isinstance(self._chain, PrismChain)

    def narrowing(self, query: Query, all_states: bool) -> Iterator[Bounds]:
        query = query.mapped(self._states)
        if query.threshold is None:
            yield self._bounds(query, self._model, all_states, self._rtol)
            return
        states = self._starts if self._each_start else None
        bounds = self._bounds(query, self._model, all_states or states is not None, self._rtol)
        if bounds.obstacle and states is None:
            yield bounds
            return
        shown = found = self._defined(bounds.certified(), states)
        if states is not None:  # the state that is nearest to breaking it stands for all
            values = np.asarray(found.values)[states]
            worst = values.argmin() if query.threshold.relation[0] == ">" else values.argmax()
            shown = self._solved(query, self._from(states[worst]), False, self._rtol)
            shown = replace(shown, **{x: getattr(found, x) for x in _ARRAYS if all_states})
        yield undecided(shown, query.threshold)
        yield with_verdict(shown, query.threshold, self._decided(query, self._model, states, found))

    def formula(self, root: Expression, all_states: bool) -> Solution:
        each = self._each_start and (not needs_solving(root) or is_condition(root))
        found = self._at(root, self._starts if each or not needs_solving(root) else None)
        holds = bool(self._sure(found, None).all()) if is_logical(found.low) else None
        if holds is not None:
            found = Interval.point(float(holds))
        elif np.any(found.low != np.min(found.low)) and not needs_solving(root):
            raise InputError("the value differs between the initial states; use a filter")
        lower, upper = float(np.min(found.low)), float(np.max(found.high))
        value, method = float(_middle(lower, upper)), " + ".join(self.methods) or "evaluation"
        sizes = sorted(map(abs, (lower, upper)))
        logs = [float(_log(x)) for x in (value, sizes[0] * (lower > 0 or upper < 0), sizes[1])]
        slack = 4e-16 * abs(logs[0]) if math.isfinite(logs[0]) else 0.0
        result = Solution(
            value, lower, upper, logs[0], logs[1] - slack, logs[2] + slack, method, holds=holds
        )
        if not all_states:
            return result
        every = np.arange(self._chain.n_states)
        found = self._at(root, every)
        found = Interval.point(self._sure(found, every)) if holds is not None else found
        lowers, uppers = (np.broadcast_to(end, every.size).astype(float) for end in found)
        values = _middle(lowers, uppers)
        return replace(result, values=values, lowers=lowers, uppers=uppers, log_values=_log(values))

    def _at(self, node: Expression, states: Ints | None) -> Interval:
        if not needs_solving(node):
            return self._plain(node, states)
        if node.op == "query":
            return self._query(node.value.mapped(self._states), states)
        if node.op == "filter":
            return self._filter(node, states)
        return operated(node.op, [self._at(arg, states) for arg in node.args])

    def _plain(self, node: Expression, states: Ints | None) -> Interval:
        chain, where = self._chain, self._starts if states is None else states
        values = chain.evaluate(node, np.isin(np.arange(chain.n_states), where))[where]
        if states is None and (values != values[0]).any():
            raise InputError(f"{node} differs between the initial states; use a filter")
        values = values[:1] if states is None else values
        if np.isnan(values).any():
            raise InputError(f"{node} is undefined")
        return Interval.point(values)

    def _states(self, which: Any) -> Any:
        if not (isinstance(which, Expression) and needs_solving(which)):
            return which
        every = np.arange(self._chain.n_states)
        return np.broadcast_to(self._sure(self._at(which, every), every), every.size).copy()

    def _sure(self, found: Interval, states: Ints | None) -> Mask:
        low, high = np.broadcast_arrays(*map(np.atleast_1d, map(condition, found)))
        if (low != high).any():
            x = None if states is None else self._chain.describe(states[(low != high).argmax()])
            raise _Undecided(
                f"a value{f' in state {x}' * bool(x)} cannot be told from what it is compared with"
            )
        return np.asarray(low)

    def _from(self, state: int) -> Chain:
        return replace(self._one_chain(), initial=as_distribution(state, self._chain.n_states))

    def _one_chain(self) -> Chain:
        if isinstance(self._model, Mission):
            raise InputError("this property is not defined on a mission")
        return self._model

    def _query(self, query: Query, states: Ints | None) -> Interval:
        model = self._model if states is None else self._one_chain()
        if states is not None and states.size == 1:
            model, states = self._from(int(states[0])), None
        found = self._defined(self._solved(query, model, states is not None, self._rtol), states)
        if query.threshold:
            return self._decided(query, model, states, found)
        ends: list[Any] = [found.lower, found.upper]
        if states is not None:
            ends = [np.asarray(x)[states] for x in (found.lowers, found.uppers)]
        self.scale = max(self.scale, np.abs(ends).max(where=np.isfinite(ends), initial=0))
        return Interval(*ends)

    def _decided(
        self, query: Query, model: Chain | Mission, states: Ints | None, found: Solution
    ) -> Interval:
        assert query.threshold
        again, opposite = (
            partial(self._solved, x, model, states is not None) for x in (query, query.opposite())
        )
        return decided(
            found, query.threshold, states, again, opposite if query.is_probability else None
        )

    def _defined(self, found: Solution, states: Ints | None) -> Solution:
        if states is not None and (bad := np.isnan(np.asarray(found.values)[states])).any():
            state = self._chain.describe(states[bad.argmax()])
            raise InputError(f"the condition has probability 0 in state {state}")
        return found

    def _solved(
        self, query: Query, model: Chain | Mission, all_states: bool, rtol: float
    ) -> Solution:
        return self._bounds(query, model, all_states, rtol).certified()

    def _bounds(
        self, query: Query, model: Chain | Mission, all_states: bool, rtol: float
    ) -> Bounds:
        measure = query.measure
        if query.given or query.budgets:
            self._one_chain()
        if query.given:
            log = Log(self._method)
            bounds = conditional.solve(
                first_chain(model), query, query.given, rtol, log, all_states
            )
        else:
            if query.budgets and isinstance(measure, measures.Reach):
                model, measure = without_budgets(
                    first_chain(model), measure, query.budgets, all_states
                )
            bounds = bounds_of(model, measure, rtol, self._method, all_states, query.negated)
        self.methods |= dict.fromkeys(bounds.found.method.split(" + "))
        if bounds.obstacle or not (all_states and query.budgets):
            return bounds
        own = {x: getattr(bounds.found, x)[: self._chain.n_states] for x in _ARRAYS}
        return Bounds(replace(bounds.found, **own))

    def _filter(self, node: Expression, states: Ints | None) -> Interval:
        (inner, where), operation = node.args, node.value
        if operation in ("print", "printall"):
            return self._at(inner, states)
        if operation == "range":
            raise InputError("a range is two values; ask for filter(min, ...) and filter(max, ...)")
        (chosen,) = np.nonzero(self._one_chain().states(self._states(where)))
        if not chosen.size and operation in (*OF_CONDITIONS, "sum"):
            return Interval.point({"forall": True, "exists": False}.get(operation, 0.0))
        if not chosen.size or (operation == "state" and chosen.size > 1):
            raise InputError(f"the filter {operation} cannot take {chosen.size:,} states")
        if operation == "first" and isinstance(self._chain, PrismChain) and self._chain.variables:
            chosen = chosen[np.lexsort([x[chosen] for x in self._chain.variables.values()][::-1])]
        chosen = chosen[:1] if operation == "first" else chosen
        found = Interval(*(np.broadcast_to(end, chosen.size) for end in self._at(inner, chosen)))
        if is_logical(found.low) and operation in OF_NUMBERS:
            raise InputError(f"the filter {operation} takes numbers, not a condition")
        if not operation.startswith("arg"):
            return _reduced(operation, found)
        best = _reduced(operation[3:], found)
        nearest = chosen[(found.low <= best.high) & (found.high >= best.low)]
        return Interval.point(np.isin(self._starts if states is None else states, nearest))


def _reduced(operation: str, found: Interval) -> Interval:
    if operation in OF_CONDITIONS:
        gather: Any = {"count": np.sum, "forall": np.all, "exists": np.any}[operation]
        return Interval(*(gather(condition(end)) for end in found))
    if operation not in ("sum", "avg"):
        return Interval(*((np.max if operation == "max" else np.min)(end) for end in found))
    total = Interval(_sum(found.low, -math.inf), _sum(found.high, math.inf))
    return total if operation == "sum" else operated("/", [total, Interval.point(found.low.size)])


def _sum(terms: Any, toward: float) -> float:
    """Rounded in one direction."""
    if not np.isfinite(rough := float(np.sum(terms, dtype=float))):
        return toward if math.isnan(rough) else rough
    total = math.fsum(terms)
    return math.nextafter(total, toward) if math.fsum([*terms, -total]) else total


def _middle(lower: Any, upper: Any) -> Any:
    with np.errstate(invalid="ignore"):
        return np.where(lower == upper, lower, lower + (upper - lower) / 2)


def _log(x: Any) -> Any:
    with np.errstate(divide="ignore"):
        return np.log(np.abs(x))
