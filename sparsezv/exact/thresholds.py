"""Deciding ``P>=0.99`` from proved bounds. The threshold counts exactly as it was typed."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from sparsezv.errors import OutOfTimeError, SolveError
from sparsezv.expressions.intervals import Interval, operated
from sparsezv.properties.formulas import Threshold
from sparsezv.runtime.types import Ints

from .solution import Bounds, Solution

TIGHTER = 1e-11, 1e-13  # what any method reaches, and what only elimination does
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


def verdicts(found: Solution, threshold: Threshold, states: Ints | None = None) -> Interval:
    """Whether the threshold holds for sure, and whether it may: at the start, or at `states`."""
    ends: list[Any] = [found.lower, found.upper, found.log_lower]
    if states is not None:
        ends = [np.asarray(x)[states] for x in (found.lowers, found.uppers, found.log_values)]
    (lower, upper, log), (relation, bound) = ends, threshold
    if bound == 0:  # a value may be positive, and yet below the range of a double
        lower = np.where((lower == 0) & (log > -math.inf), math.nextafter(0, 1), lower)
    nearest = float(bound)
    if nearest != bound:  # no double lies between the two, so the relation alone has to change
        relation = relation[0] + "=" * ((nearest > bound) == (relation[0] == ">"))
    return operated(relation, [Interval(lower, upper), Interval.point(nearest)])


def decided(
    found: Solution,
    threshold: Threshold,
    states: Ints | None,
    again: Callable[[float], Solution],
    opposite: Callable[[float], Solution] | None,
) -> Interval:
    """While the threshold lies between the bounds, solve `again` with a tighter tolerance.

    A probability near 1 is better told by its `opposite`, one minus it.
    """
    known, asked, tolerances = verdicts(found, threshold, states), threshold, list(TIGHTER)
    if opposite and threshold.bound > Fraction(1, 2):
        asked = Threshold(_MIRRORED[threshold.relation], 1 - threshold.bound)
        again, tolerances = opposite, [0.5 if threshold.bound == 1 else 1e-8, *TIGHTER]
    for rtol in tolerances:
        if np.array_equal(*known):
            break
        try:
            more = verdicts(again(rtol), asked, states)
        except OutOfTimeError:
            raise
        except SolveError:
            break
        known = Interval(known.low | more.low, known.high & more.high)
    return known


def with_verdict(found: Solution, threshold: Threshold, holds: Interval) -> Bounds:
    """The threshold must hold in all the states that `holds` is for."""
    if np.all(holds.low) == np.all(holds.high):
        return Bounds(replace(found, holds=bool(np.all(holds.low))))
    return undecided(found, threshold)


def undecided(found: Solution, threshold: Threshold) -> Bounds:
    message = f"the value cannot be told from the threshold {float(threshold.bound):g}"
    return Bounds(found, SolveError(f"{message}; ask for it with =? instead"))
