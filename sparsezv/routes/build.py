"""Explicit state-space construction: build the states that a question needs, and solve on them."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, OutOfMemoryError
from sparsezv.exact import curves, formulas
from sparsezv.expressions import typed
from sparsezv.mission import Mission
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula
from sparsezv.runtime import memory
from sparsezv.statespace.building import Builder, Needs
from sparsezv.statespace.explorer import TooManyStates
from sparsezv.statespace.needs import misses_instants

from .options import Options
from .route import LONG, SECOND, Offer, Progress, Route, queries_in

_BYTES_PER_MOVE = 70  # 12 in the matrix, and the rest for the states and for solving
_TOO_LARGE = "the model has too many states to build, in memory or within max_states"
Asked = measures.Measure | Formula


class _Built(NamedTuple):
    part: Unbuilt
    needs: Needs
    chain: Chain
    passed: int  # vanishing states that were eliminated

    def serves(self, part: Unbuilt, wanted: Needs) -> bool:
        has_states = _stop_alike(self.needs, wanted) or (_is_whole(self.needs) and not self.passed)
        has_labels = wanted.labels.keys() <= self.needs.labels.keys()
        has_rewards = {*wanted.rewards} <= {*self.needs.rewards}
        return part is self.part and has_states and has_labels and has_rewards


class _Paused(NamedTuple):
    measure: Asked
    needs: Needs
    builder: Builder
    room: float  # the moves that fitted when it began


class Build(Route):
    """Where the size is not known beforehand, it explores for a second, for long, and then as far
    as memory allows, so that other routes get their turn. The last chain is kept, and has the
    labels and rewards of all expected questions that its states serve."""

    name, is_conclusive = "build", True
    _kept: _Built | None = None
    _paused: _Paused | None = None
    _every_state: Chain | None = None

    def offer(self, questions: Sequence[Property], options: Options) -> Offer:
        if not isinstance(model := self.model, Unbuilt):
            return [0]
        measure = questions[-1].measure
        part = model if options.all_states else model._part(measure)
        if refusal := part._no_chain:
            return str(refusal) if part._schedule and not options.all_states else refusal
        if (size := part._size).is_tight and _fits(part, options.max_states):
            return [0 if options.all_states or "_chain" in vars(part) else size.work]
        if options.all_states or (needs := part._needs(measure)) is None:
            return [0]
        if self._kept and self._kept.serves(part, needs):
            return [0]
        if size.is_tight:
            # Few of the states may come before the target. A truncation finds that out too.
            is_hopeless = _is_whole(needs) or queries_in(questions)
            return OutOfMemoryError(_TOO_LARGE) if is_hopeless else [SECOND]
        if options.max_states or size.work <= LONG:
            return [min(size.work, SECOND)]
        return [SECOND, LONG, math.inf]

    def run(self, questions: Sequence[Property], options: Options, attempt: int) -> Progress:
        costs = self.offer(questions, options)
        budget = costs[attempt] if isinstance(costs, list) and costs[attempt + 1 :] else math.inf
        if not (chain := self.chain(questions[-1].measure, options, budget)):
            return
        if len(questions) > 1 and not options.all_states:
            yield from enumerate(curves.along(chain, [x.plain() for x in questions], options.rtol))
            return
        for i, asked in enumerate(questions):
            each = formulas.narrowing(
                chain, asked, options.rtol, options.method, options.all_states
            )
            yield from ((i, bounds) for bounds in each)

    def whole_chain(self, measure: Asked, options: Options) -> Chain:
        chain = self.chain(measure, options, math.inf)
        assert isinstance(chain, Chain)
        return chain

    def chain(self, measure: Asked, options: Options, budget: float) -> Chain | Mission | None:
        """The states that give the measure its value; or None if the `budget` ends first."""
        if not isinstance(model := self.model, Unbuilt):
            return model
        if options.all_states:
            self._every_state = self._every_state or model._whole(hidden=True)
            return self._every_state
        size = (part := model._part(measure))._size
        if size.is_tight and _fits(part, options.max_states):
            return part._chain  # it is quick to build, and serves again
        if (needs := part._needs(measure)) is None:
            return part._chain
        if not (self._kept and self._kept.serves(part, needs)):
            self._kept = None  # to make room
            moves = (SECOND if size.is_tight else budget) / size.work_per_move
            try:
                self._kept = self._built(part, measure, needs, options.max_states, moves)
            except TooManyStates:
                if budget < math.inf:
                    return None
                raise OutOfMemoryError(_TOO_LARGE) from None
        if self._kept.passed and misses_instants(measure):
            part._passed_over(self._kept.passed)
        return self._kept.chain

    def _built(
        self, part: Unbuilt, measure: Asked, needs: Needs, max_states: int | None, moves: float
    ) -> _Built:
        def explored(needs: Needs, builder: Builder | None = None) -> _Built:
            builder = builder or Builder(part._program, needs)
            try:
                builder.run(max_states or math.inf, min(moves, room))
            except TooManyStates:
                self._paused = _Paused(measure, needs, builder, room) if moves < room else None
                raise
            return _Built(part, needs, *builder.chain(part._names))

        paused = self._paused if self._paused and self._paused.measure is measure else None
        self._paused = None
        shared, builder, room = paused[1:] if paused else (None, None, _room())
        shared = shared or self._shared(part, needs)
        try:
            return explored(shared, builder)
        except InputError:
            if shared is needs:
                raise
            return explored(needs)  # another question's reward may be undefined on these states

    def _shared(self, part: Unbuilt, wanted: Needs) -> Needs:
        """The rewards keep their order, as the first is the default."""
        served = []
        for asked in self.study.expected if part is self.model else ():
            with suppress(InputError):  # it is raised in its turn
                needs = part._needs(asked.measure)
                served += (
                    [needs] if needs and (_is_whole(wanted) or _stop_alike(wanted, needs)) else []
                )
        if not served:
            return wanted
        rewards = {name for x in (wanted, *served) for name in x.rewards}
        return wanted._replace(
            labels={name: label for x in (wanted, *served) for name, label in x.labels.items()},
            rewards=[name for name in part._program.rewards if name in rewards],
        )


def chain_if_small(model: Chain | Unbuilt, budget: float = math.inf) -> Chain | None:
    """The whole chain, for work that needs it but can be done without; None if it does not fit, or
    costs more than the `budget`, or than `LONG` where only trying tells."""
    if isinstance(model, Chain):
        return model
    if model._no_chain:
        return None
    size = model._size
    if size.is_tight:
        return model.chain() if size.work <= budget and _fits(model, None) else None
    if size.is_estimate and size.work > min(budget, SECOND):
        return None
    with suppress(OutOfMemoryError):
        if "_chain" not in vars(model):
            vars(model)["_chain"] = model._whole(max_moves=min(budget, LONG, _room()))
        return model.chain()
    return None


def _room() -> float:
    return memory.available() / _BYTES_PER_MOVE


def _fits(model: Unbuilt, max_states: int | None) -> bool:
    size = model._size
    is_allowed = size.states <= (max_states or math.inf)
    return is_allowed and ("_chain" in vars(model) or size.bytes < memory.available())


def _is_whole(needs: Needs) -> bool:
    return needs.stop is typed.FALSE


def _stop_alike(built: Needs, wanted: Needs) -> bool:
    return built.stop == wanted.stop and built.after_step == wanted.after_step
