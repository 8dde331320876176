"""The answers that open a report: in units, and to four digits."""

import math
from collections.abc import Iterator, Sequence
from decimal import Decimal

from sparsezv import measures
from sparsezv.exact.solution import Solution
from sparsezv.models.components.system import System
from sparsezv.models.components.units import hours_in
from sparsezv.properties import Property
from sparsezv.runtime.display import Table
from sparsezv.studies.answers import Answer
from sparsezv.studies.subject import Subject, is_discrete, time_unit

from . import page
from .page import Markup

_SPANS = {"years": 8760, "days": 24, "h": 1, "min": 1 / 60, "s": 1 / 3600, "ms": 1 / 3.6e6}


def table(model: Subject, answers: Sequence[Answer]) -> Table:
    """A system knows its unit of time, so its answers also come in a handier one."""
    return Table(("", "", ""), [_row(model, x) for x in answers])


def _row(model: Subject, answer: Answer) -> tuple[str, str, str]:
    asked, time, found, unit = answer
    name = asked.name or asked.text
    time = time if isinstance(asked, Property) else asked.mission
    if time is not None:
        word = "at" if isinstance(asked, Property) else "over"
        name = f"{name} {word} {time:,.10g} {unit_of(model)}".rstrip()
    if not isinstance(found, Solution):
        bounds = f"between {found.lower:.4g} and {found.upper:.4g}"
        return name, "not certified", bounds * math.isfinite(found.upper - found.lower)
    if found.holds is not None:
        return (
            name,
            str(found.holds).lower(),
            _value(found, "") if getattr(asked, "threshold", None) else "",
        )
    if isinstance(getattr(asked, "measure", None), measures.MeanTime):
        unit = time_unit(model)
    unit = unit + "s" if unit in ("step", "time unit") else unit
    return name, _value(found, unit), Markup("".join(_handier(model, found.value, unit)))


def unit_of(model: Subject) -> str:
    return model.time_unit if isinstance(model, System) else "steps" * is_discrete(model)


def _value(found: Solution, unit: str) -> Markup:
    """Near 1, it is what is missing that needs the digits."""
    missing = 1 - found.value
    if not unit and 0 < missing < 1e-3 and found.upper - found.lower < 1e-4 * missing:
        return Markup(f'<span class="number">1 &minus; {page.number(missing)}</span>')
    return page.number(Decimal(found.digits(17)[0]), unit)


def _handier(model: Subject, value: float, unit: str) -> Iterator[str]:
    own = model.time_unit if isinstance(model, System) else "h"
    if not 0 < value < math.inf or unit.removeprefix("per ") not in (own, "h"):
        return
    hours = float(hours_in(unit.removeprefix("per ")))
    if unit.startswith("per "):
        yield page.number(value / hours * _SPANS["years"], "per year") * (hours != _SPANS["years"])
        return
    name = next((x for x, span in _SPANS.items() if value * hours >= 2 * span), "ms")
    yield page.number(value * hours / _SPANS[name], name) * (_SPANS[name] != hours)
