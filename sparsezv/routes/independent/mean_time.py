"""The mean time to failure by the trapezoidal rule in logarithmic time, with a proved error.

With ``S(t)`` the reliability, the mean is ``I``, the integral of ``S(exp u) exp u`` over all
``u``. Take a complex time ``t exp(i a)``. The probabilities of a leaf are then at most ``g(a)``
times those at the real time ``c(a) t``, in modulus:

=======================================  ========================  ======================
Leaf                                     ``g``                     ``c``
=======================================  ========================  ======================
a chain with no path over ``d`` steps    ``cos(a) ** -d``          ``cos(a)``
Weibull of shape ``k``                   ``1 / cos(k a)``          ``cos(k a) ** (1/k)``
log-normal of deviation ``s``            ``exp(a**2 / 2 s**2)``    1
=======================================  ========================  ======================

``S`` is a sum of products of these, and does not fall if a leaf is taken earlier. So along
any line within the strip of width ``a``, the integral of the modulus is at most ``M I``, where
``M`` is the product of all ``g`` over the least ``c``. The trapezoidal rule with step ``h`` then
errs by at most ``2 M I / (exp(2 pi a / h) - 1)``, as for any function that is analytic in a strip.

Its terms before the first time lie between those for ``S`` there and at 0. Those after the last
time ``T`` add up to about ``E (life - T)+ <= sqrt(S(T) E life**2)``, and a life that ends is no
longer than that of some leaf.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from sparsezv.errors import OutOfMemoryError, OutOfTimeError, SolveError
from sparsezv.linalg.rounding import UNIT
from sparsezv.models.trees.elements import BasicEvent
from sparsezv.models.trees.graph import EVENT
from sparsezv.models.trees.lowered import Lowered
from sparsezv.routes.options import Options
from sparsezv.runtime.types import Floats

from .gates import Gates
from .logs import DOWN, HIGH, LOW, UP
from .parts import Module

_ANGLES = 1.5 * 0.9 ** np.arange(150)  # any below pi / 2 will do, and the best is taken
_STRIDE, _LIMIT = 3.0, 690.0  # logarithms of time: added at once, and the range of a double
_MAX_POINTS, _MAX_STEPS = 200_000, 2e7  # limits on the work: of the rule, and of uniformization
_STEP_ERROR = 200 * UNIT  # the least tolerance that uniformization meets, for each step


class _Life(NamedTuple):
    """Logarithms: of ``g`` and ``c`` at each of `_ANGLES`, and of a bound on the second moment."""

    g: Floats
    c: Floats
    moment: float


def _phased(depth: int, slowest: float) -> _Life:
    c = np.log(np.cos(_ANGLES))
    return _Life(-depth * c, c, math.log(depth * (depth + 1)) - 2 * math.log(slowest))


def _life(event: BasicEvent) -> _Life | None:
    if event.weibull:
        shape, scale = event.weibull
        c = np.log(np.cos(np.minimum(shape * _ANGLES, 1.5)))
        g = np.where(shape * _ANGLES < 1.5, -c, math.inf)
        return _Life(g, c / shape, 2 * math.log(scale) + math.lgamma(1 + 2 / shape))
    if event.lognormal:
        mean, deviation = event.lognormal
        return _Life((_ANGLES / deviation) ** 2 / 2, 0 * _ANGLES, 2 * mean + 2 * deviation**2)
    return _phased(event.phases, event._rate) if event._rate else None


class _Rates(NamedTuple):
    depth: int
    slowest: float
    fastest: float


def _rates(module: Module, options: Options) -> _Rates:
    model = module.study.model
    assert isinstance(model, Lowered)
    graph, rates = model.graph, module.chain(options).exit_rates()
    depth = sum(graph[name].event.phases for name in graph.of_kind(EVENT))
    return _Rates(depth, *((rates[rates > 0].min(), rates.max()) if rates.any() else (1.0, 1.0)))


def _of_module(module: Module, times: Floats, options: Options) -> Floats:
    """Once absorption is all but sure, later probabilities lie between those then and the limit."""
    depth, slowest, fastest = _rates(module, options)
    rest = (2 * depth + 100) / slowest
    stops, place = np.unique(
        np.where(times < math.inf, np.minimum(times, rest), times), return_inverse=True
    )
    steps = min(fastest * stops.max(where=stops < math.inf, initial=0), _MAX_STEPS)
    # Late times weigh little, so the sum may meet a tolerance that they cannot.
    options = options.but(rtol=max(options.rtol, steps * _STEP_ERROR))
    logs = module.log_probabilities(stops, options)[:, :, place]
    if (late := times > rest).any():
        end = module.log_probabilities(np.array([math.inf]), options)
        logs[UP, LOW, late], logs[DOWN, HIGH, late] = end[UP, LOW], end[DOWN, HIGH]
    return logs


def _obstacle(gates: Gates) -> SolveError | None:
    return next((x.obstacle.plain() for x in gates.modules() if x.obstacle), None)


def log_mean_time(gates: Gates, options: Options) -> Floats:
    """Its two bounds. No module may have a cycle."""

    def up(times: Floats) -> Floats:
        logs: Floats = gates.log_probabilities(
            times, options.but(rtol=options.rtol / 4), _of_module
        )[UP]
        return logs

    start, end = (up(np.array([time]))[:, 0] for time in (0.0, math.inf))
    if start[HIGH] == -math.inf or end[LOW] > -math.inf:
        return np.full(2, math.inf if end[LOW] > -math.inf else -math.inf)
    if end[HIGH] > -math.inf:
        raise _obstacle(gates) or SolveError("it is not known whether the tree fails for sure")
    lives = [life for life in map(_life, gates.events) if life]
    lives += [_phased(*_rates(x, options)[:2]) for x, places in gates.copies for _ in places]
    moment, allowed = scipy.special.logsumexp([x.moment for x in lives]), options.rtol / 50
    log_M = sum(x.g for x in lives) - np.min([x.c for x in lives], axis=0)
    h = min(float(np.max(2 * math.pi * _ANGLES / (log_M + math.log(3 / allowed)))), 0.5)
    if h < _STRIDE / _MAX_POINTS:
        raise SolveError("a lifetime is too nearly fixed for the quadrature")
    count = math.ceil(_STRIDE / h)
    u = h * (np.arange(-count, count) + round(min(x.moment for x in lives) / 2 / h))
    S = up(np.exp(u))
    while True:
        if isinstance(obstacle := _obstacle(gates), OutOfTimeError | OutOfMemoryError):
            raise obstacle
        sums = scipy.special.logsumexp(S + u, axis=1) + math.log(h)
        before = np.array([S[LOW, 0], start[HIGH]]) + u[0] + math.log(h / math.expm1(h))
        after = (S[HIGH, -1] + moment) / 2 + 0.5  # h / (1 - exp(-h)), and rounding
        room = np.logaddexp(sums[LOW], before[LOW]) + math.log(allowed / 1000)
        early_gap = before[HIGH] + min(math.log(max(start[HIGH] - S[LOW, 0], UNIT)), 0)
        if max(early_gap, after) <= room or u.size > _MAX_POINTS or max(abs(u[[0, -1]])) > _LIMIT:
            break
        steps = np.arange(1, count + 1)
        if after > room:
            more = h * (round(u[-1] / h) + steps)
            u, S = np.append(u, more), np.hstack([S, up(np.exp(more))])
        else:
            more = h * (round(u[0] / h) - steps[::-1])
            u, S = np.append(more, u), np.hstack([up(np.exp(more)), S])
    logs = np.logaddexp(np.logaddexp(sums, before), [-math.inf, after])
    rounding = 16 * UNIT * (4 + abs(u).max() + abs(logs[LOW])) + u.size * UNIT
    bounds: Floats = logs + np.array([-1, 1]) * (allowed + rounding)
    return bounds
