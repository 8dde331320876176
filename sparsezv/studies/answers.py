"""Solving a list of properties, where one that cannot be certified does not cost the others."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from sparsezv.chain import Chain
from sparsezv.errors import InputError, SolveError, SparseZVWarning, located
from sparsezv.exact.curves import Curve
from sparsezv.exact.solution import Solution
from sparsezv.models.solving import at_time, curve, solve
from sparsezv.models.unbuilt import Effort, Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula
from sparsezv.runtime.display import Table
from sparsezv.runtime.progress import time_limit

if TYPE_CHECKING:
    from .figures import Figure, Ledger

Asked: TypeAlias = "Property | Figure"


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


@dataclass
class Answers:
    rows: list[Answer] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    _ledger: "Ledger | None" = None

    def add_all(
        self,
        model: Chain | Unbuilt,
        questions: Sequence[tuple[Asked, Sequence[float]]],
        **options: Any,
    ) -> None:
        """Each question comes with its times. They share the chains that are built."""
        properties = [asked for asked, _ in questions if isinstance(asked, Property)]
        with model._sharing(properties) if isinstance(model, Unbuilt) else nullcontext():
            for asked, times in questions:
                self.add(model, asked, times, **options)

    def add(
        self, model: Chain | Unbuilt, asked: Asked, times: Sequence[float], **options: Any
    ) -> None:
        if not isinstance(asked, Property):
            self.rows.extend(self._figure(model, asked, **options))
            return
        try:
            with located(heading(asked)):
                self.rows.extend(self._answers(model, asked, times, options))
        except SolveError as error:
            self.rows.append(Answer(asked, None, error))

    def _figure(
        self,
        model: Chain | Unbuilt,
        asked: "Figure",
        timeout: float | None,
        all_states: bool = False,
        **effort: Any,
    ) -> Iterator[Answer]:
        """A mean up or down time that does not exist is left out, with a warning."""
        from .figures import Ledger, UndefinedError
        from .subject import sides

        if all_states:
            raise InputError(f'"{asked.name}" has no value from each state to export')
        sides(model, asked.down)  # a slip in it ends the run
        if not (self._ledger and self._ledger.model is model):
            self._ledger = Ledger(model, Effort(**effort))
        try:
            with time_limit(timeout):
                found = self._ledger.value(asked)
            yield Answer(asked, None, found, asked.unit(model))
        except UndefinedError as error:
            warnings.warn(str(error), SparseZVWarning, stacklevel=1)
        except (SolveError, InputError) as error:
            yield Answer(asked, None, error if isinstance(error, SolveError) else SolveError(error))

    def _answers(
        self, model: Chain | Unbuilt, asked: Property, times: Sequence[float], options: Any
    ) -> Iterator[Answer]:
        if not times:
            yield Answer(asked, None, solve(model, asked, **options))
        elif asked.threshold or isinstance(asked.measure, Formula) or options.get("all_states"):
            for time in times:
                yield Answer(asked, time, solve(model, at_time(asked, time), **options))
        else:
            found = curve(
                model, asked, times, **{x: options[x] for x in ("rtol", "timeout", "max_states")}
            )
            self.curves.append(replace(found, title=heading(asked)))
            yield from (Answer(asked, t, x) for t, x in zip(times, found.points, strict=True))

    def errors(self) -> list[str]:
        return [
            f"{heading(asked)}: {x}"
            + f" (proved: {x.lower!r} to {x.upper!r})" * ((x.lower, x.upper) != (-inf, inf))
            for asked, _, x, _ in self.rows
            if isinstance(x, SolveError)
        ]

    def table(self) -> Table:
        rows = []
        for asked, time, found, unit in self.rows:
            if isinstance(found, Solution):
                value, lower, upper = found.digits()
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
                    [heading(asked), "not certified", repr(found.lower), repr(found.upper), ""]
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
