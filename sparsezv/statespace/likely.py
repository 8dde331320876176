"""A solution from the likely part, which grows until it meets the tolerance or a threshold."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from sparsezv.errors import OutOfMemoryError, OutOfTimeError, SolveError
from sparsezv.exact.solution import Solution, between
from sparsezv.exact.thresholds import verdicts
from sparsezv.expressions.intervals import Interval, operated
from sparsezv.properties.formulas import Threshold
from sparsezv.runtime import memory
from sparsezv.runtime.types import Ints

from .goal import Aim, Goal
from .layout import Layout
from .numbering import MAX_STATES
from .program import Program
from .start import initial_keys
from .truncation_bounds import Beyond, Bounds, narrowing

_BYTES_PER_ENTRY = 200  # with the rim, the solves, and the next round
_TREND_FROM, _HOPELESS = 2_000_000, 100  # entries; times the entries that fit


class Effort(NamedTuple):
    """The options of `solve`."""

    rtol: float
    method: str = "auto"
    max_states: int | None = None
    drift: str | None = None


def solve(
    program: Program,
    goal: Goal,
    threshold: Threshold | None,
    beyond: Beyond,
    effort: Effort,
) -> Solution:
    """Without `max_states`, memory is the limit."""
    starts = initial_keys(program, Layout(program.variables))
    run = partial(_from_starts, program, goal, threshold, beyond, effort)
    if threshold and program.is_prism and len(starts) > 1:
        return _in_every_start(run, starts, goal)
    return run(starts)


def _in_every_start(run: Callable[[Ints], Solution], starts: Ints, goal: Goal) -> Solution:
    """The verdict of all starts, with bounds on their mean."""
    total, decided, undecided = Interval(0.0, 0.0), list[Solution](), None
    for start in starts:
        try:
            decided.append(found := run(start[None]))
            ends = Interval(found.lower, found.upper)
        except (OutOfTimeError, OutOfMemoryError) as error:
            raise error.within(*_widest(goal)) from None
        except SolveError as error:
            undecided, ends = error, Interval(error.lower, error.upper)
        total = operated("+", [total, ends])
    lower, upper = map(float, operated("/", [total, Interval.point(len(starts))]))
    holds = all(x.holds for x in decided)
    if holds and undecided:
        raise undecided.within(lower, upper)
    return replace(between(lower, upper, f"{decided[-1].method}, from each start"), holds=holds)


def _widest(goal: Goal) -> tuple[float, float]:
    return (0.0, 1.0) if goal.aim is Aim.REACH else (-math.inf, math.inf)


def _from_starts(
    program: Program,
    goal: Goal,
    threshold: Threshold | None,
    beyond: Beyond,
    effort: Effort,
    starts: Ints,
) -> Solution:
    (lower, upper), (rtol, method, max_states, _) = _widest(goal), effort
    rounds, room = list[Bounds](), memory.available() / _BYTES_PER_ENTRY
    cause = "loosen rtol, raise max_states, or simulate it instead"
    try:
        for bounds in narrowing(
            program, starts, goal, beyond, max_states or MAX_STATES, rtol, method
        ):
            lower, upper = max(lower, bounds.lower), min(upper, bounds.upper)
            rounds.append(bounds)
            found = between(lower, upper, _method(bounds, beyond))
            if threshold and (holds := verdicts(found, threshold)).low == holds.high:
                return replace(found, holds=bool(holds.low))
            if not threshold and (
                lower == upper or upper - lower <= rtol * abs(found.value) < math.inf
            ):
                return found
            if not max_states and (bounds.entries > room or _is_hopeless(rounds, rtol, room)):
                cause = "no part that fits in memory will; loosen rtol, or simulate it instead"
                break
    except (OutOfTimeError, OutOfMemoryError) as error:
        raise error.within(lower, upper) from None
    except SolveError as error:  # its bounds are those of one sum
        cause = str(error)
    if goal.aim in (Aim.UNTIL, Aim.LONG_RUN) and beyond.time is None:
        cause = (
            "nothing bounds the time to get back to the start; give drift, or simulate it instead"
        )
    aim = "decide the threshold" if threshold else f"give a relative tolerance of {rtol:g}"
    states = rounds[-1].states if rounds else 0
    raise SolveError(f"the {states:,} likeliest states do not {aim}; {cause}").within(lower, upper)


def _method(bounds: Bounds, beyond: Beyond) -> str:
    is_trusted = beyond.is_claimed and not bounds.is_whole
    claim = ", beyond which the drift is taken on trust" * is_trusted
    return f"likely part ({bounds.states:,} states{claim}) + {bounds.method}"


def _is_hopeless(rounds: list[Bounds], rtol: float, room: float) -> bool:
    """Whether the gap, falling as it has in the last round, would need far more than there is room
    for."""
    if len(rounds) < 2 or (last := rounds[-1]).entries < _TREND_FROM:
        return False
    before = rounds[-2]
    if not (last.upper - last.lower < math.inf or before.lower < last.lower):
        return True
    slope = math.log(before.guess / last.guess) / math.log(last.entries / before.entries)
    slope = max(slope, 1.0)  # the gap may fall in steps, as each layer of states is completed
    return math.log(last.guess / rtol) > slope * math.log(_HOPELESS * room / last.entries)
