"""Regenerative importance sampling of a generalized semi-Markov process.

The weights of a long path decay, so a rare target is reached in *segments*. Each starts with new
clocks, and ends at the target or on a renewal at a regeneration state. Each communicating class has
one such state, and the segments that end there again are cycles. For one from such a state ``h``::

    u(h) = (E[reward] + sum over later states k of P(it ends at k) u(k)) / P(it is no cycle)

A sample is one segment from the start and one from each regeneration state. A long-run mean is the
mean reward of a cycle over its mean length. Each mean is taken with the likelihood ratio, whose own
mean must be 1.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, SamplerError, whole_number
from sparsezv.exact.problem import problem_of
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.types import Floats, Ints
from sparsezv.sampling.controls import LikelihoodRatio
from sparsezv.sampling.cycles import regen_of
from sparsezv.sampling.experiment import Experiment, in_slices, ratio_of
from sparsezv.sampling.running import MAX_STEPS
from sparsezv.sampling.streams import key_of, subkey
from sparsezv.sampling.tally import Samples, Tally
from sparsezv.sampling.task import LONG_PATH, task_of

from . import pilot_runs
from .clocks import Clock, Mixtures
from .walk import LENGTH, RATIO, REGEN, REWARD, Goal, walk

_LONG_IF_WEIGHTED = 100  # steps; weights decay geometrically, so cycles pay sooner
_FAR, _CONCLUSIVE = 5.0, 1000  # standard errors, as noise is rarely so far; samples before an error
_KINDS = (
    measures.Reach
    | measures.MeanTime
    | measures.RewardUntil
    | measures.Cumulative
    | measures.Instant
    | measures.LongRun
)


def _goal_of(graph: Chain, measure: measures.Measure, product: bool) -> Goal:
    if (
        not isinstance(measure, _KINDS)
        or getattr(measure, "start", False)
        or getattr(measure, "discount", False)
    ):
        raise InputError(
            "a process takes reach probabilities, "
            "and undiscounted rewards up to a time or target or in the long run"
        )
    problem, horizon = problem_of(graph, measure), float(getattr(measure, "horizon", math.inf))
    f, goes_on = problem.rewards.states, problem.active
    if f is None or problem.rewards.transitions is not None or problem.beta is not None:
        raise InputError("a process earns state rewards only")
    if problem.after_step and horizon < math.inf:
        raise InputError("a process does not take X with a time bound")
    final = f * (~problem.active | isinstance(measure, measures.Instant))
    if horizon == math.inf and not isinstance(measure, measures.LongRun):
        goes_on = task_of(problem).live[: f.size]
    nowhere, uncounted = np.full(f.size, -1), np.zeros(0, np.int64)
    return Goal(
        f - final, final, goes_on.copy(), horizon, problem.after_step, product, nowhere, uncounted
    )


class Paths(Experiment):
    """The outputs of a segment are its reward. In cycles, there follow its length or its weight if
    it is no cycle, its likelihood ratio, and its weight at each later regeneration state."""

    blocks = 4096, 32_768

    def __init__(
        self,
        clocks: Sequence[Clock],
        graph: Chain,
        measure: measures.Measure,
        product: bool,
        control: LikelihoodRatio | None,
        regenerative: bool | None,
    ) -> None:
        """`graph` has a transition wherever an event can make one."""
        self._goal = goal = _goal_of(graph, measure, product)
        start = int(graph.initial.argmax())
        self._is_long_run = isinstance(measure, measures.LongRun)
        self._adds_time = self._is_long_run or (goal.horizon == math.inf and goal.rate.any())
        if isinstance(measure, measures.LongRun):
            if regenerative is False:
                raise InputError("a long-run mean can be simulated only in cycles")
            chosen = start if measure.regenerate_at is None else measure.regenerate_at
            start = regen_of(problem_of(graph, measure), chosen)
            pilot_runs.require_renewal(clocks, start)
            self._regens, self.statistic = [start], ratio_of(0, 1)
        else:
            self._regens = self._regens_for(clocks, graph, start, regenerative)
            if self._regens:
                self.statistic = partial(_through_regens, len({start, *self._regens}))
        self._starts = [start] * (start not in self._regens) + self._regens
        goal.regens[self._regens] = np.arange(len(self._starts))[start not in self._regens :]
        self._net = pilot_runs.covering(Mixtures(clocks, goal.horizon), goal, self._starts)
        self.is_void = not (goal.goes_on[start] or goal.after_step or goal.final[start])

        segments = len(self._starts)
        self._firsts = _firsts(segments) if self._regens or self._adds_time else np.array([0, 1])
        if segments > 1:
            needed = [*(self._firsts[:-1] + 1), *(self._firsts[:-1] + 2), self._firsts[-2]]
            self.may_be_zero = tuple(np.setdiff1d(np.arange(self._firsts[-1]), needed).tolist())
        self._shares: list[Floats] = []
        if control is not None:
            self._shares = [self._fitted(segment, control) for segment in range(segments)]

    def _regens_for(
        self, clocks: Sequence[Clock], graph: Chain, start: int, regenerative: bool | None
    ) -> list[int]:
        """The regeneration states; none if paths are simply walked to their end."""
        goal, found = self._goal, list[int]()
        if regenerative is not False and goal.horizon == math.inf:
            true = Mixtures([clock.unchanged() for clock in clocks], math.inf).diluted()
            weighted = any(c.is_changed or (c.routing != c.proposed_routing).nnz for c in clocks)
            long = _LONG_IF_WEIGHTED * (not self._adds_time) if weighted else int(LONG_PATH)
            if regenerative or pilot_runs.outlasts(true, goal, start, long):
                found = pilot_runs.regens(true, goal, graph.matrix, start)
        if regenerative and not found:
            raise InputError(
                "cycles need a measure without a time bound, and a state before its target that "
                "is entered again and again with every clock new or exponential"
            )
        return found

    def _outputs(
        self, segment: int, key: int, first: int, count: int, max_steps: int
    ) -> tuple[Floats, Floats, int]:
        """The outputs of a segment, its likelihood ratios, and its steps."""
        out, key = np.empty((4, count)), subkey(key, segment) if segment else key
        advance = partial(walk, self._net, self._goal, self._starts[segment], key, first, out)
        steps, ratios = in_slices(advance, count, max_steps), out[RATIO]
        if self._regens and not self._is_long_run:
            out[LENGTH] = ratios * (out[REGEN] != segment)
        if later := [ratios * (out[REGEN] == k) for k in range(segment + 1, len(self._starts))]:
            return np.vstack([out[:REGEN], *later]), ratios, steps
        return out[REWARD : self._firsts[segment + 1] - self._firsts[segment]], ratios, steps

    def _fitted(self, segment: int, control: LikelihoodRatio) -> Floats:
        """The share of the likelihood ratio that is taken from each other output."""
        key, count = subkey(key_of(control.rng), 1, 0), whole_number(control.paths, "paths", 2)
        values, ratios, _ = self._outputs(segment, key, 0, count, MAX_STEPS)
        shares = np.cov(values, ratios)[:-1, -1] / max(ratios.var(ddof=1), 1e-300)
        return np.where(np.arange(shares.size) == RATIO, 0.0, shares)

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        parts, total = [], 0
        for segment in range(len(self._starts)):
            values, ratios, steps = self._outputs(segment, key, first, count, max_steps)
            parts.append(
                values - np.outer(self._shares[segment], ratios - 1) if self._shares else values
            )
            total += steps
        return Samples(np.vstack(parts) if len(parts) > 1 else parts[0], 0, total)

    def diagnostics(self, tally: Tally) -> list[str]:
        """Test that the likelihood ratios have the mean 1, as cycles and sums of time need."""
        if self._firsts[-1] == 1:
            return []
        means, outputs = tally.means(), np.arange(self._firsts[-1])
        for row in self._firsts[:-1] + RATIO:
            mean, variance = float(means[row]), tally.variance(Scaled.of(outputs == row))
            is_low = mean + _FAR * math.sqrt(float(variance) / tally.count) < 1 - 1e-6
            found = f"the likelihood ratios have the mean {mean:.3g}, not 1"
            if mean < 0.5 and tally.count >= _CONCLUSIVE:
                raise SamplerError(
                    f"{found}, so the proposal misses most of what the process does; "
                    "choose one that is nearer to the true distributions"
                )
            if is_low or mean < 0.5:
                return [found]
        return [] if float(self.statistic(means)[0]) else ["no path earned anything"]


def _firsts(segments: int) -> Ints:
    """Where the outputs of each segment start, and where the last end."""
    return np.append(0, np.cumsum(REGEN + np.arange(segments)[::-1]))


def _through_regens(segments: int, outputs: Scaled) -> tuple[Scaled, Scaled]:
    """``u`` at the start, by substitution; and its slopes, from the visits to each ``h``."""
    means = np.split(outputs.floats(), _firsts(segments)[1:-1])
    u, arrivals, slopes = np.zeros(segments), np.eye(segments)[0], []
    with np.errstate(all="ignore"):
        for h, mean in reversed(list(enumerate(means))):
            earned = mean[REWARD] + mean[REGEN:] @ np.where(mean[REGEN:], u[h + 1 :], 0)
            u[h] = earned and earned / mean[LENGTH]
        for h, mean in enumerate(means):
            visits = arrivals[h] / mean[LENGTH] if arrivals[h] else 0.0
            arrivals[h + 1 :] += visits * mean[REGEN:]
            own = np.array([1, -u[h], 0, *np.where(mean[REGEN:], u[h + 1 :], 0)])
            slopes.append(visits * own if visits else np.zeros(own.size))
    return Scaled.of(u[0]), Scaled.of(np.concatenate(slopes))


_through_homes = _through_regens  # as in released pickles
