"""What each method is expected to cost, in sweeps of the component.

The figures were measured on one core. Only their ratios matter, and only for speed.
"""

from collections.abc import Callable
from typing import TypeAlias

from .component import Component

#: From a component and the number of sources.
Estimate: TypeAlias = Callable[[Component, int], float]

_ORDERING = 75
_PER_LEVEL = 14  # Krylov steps, for each move by which values must diffuse
PER_WELL = 30  # one solve between the states of a cut
# In nanoseconds:
_CALLS = 4e6  # the Python around an iterative solve, or the walks that look for wells
_BRIEF, _LIMIT = 1e8, 2e12
DOUBLE_FLOP, TWOFOLD_FLOP = 0.09, 0.5
_DOUBLE_FILL, _TWOFOLD_FILL = 12, 15  # for each entry of a factor and each source
_NEWTON_STEPS = 8


def sweep(component: Component) -> float:
    """The unit, in nanoseconds."""
    return 1.5 * (component.entries + 4 * component.states.size)


def limit(component: Component) -> float:
    """No method is started that is expected to cost more."""
    return max(_LIMIT / sweep(component), 1e4)


def brief(component: Component) -> float:
    return _BRIEF / sweep(component)


def iterating(sweeps: float) -> Estimate:
    """A first guess. A method that takes longer reports its own rate."""
    return lambda component, _: sweeps + (1 + sweeps / 400) * _CALLS / sweep(component)


def by_krylov(component: Component, sources: int) -> float:
    return iterating(max(400, _PER_LEVEL * component.diffusive_depth))(component, sources)


def regenerating(without_wells: float) -> Estimate:
    def estimate(component: Component, sources: int) -> float:
        calls = _CALLS / sweep(component)
        if component.wells is None:
            return 10 + calls
        if not (k := component.wells.size):
            return without_wells + 8 * calls
        return (1 + k / sources) * (PER_WELL + calls) + k**3 * TWOFOLD_FLOP / sweep(component)

    return estimate


def in_doubles(component: Component, sources: int) -> float:
    return _eliminating(component, sources, DOUBLE_FLOP, _DOUBLE_FILL) + _CALLS / 8 / sweep(
        component
    )


def in_twofold(component: Component, sources: int) -> float:
    return _eliminating(component, sources, TWOFOLD_FLOP, _TWOFOLD_FILL + 150 / sources)


def newton_eliminating(component: Component, sources: int) -> float:
    return _NEWTON_STEPS * in_doubles(component, 1)


def in_fractions(component: Component, sources: int) -> float:
    return (_BRIEF + 1e4 * component.states.size**3) / sweep(component)


def sharing(estimate: Estimate) -> tuple[Estimate, ...]:
    """The estimates that rest on the same set-up. Their methods are no rivals for it."""
    planned = in_doubles, in_twofold, newton_eliminating
    return planned if estimate in planned else (estimate,)


def _eliminating(component: Component, sources: int, per_flop: float, per_fill: float) -> float:
    if plan := component.plan:
        return (plan.flops * per_flop / sources + plan.fill * per_fill) / sweep(component)
    return _ORDERING + 4 * component.least_flops * per_flop / sweep(component)


def decimal_operation(digits: int) -> float:
    """A product and a sum, in nanoseconds."""
    return 100 + digits**2 / 50
