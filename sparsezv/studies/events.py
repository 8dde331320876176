"""The importance of the units of a system, or of the labels of any chain.

``Q1`` and ``Q0`` (see `ranking`) are the probabilities of being down given that one unit is
failed, and given that it works. Identical units are not told apart, so a given one is failed with
probability ``f = failed / units`` in a state. Then ``Q1 = E[f; down] / E[f]``, and ``Q0`` likewise
with ``1 - f``.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, States
from sparsezv.errors import InputError
from sparsezv.exact.curves import state_probabilities
from sparsezv.expressions.syntax import Expression
from sparsezv.models.components.state import named, number
from sparsezv.models.components.system import System
from sparsezv.models.trees.tree import FaultTree
from sparsezv.routes.build import chain_if_small
from sparsezv.routes.options import Options
from sparsezv.routes.route import SECOND
from sparsezv.routes.study import Study
from sparsezv.runtime.progress import time_limit
from sparsezv.runtime.types import Floats

from .periodic import distribution_at, periodic_of
from .ranking import Importance, Ranked, difference, ranked
from .subject import Subject, checked, sides, telling_time

_RTOL, _ROUGH = 1e-10, 1e-7


def importance(
    model: Subject,
    time: float | None = None,
    *,
    down: States | None = None,
    timeout: float | None = None,
) -> Ranked:
    """How much each event of a tree, unit of a system, or label of another chain matters to being
    down at `time`. These figures carry no proved bounds.

    By default the time is the long run under repair, and otherwise the mean time to failure.
    """
    model = checked(model)
    with time_limit(timeout):
        if isinstance(model, FaultTree):
            if down not in (None, "down", "failed", model.top):
                raise InputError("in a fault tree, importance is for the top event")
            return model.importance(time)
        condition = sides(model, down)[0]
        time = telling_time(model, condition, time)
        if isinstance(model, System) and not (model._schedule or chain_if_small(model, SECOND)):
            return _of_an_unbuilt_system(model, condition, time)
        chain, p = _distribution(model, time)
        is_down = chain.states(condition)
        top = float(p @ is_down)
        rows = (
            _row(name, top, [p @ (x * y) for x in (f, 1 - f) for y in (is_down, 1)], _RTOL)
            for name, f in _events(model, chain, is_down)
        )
        return ranked(time, top, filter(None, rows))


def _distribution(model: Subject, time: float) -> tuple[Chain, Floats]:
    if isinstance(model, System) and model._schedule:
        periodic = periodic_of(Study(model))
        return periodic.chain, distribution_at(periodic, time)
    chain = model if isinstance(model, Chain) else model.chain()
    return chain, state_probabilities(chain, time, _RTOL if time == math.inf else 1e-8).values


def _events(model: Subject, chain: Chain, is_down: Any) -> Iterator[tuple[str, Floats]]:
    if isinstance(model, System):
        yield from ((name, chain.evaluate(x)) for name, x in _shares(model).items())
        return
    for name, mask in chain.labels.items():
        if not (np.array_equal(mask, is_down) or name in ("init", "deadlock")):
            yield name, mask.astype(float)


def _shares(system: System) -> dict[str, Expression]:
    """Of the units of each component that are failed, in each mode. Borrowed units count."""
    shares = {}
    for name, fault in system._state.faults.items():
        own = [named(f"{x}({fault.component.name})") for x in ("failed", "working")]
        shares[name] = Expression("/", (named(f"failed({name})"), Expression("+", tuple(own))))
    return shares


def _of_an_unbuilt_system(system: System, down: Expression, time: float) -> Ranked:
    def mean(*factors: Expression) -> float:
        bounded = (
            Expression("min", (Expression("max", (x, number(0))), number(1))) for x in factors
        )
        earning = replace(system, rewards={"": Expression("*", (number(1), *bounded))})  # type: ignore[dict-item]
        measure = measures.LongRun(reward="") if time == math.inf else measures.Instant("", time)
        return Study(earning).value(measure, Options(_ROUGH)).value

    at_the_time = (
        measures.LongRun(down)
        if time == math.inf
        else measures.Reach(down, start=time, horizon=time)
    )
    top, rows = Study(system).value(at_the_time, Options(_ROUGH)).value, []
    for name, f in _shares(system).items():
        rest = Expression("-", (number(1), f))
        both, failed = mean(f, down), mean(f)
        spared = top - both if both < top / 2 else mean(rest, down)
        rows.append(_row(name, top, [both, failed, spared, 1 - failed], _ROUGH))
    return ranked(time, top, filter(None, rows))


def _row(name: str, top: float, p: list[Any], rtol: float) -> Importance | None:
    """`p` are the probabilities that the unit is failed, while down and at all; then that it
    works."""
    both, failed, spared, working = p
    if not (failed and working and top):
        return None
    worse, left = both / failed, spared / working
    birnbaum = difference(worse, left, rtol)
    return Importance.of(name, birnbaum, failed * birnbaum / top, worse / top, left / top)
