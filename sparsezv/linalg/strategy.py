"""Which method solves a component: the cheapest first, and the next whenever one stalls.

An *attempt* takes a component, a source and a tolerance. It returns a proved enclosure, which
misses the tolerance only where rounding allows no better, or raises `Stalled`.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from sparsezv.errors import OutOfMemoryError, missing_extra, unknown
from sparsezv.runtime import memory
from sparsezv.runtime.types import Floats, Wides

from .block import Block
from .certificate import Stalled, as_doubles, certify, enclosure
from .component import Component
from .enclosure import Enclosure
from .methods import (
    cholesky,
    divergence,
    downwind,
    frontal,
    gth,
    krylov,
    multigrid,
    newton,
    rational,
    sweeps,
)

Attempt: TypeAlias = Callable[[Component, Wides, float], Enclosure]

METHODS = (
    "auto",
    "gauss-seidel",
    "krylov",
    "amg",
    "newton",
    "elimination",
    "cholmod",
    "regeneration",
)

# Costs are in floating-point operations of elimination. They were set so that each stage costs
# about as much as the next would.
_SMALL = 5_000  # states; ordering such a block costs less than trying anything else
_SCALAR_CHEAP, _SCALAR_LIMIT = 2e7, 2e10  # in wide numbers
_FRONTAL_PER_ENTRY, _FRONTAL_LIMIT = 2e4, 2e13
_FEW_SWEEPS, _MANY_SWEEPS = 150, 200_000
_STIFF_FLOOR = 1e-12  # a rounding floor above this comes from long paths, which a cut shortens


class Outcome(NamedTuple):
    solution: Enclosure
    method: str
    obstacle: str  # why the tolerance was missed, or ""


def check_method(method: str) -> None:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if method == "cholmod" and not cholesky.installed():
        raise missing_extra("cholmod", 'method "cholmod"')


def solve(component: Component, f: Wides, tol: float, method: str) -> Outcome:
    best, obstacles = Outcome(Enclosure.unknown(0), "", ""), dict[str, None]()
    floor = math.inf
    for name, attempt in _attempts(component, method):
        if floor < math.inf and not _can_lower(floor, name, attempt):
            continue
        try:
            solution = attempt(component, f, tol)
        except (Stalled, OutOfMemoryError) as obstacle:
            obstacles[str(obstacle)] = None
            continue
        if solution.error <= tol:
            return Outcome(solution, name, "")
        if solution.error < best.solution.error or not best.method:
            best = Outcome(solution, name, "rounding errors allow no better")
            floor = math.inf if name == "regeneration" or _is_scalar(attempt) else solution.error
    if best.method and best.solution.error < math.inf:
        return best
    return Outcome(Enclosure.unknown(f.size), method, "; ".join(filter(None, obstacles)))


def _is_scalar(attempt: Attempt) -> bool:
    return getattr(attempt, "func", None) is _scalar


def _can_lower(floor: float, name: str, attempt: Attempt) -> bool:
    """All methods that are certified by a residual share one rounding floor."""
    uses_no_residual = name in ("regeneration", "fractions") or _is_scalar(attempt)
    return uses_no_residual and floor > _STIFF_FLOOR


def _attempts(component: Component, method: str) -> Iterator[tuple[str, Attempt]]:
    block = component.block
    n, substochastic, entries = block.size, block.substochastic, block.data.size
    evident = divergence.is_evident(block)
    del block  # regeneration frees it
    if evident:
        yield "divergence", lambda *_: _infinite(n)
        return
    cheap = _FRONTAL_PER_ENTRY * entries + 1e8
    quick_test = partial(_diverging, rounds=3, max_flops=_SCALAR_CHEAP * (n <= _SMALL))
    if not substochastic and (n <= _SMALL or method not in ("auto", "regeneration")):
        yield "divergence", quick_test
    if method == "regeneration" and substochastic:
        yield method, partial(_regenerate, insist=True)
    elif method in ("auto", "regeneration"):
        if n <= _SMALL:
            yield "elimination", partial(_scalar, max_flops=_SCALAR_CHEAP)
        if substochastic:
            yield "regeneration", partial(_regenerate, insist=False)
        yield "gauss-seidel", partial(_sweep, limit=_FEW_SWEEPS)
        if not substochastic:
            yield "divergence", quick_test
        yield "elimination", partial(_frontal, max_flops=cheap)
        yield "elimination", partial(_scalar, max_flops=cheap / 100)
        yield "krylov", partial(_krylov, patience=150)
        if not substochastic:
            yield "divergence", partial(_diverging, rounds=8, max_flops=cheap)
        yield "newton", partial(_newton_frontal, max_flops=cheap)
        yield "amg", _plain_amg
        yield "amg", _amg
        if substochastic:
            yield "regeneration", partial(_regenerate, insist=True)
        yield "elimination", partial(_frontal, max_flops=_FRONTAL_LIMIT)
        if cholesky.installed():  # it stores one factor of the two, but cannot be interrupted
            yield "cholmod", partial(_cholmod, max_flops=_FRONTAL_LIMIT / 100)
        yield "elimination", partial(_scalar, max_flops=_SCALAR_LIMIT)
        yield "krylov", partial(_krylov, patience=1000)
    else:
        forced: dict[str, list[Attempt]] = {
            "gauss-seidel": [partial(_sweep_downwind, limit=_MANY_SWEEPS)],
            "krylov": [partial(_krylov, patience=1000)],
            "amg": [_plain_amg, _amg],
            "newton": [
                partial(_newton_frontal, max_flops=cheap / 10),
                partial(_krylov, patience=150, logarithmic=True),
                partial(_amg, logarithmic=True),
            ],
            "elimination": [
                partial(_frontal, max_flops=math.inf),
                partial(_scalar, max_flops=math.inf),
                partial(_newton_frontal, max_flops=math.inf),
            ],
            "cholmod": [partial(_cholmod, max_flops=math.inf)],
        }
        yield from ((method, attempt) for attempt in forced[method])
    if not substochastic:
        yield "divergence", partial(_diverging, rounds=11, max_flops=_FRONTAL_LIMIT / 100)
        if n <= rational.LIMIT:
            yield "fractions", lambda part, f, _: rational.solve(part.eq, part.states, f)


def _infinite(n: int) -> Enclosure:
    return Enclosure.of(np.full(n, math.inf))


def _sweep(component: Component, f: Wides, tol: float, limit: int) -> Enclosure:
    return sweeps.solve(component.block, f, tol, limit)


def _downwind(
    component: Component, f: Wides, solve: Callable[[Block, Wides], Enclosure]
) -> Enclosure:
    block, order = component.once("downwind", lambda: downwind.reordered(component.block))
    result = Enclosure.zeros(f.size)
    result[order] = solve(block, f[order])
    return result


def _sweep_downwind(component: Component, f: Wides, tol: float, limit: int) -> Enclosure:
    return _downwind(component, f, partial(sweeps.solve, tol=tol, limit=limit))


def _regenerate(component: Component, f: Wides, tol: float, insist: bool) -> Enclosure:
    cut = component.cut(insist=insist)
    exit = component.once("exit", lambda: component.block.exit)
    component.release("block")  # the solver between the cut makes its own
    return cut.solve(exit, Enclosure.around(f, 0.0), tol)


def scalar_factors(component: Component, max_flops: float) -> gth.Factors:
    if not (block := component.block).substochastic:
        raise Stalled("")
    plan = component.plan(max_flops)
    memory.require(48 * plan.fill + 16 * block.data.size, f"eliminating {block.size:,} states")
    return component.once("gth", lambda: gth.factorise(gth.rows_of(block), plan.order, plan.fill))


def _scalar(component: Component, f: Wides, tol: float, max_flops: float) -> Enclosure:
    return gth.solve(scalar_factors(component, max_flops), f)


class _Factors(Protocol):
    def solve(self, b: Floats) -> Floats: ...


def _direct(block: Block, factors: _Factors, f: Wides, tol: float) -> Enclosure:
    source, bits = as_doubles(block, f)
    u = factors.solve(source)
    return enclosure(u, bits, certify(block, source, u, lambda r, *_: factors.solve(r), tol))


def _frontal_factors(component: Component, max_flops: float) -> frontal.Factors:
    plan = component.plan(max_flops)
    return component.once("frontal", lambda: frontal.Factors(component.block, plan))


def _frontal(component: Component, f: Wides, tol: float, max_flops: float) -> Enclosure:
    return _direct(component.block, _frontal_factors(component, max_flops), f, tol)


def _cholmod(component: Component, f: Wides, tol: float, max_flops: float) -> Enclosure:
    plan = component.plan(max_flops)
    factors = component.once("cholmod", lambda: cholesky.Factors(component.block, plan))
    return _direct(component.block, factors, f, tol)


def _krylov(
    component: Component, f: Wides, tol: float, patience: int, logarithmic: bool = False
) -> Enclosure:
    def inner(M: Block) -> Callable[[Floats, float], Floats]:
        return partial(krylov.bicgstab, krylov.GaussSeidel(M), patience=patience)

    return _downwind(component, f, partial(newton.solve, tol=tol, inner=inner, always=logarithmic))


def _plain_amg(component: Component, f: Wides, tol: float) -> Enclosure:
    system = component.once("amg", lambda: multigrid.Multigrid(component.block.normalised()))
    return multigrid.solve(component.block, system, f, tol)


def _amg(component: Component, f: Wides, tol: float, logarithmic: bool = False) -> Enclosure:
    built: list[tuple[Block, multigrid.Hierarchy]] = []

    def inner(M: Block) -> Callable[[Floats, float], Floats]:
        # The set-up costs as much as twenty cycles, so keep it until the kernel has moved.
        if not built or np.abs(M.data - built[0][0].data).sum() > 0.05 * M.size:
            built[:] = [(M, multigrid.Hierarchy(M))]
        return partial(
            krylov.bicgstab, multigrid.Multigrid(M, built[0][1]), patience=multigrid.PATIENCE
        )

    return newton.solve(component.block, f, tol, inner, always=logarithmic)


def _newton_frontal(component: Component, f: Wides, tol: float, max_flops: float) -> Enclosure:
    plan = component.plan(max_flops)

    def inner(M: Block) -> Callable[[Floats, float], Floats]:
        factors = frontal.Factors(M, plan)
        return lambda b, eta: factors.solve(b)

    return newton.solve(component.block, f, tol, inner, always=True)


def _diverging(
    component: Component, f: Wides, tol: float, rounds: int, max_flops: float
) -> Enclosure:
    block = component.block

    def search() -> bool:
        return divergence.by_sweeps(block, rounds) or (
            max_flops > 0
            and divergence.by_solving(block, _frontal_factors(component, max_flops).solve)
        )

    if component.once(("diverges", rounds), search):
        return _infinite(block.size)
    raise Stalled("the spectral radius was not proved to be 1 or more")
