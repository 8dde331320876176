"""What was modelled, for the report: the parts, the rule, a diagram and the assumptions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any

from sparsezv.chain import Chain
from sparsezv.models.components.parts import Component, Mode
from sparsezv.models.components.state import Fault, Shop
from sparsezv.models.components.system import System
from sparsezv.models.trees.elements import BasicEvent
from sparsezv.models.trees.tree import FaultTree
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.routes.build import chain_if_small
from sparsezv.runtime.display import Table, cell
from sparsezv.studies.subject import Subject

from . import drawing, page

#: Rows of a table of parts: half a printed page of them; and at three abreast, about three pages.
_LONG, _MOST_ROWS = 24, 600
_IN_COLUMNS = ("name", "failure_rate", "repair_rate", "count", "spares", "copies", "modes")
_ORDERS = {
    "priority": "in the order listed, interrupting for an earlier one",
    "shared": "dividing the work evenly among the failed units",
    "arrival": "in the order of failure",
}


def of(model: Subject) -> str:
    if isinstance(model, System):
        return _of_a_system(model)
    return _of_a_tree(model) if isinstance(model, FaultTree) else _of_a_chain(model)


def _headed(parts: Mapping[str, str]) -> str:
    return "".join(page.tagged("h3", name) + content for name, content in parts.items() if content)


def _constants(model: Subject) -> str:
    numbers = {x: y for x, y in model.constants.items() if isinstance(y, int | float)}
    return page.note(", ".join(f"{x} = {cell(y)}" for x, y in numbers.items())) * bool(numbers)


def _filled(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> Table:
    """Without its empty columns."""
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    return Table([header[i] for i in used], [[row[i] for i in used] for row in rows])


def _parts(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A long table is set in columns, and what its last cells say follows it."""
    if len(rows) <= _LONG:
        return page.table(_filled(header, rows))
    shown = _filled(header[:-1], [x[:-1] for x in rows[:_MOST_ROWS]])
    more = Table((), [(x[0], x[-1]) for x in rows[:_MOST_ROWS] if x[-1]])
    return (
        page.abreast(shown, 3 if len(shown.header) <= 3 else 2)
        + page.table(more, "fine") * bool(more.rows)
        + page.note(f"and {len(rows) - _MOST_ROWS:,} more") * (len(rows) > _MOST_ROWS)
    )


def _diagrams(model: System | FaultTree) -> str:
    found = drawing.diagrams(model)
    figures = (
        f"<figure>{page.image(x.svg, x.name, 'tree')}{''.join(map(page.note, x.alike))}</figure>"
        for x in found
    )
    key = "A circle with a bare name is the failure of that unit. " * isinstance(model, System)
    key += "A triangle stands for what is drawn elsewhere under its name."
    return f'<div class="diagrams">{"".join(figures)}</div>' + page.note(key) * (len(found) > 1)


def _of_a_system(system: System) -> str:
    unit = system.time_unit
    header = "component", "units", f"failures per {unit}", f"repair time ({unit})", "more"
    rows = [_row(system, fault) for fault in system._state.faults.values()]
    if all(x[1] == page.unbroken("1") for x in rows):
        rows = [[x[0], "", *x[2:]] for x in rows]
    labels = [f"{name} = {rule}" for name, rule in system.labels.items()]
    return _headed(
        {
            "Components": _parts(header, rows),
            "Constants": _constants(system),
            "It is down when": _diagrams(system)
            + page.listing("\n".join([str(system.down).strip(), *labels])),
            "Assumptions": page.bullets(_assumptions(system)),
        }
    )


def _row(system: System, fault: Fault) -> list[Any]:
    x, mode, copies = fault.component, fault.mode, system._state.copies_of(fault.component)
    units = f"{x.count:,}" + f" + {x.spares:,} spare" * bool(x.spares)
    repair = (
        1 / mode.repair_rate if mode.repair_rate else "at the test" if fault.hidden else "never"
    )
    more = _given(mode) + (_given(x) if x.modes else [])
    units += f", in each of {copies:,}" * (copies > 1)
    return [
        fault.name,
        page.unbroken(units),
        float(mode.failure_rate),
        repair,
        "; ".join(more),
    ]


