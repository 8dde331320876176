"""Control variates: terms of mean zero that are taken from the rewards of a walk.

For any function ``v`` of the state, what an edge brings less what its row brings on average,
``weight (reward + v(y))`` less its mean under the kernel, adds up along the path to a martingale.
With the exact mean as ``v``, taking it away leaves no variance. With ``v = 1`` and no reward, it is
the likelihood ratio ``L`` less 1. Each reward times what ``L`` gains after it has mean zero too
(section 6 of Glynn and Iglehart), and their sum is the product estimator less the filtered.

Parameters are fitted by least squares on pilot paths, which are the same for all that are tried.
Those have a seed of their own, so the parameters are constants in any run, and add no bias.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.chain import Chain
from sparsezv.errors import InputError, SamplerError, whole_number
from sparsezv.expressions.syntax import parse
from sparsezv.linalg.matrices import as_vector, real_array
from sparsezv.runtime.types import Floats

from .experiment import Experiment
from .running import MAX_STEPS
from .streams import Seed, key_of
from .task import Task
from .terms import Term, Walks
from .weighting import Builder, Steering

__all__ = ["LikelihoodRatio", "Martingale"]


class Variate(NamedTuple):
    """The martingale of ``weight (paid * reward + v(y) + one)``, and shares of the product
    estimator less the filtered, for each sum over a cycle."""

    paid: float
    v: Callable[[float], Floats]  # of the time left
    one: float = 0.0
    products: Sequence[float] = ()


class _Family(NamedTuple):
    terms: Callable[[Floats], Variate]
    start: Floats  # of the parameters
    is_linear: bool = True


@dataclass(frozen=True, eq=False)
class Control(ABC):
    _: KW_ONLY
    paths: int = 10_000
    rng: Seed = 0

    @abstractmethod
    def _family(self, chain: Chain, sums: int) -> _Family:
        """`sums` is the number of sums over a cycle that have a product estimator."""

    def fitted(
        self, chain: Chain, build: Callable[[Variate], Experiment], sums: int = 0
    ) -> Variate:
        """The terms that leave the least variance in the first output of ``build(terms)``, or in
        its ratio to a second."""
        terms, start, is_linear = self._family(chain, sums)
        if not start.size:
            return terms(start)
        key = key_of(np.random.SeedSequence([key_of(self.rng), 1]))
        paths = whole_number(self.paths, "paths", 2)

        def residuals(parameters: Floats) -> Floats:
            above, *below = build(terms(parameters)).draw(key, 0, paths, MAX_STEPS).values
            lengths = below[0] if below and below[0].any() else np.ones(paths)
            return np.asarray(above - above.sum() / lengths.sum() * lengths)

        first = residuals(start)
        if not is_linear:
            return terms(_least_squares(residuals, start, first))
        slopes = np.column_stack([first - residuals(unit) for unit in np.eye(start.size)])
        scales = np.abs(slopes).max(axis=0)
        scales[scales <= 1e-12 * np.abs(first).max()] = np.inf  # it is only rounding
        return terms(np.linalg.lstsq(slopes / scales, first, rcond=1e-9)[0] / scales)

    def applied(self, steering: Steering, tasks: Sequence[Task], is_cycle: bool) -> Term:
        """To the first of the tasks. A second is the denominator, from the same cycles."""
        Term.of(steering, tasks, product=False)  # refuses what is biased or endless
        sums = 0
        if is_cycle and any(task.earns_on_the_way for task in tasks):
            with suppress(SamplerError):
                Term.of(steering, tasks, product=True)
                sums = len(tasks)
        terms = self.fitted(
            tasks[0].chain, lambda terms: Walks([_controlled(steering, tasks, terms)]), sums
        )
        return _controlled(steering, tasks, terms)


def _least_squares(residuals: Callable[[Floats], Floats], start: Floats, first: Floats) -> Floats:
    from scipy.optimize import least_squares

    if not (scale := np.abs(first).max()):
        return start

    def scaled(parameters: Floats) -> Floats:
        with suppress(InputError, SamplerError), np.errstate(all="ignore"):
            return np.asarray(residuals(parameters) / scale)
        return np.full(first.size, np.inf)  # the step was too long

    with np.errstate(over="ignore"):
        return np.asarray(least_squares(scaled, start, x_scale="jac", gtol=None).x)


def _controlled(steering: Steering, tasks: Sequence[Task], terms: Variate) -> Term:
    builder, task = Builder(replace(steering, sizes=None) if terms.products else steering), tasks[0]
    (reward, weight), v = builder.terms(task), terms.v(np.inf)
    ahead = np.append(v, [0, 0]) * task.live
    if len(tasks) > 1:  # the ratio is linearised, so values count from that of the cycle's start
        ahead[:-2] -= (v @ task.chain.initial) * (task.chain.initial == 0)
    brought = terms.paid * reward + weight * (ahead[builder.indices] + terms.one)
    reward = reward - brought + np.bincount(builder.rows, builder.prob * brought)[builder.rows]
    if not terms.products:
        outputs = builder.output(reward, weight), *map(builder.filtered, tasks[1:])
        return Term(builder.walk(*outputs), tuple(tasks))
    link = np.zeros(reward.size)
    for share, each in zip(terms.products, tasks, strict=True):
        product = builder.product(each)
        reward = reward - share * (product.reward - builder.terms(each)[0])
        link = link - share * product.link
    others = (builder.output(*builder.terms(each), 0 * link) for each in tasks[1:])
    own = builder.output(reward, weight, link)
    return Term(builder.walk(builder.likelihood_ratio(), own, *others), tuple(tasks))


@dataclass(frozen=True, eq=False)
class Martingale(Control):
    """The approximating martingale.

    Parameters
    ----------
    v
        An approximation of the value from each state: a vector, an expression, or for a
        time-bounded measure a function from the time that is left to a vector. Or a matrix with a
        basis function in each column, whose weights are fitted.

        Where both parts of a ratio come from the same cycles, the values of a long-run mean are the
        relative ones, which solve Poisson's equation. Where they do not, `v` is for the rare part.
    parameters
        With these, `v` is a function from an array of parameters to an approximation. They are
        fitted, starting here.
    paths, rng
        The separate paths on which weights or parameters are fitted.
    """

    v: str | ArrayLike | Callable[[Any], Any]
    parameters: ArrayLike | None = field(default=None, kw_only=True)

    def _family(self, chain: Chain, sums: int) -> _Family:
        v = self.v
        if self.parameters is not None:
            start = np.atleast_1d(real_array(self.parameters, "parameters"))
            if not (callable(v) and start.ndim == 1 and start.size and np.isfinite(start).all()):
                raise InputError("parameters must be a list of numbers, and v a function of them")
            return _Family(lambda x: Variate(1.0, _in_time(chain, v(x))), start, False)
        if callable(v) or isinstance(v, str) or (basis := real_array(v, "v")).ndim != 2:
            return _Family(lambda _: Variate(1.0, _in_time(chain, v)), np.empty(0))
        return _Family(
            lambda x: Variate(x[0], _in_time(chain, basis @ x[1:])), np.zeros(1 + basis.shape[1])
        )


def _in_time(chain: Chain, v: Any) -> Callable[[float], Floats]:
    if not callable(v):
        given = chain.evaluate(parse(v)) if isinstance(v, str) else v
        v = as_vector(given, chain.n_states, "v", signed=True)
    return partial(_at_time, chain.n_states, v)


def _at_time(n_states: int, v: Floats | Callable[[float], Any], left: float) -> Floats:
    if not callable(v):
        return v
    if left == np.inf:
        raise InputError(
            "a v that depends on time needs a time-bounded measure; "
            "for a function of parameters, give parameters="
        )
    return as_vector(v(left), n_states, f"v({left:g})", signed=True)


@dataclass(frozen=True, eq=False)
class LikelihoodRatio(Control):
    """The likelihood ratio of the path, whose mean is known; and in cycles, each reward times what
    that ratio gains after it. Their weights are fitted on `paths` separate paths."""

    def _family(self, chain: Chain, sums: int) -> _Family:
        nothing = _in_time(chain, 0.0)
        return _Family(lambda x: Variate(0.0, nothing, x[0], x[1:].tolist()), np.zeros(1 + sums))
