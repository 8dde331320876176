"""The one entry for exact values: it sends each measure to its method."""

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, SolveError
from sparsezv.linalg.solver import Log, log_tolerance
from sparsezv.runtime.progress import time_limit

from . import untimed
from .problem import problem_of
from .solution import Solution, solution


def solve(
    chain: Chain,
    measure: measures.Measure,
    *,
    rtol: float = 1e-8,
    method: str = "auto",
    all_states: bool = False,
    timeout: float | None = None,
) -> Solution:
    if not isinstance(chain, Chain):
        raise InputError(f"expected a Chain, not {type(chain).__name__}")
    tol, log, problem = log_tolerance(rtol), Log(method), problem_of(chain, measure)
    values = untimed.long_run if isinstance(measure, measures.LongRun) else untimed.totals
    try:
        with time_limit(timeout):
            parts = values(problem, None if all_states else problem.roots(), tol, log)
    except SolveError as error:
        if problem.is_probability:
            error.within(0.0, 1.0)
        elif len(problem.parts()) == 1:
            error.within(0.0, error.upper)
        raise
    states, weights = problem.start()
    at_start = [part[states].mean(weights) for part in parts]
    if all_states and problem.after_step:
        parts = [untimed.after_one_step(problem, part) for part in parts]
    everywhere = parts if all_states else None
    return solution(at_start, everywhere, rtol, log, is_probability=problem.is_probability)
