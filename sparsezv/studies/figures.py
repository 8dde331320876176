"""The figures of dependability.

With ``U`` the long-run share of time that is down and ``F`` the long-run number of failures in a
unit of time, the mean up time is ``(1 - U) / F`` and the mean down time ``U / F``. A failure is a
move from an up state to a down state.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from sparsezv import measures
from sparsezv.chain import States
from sparsezv.errors import (
    InputError,
    OutOfTimeError,
    SolveError,
    positive_number,
    unknown,
)
from sparsezv.exact.solution import Bounds, Solution, between, complement, quotient
from sparsezv.properties import Property, asked_in, context_of
from sparsezv.routes.options import FAIR, Options
from sparsezv.routes.study import Study
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.progress import grace, time_limit

from .subject import Subject, checked, sides, time_unit

_HOURS_IN_A_YEAR = 8760
#: With their units, in which {} is that of time.
LONG_RUN = {
    "unavailability": "",
    "failure frequency": "per {}",
    "mean up time": "{}",
    "mean down time": "{}",
    "downtime per year": "h",
}
OF_A_MISSION = {"expected failures": "", "expected downtime": "{}", "interval availability": ""}
NAMES = LONG_RUN | OF_A_MISSION
_GREATEST = {"unavailability": 1, "interval availability": 1, "downtime per year": _HOURS_IN_A_YEAR}


class UndefinedError(InputError):
    """A mean up or down time, where there are no failures in the long run."""


@dataclass(frozen=True, eq=False)
class Figure:
    """One of the results of `dependability`, as a measure for the other studies.

    `name` is that of the result, such as "failure frequency" or "expected_failures".
    """

    name: str
    _: KW_ONLY
    mission: float | None = None
    down: States | None = None
    point: Mapping[str, float] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if (name := spelt(self.name)) not in NAMES:
            raise unknown("figure", str(self.name), NAMES)
        object.__setattr__(self, "name", name)
        if (name in OF_A_MISSION) != (self.mission is not None):
            need = "needs a" if self.mission is None else "is for the long run, and takes no"
            raise InputError(f'"{name}" {need} mission time (--times; mission= in Python)')
        if self.mission is not None:
            positive_number(self.mission, "the mission time")

    @property
    def text(self) -> str:
        return self.name

    def unit(self, model: Subject) -> str:
        return NAMES[self.name].format(time_unit(model))


def spelt(name: Any) -> str:
    return " ".join(str(name).lower().replace("_", " ").replace("-", " ").split())


def asked_of(model: Subject, measure: Any, time: float | None = None) -> Property | Figure:
    """A model's own property hides a figure of its name."""
    context = context_of(model)
    if isinstance(measure, str) and spelt(measure) in NAMES and measure not in context.named:
        return Figure(measure, mission=time if spelt(measure) in OF_A_MISSION else None)
    return measure if isinstance(measure, Figure) else asked_in(context, measure, time)


def figures(
    names: Iterable[str], times: Sequence[float], down: States | None, point: Mapping[str, float]
) -> list[Figure]:
    """One of a mission comes for each of `times`. `point` is as in a `Property`."""
    missions: Sequence[float | None] = [x for x in times if x] or [None]
    found = [
        Figure(name, mission=time, down=down)
        for name in map(spelt, names)
        for time in (missions if name in OF_A_MISSION else [None])
    ]
    for figure in found:
        object.__setattr__(figure, "point", point)
    return found


def measures_of(model: Subject, asked: Figure) -> dict[str, measures.Measure]:
    """What a figure is made of."""
    has_time = asked.name not in ("failure frequency", "expected failures")
    parts = {"time down": False} if has_time else {}
    parts |= {"failures": True} if not has_time or asked.name.startswith("mean") else {}
    return {name: _measure(model, asked, True, counted) for name, counted in parts.items()}


def main_measure(model: Subject, asked: Figure) -> measures.Measure:
    return next(iter(measures_of(model, asked).values()))


def _measure(model: Subject, asked: Figure, is_down: bool, counted: bool) -> measures.Measure:
    """The time on one side, or the number of failures."""
    states = sides(model, asked.down)[not is_down]
    if not (counted or asked.mission):
        return measures.LongRun(states)
    return measures.Outages(states, counted, asked.mission or math.inf)


def _may_gain(known: Bounds, options: Options) -> bool:
    """From being solved again."""
    if known.obstacle:
        return isinstance(known.obstacle, OutOfTimeError)
    return not options.is_lenient and bool(Bounds.judged(known.found, options.rtol).obstacle)


