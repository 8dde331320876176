"""The protocol between whatever draws samples and the code that runs and checks it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from sparsezv.errors import SamplerError
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.progress import checkpoint

from .estimators import Estimator
from .stored import Stored
from .tally import Samples, Tally

SLICE = 2_000_000  # steps between checkpoints: hides their cost, and keeps Ctrl-C prompt

#: From the means of the outputs, the estimate and its derivatives with respect to them.
Statistic: TypeAlias = Callable[[Scaled], tuple[Scaled, Scaled]]


def output_of(index: int) -> Statistic:
    return partial(_output, index)


def ratio_of(above: int, below: int) -> Statistic:
    return partial(_ratio, above, below)


def _output(index: int, means: Scaled) -> tuple[Scaled, Scaled]:
    return means[index], Scaled.of(np.arange(len(means)) == index)


def _ratio(above: int, below: int, means: Scaled) -> tuple[Scaled, Scaled]:
    value, outputs = means[above] / means[below], np.arange(len(means))
    return value, (Scaled.of(outputs == above) - value * (outputs == below)) / means[below]


class Spread(NamedTuple):
    """The mean of one sample, and its second and fourth central moments."""

    mean: Scaled
    second: Scaled
    fourth: Scaled

    @classmethod
    def of(cls, mean: float, second: float = 0.0, fourth: float = 0.0) -> "Spread":
        return cls(Scaled.of(mean), Scaled.of(second), Scaled.of(fourth))

    def times(self, c: Scaled) -> "Spread":
        return Spread(self.mean * c, self.second * c * c, self.fourth * c * c * c * c)

    def plus(self, other: "Spread") -> "Spread":
        """Of the sum of two independent samples."""
        fourth = self.fourth + other.fourth + self.second * other.second * 6
        return Spread(self.mean + other.mean, self.second + other.second, fourth)

    @property
    def kurtosis(self) -> float:
        return (
            float(self.fourth / (self.second * self.second))
            if self.second.mantissas[0] < math.inf
            else math.inf
        )


class Exact(NamedTuple):
    means: Scaled  # of the outputs
    value: Spread  # of the statistic, linearised at the means
    steps: Spread
    resolution: float  # of the standard deviation, relative to the mean
    is_bound: bool = False  # whether the fourth moment is only bounded from above

    @property
    def variance(self) -> Scaled:
        """For comparisons: one that is only rounding counts as that of the resolution."""
        return self.value.second + self.value.mean * self.value.mean * self.resolution**2


class NoMomentsError(SamplerError):
    """The sampler is sound, but its variance cannot be computed."""


class Experiment(Stored, ABC):
    """Independent samples, each a function of a key and its own number."""

    statistic: Statistic = staticmethod(output_of(0))
    #: Paths behind each sample.
    group = 1
    #: Samples in the first blocks, and in the last.
    blocks = 512, 65_536
    #: Whether every sample is known to be zero.
    is_void = False
    #: Outputs that may well be zero in all samples.
    may_be_zero: tuple[int, ...] = ()
    #: Whether `exact` may work, and roughly the visits of edges that it takes.
    has_moments, effort = False, math.inf
    #: The cost of a step, in plain steps; and the stays in a path that end with no step.
    step_cost, stays = 1.0, 1
    estimator: Estimator = "filtered"

    @abstractmethod
    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        """The samples numbered from `first`."""

    def for_drawing(self) -> "Experiment":
        """Without what `draw` does not need, to be sent to a worker."""
        return self

    def bias(self, tally: Tally) -> float:
        """The estimated size of any error that more samples would not remove."""
        return 0.0

    def diagnostics(self, tally: Tally) -> list[str]:
        """Weight diagnostics that are specific to this experiment: a message for each failure."""
        return []

    def exact(self, *, thorough: bool) -> Exact:
        """Fourth moments and the spread of the path length are needed only if `thorough`."""
        raise NoMomentsError("this sampler has no exact variance; run it to estimate the variance")

    @cached_property
    def _known(self) -> dict[bool, Exact]:
        return {}

    def remembered(self, *, thorough: bool) -> Exact:
        """`exact`, computed once."""
        if not (thorough in self._known or True in self._known):
            self._known[thorough] = self.exact(thorough=thorough)
        return self._known[max(self._known)]

    def cost(self) -> float:
        """Of a path, in plain steps."""
        return (float(self.remembered(thorough=False).steps.mean) + self.stays) * self.step_cost

    def exact_mean(self) -> Scaled:
        raise SamplerError("this sampler has no exact value to be checked against")

    def spectral_radius(self) -> float:
        raise SamplerError("only an untimed sampler on a built chain has a second-moment kernel")


def in_slices(advance: Callable[[int, int], tuple[int, int]], count: int, max_steps: int) -> int:
    """Run `count` paths and return their steps.

    ``advance(i, max_steps)`` runs paths from number ``i`` for about `SLICE` steps. It returns the
    next number, or -1 if a path was too long, and the steps that it took.
    """
    done = total = 0
    while done < count:
        checkpoint(f"walking path {done:,} of a block of {count:,}")
        done, steps = advance(done, max_steps)
        if done < 0:
            raise too_long(max_steps)
        total += steps
    return total


def too_long(max_steps: int, *, can_be_raised: bool = True) -> SamplerError:
    return SamplerError(
        f"a path is still running after {max_steps:,} steps, and to cut it short would bias the "
        f"estimate; choose a proposal with shorter paths{', or raise max_steps' * can_be_raised}"
    )
