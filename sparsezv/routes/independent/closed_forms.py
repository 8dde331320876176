"""Closed forms for a lone basic event: Erlang, Weibull, log-normal, or exponential with repair.

Each probability is monotone in one argument. It is computed at both ends of that argument's
rounding error, and then widened by its own. See `logs` for the form of the bounds.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy

from sparsezv.linalg.rounding import UNIT
from sparsezv.models.trees.elements import BasicEvent, opposite
from sparsezv.models.trees.graph import EVENT, Node
from sparsezv.runtime.types import Floats

from .logs import UP, outward

_NORMAL_ERROR = 64 * UNIT  # of `log_ndtr`, relative


def has_one(node: Node, ever: bool) -> bool:
    event = node.event
    if node.kind != EVENT or node.links or node.resting or node.inspections:
        return False
    return ever or not event.repair_rate or (event.phases == 1 and event.probability is None)


def log_probabilities(events: Sequence[BasicEvent], times: Floats, ever: bool) -> Floats:
    """The last two axes are for the events and the times. With `ever`, repair does not count."""
    logs, families = np.empty((2, 2, len(events), times.size)), defaultdict(list)
    for i, event in enumerate(events):
        families[bool(event.lognormal), event.phases].append(i)
    with np.errstate(all="ignore"):
        for (is_lognormal, phases), members in families.items():
            rows = [_parameters(events[i], ever) for i in members]
            power, centre, prone, immune = np.array(rows).T[:, :, None]
            ends = _argument(power, centre, np.log(times))
            own = _lognormal(ends) if is_lognormal else _erlang(ends, phases)
            own += np.log(prone)
            own[UP] = np.logaddexp(own[UP], np.log(immune))
            logs[:, :, members] = outward(own, 8 * UNIT)
    return logs


def _parameters(event: BasicEvent, ever: bool) -> tuple[float, float, float, float]:
    """The argument is ``power (log t - centre)``. The last two are the shares that fail, and
    not."""
    ends = (1.0, 0.0) if event.probability is None else (event._chance, opposite(event._chance))
    if event.weibull:
        return event.weibull[0], math.log(event.weibull[1]), *ends
    if event.lognormal:
        return 1 / event.lognormal[1], event.lognormal[0], *ends
    if event._is_drawn:
        return 1.0, -math.inf, *ends
    if not (rate := event._rate):
        return 1.0, 0.0, 0.0, 1.0
    if ever or not event.repair_rate:
        return 1.0, -math.log(rate), *ends
    both = rate + event.repair_rate
    return 1.0, -math.log(both), rate / both, event.repair_rate / both


def _argument(power: Floats, centre: Floats, log_times: Floats) -> Floats:
    """Its least and greatest value."""
    x = np.where(centre == -math.inf, math.inf, power * (log_times - centre))
    slack = np.where(np.isfinite(x), 6 * UNIT * power * (1 + abs(log_times) + abs(centre)), 0.0)
    return np.stack([x - slack, x + slack])


def _lognormal(z: Floats) -> Floats:
    return outward(
        np.stack([scipy.special.log_ndtr(-z[::-1]), scipy.special.log_ndtr(z)]), _NORMAL_ERROR
    )


def _erlang(log_x: Floats, k: int) -> Floats:
    """Fewer than `k` Poisson events of mean ``x``, and at least `k`."""
    x = np.exp(np.minimum(log_x, 700))
    fewer = np.zeros_like(x)
    for j in range(1, k):
        fewer = np.logaddexp(fewer, j * np.minimum(log_x, 700) - math.lgamma(j + 1))
    up = np.where(log_x == math.inf, -math.inf, fewer - x)
    if k == 1:
        down = np.where(log_x < -600, log_x, np.log(-np.expm1(-x)))
    else:  # from the mean on, `up` is below a half; before it, the series falls from its start
        early, term, total, j = np.minimum(x, k), np.ones_like(x), np.ones_like(x), k
        while term.max() * k > UNIT / 4:
            term *= early / (j := j + 1)
            total += term
        series = k * log_x - x - math.lgamma(k + 1) + np.log(total)
        down = np.where(x < k, series, np.log1p(-np.exp(up)))
    # The terms of a logarithm exceed it by about k log k at most, and each is rounded once.
    return outward(np.stack([up[::-1], down]), 4 * UNIT * k * (1 + math.log(k)) ** 2)
