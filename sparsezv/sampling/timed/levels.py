"""The filtered estimator within a time bound, under a kernel that may change at every step.

A *level* is a stage and the number of steps taken in it. From a state at a level, a path either
ends the stage, or earns and takes an edge to the next level. All paths of a block pass the levels
together, so only one level's kernel exists at a time. The zero-variance kernel needs the exact
values in the order opposite to that of their recursion: they are kept at every ``sqrt(levels)``-th
level, and made again in between.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sparsezv.errors import SamplerError
from sparsezv.exact.phases import Plan
from sparsezv.linalg import graph
from sparsezv.linalg.equations import NONE, Equations
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime import memory
from sparsezv.runtime.progress import checkpoint, cores, in_parallel
from sparsezv.runtime.types import Floats, Ints, Mask

from ..controls import Variate
from ..experiment import Exact, Experiment, NoMomentsError, Spread, too_long
from ..points import GROUPS, means_of, points_of
from ..proposals import Approximate, Proposal, ZeroVariance
from ..tally import Samples
from ..task import Task
from ..weighting import Steering
from . import level_kernels as kernels
from .level_kernels import Choice, Edges, Offsets
from .stages import Stage, stage_of

_LEAST_VALUE, _LEAST_FOR_FOURTH = 1e-280, 1e-140  # so that the moments stay within a double


class _Checkpoint(NamedTuple):
    """Where the backward recursion for the sizes of the values stands."""

    stage: int
    level: int
    ahead: Floats  # at the next level
    after: Floats  # at the start of the next stage


def _guess(task: Task, proposal: Proposal, left: float) -> Floats:
    assert isinstance(proposal, Approximate)
    return task.on_nodes(proposal._values(task.start, left)).floats()


class Levels(Experiment):
    has_moments = True
    _control: Variate | None = None
    _controls: Sequence[Callable[[int], Floats]] = ()  # its `v` at each level of each stage
    _sampling = "independent"

    def __init__(self, plan: Plan, proposal: Proposal, mean: Scaled, size: float) -> None:
        """`size` is the exact value with all rewards taken as positive."""
        if 0 < size < _LEAST_VALUE or (not size and mean.mantissas[0]):
            raise SamplerError("a time-bounded value below 1e-280 cannot be simulated")
        self._plan, self._proposal, self._mean, self._size = plan, proposal, mean, size
        self._exact_guide = isinstance(proposal, ZeroVariance)
        self._varies = isinstance(proposal, Approximate) and callable(proposal.u)
        self._stages, self._edges, self._probs = self._prepare()
        self._guesses = [
            x.by_level(partial(_guess, x.task, proposal)) for x in self._stages if self._varies
        ]
        edges = max(stage.task.indices.size for stage in self._stages)
        self.blocks = (int(np.clip(2 * edges, 8192, 2**20)),) * 2
        self.is_void = not size
        self.effort = 4.0 * sum(x.stops.size * x.task.indices.size for x in self._stages)
        self._afters: dict[int, Floats] = {}
        self._marks, self._sizes = self._mark()
        for choice in self._backward() if not self._exact_guide else ():
            self._require_unbiased(*choice)
        self._first()

    def _prepare(self) -> tuple[list[Stage], list[Edges], list[Floats]]:
        plan, stages, edges, probs = self._plan, [], [], []
        rewards = [
            plan.terminal,
            *(x for phase in plan.phases for x in phase.problem.rewards if x is not None),
        ]
        left = sum(phase.duration for phase in plan.phases)
        most = max(float(np.abs(x).max(initial=0)) for x in rewards)
        most *= 1 if plan.is_probability else 1 + left
        share = self._size / most if 0 < self._size < most else 1
        log_tail = max(math.log(1e-20) + math.log(share), -700)
        for index, phase in enumerate(plan.phases):
            stage = stage_of(plan, index, left, log_tail)
            memory.require(
                80 * stage.task.indices.size * (len(plan.phases) - index),
                "the phases of the sampler",
            )
            steering = Steering(stage.task, stage.task.prob)
            if not (self._exact_guide or self._varies):
                steering = self._proposal._steer(stage.task)
            task, left = steering.task, max(left - phase.duration, 0)
            stages.append(replace(stage, task=task))
            edges.append(
                Edges(task.indptr, task.indices, task.mass, task.reward, task.earned, task.live)
            )
            probs.append(steering.prob)
        return stages, edges, probs

    def _back(self, mark: _Checkpoint) -> _Checkpoint:
        stage = self._stages[mark.stage]
        checkpoint(f"step {mark.level:,} of phase {mark.stage + 1}")
        odds = stage.stops[mark.level], stage.stays[mark.level]
        here = kernels.sizes(self._edges[mark.stage], *odds, mark.ahead, mark.after)
        if mark.level:
            return _Checkpoint(mark.stage, mark.level - 1, here, mark.after)
        return self._end_of(mark.stage - 1, here + np.append(np.abs(stage.fixed), [0, 0]))

    def _end_of(self, stage: int, after: Floats) -> _Checkpoint:
        return _Checkpoint(stage, self._stages[stage].stops.size - 1, np.zeros(after.size), after)

    def _mark(self) -> tuple[list[_Checkpoint], Floats]:
        """Marks spaced through the levels, last first; and the sizes at the very start."""
        levels = sum(stage.stops.size for stage in self._stages)
        self._spacing, marks = math.isqrt(levels) + 1, []
        mark = self._end_of(len(self._stages) - 1, np.append(np.abs(self._plan.terminal), [0, 0]))
        memory.require(
            8 * mark.after.size * self._spacing * (2 + 2 * cores()), "the sampler's checkpoints"
        )
        for done in range(levels):
            marks += [mark] * (done % self._spacing == 0)
            self._afters[mark.stage] = mark.after
            mark = self._back(mark)
        return marks, mark.after

    def _stretch(self, mark: _Checkpoint) -> Iterator[_Checkpoint]:
        for _ in range(self._spacing):
            if mark.stage >= 0:
                yield mark
                mark = self._back(mark)

    def _backward(self) -> Iterator[tuple[_Checkpoint, Choice]]:
        return (
            (mark, self._choice(mark)) for first in self._marks for mark in self._stretch(first)
        )

    def _forward(self) -> Iterator[tuple[_Checkpoint, Choice]]:
        if self._exact_guide:
            marks = (x for first in self._marks[::-1] for x in list(self._stretch(first))[::-1])
        else:
            marks = (
                _Checkpoint(i, k, NONE, self._afters[i])
                for i, stage in enumerate(self._stages)
                for k in range(stage.stops.size)
            )
        return ((mark, self._choice(mark)) for mark in marks)

    def _choice(self, mark: _Checkpoint) -> Choice:
        stage, edges = self._stages[mark.stage], self._edges[mark.stage]
        nominal = stage.stops[mark.level], stage.stays[mark.level]
        if not (self._exact_guide or self._varies):
            return Choice(self._probs[mark.stage], *nominal, NONE, NONE)
        ahead = self._guesses[mark.stage](mark.level + 1) if self._varies else mark.ahead
        return kernels.guided(edges, stage.task.prob, *nominal, ahead, mark.after)

    def _require_unbiased(self, mark: _Checkpoint, choice: Choice) -> None:
        task = self._stages[mark.stage].task
        prob = choice.prob * choice.stays[task.rows] if choice.stays.size else choice.prob
        if choice.stay and not prob.all():
            pays = (task.reward != 0) | (mark.ahead[task.indices] > 0)
            needed = self._reached[task.rows] & (task.mass > 0) & pays
            Steering(task, prob).require_unbiased(needed)

    @cached_property
    def _reached(self) -> Mask:
        """The states that a path may be in; after a first stage, any."""
        task = self._stages[0].task
        eq = Equations(task.indptr, task.indices, task.mass, task.mass, True, task.indptr[:1], NONE)
        nodes = np.arange(task.live.size)
        found = graph.components(eq, task.live, nodes == task.start)
        return np.asarray(((found.of_state >= 0) | (len(self._stages) > 1)) & (nodes < task.start))

    def _first(self) -> tuple[Ints, Floats, Floats, Floats]:
        """The initial states that can be drawn: their probabilities, weights and controls."""
        task = self._stages[0].task
        edges = slice(task.indptr[task.start], task.indptr[task.start + 1])
        states, mass, prob = task.indices[edges], task.mass[edges], self._probs[0][edges]
        if self._exact_guide and self._size:
            prob = mass * self._sizes[states] / (mass @ self._sizes[states])
        if (missed := (prob == 0) & (mass * self._sizes[states] > 0)).any():
            raise SamplerError(
                f"the proposal is biased: it never starts in {task.describe(states[missed][0])}"
            )
        states, prob, weights = states[prob > 0], prob[prob > 0], mass[prob > 0] / prob[prob > 0]
        brought = weights * self._guessed(0, 0, True)[states] if self._control else 0 * weights
        return states, prob, weights, prob @ brought - brought

    def varied(self, control: Variate | None, sampling: str = "independent") -> "Levels":
        """The same paths with a control, or drawn in groups."""
        other = copy.copy(self)
        vars(other).pop("_known", None)
        other._control, other._sampling, other.group = control, sampling, GROUPS[sampling]
        other.has_moments = other.group == 1
        if other.group > 1:
            other.blocks = (min(self.blocks[0], 2**17) // other.group,) * 2
        if control:
            other._controls = [stage.by_level(control.v) for stage in self._stages]
        return other

    def _guessed(self, stage: int, level: int, on_entry: bool = False) -> Floats:
        """The control's guess for each node. On entering a stage, stopping states still pay."""
        assert self._control is not None
        paid, _, one, _ = self._control
        if stage == len(self._stages):
            return np.append(paid * self._plan.terminal + one, [one, one])
        own = self._stages[stage]
        v = np.where(own.task.live[:-2], self._controls[stage](level), paid * own.fixed * on_entry)
        return np.append(v + one, [one, one])

    def _offsets(self, mark: _Checkpoint, choice: Choice) -> Offsets:
        if self._control is None:
            return Offsets(0.0, NONE, NONE, NONE)
        guesses = self._guessed(mark.stage, mark.level + 1), self._guessed(mark.stage + 1, 0, True)
        return kernels.centred(self._edges[mark.stage], choice, float(self._control.paid), *guesses)

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        number, steps, longest = count * self.group, 0, 0
        grouped = number * (self.group > 1)
        paths = kernels.Paths(
            stream=np.empty(number, np.uint64),
            state=np.empty(number, np.int64),
            weight=np.empty(number),
            total=np.empty(number),
            used=np.zeros(grouped, np.int64),
            clock=np.empty(grouped),
            points=points_of(self._sampling, key, first, count),
            mirrored=self.group == 2,
        )
        kernels.start(paths, key, first * self.group, *self._first())
        for mark, choice in self._forward():
            checkpoint(f"step {mark.level:,} of {number:,} paths")
            stage, edges = self._stages[mark.stage], self._edges[mark.stage]
            if mark.level == 0:
                moving = kernels.enter(paths, stage.fixed, edges.live, stage.task.is_uniformized)
            if moving.size:
                offsets = self._offsets(mark, choice)
                moving, taken = kernels.move(edges, choice, offsets, paths, moving)
                steps, longest = steps + taken, longest + (taken > 0)
            if longest > max_steps:
                raise too_long(max_steps)
        values = paths.total + paths.weight * np.append(self._plan.terminal, [0, 0])[paths.state]
        return Samples(means_of(values[None], self._sampling, key, first), 0, steps)

    def exact_mean(self) -> Scaled:
        return self._mean

    def exact(self, *, thorough: bool) -> Exact:
        if self.group > 1:
            return super().exact(thorough=thorough)
        if thorough and 0 < self._size < _LEAST_FOR_FOURTH:
            raise NoMomentsError(
                "the fourth moment of a time-bounded value below 1e-140 is out of range"
            )
        bits = math.frexp(self._size)[1] // 2  # midway between the mean and the rewards
        value, steps = in_parallel(
            lambda job: self._spread(*job), [(2.0**-bits, False, thorough), (1.0, True, thorough)]
        )
        value = value.times(Scaled.of(1.0, bits))._replace(mean=self._mean)
        levels = sum(stage.stops.size for stage in self._stages)
        return Exact(self._mean, value, steps, 1e-9 + 1e-14 * levels)

    def _spread(self, unit: float, counting: bool, thorough: bool) -> Spread:
        """The backward recursion for central moments: of the value, or if `counting` of steps."""
        after = np.zeros((self._sizes.size, 4 if thorough else 2))
        after[:-2, 0] = 0 if counting else unit * self._plan.terminal
        ahead = np.zeros_like(after)
        for mark, choice in self._backward():
            level = self._edges[mark.stage], choice, self._offsets(mark, choice)
            ahead = kernels.moments(*level, ahead, after, unit, counting)
            if mark.level == 0:
                after, ahead = ahead, np.zeros_like(ahead)
                after[:-2, 0] += 0 if counting else unit * self._stages[mark.stage].fixed
        states, prob, weights, rewards = self._first()
        row = kernels.mixture(
            prob,
            rewards * (0 if counting else unit),
            np.ones(prob.size) if counting else weights,
            after[states],
        )
        if not np.isfinite(row).all():
            raise SamplerError("the moments of this sampler exceed the range of a double")
        return Spread.of(row[0], row[1], row[-1])


_Mark = _Checkpoint  # as in released pickles
