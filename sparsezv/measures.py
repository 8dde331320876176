"""What can be asked of a chain. Each property string stands for one of these objects.

A set of states is a label's name, a condition, a mask or a list of states. A reward is the name of
one of the chain's rewards (None for the first), a vector over states, or a number. Times are steps
in a discrete-time chain.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from sparsezv.chain import States
from sparsezv.errors import InputError, positive_number
from sparsezv.runtime.types import Floats, MatrixLike

__all__ = [
    "Cumulative",
    "Instant",
    "LongRun",
    "MeanTime",
    "Reach",
    "Reward",
    "RewardUntil",
    "Sojourn",
    "Stay",
    "StepRewards",
    "Weighted",
]

RewardLike: TypeAlias = str | ArrayLike | None


def check_time(time: Any, name: str = "a time", *, finite: bool = True) -> None:
    if (
        not isinstance(time, Real)
        or not 0 <= float(time) <= math.inf
        or (finite and time == math.inf)
    ):
        raise InputError(f"{name} must be a {'finite ' * finite}number, 0 or more, not {time!r}")


def _check_interval(start: float, horizon: float) -> None:
    check_time(start, "the start of a time interval")
    check_time(horizon, "a time bound", finite=False)
    if start > horizon:
        raise InputError(f"the time interval [{start:g}, {horizon:g}] is reversed")


@dataclass(frozen=True, eq=False)
class Reach:
    """The probability of being in `target` at some time from `start` to `horizon`, without having
    been in `avoid` before.

    With `after_step`, the first transition is taken before anything counts: avoiding the initial
    state then gives the probability of failure before return.
    """

    target: States
    _: KW_ONLY
    avoid: States | None = None
    after_step: bool = False
    start: float = 0
    horizon: float = math.inf

    def __post_init__(self) -> None:
        _check_interval(self.start, self.horizon)


@dataclass(frozen=True, eq=False)
class Stay:
    """The probability of being in `states` at all times from `start` to `horizon`."""

    states: States
    _: KW_ONLY
    after_step: bool = False
    start: float = 0
    horizon: float = math.inf

    def __post_init__(self) -> None:
        _check_interval(self.start, self.horizon)


@dataclass(frozen=True, eq=False)
class MeanTime:
    """The mean time until `target`; infinite unless it is reached surely."""

    target: States


@dataclass(frozen=True, eq=False)
class RewardUntil:
    """The mean reward earned before `target`; infinite unless it is reached surely."""

    reward: RewardLike
    target: States


@dataclass(frozen=True, eq=False)
class Reward:
    """The general reward of Awad, Glynn and Rubinstein. With ``T`` the time of reaching `stop`::

        f(X0) + sum over i = 1..T of (f(Xi) + g(Xi-1, Xi)) * product of beta over the first i steps

    Parameters
    ----------
    f
        State rewards. On `stop` they are paid once, on arrival. Elsewhere, in continuous time,
        they are rates. The name of a reward supplies `g` too, unless `g` is given.
    g
        Transition rewards: a matrix or a number.
    beta
        A factor for each transition: a matrix or a number, 0 or more. It may exceed 1.
    stop
        Where paths end; nowhere by default.
    discount
        Discounting at ``exp(-discount * time)``.
    """

    f: str | ArrayLike | None = 0.0
    _: KW_ONLY
    g: MatrixLike | None = None
    beta: MatrixLike | None = None
    stop: States | None = None
    discount: float = 0.0

    def __post_init__(self) -> None:
        check_time(self.discount, "the discount rate")


@dataclass(frozen=True, eq=False)
class LongRun:
    """The long-run share of time in `states`, or the long-run `reward` per unit of time.

    `regenerate_at` is the state at which a sampler's cycles start and end; by default one that is
    visited often. It has no effect on the value.
    """

    states: States | None = None
    _: KW_ONLY
    reward: RewardLike = None
    regenerate_at: int | None = None

    def __post_init__(self) -> None:
        if self.states is not None and self.reward is not None:
            raise InputError("LongRun takes a set of states or a reward, not both")


@dataclass(frozen=True, eq=False)
class Cumulative:
    """The mean reward earned before `horizon`, discounted at ``exp(-discount * time)``.

    In discrete time, each transition may carry a factor `beta`, as in `Reward`.
    """

    reward: RewardLike
    horizon: float
    _: KW_ONLY
    discount: float = 0.0
    beta: MatrixLike | None = None

    def __post_init__(self) -> None:
        check_time(self.horizon, "a time bound")
        check_time(self.discount, "the discount rate")


@dataclass(frozen=True, eq=False)
class Instant:
    """The mean state reward at time `horizon`; in discrete time, times the product of `beta`."""

    reward: RewardLike
    horizon: float
    _: KW_ONLY
    beta: MatrixLike | None = None

    def __post_init__(self) -> None:
        check_time(self.horizon, "a time bound")


@dataclass(frozen=True, eq=False)
class StepRewards:
    """The mean of ``f(0)[X0] + ... + f(horizon)[X_horizon]`` in a discrete-time chain, where
    ``f(k)`` is the vector of state rewards at step ``k``."""

    f: Callable[[int], ArrayLike]
    horizon: int

    def __post_init__(self) -> None:
        check_time(self.horizon, "a time bound")


@dataclass(frozen=True, eq=False)
class Weighted:
    """The mean of the integral of ``reward(X(t)) G(dt)`` until `horizon`, or `stop` if sooner.

    For simulating a continuous-time chain. `G` is nondecreasing and takes an array of times. It
    is read at 16,385 even steps and taken as linear between them.
    """

    reward: RewardLike
    G: Callable[[Floats], ArrayLike]
    horizon: float
    _: KW_ONLY
    stop: States | None = None

    def __post_init__(self) -> None:
        positive_number(self.horizon, "a time bound")


@dataclass(frozen=True, eq=False)
class Sojourn:
    """The long-run mean of ``g(time in the system)`` over customers, who leave in order of arrival.

    For simulating a continuous-time chain. `population` gives the number of customers in each
    state, as a vector or an expression. `g` takes an array of times.
    """

    population: str | ArrayLike
    g: Callable[[Floats], ArrayLike]


@dataclass(frozen=True, eq=False)
class Outages:
    """The mean number of transitions into `states` if they are `counted`, or else the mean time
    there; until `horizon`, or without one per unit of time in the long run.

    It is not public: the dependability figures are made of it.
    """

    states: States
    counted: bool
    horizon: float = math.inf


Timed: TypeAlias = Cumulative | Instant | StepRewards | Weighted
Untimed: TypeAlias = MeanTime | RewardUntil | Reward | LongRun | Sojourn
Measure: TypeAlias = Reach | Stay | Outages | Timed | Untimed


def is_timed(measure: Measure) -> bool:
    if isinstance(measure, Reach | Stay):
        return measure.start > 0 or measure.horizon < math.inf
    return isinstance(measure, Timed) or getattr(measure, "horizon", math.inf) < math.inf
