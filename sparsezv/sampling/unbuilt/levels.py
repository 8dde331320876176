"""The calibration of a user's levels, by a pilot run of fixed-effort splitting.

The run climbs the levels one by one, each from where paths first exceeded the last.
"""

import numpy as np

from sparsezv.expressions.syntax import Expression
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints
from sparsezv.statespace.compiled import Columns, Compiled, Moves
from sparsezv.statespace.goal import Goal

_PATHS, _MOST_PATHS = 1000, 100_000  # at a level; about 200 should arrive, for an error of 7%
_MAX_LEVELS, _MAX_STEPS = 5000, 2000  # end the pilot run where levels or paths do not


def calibrated(
    compiled: Compiled, goal: Goal, level: Expression, starts: Ints, regen: Ints
) -> tuple[Floats, Floats]:
    """Rising levels, and for each the probability of climbing from it to the last."""
    observe = Columns(
        compiled.layout, {"the levels": (level, float), "the property": (goal.stop, bool)}
    )
    rng = np.random.default_rng(0)

    def climbed(keys: Ints, above: float) -> Ints:
        """The states at which paths from `keys` first exceed a level."""
        arrived, levels = [keys[:0]], observe(keys)[0]
        for _ in range(_MAX_STEPS):
            arrived.append(keys[levels > above])
            moves = Moves.of(compiled, keys[levels <= above], force=True)
            keys = moves.keys[moves.drawn(rng)]
            levels, stopped = observe(keys)
            goes_on = ~stopped & ~((keys == regen).all(axis=1) if len(regen) else np.False_)
            if not len(keys := keys[goes_on]):
                break
            levels = levels[goes_on]
        return np.concatenate(arrived)

    entries = regen if len(regen) else starts
    levels, logs, paths = [float(observe(entries)[0].min())], [0.0], _PATHS
    while len(levels) < _MAX_LEVELS and paths <= _MOST_PATHS:
        checkpoint(f"measuring level {levels[-1]:g}")
        arrived = climbed(entries[rng.integers(len(entries), size=paths)], levels[-1])
        if len(arrived) < 20:
            paths *= 10
            continue
        levels.append(float(observe(entries := arrived)[0].min()))
        logs.append(logs[-1] - np.log(len(arrived) / paths))
        paths = int(np.clip(200 * paths / len(arrived), _PATHS, _MOST_PATHS))
    return np.array(levels), np.exp(np.maximum(np.array(logs) - logs[-1], -640))
