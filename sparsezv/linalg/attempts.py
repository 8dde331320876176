"""Each method in the one form that `strategy` calls.

An *attempt* takes a component, its sources, a tolerance and a budget in sweeps. It returns proved
enclosures, which miss the tolerance only where rounding allows no better. Or it raises `Postponed`
if the budget is too small, or `Stalled` if none would do.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from sparsezv.runtime.progress import in_parallel
from sparsezv.runtime.types import Extended, Floats

from . import costs
from .block import Block, data_error
from .certificate import Postponed, Stalled, as_doubles, certify, enclosure
from .component import Component
from .enclosure import Enclosure
from .methods import (
    cholesky,
    divergence,
    downwind,
    frontal,
    gaining,
    gth,
    krylov,
    multigrid,
    newton,
    rational,
    sweeps,
)
from .regeneration import MAX_CUT, Cut

Attempt: TypeAlias = Callable[[Component, list[Extended], float, float], list[Enclosure]]

_THREADED_FROM = 20_000  # entries
_FEW_SWEEPS, _MOST_SWEEPS = 200, 200_000
_LEAST_PATIENCE, _MOST_PATIENCE = 150, 1000
_MOST_ROUNDS = 11


def _each(
    component: Component, sources: list[Extended], solve: Callable[[Extended], Enclosure]
) -> list[Enclosure]:
    return in_parallel(solve, sources, worth_it=component.entries > _THREADED_FROM)


def _each_downwind(
    component: Component, sources: list[Extended], solve: Callable[[Block, Extended], Enclosure]
) -> list[Enclosure]:
    block, order = component.once("downwind", lambda: downwind.reordered(component.block))

    def reordered(f: Extended) -> Enclosure:
        result = Enclosure.zeros(f.size)
        result[order] = solve(block, f[order])
        return result

    return _each(component, sources, reordered)


def sweep(
    component: Component, sources: list[Extended], tol: float, budget: float
) -> list[Enclosure]:
    solve = partial(sweeps.solve, tol=tol, limit=int(min(budget, _MOST_SWEEPS)))
    try:
        if component.once("few sweeps", lambda: budget <= _FEW_SWEEPS):  # not worth a new order
            return _each(component, sources, partial(solve, component.block))
        return _each_downwind(component, sources, solve)
    except Postponed as obstacle:
        if budget < _MOST_SWEEPS:
            raise
        raise Stalled(str(obstacle)) from None


def bicgstab(
    component: Component,
    sources: list[Extended],
    tol: float,
    budget: float,
    *,
    always: bool = False,
) -> list[Enclosure]:
    """With `always`, on the logarithms of the values, however flat they are."""
    patience = int(np.clip(budget / 30, _LEAST_PATIENCE, _MOST_PATIENCE))
    inner = partial(krylov.solver, patience=patience)
    try:
        return _each_downwind(
            component, sources, partial(newton.solve, tol=tol, inner=inner, always=always)
        )
    except krylov.Stagnation as obstacle:
        if patience == _MOST_PATIENCE:
            raise
        raise Postponed(str(obstacle), 30.0 * _MOST_PATIENCE) from None


def amg(
    component: Component, sources: list[Extended], tol: float, budget: float
) -> list[Enclosure]:
    """On the block as it is, or else scaled by a guess of the solution."""
    block = component.block
    with suppress(Stalled):
        system = component.once(
            "amg", lambda: multigrid.Multigrid(block.balanced(np.ones(block.size)))
        )
        return _each(component, sources, lambda f: multigrid.solve(block, system, f, tol))
    return newton_amg(component, sources, tol, budget, always=False)


newton_krylov = partial(bicgstab, always=True)


def newton_amg(
    component: Component, sources: list[Extended], tol: float, budget: float, *, always: bool = True
) -> list[Enclosure]:
    block = component.block
    return _each(
        component, sources, lambda f: newton.solve(block, f, tol, multigrid.Reused(), always=always)
    )


def require_plan(component: Component, budget: float) -> None:
    """Without a plan yet, look for one and yield, so that the methods are compared by it."""
    if component.plan is None:
        found = component.planned(budget * costs.sweep(component) / costs.DOUBLE_FLOP)
        raise Postponed("" if found else "elimination would fill in too much", 0.0)


class _Factors(Protocol):
    def solve(self, b: Floats) -> Floats: ...


def _direct(block: Block, factors: _Factors, tol: float, f: Extended) -> Enclosure:
    source, bits = as_doubles(block, f)
    u = factors.solve(source)
    return enclosure(u, bits, certify(block, source, u, lambda r, *_: factors.solve(r), tol))


def _frontal_factors(component: Component) -> frontal.Factors:
    return component.once("frontal", lambda: frontal.Factors(component.block, component.fronts))


def in_doubles(
    component: Component, sources: list[Extended], tol: float, budget: float
) -> list[Enclosure]:
    require_plan(component, budget)
    return _each(
        component, sources, partial(_direct, component.block, _frontal_factors(component), tol)
    )


def cholmod(
    component: Component, sources: list[Extended], tol: float, budget: float
) -> list[Enclosure]:
    require_plan(component, budget)
    assert component.plan
    factors = component.once("cholmod", partial(cholesky.Factors, component.block, component.plan))
    return [_direct(component.block, factors, tol, f) for f in sources]


def twofold_factors(component: Component, budget: float) -> tuple[gth.Factors, float]:
    """With the error of their data."""
    require_plan(component, budget)
    component.release("frontal")
    block = component.block
    return component.once(
        "gth", lambda: (gth.of_block(component.fronts, block), data_error(component.eq, block))
    )


def in_twofold(
    component: Component, sources: list[Extended], tol: float, budget: float
) -> list[Enclosure]:
    if component.substochastic:
        factors, error = twofold_factors(component, budget)
        return _each(component, sources, lambda f: gth.solve(factors, f, error))
    require_plan(component, budget)
    given = component.eq, component.states, component.group, component.block, component.fronts
    return _each(
        component, sources, component.once("gaining", partial(gaining.Factors, *given)).solve
    )


def newton_eliminating(
    component: Component, sources: list[Extended], tol: float, budget: float
) -> list[Enclosure]:
    require_plan(component, budget)
    component.release("frontal")
    block, fronts = component.block, component.fronts

    def inner(M: Block) -> newton.Solve:
        factors = frontal.Factors(M, fronts)
        return lambda b, eta: factors.solve(b)

    return _each(component, sources, lambda f: newton.solve(block, f, tol, inner, always=True))


def cut_at_wells(component: Component, budget: float) -> Cut:
    """Without a search yet, make one and yield, so that the methods are compared by its result."""
    is_new, limit = component.wells is None, int(np.clip(budget / costs.PER_WELL, 8, MAX_CUT))
    if not component.find_wells(limit) and limit < MAX_CUT:
        raise Postponed("", 4.0 * limit * costs.PER_WELL)
    if is_new:
        raise Postponed("", 0.0)
    return component.cut


def regenerate(
    component: Component, sources: list[Extended], tol: float, budget: float
) -> list[Enclosure]:
    cut = cut_at_wells(component, budget)
    exit = component.once("exit", lambda: component.block.exit)
    component.release("block")  # the solver between the cut makes its own
    return cut.solve(exit, sources, tol)


def diverge(
    component: Component, sources: list[Extended], tol: float, budget: float
) -> list[Enclosure]:
    """Look for a proof by sweeps, and once the budget allows, by elimination."""
    block, spare = component.block, budget / costs.iterating(1)(component, 1)
    rounds = int(np.clip(math.log2(spare) - 3, 3, _MOST_ROUNDS))
    solvable = budget > costs.in_doubles(component, 1) and component.planned(
        budget * costs.sweep(component) / costs.DOUBLE_FLOP
    )
    component.diverges = (
        solvable and divergence.by_solving(block, _frontal_factors(component).solve)
    ) or divergence.by_sweeps(block, rounds)
    if component.diverges:
        return [Enclosure.of(np.full(block.size, math.inf)) for _ in sources]
    obstacle = "the spectral radius was not proved to be 1 or more"
    raise Postponed(obstacle, math.inf if solvable and rounds == _MOST_ROUNDS else 4 * budget)


def in_fractions(
    component: Component, sources: list[Extended], tol: float, budget: float
) -> list[Enclosure]:
    return [rational.solve(component.eq, component.states, f) for f in sources]
