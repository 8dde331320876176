"""Coxian phase-type fits of distributions with mean 1, by moment matching or least squares.

A fit matches the mean and the variance ``v``. For ``v < 1`` it mixes Erlang distributions of
``k - 1`` and ``k = ceil(1 / v)`` phases with one rate; otherwise it has two phases. A fixed time
gets the Erlang distribution, whose variance is the least for its number of phases.

Given a number of phases, a fit keeps only the mean, and its distribution function is the nearest
that least squares find at evenly spaced quantiles.
"""

import math
import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sparsezv.errors import InputError
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats

_MAX_PHASES = 100  # limits the size of the program, which has a variable for each
_FIXED_PHASES = 20  # trades states for accuracy: the standard deviation is 22% of the mean
_MAX_FITTED = 12  # phases, whose 22 parameters the 34 quantiles of a fit still determine
_LAW = re.compile(
    r"(?P<name>erlang|weibull|log-?normal|fixed)\((?P<shape>\d+\.?\d*|\.\d+)(,(?P<count>\d{1,9}))?\)"
    r"|fixed|exponential"
)


class Phases(NamedTuple):
    rates: tuple[float, ...]
    ends: tuple[float, ...]  # the probability of absorption after each phase
    error: float = 0.0  # the Kolmogorov distance from the true distribution, at 199 quantiles


def phases_of(law: Any) -> Phases:
    if not (isinstance(law, str) and (found := _LAW.fullmatch(law.lower().replace(" ", "")))):
        raise InputError(
            f'expected "erlang(3)", "weibull(1.5)", "lognormal(0.8)" or "fixed", not {law!r}'
        )
    if found[0] == "exponential":
        return _erlang(1)
    count = found["count"] and int(found["count"])
    return _phases(found["name"] or "fixed", float(found["shape"] or _FIXED_PHASES), count)


def _erlang(count: int) -> Phases:
    return Phases((float(count),) * count, (0.0,) * (count - 1) + (1.0,))


@cache
def _phases(name: str, shape: float, count: int | None) -> Phases:
    from scipy import stats

    if count is not None and (name in ("erlang", "fixed") or not 2 <= count <= _MAX_FITTED):
        raise InputError(
            f"a second number gives the phases of weibull or lognormal, from 2 to {_MAX_FITTED}"
        )
    if name in ("erlang", "fixed"):
        if shape % 1 or not 1 <= shape <= _MAX_PHASES:
            raise InputError(f"{name} takes a whole number of phases, from 1 to {_MAX_PHASES}")
        error = float(stats.gamma.cdf(shape, shape)) if name == "fixed" else 0.0
        return _erlang(int(shape))._replace(error=error)
    least, most = (0.2, 12) if name == "weibull" else (0.1, 3)  # v >= 1 / _MAX_PHASES
    if not least <= shape <= most:
        raise InputError(f"the parameter of {name} must be from {least} to {most}")
    if name == "weibull" and shape == 1:
        return _erlang(1)
    family = stats.weibull_min if name == "weibull" else stats.lognorm
    true = family(shape, scale=1 / family.mean(shape))
    levels, fits = np.linspace(0, 1, 201)[1:-1], [_two_moments(float(true.var()))]
    if count:
        fits = [x for x in fits if len(x.rates) <= count]
        fits += [_least_squares(true.ppf(levels[::6]), levels[::6], count, x) for x in (0.0, 3.0)]
    errors = [float(np.abs(_cdf(x, true.ppf(levels)) - levels).max()) for x in fits]
    return fits[np.argmin(errors)]._replace(error=min(errors))


def _cdf(fit: Phases, times: Floats) -> Floats:
    from scipy.linalg import expm

    rates = np.array(fit.rates)
    Q = np.diag(-rates) + np.diag((rates * (1 - np.array(fit.ends)))[:-1], 1)
    return np.asarray(1 - expm(Q * times[:, None, None])[:, 0].sum(axis=1))


def _least_squares(times: Floats, levels: Floats, count: int, spread: float) -> Phases:
    """Fit the distribution function, from rates that fall by ``exp(spread)`` in all."""
    from scipy.optimize import least_squares

    def fit(x: Floats) -> Phases:
        rates, ends = np.exp(np.append(0, x[: count - 1])), np.append(x[count - 1 :], 1)
        mean = (np.cumprod(np.append(1, 1 - ends[:-1])) / rates).sum()
        return Phases(tuple((rates * mean).tolist()), tuple(ends.tolist()))

    def residuals(x: Floats) -> Floats:
        checkpoint(f"fitting {count} phases")
        return _cdf(fit(x), times) - levels

    start = np.append(np.linspace(0, -spread, count)[1:], np.full(count - 1, 0.05 + spread / 10))
    limits = np.repeat([[-25, 0], [10, 0.999]], count - 1, axis=1)
    found = least_squares(residuals, start, bounds=limits, ftol=1e-4, max_nfev=60).x
    return fit(found.round(4))  # so that the last digits of the search do not show


def _two_moments(v: float) -> Phases:
    if v >= 1:
        return Phases((2.0, 1 / v), (1 - 0.5 / v, 1.0))
    k = math.ceil(1 / v)
    early = max((k * v - math.sqrt(max(k * (1 + v) - k * k * v, 0))) / (1 + v), 0.0)
    return Phases((k - early,) * k, (0.0,) * (k - 2) + (early, 1.0))
