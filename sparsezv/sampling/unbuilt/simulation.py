"""Regenerative importance sampling and splitting, for a model that is not built.

An untimed measure whose paths keep returning to a regeneration state is estimated from sums over
one cycle, as ``C / D``. If the start is another state, the same two sums ``A`` and ``B`` over the
delay until the first regeneration make it ``A + (1 - B) C / D``.
"""

import math
from collections.abc import Callable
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
from sparsezv.sampling.experiment import Experiment, ratio_of, too_long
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

from . import guiding, levels, walk

#: Prior weights of the kernels of `walk`, from trusting the importance function to hardly using it.
#: They are heuristic; a weight ``a`` bounds the loss against that kernel alone by about ``1 / a``.
_SHARES = np.array(
    [
        [0.10, 0.60, 0.10, 0.10, 0.04, 0.03, 0.03],
        [0.15, 0.25, 0.15, 0.15, 0.10, 0.10, 0.10],
        [0.20, 0.05, 0.05, 0.05, 0.05, 0.10, 0.50],
    ]
)
_IF_ACCURATE = np.array([0.01, 0.97, 0.004, 0.004, 0.004, 0.004, 0.004])  # if little can be missing
# Bound the cost of a pilot run; it passes if this share of its paths is effective.
_PILOT_PATHS, _PILOT_STEPS, _GOOD_SHARE = 4096, 1_000_000, 0.2
_STATES, _ENTRIES = 50_000, 5e5  # of a truncation by default: bounds the time of set-up
_STEERED_CYCLES = 16  # in a timed path: more cost steps, fewer add variance
_NONE = np.empty(0)


