"""The expected time in each step of a uniformized chain, given its number of jumps.

Given ``m`` jumps in ``[0, V]``, the number by time ``t`` is binomial, so step ``j`` has the
weight::

    d(j, m) = integral over [0, T] of C(m, j) (t / V)**j (1 - t / V)**(m - j) G(dt)

One row is integrated. The others follow from the identity below, whose terms are positive. (The
upward recursion of Fox and Glynn cancels.)::

    m d(j, m - 1) = (m - j) d(j, m) + (j + 1) d(j + 1, m)
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.errors import InputError
from sparsezv.exact.problem import Problem
from sparsezv.linalg.matrices import real_array
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats

from .stages import poisson_logs

CELLS = 16_384  # of a user's function: straight pieces follow a smooth one to about 1e-9


class Row(NamedTuple):
    """For each step: the weight of a reward rate in it, of a reward on the jump into it, and of
    the terminal reward."""

    running: Floats
    jumping: Floats
    final: Floats


class Counts(NamedTuple):
    """The rows ``d(., m)`` of `G`, and of a unit mass at the horizon."""

    running: Floats
    final: Floats
    until: float

    @classmethod
    def of(cls, m: int, horizon: float, until: float, discount: float, G: Floats) -> "Counts":
        final = _binomials(
            m, np.array([horizon / until]), np.array([math.exp(-discount * horizon)])
        )
        if until == horizon and not (discount or G.size):
            return cls(np.full(m + 1, horizon / (m + 1)), final, until)
        cells = CELLS * -(-m // CELLS) if G.size else 4 + m + min(int(discount * horizon), 10**6)
        nodes, masses = np.polynomial.legendre.leggauss(4 if G.size else 8)
        fractions = (np.arange(cells)[:, None] + (nodes + 1) / 2) / cells
        if G.size:
            at_cells = np.interp(np.linspace(0, 1, cells + 1), np.linspace(0, 1, G.size), G)
            rises = np.diff(at_cells)[:, None]
        else:
            rises = np.exp(-discount * horizon * fractions) * (horizon / cells)
        running = _binomials(
            m, (fractions * (horizon / until)).ravel(), (rises * masses / 2).ravel()
        )
        return cls(running, final, until)

    def lowered(self) -> "Counts":
        m = self.running.size - 1
        j = np.arange(m)
        running, final = (((m - j) * d[:-1] + (j + 1) * d[1:]) / m for d in self[:2])
        return Counts(running, final, self.until)

    def rows(self, least: int) -> Iterator[tuple[int, Row]]:
        """From this count down to `least`."""
        here = self
        for m in range(self.running.size - 1, least - 1, -1):
            checkpoint(f"weights for {m:,} jumps")
            below = here.lowered()
            yield m, Row(here.running, np.append(0.0, below.running * (m / self.until)), here.final)
            here = below


@kernel
def _binomials(m: int, probs: Floats, masses: Floats) -> Floats:
    """A mixture of binomial distributions, each built outward from its mode."""
    result, terms = np.zeros(m + 1), np.empty(m + 1)
    for i, p in enumerate(probs):
        low = high = min(int(p * (m + 1)), m)
        terms[low] = 1.0
        while high < m and terms[high] > 1e-290:
            terms[high + 1] = terms[high] * ((m - high) * p) / ((high + 1) * (1 - p))
            high += 1
        while low > 0 and terms[low] > 1e-290:
            terms[low - 1] = terms[low] * (low * (1 - p)) / ((m - low + 1) * p)
            low -= 1
        scale = masses[i] / terms[low : high + 1].sum()
        for j in range(low, high + 1):
            result[j] += scale * terms[j]
    return result


def averaged(counts: Counts, probs: Floats, size: int) -> Row:
    """The sum of the rows, each times the probability of its count."""
    total = Row(*np.zeros((3, size)))
    least = int((probs > 0).argmax()) if probs.any() else counts.running.size
    for m, row in counts.rows(least):
        for sums, values in zip(total, row, strict=True) if m < probs.size else ():
            sums[: m + 1] += probs[m] * values
    return total


def evaluated(function: Callable[[Floats], ArrayLike], name: str, times: Floats) -> Floats:
    values = real_array(function(times), f"{name}(times)")
    if values.shape != times.shape or not np.isfinite(values).all():
        raise InputError(f"{name} must return a finite number for each time in an array")
    return values


def tabulated(G: Callable[[Floats], ArrayLike], horizon: float) -> Floats:
    values = evaluated(G, "G", times := np.linspace(0, horizon, CELLS + 1))
    if (falls := np.diff(values) < -1e-14 * np.abs(values).max()).any():
        raise InputError(f"G must not decrease, but does at time {times[falls.argmax()]:g}")
    return values


def exact_values(problem: Problem, G: Floats, horizon: float) -> tuple[Scaled, Scaled]:
    """The mean of the rewards and that of their sizes, by uniformization, with no proved bounds."""
    chain, f = problem.chain, np.asarray(problem.rewards.states)
    q, u = chain.exit_rates()[:, None], np.column_stack([f, np.abs(f)])
    rate = float(q.max()) or 1 / horizon
    probs = np.exp(poisson_logs(rate * horizon))
    counts, means = Counts.of(probs.size - 1, horizon, horizon, 0.0, G), np.zeros(2)
    for weight in averaged(counts, probs, probs.size).running:
        checkpoint("the exact weighted mean")
        means += weight * (chain.initial @ u)
        u = (u * (1 - q / rate) + chain.matrix @ u / rate) * problem.active[:, None]
    return Scaled.of(means[0]), Scaled.of(means[1])
