"""Transient and time-averaged distributions under tests at fixed times, without bounds."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import SolveError
from sparsezv.exact.curves import state_probabilities
from sparsezv.exact.periodic import Periodic, Span
from sparsezv.exact.schedule import exactly
from sparsezv.routes.fixed_times import FixedTimes
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.runtime.types import Floats, Ints, Mask

_MAX_PERIODS = 500  # enough for 8 digits, if each period forgets a twentieth of the start
_LEAST_PHASES = 16  # of an Erlang time, whose deviation is then a quarter of its mean


def periodic_of(study: Study) -> Periodic:
    return study.route(FixedTimes).periodic(measures.LongRun("down"), Options())


def distribution_at(periodic: Periodic, time: float) -> Floats:
    """At `time`, or on average in the long run."""
    chain, now, period = periodic.chain, periodic.chain.initial, periodic.schedule.period
    if time < math.inf:
        return _forward(chain, periodic.stopped().spans(exactly(time)), now)
    spans, n = periodic.stopped().spans(period), now.size
    for _ in range(_MAX_PERIODS):
        before, now = now, _forward(chain, spans, now)
        if np.allclose(now, before, 1e-8, 1e-200):
            break
    else:
        raise SolveError(
            "the distribution does not settle; see that tests and repairs put all right"
        )
    # Each state leaks into an absorbing copy, which gathers the time spent there. The leak
    # disturbs the distribution by 1e-12 in a period, far below the tolerance.
    leak = sp.eye_array(n) * (1e-12 / float(period))
    both = sp.block_array([[chain.matrix, leak], [None, 0 * leak]], format="csr")
    spans = [x._replace(jump=sp.block_diag([x.jump, sp.eye_array(n)], "csr")) for x in spans]
    spent = _forward(Chain.from_rates(both), spans, np.pad(now, (0, n)))[n:]
    return np.asarray(spent / spent.sum())


def course(periodic: Periodic, states: Mask, end: float, points: int) -> tuple[Floats, Floats]:
    """About so many times, with both sides of each test, and the probability of `states` at
    each."""
    now, same = periodic.chain.initial, sp.eye_array(states.size, format="csr")
    times, values = [0.0], [now @ states]
    for length, jump in periodic.stopped().spans(exactly(end)):
        steps = math.ceil(points * length / end)
        for span in [Span(length / steps, same)] * steps + [Span(Fraction(0), jump)]:
            now = _forward(periodic.chain, [span], now)
            times.append(times[-1] + span.length)
            values.append(now @ states)
    return np.array(times[:-1]), np.array(values[:-1])


def erlangized(periodic: Periodic, stop: Mask, size: int) -> tuple[Chain, Ints]:
    """A Markov chain of about `size` states, in which each time between tests is an Erlang time;
    and the state that each stands for. Paths end in `stop`, which has no phases."""
    paths = periodic.stopped(stop)
    spans = paths.spans(periodic.schedule.period)
    going, ends = np.flatnonzero(~stop), np.flatnonzero(stop)
    each = max(size // (going.size * len(spans)), _LEAST_PHASES)
    phases, same, parts = each * len(spans), sp.eye_array(stop.size, format="csr"), []

    def numbers(states: Ints, phase: int) -> Ints:
        running = phase % phases * going.size + np.searchsorted(going, states)
        return np.where(stop[states], phases * going.size + np.searchsorted(ends, states), running)

    for phase in range(phases):
        length, jump = spans[phase // each]
        ticks = (same if (phase + 1) % each else jump) * float(each / length)
        for matrix, later in (paths.chain.matrix, phase), (ticks, phase + 1):
            moves = matrix[going].tocoo()
            parts.append((moves.data, numbers(going[moves.row], phase), numbers(moves.col, later)))
    data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    origins = np.append(np.tile(going, phases), ends)
    matrix = sp.csr_array((data, (rows, columns)), (origins.size,) * 2)
    return Chain.from_rates(matrix, initial=int(numbers(np.zeros(1, int), 0)[0])), origins


def _forward(chain: Chain, spans: list[Span], now: Floats) -> Floats:
    for length, jump in spans:
        start = replace(chain, initial=now / now.sum())
        now = state_probabilities(start, float(length), 1e-9).values @ jump
    return now
