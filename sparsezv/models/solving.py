"""The entry points that take any kind of model."""

from numpy.typing import ArrayLike

from sparsezv.chain import Chain, Mission
from sparsezv.errors import InputError
from sparsezv.exact import curves
from sparsezv.exact import solve as exact
from sparsezv.exact.curves import Curve
from sparsezv.exact.solution import Solution
from sparsezv.exact.thresholds import decided
from sparsezv.linalg.solver import log_tolerance
from sparsezv.properties import Question, property_of
from sparsezv.runtime.progress import time_limit

from . import likely
from .system import System


def solve(
    model: Chain | Mission | System,
    measure: Question,
    *,
    rtol: float = 1e-8,
    method: str = "auto",
    all_states: bool = False,
    timeout: float | None = None,
) -> Solution:
    """The value of a measure, with proved bounds.

    Parameters
    ----------
    model
        A `System` is built first. If it is too large, a reach probability is bounded from its
        likely part.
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

    Raises
    ------
    SolveError
        If the tolerance cannot be certified. It carries the best bounds.
    """
    if not isinstance(model, System):
        return exact.solve(model, measure, rtol, method, all_states, timeout)
    log_tolerance(rtol)
    with time_limit(timeout):
        asked = property_of(measure, model.constants, "ctmc")
        if model._fits:
            return exact.solve(model.chain(), asked, rtol, method, all_states, None)
        if all_states:
            raise InputError("the model is too large to have a value for each state")
        found = likely.solve(model, asked.measure, rtol)
        return (
            decided(found, *asked.threshold, lambda _: found, lambda: None)
            if asked.threshold
            else found
        )


def curve(
    model: Chain | Mission | System,
    measure: Question,
    times: ArrayLike,
    *,
    rtol: float = 1e-8,
    timeout: float | None = None,
) -> Curve:
    """The value of a measure with each of `times` as its time bound, in one pass.

    A property may have any bound, or none. If it is written in ``T``, as in
    ``'P=? [ F[1,T] "down" ]'``, each time is the value of ``T``.
    """
    times = curves.checked_times(times)
    if not isinstance(model, System):
        return curves.curve(model, measure, times, rtol, timeout)
    with time_limit(timeout):
        if model._fits:
            return curves.curve(model.chain(), measure, times, rtol, None)
        asked = property_of(measure, model.constants, "ctmc", float(times.max()))
        points = [solve(model, curves.at_time(asked, time), rtol=rtol) for time in times.tolist()]
        return Curve.of(asked.text, times, points)
