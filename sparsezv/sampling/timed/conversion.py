"""Discrete-time conversion (Fox and Glynn): no holding time is drawn.

Every estimator here is a sum over the steps of the uniformized chain, with the weights of a `Row`.
They differ in which numbers of jumps are summed over: none ("jump-count"), the likely ones
("stratified") or all but 1e-20 ("uniformized"). "jump-chain" sums over the null jumps too. A phase
that is not the last must hand on a state, so its number of jumps is always drawn.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sparsezv.errors import InputError, SamplerError
from sparsezv.linalg.equations import NONE
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.types import Floats, Ints

from ..estimators import Estimator, JumpCount, Stratified, Uniformized
from ..experiment import SLICE, Experiment, in_slices
from ..streams import Word, exponential, uniforms
from ..tally import Samples
from . import course
from .course import Course, Paths, Stretch, jump
from .stages import poisson_logs
from .weights import Counts, Row, averaged

_MAX_JUMPS = 1e5
_LIKELY = 4  # standard deviations of the number of jumps


class _Rule(NamedTuple):
    rate: float
    terminal: Floats
    copies: int
    splits: int
    split_at: int


@dataclass(frozen=True, eq=False)
class _Strata:
    """The counts up to some number are summed over in `summed`; one of the others is drawn."""

    summed: Row
    chance: float  # of the others
    cumulative: Floats  # their distribution, over all counts
    counts: Counts

    @classmethod
    def of(cls, phase: Stretch, G: Floats, rate: float, until: float, likely: float) -> "_Strata":
        if rate * until > _MAX_JUMPS:
            raise SamplerError(
                f'the uniformized chain would take {rate * until:.2g} steps; use "path"'
            )
        chances = np.exp(poisson_logs(rate * until))
        likely = int(min(likely, chances.size - 1))
        others = chances * (np.arange(chances.size) > likely)
        cumulative = np.cumsum(others)
        top = max(int(np.searchsorted(cumulative, cumulative[-1])), likely)
        counts = Counts.of(top, phase.duration, until, phase.discount, G)
        return cls(
            averaged(counts, chances[: likely + 1], top + 1),
            float(cumulative[-1]),
            cumulative,
            counts,
        )

    def dealt(self, paths: Paths) -> Iterator[tuple[Row, Ints]]:
        """Draw a count for each path. Yield the weights for each count, and its paths."""
        if not self.chance:
            yield self.summed, np.arange(paths.state.size)
            return
        drawn = np.searchsorted(self.cumulative, uniforms(paths.stream) * self.chance)
        for m, row in self.counts.rows(int(drawn.min())):
            if (chosen := np.flatnonzero(drawn == m)).size:
                pairs = zip(self.summed, row, strict=True)
                yield Row(*(a[: m + 1] + self.chance * b for a, b in pairs)), chosen


class Converted(Experiment):
    blocks = 2048, 32_768

    def __init__(self, route: Course, estimator: Estimator) -> None:
        self._route, self._convolved = route, estimator == "jump-chain"
        self._phases: list[tuple[Stretch, _Rule, _Strata | None]] = []
        asked = None if isinstance(estimator, str) else estimator.rate
        for phase in route.phases:
            least = float(phase.q.max(where=phase.live[:-2], initial=0))
            if asked is not None and asked < least * (1 - 1e-12):
                raise InputError(f"rate must be at least the greatest exit rate, {least:g}")
            rate = max(asked or 0, least) or 1.0
            self._phases.append(
                self._phase(phase, rate, estimator if phase is route.phases[-1] else JumpCount())
            )

    def _phase(
        self, phase: Stretch, rate: float, estimator: Estimator
    ) -> tuple[Stretch, _Rule, _Strata | None]:
        mean, until = rate * phase.duration, phase.duration
        likely = mean + 10 * math.sqrt(mean) + 20  # all but 1e-20
        terminal = self._route.terminal * (phase is self._route.phases[-1])
        rule = _Rule(
            rate, terminal, int(estimator.copies) if isinstance(estimator, Uniformized) else 1, 1, 0
        )
        if phase.duration == math.inf:
            if not isinstance(estimator, Uniformized):
                raise InputError('the number of jumps needs a time bound; use "uniformized"')
            return phase, rule, None
        if isinstance(estimator, JumpCount):
            until, likely = estimator.until or until, -1
            if until < phase.duration:
                raise InputError(f"until must be at least the horizon, {phase.duration:g}")
        elif isinstance(estimator, Stratified):
            likely, before = (mean + side * _LIKELY * math.sqrt(mean) for side in (1, -1))
            rule = rule._replace(splits=int(estimator.splits), split_at=int(max(before, 0)))
        return phase, rule, _Strata.of(phase, self._route.G, rate, until or 1e-300, likely)

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        paths, steps = course.started(self._route.phases[0], key, first, count), 0

        for phase, rule, strata in self._phases:
            course.enter(phase, paths)
            everyone = Row(NONE, NONE, NONE), np.arange(count)
            for row, chosen in strata.dealt(paths) if strata else [everyone]:
                if self._convolved and phase is self._route.phases[-1]:
                    advance = partial(_convolve, phase, rule, row)
                else:
                    advance = partial(
                        _telescope,
                        phase,
                        rule,
                        Row(_tails(row.running), row.jumping, _tails(row.final)),
                    )
                steps += in_slices(partial(advance, paths, chosen), chosen.size, max_steps)
            paths.weight[:] *= math.exp(-phase.discount * phase.duration) if strata else 1.0
        return Samples(paths.total[None], 0, steps)

    def exact_mean(self) -> Scaled:
        return self._route.mean


def _tails(weights: Floats) -> Floats:
    return np.append(np.cumsum(weights[::-1])[::-1], 0.0)


@inline
def _gain(phase: Stretch, rule: _Rule, row: Row, x: int, a: float, b: float) -> float:
    """What the steps from `a` to before `b` earn in state `x`."""
    if row.jumping.size:
        running = row.running[int(a)] - row.running[int(b)]
        final = row.final[int(a)] - row.final[int(b)]
        return float(phase.f[x] * running + rule.terminal[x] * final)
    if not phase.discount:
        return float(phase.f[x] * (b - a) / rule.rate)
    per_step = math.log1p(phase.discount / rule.rate)
    return float(
        -phase.f[x] * math.exp(-a * per_step) * math.expm1((a - b) * per_step) / phase.discount
    )


@inline
def _run(
    phase: Stretch,
    rule: _Rule,
    row: Row,
    state: Word,
    x: int,
    weight: float,
    at: Floats,
    stop: float,
    limit: int,
) -> tuple[Word, int, float, float, int]:
    """Walk until each copy, now at step `at`, has reached step `stop`."""
    last_jump = min(stop, row.jumping.size - 1) if row.jumping.size else math.inf
    total, steps = 0.0, 0
    while x >= 0 and steps <= limit:
        on_jump, jumps, per_null = 0.0, False, -math.log1p(-min(phase.q[x] / rule.rate, 1.0))
        for c in range(at.size):
            state, e = exponential(state)
            leaves = at[c] + 1 + np.floor(e / abs(per_null))
            total += weight * _gain(phase, rule, row, x, at[c], min(leaves, stop))
            at[c] = min(leaves, stop)
            if leaves <= last_jump and leaves < math.inf:
                jumps = True
                if row.jumping.size:
                    on_jump += row.jumping[int(leaves)]
                else:
                    on_jump += math.exp(-leaves * math.log1p(phase.discount / rule.rate))
        if not jumps:
            break
        state, edge, x = jump(phase, x, state)
        weight *= phase.ratio[edge]
        total, steps = total + weight * phase.reward[edge] * on_jump, steps + 1
    return state, x, weight, total / at.size, steps


@kernel
def _telescope(
    phase: Stretch, rule: _Rule, row: Row, paths: Paths, chosen: Ints, k: int, limit: int
) -> tuple[int, int]:
    """`row` holds the sums from each step on, but for its jumps."""
    steps, at = 0, np.empty(rule.copies)
    end = float(row.jumping.size) if row.jumping.size else math.inf
    while k < chosen.size and steps < SLICE:
        i = chosen[k]
        state, x, weight = paths.stream[i], paths.state[i], paths.weight[i]
        for branch in range(0 if rule.split_at else 1, rule.splits + 1):  # 0 is the trunk
            at[:], stop = rule.split_at if branch else 0, end if branch else float(rule.split_at)
            state, y, later, total, taken = _run(
                phase, rule, row, state, x, weight, at, stop, limit
            )
            if taken > limit:
                return -1, steps
            paths.total[i] += total / (rule.splits if branch else 1)
            steps += taken
            if not branch:
                x, weight = y, later
        paths.stream[i], paths.state[i], paths.weight[i] = state, y, later
        k += 1
    return k, steps


@kernel
def _convolve(
    phase: Stretch, rule: _Rule, row: Row, paths: Paths, chosen: Ints, k: int, limit: int
) -> tuple[int, int]:
    """Given the jump chain, carry the law of the step at which each stay begins."""
    size, steps = row.running.size, 0
    begins = np.empty(size + 1)
    while k < chosen.size and steps * size < 10 * SLICE:
        i, begins[:], begins[0] = chosen[k], 0.0, 1.0
        state, x, weight, first = paths.stream[i], paths.state[i], paths.weight[i], 0
        while x >= 0 and first < size:
            leaving, staying, earned, on_jump = min(phase.q[x] / rule.rate, 1.0), 0.0, 0.0, 0.0
            for j in range(first, size):
                here = begins[j] + (1 - leaving) * staying
                begins[j], staying = leaving * staying, here if here > 1e-290 else 0.0
                earned += here * (phase.f[x] * row.running[j] + rule.terminal[x] * row.final[j])
                on_jump += begins[j] * row.jumping[j]
            paths.total[i] += weight * earned
            while first < size and begins[first] == 0.0:
                first += 1
            if first < size:
                state, e, x = jump(phase, x, state)
                weight, steps = weight * phase.ratio[e], steps + 1
                paths.total[i] += weight * phase.reward[e] * on_jump
        k += 1
    return k, steps
