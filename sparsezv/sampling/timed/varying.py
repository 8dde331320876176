"""Time-inhomogeneous chains, by thinning or reweighting (section 5 of Glynn and Iglehart).

Edge ``e`` has the rate ``R(e) a_e(t)``. The chain's own paths are drawn by thinning:
candidate jumps come at the rates ``R(e) max a_e``, and one at time ``t`` is accepted with
the probability ``a_e(t) / max a_e``. Any other proposal has constant rates ``r(e)``. The likelihood
ratio then gains the factor ``R(e) a_e(t) / r(e)`` at a jump, and between jumps it falls at the rate
``sum of R(e) a_e(t) - r(e)``.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsezv import measures
from sparsezv.chain import Chain, require_chain
from sparsezv.errors import InputError, located, positive_number, whole_number
from sparsezv.linalg.equations import NONE
from sparsezv.linalg.matrices import real_array
from sparsezv.linalg.scaled import Scaled, row_sums
from sparsezv.properties import Described, context_of
from sparsezv.properties.syntax import Context
from sparsezv.runtime import memory
from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.types import Floats, Ints, MatrixLike

from ..experiment import SLICE, Exact, Experiment, in_slices
from ..proposals import Crude, Proposal
from ..running import MAX_STEPS
from ..streams import Seed, Word, exponential, key_of, pick, uniform
from ..tally import Samples
from . import central, moment_odes, schedule
from .moment_odes import Variation
from .schedule import Paths, PhaseGraph, jump

# Times at which a factor is read: more find briefer changes, and cost memory.
_PROBED, _LEAST_CELLS, _MOST_CELLS = 2**16, 2**12, 2**22
_ERROR = 1e-6  # the mean error of a table, over its mean

Factor = Callable[[Floats], ArrayLike]


class Path(NamedTuple):
    """The chain is in ``states[k]`` from ``times[k]`` on."""

    times: Floats
    states: Ints


@dataclass(frozen=True, eq=False)
class Varying(Described):
    """A continuous-time chain whose rates vary with time, for a `Sampler` within a time bound.

    Parameters
    ----------
    base
        The chain whose rates are multiplied.
    factors
        Pairs of transitions and a function. The transitions are a matrix that is not zero at them,
        or 1 for all. The function gives their factor, 0 or more, at each time in an array. It is
        read at 65,537 or more even steps, and replaced by straight pieces whose mean error is below
        1e-6 of its mean. Rates that only jump are better given as a `Mission`.
    """

    base: Chain
    factors: Sequence[tuple[MatrixLike, Factor]]

    def __post_init__(self) -> None:
        if require_chain(self.base).kind != "ctmc":
            raise InputError("rates that vary with time need a continuous-time chain")
        if not isinstance(self.factors, list | tuple) or not self.factors:
            raise InputError("factors must be a list of pairs of transitions and a function")
        self._kinds  # noqa: B018

    @property
    def _context(self) -> Context:
        return context_of(self.base)

    @cached_property
    def _kinds(self) -> tuple[Ints, Ints]:
        """Which factors each kind of transition has, and the kind of each transition."""
        members = np.zeros((self.base.n_transitions + 1, len(self.factors)), np.bool_)
        for i, pair in enumerate(self.factors):
            with located(f"factor {i + 1}"):
                if not (isinstance(pair, tuple | list) and len(pair) == 2 and callable(pair[1])):
                    raise InputError("expected a pair of transitions and a function of time")
                members[:-1, i] = self.base.on_transitions(pair[0], "the transitions") != 0
                if not members[:, i].any():
                    raise InputError("none of its transitions is one of the chain")
        kinds, of_entry = np.unique(members, axis=0, return_inverse=True)
        return kinds, of_entry.ravel().astype(np.int64)

    def _read(self, times: Floats) -> Floats:
        """A row of factors for each kind."""
        memory.require(32.0 * times.size * len(self._kinds[0]), "the factors")
        table = np.ones((len(self._kinds[0]), times.size))
        for i, (_, factor) in enumerate(self.factors):
            values = real_array(factor(times), f"factor {i + 1}")
            if values.shape not in (times.shape, ()):
                raise InputError(f"factor {i + 1} must return a number for each time in an array")
            if (bad := ~((values >= 0) & (values < math.inf))).any():
                raise InputError(
                    f"factor {i + 1} must be finite and 0 or more, "
                    f"but is {values.flat[bad.argmax()]:g} at time {times[bad.argmax()]:g}"
                )
            table[self._kinds[0][:, i]] *= values
        return table

    def _table(self, since: float, duration: float) -> Floats:
        """With the fewest cells that are accurate at the points between theirs."""
        cells, fine = _LEAST_CELLS, np.empty((0, 0))
        while cells <= _MOST_CELLS:
            if fine.shape[1] <= 2 * cells:
                fine = self._read(since + np.linspace(0, duration, max(2 * cells, _PROBED) + 1))
            places = np.arange(fine.shape[1])
            kept = places[:: places.size // cells]
            errors = [np.abs(np.interp(places, kept, x[kept]) - x).sum() for x in fine]
            if (2 * np.array(errors) <= _ERROR * fine.sum(axis=1)).all():
                return np.ascontiguousarray(fine[:, kept])
            cells *= 2
        raise InputError(
            f"the factors change too fast to be read at {_MOST_CELLS:,} times; "
            "give rates that jump as a Mission"
        )

    def _variations(self, phases: Sequence[PhaseGraph], followed: bool) -> list[Variation]:
        found, since, rates = [], 0.0, np.append(self.base.matrix.data, 0.0)
        for x in phases:
            table, kinds = self._table(since, x.duration), self._kinds[1][x.entries]
            found.append(Variation(NONE, table, kinds, rates[x.entries], followed))
            since += x.duration
        return found

    def paths(self, horizon: float, n: int = 1, *, rng: Seed = None) -> list[Path]:
        """Draw `n` paths until `horizon`, each with the `times` at which it enters its `states`."""
        until = measures.Instant(1.0, positive_number(horizon, "horizon"))
        (phase,) = schedule.of(self.base, until, Crude(), "path").phases
        thinning = _thinning(phase, *self._variations([phase], True))
        paths, found = schedule.started(phase, key_of(rng), 0, whole_number(n, "n")), list[Path]()

        def advance(i: int, limit: int) -> tuple[int, int]:
            times, states, steps = _record(phase, thinning, paths.stream[i], paths.state[i], limit)
            found.append(Path(times, states))
            return i + 1 if steps <= limit else -1, steps

        in_slices(advance, paths.state.size, MAX_STEPS)
        return found


class _Thinning(NamedTuple):
    variation: Variation
    tops: Floats  # the greatest factor of each kind
    prob: Floats  # that a candidate is of each edge
    rate: Floats  # of candidates, in each state
    integrals: Floats  # of the factors, up to each of their times


def _thinning(phase: PhaseGraph, variation: Variation) -> _Thinning:
    a, rows = variation.factors, np.repeat(np.arange(phase.live.size), np.diff(phase.indptr))
    rates = variation.rates * (tops := a.max(axis=1))[variation.kinds]
    totals = row_sums(phase.indptr, rates)
    integrals = np.zeros_like(a)
    integrals[:, 1:] = (
        np.cumsum(a[:, 1:] + a[:, :-1], axis=1) * phase.duration / variation.cells / 2
    )
    return _Thinning(variation, tops, rates / np.maximum(totals[rows], 1e-300), totals, integrals)


class VaryingPaths(Experiment):
    has_moments, estimator = True, "path"

    def __init__(self, model: Varying, measure: measures.Measure, proposal: Proposal) -> None:
        if not getattr(measure, "horizon", math.inf) < math.inf:
            raise InputError("rates that vary with time need a measure with a time bound")
        if isinstance(measure, measures.Weighted):
            raise InputError("rates that vary with time take no weight function")
        if schedule.needs_levels(proposal):
            raise InputError(f"rates that vary with time do not take {proposal!r}; use Rates")
        phased, own = (schedule.of(model.base, measure, x, "path") for x in (proposal, Crude()))
        self._phases, self._own, self._terminal = phased.phases, own.phases, phased.terminal
        self._variations = model._variations(phased.phases, isinstance(proposal, Crude))
        self._own_variations = model._variations(own.phases, True)
        self._thinning = list(map(_thinning, self._phases, self._variations))
        self.effort = 2 * moment_odes.effort_of(self._phases, self._variations)

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        paths, steps = schedule.started(self._phases[0], key, first, count), 0
        for phase, thinning in zip(self._phases, self._thinning, strict=True):
            schedule.enter(phase, paths)
            walk = _thinned if thinning.variation.followed else _weighted
            steps += in_slices(partial(walk, phase, thinning, paths), count, max_steps)
        return schedule.finished(paths, self._terminal, steps)

    def exact_mean(self) -> Scaled:
        central.require_affordable(self.effort / 2)
        return self._mean(self._own, self._terminal)

    def _mean(self, phases: list[PhaseGraph], terminal: Floats) -> Scaled:
        return Scaled.of(moment_odes.moments(phases, self._own_variations, terminal, False, 1.0)[0])

    def exact(self, *, thorough: bool) -> Exact:
        central.require_affordable(self.effort)
        mean = size = self.exact_mean()
        rewards = self._terminal, *(x for phase in self._own for x in (phase.f, phase.reward))
        if min(x.min(initial=0) for x in rewards) < 0:
            sizes = [x._replace(f=np.abs(x.f), reward=np.abs(x.reward)) for x in self._own]
            size = self._mean(sizes, np.abs(self._terminal))
        moments = partial(
            moment_odes.moments, self._phases, self._variations, self._terminal, thorough
        )
        drawn = [x if x.followed else Variation() for x in self._variations]
        steps = moment_odes.steps(self._phases, drawn, thorough)
        return Exact(mean, central.in_range(moments, mean, size), steps, central.RESOLUTION)


@inline
def _factor(phase: PhaseGraph, thinning: _Thinning, e: int, time: float) -> tuple[float, float]:
    """The factor of an edge at a time, and its integral until then."""
    a, kind = thinning.variation.factors, thinning.variation.kinds[e]
    h = phase.duration / (a.shape[1] - 1)
    cell = min(int64(time / h), a.shape[1] - 2)
    into = time - cell * h
    now = max(a[kind, cell] + into / h * (a[kind, cell + 1] - a[kind, cell]), 0.0)
    return now, thinning.integrals[kind, cell] + into * (a[kind, cell] + now) / 2


@inline
def _accepted(
    phase: PhaseGraph, thinning: _Thinning, state: Word, x: int, now: float
) -> tuple[Word, float, int, int]:
    """The time and edge of the next jump, or the end of the phase and -1; and the candidates."""
    candidates = 0
    while thinning.rate[x] > 0.0:
        state, wait = exponential(state)
        now, candidates = now + wait / thinning.rate[x], candidates + 1
        if now >= phase.duration:
            break
        state, e = pick(state, thinning.prob, phase.indptr[x], phase.indptr[x + 1])
        state, u = uniform(state)
        if u * thinning.tops[thinning.variation.kinds[e]] < _factor(phase, thinning, e, now)[0]:
            return state, now, e, candidates
    return state, phase.duration, -1, candidates


@kernel
def _record(
    phase: PhaseGraph, thinning: _Thinning, state: Word, x: int, limit: int
) -> tuple[Floats, Ints, int]:
    times, states, state, e = [0.0], [int64(x)], np.uint64(state), 0
    while e >= 0 and len(times) <= limit + 1:
        state, now, e, _ = _accepted(phase, thinning, state, states[-1], times[-1])
        if e >= 0:
            times.append(now)
            states.append(int64(phase.indices[e]))
    return np.array(times), np.array(states), len(times) - 1


@kernel
def _thinned(
    phase: PhaseGraph, thinning: _Thinning, paths: Paths, i: int, limit: int
) -> tuple[int, int]:
    steps = work = 0
    while i < paths.state.size and work < SLICE:
        state, x, weight, now, last = paths.stream[i], paths.state[i], paths.weight[i], 0.0, steps
        while x >= 0:
            state, then, e, candidates = _accepted(phase, thinning, state, x, now)
            fall, work = phase.discount * (then - now), work + candidates
            paths.total[i] += weight * phase.f[x] * (then - now) * _mean_of_decay(fall)
            weight, now = weight * math.exp(-fall), then
            if e < 0:
                break
            paths.total[i] += weight * phase.reward[e]
            x, steps = int64(phase.indices[e]) if phase.live[phase.indices[e]] else -1, steps + 1
            if steps > last + limit:
                return -1, steps
        paths.stream[i], paths.state[i], paths.weight[i] = state, x, weight
        i += 1
    return i, steps


@inline
def _mean_of_decay(fall: float) -> float:
    """Of ``exp(-fall * s)``, for ``s`` from 0 to 1."""
    return -math.expm1(-fall) / fall if fall else 1.0


@inline
def _fallen(phase: PhaseGraph, thinning: _Thinning, x: int, time: float) -> float:
    """By how much the logarithm of the weight would fall in state `x`, from time 0."""
    total = (phase.discount - phase.proposed_q[x]) * time
    for e in range(phase.indptr[x], phase.indptr[x + 1]):
        total += thinning.variation.rates[e] * _factor(phase, thinning, e, time)[1]
    return float(total)


@kernel
def _weighted(
    phase: PhaseGraph, thinning: _Thinning, paths: Paths, i: int, limit: int
) -> tuple[int, int]:
    """A stay that earns is taken cell by cell: within one, the weight falls about evenly."""
    steps, work, h = 0, 0, phase.duration / (thinning.integrals.shape[1] - 1)
    while i < paths.state.size and work < SLICE:
        state, x, weight, now, last = paths.stream[i], paths.state[i], paths.weight[i], 0.0, steps
        while x >= 0:
            state, wait = exponential(state)
            end = min(now + wait / phase.proposed_q[x], phase.duration)
            before = _fallen(phase, thinning, x, now)
            while now < end:
                then = min(now + h, end) if phase.f[x] else end
                fall = _fallen(phase, thinning, x, then) - before
                paths.total[i] += weight * phase.f[x] * (then - now) * _mean_of_decay(fall)
                weight, before, now, work = weight * math.exp(-fall), before + fall, then, work + 1
            if now >= phase.duration:
                break
            weight *= phase.q[x] / phase.proposed_q[x]
            state, e, x = jump(phase, x, state)
            weight *= phase.ratio[e] * _factor(phase, thinning, e, now)[0]
            paths.total[i] += weight * phase.reward[e]
            steps += 1
            if steps > last + limit:
                return -1, steps
        paths.stream[i], paths.state[i], paths.weight[i] = state, x, weight
        i += 1
    return i, steps


_Offers = _Thinning  # as in released pickles
