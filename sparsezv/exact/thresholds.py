"""Deciding ``P>=0.99`` from proved bounds."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace

from sparsezv.errors import OutOfTimeError, SolveError

from .solution import Solution

_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def decided(
    found: Solution,
    relation: str,
    threshold: float,
    again: Callable[[float], Solution],
    misses_one: Callable[[], bool | None],
) -> Solution:
    """While the threshold lies between the bounds, solve `again` with a tighter tolerance.

    A probability may be within rounding of 1. Then `misses_one` says whether it is below.
    """
    for rtol in 1e-11, 1e-13, None:
        lower, upper = found.lower, found.upper
        if lower == threshold == 0 and math.isfinite(found.log_lower):
            lower = math.nextafter(0, 1)
        if lower < upper == threshold == 1 and (below := misses_one()) is not None:
            lower, upper = (lower, lower) if below else (upper, upper)
        verdicts = {_RELATIONS[relation](bound, threshold) for bound in (lower, upper)}
        if len(verdicts) == 1:
            return replace(found, holds=verdicts.pop())
        try:
            found = again(rtol) if rtol else found
        except OutOfTimeError:
            raise
        except SolveError:
            break
    raise SolveError(
        f"the value cannot be told from the threshold {threshold:g}; ask for it with =? instead"
    ).within(found.lower, found.upper)
