"""The exact moments of discrete-time conversion within a time bound, by backward recursion.

Given the number of jumps, each is a sum over the steps of the uniformized chain, so its moments
follow from a backward recursion. The counts are then mixed by their probabilities.

The variance of the mean given the jump chain is the covariance ``c`` of two copies that share the
jump chain and have their own null jumps. If they reach state ``x`` at steps ``i`` and ``j``, and
leave it for ``y`` at steps ``I`` and ``J``::

    c(x, i, j) = E[D(I) D(J) + ratio**2 c(y, I, J)]

Here ``D(I)`` is what the edge brings from step ``I`` on, less the mean of that over the edges. The
mean of ``k`` copies has the variance ``c + (v - c) / k``, where ``v`` is that of one.
"""

import math

import numpy as np
import scipy.sparse as sp

from sparsezv.runtime import memory
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats

from ..experiment import SLICE
from .level_kernels import mix
from .schedule import PhaseGraph
from .strata import Rule, Strata
from .weights import Row


def through(phase: PhaseGraph, rule: Rule, strata: Strata, copies: float, after: Floats) -> Floats:
    """The table of moments at the start of a phase, for the mean over that many `copies`; all of
    them for the jump chain. With more than one, only the variance is right."""
    after = after * math.exp(-phase.discount * phase.duration) ** np.arange(1, after.shape[1] + 1)
    mixed, seen, single = np.zeros_like(after), 0.0, np.full(after.shape[0], np.nan)
    for prob, row in strata.rows():
        table, means = _given(phase, rule, row, after, 1 / rule.splits, copies > 1)
        if copies > 1:
            # Counts that are too unlikely to change the variance do not change the covariance.
            if not np.allclose(table[:, 1], single, rtol=1e-14, atol=0):
                single, shared = table[:, 1].copy(), _covariances(phase, rule.rate, row, means)
            table[:, 1] = shared + (single - shared) / copies
        seen += prob
        mixed = _merged(mixed, table, (seen - prob) / seen, prob / seen)
    return mixed


def steps_through(phase: PhaseGraph, rule: Rule, strata: Strata, after: Floats) -> Floats:
    """The same for the number of jumps of one copy, from a phase that is `counting`."""
    mixed, seen, rule = np.zeros_like(after), 0.0, rule._replace(terminal=phase.f)
    for prob, row in strata.rows():
        table, _ = _given(phase, rule, Row(*np.ones((3, row.running.size))), after, 1.0, False)
        seen += prob
        mixed = _merged(mixed, table, (seen - prob) / seen, prob / seen)
    return mixed


@kernel
def _given(
    phase: PhaseGraph, rule: Rule, row: Row, after: Floats, share: float, keep: bool
) -> tuple[Floats, Floats]:
    """The table at step 0, if each branch of a split counts for `share`; and if they are to be
    kept, the means from each node at each step."""
    size, cases = row.running.size, 1 + np.max(phase.indptr[1:] - phase.indptr[:-1])
    prob, reward, weight = np.empty(cases), np.zeros(cases), np.ones(cases)
    later, means = np.empty((cases, after.shape[1])), np.zeros((len(after), size * keep))
    here, ahead = after.copy(), np.zeros_like(after)
    for j in range(size - 1, -1, -1):
        for x in range(phase.q.size):
            if not phase.live[x]:
                continue
            if j < size - 1:
                leaving, count = min(phase.q[x] / rule.rate, 1.0), 1
                prob[0] = 1 - leaving
                for k in range(after.shape[1]):
                    later[0, k], here[x, k] = ahead[x, k], 0.0
                for e in range(phase.indptr[x], phase.indptr[x + 1]):
                    prob[count], weight[count] = leaving * phase.prob[e], phase.ratio[e]
                    reward[count] = phase.ratio[e] * phase.reward[e] * row.jumping[j + 1]
                    for k in range(after.shape[1]):
                        later[count, k] = ahead[phase.indices[e], k]
                    count += 1
                mix(prob, reward, weight, later, count, here[x])
            here[x, 0] += phase.f[x] * row.running[j] + rule.terminal[x] * row.final[j]
            if j == rule.split_at and rule.splits > 1:
                if after.shape[1] > 2:
                    here[x, 3] += 3 * (rule.splits - 1) * here[x, 1] * here[x, 1]
                factor = float(rule.splits)
                for k in range(after.shape[1]):
                    factor *= share
                    here[x, k] *= factor
            if keep:
                means[x, j] = here[x, 0]
        here, ahead = ahead, here
    return ahead, means


@kernel
def _merged(first: Floats, second: Floats, p: float, q: float) -> Floats:
    """The mixture of two tables."""
    result, later = np.zeros_like(first), np.empty((2, first.shape[1]))
    prob, reward, weight = np.array([p, q]), np.zeros(2), np.ones(2)
    for x in range(len(first)):
        for k in range(first.shape[1]):
            later[0, k], later[1, k] = first[x, k], second[x, k]
        mix(prob, reward, weight, later, 2, result[x])
    return result


def _covariances(phase: PhaseGraph, rate: float, row: Row, means: Floats) -> Floats:
    """``c(x, 0, 0)`` for each node."""
    size, edges = row.running.size, slice(phase.indptr[phase.q.size])
    memory.require(32.0 * size * phase.indices.size, "the variance given the jump chain")
    D = phase.reward[edges, None] * row.jumping + means[phase.indices[edges]]
    D *= phase.ratio[edges, None]
    starts = phase.indptr[: phase.q.size + 1]
    averaging = sp.csr_array((phase.prob[edges], np.arange(len(D)), starts), (phase.q.size, len(D)))
    D -= np.repeat(averaging @ D, np.diff(starts), axis=0)
    c, stride = np.zeros_like(means), 1 + 20 * SLICE // (D.size + means.size)
    for i in range(size - 1, 0, -stride):
        checkpoint(f"the variance given the jump chain, step {size - i:,} of {size:,}")
        _step_back(phase, rate, D, c, i, max(i - stride, 0))
    return np.asarray(np.maximum(c[:, 0], 0.0))


@kernel
def _step_back(phase: PhaseGraph, rate: float, D: Floats, c: Floats, first: int, last: int) -> None:
    """Take ``c(., i, .)`` from ``i = first`` to ``i = last``."""
    size, on_leaving = c.shape[1], np.empty_like(c)
    for i in range(first, last, -1):
        for x in range(phase.q.size):
            for j in range(size):
                on_leaving[x, j] = 0.0
            for e in range(phase.indptr[x], phase.indptr[x + 1]):
                y, own = phase.indices[e], phase.prob[e] * D[e, i]
                twice = phase.prob[e] * phase.ratio[e] * phase.ratio[e]
                for j in range(size):
                    on_leaving[x, j] += own * D[e, j] + twice * c[y, j]
        for x in range(phase.q.size):
            leaving, other = min(phase.q[x] / rate, 1.0), 0.0
            for j in range(size - 2, -1, -1):
                other = (1 - leaving) * other + leaving * on_leaving[x, j + 1]
                c[x, j] = (1 - leaving) * c[x, j] + leaving * other
