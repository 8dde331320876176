"""Regenerative importance sampling and splitting, for a model that is not built.

An untimed measure whose paths keep returning to a regeneration state is estimated from sums over
one cycle, as ``C / D``. If the start is another state, the same two sums ``A`` and ``B`` over the
delay until the first regeneration make it ``A + (1 - B) C / D``.

By default, a reward that is mostly earned at one rate is taken as that rate plus the departures
from it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from sparsezv import measures
from sparsezv.errors import InputError, SamplerError
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints
from sparsezv.sampling import proposals
from sparsezv.sampling.experiment import Experiment, Statistic, ratio_of, too_long
from sparsezv.sampling.proposals import Proposal
from sparsezv.sampling.running import MAX_STEPS
from sparsezv.sampling.streams import subkey
from sparsezv.sampling.tally import Samples
from sparsezv.statespace import faults
from sparsezv.statespace.compiled import Columns, Compiled
from sparsezv.statespace.goal import Aim, Goal, NeedsChainError
from sparsezv.statespace.moves import NO_ROOM
from sparsezv.statespace.numbering import Numbering
from sparsezv.statespace.program import Program
from sparsezv.statespace.start import initial_keys

from . import distances, guiding, levels, tuning, walk

_IF_ACCURATE = np.array([0.01, 0.97, 0.004, 0.004, 0.004, 0.004, 0.004])  # if little can be missing
_STATES, _ENTRIES = 50_000, 5e5  # of a truncation by default: bounds the time of set-up
_STEERED_CYCLES = 16  # in a timed path: more cost steps, fewer add variance
_NONE, _NO_LEVELS = np.empty(0), np.empty((0, walk.BINS))


class Simulation(Experiment):
    blocks = 256, 2048
    _shortest = 1.0
    #: By output, the term that pilot runs chose; and by sum, its function with level functions.
    _tuned: Mapping[tuple[int, bool], walk.Term] = MappingProxyType({})
    _levelled: Mapping[int, Columns] = MappingProxyType({})

    def __init__(
        self,
        program: Program,
        goal: Goal,
        proposal: Proposal,
        splitting: bool,
        expression: Callable[[str], Expression],
        value: Callable[[], float],
    ) -> None:
        """`expression` reads a user's guess, and `value` solves the measure."""
        goal, self._value = _supported(goal, program), value
        self._steering, self._bias = _steering(program, proposal, splitting)
        self._compiled = compiled = Compiled(program, goal.stop, goal.earned)
        self._starts = initial_keys(program, compiled.layout)
        regen, cycle, self._shortest, usual = guiding.habits_of(compiled, goal, self._starts)
        departures = goal._replace(rate=typed.apply("-", goal.rate, usual))
        set_up = partial(self._set_up, regen, cycle, proposal, expression)
        if usual and isinstance(proposal, proposals.LikelyPart) and set_up(departures):
            lasting = goal.horizon if isinstance(goal.measure, measures.Cumulative) else 1
            self.statistic = partial(_shifted, self.statistic, usual * lasting)
        else:
            set_up(goal)

    def _set_up(
        self,
        regen: Ints,
        cycle: float,
        proposal: Proposal,
        expression: Callable[[str], Expression],
        goal: Goal,
    ) -> bool:
        """Return whether a pilot run has earned anything."""
        self._goal = goal
        is_crude_reach = goal.aim is Aim.REACH and self._steering == walk.OWN
        if is_crude_reach or not self._prepare(regen, proposal, expression):
            self._prepare(regen[:0], proposal, expression)
        cycles = goal.horizon / cycle if goal.horizon < math.inf and len(self._regen) else 0
        self._spacing = int(np.clip(cycles / _STEERED_CYCLES, 1, 2**40))
        if self._spacing > 1:  # a sample holds a whole mission
            self.blocks = (int(np.clip(512 / self._spacing, 16, 256)),) * 2
        self._arrange()
        is_tuned = self._steering == walk.GUIDED and not self.is_void
        return is_tuned and self._tune(isinstance(proposal, proposals.LikelyPart))

    def _prepare(
        self, regen: Ints, proposal: Proposal, expression: Callable[[str], Expression]
    ) -> bool:
        """Set up the importance functions for cycles from `regen`, or with none for whole paths.
        Return False if the truncation shows that no cycle from there can reach the target."""
        compiled, goal, starts = self._compiled, self._goal, self._starts
        self._regen, self._sums = regen, guiding.sums_of(goal, len(regen) > 0)
        self._rare = int(goal.aim is Aim.UNTIL and len(self._sums) > 1)
        self._shares, self._values = [tuning.SHARES[0]] * len(self._sums), [_NONE] * len(self._sums)
        self._table = Numbering(compiled.layout.words).table()
        self._extra_rate, self._levels = 0.0, (_NONE, _NONE)
        guesses = [typed.ONE] * len(self._sums)
        if self._steering in (walk.GUIDED, walk.SPLIT):
            guesses = guiding.guesses_of(
                compiled, goal, self._sums, (regen if len(regen) else starts)[0]
            )
        if isinstance(proposal, proposals.Approximate):
            guesses[self._rare] = guess = expression(str(proposal.u))
            if self._steering == walk.SPLIT:
                self._levels = levels.calibrated(compiled, goal, guess, starts, regen)
            elif proposal.log:
                guesses[self._rare] = typed.apply("exp", guess)
        self._observers = [self._observer(i, x) for i, x in enumerate(guesses)]
        if not isinstance(proposal, proposals.LikelyPart):
            return True
        solved = guiding.TruncatedValues(compiled, goal, self._sums, guesses, starts, regen)
        solved.grow(proposal.max_states or _STATES, math.inf if proposal.max_states else _ENTRIES)
        self._table, self._values = solved.part.numbering.table(), solved.values
        self._extra_rate = solved.killing
        self._shares = [_IF_ACCURATE if x else tuning.SHARES[0] for x in solved.is_accurate]
        self._is_whole, self._is_covered = not solved.part.frontier.any(), solved.is_covered
        return not solved.is_trapped_at_regen

    def _observer(self, i: int, guess: Expression, *bins: Expression) -> Columns:
        goal = self._goal
        rate = goal.rate if self._sums[i].earns in (walk.RATE, walk.FINAL) else typed.ZERO
        facts = {"the target": goal.target, "the property": goal.avoid, "the reward": rate}
        facts |= {"the guess": guess} | {f"level {j}": x for j, x in enumerate(bins)}
        return Columns(self._compiled.layout, {name: (x, float) for name, x in facts.items()})

    def _arrange(self) -> None:
        """Choose the sum and the origin of each output, and the statistic that combines them."""
        goal, starts, count = self._goal, self._starts, len(self._sums)
        self._outputs = [(i, count > 1) for i in range(count)]
        elsewhere = goal.after_step or not np.array_equal(starts, self._regen)
        if count > 1:
            self.statistic = ratio_of(0, 1)
        self._must_regenerate = elsewhere and goal.aim is Aim.LONG_RUN
        if self._must_regenerate:
            self._probe(0, 0, 64, MAX_STEPS // 10)
        elif count > 1 and elsewhere:
            self._outputs += [(0, False), (1, False)]
            self.statistic, self.may_be_zero = _delayed_ratio, (2, 3)
        target, avoid, *_ = self._observers[0](starts)
        at_rest = np.all(avoid > target) if goal.aim is Aim.REACH else target.all()
        no_path = np.count_nonzero(
            self._values[0][: len(starts) + len(self._regen)] == walk.NO_PATH
        )
        self.is_void = bool(
            (at_rest and not goal.after_step)
            or (not len(self._regen) and no_path == len(starts))
            or (isinstance(goal.measure, measures.Cumulative) and not goal.horizon)
        )

    def _probe(self, key: int, first: int, count: int, max_steps: int) -> None:
        """Raise unless paths from the start reach the regeneration state, as a long-run mean needs.
        They are steered like cycles, so that they also find a rare path to high rewards."""
        i = int(self._steering == walk.SPLIT)  # the other term is not split
        self._walk(i, False, key, self._term(i), first, np.empty(count), max_steps)

    def _tune(self, may_switch: bool) -> bool:
        """Choose each term by pilot runs; if it `may_switch`, also to crude or split paths. Return
        whether the first has earned anything."""
        self._levelled, choices, count = {}, list[tuning.Choice](), len(self._sums)
        for output, (i, from_regen) in enumerate(self._outputs):
            is_delay = output >= count
            if is_delay and (choices[i].term.steering == walk.SPLIT or not may_switch):
                choices.append(choices[i])
                continue
            walker = partial(self._walk, i, from_regen, 1)
            choice = tuning.flattened(walker, self._term(i))
            if may_switch:
                splitting = None if is_delay else partial(self._with_levels, i)
                choice = tuning.chosen(walker, choice, splitting, self._is_covered)
            choices.append(choice)
        terms, first = [x.term for x in choices], choices[0]
        if count > 1 and tuning.is_better_in_common(choices[:count]):
            terms[:count] = [x._replace(steering=walk.OWN) for x in terms[:count]]
        self._tuned = dict(zip(self._outputs, terms, strict=True))
        if first.term.defence > 0 and tuning.is_worse_than_crude(first):
            self._spacing = 1  # the defence bounds the variance only if no cycle is skipped
        return first.term.steering == walk.SPLIT or bool(first.pilot and first.pilot.share)

    def _with_levels(self, i: int) -> walk.Term | None:
        """The term for splitting, if its target is far and the truncation may miss some of it."""
        is_exact = self._is_whole or self._shares[i] is _IF_ACCURATE
        if is_exact and self._goal.horizon == math.inf:
            return None
        compiled, origin = self._compiled, np.concatenate([self._regen, self._starts])[0]
        conditions = guiding.conditions_of(compiled, self._goal, self._sums[i], origin)
        if not (bins := distances.bins_of(conditions, compiled, origin)):
            return None
        self._levelled = {**self._levelled, i: self._observer(i, typed.ONE, *bins)}
        values = self._values[i] if (self._values[i] == walk.NO_PATH).any() else _NONE
        importance = np.ones((len(bins), walk.BINS))
        return self._term(i)._replace(steering=walk.SPLIT, values=values, importance=importance)

    def _term(self, i: int) -> walk.Term:
        """As the proposal has it. `_walk` supplies the address of its function."""
        steering = self._steering if i == self._rare or self._steering == walk.GUIDED else walk.OWN
        (on_target, on_avoided, earns), own = self._sums[i], (self._shares[i], self._values[i])
        guide = *own, *(self._levels if i == self._rare else (_NONE, _NONE)), _NO_LEVELS
        return walk.Term(
            0, float(on_target), float(on_avoided), earns, steering, self._bias, *guide
        )

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        sums, steps = np.empty((len(self._outputs), count)), 0
        for row, (i, from_regen) in zip(sums, self._outputs, strict=True):
            term = self._tuned.get((i, from_regen)) or self._term(i)
            # Under the chain's own kernel, both sums of a ratio are best taken on the same path.
            own = subkey(key, from_regen, i * (term.steering != walk.OWN))
            steps += self._walk(i, from_regen, own, term, first, row, max_steps)[0]
        if self._must_regenerate:
            self._probe(key, first, count // 8, max_steps)
        return Samples(sums, 0, steps)

    def _walk(
        self,
        i: int,
        from_regen: bool,
        key: int,
        term: walk.Term,
        first: int,
        sums: Floats,
        max_steps: int,
    ) -> tuple[int, Floats]:
        """Fill `sums`. Return the steps, and the visits to each level."""
        goal, machine, has_levels = self._goal, self._compiled.machine, len(term.importance) > 0
        observer = self._levelled[i] if has_levels else self._observers[i]
        regen = self._regen[:0] if has_levels and goal.horizon < math.inf else self._regen
        ends = goal.after_step, goal.horizon, self._extra_rate, self._spacing, self._shortest
        model = walk.Model(machine, self._table, self._starts, regen, *ends)
        term = term._replace(observe=observer.address)
        work, done, total = walk.work_for(machine, 64), 0, 0
        while done < sums.size:
            checkpoint(f"walking path {done:,} of a block of {sums.size:,}")
            paths = key, first, sums, done, max_steps
            done, steps, obstacle = walk.sample(model, term, from_regen, work, *paths)
            total += steps
            if obstacle == NO_ROOM:
                work = walk.work_for(machine, 4 * len(work.records))._replace(visits=work.visits)
            elif obstacle:
                raise self._error(obstacle, observer, work.here[0], max_steps)
        return total, work.visits

    def _error(self, obstacle: int, observer: Columns, key: Any, max_steps: int) -> Exception:
        if obstacle == walk.TOO_LONG:
            return too_long(max_steps)
        if obstacle == walk.STUCK:
            state = faults.shown(self._compiled.layout.unpacked(key))
            return SamplerError(
                f"the model can come to rest in the state {state}, so a cycle may never end"
            )
        if obstacle == walk.BAD_VALUE:
            return observer.error(key)
        return self._compiled.error(obstacle, key)

    def exact_mean(self) -> Scaled:
        return Scaled.of(self._value())


def _delayed_ratio(means: Scaled) -> tuple[Scaled, Scaled]:
    below, before, ended = means[1], means[2], means[3]
    ratio, arrives = means[0] / below, Scaled.of(1.0) - ended
    slopes = [arrives / below, -arrives * ratio / below, Scaled.of(1.0), -ratio]
    return before + arrives * ratio, Scaled.joined(slopes)


def _shifted(statistic: Statistic, shift: float, means: Scaled) -> tuple[Scaled, Scaled]:
    value, slopes = statistic(means)
    return value + Scaled.of(shift), slopes


def _supported(goal: Goal, program: Program) -> Goal:
    """The state at one time becomes a reward at that time."""
    measure, horizon = goal.measure, goal.horizon
    is_at_one_time = isinstance(measure, measures.Reach) and measure.start == horizon > 0
    if is_at_one_time and goal.avoid == typed.FALSE and not goal.after_step:
        rate = typed.apply("?", goal.target, int(not goal.negated), int(goal.negated))
        goal = Goal(Aim.BY_TIME, measure := measures.Instant(None, horizon), rate=rate)
    refused = "start", "discount", "regenerate_at"
    if (
        goal.negated
        or any(getattr(measure, x, None) for x in refused)
        or (goal.after_step and measures.is_timed(measure))
    ):
        raise NeedsChainError(
            "without building the chain, a model can be simulated for a reach probability, the "
            "state or the reward at one time, a mean time, a reward until a time or a target, and "
            "a long-run mean"
        )
    if isinstance(measure, measures.Cumulative | measures.Instant):
        whole = math.floor(horizon) if program.kind == "dtmc" else horizon
        earned = goal.earned * isinstance(measure, measures.Cumulative)
        return goal._replace(measure=replace(measure, horizon=whole), earned=earned)
    return goal


def _steering(program: Program, proposal: Proposal, splitting: bool) -> tuple[int, float]:
    in_words = isinstance(proposal, proposals.Approximate) and isinstance(proposal.u, str)
    if in_words or isinstance(proposal, proposals.LikelyPart | proposals.DominantPaths):
        return walk.SPLIT if splitting else walk.GUIDED, 0.0
    if splitting:
        raise InputError(
            "splitting takes its levels from LikelyPart, DominantPaths, or Approximate with an "
            "expression"
        )
    if isinstance(proposal, proposals.Crude):
        return walk.OWN, 0.0
    knows_failures = any(command.is_failure for command in program.commands())
    if (
        isinstance(proposal, proposals.FailureBiasing)
        and proposal.failures is None
        and knows_failures
    ):
        return walk.BALANCED if proposal.balanced else walk.PROPORTIONAL, float(proposal.bias)
    raise NeedsChainError(
        f"{proposal!r} needs a built chain; without one there are LikelyPart, DominantPaths, "
        "Crude, Approximate with an expression, and for components FailureBiasing"
    )


_by_way_of_home = _delayed_ratio  # as in released pickles
