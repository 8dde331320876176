"""Each linear solver, behind the one interface that `strategy` calls.

An *attempt* takes a component, right-hand sides, a tolerance and a budget in sweeps. It returns
proved enclosures, which miss the tolerance only where rounding allows no better. Or it raises
`Postponed` if the budget is too small, or `Stalled` if none would do.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeAlias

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

_Rhs: TypeAlias = list[Extended]
_Solutions: TypeAlias = list[Enclosure]
Attempt: TypeAlias = Callable[[Component, _Rhs, float, float], _Solutions]

_THREADED_FROM = 20_000  # entries; a smaller solve is mostly Python, which threads do not share
_FEW_SWEEPS, _MOST_SWEEPS = 200, 200_000  # too few to repay a reordering; too many to wait for
_LEAST_PATIENCE, _MOST_PATIENCE = 150, 1000  # BiCGSTAB may idle for long before it converges
_MOST_ROUNDS = 11  # of the power iteration for divergence; each doubles its sweeps


def _each(component: Component, rhs: _Rhs, solve: Callable[[Extended], Enclosure]) -> _Solutions:
    return in_parallel(solve, rhs, worth_it=component.entries > _THREADED_FROM)


def _each_downwind(
    component: Component, rhs: _Rhs, solve: Callable[[Block, Extended], Enclosure]
) -> _Solutions:
    block, order = component.once("downwind", lambda: downwind.reordered(component.block))

    def reordered(f: Extended) -> Enclosure:
        result = Enclosure.zeros(f.size)
        result[order] = solve(block, f[order])
        return result

    return _each(component, rhs, reordered)


def sweep(component: Component, rhs: _Rhs, tol: float, budget: float) -> _Solutions:
    solve = partial(sweeps.solve, tol=tol, limit=int(min(budget, _MOST_SWEEPS)))
    try:
        if component.once("few sweeps", lambda: budget <= _FEW_SWEEPS):  # not worth a new order
            return _each(component, rhs, partial(solve, component.block))
        return _each_downwind(component, rhs, solve)
    except Postponed as obstacle:
        if budget < _MOST_SWEEPS:
            raise
        raise Stalled(str(obstacle)) from None


def bicgstab(
    component: Component, rhs: _Rhs, tol: float, budget: float, *, always: bool = False
) -> _Solutions:
    """With `always`, on the logarithms of the values, however flat they are."""
    patience = int(np.clip(budget / 30, _LEAST_PATIENCE, _MOST_PATIENCE))
    inner = partial(krylov.solver, patience=patience)
    try:
        return _each_downwind(
            component, rhs, partial(newton.solve, tol=tol, inner=inner, always=always)
        )
    except krylov.Stagnation as obstacle:
        if patience == _MOST_PATIENCE:
            raise
        raise Postponed(str(obstacle), 30.0 * _MOST_PATIENCE) from None


def amg(component: Component, rhs: _Rhs, tol: float, budget: float) -> _Solutions:
    """On the block as it is, or else scaled by a guess of the solution."""
    block = component.block
    with suppress(Stalled):
        system = component.once(
            "amg", lambda: multigrid.Multigrid(block.balanced(np.ones(block.size)))
        )
        return _each(component, rhs, lambda f: multigrid.solve(block, system, f, tol))
    return newton_amg(component, rhs, tol, budget, always=False)


newton_krylov = partial(bicgstab, always=True)


def newton_amg(
    component: Component, rhs: _Rhs, tol: float, budget: float, *, always: bool = True
) -> _Solutions:
    block = component.block
    return _each(
        component, rhs, lambda f: newton.solve(block, f, tol, multigrid.Reused(), always=always)
    )


def require_plan(component: Component, budget: float) -> None:
    """Do the symbolic analysis if it is missing, and postpone: it changes the estimated costs."""
    if component.plan is None:
        found = component.planned(budget * costs.sweep(component) / costs.DOUBLE_FLOP)
        raise Postponed("" if found else "elimination would fill in too much", 0.0)


def _direct(block: Block, solve: Callable[[Floats], Floats], tol: float, f: Extended) -> Enclosure:
    """Iterative refinement, where `solve` substitutes in triangular factors."""
    b, bits = as_doubles(block, f)
    u = solve(b)
    return enclosure(u, bits, certify(block, b, u, lambda r, *_: solve(r), tol))


def _frontal_factors(component: Component) -> frontal.Factors:
    return component.once("frontal", lambda: frontal.Factors(component.block, component.fronts))


def in_doubles(component: Component, rhs: _Rhs, tol: float, budget: float) -> _Solutions:
    require_plan(component, budget)
    solve = _frontal_factors(component).solve
    return _each(component, rhs, partial(_direct, component.block, solve, tol))


def cholmod(component: Component, rhs: _Rhs, tol: float, budget: float) -> _Solutions:
    require_plan(component, budget)
    assert component.plan
    factors = component.once("cholmod", partial(cholesky.Factors, component.block, component.plan))
    return [_direct(component.block, factors.solve, tol, f) for f in rhs]


def gth_factors(component: Component, budget: float) -> tuple[gth.Factors, float]:
    """The GTH factors, and the `data_error` of the block."""
    require_plan(component, budget)
    component.release("frontal")
    block = component.block
    return component.once(
        "gth", lambda: (gth.of_block(component.fronts, block), data_error(component.eq, block))
    )


def in_double_double(component: Component, rhs: _Rhs, tol: float, budget: float) -> _Solutions:
    if component.substochastic:
        factors, error = gth_factors(component, budget)
        return _each(component, rhs, lambda f: gth.solve(factors, f, error))
    require_plan(component, budget)
    given = component.eq, component.states, component.group, component.block, component.fronts
    return _each(component, rhs, component.once("gaining", lambda: gaining.Factors(*given)).solve)


def newton_eliminating(component: Component, rhs: _Rhs, tol: float, budget: float) -> _Solutions:
    require_plan(component, budget)
    component.release("frontal")
    block, fronts = component.block, component.fronts

    def inner(M: Block) -> newton.Solve:
        factors = frontal.Factors(M, fronts)
        return lambda b, eta: factors.solve(b)

    return _each(component, rhs, lambda f: newton.solve(block, f, tol, inner, always=True))


def regeneration_cut(component: Component, budget: float) -> Cut:
    """The first call looks for metastable sets, and postpones: they change the estimated costs."""
    is_new = component.metastable is None
    limit = int(np.clip(budget / costs.PER_SET, 8, MAX_CUT))
    if not component.find_metastable(limit) and limit < MAX_CUT:
        raise Postponed("", 4.0 * limit * costs.PER_SET)
    if is_new:
        raise Postponed("", 0.0)
    return component.cut


def regenerate(component: Component, rhs: _Rhs, tol: float, budget: float) -> _Solutions:
    cut = regeneration_cut(component, budget)
    exit = component.once("exit", lambda: component.block.exit)
    component.release("block")  # the solver between the cut makes its own
    return cut.solve(exit, rhs, tol)


def diverge(component: Component, rhs: _Rhs, tol: float, budget: float) -> _Solutions:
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
        return [Enclosure.of(np.full(block.size, math.inf)) for _ in rhs]
    obstacle = "the spectral radius was not proved to be 1 or more"
    raise Postponed(obstacle, math.inf if solvable and rounds == _MOST_ROUNDS else 4 * budget)


def in_fractions(component: Component, rhs: _Rhs, tol: float, budget: float) -> _Solutions:
    return [rational.solve(component.eq, component.states, f) for f in rhs]
