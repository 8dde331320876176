"""Transient analysis of a chain: a measure at many times, and the distribution at one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, SolveError
from sparsezv.linalg import extended
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.matrices import real_array
from sparsezv.linalg.minimal import CertifiedVector
from sparsezv.linalg.solver import Log, log_tolerance
from sparsezv.linalg.transient.bracket import Bracket
from sparsezv.linalg.transient.evolve import evolve
from sparsezv.linalg.transient.series import Request
from sparsezv.linalg.transient.stepping import Dynamics
from sparsezv.mission import Mission
from sparsezv.properties import Property, first_chain
from sparsezv.properties.formulas import Formula
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.progress import time_limit
from sparsezv.runtime.types import Floats

from . import timed
from .phases import plan_of, steps_or_time
from .solution import Bounds, Solution, at_most_one
from .solve import bounds_of, bracketed, without_outages
from .stationary import stationary

_TINY_ENTRY = 1e-280  # above it, what underflows in a step is below the rounding
_LOG_NEGLIGIBLE = -1400.0  # about the square of the least double
HAS_HORIZON = measures.Reach | measures.Stay | measures.Cumulative | measures.Instant


@dataclass(frozen=True, eq=False)
class Curve(Shown):
    """A certified value at each of `times`. `points` has the full solutions."""

    title: str
    times: Floats
    values: Floats
    lower: Floats
    upper: Floats
    points: tuple[Solution, ...]

    @classmethod
    def of(cls, title: str, times: Floats, points: list[Solution]) -> "Curve":
        values, lower, upper = np.array([(x.value, x.lower, x.upper) for x in points]).T
        return cls(title, times, values, lower, upper, tuple(points))

    def _table(self) -> Table:
        rows = [
            (time, *x.digits()) for time, x in zip(self.times.tolist(), self.points, strict=True)
        ]
        return Table(
            ["time", "value", "lower", "upper"], rows[:100], ["..."] * (len(rows) > 100), self.title
        )

    def __repr__(self) -> str:
        shown = (np.array2string(x, threshold=8, separator=", ") for x in (self.times, self.values))
        return "Curve(times={}, values={})".format(*shown)


def checked_times(times: ArrayLike) -> Floats:
    times = real_array(times, "times")
    if times.ndim != 1 or not times.size:
        raise InputError("times must be a list of at least one time")
    for time in times.tolist():
        measures.check_time(time)
    return times


def at_time(asked: Property, time: float) -> Property:
    """The property with `time` as its ``T``, or else as its time bound."""
    if isinstance(measure := asked.measure, Formula):
        if not asked.at:
            raise InputError("write T in the formula where the time belongs")
        return replace(asked, measure=asked.at(time))
    if isinstance(measure, measures.Reward) and measure.stop is measure.g is None:
        measure = measures.Cumulative(measure.f, 0, discount=measure.discount, beta=measure.beta)
    if not isinstance(measure, HAS_HORIZON):
        raise InputError(f"{type(measure).__name__} has no time bound to vary")
    if asked.at:
        return replace(asked, measure=asked.at(time))
    if isinstance(measure, measures.Reach | measures.Stay) and 0 < measure.start == measure.horizon:
        return replace(asked, measure=replace(measure, start=time, horizon=time))
    return replace(asked, measure=replace(measure, horizon=time))


def along(
    model: Chain | Mission, each: Sequence[measures.Measure], rtol: float
) -> Iterator[Bounds]:
    """Of measures that differ only in their finite horizon: in one pass, if they have one phase."""
    if isinstance(model, Chain) and all(map(_is_at_one_time, each)):
        inside = model.states(vars(each[0])["target"]).astype(float)
        instants = [measures.Instant(inside, vars(x)["horizon"]) for x in each]
        yield from (Bounds(at_most_one(x), y) for x, y in along(model, instants, rtol))
        return
    if isinstance(model, Mission) or not all(map(_has_one_phase, each)):
        yield from (bounds_of(model, measure, rtol) for measure in each)
        return
    durations = np.array([steps_or_time(model, vars(x)["horizon"]) for x in each])
    plan, log = plan_of(*without_outages(model, each[int(durations.argmax())])), Log()
    timed.require_reachable(rtol)
    parts = [timed.at_start(part, durations, log_tolerance(rtol), log) for part in plan.parts()]
    yield from (bracketed(list(point), [], plan, rtol, log) for point in zip(*parts, strict=True))


def _is_at_one_time(measure: measures.Measure) -> bool:
    is_plain = (
        isinstance(measure, measures.Reach) and measure.avoid is None and not measure.after_step
    )
    return is_plain and vars(measure)["start"] == vars(measure)["horizon"] > 0


def _has_one_phase(measure: measures.Measure) -> bool:
    return not (getattr(measure, "start", 0) or getattr(measure, "after_step", False))


def state_probabilities(chain: Chain, time: float, rtol: float = 1e-8) -> CertifiedVector:
    """At a time, or in the long run, for work that goes on from them."""
    try:
        if time == math.inf:
            return stationary(chain, rtol=rtol)
        return distribution(chain, time, rtol=rtol)
    except SolveError as error:
        raise error.plain() from None


def distribution(
    model: Chain | Mission, time: float, *, rtol: float = 1e-8, timeout: float | None = None
) -> CertifiedVector:
    """The probability of each state at `time`, each to the relative tolerance.

    An entry may be too small for that, though only below 1e-280. Its bounds then still hold, but
    are further apart, and its value is only a lower estimate, perhaps 0.
    """
    measures.check_time(time)
    start = Enclosure.of(first_chain(model).initial)
    phases, log = plan_of(model, measures.Instant(0.0, time)).phases, Log()
    now, states = Bracket.of(start / start.total()), np.arange(len(start))
    tol = log_tolerance(rtol) / len(phases)
    try:
        with time_limit(timeout):
            timed.require_reachable(rtol)
            for problem, duration in phases:
                dynamics = Dynamics(problem.chain.matrix, problem.chain.kind == "dtmc")
                request = Request(np.array([duration]), False, states, tol, _LOG_NEGLIGIBLE)
                (later,) = evolve(
                    dynamics, problem.active, now.kept, request, log.ran, forward=True
                )
                now = later.widened(np.logaddexp.reduce(now.log_gap))
    except SolveError as error:
        raise error.within(np.zeros(states.size), np.ones(states.size)) from None
    (lower, upper), whole = now.bounds(), now.enclosure()
    if not (now.kept.meets(rtol) and whole[upper > _TINY_ENTRY].meets(rtol)):
        raise log.failure(rtol).within(lower, upper)
    # Where the gap is small beside the value, it is part of the relative error.
    upper = np.minimum(np.minimum(upper, np.where(now.kept.values == 0, 1, whole.bounds()[1])), 1)
    values = np.minimum(now.kept.floats(), 1)
    return CertifiedVector(values, lower, upper, extended.log(now.kept.values), log.summary())
