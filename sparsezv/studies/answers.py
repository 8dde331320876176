"""Solving a list of properties, where one that cannot be certified does not cost the others."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from sparsezv.chain import Chain
from sparsezv.errors import InputError, SolveError, SparseZVWarning, located
from sparsezv.exact.curves import Curve, at_time
from sparsezv.exact.solution import Solution
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula
from sparsezv.routes.options import Options
from sparsezv.routes.solving import along
from sparsezv.routes.study import Study
from sparsezv.runtime.display import Table

if TYPE_CHECKING:
    from .figures import Figure, Ledger

Asked: TypeAlias = "Property | Figure"


@dataclass(frozen=True, eq=False)
class Refused(Property):
    """Keeps the place of a property that cannot be read."""

    reason: str = ""


class Answer(NamedTuple):
    asked: Asked
    time: float | None
    outcome: Solution | SolveError = SolveError("not solved")
    unit: str = ""

    def at_its_time(self) -> Asked:
        """A figure has its time already."""
        if isinstance(self.asked, Property) and self.time is not None:
            return at_time(self.asked, self.time)
        return self.asked


def each_or_none(times: Sequence[float]) -> Sequence[float | None]:
    return times or [None]


def _time_of(asked: Asked, time: float | None) -> float | None:
    return time if isinstance(asked, Property) else asked.mission


def heading(asked: Asked, time: float | None = None, point: Mapping[str, Any] | None = None) -> str:
    words = ", ".join(f"{x}={y}" for x, y in (asked.point if point is None else point).items())
    time = _time_of(asked, time)
    return (
        (asked.name or asked.text)
        + (words and f" ({words})")
        + ("" if time is None else f" at {time:g}")
    )


def identity(asked: Asked, time: float | None = None) -> dict[str, Any]:
    fields: dict[str, Any] = {"property": asked.text, "name": asked.name or None}
    fields |= {"time": _time_of(asked, time), "constants": dict(asked.point) or None}
    return {key: value for key, value in fields.items() if value is not None}


def proved_digits(found: Solution) -> tuple[str, str, str]:
    """Of bounds that are wider than the usual tolerance, the value to the digits that they prove,
    and they to two more."""
    gap = found.log_upper - found.log_lower
    if not 1e-8 < gap < math.inf:
        return found.digits()
    size = found.log_value / math.log(10)
    count = max(
        math.floor(size) - math.ceil(size + math.log10(gap)) + 1, 1
    )  # to a unit of the last
    return found.digits(count)[0], *found.digits(count + 2)[1:]


@dataclass
class Answers:
    rows: list[Answer] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)

    def add_all(
        self,
        model: Chain | Unbuilt,
        questions: Sequence[tuple[Asked, Sequence[float]]],
        options: Options,
    ) -> Study:
        """Each question comes with its times. All share the study that is returned."""
        expected = [x for x, _ in questions if isinstance(x, Property)]
        study = Study(model, [x for x in expected if not isinstance(x, Refused)])
        ledger, refusals = None, list[InputError]()
        for asked, times in questions:
            if isinstance(asked, Property):
                try:
                    self._add_property(study, asked, times, options)
                except InputError as error:
                    refusals.append(error)
                    self.rows += [
                        Answer(asked, x, SolveError(str(error))) for x in each_or_none(times)
                    ]
                if len(refusals) == len(questions):  # then the model is the likely cause
                    with located(heading(expected[0])):
                        raise refusals[0]
                continue
            from .figures import Ledger

            ledger = ledger or Ledger(study, options)
            self._add_figure(model, ledger, asked, options)
        return study

    def _add_property(
        self, study: Study, asked: Property, times: Sequence[float], options: Options
    ) -> None:
        if isinstance(asked, Refused):
            raise InputError(asked.reason)
        points = along(study, asked, times, options) if times else study.bounds([asked], options)
        self.rows += [
            Answer(asked, time, x.outcome())
            for time, x in zip(each_or_none(times), points, strict=True)
        ]
        is_plain = not (asked.threshold or isinstance(asked.measure, Formula) or options.all_states)
        if times and is_plain and not any(x.obstacle for x in points):
            self.curves.append(
                Curve.of(heading(asked), np.array(times, float), [x.found for x in points])
            )

    def _add_figure(
        self, model: Chain | Unbuilt, ledger: "Ledger", asked: "Figure", options: Options
    ) -> None:
        """A mean up or down time that does not exist is left out, with a warning."""
        from .figures import UndefinedError
        from .subject import sides

        if options.all_states:
            raise InputError(f'"{asked.name}" has no value from each state to export')
        sides(model, asked.down)  # a slip in it ends the run
        try:
            self.rows.append(Answer(asked, None, ledger.bounds(asked).outcome(), asked.unit(model)))
        except UndefinedError as error:
            warnings.warn(str(error), SparseZVWarning, stacklevel=1)
        except InputError as error:
            self.rows.append(Answer(asked, None, SolveError(str(error)).within(0.0, math.inf)))

    def errors(self) -> list[str]:
        return [
            f"{heading(asked, time)}: {x}"
            + f" (proved: {x.lower!r} to {x.upper!r})"
            * ((x.lower, x.upper) != (-math.inf, math.inf))
            for asked, time, x, _ in self.rows
            if isinstance(x, SolveError)
        ]

    def table(self) -> Table:
        rows = []
        for asked, time, found, unit in self.rows:
            if isinstance(found, Solution):
                value, lower, upper = proved_digits(found)
                if found.holds is not None:
                    value = str(found.holds).lower() + f" ({value})" * bool(
                        getattr(asked, "threshold", None)
                    )
                rows.append(
                    [
                        heading(asked, time) + (unit and f" ({unit})"),
                        value,
                        lower,
                        upper,
                        found.method,
                    ]
                )
            else:
                rows.append(
                    [
                        heading(asked, time),
                        "not certified",
                        repr(found.lower),
                        repr(found.upper),
                        "",
                    ]
                )
        return Table(["property", "value", "lower", "upper", "method"], rows)

    def json(self) -> list[dict[str, Any]]:
        results = []
        for asked, time, found, unit in self.rows:
            fields: dict[str, Any] = {"value": None, "lower": found.lower, "upper": found.upper}
            if isinstance(found, Solution):
                fields |= {
                    "value": found.value,
                    "log_value": found.log_value,
                    "decimal": found.digits()[0],
                    "method": found.method,
                }
                fields |= {} if found.holds is None else {"holds": found.holds}
                fields |= {"unit": unit} if unit else {}
            else:
                fields["error"] = str(found)
            results.append(identity(asked, time) | fields)
        return results
