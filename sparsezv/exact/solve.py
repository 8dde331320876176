"""The value of one measure of a chain: it sends each kind of measure to its method."""

import math
from dataclasses import replace

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, Rewards
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.matrices import entry_rows
from sparsezv.linalg.solver import Log, log_tolerance
from sparsezv.linalg.transient.bracket import Bracket
from sparsezv.mission import Mission
from sparsezv.properties import first_chain

from . import direct, timed, untimed
from .phases import Plan, is_phased, plan_of
from .problem import problem_of
from .solution import Bounds, Solution, between, from_enclosures


def bounds_of(
    model: Chain | Mission,
    measure: measures.Measure,
    rtol: float,
    method: str = "auto",
    all_states: bool = False,
    negated: bool = False,
) -> Bounds:
    """With `negated`, on one minus a probability, to the same relative tolerance."""
    model, measure = without_outages(model, measure)
    if negated and isinstance(measure, measures.LongRun) and measure.states is not None:
        measure, negated = measures.LongRun(~first_chain(model).states(measure.states)), False
    if negated or is_phased(model, measure):
        plan = plan_of(model, measure)
        return _of_plan(plan.complement() if negated else plan, rtol, Log(method), all_states)
    return _untimed(first_chain(model), measure, rtol, Log(method), all_states)


def solve(
    model: Chain | Mission, measure: measures.Measure, rtol: float, method: str, all_states: bool
) -> Solution:
    return bounds_of(model, measure, rtol, method, all_states).certified()


def value_of(model: Chain | Mission, measure: measures.Measure, rtol: float = 1e-8) -> Solution:
    return bounds_of(model, measure, rtol).certified()


def solve_plan(plan: Plan, rtol: float, log: Log, all_states: bool) -> Solution:
    return _of_plan(plan, rtol, log, all_states).certified()


def without_outages(
    model: Chain | Mission, measure: measures.Measure
) -> tuple[Chain | Mission, measures.Measure]:
    """Outages are a reward: in the states that are down, or on the transitions into them."""
    if not (isinstance(measure, measures.Outages) and isinstance(model, Chain)):
        return model, measure
    down, W = model.states(measure.states), model.matrix
    reward = Rewards(down.astype(float))
    if measure.counted:
        reward = Rewards(None, 1.0 * (down[W.indices] & ~down[entry_rows(W)]))
    is_timed = measures.is_timed(measure)
    mean = measures.Cumulative(None, measure.horizon) if is_timed else measures.LongRun()
    return replace(model, rewards={"": reward}), mean


def _untimed(
    chain: Chain, measure: measures.Measure, rtol: float, log: Log, all_states: bool
) -> Bounds:
    tol, problem = log_tolerance(rtol), problem_of(chain, measure)
    is_long_run = isinstance(measure, measures.LongRun)
    values = untimed.long_run if is_long_run else untimed.discounted
    if not all_states and (found := direct.at_start(problem, is_long_run, tol, log)):
        return from_enclosures(found, None, rtol, log, is_probability=problem.is_probability)
    parts = values(problem, None if all_states else problem.roots(), tol, log)
    states, weights = problem.start()
    at_start = [part[states].mean(weights) for part in parts]
    if all_states and problem.after_step:
        parts = [untimed.after_one_step(problem, part) for part in parts]
    everywhere = parts if all_states else None
    return from_enclosures(at_start, everywhere, rtol, log, is_probability=problem.is_probability)


def _of_plan(plan: Plan, rtol: float, log: Log, all_states: bool) -> Bounds:
    tol, parts = log_tolerance(rtol), plan.parts()
    durations = np.array([plan.phases[0].duration])

    def values(part: Plan, tol: float) -> tuple[Bracket, Bracket | None]:
        if all_states or durations[0] == math.inf:
            each = timed.everywhere(part, tol, log)
            return timed.mean_at_start(part, each), each
        return timed.at_start(part, durations, tol, log)[0], None

    timed.require_reachable(rtol)
    found = [values(part, tol) for part in parts]
    if plan.is_probability and any(x and _might_be_one(x) for x in found[0]) and _can_be_sure(plan):
        for value, opposite in zip(found[0], values(plan.complement(), 0.5), strict=True):
            if value and opposite:
                sure = opposite.log_upper() == -math.inf
                value.kept[sure], value.log_gap[sure] = Enclosure.of(1.0), -math.inf
    return bracketed(
        [x for x, _ in found], [x for _, x in found if x and all_states], plan, rtol, log
    )


def _might_be_one(value: Bracket) -> bool:
    lower, upper = value.bounds()
    return bool(((lower < 1) & (upper >= 1)).any())


def _can_be_sure(plan: Plan) -> bool:
    """In continuous time no target is sure to be reached by a deadline."""
    return plan.chain.kind == "dtmc" or bool(plan.terminal.any()) or len(plan.phases) > 1


def bracketed(
    at_start: list[Bracket], each: list[Bracket], plan: Plan, rtol: float, log: Log
) -> Bounds:
    """From the brackets of the signed parts."""
    first, every = ([part.enclosure() for part in parts] for parts in (at_start, each))
    bounds = from_enclosures(first, every or None, rtol, log, is_probability=plan.is_probability)
    if not bounds.obstacle or each or len(at_start) > 1:
        return bounds
    lower, upper = (float(x[0]) for x in at_start[0].bounds())  # tighter than a relative error
    return bounds.narrowed(Bounds(between(lower, upper, log.summary()), bounds.obstacle))
