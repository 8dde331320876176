"""A probability or a reward, given an event, with no time bound on either.

Let ``h`` be the probability of the event and ``u`` the value of the measure. The mean of the
measure on the paths where the event happens is ``u h`` once either is settled. Before that it
solves the chain's own equations, with each reward weighted by ``h``.
"""

from dataclasses import replace

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, Rewards
from sparsezv.errors import InputError
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.equations import Equations
from sparsezv.linalg.solver import Log, Solver, log_tolerance
from sparsezv.properties.formulas import Query

from . import untimed
from .phases import plan_of
from .problem import Problem, problem_of
from .solution import Bounds, from_enclosures


def solve(
    chain: Chain, query: Query, given: Query, rtol: float, log: Log, all_states: bool
) -> Bounds:
    """With `all_states`, the value is NaN where the event cannot happen."""
    asked, event, tol = _problem(chain, query), _problem(chain, given), log_tolerance(rtol) / 5
    (h,) = untimed.totals(event, None, tol, log)
    possible, (starts, weights) = h.values.real > 0, event.start()
    if not (all_states or possible[starts].any()):
        raise InputError("the condition has probability 0")
    active = asked.active & event.active & possible
    solver, joint = Solver(Equations.of(chain.matrix), active, log), list[Enclosure]()
    for part, u in zip(asked.parts(), untimed.totals(asked, None, tol, log), strict=True):
        column = u * h
        column[active] = _earned(part, h)[active]
        solver.solve(column, tol, asked.trapped if not joint else 0.0)
        joint.append(column)
    at_start = [x[starts].mean(weights) / h[starts].mean(weights) for x in joint]
    each = [x / h for x in joint] if all_states else None
    bounds = from_enclosures(at_start, each, rtol, log, is_probability=asked.is_probability)
    found = bounds.found
    for array in found.values, found.lowers, found.uppers, found.log_values:
        if array is not None:
            array[~possible] = np.nan
    return bounds


def _problem(chain: Chain, query: Query) -> Problem:
    measure = query.measure
    if isinstance(measure, measures.MeanTime | measures.RewardUntil):
        return problem_of(chain, measure)
    is_path = isinstance(measure, measures.Reach | measures.Stay) and not measure.after_step
    if not is_path or query.budgets or measures.is_timed(measure):
        raise InputError("a conditional property is supported for F, G, U, W and R without bounds")
    plan = plan_of(chain, measure)
    return (plan.complement() if query.negated else plan).phases[0].problem


def _earned(problem: Problem, h: Enclosure) -> Enclosure:
    f, g = problem.rewards
    earned = replace(problem, rewards=Rewards(f)).column() * h
    if g is None:
        return earned
    return earned + Equations.of(problem.chain.matrix, factors=g).apply(h, np.arange(len(h)))