def _given(part: Mode | Component | BasicEvent, but: tuple[str, ...] = _IN_COLUMNS) -> list[str]:
    def shown(value: Any) -> str:
        if isinstance(value, Mapping):
            return _losses(value)
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    given = (x for x in fields(part) if x.name not in but and getattr(part, x.name) != x.default)
    words = {x.name: x.name.replace("_chance", " with probability") for x in given}
    return [f"{y.replace('_', ' ')} {shown(getattr(part, x))}" for x, y in words.items()]


def _losses(victims: Mapping[str, int]) -> str:
    return " and ".join(name if n >= 10**9 else f"{n} of {name}" for name, n in victims.items())


def _assumptions(system: System) -> Iterator[str]:
    yield f"Times are in {system.time_unit}, and rates per {system.time_unit}."
    yield "All units are new at the start, and as good as new after a repair."
    has_laws = any(x._given("failure_law") or x._given("repair_law") for x in system.components)
    yield (
        "Times to failure and to repair are exponential"
        + ", unless a distribution is given" * has_laws
        + "."
    )
    yield from (
        f"The {x}: {fit}. Values and bounds are for the fit." for x, fit in system._fitted.items()
    )
    yield from (_repairs(shop) for shop in system._state.shops if shop.faults)
    if (rule := system.repair.start_when) is not None:
        yield f"Repair waits until {rule}, and then goes on until nothing is left."
    for pool in system.pools:
        yield f"A pool of {pool.spares} cold spares serves {', '.join(pool.components)}."
    for i, cause in enumerate(system.common_causes, 1):
        rate = f"{cause.rate:.4g} per {system.time_unit}"
        yield f"Common cause {i} fails {_losses(cause._victims)} at once, at a rate of {rate}."
    if system._state.tests:
        yield (
            "A failure with a test interval stays hidden until a test finds it. Tests come exactly "
            "when due and take no time; a full one misses nothing."
        )
    yield f"Units {'go on' if system.fail_while_down else 'stop'} failing while the system is down."
    yield "Failures are independent in all other ways."


def _repairs(shop: Shop) -> str:
    names, crews = ", ".join(x.name for x in shop.faults), shop.staff.crews
    if not crews:
        return f"Each unit is repaired without waiting: {names}."
    who = "One crew repairs" if crews == 1 else f"{crews} crews repair"
    order = f", {_ORDERS[shop.staff.order]}" * (len(shop.faults) > 1)
    return f"{who} {names}{' in each copy' * shop.per_copy}{order}."


def _of_a_tree(tree: FaultTree) -> str:
    columns = "failure_rate", "repair_rate", "probability"
    rows = [
        [
            x.name,
            *(getattr(x, key) or None for key in columns),
            "; ".join(_given(x, ("name", *columns))),
        ]
        for x in tree.elements
        if isinstance(x, BasicEvent)
    ]
    header = ["event", *(x.replace("_", " ") for x in columns), "more"]
    assumptions = [
        "Rates and times are in the file's own unit. An event with a rate starts new.",
        "Events are independent, except through dependencies, spares and restrictions.",
        "Each repair begins at once." if tree._is_repairable else "Nothing is repaired.",
    ]
    return _headed(
        {
            "Events": _parts(header, rows),
            "Constants": _constants(tree),
            "Tree": _diagrams(tree),
            "Assumptions": page.bullets(assumptions),
        }
    )


def _of_a_chain(model: Chain | Unbuilt) -> str:
    built = chain_if_small(model) or model
    rules = model._labels if isinstance(model, Unbuilt) else {}
    labels = [f'"{name}" = {str(x)[:400]}' for name, x in rules.items() if name != "deadlock"]
    return _headed(
        {
            "Chain": page.table(built._table()),
            "Constants": _constants(model),
            "Labels": page.listing("\n".join(labels)) * bool(labels),
        }
    )
