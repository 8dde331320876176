"""`solve` and `curve`: the door through which bounds leave, as an answer or in an error."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from sparsezv.exact.curves import Curve, at_time, checked_times
from sparsezv.exact.solution import Bounds, Solution
from sparsezv.properties import Property, Question, asked_in, context_of

from .options import Options
from .route import Model
from .study import Study


def solve(
    model: Model,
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
        is too much, the bounds come from a truncation.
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
        In seconds, for all the work.
    max_states
        Build no more than these of a model that is not built. By default memory is the limit.
    drift
        For a mean time or a long-run mean from a truncation: an expression that is 0 or more, and
        falls at a mean rate of 1 or more until the start or the target is reached. It is checked
        only in the states that are built. A `System` needs none.

    Raises
    ------
    SolveError
        If the tolerance cannot be certified. It carries the best bounds.

    Examples
    --------
    >>> pair = zv.System([zv.Component("pump", count=2, mttf=1000, mttr=2)], "working(pump) == 0")
    >>> found = zv.solve(pair, 'T=? [ F "down" ]')
    >>> found.lower <= 251500 <= found.upper
    True
    """
    options = Options(rtol, method, all_states, timeout, max_states, drift)
    return Study(model).bounds_on(asked_in(context_of(model), measure), options).answer()


def curve(
    model: Model,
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

    Raises
    ------
    SolveError
        If a value cannot be certified. It carries the best bounds at all the times, as arrays.

    Examples
    --------
    >>> lamp = zv.System([zv.Component("lamp", failure_rate=1)], "failed(lamp) == 1")
    >>> zv.curve(lamp, 'P=? [ F<=T "down" ]', [1, 2]).values.round(4)
    array([0.6321, 0.8647])
    """
    times, options = checked_times(times), Options(rtol, timeout=timeout, max_states=max_states)
    asked = asked_in(context_of(model), measure, float(times.max()))
    points = along(Study(model), asked, times.tolist(), options)
    found = Curve.of(asked.text, times, [x.found for x in points])
    if obstacle := next((x.obstacle for x in points if x.obstacle), None):
        raise obstacle.within(found.lower, found.upper)
    return found


def along(study: Study, asked: Property, times: Sequence[float], options: Options) -> list[Bounds]:
    return study.bounds([at_time(asked, time) for time in times], options)
