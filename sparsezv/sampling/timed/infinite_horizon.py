"""The exact moments of the continuous-time estimators without a time bound, by linear systems.

The uniformized chain is a walk with one more edge at each state, for its null jumps. A path with
its holding times obeys the stationary form of `moment_odes`: for each central moment a linear
system, whose right-hand side holds the lower ones. Where ``r + k d`` is not positive, the
likelihood ratio of a holding time has no ``k``-th moment.
"""

import math

import numpy as np

from sparsezv.linalg.equations import NONE
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.types import Floats, Ints
from sparsezv.sampling.terms import Term

from ..experiment import Spread
from ..series import Series
from ..task import Task
from ..weighting import Output, Walk
from .central import counting
from .schedule import PhaseGraph

_TOLERANCES = {1: 1e-10, 2: 1e-9, 3: 1e-6, 4: 1e-6}  # by moment; the higher only serve a check


def _walk(
    phase: PhaseGraph, leaves: Floats, earned: Floats, factor: Floats, other: Ints, kept: float
) -> Walk:
    """Each state earns, and then takes one of its edges with the probability `leaves` and the
    weight `factor`, or else goes to the node `other` with the weight `kept`."""
    nodes, (states,) = np.arange(phase.live.size), np.nonzero(phase.live[:-2])
    rows = np.repeat(nodes, np.diff(phase.indptr))
    weight = phase.ratio * np.append(factor, 1.0)[rows]
    own = (
        rows,
        phase.indices,
        phase.prob * np.append(leaves, 1.0)[rows],
        np.append(earned, 0.0)[rows] + weight * phase.reward,
        weight,
    )
    added = states, other[states], 1 - leaves[states], earned[states], np.full(states.size, kept)
    edges = [np.concatenate(pair) for pair in zip(own, added, strict=True)]
    order = np.argsort(edges[0], kind="stable")
    rows, indices, prob, reward, weight = (x[order[edges[2][order] > 0]] for x in edges)
    indptr = np.searchsorted(rows, np.append(nodes, nodes.size))
    pattern = (x.astype(phase.indptr.dtype) for x in (indptr, indices))
    output = Output(reward, weight * phase.live[indices])
    return Walk(next(pattern), next(pattern), prob, phase.live, (output,), 0 * nodes, 1)


def uniformized(phase: PhaseGraph, task: Task, rate: float, thorough: bool) -> Spread:
    step, states = 1 / (rate + phase.discount), np.arange(phase.q.size)
    factor = np.full(states.size, rate * step)
    walk = _walk(phase, np.minimum(phase.q / rate, 1), phase.f * step, factor, states, rate * step)
    return Term(walk, (task,)).spread(Scaled.of(1.0), thorough=thorough)


def jump_chain(phase: PhaseGraph, task: Task) -> Spread:
    stay, ones = 1 / np.maximum(phase.q + phase.discount, 1e-300), np.ones(phase.q.size)
    walk = _walk(phase, ones, phase.f * phase.live[:-2] * stay, phase.q * stay, ones.astype(int), 0)
    return Term(walk, (task,)).spread(Scaled.of(1.0), thorough=False)


def steps(phase: PhaseGraph, killing: float, thorough: bool) -> Spread:
    """The number of jumps, if paths also end at the rate `killing`."""
    return held(counting(phase)._replace(discount=killing), None, thorough)


def held(phase: PhaseGraph, mean: Scaled | None, thorough: bool) -> Spread:
    """The discount ends a path at a random time. `mean` is for each node, if it is known."""
    q, proposed, sink = phase.q, phase.proposed_q, np.full(phase.q.size, phase.q.size + 1)
    total = np.where(proposed + phase.discount > 0, proposed + phase.discount, 1.0)
    factor = np.divide(q, proposed, out=np.zeros(q.size), where=proposed > 0)
    walk = _walk(phase, proposed / total, np.zeros(q.size), factor, sink, 0.0)
    (reward, w, *_), rows, y = walk.outputs[0], walk.rows, walk.indices
    decay = np.append((q - proposed) / total * phase.live[:-2], [0, 0])
    series = Series(walk)
    if mean is None:
        mean = series.sum(NONE, walk.averaged(Scaled.of(reward)), _TOLERANCES[1])
    D = Scaled.of(reward) + mean[y] * w - mean[rows]
    drift, powers, central = walk.averaged(D), [Scaled.of(np.ones(y.size)), D], dict[int, Scaled]()
    for k in range(2, 5 if thorough else 3):
        powers.append(powers[-1] * D)
        later = (powers[k - j] * m[y] * (math.comb(k, j) * w**j) for j, m in central.items())
        rhs = walk.averaged(sum(later, powers[k]))
        if central:
            rhs = rhs - drift * central[k - 1] * k
        has_moment = 1 + k * decay > 0
        stay = np.divide(1, 1 + k * decay, out=np.ones(decay.size), where=has_moment)
        rhs = rhs * stay + Scaled.of(np.where(has_moment, 0, math.inf))
        central[k] = series.sum(w**k * stay[rows], rhs, _TOLERANCES[k])
        if central[k].mantissas[walk.start] == math.inf:
            break
    return Spread(mean[walk.start], central[2][walk.start], central[k][walk.start])
