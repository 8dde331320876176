"""Time-bounded measures, by backward recursion over the phases of a plan."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sparsezv.chain import Rewards
from sparsezv.errors import SolveError
from sparsezv.linalg import extended
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.equations import NONE, Equations
from sparsezv.linalg.rounding import UNIT
from sparsezv.linalg.solver import Log
from sparsezv.linalg.transient.bracket import MARGIN, Bracket
from sparsezv.linalg.transient.evolve import evolve
from sparsezv.linalg.transient.series import Request, TooLong
from sparsezv.linalg.transient.stepping import Dynamics
from sparsezv.linalg.transient.truncation import truncation_of
from sparsezv.runtime.progress import both, checkpoint
from sparsezv.runtime.types import Floats, Ints, Mask, Sparse

from . import untimed
from .phases import Phase, Plan
from .problem import Problem

_FEW_STATES = 1000  # so few are stepped faster than a truncation is found
_FIRST_SHARE, _LAST_SHARE = 0.1, 0.3  # of all states; with more, leaving some out gains too little
# Logarithms of the mean visits to a state of the truncation: near the default rtol; near underflow.
_FIRST_THRESHOLD, _LAST_THRESHOLD = -18.0, -650.0


def require_reachable(rtol: float) -> None:
    if rtol < 1e-14:
        raise SolveError(
            f"rtol={rtol:g} is below the rounding of a time-bounded measure; loosen it"
        )


def everywhere(plan: Plan, tol: float, log: Log) -> Bracket:
    """The value from each state. No reward may be negative."""
    return _in_any_range(lambda any_range: [_everywhere(plan, 0, tol, log, any_range)], tol)[0]


def at_start(plan: Plan, durations: Floats, tol: float, log: Log) -> list[Bracket]:
    """The value from the initial distribution, for each of `durations` of the first phase."""
    return _in_any_range(partial(_at_start, plan, durations, tol, log), tol)


def _in_any_range(values: Callable[[bool], list[Bracket]], tol: float) -> list[Bracket]:
    """In doubles; and if those lose a value that is far below the rest, in extended numbers."""
    found = values(False)
    if any(x.lacks_range(1.1 * tol) for x in found):
        with suppress(TooLong):
            return values(True)
    return found


def _everywhere(plan: Plan, first: int, tol: float, log: Log, any_range: bool) -> Bracket:
    """At the start of phase `first`."""
    after = Bracket.of(Enclosure.of(plan.terminal))
    for k in reversed(range(first, len(plan.phases))):
        problem, duration = phase = plan.phases[k]
        share = tol / len(plan.phases)
        if duration == math.inf:
            after = Bracket.of(untimed.totals(problem, None, share, log)[0])
        elif problem.beta is not None or (problem.chain.kind == "dtmc" and duration <= 1):
            after = _step_by_step(phase, after, log)
        else:
            (active,) = np.nonzero(problem.active)
            request = Request(np.array([duration]), False, active, share, any_range=any_range)
            (inner,) = _Truncation(problem, after, problem.active).values(request, log)
            after = _with_stops(problem, active, inner, np.arange(problem.active.size))
            after = after.folded(0.2 * share) if k else after
    return after


def _at_start(
    plan: Plan, durations: Floats, tol: float, log: Log, any_range: bool
) -> list[Bracket]:
    """Finite state projection. The probability of leaving the truncation, times the most that can
    be earned afterwards, widens the bracket, and the truncation grows until that is small."""
    problem = plan.phases[0].problem
    if problem.beta is not None:
        plans = [replace(plan, phases=[Phase(problem, t), *plan.phases[1:]]) for t in durations]
        return [mean_at_start(plan, _everywhere(each, 0, tol, log, any_range)) for each in plans]
    after, tol = _everywhere(plan, 1, tol, log, any_range), tol / len(plan.phases)
    (starts,) = np.nonzero(plan.chain.initial > 0)
    roots, n = starts[problem.active[starts]], plan.chain.n_states
    weights = Enclosure.of(plan.chain.initial[starts])
    request = Request(
        durations, False, roots, 0.6 * tol, weights=plan.chain.initial[roots], any_range=any_range
    )
    log_least = _LAST_THRESHOLD if any_range else _FIRST_THRESHOLD
    horizon, enough = float(durations.max()), -math.inf

    def values_on(truncation: _Truncation) -> list[Bracket]:
        return [
            _mean(_with_stops(problem, roots, x, starts), weights)
            for x in truncation.values(request, log)
        ]

    while n > _FEW_STATES and roots.size and horizon and log_least > _LAST_THRESHOLD:
        share = _FIRST_SHARE if log_least == _FIRST_THRESHOLD else _LAST_SHARE
        inside = truncation_of(
            _dynamics(problem), problem.active, roots, horizon, math.exp(log_least), share
        )
        if inside is None:
            break
        truncation = _Truncation(problem, after, inside)
        loose = request._replace(tol=0.5, log_enough=enough)
        values, lost = both(partial(values_on, truncation), partial(truncation.leaving, loose))
        most = _log_most(plan, after, durations)
        room = np.array([extended.log(x.kept.values)[0] for x in values]) + math.log(0.3 * tol)
        gaps = most + [x.log_upper().max() for x in lost]
        if not (short := gaps > room).any():
            return [value.widened(gap) for value, gap in zip(values, gaps, strict=True)]
        # The mass that leaves falls about as the threshold does. Without a value yet, square it.
        log_least = max(
            log_least - 1.1 * float((gaps[short] - room[short]).max()) - 3,
            log_least * (2 if room[short].min() == -math.inf else 4),
        )
        enough = float((room[short] - most[short]).min()) - 2
    return values_on(_Truncation(problem, after, problem.active))


def mean_at_start(plan: Plan, values: Bracket) -> Bracket:
    (starts,) = np.nonzero(plan.chain.initial > 0)
    return _mean(values.at(starts), Enclosure.of(plan.chain.initial[starts]))


def _mean(values: Bracket, weights: Enclosure) -> Bracket:
    return Bracket(values.kept.mean(weights), values.log_gap.max(keepdims=True))


def _dynamics(problem: Problem) -> Dynamics:
    return Dynamics(problem.chain.matrix, problem.chain.kind == "dtmc", problem.discount)


def _with_stops(problem: Problem, active: Ints, inner: Bracket, states: Ints) -> Bracket:
    """Values at `states`: `inner` at the `active` ones, and the fixed value elsewhere."""
    f = problem.rewards.states
    result = Bracket.of(Enclosure.zeros(states.size) if f is None else Enclosure.of(f[states]))
    place = np.searchsorted(states, active)
    result.kept[place], result.log_gap[place] = inner
    return result


def _log_most(plan: Plan, after: Bracket, durations: Floats) -> Floats:
    """Bounds what a path can earn from any state in the first phase and after it."""
    if plan.is_probability:
        return np.zeros(durations.size)
    problem = plan.phases[0].problem
    rate = Bracket.of(earning_rate(problem, np.flatnonzero(problem.active))).log_upper().max()
    with np.errstate(divide="ignore"):
        most: Floats = np.logaddexp(rate + np.log(durations), after.log_upper().max()) + MARGIN
    return most


def earning_rate(problem: Problem, states: Ints) -> Enclosure:
    """The mean reward per step or unit of time, with the values of the stops it leads to."""
    (f, g), W, (problem, step) = problem.rewards, problem.chain.matrix, problem.undiscounted()
    rows = W[states] if states.size < W.shape[0] else W
    eq = Equations.of(
        rows, factors=NONE if problem.beta is None else problem.beta[_entries(W, states)]
    )
    flow = Enclosure.zeros(states.size)
    if g is not None:
        flow += eq.row_sums(g[_entries(W, states)])
    if f is not None and not problem.active.all():
        flow += eq.row_sums(np.where(problem.active[rows.indices], 0.0, f[rows.indices]))
    if problem.chain.kind == "dtmc":
        flow /= Equations.of(rows).row_sums() / step
    return flow if f is None else flow + Enclosure.of(f[states])


def _entries(W: Sparse, states: Ints) -> Ints:
    counts = W.indptr[states + 1] - W.indptr[states]
    offsets = W.indptr[states] - (np.cumsum(counts) - counts)
    entries: Ints = np.repeat(offsets, counts) + np.arange(counts.sum())
    return entries


class _Truncation:
    """One phase, on the active states `inside`."""

    def __init__(self, problem: Problem, after: Bracket, inside: Mask) -> None:
        self._problem, self._after, self._inside = problem, after, inside
        (self._states,) = np.nonzero(inside)

    def values(self, request: Request, log: Log) -> list[Bracket]:
        on = _dynamics(self._problem), self._inside
        running = evolve(
            *on,
            earning_rate(self._problem, self._states),
            request._replace(cumulative=True),
            log.ran,
        )
        final = evolve(*on, self._after.kept[self._states], request, log.ran)
        gap = float(self._after.log_gap.max())
        return [a.plus(b).widened(gap) for a, b in zip(running, final, strict=True)]

    def leaving(self, request: Request) -> list[Bracket]:
        """The probability of going on to an active state that is not inside."""
        outside = (self._problem.active & ~self._inside).astype(float)
        problem = replace(self._problem, active=self._inside, rewards=Rewards(outside))
        flow = earning_rate(problem, self._states)
        return evolve(
            _dynamics(problem), self._inside, flow, request._replace(cumulative=True), set()
        )


def _step_by_step(phase: Phase, after: Bracket, log: Log) -> Bracket:
    """A discrete-time phase in extended numbers, where factors may make values grow."""
    problem, duration = phase
    (active,), states = np.nonzero(problem.active), np.arange(problem.active.size)
    plain, step = problem.undiscounted()
    eq, sums = plain.equations(), Equations.of(problem.chain.matrix).row_sums()[active] / step
    if duration * UNIT > 1e-3 or duration * (eq.indices.size + 1e4) > 1e12:
        raise SolveError(
            f"{duration:.2g} steps with factors would take too long; shorten the horizon"
        )
    earned, u = earning_rate(problem, active), Enclosure.zeros(states.size)
    u[active] = after.kept[active]
    for k in range(int(duration)):
        checkpoint(f"step {k:,} of {duration:,.0f}")
        u[active] = earned + eq.apply(u, active) / sums
    log.ran.add("stepping")
    return _with_stops(problem, active, Bracket.of(u[active]).widened(after.log_gap.max()), states)
