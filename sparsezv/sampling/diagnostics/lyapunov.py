"""Lyapunov inequalities for a sampler (Corollary 3 of Awad, Glynn and Rubinstein).

A step of the kernel ``M`` earns ``r`` and has the weight ``w``. On the states where paths go on::

    termination:    M v <= v - margin
    mean:           M (r + w v1) <= v1
    second moment:  M (r**2 + 2 r w v1 + w**2 v2) <= v2

Stopping states have their known values, whatever the functions say there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.chain import Chain
from sparsezv.errors import InputError
from sparsezv.linalg.matrices import as_vector
from sparsezv.properties import Question, measure_of
from sparsezv.runtime.types import Floats

from ..assembly import rare_task
from ..proposals import Approximate, Proposal
from ..weighting import Builder

_ROUNDING = 1e-12  # relative: allows for sums of thousands of terms


@dataclass(frozen=True)
class Inequality:
    """Whether an inequality holds in every state, up to rounding.

    Attributes
    ----------
    worst, excess
        The state where the left side exceeds the right most, relatively, and by how much. An excess
        below 0 leaves room for rounding, and then `limit` is a bound.
    limit
        What follows from the start for the expected steps, the mean or the second moment; ``inf``
        if the inequality fails.
    """

    holds: bool
    worst: str
    excess: float
    limit: float


@dataclass(frozen=True)
class Lyapunov:
    """The inequalities that were asked for; and from `lyapunov_constants`, the constants, which
    are ``inf`` if there are none."""

    termination: Inequality | None = None
    mean: Inequality | None = None
    second_moment: Inequality | None = None
    c1: float | None = None
    c2: float | None = None


def inequality(
    left: Floats, right: Floats, limit: float, name: Callable[[int], str], slack: float = _ROUNDING
) -> Inequality:
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.append(np.where(left == right, 0.0, (left - right) / right), -math.inf)
    worst = int(excess.argmax())
    holds = bool(excess[worst] <= slack)
    return Inequality(
        holds, name(worst) if left.size else "", float(excess[worst]), limit if holds else math.inf
    )


class _Step:
    def __init__(self, chain: Chain, measure: Question, proposal: Proposal) -> None:
        steering = proposal._steering(rare_task(chain, measure_of(chain, measure)))
        self._task, self._edges = steering.task, Builder(steering)
        steering.require_unbiased(self._task.matters())
        self.r, self.w = self._edges.terms(self._task)
        if self.r.min(initial=0) < 0:
            raise InputError("Lyapunov bounds need rewards that are not negative")
        (self.states,) = np.nonzero(self._task.live[: self._task.start])

    def given(self, v: ArrayLike, name: str) -> tuple[Floats, Floats]:
        """A function on the live states, and at the target of each edge."""
        on_nodes = np.append(as_vector(v, self._task.start, name), [0, 0]) * self._task.live
        return on_nodes[self.states], on_nodes[self._edges.indices]

    def mean(self, per_edge: Floats) -> tuple[Floats, float]:
        """Under the kernel, from the live states and from the start."""
        sums = np.bincount(self._edges.rows, self._edges.prob * per_edge, self._task.live.size)
        return sums[self.states].astype(float), float(sums[self._task.start])

    def holds(self, per_edge: Floats, v: Floats) -> Inequality:
        left, limit = self.mean(per_edge)
        return inequality(left, v, limit, self.name)

    def name(self, i: int) -> str:
        return self._task.describe(self.states[i])

    def termination(self, v: ArrayLike) -> Inequality:
        here, ahead = self.given(v, "termination")
        left, first = self.mean(ahead)
        margin = float((here * (1 - _ROUNDING) - left).min(initial=math.inf))
        steps = first / margin + 1 - self._task.idle_steps if margin > 0 else math.inf
        return inequality(left + (here == 0), here, steps, self.name, -2 * _ROUNDING)

    def moments(self, v1: ArrayLike, v2: ArrayLike | None) -> tuple[Inequality, Inequality | None]:
        here, ahead = self.given(v1, "v1")
        first = self.holds(self.r + self.w * ahead, here)
        if v2 is None:
            return first, None
        square, square_ahead = self.given(v2, "v2")
        second = self.holds(
            self.r * (self.r + 2 * self.w * ahead) + self.w**2 * square_ahead, square
        )
        return first, second if first.holds else first


def lyapunov(
    chain: Chain,
    measure: Question,
    proposal: Proposal,
    *,
    termination: ArrayLike | None = None,
    v1: ArrayLike | None = None,
    v2: ArrayLike | None = None,
) -> Lyapunov:
    """Check functions of the state that are to bound the steps (`termination`), the mean (`v1`) and
    the second moment (`v2`, which needs `v1`). For a ratio, they are about its rare part."""
    if v1 is None and (termination is None or v2 is not None):
        raise InputError("give a function for termination, or v1, or v1 and v2")
    step = _Step(chain, measure, proposal)
    ends = None if termination is None else step.termination(termination)
    return Lyapunov(ends) if v1 is None else Lyapunov(ends, *step.moments(v1, v2))


def lyapunov_constants(
    chain: Chain, measure: Question, u: ArrayLike, proposal: Proposal | None = None
) -> Lyapunov:
    """The least constants for which ``v1 = c1 u`` and ``v2 = c2 u**2`` satisfy the inequalities,
    by default under ``Approximate(u)``."""
    step, u = _Step(chain, measure, proposal or Approximate(u)), as_vector(u, chain.n_states, "u")
    here, ahead = step.given(u, "u")

    def least(rhs: Floats, carried: Floats, v: Floats) -> float:
        need, room = step.mean(rhs)[0], v - step.mean(carried)[0]
        return float(
            np.divide(need, room, out=np.zeros(v.size), where=room > _ROUNDING * v).max(initial=0)
        )

    c1 = least(step.r, step.w * ahead, here)
    c2 = least(step.r * (step.r + 2 * c1 * step.w * ahead), (step.w * ahead) ** 2, here**2)
    first, second = step.moments((c1 or 1) * u, (c2 or 1) * u * u)
    return Lyapunov(
        None,
        first,
        second,
        c1 if first.holds else math.inf,
        c2 if second and second.holds else math.inf,
    )
