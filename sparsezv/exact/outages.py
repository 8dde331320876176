"""How often a chain enters a set of states, and how long it stays there."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, Rewards
from sparsezv.linalg.matrices import entry_rows
from sparsezv.linalg.rounding import UNIT
from sparsezv.runtime.types import Floats, Mask

from .solution import Solution
from .solve import value_of

#: The name of the reward that the outages earn.
REWARD = "outages"


class Outages(NamedTuple):
    """The mean number of moves into `states` if they are `counted`, or else the mean time there;
    until `horizon`, or without one per unit of time in the long run."""

    states: Any
    counted: bool
    horizon: float = math.inf

    @property
    def measure(self) -> measures.Measure:
        """For a model that has the `REWARD`."""
        if self.horizon == math.inf:
            return measures.LongRun(reward=REWARD)
        return measures.Cumulative(REWARD, self.horizon)


def on_chain(chain: Chain, asked: Outages, rtol: float) -> Solution:
    down, W = chain.states(asked.states), chain.matrix
    reward = Rewards(down.astype(float))
    if asked.counted:
        reward = Rewards(None, 1.0 * (down[W.indices] & ~down[entry_rows(W)]))
    return value_of(replace(chain, rewards={REWARD: reward}), asked.measure, rtol)


def rates_into(chain: Chain, states: Mask) -> tuple[Floats, float]:
    """From each state outside them, and the relative error of those sums."""
    terms = int(np.diff(chain.matrix.indptr).max())
    return (chain.matrix @ (1.0 * states)) * ~states, (terms + 4) * UNIT
