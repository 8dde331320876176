"""The figures of dependability.

With ``U`` the long-run share of time that is down and ``F`` the long-run number of failures in a
unit of time, the mean up time is ``(1 - U) / F`` and the mean down time ``U / F``. A failure is a
move from an up state to a down state.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cache
from typing import Any

from sparsezv import measures
from sparsezv.chain import Chain, States
from sparsezv.errors import InputError, positive_number, unknown, whole_number
from sparsezv.exact.outages import Outages, on_chain
from sparsezv.exact.solution import Solution, certified, complement, quotient
from sparsezv.linalg.solver import log_tolerance
from sparsezv.models import entering
from sparsezv.models.components.system import System
from sparsezv.models.solving import solve
from sparsezv.models.trees.tree import FaultTree
from sparsezv.models.unbuilt import Effort
from sparsezv.properties import Property, asked_in, context_of
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.progress import time_limit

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


class Ledger:
    """The figures of one model. What several are made of is solved once."""

    def __init__(self, model: Subject, effort: Effort) -> None:
        log_tolerance(effort.rtol)
        self.model, self._rtol = model, effort.rtol
        most = None if effort.max_states is None else whole_number(effort.max_states, "max_states")
        self._effort = effort._replace(rtol=effort.rtol / 3, max_states=most)
        self._parts: dict[int, tuple[Any, Callable[..., Solution]]] = {}

    def value(self, asked: Figure) -> Solution:
        part, time = self._part_for(asked.down), asked.mission or math.inf

        def share(is_down: bool) -> Solution:
            """One minus a share below a half keeps all its digits, and saves a solve."""
            if not is_down and (other := share(True)).upper <= 0.5:
                return complement(other)
            found = part(is_down, False, time)
            return found if time == math.inf else quotient(found, time)

        match asked.name:
            case "unavailability" | "interval availability":
                found = share(asked.name == "unavailability")
            case "failure frequency" | "expected failures" | "expected downtime":
                found = part(True, asked.name != "expected downtime", time)
            case "downtime per year":
                found = quotient(share(True), 1 / _HOURS_IN_A_YEAR)
            case _:
                if (frequency := part(True, True, time)).log_upper == -math.inf:
                    raise UndefinedError(
                        f"there are no failures in the long run, and so no {asked.name}"
                    )
                found = quotient(share(asked.name == "mean down time"), frequency)
        return certified(found, self._rtol)

    def _part_for(self, down: States | None) -> Callable[..., Solution]:
        def part(is_down: bool, counted: bool, time: float) -> Solution:
            return _outages(self.model, Outages(both[not is_down], counted, time), self._effort)

        both = sides(self.model, down)
        return self._parts.setdefault(id(down), (down, cache(part)))[1]


def _outages(model: Subject, asked: Outages, effort: Effort) -> Solution:
    if not asked.counted and asked.horizon == math.inf:
        return solve(model, measures.LongRun(asked.states), **effort._asdict())
    if isinstance(model, Chain):
        return on_chain(model, asked, effort.rtol)
    if isinstance(model, System | FaultTree):
        return model._outages(asked, effort)
    if effort.max_states or not model._fits:
        return entering.from_a_part(model, asked, effort)
    return on_chain(model.chain(), asked, effort.rtol)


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
    """
    ledger = Ledger(checked(model), Effort(rtol))
    found: dict[str, Any] = dict.fromkeys(NAMES)
    wanted = [Figure(name, down=down) for name in LONG_RUN]
    wanted += [Figure(x, mission=mission, down=down) for x in OF_A_MISSION if mission is not None]
    with time_limit(timeout):
        for figure in wanted:
            with suppress(UndefinedError):
                found[figure.name] = ledger.value(figure)
    return Dependability(*found.values())
