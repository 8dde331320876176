"""Bounds from a truncation of the state space, which grows until they meet the tolerance or decide
the threshold."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from sparsezv.errors import InputError, SolveError, located
from sparsezv.exact.solution import Bounds, between
from sparsezv.exact.thresholds import verdicts
from sparsezv.expressions import typed
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Query, Threshold
from sparsezv.runtime import memory
from sparsezv.runtime.types import Ints
from sparsezv.statespace.goal import Aim, Goal, NeedsChainError
from sparsezv.statespace.layout import Layout
from sparsezv.statespace.numbering import MAX_STATES
from sparsezv.statespace.program import Program
from sparsezv.statespace.start import initial_keys
from sparsezv.statespace.truncation_bounds import Beyond, Round, narrowing

from .options import Options
from .route import LONG, SECOND, Offer, Progress, Route, queries_in

_FIRST_ATTEMPT = 100_000  # states; all the rounds up to so many take a second or two
_BYTES_PER_ENTRY = 200  # with the frontier, the solves, and the next round
_TREND_FROM = 2_000_000  # entries; the gaps of smaller truncations fall too unevenly to extrapolate
_HOPELESS = 100  # times the entries that fit: a margin for the error of that extrapolation
_SINGLE = "a truncation bounds only a single P, S, R or T operator, from the start"


class Truncate(Route):
    name = "truncation"

    def offer(self, questions: Sequence[Property], options: Options) -> Offer:
        if not isinstance(model := self.model, Unbuilt):
            return "the chain is built already"
        if options.all_states or not (queries := queries_in(questions)):
            return SolveError(_SINGLE)
        if refusal := model._part(queries[-1].measure)._no_chain:
            return str(refusal)
        try:
            _, goal, beyond = _task(model, queries[-1], options)
        except NeedsChainError as error:
            return SolveError(str(error))
        if options.max_states:
            return [SECOND]
        if _lacks_return_time(goal, beyond):  # then it proves one bound, which is a last resort
            return [math.inf]
        return [SECOND * len(queries), LONG * len(queries)]

    def run(self, questions: Sequence[Property], options: Options, attempt: int) -> Progress:
        assert isinstance(self.model, Unbuilt)
        for i, query in enumerate(queries_in(questions)):
            program, goal, beyond = _task(self.model, query, options)
            is_first_of_two = not (
                attempt or options.max_states or _lacks_return_time(goal, beyond)
            )
            limited = options.but(max_states=_FIRST_ATTEMPT) if is_first_of_two else options
            starts = initial_keys(program, Layout(program.variables))
            if query.threshold and program.is_prism and len(starts) > 1:
                each = _from_every_start(program, starts, goal, beyond, query.threshold, limited)
            else:
                each = _growing(program, starts, goal, beyond, query.threshold, limited)
            yield from ((i, bounds) for bounds in each)


def _task(model: Unbuilt, query: Query, options: Options) -> tuple[Program, Goal, Beyond]:
    part = model._part(query.measure)
    goal = part._goal(query.measure)
    goal = goal._replace(negated=goal.negated != query.negated)
    if options.drift is None:
        needed = goal.aim in (Aim.UNTIL, Aim.LONG_RUN)
        return part._program, goal, Beyond(part._return_time(goal.target) if needed else None)
    if part._program.instant is not typed.FALSE:
        raise InputError("drift does not apply to a model with states in which no time passes")
    with located("drift"):
        return part._program, goal, Beyond(part._amount(options.drift), is_claimed=True)


def _lacks_return_time(goal: Goal, beyond: Beyond) -> bool:
    return goal.aim in (Aim.UNTIL, Aim.LONG_RUN) and beyond.time is None


def _growing(
    program: Program,
    starts: Ints,
    goal: Goal,
    beyond: Beyond,
    threshold: Threshold | None,
    options: Options,
) -> Iterator[Bounds]:
    """Without `max_states`, memory is the limit."""
    rtol, most = options.rtol, options.max_states
    lower, upper = -math.inf, math.inf
    rounds, room = list[Round](), memory.available() / _BYTES_PER_ENTRY
    aim = "decide the threshold" if threshold else f"give a relative tolerance of {rtol:g}"
    for last in narrowing(program, starts, goal, beyond, most or MAX_STATES, rtol, options.method):
        rounds.append(last)
        lower, upper = max(lower, last.lower), min(upper, last.upper)
        is_trusted = beyond.is_claimed and not last.is_whole
        claim = ", beyond which the drift is taken on trust" * is_trusted
        found = between(
            lower, upper, f"likely part ({last.states:,} states{claim}) + {last.method}"
        )
        is_last = not most and (last.entries > room or _is_hopeless(rounds, rtol, room))
        cause = "loosen rtol, raise max_states, or simulate it instead"
        if _lacks_return_time(goal, beyond):
            cause = "nothing bounds the time to get back to the start; give drift, or simulate it"
        elif is_last:
            cause = "no truncation that fits in memory will; loosen rtol, or simulate it instead"
        obstacle = SolveError(f"the {last.states:,} likeliest states do not {aim}; {cause}")
        bounds = Bounds(found, obstacle) if threshold else Bounds.judged(found, rtol, obstacle)
        if threshold and (holds := verdicts(found, threshold)).low == holds.high:
            bounds = Bounds(replace(found, holds=bool(holds.low)))
        yield bounds
        if is_last or not bounds.obstacle:
            return


def _from_every_start(
    program: Program,
    starts: Ints,
    goal: Goal,
    beyond: Beyond,
    threshold: Threshold,
    options: Options,
) -> Iterator[Bounds]:
    """In PRISM a threshold must hold in each, and the value is that of the worst."""
    each = [[*_growing(program, x[None], goal, beyond, threshold, options)][-1] for x in starts]
    worst = min if threshold.relation[0] == ">" else max
    ends = worst(x.found.lower for x in each), worst(x.found.upper for x in each)
    found = between(*ends, f"{each[-1].found.method}, from each start")
    holds = all(x.found.holds for x in each if not x.obstacle)
    obstacle = next((x.obstacle for x in each if x.obstacle and holds), None)
    yield Bounds(found, obstacle) if obstacle else Bounds(replace(found, holds=holds))


def _is_hopeless(rounds: list[Round], rtol: float, room: float) -> bool:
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
