"""Weight diagnostics: signs that the normal approximation behind a run's interval fails.

That fails when the variance is carried by terms too rare to have been seen often. Two signs of it
are a small effective sample size, and a heavy tail among the largest terms. The tail's index ``k``
is that of a generalized Pareto distribution, as in Vehtari, Simpson, Gelman, Yao and Gabry: from
1/2 on, the variance is infinite.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.types import Floats

from .results import Estimate
from .tally import Tally

_FEW = 25  # effective paths: the rule of thumb for a normal approximation
_HEAVY, _LEAST_TAIL = 0.7, 20  # the limit on k of Vehtari et al.; the fewest terms that are fitted
_CARRIERS, _CARRIED = 3, 0.6  # heuristic: if so few terms hold this share of the variance, k counts
_MATTERS = 0.25  # heuristic: an output with less of the variance is not judged
_UNDERSTATED = 2.0  # the exact standard deviation over that seen: an interval half too short
_ROUNDING = 1e-9  # a relative spread below this is the error of the solves
_FAR = 4.0  # standard errors, more if from few samples: a false alarm in 16,000 runs


class Known(NamedTuple):
    """Without any run: proved bounds on the value, and the exact spread of one path."""

    lower: float = -math.inf
    upper: float = math.inf
    relative_std: float = 0.0


def of_terms(tally: Tally, slopes: Scaled, may_be_zero: Sequence[int]) -> list[str]:
    """`slopes` are those of the estimate in the mean of each output."""
    diagnostics, whole = [], tally.variance(slopes)
    for i in np.flatnonzero(slopes.mantissas).tolist():
        own = tally.variance(slopes * (np.arange(len(slopes)) == i))
        matters = float(own / whole) > _MATTERS
        squares = tally.scatter[i, i] + tally.count * tally.mean[i] ** 2
        effective = (tally.count * tally.size[i]) ** 2 / squares if squares else 0.0
        if effective < min(_FEW, tally.count / 4) and (matters or i not in may_be_zero):
            few = tally.hits[i] < _FEW
            diagnostics.append(
                f"only {tally.hits[i]} paths earned anything" if few
                else f"about {effective:.0f} of the paths carry the estimate"
            )  # fmt: skip
        elif matters and tally.scatter[i, i] > tally.count * (_ROUNDING * tally.size[i]) ** 2:
            top = tally.top[i, : min(tally.count // 5, int(3 * math.sqrt(tally.count)))]
            excess = (top[:_CARRIERS] - abs(tally.mean[i])).clip(0)
            carried = (excess**2).sum() / tally.scatter[i, i]
            if top.size >= _LEAST_TAIL and carried > _CARRIED and (k := tail_index(top)) > _HEAVY:
                shown = (
                    f"Pareto k = {k:.2g}" if k < math.inf else "a few stand far above all others"
                )
                diagnostics.append(f"the weights have a heavy tail ({shown})")
    return diagnostics[:1]


def tail_index(top: Floats) -> float:
    """From the largest terms, descending, by the moment estimator of Dekkers, Einmahl and de Haan.
    It is applied to the excesses over a lower term, so that a constant part does not hide them.
    That makes it err on the high side, by about 0.15."""
    excess = top[: top.size // 2 + 1] - top[-1]
    if not excess[-1] > _ROUNDING * top[0]:
        return math.inf
    logs = np.log(excess[:-1] / excess[-1])
    mean, square = logs.mean(), (logs**2).mean()
    return float(mean + 1 - 0.5 / (1 - mean**2 / square)) if mean**2 < square else -math.inf


def of_known(known: Known, found: Estimate, count: int) -> list[str]:
    """`count` is that of the independent samples."""
    diagnostics = []
    if known.relative_std > _UNDERSTATED * found.relative_std + _ROUNDING and found.hits:
        ratio = (known.relative_std / found.relative_std) ** 2 if found.relative_std else math.inf
        size = "infinite" if known.relative_std == math.inf else f"{ratio:.2g} times that seen"
        diagnostics.append(f"the weights have a heavy tail (the exact variance is {size})")
    if not (1e-300 < abs(found.mean) < math.inf or found.log_mean == -math.inf):
        return diagnostics
    margin = _FAR * (1 + 10 / count) * found.stderr + _ROUNDING * abs(found.mean)
    if found.mean + margin < known.lower:
        diagnostics.append(f"the estimate is below the proved lower bound {known.lower:.6g}")
    if found.mean - margin > known.upper:
        diagnostics.append(f"the estimate is above the proved upper bound {known.upper:.6g}")
    return diagnostics
