"""The importance of the units of a system, or of the labels of any chain.

``Q1`` and ``Q0`` (see `ranking`) are the probabilities of being down given that one unit is
failed, and given that it works. Identical units are not told apart, so a given one is failed with
probability ``f = failed / units`` in a state. Then ``Q1 = E[f; down] / E[f]``, and ``Q0`` likewise
with ``1 - f``.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, States
from sparsezv.errors import InputError, SolveError, SparseZVWarning
from sparsezv.exact.curves import state_probabilities
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.models.components.state import named
from sparsezv.models.components.system import System
from sparsezv.models.trees.tree import FaultTree
from sparsezv.routes.build import chain_if_small
from sparsezv.routes.options import FAIR, GOOD, Options
from sparsezv.routes.route import FREE, SECOND
from sparsezv.routes.study import Study
from sparsezv.runtime.progress import time_limit
from sparsezv.runtime.types import Floats
from sparsezv.statespace.numbering import MAX_STATES

from .approximation import Approximation
from .periodic import distribution_at, periodic_of
from .ranking import Importance, Ranked, difference, ranked
from .subject import Subject, checked, sides, telling_time

_RTOL = 1e-10  # of a chain that is built; differences of such values still have some digits
_LEADING = 10  # a lesser Birnbaum value is held to the tolerance of the least of so many


def importance(
    model: Subject,
    time: float | None = None,
    *,
    down: States | None = None,
    timeout: float | None = None,
    rtol: float | None = None,
) -> Ranked:
    """How much each event of a tree, unit of a system, or label of another chain matters to being
    down at `time`. These figures carry no proved bounds.

    By default the time is the long run under repair, and otherwise the mean time to failure.

    A system that is too large to build is truncated, and the truncation is doubled until no
    Birnbaum value moves by more than `rtol` times itself or the tenth greatest. By default that is
    0.3%, or less where that is quick.
    """
    return importance_in(Study(checked(model)), time, down, Options.of(rtol, timeout=timeout))


def importance_in(
    study: Study, time: float | None, down: States | None, options: Options
) -> Ranked:
    model = checked(study.model)
    with time_limit(options.timeout):
        if isinstance(model, FaultTree):
            if down not in (None, "down", "failed", model.top):
                raise InputError("in a fault tree, importance is for the top event")
            return model.importance(time)
        condition = sides(model, down)[0]
        time = telling_time(model, condition, time)
        is_built = not options.max_states and chain_if_small(model, SECOND)
        if isinstance(model, System) and not (model._schedule or is_built):
            return _of_a_truncation(study, model, condition, time, options)
        return _ranked(model, *_distribution(model, time), condition, time, _RTOL)


def _ranked(model: Subject, chain: Chain, p: Floats, down: Any, time: float, rtol: float) -> Ranked:
    while_down = p * (is_down := chain.states(down))
    top = float(while_down.sum())
    rows = (
        _row(name, top, [x @ y for x in (f, 1 - f) for y in (while_down, p)], rtol)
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


def _of_a_truncation(
    study: Study, system: System, down: Expression, time: float, options: Options
) -> Ranked:
    """A unit that seldom fails needs states of its own. So the flow into a state counts by what it
    can change in the relative error of any unit that is failed there."""
    at_time = (
        measures.Reach(down, start=time, horizon=time)
        if time < math.inf
        else measures.LongRun(down)
    )
    rough = options.but(rtol=max(options.rtol, 10 * GOOD), is_lenient=True, timeout=None)
    approximation, aim = (
        Approximation(study, at_time, rough),
        3 * GOOD if options.is_lenient else options.rtol,
    )
    projection, weights, before = approximation.projection, None, dict[str, float]()
    shares = {name: system._amount(x) for name, x in _shares(system).items()}
    while True:
        chain, size, moves = approximation.chain(), len(projection), projection.links.moves
        is_whole = not projection.links.leak.any()
        tol = _RTOL if is_whole or moves < FREE / 10 else max(aim / 1000, _RTOL)
        p = state_probabilities(chain, time, tol if time == math.inf else max(tol, 1e-8)).values
        found = _ranked(system, chain, p, down, time, tol)
        now = {row.event: row.birnbaum for row in found.rows}
        least = min(sorted(map(abs, now.values()))[-_LEADING:], default=0.0) or found.value
        change = max(
            (abs(x - before.get(name, math.inf)) / max(abs(x), least) for name, x in now.items()),
            default=math.inf,
        )
        if is_whole or change <= options.rtol or (change <= aim and moves > FREE):
            return found
        if size >= (options.max_states or math.inf) or (options.is_lenient and moves > 3 * SECOND):
            if options.is_lenient and change <= FAIR:
                message = f"the importance still moves by {change:.0%} on {size:,} states"
                warnings.warn(message, SparseZVWarning, stacklevel=2)
                return found
            raise SolveError(
                f"the importance does not settle on {size:,} states; simulate it instead"
            )
        if not weights:
            failed = {name: p @ f for name, f in _events(system, chain, None)}
            scales = {
                x: failed[x] * max(abs(now.get(x, 0)), least) + 1e-12 * found.value for x in shares
            }
            terms = (
                typed.apply("*", y, found.value / scales[x]) for x, y in shares.items() if scales[x]
            )
            weights = typed.total([typed.number(1.0), *terms])
        projection.visits[:] = p * chain.exit_rates()
        projection.grow(2 * size + 64, options.max_states or MAX_STATES, weights)
        before = now


def _row(name: str, top: float, p: list[Any], rtol: float) -> Importance | None:
    """`p` are the probabilities that the unit is failed, while down and at all; then that it
    works."""
    both, failed, spared, working = p
    if not (failed and working and top):
        return None
    worse, left = both / failed, spared / working
    birnbaum = difference(worse, left, rtol)
    return Importance.of(name, birnbaum, failed * birnbaum / top, worse / top, left / top)