class Simulation(Experiment):
    blocks = 256, 2048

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
        _require_supported(goal)
        self._goal, self._value = goal, value
        self._steering, self._bias = _steering(program, proposal, splitting)
        self._compiled = compiled = Compiled(program, goal.stop, goal.earned)
        self._starts = initial_keys(program, compiled.layout)
        regen, cycle = guiding.regen_of(compiled, goal, self._starts)
        is_crude_reach = goal.aim is Aim.REACH and self._steering == walk.OWN
        if is_crude_reach or not self._prepare(regen, proposal, expression):
            self._prepare(regen[:0], proposal, expression)
        cycles = goal.horizon / cycle if goal.horizon < math.inf and len(self._regen) else 0
        self._spacing = int(np.clip(cycles / _STEERED_CYCLES, 1, 2**40))
        if self._spacing > 1:  # a sample holds a whole mission
            self.blocks = (int(np.clip(512 / self._spacing, 16, 256)),) * 2
        self._arrange()
        if self._steering == walk.GUIDED and not self.is_void:
            self._tune()

    def _prepare(
        self, regen: Ints, proposal: Proposal, expression: Callable[[str], Expression]
    ) -> bool:
        """Set up the importance functions for cycles from `regen`, or with none for whole paths.
        Return False if the truncation shows that no cycle from there can reach the target."""
        compiled, goal, starts = self._compiled, self._goal, self._starts
        self._regen, self._sums = regen, guiding.sums_of(goal, len(regen) > 0)
        self._rare = int(goal.aim is Aim.UNTIL and len(self._sums) > 1)
        self._shares, self._values = [_SHARES[0]] * len(self._sums), [_NONE] * len(self._sums)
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
        facts = {"the target": goal.target, "the property": goal.avoid, "the reward": goal.rate}
        columns = (
            {name: (x, float) for name, x in {**facts, "the guess": y}.items()} for y in guesses
        )
        self._observers = [Columns(compiled.layout, each) for each in columns]
        if not isinstance(proposal, proposals.LikelyPart):
            return True
        solved = guiding.TruncatedValues(compiled, goal, self._sums, guesses, starts, regen)
        solved.grow(proposal.max_states or _STATES, math.inf if proposal.max_states else _ENTRIES)
        self._table, self._values = solved.part.numbering.table(), solved.values
        self._extra_rate = solved.killing
        self._shares = [_IF_ACCURATE if accurate else _SHARES[0] for accurate in solved.is_accurate]
        return not solved.is_trapped_at_regen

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
            (at_rest and not goal.after_step) or (not len(self._regen) and no_path == len(starts))
        )

    def _probe(self, key: int, first: int, count: int, max_steps: int) -> None:
        """Raise unless paths from the start reach the regeneration state, as a long-run mean needs.
        They are steered like cycles, so that they also find a rare path to high rewards."""
        i = int(self._steering == walk.SPLIT)  # the other term is not split
        self._walk(self._term(i), i, False, key, first, np.empty(count), max_steps)

    def _tune(self) -> None:
        """Favour the flatter kernels where a pilot run has a small effective sample size."""
        for i in range(len(self._sums)):
            merits, choices = [], [self._shares[i], *_SHARES[1:]]
            for self._shares[i] in choices:
                merits.append(self._effective_share(i))
                if merits[-1] > _GOOD_SHARE:
                    break
            self._shares[i] = choices[int(np.argmax(merits)) if max(merits) else -1]

    def _effective_share(self, i: int) -> float:
        sums, done, steps = np.zeros(_PILOT_PATHS), 0, 0
        while done < _PILOT_PATHS and steps < _PILOT_STEPS:
            block = sums[done : done + max(done, 64)]
            try:
                steps += self._walk(
                    self._term(i), i, len(self._sums) > 1, 1, done, block, _PILOT_STEPS
                )
            except SamplerError:  # the run itself will say so
                return 1.0
            done += block.size
            sizes = np.abs(sums[:done]) / (np.abs(sums).max() or 1)
            if (share := sizes.mean() ** 2 / ((sizes**2).mean() or 1)) * done > 200:
                break
        return float(share)

    def _term(self, i: int) -> walk.Term:
        steering = self._steering if i == self._rare or self._steering == walk.GUIDED else walk.OWN
        (on_target, on_avoided, earns), observe = self._sums[i], self._observers[i].address
        guide = (
            self._shares[i],
            self._values[i],
            *(self._levels if i == self._rare else [_NONE] * 2),
        )
        return walk.Term(
            observe, float(on_target), float(on_avoided), earns, steering, self._bias, *guide
        )

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        sums, steps = np.empty((len(self._outputs), count)), 0
        for row, (i, from_regen) in zip(sums, self._outputs, strict=True):
            # Under the chain's own kernel, both sums of a ratio are best taken on the same path.
            own = subkey(key, from_regen, i * (self._steering != walk.OWN))
            steps += self._walk(self._term(i), i, from_regen, own, first, row, max_steps)
        if self._must_regenerate:
            self._probe(key, first, count // 8, max_steps)
        return Samples(sums, 0, steps)

    def _walk(
        self,
        term: walk.Term,
        i: int,
        from_regen: bool,
        key: int,
        first: int,
        sums: Floats,
        max_steps: int,
    ) -> int:
        """Fill `sums`, and return the steps."""
        goal, machine = self._goal, self._compiled.machine
        ends = goal.after_step, goal.horizon, self._extra_rate, self._spacing
        model = walk.Model(machine, self._table, self._starts, self._regen, *ends)
        work, done, total = walk.work_for(machine, 64), 0, 0
        while done < sums.size:
            checkpoint(f"walking path {done:,} of a block of {sums.size:,}")
            paths = key, first, sums, done, max_steps
            done, steps, obstacle = walk.sample(model, term, from_regen, work, *paths)
            total += steps
            if obstacle == NO_ROOM:
                work = walk.work_for(machine, 4 * len(work.records))
            elif obstacle:
                raise self._error(obstacle, i, work.here[0], max_steps)
        return total

    def _error(self, obstacle: int, i: int, key: Any, max_steps: int) -> Exception:
        if obstacle == walk.TOO_LONG:
            return too_long(max_steps)
        if obstacle == walk.STUCK:
            state = faults.shown(self._compiled.layout.unpacked(key))
            return SamplerError(
                f"the model can come to rest in the state {state}, so a cycle may never end"
            )
        if obstacle == walk.BAD_VALUE:
            return self._observers[i].error(key)
        return self._compiled.error(obstacle, key)

    def exact_mean(self) -> Scaled:
        return Scaled.of(self._value())


def _delayed_ratio(means: Scaled) -> tuple[Scaled, Scaled]:
    below, before, ended = means[1], means[2], means[3]
    ratio, arrives = means[0] / below, Scaled.of(1.0) - ended
    slopes = [arrives / below, -arrives * ratio / below, Scaled.of(1.0), -ratio]
    return before + arrives * ratio, Scaled.joined(slopes)


def _require_supported(goal: Goal) -> None:
    measure = goal.measure
    late = isinstance(measure, measures.Reach) and (
        measure.start or (goal.after_step and measures.is_timed(measure))
    )
    if goal.aim is Aim.BY_TIME or goal.negated or late or getattr(measure, "regenerate_at", None):
        raise NeedsChainError(
            "without building the chain, a model can be simulated for a reach probability, a mean "
            "time or reward until a target, and a long-run mean"
        )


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
