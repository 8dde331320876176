"""Proved bounds on the mean time until a component system is new again, or has met a target.

Count as *faults* the failed units, and the uncovered failures that recover by themselves. While
there are any and repair is under way, something is being mended.

* **Work.** Let ``W`` be the sum of the mean times to mend the faults. Mending lowers it at a rate
  of at least 1, and failures raise it at a rate of at most ``rho``. If ``rho < 1``, then
  ``W / (1 - rho)`` has a drift of -1 or less.
* **Count.** Whatever the rates, the number of faults falls no later than in a birth and death chain
  with the slowest mending and the fastest failures.
* **Wearing out.** Likewise all units have failed no later than in a chain with the slowest failure
  and the fastest repair. This serves if the target holds then.

Deferred repair starts at the latest when all units have failed.

Teams, the order of repair and copies change none of this, as some crew works on any fault. Nothing
is claimed for rates that depend on the state, phases, pools, switches or failures that spread.
"""

import math
from collections.abc import Callable, Iterator

from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import apply
from sparsezv.statespace.program import Program, Variable
from sparsezv.statespace.start import range_of

from . import survey
from .description import Description, expression_of, joined
from .parts import Component
from .rules import expanded
from .state import named

_ABOVE = 1 + 1e-9  # covers the rounding of the rates, and of one step here
_MAX_FAULTS, _TABULATED = 100_000, 64
_ENDLESS = 1e295


def time_to_end(
    system: Description,
    program: Program,
    target: Expression,
    condition: Callable[[Expression], Expression],
) -> Expression | None:
    """None if no bound is known."""
    state = system._state
    if not _is_covered(system):
        return None
    if not state.is_plain or system.teams:
        if not system.renews or system.repair.start_when is not None:
            return None
        scope = typed.Scope({x.name: x.read for x in program.variables}, strict=False)
        return apply(
            "min", _ENDLESS, *_mending(system, lambda x: scope(expanded(system, named(x))))
        )
    ends_when_down = target == condition(system.conditions["down"])
    goes_on = system.fail_while_down or ends_when_down
    bounds = []
    if goes_on and _holds_when_worn_out(system, program, target):
        bounds.append(typed.number(_wearing_out(system, with_repair=True)))
    if system.renews and system.repair.start_when is None:
        bounds += _mending(system, lambda name: typed.variable(name, typed.INT))
    elif system.renews and not _recovering(system):
        start = expression_of(system.repair.start_when, "start_when")
        stuck = joined("&", [system.conditions["down"], Expression("!", (start,))])
        if _holds_when_worn_out(system, program, condition(start)) and (
            goes_on or survey.never_holds(system, stuck)
        ):
            worst = apply(
                "min",
                _ENDLESS,
                *_mending(system, lambda name: typed.number(system.ranges[name] - 1)),
            )
            waiting = apply("+", worst, _wearing_out(system, with_repair=False))
            now = apply(
                "min", _ENDLESS, *_mending(system, lambda name: typed.variable(name, typed.INT))
            )
            bounds.append(
                apply("?", apply(">", typed.variable("repairing", typed.INT), 0), now, waiting)
            )
    return apply("min", _ENDLESS, *bounds) if bounds else None


def _is_covered(system: Description) -> bool:
    return not system.pools and not any(
        x.mode.failure_factor is not None
        or x.mode.repair_factor is not None
        or x.mode.also_fails
        or x.mode.test_interval
        or x.component.switch_failure
        or x.ages
        or len(x.in_repair) > 1
        for x in system._state.faults.values()
    )


def _recovering(system: Description) -> list[Component]:
    return [x for x in system.uncertain if x.recovery_rate]


def _mending(system: Description, read: Callable[[str], Expression]) -> Iterator[Expression]:
    """While repair is under way."""
    state = system._state
    times, most = dict[str, float](), 0
    # Each way in which faults arise: its greatest rate, and how many of which.
    events = list[tuple[float, dict[str, int]]]()
    for fault in state.faults.values():
        x, rate, slot = fault.component, fault.mode.failure_rate, fault.in_repair[0]
        copies = state.copies_of(x)
        times[slot], most = 1 / fault.mode.repair_rate, most + copies * x.units
        events.append((copies * (x.count * rate + x.spares * x.spare_failure_rate), {slot: 1}))
        if fault.mode.beta:
            events.append((copies * fault.mode.beta * rate, {slot: x.units}))
        if x.coverage < 1 and x.recovery_rate:
            flag = f"uncovered({x.name})"
            times[flag], most = 1 / x.recovery_rate, most + copies
            events.append((copies * x.count * rate * (1 - x.coverage), {flag: 1, slot: 1}))
    for cause in system.common_causes:
        hit = [(state.faults[name], count) for name, count in cause._victims.items()]
        lost = {
            x.in_repair[0]: state.copies_of(x.component) * min(count, x.component.units)
            for x, count in hit
        }
        events.append((cause.rate, lost))
    rho = _ABOVE * sum(
        rate * count * times[name] for rate, faults in events for name, count in faults.items()
    )
    if rho < 1 - 1e-6:
        yield typed.total(
            apply("*", read(name), _ABOVE * time / (1 - rho)) for name, time in times.items()
        )
    if most > _MAX_FAULTS:
        return
    steps = [0.0] * (most + 1)  # from each count to the next below
    crews = min(x.crews or math.inf for x in (system.repair, *system.teams))
    for count in range(most, 0, -1):
        ahead = sum(
            rate * sum(steps[count + 1 : count + 1 + sum(faults.values())])
            for rate, faults in events
        )
        steps[count] = min(_ABOVE * (1 + ahead) * max(times.values()) / min(count, crews), math.inf)
        if not steps[count] < _ENDLESS:
            return
    faults = typed.total(map(read, times))
    cases = [
        x
        for count in range(1, min(most, _TABULATED))
        for x in (apply("<=", faults, count), sum(steps[: count + 1]))
    ]
    yield apply("?", *cases, sum(steps))


def _wearing_out(system: Description, *, with_repair: bool) -> float:
    slowest = min(x.failure_rate * (1 - x.beta) for x in system.components)
    if not slowest or (units := sum(x.units for x in system.components)) > _MAX_FAULTS:
        return _ENDLESS
    fastest = max(x.repair_rate for x in system.components) * with_repair
    step = total = 0.0  # the mean time from a count to the next above, and their sum
    for count in range(units):
        step = _ABOVE * (1 + fastest * min(count, system.repair.crews or count) * step) / slowest
        if not (total := total + step) < _ENDLESS:
            return _ENDLESS
    return total


def _holds_when_worn_out(system: Description, program: Program, condition: Expression) -> bool:
    worn = [Variable(f"failed({x.name})", x.units, x.units) for x in system.components]
    return bool(range_of(program, condition, worn).low)
