"""Importance sampling of paths with their holding times, under any generator.

If the proposal leaves a state at rate ``q'`` in place of ``q``, the likelihood ratio falls at rate
``q - q'`` during the stay, and gains the factor ``q / q'`` on leaving.
"""

import math
from functools import partial

import numpy as np

from sparsezv.errors import InputError
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.types import Floats

from ..experiment import SLICE, Exact, Experiment, NoMomentsError, in_slices
from ..streams import exponential
from ..tally import Samples
from . import central, infinite_horizon, moment_odes, schedule
from .schedule import Paths, PhaseGraph, Schedule, jump


class HoldingTimes(Experiment):
    has_moments = True

    def __init__(self, phased: Schedule, *, mean_holding: bool) -> None:
        if mean_holding and phased.G.size:
            raise InputError('"mean-holding" takes no weight function; use "path"')
        self._phased = phased
        self._phases = [
            _paid_on_leaving(phase) if mean_holding else phase for phase in phased.phases
        ]
        self.estimator = "mean-holding" if mean_holding else "path"
        self._variations = [moment_odes.Variation(phased.G)] * len(phased.phases)
        self.effort = 0.0 if phased.task else moment_odes.effort_of(self._phases, self._variations)

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        paths, steps = schedule.started(self._phases[0], key, first, count), 0
        for phase in self._phases:
            schedule.enter(phase, paths)
            steps += in_slices(partial(_hold, phase, self._phased.G, paths), count, max_steps)
        return schedule.finished(paths, self._phased.terminal, steps)

    def exact_mean(self) -> Scaled:
        return self._phased.values[0]

    def exact(self, *, thorough: bool) -> Exact:
        phased, phases, first = self._phased, self._phases, self._phases[0]
        central.require_affordable(self.effort)
        if phased.G.size and (first.q != first.proposed_q).any(where=first.live[:-2]):
            raise NoMomentsError(
                'under other exit rates, "path" has no exact variance for a weight function; '
                'run it, or use "stratified"'
            )
        if phased.task is not None:
            value = infinite_horizon.held(first, phased.task.solution()[0], thorough)
            steps = infinite_horizon.steps(first, first.discount, thorough)
        else:
            moments = partial(
                moment_odes.moments, phases, self._variations, phased.terminal, thorough
            )
            value = central.in_range(moments, *phased.values)
            steps = moment_odes.steps(phases, [moment_odes.Variation()] * len(phases), thorough)
        return Exact(value.mean, value, steps, central.RESOLUTION)


def _paid_on_leaving(phase: PhaseGraph) -> PhaseGraph:
    """``I_d``: a stay that is completed earns its mean. One that cannot end earns as it goes."""
    leaves = phase.live[:-2] & (phase.q > 0)
    mean = np.append(np.divide(phase.f, phase.q, out=np.zeros(phase.q.size), where=leaves), [0, 0])
    return phase._replace(
        reward=phase.reward + np.repeat(mean, np.diff(phase.indptr)), f=phase.f * ~leaves
    )


@inline
def _read(G: Floats, fraction: float) -> float:
    place = fraction * (G.size - 1)
    i = min(int(place), G.size - 2)
    return float(G[i] + (place - i) * (G[i + 1] - G[i]))


@kernel
def _hold(phase: PhaseGraph, G: Floats, paths: Paths, i: int, max_steps: int) -> tuple[int, int]:
    steps = 0
    while i < paths.state.size and steps < SLICE:
        state, x, weight, total = paths.stream[i], paths.state[i], paths.weight[i], 0.0
        now, end, discount, limit = 0.0, phase.duration, phase.discount, steps + max_steps
        if end == math.inf and discount:  # discounting for ever is stopping at a random time
            state, end = exponential(state)
            end, discount = end / discount, 0.0
        while x >= 0:
            state, holding = exponential(state)
            holding /= phase.proposed_q[x]
            stay, decay = min(holding, end - now), discount + phase.q[x] - phase.proposed_q[x]
            before, weight = weight, weight * math.exp(-decay * stay) if decay else weight
            leaves = holding < end - now
            if leaves:
                weight *= phase.q[x] / phase.proposed_q[x]
            if G.size:
                total += weight * phase.f[x] * (_read(G, (now + stay) / end) - _read(G, now / end))
            else:
                length = -math.expm1(-decay * stay) / decay if decay else stay
                total += before * phase.f[x] * length
            if not leaves:
                break
            state, e, x = jump(phase, x, state)
            weight *= phase.ratio[e]
            now, total, steps = now + holding, total + weight * phase.reward[e], steps + 1
            if steps > limit:
                return -1, steps
        paths.stream[i], paths.state[i], paths.weight[i] = state, x, weight
        paths.total[i] += total
        i += 1
    return i, steps


Held = HoldingTimes  # as in released pickles
