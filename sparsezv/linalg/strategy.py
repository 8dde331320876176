"""The automatic choice of a solver for a component: least estimated cost first, with budgets.

A method runs with a budget of twice the estimate of its nearest rival. It then answers, or stalls
and is ruled out, or finds that it needs more and is postponed with a better estimate. Budgets grow
geometrically, so the work that is lost stays in proportion to the work that was needed. The
component keeps the estimates, and later solves start with the method that answered last.

Costs are counted in sweeps of the component.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsezv.errors import OutOfMemoryError, missing_extra, unknown
from sparsezv.runtime.types import Extended

from . import attempts, costs
from .attempts import Attempt
from .certificate import Postponed, Stalled
from .component import Component
from .costs import Estimate
from .enclosure import Enclosure
from .methods import cholesky, rational

_STIFF = 30  # a guess of how much a metastable set slows a method that is proved by a residual
_ROUNDING = 1e-12  # an error this small is not worth much work to lower


class Method(NamedTuple):
    name: str  # as reported
    attempt: Attempt
    estimate: Estimate
    by_residual: bool = True  # all such methods have one rounding floor


# The numbers are first guesses in sweeps, which set the order in which the methods are tried.
SWEEPS = Method("gauss-seidel", attempts.sweep, costs.iterating(20))
KRYLOV = Method("krylov", attempts.bicgstab, costs.by_krylov)
MULTIGRID = Method("amg", attempts.amg, costs.iterating(1200))
FRONTAL = Method("elimination", attempts.in_doubles, costs.in_doubles)
GTH = Method("elimination", attempts.in_double_double, costs.in_double_double, False)
REGENERATION = Method("regeneration", attempts.regenerate, costs.regenerating(3000), False)
DIVERGENCE = Method("divergence", attempts.diverge, costs.iterating(40), False)
FRACTIONS = Method("fractions", attempts.in_fractions, costs.in_fractions, False)

_AUTO = [SWEEPS, KRYLOV, MULTIGRID, FRONTAL, GTH, REGENERATION]
_CHOICES = {
    "auto": _AUTO,
    "gauss-seidel": [SWEEPS],
    "krylov": [KRYLOV],
    "amg": [MULTIGRID],
    "newton": [
        Method("newton", attempts.newton_eliminating, costs.newton_eliminating),
        KRYLOV._replace(
            name="newton", attempt=attempts.newton_krylov, estimate=costs.iterating(2000)
        ),
        MULTIGRID._replace(
            name="newton", attempt=attempts.newton_amg, estimate=costs.iterating(6000)
        ),
    ],
    "elimination": [FRONTAL, GTH],
    "cholmod": [Method("cholmod", attempts.cholmod, costs.in_doubles)],
    "regeneration": [REGENERATION],
}
METHODS = tuple(_CHOICES)


class Outcome(NamedTuple):
    solutions: list[Enclosure]  # empty if no method gave any
    method: str
    obstacle: str  # why the tolerance was missed, or ""


def check_method(method: str) -> None:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if method == "cholmod" and not cholesky.installed():
        raise missing_extra("cholmod", 'method "cholmod"')


def solve(component: Component, rhs: list[Extended], tol: float, method: str) -> Outcome:
    n = component.states.size
    if component.diverges:
        return Outcome([Enclosure.of(np.full(n, math.inf)) for _ in rhs], "divergence", "")
    candidates = _candidates(component, method)
    has_answered = 0 in component.costs.values()
    outcome = cheapest(component, candidates, rhs, tol)
    if not outcome.solutions and has_answered:  # what failed in one solve may serve another
        component.costs.clear()
        outcome = cheapest(component, candidates, rhs, tol)
    if outcome.solutions:
        return outcome
    return outcome._replace(solutions=[Enclosure.unknown(n) for _ in rhs])


def _candidates(component: Component, method: str) -> list[Method]:
    can_be_cut = component.can_be_cut and component.substochastic
    chosen = _AUTO if method == "regeneration" and not can_be_cut else _CHOICES[method]
    chosen = [x for x in chosen if can_be_cut or x is not REGENERATION]
    if component.substochastic:
        return chosen
    return [*chosen, DIVERGENCE, *[FRACTIONS] * (component.states.size <= rational.LIMIT)]


def cheapest(
    component: Component, candidates: Sequence[Method], rhs: list[Extended], tol: float
) -> Outcome:
    """Run the methods in the order of their costs, until one meets the tolerance."""
    known, obstacles = component.costs, dict[Method, str]()
    best, least_error = Outcome([], "", ""), math.inf
    limit = costs.limit(component)

    def cost(method: Method) -> float:
        if known.get(method) == 0:
            return 0.0
        stiff = (
            method.by_residual and component.metastable is not None and component.metastable.size
        )
        estimate = method.estimate(component, max(len(rhs), 1))
        return max(known.get(method, 0.0), estimate * (_STIFF if stiff else 1))

    while candidates and cost(method := min(candidates, key=cost)) < limit:
        rivals = [cost(x) for x in candidates if x.estimate not in costs.sharing(method.estimate)]
        budget = min(2 * min(rivals, default=limit), limit)
        try:
            with np.errstate(all="ignore"):  # a guess may overflow; no proof then passes
                solutions = method.attempt(component, rhs, tol, budget * (1 if cost(method) else 4))
        except Postponed as obstacle:
            known[method] = max(obstacle.cost, 1.0)  # 0 marks the method that has answered
            obstacles[method] = str(obstacle) or f"{method.name} would take too long"
            continue
        except (Stalled, OutOfMemoryError, MemoryError) as obstacle:
            known[method], obstacles[method] = math.inf, str(obstacle)
            continue
        error = max(solution.error for solution in solutions)
        known[method], obstacles[method] = math.inf, ""
        if error < least_error:
            winner, least_error = method, error
            best = Outcome(
                solutions, method.name, "rounding errors allow no better" * (error > tol)
            )
        if error <= tol:
            break
        if method.by_residual:
            known.update({x: math.inf for x in candidates if x.by_residual})
        if error < _ROUNDING:
            limit = costs.brief(component)
    if not best.solutions:
        return best._replace(obstacle="; ".join(filter(None, dict.fromkeys(obstacles.values()))))
    known[winner] = 0.0
    return best
