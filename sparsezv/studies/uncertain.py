"""Monte Carlo propagation of uncertain parameters, with distribution-free intervals for quantiles.

The draws are independent, so the number of them below a quantile of level ``p`` is binomial. That
gives two order statistics that enclose the quantile with 95% confidence, whatever the distribution.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from sparsezv.errors import InputError, positive_number, whole_number
from sparsezv.routes.options import Options
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.types import Floats
from sparsezv.sampling.streams import Seed, key_of

from .sweeps import MAX_POINTS, Job, Point, Running, Sweep, by_name, jobs_of, listed, swept, warned

LEVELS = 0.05, 0.5, 0.95


@dataclass(frozen=True)
class LogNormal:
    """Nine draws in ten lie between ``median / error_factor`` and ``median * error_factor``."""

    median: float
    error_factor: float

    def __post_init__(self) -> None:
        positive_number(self.median, "the median")
        if positive_number(self.error_factor, "the error factor") < 1:
            raise InputError(f"the error factor must be 1 or more, not {self.error_factor!r}")

    def _draws(self, rng: np.random.Generator, n: int) -> Floats:
        sigma = math.log(self.error_factor) / NormalDist().inv_cdf(0.95)
        return self.median * rng.lognormal(0, sigma, n)


@dataclass(frozen=True)
class Uniform:
    """Between `low` and `high`."""

    low: float
    high: float

    def __post_init__(self) -> None:
        ends = self.low, self.high
        if not (all(isinstance(x, Real) for x in ends) and 0 <= self.high - self.low < math.inf):
            raise InputError(
                f"a uniform distribution needs two finite ends, the lower first, not {ends}"
            )

    def _draws(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.uniform(self.low, self.high, n)


@dataclass(frozen=True)
class Gamma:
    """Its mean is ``shape * scale``. After ``k`` failures in a time ``t``, a rate has about
    ``Gamma(k + 0.5, 1 / t)``."""

    shape: float
    scale: float

    def __post_init__(self) -> None:
        positive_number(self.shape, "the shape")
        positive_number(self.scale, "the scale")

    def _draws(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.gamma(self.shape, self.scale, n)


Distribution = LogNormal | Uniform | Gamma


@dataclass(frozen=True, eq=False)
class Uncertainty(Shown):
    """By measure: its `mean` with the `stderr` of that, and its `quantiles` at `levels`, each
    between `lower` and `upper` with 95% confidence. `samples` is the sweep over the draws."""

    levels: Floats
    quantiles: Mapping[str, Floats]
    lower: Mapping[str, Floats]
    upper: Mapping[str, Floats]
    mean: Mapping[str, float]
    stderr: Mapping[str, float]
    samples: Sweep

    def _table(self) -> Table:
        rows, words = list[tuple[Any, ...]](), [f"{100 * x:g}% quantile" for x in self.levels]
        for name, mean in self.mean.items():
            half = 1.96 * self.stderr[name]
            rows.append((name, "mean", mean, mean - half, mean + half))
            ends = (x[name].tolist() for x in (self.quantiles, self.lower, self.upper))
            rows += [("", *row) for row in zip(words, *ends, strict=True)]
        draws = len(self.samples.values[name])
        note = f"from and to give the 95% interval of each estimate from {draws:,} draws"
        return Table(("measure", "", "estimate", "from", "to"), rows, [note])

    def __repr__(self) -> str:
        return f"Uncertainty(levels={self.levels.tolist()}, quantiles={dict(self.quantiles)})"


def uncertainty(
    model: Any,
    measures: Any,
    constants: Mapping[str, Any],
    n: int = 1000,
    *,
    levels: Sequence[float] = LEVELS,
    rng: Seed = None,
    rtol: float = 1e-6,
    timeout: float | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Uncertainty:
    """Quantiles of measures over `n` draws of the constants.

    Each of `constants` is a `LogNormal`, a `Uniform`, a `Gamma` or a number. The rest is as for
    `sweep`. The same seed gives the same draws on any threads or cluster.
    """
    jobs = jobs_of(model, measures, list(by_name(constants)))
    found = drawn(
        jobs, constants, n, levels, rng, Running(Options(rtol, timeout=timeout), threads, client)
    )
    warned(found.samples)
    return found


def drawn(
    job_at: Callable[[Point], Job],
    constants: Mapping[str, Any],
    n: int,
    levels: Sequence[float],
    rng: Seed,
    running: Running,
) -> Uncertainty:
    if (n := whole_number(n, "the number of draws", 2)) > MAX_POINTS:
        raise InputError(f"the number of draws must be at most {MAX_POINTS:,}")
    p = np.array([positive_number(x, "a level", below=1) for x in listed("levels", levels)])
    generator, columns = np.random.default_rng(key_of(rng)), {}
    for name, given in sorted(constants.items()):
        if not isinstance(given, Distribution | Real):
            raise InputError(
                f"{name} must be a LogNormal, Uniform, Gamma or number, not {given!r:.60}"
            )
        columns[name] = (
            given._draws(generator, n).tolist()
            if isinstance(given, Distribution)
            else listed(name, given) * n
        )
    points = [{name: columns[name][i] for name in constants} for i in range(n)]
    return _summary(swept(job_at, points, running), p, n)


def _summary(samples: Sweep, levels: Floats, n: int) -> Uncertainty:
    from scipy.special import bdtr

    below = bdtr(np.arange(n + 1), n, levels[:, None])  # of at most so many draws
    first, last = (below <= 0.025).sum(axis=1), (below < 0.975).sum(axis=1) + 1

    def ranked(columns: Mapping[str, Floats], ranks: Any) -> dict[str, Floats]:
        return {x: np.r_[-math.inf, np.sort(y), math.inf][ranks] for x, y in columns.items()}

    values = samples.values.items()
    with np.errstate(invalid="ignore"):
        stderr = {x: float(y.std(ddof=1)) / math.sqrt(n) for x, y in values}
    return Uncertainty(
        levels,
        {x: np.quantile(y, levels, method="inverted_cdf") for x, y in values},
        ranked(samples.lower, first),
        ranked(samples.upper, last),
        {x: float(y.mean()) for x, y in values},
        stderr,
        samples,
    )