class Ledger:
    """The figures of one study. What several are made of is solved once."""

    def __init__(self, study: Study, options: Options) -> None:
        self._study, self._model, self._options = study, checked(study.model), options
        self._known: dict[tuple[int, bool, bool, float], tuple[Any, Bounds]] = {}

    def bounds(self, asked: Figure) -> Bounds:
        """Like `Study.bounds`, this raises no `SolveError`."""
        widest = between(0, _GREATEST.get(asked.name, math.inf), "")
        try:
            with time_limit(self._options.timeout):
                return Bounds(widest).narrowed(self._combined(asked))
        except SolveError as error:
            return Bounds(widest, error.plain())

    def _combined(self, asked: Figure) -> Bounds:
        """In interval arithmetic, from whatever is proved of the measures that it is made of."""
        obstacles, options = list[SolveError](), self._options

        def part(is_down: bool, counted: bool, share: float) -> Solution:
            """With its `share` of the tolerance."""
            inner = options.but(rtol=options.rtol * share, timeout=None)
            key = id(asked.down), is_down, counted, asked.mission or math.inf
            if key not in self._known or _may_gain(self._known[key][1], inner):
                with grace():  # so that one part is not lost with the next
                    measure = _measure(self._model, asked, is_down, counted)
                bounds = self._study.bounds_on(measure, inner)
                bounds = self._known[key][1].narrowed(bounds) if key in self._known else bounds
                self._known[key] = asked.down, bounds  # which keeps its id in use
            found, obstacle = self._known[key][1]
            obstacles.extend([obstacle] if obstacle else [])
            return found

        def fraction(is_down: bool, share: float = 0.95) -> Solution:
            """One minus a small share keeps all its digits, and saves a solve."""
            if not is_down and (other := fraction(True)).upper <= share / 2:
                return complement(other)
            found = part(is_down, False, share)
            return quotient(found, asked.mission) if asked.mission else found

        match asked.name:
            case "unavailability" | "interval availability":
                found = fraction(asked.name == "unavailability")
            case "failure frequency" | "expected failures" | "expected downtime":
                found = part(True, asked.name != "expected downtime", 0.95)
            case "downtime per year":
                found = quotient(fraction(True), 1 / _HOURS_IN_A_YEAR)
            case _:
                above = fraction(asked.name == "mean down time", 0.6)
                spent = min(0.6, (above.log_upper - above.log_lower) / options.rtol)
                if (frequency := part(True, True, 0.95 - spent)).log_upper == -math.inf:
                    raise UndefinedError(
                        f"there are no failures in the long run, and so no {asked.name}"
                    )
                found = quotient(above, frequency)
        is_excused = options.is_lenient and not obstacles
        return Bounds.judged(
            found, 3 * FAIR if is_excused else options.rtol, next(iter(obstacles), None)
        )


@dataclass(frozen=True, eq=False)
class Dependability(Shown):
    """Each is a `Solution`, in the model's unit of time; but `downtime_per_year` is in hours.

    The mean times are None if there are no failures in the long run, and the last three without a
    mission.
    """

    unavailability: Solution
    failure_frequency: Solution
    mean_up_time: Solution | None
    mean_down_time: Solution | None
    downtime_per_year: Solution
    expected_failures: Solution | None
    expected_downtime: Solution | None
    interval_availability: Solution | None

    def _table(self) -> Table:
        found = {spelt(x.name): getattr(self, x.name) for x in fields(self)}
        rows = [(name, *x.digits()) for name, x in found.items() if x]
        return Table(("figure", "value", "lower", "upper"), rows)


def dependability(
    model: Subject,
    mission: float | None = None,
    *,
    down: States | None = None,
    rtol: float = 1e-8,
    timeout: float | None = None,
) -> Dependability:
    """How often a model fails and for how long, with proved bounds: in the long run, and over a
    `mission` time from the start.

    `down` is a label or a condition; by default the label "down" or "failed".

    Examples
    --------
    >>> pair = zv.System([zv.Component("pump", count=2, mttf=1000, mttr=2)], "working(pump) == 0")
    >>> round(zv.studies.dependability(pair).mean_down_time.value, 6)
    1.0
    """
    ledger = Ledger(Study(checked(model)), Options(rtol))
    found: dict[str, Any] = dict.fromkeys(NAMES)
    wanted = [Figure(name, down=down) for name in LONG_RUN]
    wanted += [Figure(x, mission=mission, down=down) for x in OF_A_MISSION if mission is not None]
    with time_limit(timeout):
        for figure in wanted:
            with suppress(UndefinedError):
                bounds = ledger.bounds(figure)
                obstacle = bounds.obstacle and type(bounds.obstacle)(
                    f"{figure.name}: {bounds.obstacle}"
                )
                found[figure.name] = Bounds(bounds.found, obstacle).answer()
    return Dependability(*found.values())
