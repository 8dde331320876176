"""A module under inspections at fixed times, which is a Markov chain only between them.

All inspections coincide again after a *round*. The states at the ends of rounds form a chain in
discrete time, whose chances ``P`` are known to a relative error ``e``. Over ``k`` rounds that
becomes ``2 k e``. An untimed value is a ratio of polynomials with positive coefficients, of degree
at most ``n`` in the chances of leaving the ``n`` states, so its error is at most ``2 n e``.
"""

import math
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import SolveError
from sparsezv.exact.curves import distribution
from sparsezv.exact.outages import Outages, on_chain
from sparsezv.exact.solve import value_of
from sparsezv.linalg.rounding import UNIT
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints, Sparse

from .laws import DOWN, HIGH, LOW, UP, logs_of, outward
from .leaves import LABEL, Module, measure_for
from .lowering import VISIT, periodic_inspections

_MAX_VISITS = 100_000  # in a round
_FAILURES = 2


class _Spread(NamedTuple):
    """A distribution; the mean times spent up and down on the way to it, and the mean number of
    `_FAILURES`; and their error."""

    chances: Floats
    spent: Floats
    error: float


class _Rounds(NamedTuple):
    states: Ints
    P: Sparse
    spent: Floats
    error: float


def _error(lower: Floats | float, upper: Floats | float) -> float:
    with np.errstate(all="ignore"):
        return float(np.max(np.log(np.divide(upper, lower)), where=upper != lower, initial=0))


