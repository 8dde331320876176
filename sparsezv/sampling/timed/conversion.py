"""Discrete-time conversion (Fox and Glynn): no holding time is drawn.

Every estimator here is a sum over the steps of the uniformized chain, with the weights of a `Row`.
They differ in which numbers of jumps are summed over: none ("jump-count"), the likely ones
("stratified") or all but 1e-20 ("uniformized"). "jump-chain" sums over the null jumps too. A phase
that is not the last must hand on a state, so its number of jumps is always drawn.
"""

import math
from functools import partial

import numpy as np

from sparsezv.errors import InputError
from sparsezv.linalg.equations import NONE
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.types import Floats, Ints

from ..estimators import Estimator, JumpCount, Stratified, Uniformized
from ..experiment import SLICE, Exact, Experiment, Spread, in_slices
from ..running import MAX_STEPS
from ..streams import Word, exponential
from ..tally import Samples
from . import central, counted, infinite_horizon, schedule
from .schedule import Paths, PhaseGraph, Schedule, jump
from .strata import Rule, Strata
from .weights import CELLS, Row

_LIKELY = 4  # standard deviations of the number of jumps: leaves about 3e-5 to be drawn
#: In steps of a path: the stay of one more copy, and one term of a convolution.
COPY, _TERM = 0.5, 1 / 15
_PILOT = 5e5  # steps of the run that estimates a path length: bounds its cost


def _rate(phase: PhaseGraph, estimator: Estimator) -> float:
    asked = None if isinstance(estimator, str) else estimator.rate
    least = float(phase.q.max(where=phase.live[:-2], initial=0))
    if asked is not None and asked < least * (1 - 1e-12):
        raise InputError(f"rate must be at least the greatest exit rate, {least:g}")
    return max(asked or 0, least) or 1.0


def effort_of(phased: Schedule, estimator: Estimator) -> float:
    """Roughly, the visits of edges that the weights and the exact moments take."""
    total = 0.0
    for phase in phased.phases if phased.task is None else ():
        own = estimator if phase is phased.phases[-1] else JumpCount()
        until = isinstance(own, JumpCount) and own.until
        mean = _rate(phase, estimator) * (until or phase.duration)
        size, edges = mean + 10 * math.sqrt(mean) + 30, phase.indices.size + phase.q.size
        counts = (18 if isinstance(own, JumpCount) else 5) * math.sqrt(mean) + 20
        total += size * (3 * counts * edges + 40 * math.sqrt(size) + CELLS * (phased.G.size > 0))
        if own == "jump-chain" or (isinstance(own, Uniformized) and own.copies != 1):
            total += size * size * (edges + 100) / 5
    return total


class Converted(Experiment):
    blocks = 2048, 32_768
    has_moments = True

    def __init__(self, phased: Schedule, estimator: Estimator) -> None:
        self._phased, self._convolved = phased, estimator == "jump-chain"
        self._phases: list[tuple[PhaseGraph, Rule, Strata | None]] = []
        for phase in phased.phases:
            own = estimator if phase is phased.phases[-1] else JumpCount()
            self._phases.append(self._phase(phase, _rate(phase, estimator), own))
        _, rule, strata = self._phases[-1]
        self.estimator, self.effort = estimator, effort_of(phased, estimator)
        self._size = strata.summed.running.size if strata else 0
        self._copies = math.inf if self._convolved else rule.copies
        self.step_cost = 1 + (_TERM * self._size if self._convolved else COPY * (rule.copies - 1))
        self.stays = rule.splits + (rule.split_at > 0)

    def _phase(
        self, phase: PhaseGraph, rate: float, estimator: Estimator
    ) -> tuple[PhaseGraph, Rule, Strata | None]:
        mean, until = rate * phase.duration, phase.duration
        likely = mean + 10 * math.sqrt(mean) + 20  # all but 1e-20
        terminal = self._phased.terminal * (phase is self._phased.phases[-1])
        rule = Rule(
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
        return phase, rule, Strata.of(phase, self._phased.G, rate, until or 1e-300, likely)

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        paths, steps = schedule.started(self._phased.phases[0], key, first, count), 0

        for phase, rule, strata in self._phases:
            schedule.enter(phase, paths)
            everyone = Row(NONE, NONE, NONE), np.arange(count)
            for row, chosen in strata.allocated(paths) if strata else [everyone]:
                if self._convolved and phase is self._phased.phases[-1]:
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
        return self._phased.values[0]

    def exact(self, *, thorough: bool) -> Exact:
        """By Jensen's inequality, the fourth moment of one copy bounds that of their mean."""
        central.require_affordable(self.effort)
        value = self._value(self._copies, thorough and self._copies == 1)
        if is_bound := thorough and self._copies > 1:
            value = value._replace(fourth=self._value(1, True).fourth)
        return Exact(value.mean, value, self._steps(thorough), central.RESOLUTION, is_bound)

    def _value(self, copies: float, thorough: bool) -> Spread:
        phased, (last, rule, _) = self._phased, self._phases[-1]
        if phased.task is not None:
            one = infinite_horizon.uniformized(last, phased.task, rule.rate, thorough)
            shared = (
                infinite_horizon.jump_chain(last, phased.task).second if copies > 1 else one.second
            )
            return one._replace(second=one.second * (1 / copies) + shared * (1 - 1 / copies))

        def moments(unit: float) -> Floats:
            def through(i: int, phase: PhaseGraph, after: Floats) -> Floats:
                own, rule, strata = self._phases[i]
                assert strata is not None
                rule = rule._replace(terminal=unit * rule.terminal)
                return counted.through(phase, rule, strata, copies if own is last else 1, after)

            return central.from_start(phased.phases, 0 * phased.terminal, through, unit, thorough)

        return central.in_range(moments, *phased.values)

    def _steps(self, thorough: bool) -> Spread:
        phased = self._phased
        if phased.task is not None:
            return infinite_horizon.steps(phased.phases[0], 0.0, thorough)
        if self._copies > 1:  # the walk goes on until the last copy ends, which has no recursion
            paths = int(np.clip(_PILOT / (self._size * self.step_cost), 32, 16_384))
            return Spread.of(self.draw(0, 0, paths, MAX_STEPS).steps / paths, math.inf, math.inf)

        def through(i: int, phase: PhaseGraph, after: Floats) -> Floats:
            _, rule, strata = self._phases[i]
            assert strata is not None
            return counted.steps_through(phase, rule, strata, after)

        phases = list(map(central.counting, phased.phases))
        return central.as_spread(
            central.from_start(phases, 0 * phased.terminal, through, 1.0, thorough)
        )


def _tails(weights: Floats) -> Floats:
    return np.append(np.cumsum(weights[::-1])[::-1], 0.0)


@inline
def _gain(phase: PhaseGraph, rule: Rule, row: Row, x: int, a: float, b: float) -> float:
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
    phase: PhaseGraph,
    rule: Rule,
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
    phase: PhaseGraph, rule: Rule, row: Row, paths: Paths, chosen: Ints, k: int, limit: int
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
    phase: PhaseGraph, rule: Rule, row: Row, paths: Paths, chosen: Ints, k: int, limit: int
) -> tuple[int, int]:
    """Given the jump chain, carry the distribution of the step at which each stay begins."""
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
