"""Expected total, discounted and long-run average rewards, from each state."""

import math
from dataclasses import replace

import numpy as np

from sparsezv.chain import Rewards, with_loops
from sparsezv.linalg import graph, recurrence
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.equations import Equations
from sparsezv.linalg.rounding import UNIT
from sparsezv.linalg.solver import Log, Solver
from sparsezv.runtime.progress import in_parallel
from sparsezv.runtime.types import Mask

from .problem import Problem


def totals(problem: Problem, roots: Mask | None, tol: float, log: Log) -> list[Enclosure]:
    """The value of each signed part, at the states that `roots` reach (None: at all)."""
    columns = [part.column() for part in problem.parts()]
    Solver(problem.equations(), problem.active, log, roots).solve_all(columns, tol, problem.trapped)
    if problem.trapped == math.inf:  # missing the target is infinite by convention, not a loss
        for losses in columns[1:]:
            losses.values[np.isinf(losses.values.real)] = 0
    return columns


def discounted(problem: Problem, roots: Mask | None, tol: float, log: Log) -> list[Enclosure]:
    """Like `totals`, without rounding a discount per step into the factors.

    Over that discount ``s``, each row leaks ``1 / s - 1`` times its sum. Every value falls as the
    leaks rise, so it lies between those with the leaks rounded up and down.
    """
    if problem.per_step is None:
        return totals(problem, roots, tol, log)
    (plain, step), W = problem.undiscounted(), problem.chain.matrix

    def solve(side: int) -> list[Enclosure]:
        leaks = W.data * (math.expm1(rate) * (1 + 6 * side * UNIT))
        leaks = np.nextafter(leaks, math.inf if side > 0 else 0.0)
        eq = plain.equations()._replace(leak_indptr=W.indptr, leaks=leaks)
        columns = [part.column(step) for part in plain.parts()]
        Solver(eq, problem.active, log, roots).solve_all(columns, tol / 2)
        return columns

    rate = problem.per_step.rate
    return [low.up_to(high) for low, high in zip(solve(1), solve(-1), strict=True)]


def long_run(problem: Problem, roots: Mask | None, tol: float, log: Log) -> list[Enclosure]:
    """In a closed class the mean is a ratio of sums over a cycle; before, a mixture of those."""
    n, eq = problem.chain.n_states, problem.equations()
    solver = Solver(eq, problem.active, log, roots)
    found, parts = solver.found, problem.parts()
    (closed,) = np.nonzero(graph.closed(eq, found))
    transient = found.of_state >= 0
    transient[found.union(closed)] = False
    share = tol / 2 if transient.any() else tol

    # A class where the reward is the same everywhere has that as its mean, exactly.
    f, g = problem.rewards
    f = np.zeros(n) if f is None else f
    first = f[found.states[found.starts[:-1]]]
    varies = f != first[found.of_state]
    if g is not None:
        varies |= eq.row_sums(np.abs(g)).values.real > 0
    cycled = closed[np.logical_or.reduceat(varies[found.states], found.starts[:-1])[closed]]
    means = [Enclosure.of(np.maximum(sign * first, 0.0)) for sign in (1, -1)[: len(parts)]]
    if cycled.size:
        cut = recurrence.cut_once(solver, cycled)
        log.ran.update({"regeneration"} if log.method in ("auto", "regeneration") else ())
        time = replace(problem, rewards=Rewards(np.broadcast_to(1.0, n)))
        rhs = in_parallel(Problem.column, [time, *parts], worth_it=n > 20_000)
        length, *earned = cut.per_cycle(rhs, 0.49 * share)
        del cut, rhs
        for mean, per_cycle in zip(means, earned, strict=True):
            mean[cycled] = per_cycle / length
    columns = [mean[found.of_state] for mean in means]
    if transient.any():
        for column in columns:
            column[transient] = Enclosure.zeros(1)
        Solver(eq, transient, log).solve_all(columns, share)
    return columns


def after_one_step(problem: Problem, u: Enclosure) -> Enclosure:
    """The mean of a probability `u` over the successors of each state."""
    W = with_loops(problem.chain.matrix)
    eq = Equations.of(W)
    mean = eq.apply(u, np.arange(len(u))) / eq.row_sums()
    mean[W @ ((u.values != 1) | (u.errors > 0)).astype(float) == 0] = Enclosure.of(1.0)
    return mean
