"""Asymptotic robustness: bounded or vanishing relative error as failures become rare."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.chain import Chain
from sparsezv.errors import InputError
from sparsezv.linalg.matrices import real_array
from sparsezv.properties import Question
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.types import Floats

from ..proposals import Proposal
from ..results import Moments
from ..sampler import Sampler

Trend: TypeAlias = Literal["vanishing", "bounded", "logarithmically efficient", "none"]
_FLAT = 0.02  # a power of the parameter below this counts as no change


@dataclass(frozen=True, eq=False)
class Robustness(Shown):
    """The exact figures for each value of the parameter, rarest last. The `trend` is read from the
    last three, so it is evidence and no proof."""

    trend: Trend
    rarities: Floats
    means: Floats
    relative_stds: Floats

    def _table(self) -> Table:
        rows = np.column_stack([self.rarities, self.means, self.relative_stds]).tolist()
        return Table(
            ["rarity", "mean", "relative std"],
            rows,
            [f"Trend: {self.trend}. This is evidence, not proof."],
        )


def robustness(
    chain_at: Callable[[float], Chain],
    measure: Question,
    proposal: Proposal,
    rarities: ArrayLike = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6),
) -> Robustness:
    """`chain_at` gives the chain for a value of the parameter, such as
    ``lambda eps: system.rarer(eps).chain()``."""
    values = np.unique(real_array(rarities, "rarities"))[::-1]
    if values.size < 3 or not 0 < values[-1] <= values[0] < np.inf:
        raise InputError("rarities must hold at least three different positive numbers")
    found = [Sampler(chain_at(float(x)), measure, proposal).moments() for x in values]
    means, stds = np.array([(x.mean, x.relative_std) for x in found]).T
    return Robustness(_trend(values[-3:], found[-3:]), values, means, stds)


def _trend(rarities: Floats, found: list[Moments]) -> Trend:
    stds = np.array([x.relative_std for x in found])
    if stds[-1] <= 10 * found[-1].resolution:
        return "vanishing"
    if not np.isfinite(stds).all():
        return "none"
    rises = np.diff(np.log(np.maximum(stds, 1e-300)))
    before, power = rises / -np.diff(np.log(rarities))
    if power < _FLAT:
        return "vanishing" if power < -5 * _FLAT and power < 0.7 * before else "bounded"
    # A power of a logarithm grows ever more slowly, and slowly beside the value itself.
    slow = rises[-1] < 0.25 * abs(found[-1].log_mean - found[-2].log_mean)
    return "logarithmically efficient" if slow and power < 0.95 * before else "none"
