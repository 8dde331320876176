"""The entry points that take any kind of model."""

from dataclasses import replace

from numpy.typing import ArrayLike

from sparsezv.chain import Chain
from sparsezv.errors import InputError, whole_number
from sparsezv.exact import curves, formulas
from sparsezv.exact.curves import Curve
from sparsezv.exact.solution import Solution
from sparsezv.linalg.solver import log_tolerance
from sparsezv.mission import Mission
from sparsezv.properties import Property, Question, asked_in, context_of
from sparsezv.properties.formulas import Formula
from sparsezv.runtime.progress import time_limit

from .unbuilt import Effort, Unbuilt


def solve(
    model: Chain | Mission | Unbuilt,
    measure: Question,
    *,
    rtol: float = 1e-8,
    method: str = "auto",
    all_states: bool = False,
    timeout: float | None = None,
    max_states: int | None = None,
    drift: str | None = None,
) -> Solution:
    """The value of a measure, with proved bounds.

    Parameters
    ----------
    model
        Of a `System`, or a model from `load_model`, as much is built as the measure needs. If that
        is too much, the bounds come from its likely part.
    measure
        A property string, such as ``'P=? [ F<=100 "down" ]'``, or one of `sparsezv.measures`.
    rtol
        ``upper - lower <= rtol * abs(value)``. Where rewards have both signs, it is relative to
        the sum of gains and losses.
    method
        "auto", "gauss-seidel", "krylov", "amg", "newton", "elimination", "cholmod" or
        "regeneration". It applies to linear systems, not to time bounds.
    all_states
        Also give the value from each state, each to the tolerance.
    timeout
        In seconds.
    max_states
        Build no more than these of a model that is not built. By default memory is the limit.
    drift
        For a mean time or a long-run mean from a likely part: an expression that is 0 or more, and
        falls at a mean rate of 1 or more until the start or the target is reached. It is checked
        only in the states that are built. A `System` needs none.

    Raises
    ------
    SolveError
        If the tolerance cannot be certified. It carries the best bounds.
    """
    log_tolerance(rtol)
    with time_limit(timeout):
        asked = asked_in(context_of(model), measure)
        if not isinstance(model, Unbuilt):
            return formulas.answer(model, asked, rtol, method, all_states)
        if all_states:
            return formulas.answer(model._whole(hidden=True), asked, rtol, method, True)
        return model._answer(asked, Effort(rtol, method, _limit(max_states), drift))


def _limit(max_states: int | None) -> int | None:
    return None if max_states is None else whole_number(max_states, "max_states")


def curve(
    model: Chain | Mission | Unbuilt,
    measure: Question,
    times: ArrayLike,
    *,
    rtol: float = 1e-8,
    timeout: float | None = None,
    max_states: int | None = None,
) -> Curve:
    """The value of a measure with each of `times` as its time bound, in one pass.

    A property may have any bound, or none. If it is written in ``T``, as in
    ``'P=? [ F[1,T] "down" ]'``, each time is the value of ``T``.
    """
    times = curves.checked_times(times)
    with time_limit(timeout):
        asked = asked_in(context_of(model), measure, float(times.max()))
        if isinstance(asked.measure, Formula):
            points = [
                solve(model, at_time(asked, time), rtol=rtol, max_states=max_states)
                for time in times.tolist()
            ]
            return Curve.of(asked.text, times, points)
        if isinstance(model, Unbuilt):
            return model._curve(asked, times, Effort(rtol, "auto", _limit(max_states), None))
        return curves.curve(model, asked, times, rtol, None)


def at_time(asked: Property, time: float) -> Property:
    """The property with `time` as its ``T``, or else as its time bound."""
    if not isinstance(asked.measure, Formula):
        return curves.at_time(asked, time)
    if not asked.at:
        raise InputError("write T in the formula where the time belongs")
    return replace(asked, measure=asked.at(time))
