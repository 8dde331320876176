"""The value at the start by regenerative Gauss-Seidel in place, with no search of the graph.

That serves where paths are short, and for a long-run mean also where the chain mixes quickly.
Paths may be short only between visits to a regeneration state ``c``. A long-run mean is then what a
cycle from ``c`` earns, over its length. The total from ``c`` is what a cycle earns, over its
probability of stopping; and from elsewhere, it is what is earned before ``c`` plus the probability
of ``c`` times that. The proof that every path ends at ``c`` or stops comes with the values.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsezv.chain import Rewards
from sparsezv.errors import OutOfMemoryError
from sparsezv.linalg import inplace, poisson, regeneration
from sparsezv.linalg.certificate import Stalled
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.equations import NONE
from sparsezv.linalg.solver import Log
from sparsezv.runtime.progress import in_parallel
from sparsezv.runtime.types import Floats, Ints

from .problem import Problem

_THREADED_FROM = 50_000  # entries; a smaller solve is mostly Python, which threads do not share
_SMALL = 5_000  # states; so few are swept to three more digits in next to no time


class _Column(NamedTuple):
    f: Floats  # on the active states
    fixed: Floats  # on the others, but for the cut
    error: float = 0.0
    at_cut: float = 0.0


class _Found(NamedTuple):
    at_start: Enclosure
    per_cycle: Enclosure
    is_positive: bool  # everywhere, which proves that no path is trapped


def at_start(problem: Problem, is_long_run: bool, tol: float, log: Log) -> list[Enclosure] | None:
    """For each signed part; or None, and the general solver must take over."""
    is_plain = log.method == "auto" and problem.per_step is None and 1e-13 < tol < 0.1
    if not (is_plain and inplace.is_worth_trying(problem.active.size, problem.chain.n_transitions)):
        return None
    if problem.active.size < _SMALL:  # three more digits cost next to nothing
        tol = max(1e-3 * tol, min(tol, 1e-11))
    cut, means = regeneration.cut_for_short_paths(problem.equations(), problem.active), None
    ran = {"gauss-seidel"} | ({"regeneration"} if cut else set())
    with suppress(Stalled, OutOfMemoryError):
        if is_long_run and cut:
            means = _over_a_cycle(problem, cut, tol)
        elif not is_long_run and cut is not None:
            states, weights = problem.start()
            means = [x.mean(weights) for x in _totals(problem, states, cut, tol)]
    if is_long_run and not means:
        with suppress(Stalled, OutOfMemoryError):
            means, ran = _by_mixing(problem, tol), {"krylov"}
    if not means:
        return None
    may_be_one = problem.is_probability and means[0].bounds()[1][0] >= 1  # only the graph tells
    if may_be_one or max(x.error for x in means) > 1.05 * tol:
        return None
    log.ran |= ran
    return means


def _with_time(problem: Problem) -> list[_Column]:
    time = replace(problem, rewards=Rewards(np.broadcast_to(1.0, problem.active.size)))
    return [_column(part) for part in (time, *problem.parts())]


def _over_a_cycle(problem: Problem, cut: list[int], tol: float) -> list[Enclosure]:
    length, *earned = _solved(problem, np.array(cut), cut, _with_time(problem), 0.49 * tol)
    return [x.per_cycle / length.per_cycle for x in earned]


def _by_mixing(problem: Problem, tol: float) -> list[Enclosure]:
    (time, *parts), start = _with_time(problem), int(problem.chain.initial.argmax())
    if not all(x.f.size for x in parts):
        raise Stalled
    with np.errstate(all="ignore"):  # a guess may overflow; no proof then passes
        means = [poisson.mean(problem.equations(), start, x.f, time.f, tol) for x in parts]
    return [
        Enclosure(mean.values, mean.errors + part.error + time.error)
        for mean, part in zip(means, parts, strict=True)
    ]


def _totals(problem: Problem, states: Ints, cut: list[int], tol: float) -> list[Enclosure]:
    columns = [_column(part) for part in problem.parts()]
    if not cut:
        return [x.at_start for x in _solved(problem, states, cut, columns, tol)]
    if problem.beta is not None or problem.discount:
        raise Stalled
    elsewhere = bool((states != cut[0]).any())
    stopping = _Column(NONE, np.broadcast_to(1.0, problem.active.size))
    columns += [stopping] + [_Column(NONE, NONE, at_cut=1.0)] * elsewhere
    found = _solved(problem, states, cut, columns, 0.98 * tol / (2 + elsewhere))
    reaching = found.pop().at_start if elsewhere else Enclosure.of(1.0)
    if not (stops := found.pop().per_cycle).values[0]:
        raise Stalled
    return [x.at_start + reaching * x.per_cycle / stops for x in found]


def _column(problem: Problem) -> _Column:
    f, g = problem.rewards
    if g is None and (f is None or problem.chain.kind == "ctmc" or not f.any(where=problem.active)):
        f = NONE if f is None else np.require(f, float, ["C", "W"])
        return _Column(f, f)
    column = problem.column()
    f = inplace.checked(column.floats(), column.values == 0)
    return _Column(f, f, column.error)


def _solved(
    problem: Problem, states: Ints, cut: list[int], columns: list[_Column], tol: float
) -> list[_Found]:
    eq, W = problem.equations(), problem.chain.matrix
    between = inplace.without(problem.active, cut)
    row = slice(W.indptr[cut[0]], W.indptr[cut[0] + 1]) if cut else slice(0)

    def solve(column: _Column) -> _Found:
        pairs = inplace.start(between, column.fixed)
        pairs[cut, 0] = column.at_cut
        if not (found := inplace.solve(eq, between, column.f, pairs, tol)):
            raise Stalled
        own = Enclosure.of(column.f[cut] if column.f.size else [])
        terms = Enclosure.of(W.data[row]) * found.at(W.indices[row])
        at_start, per_cycle = found.at(states), Enclosure.joined([own, terms]).total()
        for x in at_start, per_cycle:
            x.errors[x.values.real > 0] += column.error
        return _Found(at_start, per_cycle, bool(pairs[:, 0].all(where=between)))

    results = in_parallel(solve, columns, worth_it=W.nnz > _THREADED_FROM)
    if (cut or problem.trapped) and not any(x.is_positive for x in results):
        raise Stalled
    return results
