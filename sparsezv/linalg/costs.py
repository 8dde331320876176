"""The cost model: the expected time of each method, in sweeps of the component.

The figures were measured on one core. Only their ratios matter, and only for speed.
"""

from collections.abc import Callable
from typing import TypeAlias

from .component import Component

#: From a component and the number of right-hand sides.
Estimate: TypeAlias = Callable[[Component, int], float]

_ORDERING = 75  # the symbolic analysis
_PER_LEVEL = 14  # Krylov steps, for each move by which values must diffuse
PER_SET = 30  # one solve between the states of a cut
# In nanoseconds:
_CALLS = 4e6  # the Python around an iterative solve, or the walks that look for metastable sets
_BRIEF, _LIMIT = 1e8, 2e12  # a wait that is hardly noticed; about half an hour
DOUBLE_FLOP, DD_FLOP = 0.09, 0.5  # in doubles; in double-double
_DOUBLE_FILL, _DD_FILL = 12, 15  # for each entry of a factor and each right-hand side
_NEWTON_STEPS = 8  # a first guess; each takes an elimination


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


def by_krylov(component: Component, n_rhs: int) -> float:
    return iterating(max(400, _PER_LEVEL * component.diffusive_depth))(component, n_rhs)


def regenerating(without_sets: float) -> Estimate:
    def estimate(component: Component, n_rhs: int) -> float:
        calls = _CALLS / sweep(component)
        if component.metastable is None:
            return 10 + calls
        if not (k := component.metastable.size):
            return without_sets + 8 * calls
        return (1 + k / n_rhs) * (PER_SET + calls) + k**3 * DD_FLOP / sweep(component)

    return estimate


def in_doubles(component: Component, n_rhs: int) -> float:
    calls = _CALLS / 8 / sweep(component)
    return calls + _eliminating(component, n_rhs, DOUBLE_FLOP, _DOUBLE_FILL)


def in_double_double(component: Component, n_rhs: int) -> float:
    return _eliminating(component, n_rhs, DD_FLOP, _DD_FILL + 150 / n_rhs)


def newton_eliminating(component: Component, n_rhs: int) -> float:
    return _NEWTON_STEPS * in_doubles(component, 1)


def in_fractions(component: Component, n_rhs: int) -> float:
    return (_BRIEF + 1e4 * component.states.size**3) / sweep(component)


def sharing(estimate: Estimate) -> tuple[Estimate, ...]:
    """The estimates that rest on the same set-up. Their methods are no rivals for it."""
    planned = in_doubles, in_double_double, newton_eliminating
    return planned if estimate in planned else (estimate,)


def _eliminating(component: Component, n_rhs: int, per_flop: float, per_fill: float) -> float:
    if plan := component.plan:
        return (plan.flops * per_flop / n_rhs + plan.fill * per_fill) / sweep(component)
    return _ORDERING + 4 * component.least_flops * per_flop / sweep(component)


def decimal_operation(digits: int) -> float:
    """A product and a sum, in nanoseconds."""
    return 100 + digits**2 / 50