class Periodic(Module):
    counts = False  # whether failures are counted; set it before anything is asked

    @cached_property
    def _periods(self) -> list[Fraction]:
        return [Fraction(repr(self.graph[name].pace)) for name in periodic_inspections(self.graph)]

    @cached_property
    def _round(self) -> Fraction:
        return Fraction(
            math.lcm(*(x.numerator for x in self._periods)),
            math.gcd(*(x.denominator for x in self._periods)),
        )

    @cached_property
    def _parts(self) -> tuple[Chain, list[Sparse]]:
        """The chain between inspections, and the chances of what each leads to."""
        whole = self.whole_chain()
        W, visit, jumps = whole.matrix, whole.variables[VISIT], []
        (between,) = np.nonzero(visit == 0)
        for i in range(1, len(self._periods) + 1):
            (during,) = np.nonzero(visit == i)
            J = W[between][:, during] @ W[during][:, between]
            jumps.append(sp.csr_array(J + sp.diags_array(1.0 * (J.sum(axis=1) == 0))))
        labels = {LABEL: whole.labels[LABEL][between]}
        self.methods.add("periodic inspections")
        return Chain("ctmc", W[between][:, between], whole.initial[between], labels), jumps

    def _advanced(self, chances: Floats, end: Fraction, *, timed: bool = False) -> _Spread:
        """From the start of a round to `end`, and through the inspections that are due then."""
        (chain, jumps), now, spent, error = self._parts, Fraction(0), np.zeros(3), 0.0
        if sum(end / period for period in self._periods) > _MAX_VISITS:
            raise SolveError(f"the inspections coincide only after over {_MAX_VISITS:,} visits")
        down, fastest = chain.labels[LABEL], chain.exit_rates().max()
        wanted = [Outages(~down, False), Outages(down, False)] + [Outages(down, True)] * self.counts
        while now < end:
            later = min(end, *((now // period + 1) * period for period in self._periods))
            time, start = float(later - now), replace(chain, initial=chances / chances.sum())
            rtol = 1e-13 * (10 + fastest * time)
            found = distribution(start, time, rtol=rtol)
            errors = [_error(found.lower, found.upper)]
            for i, asked in enumerate(wanted if timed else ()):
                mean = on_chain(start, asked._replace(horizon=time), rtol)
                spent[i] += mean.value
                errors.append(_error(mean.lower, mean.upper))
            # Each entry is normalised, and the stretch of time is rounded.
            error += max(errors) + 4 * UNIT * (2 + fastest * time + len(self.graph.nodes))
            chances, now = found.values, later
            for J in (x for x, y in zip(jumps, self._periods, strict=True) if now % y == 0):
                error += UNIT * (2 + np.count_nonzero(chances))
                spent[_FAILURES] += ((chances * ~down) @ J) @ down
                chances = chances @ J
            error += abs(math.fsum(chances) - 1) + 2 * UNIT
        return _Spread(chances, spent, error)

    @cached_property
    def _rounds(self) -> _Rounds:
        chain = self._parts[0]
        states, rows, spent, error = np.flatnonzero(chain.initial).tolist(), list[Sparse](), [], 0.0
        known = set(states)
        for state in states:
            checkpoint(f"following a round of inspections from state {len(rows) + 1:,}")
            start = 1.0 * (np.arange(chain.n_states) == state)
            if self.ever and chain.labels[LABEL][state]:
                found = _Spread(start, np.array([0, float(self._round), 0]), UNIT)
            else:
                found = self._advanced(start, self._round, timed=True)
            rows.append(sp.csr_array(found.chances[None]))
            spent.append(found.spent)
            states += [x for x in rows[-1].indices.tolist() if x not in known]
            known.update(rows[-1].indices.tolist())
            error = max(error, found.error)
        return _Rounds(np.array(states), sp.vstack(rows, "csr")[:, states], np.array(spent), error)

    def _embedded(self, kind: str) -> Chain:
        """As rates, the chances of leaving give the same untimed values."""
        chain, (states, P, _, _) = self._parts[0], self._rounds
        make = Chain.from_rates if kind == "ctmc" else Chain.from_probabilities
        P = sp.triu(P, 1) + sp.tril(P, -1) if kind == "ctmc" else P
        return make(P, initial=chain.initial[states], labels={LABEL: chain.labels[LABEL][states]})

    def _untimed(self, measure: measures.Measure, rtol: float) -> Floats:
        logs = logs_of([value_of(self._embedded("ctmc"), measure, rtol / 4)])[:, 0]
        error = (2 * self._rounds.states.size + 1) * self._rounds.error + 2 * UNIT
        return np.array([logs[LOW] - error, logs[HIGH] + error])

    def log_mean_time(self, rtol: float) -> Floats:
        return self._untimed(measures.RewardUntil(self._rounds.spent[:, UP], LABEL), rtol)

    def log_outages(self, asked: Outages, rtol: float) -> Floats:
        each = _FAILURES if asked.counted else DOWN
        if asked.horizon == math.inf:
            reward = self._rounds.spent[:, each] / float(self._round)
            return self._untimed(measures.LongRun(reward=reward), rtol)
        count, rest = divmod(Fraction(repr(asked.horizon)), self._round)
        chances, error = self._after_rounds(count, rtol)
        _, spent, more = self._advanced(chances, rest, timed=True)
        with np.errstate(divide="ignore"):
            logs = np.log(spent[each]) + (error + more) * np.array([-1, 1])
        if count:
            whole = measures.Cumulative(self._rounds.spent[:, each], count)
            earlier = logs_of([value_of(self._embedded("dtmc"), whole, rtol / 4)])[:, 0]
            error = (2 * count + 1) * self._rounds.error
            logs = np.logaddexp(logs, earlier + error * np.array([-1, 1]))
        return np.asarray(outward(logs[None])[0])

    def log_chances(self, times: Floats, rtol: float) -> Floats:
        return outward(np.stack([self._both(time, rtol) for time in times.tolist()], axis=2))

    def _both(self, time: float, rtol: float) -> Floats:
        if time == math.inf:
            shares = self._rounds.spent.T / float(self._round)
            return np.array(
                [
                    self._untimed(
                        measure_for(side, time, True)
                        if self.ever
                        else measures.LongRun(reward=shares[side]),
                        rtol,
                    )
                    for side in (UP, DOWN)
                ]
            )
        chain, (count, rest) = self._parts[0], divmod(Fraction(repr(time)), self._round)
        chances, error = self._after_rounds(count, rtol)
        chances, _, more = self._advanced(chances, rest)
        sums = [math.fsum(chances[chain.labels[LABEL] == side]) for side in (UP, DOWN)]
        with np.errstate(divide="ignore"):
            return np.array([[x - (error + more), x + (error + more)] for x in np.log(sums)])

    def _after_rounds(self, count: int, rtol: float) -> tuple[Floats, float]:
        """The distribution, and its error."""
        chain = self._parts[0]
        if not count:
            return chain.initial, 2 * UNIT
        found = distribution(self._embedded("dtmc"), count, rtol=rtol / 4)
        error = 2 * UNIT + _error(found.lower, found.upper) + 2 * count * self._rounds.error
        chances = np.zeros(chain.n_states)
        chances[self._rounds.states] = found.values
        return chances, error + abs(math.fsum(chances) - 1)
