"""Bounds from a truncation of the state space, which grows until they meet the tolerance or decide
the threshold. All the questions of a study share it, and add to it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

from sparsezv import measures
from sparsezv.errors import InputError, SolveError, located
from sparsezv.exact.solution import Bounds, between
from sparsezv.exact.thresholds import verdicts
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Query, Threshold
from sparsezv.runtime.types import Ints
from sparsezv.statespace.goal import Aim, Goal, NeedsChainError
from sparsezv.statespace.layout import Layout
from sparsezv.statespace.start import initial_keys

from .options import Options
from .route import LONG, SECOND, Offer, Progress, Route, queries_in

if TYPE_CHECKING:
    from sparsezv.statespace.projection import Projection, Seed

    from .study import Study

_SINGLE = "a truncation bounds only a single P, S, R or T operator, from the start"


class _Shape(NamedTuple):
    """Questions with the same one share a projection."""

    part: Unbuilt
    stop: Expression
    after_step: bool
    time: Expression | None
    earned: tuple[str, ...]


class Truncate(Route):
    name = "truncation"

    def __init__(self, study: "Study") -> None:
        super().__init__(study)
        self._last: tuple[_Shape, Projection] | None = None
        self._return_time = cache(lambda part, target: part._return_time(target))

    def offer(self, questions: Sequence[Property], options: Options) -> Offer:
        if not isinstance(model := self.model, Unbuilt):
            return "the chain is built already"
        if options.all_states or not (queries := queries_in(questions)):
            return SolveError(_SINGLE)
        if refusal := model._part(queries[-1].measure)._no_chain:
            return str(refusal)
        try:
            goal, shape = self._task(queries[-1], options)
        except NeedsChainError as error:
            return SolveError(str(error))
        if options.max_states:
            return [SECOND]
        if _lacks_return_time(goal, shape):  # then it proves one bound, which is a last resort
            return [math.inf]
        return [SECOND / 2 if shape.time and options.drift is None else SECOND, LONG]

    def run(self, questions: Sequence[Property], options: Options, attempt: int) -> Progress:
        queries = queries_in(questions)
        (goal, shape), threshold = self._task(queries[-1], options), queries[-1].threshold
        program = shape.part._program
        is_first = not (attempt or options.max_states or _lacks_return_time(goal, shape))
        each = [_at_time(goal.measure, x.measure) for x in queries]
        if (
            threshold
            and program.is_prism
            and len(starts := initial_keys(program, Layout(program.variables))) > 1
        ):
            yield 0, self._from_every_start(starts, goal, shape, threshold, options, is_first)
            return
        is_shared = self.study.seed is not None or bool(self._last and self._last[0] == shape)
        try:
            yield from _growing(self.projection(shape), goal, each, threshold, options, is_first)
        except InputError:
            if not is_shared:
                raise
            self._last = shape, _new(shape)  # the fault may lie in the states of another question
            yield from _growing(self._last[1], goal, each, threshold, options, is_first)

    def _task(self, query: Query, options: Options) -> tuple[Goal, _Shape]:
        """Where the model bounds the time to get back to its start, that serves every question."""
        assert isinstance(self.model, Unbuilt)
        goal = (part := self.model._part(query.measure))._goal(query.measure)
        goal, program = goal._replace(negated=goal.negated != query.negated), part._program
        if options.drift is None and (time := self._return_time(part, typed.FALSE)):
            return goal, _Shape(part, typed.FALSE, False, time, goal.earned)
        time, is_mean = None, goal.aim in (Aim.UNTIL, Aim.LONG_RUN)
        if options.drift is None and goal.aim is Aim.UNTIL:
            time = self._return_time(part, goal.target)
        elif options.drift is not None:
            if program.instant is not typed.FALSE:
                raise InputError(
                    "drift does not apply to a model with states in which no time passes"
                )
            with located("drift"):
                ended = typed.any_of([goal.stop, program.start])
                time = typed.apply("?", ended, 0.0, part._amount(options.drift))
        return goal, _Shape(
            part, goal.stop, goal.after_step, time if is_mean else None, goal.earned
        )

    def projection(self, shape: _Shape) -> "Projection":
        if not (self._last and self._last[0] == shape):
            self._last = None  # to make room
            projection = _new(shape)
            if self.study.seed:
                projection.adopt(self.study.seed)
            self._last = shape, projection
        return self._last[1]

    def grown_for(self, measure: measures.Measure, options: Options) -> tuple["Projection", Bounds]:
        """For work that goes on from the states that give a measure its value."""
        *_, (_, bounds) = self.run([Property("", measure)], options, 1)
        assert self._last
        return self._last[1], bounds

    def seed(self) -> "Seed | None":
        return self._last[1].seed() if self._last else None

    def _from_every_start(
        self,
        starts: Ints,
        goal: Goal,
        shape: _Shape,
        threshold: Threshold,
        options: Options,
        is_first: bool,
    ) -> Bounds:
        """In PRISM a threshold must hold in each, and the value is that of the worst."""
        runs = (
            _growing(_new(shape, x[None]), goal, [goal.measure], threshold, options, is_first)
            for x in starts
        )
        each, worst = [[*run][-1][1] for run in runs], min if threshold.relation[0] == ">" else max
        ends = worst(x.found.lower for x in each), worst(x.found.upper for x in each)
        found = between(*ends, f"{each[-1].found.method}, from each start")
        holds = all(x.found.holds for x in each if not x.obstacle)
        obstacle = next((x.obstacle for x in each if x.obstacle and holds), None)
        return Bounds(found, obstacle) if obstacle else Bounds(replace(found, holds=holds))


def _new(shape: _Shape, starts: Ints | None = None) -> "Projection":
    from sparsezv.statespace.projection import Projection

    return Projection(shape.part._program, *shape[1:], starts)


def _at_time(measure: Any, point: Any) -> Any:
    return replace(
        measure, **{x: getattr(point, x) for x in ("start", "horizon") if hasattr(measure, x)}
    )


def _lacks_return_time(goal: Goal, shape: _Shape) -> bool:
    return goal.aim in (Aim.UNTIL, Aim.LONG_RUN) and shape.time is None


def _growing(
    projection: "Projection",
    goal: Goal,
    each: Sequence[measures.Measure],
    threshold: Threshold | None,
    options: Options,
    is_first: bool,
) -> Iterator[tuple[int, Bounds]]:
    from .growth import Growth

    growth = Growth(projection, goal, each, options, is_first)
    aim = "decide the threshold" if threshold else f"give a relative tolerance of {options.rtol:g}"
    for ends, method, cause in growth.rounds(threshold is not None):
        obstacle = SolveError(f"the {len(projection):,} likeliest states do not {aim}; {cause}")
        is_open = False
        for i, (lower, upper) in enumerate(ends):
            found = between(lower, upper, method)
            bounds = (
                Bounds(found, obstacle)
                if threshold
                else Bounds.judged(found, options.rtol, obstacle)
            )
            if threshold and (holds := verdicts(found, threshold)).low == holds.high:
                bounds = Bounds(replace(found, holds=bool(holds.low)))
            is_open |= bounds.obstacle is not None
            yield i, bounds
        if not is_open:
            return
