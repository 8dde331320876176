"""The answers that open a report: in units, and to the digits that are proved; and the causes."""

import math
from collections.abc import Mapping, Sequence
from decimal import MAX_EMAX, MIN_EMIN, ROUND_CEILING, ROUND_FLOOR, Context, Decimal, localcontext

from sparsezv import measures
from sparsezv.exact.solution import Solution
from sparsezv.models.components.system import System
from sparsezv.models.components.units import hours_in
from sparsezv.properties import Property
from sparsezv.runtime.display import Table
from sparsezv.sampling.results import Estimate
from sparsezv.studies.answers import Answer
from sparsezv.studies.simulated_importance import Estimated
from sparsezv.studies.subject import Subject, is_discrete, time_unit

from . import page
from .page import Markup

_SPANS = {"years": 8760, "days": 24, "h": 1, "min": 1 / 60, "s": 1 / 3600, "ms": 1 / 3.6e6}
_MOST_CAUSES = 10


def table(model: Subject, answers: Sequence[Answer], estimates: Mapping[int, Estimate]) -> Table:
    """A system knows its unit of time, so its answers also come in a handier one. `estimates` are
    by the index of their answer."""
    return Table(("", "", ""), [_row(model, x, estimates.get(i)) for i, x in enumerate(answers)])


def _row(model: Subject, answer: Answer, estimate: Estimate | None) -> tuple[str, str, str]:
    asked, time, found, unit = answer
    name = asked.name or asked.text
    time = time if isinstance(asked, Property) else asked.mission
    if time is not None:
        word = "at" if isinstance(asked, Property) else "over"
        name = f"{name} {word} {time:,.10g} {unit_of(model)}".rstrip()
    if isinstance(getattr(asked, "measure", None), measures.MeanTime):
        unit = time_unit(model)
    unit = unit + "s" if unit in ("step", "time unit") else unit
    if estimate:
        ends = (
            min(max(x, found.lower), found.upper) for x in (estimate.mean, *estimate.interval())
        )
        value, interval = _estimated(Estimated(*ends), unit)
        doubt = ", which may be too narrow" * bool(estimate.warnings)
        return name, value, Markup(f"estimate; 95% interval {interval}{doubt}")
    if not isinstance(found, Solution):
        is_bounded = math.isfinite(found.upper - found.lower)
        return name, "not certified", _between(found.lower, found.upper) if is_bounded else ""
    if found.holds is not None:
        return (
            name,
            str(found.holds).lower(),
            _value(found, "") if getattr(asked, "threshold", None) else "",
        )
    return name, _value(found, unit), _handier(model, found, unit)


def unit_of(model: Subject) -> str:
    return model.time_unit if isinstance(model, System) else "steps" * is_discrete(model)


def _between(lower: float | Decimal, upper: float | Decimal, unit: str = "") -> Markup:
    """Rounded outward."""
    low = Context(page.DIGITS, ROUND_FLOOR, MIN_EMIN, MAX_EMAX).plus(Decimal(lower))
    high = Context(page.DIGITS, ROUND_CEILING, MIN_EMIN, MAX_EMAX).plus(Decimal(upper))
    return Markup(f"between {page.number(low)} and {page.number(high, unit)}")


def _estimated(found: Estimated, unit: str = "") -> tuple[Markup, Markup]:
    """The value and its interval, to the first digit in which they differ."""
    value, lower, upper = found
    ratio = abs(value) / (upper - lower) if upper > lower else 1.0
    count = max(math.ceil(math.log10(max(ratio, 1))) + 1, 2)
    interval = f"{page.number(lower, '', count)} to {page.number(upper, '', count)}"
    return Markup(f"&asymp; {page.number(value, unit, count)}"), Markup(interval)


def with_interval(found: Estimated) -> Markup:
    return Markup("{} ({})".format(*_estimated(found)) if math.isfinite(sum(found)) else "")


def _proved(value: Decimal, lower: Decimal, upper: Decimal, unit: str) -> Markup:
    """To so many digits that the truth is within one unit of the last."""
    if not (value.is_finite() and value):
        return page.number(value)
    for count in range(page.DIGITS, 0, -1):
        shown = Context(count, Emin=MIN_EMIN, Emax=MAX_EMAX).plus(value)
        if max(shown - lower, upper - shown) <= Decimal(f"1e{shown.adjusted() - count + 1}"):
            return page.number(shown, unit, count)
    return _between(lower, upper, unit)


def _value(found: Solution, unit: str, factor: float = 1.0) -> Markup:
    """Near 1, it is what is missing that needs the digits."""
    with localcontext(Context(Emin=MIN_EMIN, Emax=MAX_EMAX)):
        value, lower, upper = (Decimal(x) * Decimal(factor) for x in found.digits(17))
        if not unit and 0 < 1 - value < 1e-3 and 10 * (upper - lower) < 1 - value:
            missing = _proved(1 - value, 1 - upper, 1 - lower, "")
            return Markup(f'<span class="number">1 &minus; {missing}</span>')
        return _proved(value, lower, upper, unit)


def _handier(model: Subject, found: Solution, unit: str) -> str:
    own = model.time_unit if isinstance(model, System) else "h"
    if not 0 < found.value < math.inf or unit.removeprefix("per ") not in (own, "h"):
        return ""
    hours = float(hours_in(unit.removeprefix("per ")))
    if unit.startswith("per "):
        name, factor = "per year", _SPANS["years"] / hours
    else:
        name = next((x for x, span in _SPANS.items() if found.value * hours >= 2 * span), "ms")
        factor = hours / _SPANS[name]
    return _value(found, name, factor) if factor != 1 else ""


def causes(model: Subject, shares: Mapping[str, float | Estimated], hours: float | None) -> str:
    """From the Fussell-Vesely importances, and the `hours` of downtime per year if known."""
    means = {x: y[0] if isinstance(y, Estimated) else y for x, y in shares.items()}
    names = sorted((x for x in means if means[x] > 0), key=lambda x: -means[x])[:_MOST_CAUSES]
    rows = []
    for name in names:
        if isinstance(share := shares[name], Estimated):
            percent = with_interval(Estimated(*(100 * x for x in share)))
        else:
            percent = page.number(100 * share, "", 2)
        lost = [page.number(60 * hours * means[name], "min", 2)] if hours else []
        rows.append([name, percent, *lost, page.bar(means[name] / means[names[0]])])
    header = ["", "share (%)", *["downtime per year"] * bool(hours), ""]
    note = "A share is the Fussell-Vesely importance: about the part that would go if "
    note += "one such unit never failed. " if isinstance(model, System) else "it never happened. "
    note += (
        "Redundant units are down together, so their shares overlap, and the sum may pass 100%. "
    )
    is_simulated = any(isinstance(x, Estimated) for x in shares.values())
    note += "These are estimates, with 95% intervals." if is_simulated else "They are not proved."
    return page.table(Table(header, rows, [note]), "causes") * bool(rows)
