"""Bounds on a measure, from the part that stands for its set of states."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.exact.solution import Bounds, Solution, between, from_logs
from sparsezv.routes.options import Options
from sparsezv.routes.route import Progress
from sparsezv.runtime.types import Floats

from .logs import DOWN, HIGH, outward
from .parts import Part
from .quadrature import LEAST, integral

#: Of the tolerance, for each module. The first serves where few must fail at once, as their
#: relative errors add up; the second is for high counts.
_SHARES = 1 / 8, 1 / 1000


class Decomposition(NamedTuple):
    """A measure asks whether the `part` is on `side`. `value` answers one that needs more than the
    probabilities and the rates of the part."""

    part: Part
    side: int
    method: Callable[[], str]
    value: Callable[[measures.Measure, Options], Solution] | None = None
    has_large_parts: bool = False  # which cannot be built


def narrowing(whole: Decomposition, each: Sequence[measures.Measure], options: Options) -> Progress:
    modules, open_ = list(whole.part.modules()), list(range(len(each)))
    for share in _SHARES:
        for module in modules:
            module.obstacle = None
        found = _values(
            whole, [each[i] for i in open_], options, options.but(rtol=options.rtol * share)
        )
        obstacle = next((x.obstacle for x in modules if x.obstacle), None)
        bounds = {
            i: Bounds.judged(x, options.rtol, obstacle) for i, x in zip(open_, found, strict=True)
        }
        yield from bounds.items()
        open_ = [i for i, x in bounds.items() if x.obstacle]
        if obstacle or whole.value or not (open_ and modules):
            return


def _values(
    whole: Decomposition, each: Sequence[measures.Measure], options: Options, inner: Options
) -> list[Solution]:
    if whole.value:
        return [whole.value(x, options) for x in each]
    first, times = each[0], np.array([getattr(x, "horizon", math.inf) for x in each], float)
    is_rate = isinstance(first, measures.Outages) and first.counted
    logs_at = partial(_logs, whole, is_rate, inner)
    if not (isinstance(first, measures.Outages) and measures.is_timed(first)):
        ends = logs_at(times).T.tolist()
        return [
            from_logs(low, high, whole.method(), math.inf if is_rate else 1) for low, high in ends
        ]

    def bounds_at(times: Floats) -> Floats:
        logs = outward(logs_at(times)[None])[0]
        bounds = np.exp(logs)
        bounds[HIGH] += LEAST * (logs[HIGH] > -math.inf)  # it must not underflow to 0
        return np.asarray(bounds)

    factors = whole.part.factors(inner)
    most = sum(x.copies * x.fastest for x in factors) if is_rate else 1.0
    integrals = [integral(bounds_at, factors, most or 1.0, x, options.rtol) for x in times.tolist()]
    return [between(*ends, f"{whole.method()} + quadrature") for ends in integrals]


def _logs(whole: Decomposition, is_rate: bool, options: Options, times: Floats) -> Floats:
    if is_rate:
        return whole.part.log_rates(DOWN, times, options)
    return np.asarray(whole.part.log_probabilities(times, options)[whole.side])
