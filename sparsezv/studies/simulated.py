"""The figures of dependability by simulation, with intervals from the delta method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsezv.errors import InputError
from sparsezv.linalg.scaled import Scaled
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.sampling.experiment import Experiment
from sparsezv.sampling.proposals import Proposal
from sparsezv.sampling.sampler import Sampler
from sparsezv.sampling.streams import subkey
from sparsezv.sampling.tally import Samples

from .figures import _HOURS_IN_A_YEAR, Figure, measures_of
from .subject import Subject


def sampler_of(
    model: Subject, asked: Figure, proposal: Proposal | None = None, **design: Any
) -> Sampler:
    """It walks the model without building it."""
    if not isinstance(model, Unbuilt):
        raise InputError("a figure is simulated only on a model that is not built; use solve")
    parts = [Sampler(model, x, proposal, **design) for x in measures_of(model, asked).values()]
    # The figure is (shift + scale * first part) / (second part, if there is one).
    match asked.name:
        case "downtime per year":
            shift, scale = 0, float(_HOURS_IN_A_YEAR)
        case "interval availability":
            shift, scale = 1, -1 / (asked.mission or 1)
        case "mean up time":
            shift, scale = 1, -1
        case "mean down time":
            shift, scale = 0, 1
        case _:
            return parts[0]
    sampler = Sampler._of(_Quotient([x._experiment for x in parts], shift, scale))
    sampler._proposal = parts[0]._proposal
    return sampler


class _Quotient(Experiment):
    """A sample holds one of each part."""

    def __init__(self, parts: Sequence[Experiment], shift: float, scale: float) -> None:
        self._parts, self._shift, self._scale = parts, Scaled.of(shift), Scaled.of(scale)
        self.blocks, self.estimator = parts[0].blocks, parts[0].estimator
        self.is_void = all(x.is_void for x in parts)
        self._cut = len(parts[0].draw(0, 0, 0, 1).values)  # the outputs of the first part

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        drawn = [x.draw(subkey(key, i), first, count, max_steps) for i, x in enumerate(self._parts)]
        return Samples(np.vstack([x.values for x in drawn]), 0, sum(x.steps for x in drawn))

    def statistic(self, means: Scaled) -> tuple[Scaled, Scaled]:
        above, slopes = self._parts[0].statistic(means[: self._cut])
        above, slopes = self._shift + self._scale * above, slopes * self._scale
        if len(self._parts) == 1:
            return above, slopes
        below, others = self._parts[1].statistic(means[self._cut :])
        value = above / below
        return value, Scaled.joined([slopes / below, -others * value / below])
