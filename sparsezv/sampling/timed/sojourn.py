"""The long-run mean of a function of a customer's time in the system, over regenerative cycles.

A customer who stays for ``d`` steps of the uniformized chain has an Erlang sojourn time, so the
mean of the function given ``d`` can stand for its value (section 4.3 of Fox and Glynn).
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, SamplerError
from sparsezv.exact.problem import problem_of
from sparsezv.expressions.syntax import parse
from sparsezv.linalg import matrices
from sparsezv.mission import Mission
from sparsezv.runtime.jit import int64, kernel
from sparsezv.runtime.types import Floats, Ints

from ..cycles import recurrent_states
from ..estimators import Estimator, Uniformized
from ..experiment import SLICE, Experiment, in_slices, ratio_of
from ..proposals import Crude, Proposal
from ..streams import exponential, pick, stream
from ..tally import Samples
from .weights import CELLS, evaluated


class Sojourns(Experiment):
    statistic = staticmethod(ratio_of(0, 1))
    blocks = 512, 8192

    def __init__(
        self,
        model: Chain | Mission,
        measure: measures.Sojourn,
        proposal: Proposal,
        estimator: Estimator,
    ) -> None:
        if not (isinstance(model, Chain) and model.kind == "ctmc" and isinstance(proposal, Crude)):
            raise InputError("sojourn times need one continuous-time chain and the Crude proposal")
        given = measure.population
        given = model.evaluate(parse(given)) if isinstance(given, str) else given
        population = matrices.as_vector(given, model.n_states, "the population")
        if (broken := population % 1 != 0).any():
            raise InputError(f"the population of state {broken.argmax()} is not a whole number")
        if isinstance(estimator, Uniformized):
            rate = max(estimator.rate or 0, float(model.exit_rates().max()))
        elif estimator == "path":
            rate = 0.0  # holding times are drawn
        else:
            raise InputError('sojourn times take the estimators "uniformized" and "path"')
        W, self._q = model.matrix, model.exit_rates()
        self._jumps = W.indptr, W.indices, W.data / self._q[matrices.entry_rows(W)]
        self._population, self._g, self._rate = population.astype(np.int64), measure.g, rate
        states = recurrent_states(problem_of(model, measures.LongRun(reward=0.0)))
        if population[states].min() or not population[states].max():
            raise SamplerError("sojourn times need a system that keeps filling and emptying")
        self._regen = int(states[population[states] == 0][0])

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        values = np.zeros((2, count))

        def cycles(i: int, limit: int) -> tuple[int, int]:
            model = *self._jumps, self._q, self._population, self._regen, self._rate
            i, steps, owners, stays = _cycles(*model, key, first, count, i, limit)
            if self._rate:
                lengths, which = np.unique(stays, return_inverse=True)
                earned = np.array([_erlang_mean(self._g, self._rate, x) for x in lengths])[which]
            else:
                earned = evaluated(self._g, "g", stays)
            values[:] += np.bincount(owners, earned, count), np.bincount(owners, None, count)
            return i, steps

        return Samples(values, 0, in_slices(cycles, count, max_steps))


@lru_cache(maxsize=100_000)
def _erlang_mean(g: Callable[[Floats], ArrayLike], rate: float, shape: float) -> float:
    """By the midpoint rule, which also serves a `g` with jumps."""
    low, high = scipy.special.gammaincinv(shape, 1e-18), scipy.special.gammainccinv(shape, 1e-18)
    x = low + (np.arange(CELLS) + 0.5) * ((high - low) / CELLS)
    density = np.exp((shape - 1) * np.log(x / shape) - (x - shape))
    return float(density @ evaluated(g, "g", x / rate) / density.sum())


@kernel
def _cycles(
    indptr: Ints, indices: Ints, prob: Floats, q: Floats, population: Ints, regen: int,
    rate: float, key: int, first: int, count: int, i: int, limit: int,
) -> tuple[int, int, Ints, Floats]:  # fmt: skip
    """The cycle of each customer, and the stay in time or in steps."""
    owners, times = [0][:0], [0.0][:0]  # of arrival, until the customer has left
    steps = served = 0
    while 0 <= i < count and steps < SLICE:
        state, x, now, end = stream(key, first + i), regen, 0.0, steps + limit
        while True:
            state, e = exponential(state)
            now += 1 + np.floor(e / -math.log1p(-min(q[x] / rate, 1.0))) if rate else e / q[x]
            state, edge = pick(state, prob, indptr[x], indptr[x + 1])
            change = population[indices[edge]] - population[x]
            x = int64(indices[edge])
            steps += 1
            for _ in range(change):
                owners.append(i)
                times.append(now)
            for _ in range(-change):
                times[served] = now - times[served]
                served += 1
            if x == regen or steps > end:
                break
        i = i + 1 if x == regen else -1
    return i, steps, np.array(owners[:served]), np.array(times[:served])
