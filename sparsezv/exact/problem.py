"""Every untimed measure as one general reward, which the solver and the samplers both read.

Off the stopping set, with ``q(x)`` the row sum of the weights ``W``::

    (q(x) + discount) u(x) = s(x) f(x) + sum_y W(x, y) beta(x, y) (g(x, y) + u(y))

Here ``s = 1`` in continuous time, where ``f`` is a rate, and ``s = q`` in discrete time, where it
is earned per step. On the stopping set, ``u = f``.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, Rewards, States, with_loops
from sparsezv.errors import InputError, positive_number
from sparsezv.linalg import matrices
from sparsezv.linalg.enclosure import Enclosure
from sparsezv.linalg.equations import NONE, Equations
from sparsezv.linalg.rounding import TINY, UNIT
from sparsezv.runtime.types import Floats, Ints, Mask


class StepDiscount(NamedTuple):
    """In discrete time, every factor is its own `beta` times ``exp(-rate)``. That product is
    rounded and may underflow, so certified values take the two apart."""

    rate: float
    beta: Floats | None


@dataclass(frozen=True, eq=False)
class Problem:
    chain: Chain
    active: Mask  # the complement of the stopping set
    rewards: Rewards  # f and g
    beta: Floats | None = None
    discount: float = 0.0
    trapped: float = 0.0  # the value of never stopping, in a closed class that earns nothing
    after_step: bool = False
    is_probability: bool = False
    per_step: "StepDiscount | None" = None  # `beta` then holds its rounded products

    def equations(self) -> Equations:
        leak = np.full(self.chain.n_states, self.discount) if self.discount else NONE
        beta = NONE if self.beta is None else self.beta
        return Equations.of(self.chain.matrix, factors=beta, leak=leak)

    def parts(self) -> list["Problem"]:
        """Itself if no reward is negative; otherwise its positive and its negative part."""
        return [replace(self, rewards=part) for part in signed_parts(self.rewards)]

    def undiscounted(self) -> tuple["Problem", Enclosure]:
        """The problem without its discount per step, and the factor that is taken out."""
        if self.per_step is None:
            return self, Enclosure.of(1.0)
        step = Enclosure.of(math.exp(-self.per_step.rate), 2 * UNIT)
        return replace(self, beta=self.per_step.beta, per_step=None), step

    def require_products(self) -> None:
        """For work that reads `beta` alone."""
        if self.per_step is None or self.per_step.beta is None or self.beta is None:
            return
        if (lost := (self.per_step.beta > 0) & (self.beta < TINY)).any():
            x = matrices.row_of(self.chain.matrix, int(lost.argmax()))
            raise InputError(
                f"beta times the discount of a step is below the range of a double at state {x}; "
                "only solve can take that"
            )

    def column(self, step: Enclosure | None = None) -> Enclosure:
        """The right-hand side on the active states and values on the others, for nonnegative
        rewards. A reward per step is divided by `step`."""
        f, g = self.rewards
        column = Enclosure.zeros(self.chain.n_states) if f is None else Enclosure.of(f)
        per_step = self.chain.kind == "dtmc" and f is not None and f.any(where=self.active)
        if not (per_step or g is not None):
            return column
        rhs = column * Equations.of(self.chain.matrix).row_sums() if per_step else column
        rhs = rhs if step is None else rhs / step
        if g is not None:
            rhs = rhs + self.equations().row_sums(g)
        column[self.active] = rhs[self.active]
        return column

    def start(self) -> tuple[Ints, Enclosure]:
        """The states where counting starts, perhaps with repeats, and their weights."""
        (states,) = np.nonzero(self.chain.initial > 0)
        weights = Enclosure.of(self.chain.initial[states])
        if not self.after_step:
            return states, weights
        rows = with_loops(self.chain.matrix)[states]
        weights = weights / Equations.of(rows).row_sums()
        return rows.indices, Enclosure.of(rows.data) * weights[matrices.entry_rows(rows)]

    def roots(self) -> Mask:
        mask = np.zeros(self.chain.n_states, np.bool_)
        mask[self.start()[0]] = True
        return mask


def signed_parts(rewards: Rewards) -> list[Rewards]:
    if all(part is None or part.min(initial=0) >= 0 for part in rewards):
        return [rewards]
    return [
        Rewards(*(None if part is None else np.maximum(sign * part, 0.0) for part in rewards))
        for sign in (1, -1)
    ]


def rewards_of(chain: Chain, reward: measures.RewardLike) -> Rewards:
    if reward is None or isinstance(reward, str):
        return chain.reward(reward)
    return Rewards(matrices.as_vector(reward, chain.n_states, "the reward", signed=True))


def states_or_none(chain: Chain, which: States | None) -> Mask:
    return np.zeros(chain.n_states, np.bool_) if which is None else chain.states(which)


def problem_of(chain: Chain, measure: measures.Measure) -> Problem:
    """The general reward of a measure, without any time bounds that it has."""
    match measure:
        case measures.Reach():
            target = chain.states(measure.target)
            active = ~(target | states_or_none(chain, measure.avoid))
            rewards = Rewards(target.astype(float))
            return Problem(
                chain, active, rewards, after_step=measure.after_step, is_probability=True
            )
        case measures.Stay():
            active, step = chain.states(measure.states), measure.after_step
            return Problem(
                chain, active, Rewards(), trapped=1.0, after_step=step, is_probability=True
            )
        case measures.MeanTime():
            return problem_of(chain, measures.RewardUntil(1.0, measure.target))
        case measures.RewardUntil():
            active, (f, g) = ~chain.states(measure.target), rewards_of(chain, measure.reward)
            rewards = Rewards(None if f is None else f * active, g)
            return Problem(chain, active, rewards, trapped=math.inf)
        case measures.Reward():
            return _general(chain, measure)
        case measures.LongRun() if measure.states is not None:
            rewards = Rewards(chain.states(measure.states).astype(float))
            return Problem(chain, ~states_or_none(chain, None), rewards, is_probability=True)
        case measures.LongRun():
            return _general(chain, measures.Reward(measure.reward))
        case measures.Instant():
            return _general(chain, measures.Reward(measure.reward, beta=measure.beta))
        case measures.Cumulative():
            general = measures.Reward(measure.reward, beta=measure.beta, discount=measure.discount)
            return _general(chain, general)
    raise InputError(f"{type(measure).__name__} has no certified value; a Sampler estimates it")


def _general(chain: Chain, measure: measures.Reward) -> Problem:
    f, g = rewards_of(chain, measure.f)
    if measure.g is not None:
        g = chain.on_transitions(measure.g, "g")
    beta, discount = None, float(measure.discount)
    if measure.beta is not None:
        beta = chain.on_transitions(measure.beta, "beta")
        matrices.require_nonnegative(matrices.with_data(chain.matrix, beta), "beta")
    active = ~states_or_none(chain, measure.stop)
    if not discount or chain.kind == "ctmc":
        return Problem(chain, active, Rewards(f, g), beta, discount)
    step = math.exp(-positive_number(discount, "a discount per step", below=600))
    products = np.full(chain.n_transitions, step) if beta is None else step * beta
    return Problem(chain, active, Rewards(f, g), products, per_step=StepDiscount(discount, beta))
