"""What a sampler reports: exact moments, an estimate, and the two side by side."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal
from typing import Literal

from sparsezv.errors import positive_number
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.display import Shown, Table, cell


@dataclass(frozen=True, eq=False)
class _Figures(Shown):
    mean: float
    variance: float
    steps: float
    std: float
    relative_std: float
    log_mean: float

    @property
    def work(self) -> float:
        """Variance times steps. The lower, the sooner a run reaches a given error."""
        return self.variance * self.steps

    def paths_for(self, rel_error: float) -> float:
        """The paths that bring the standard error down to `rel_error` times the mean."""
        ratio = self.relative_std / positive_number(rel_error, "rel_error")
        return max(math.ceil(ratio * ratio), 1) if ratio < 1e150 else math.inf

    def _shown(self, value: float, ratio: float, digits: int, power: int = 1) -> str:
        """A `value` that is ``(ratio * mean)**power``, even beyond the range of a double."""
        if 1e-300 < abs(value) < math.inf or not (
            math.isfinite(self.log_mean) and 0 < abs(ratio) < math.inf
        ):
            return cell(value, digits)
        context = Context(digits, Emin=MIN_EMIN, Emax=MAX_EMAX)
        size = context.exp(Decimal(power * (self.log_mean + math.log(abs(ratio)))))
        return f"{'-' * (math.copysign(1, value) < 0)}{context.normalize(size):e}"

    def _table(self) -> Table:
        return Table.of_facts(
            {
                x.name: list(y) if isinstance(y := getattr(self, x.name), tuple) else y
                for x in fields(self)
                if x.name[0] != "_" and x.name != "history"
                if x.name != "bias" or getattr(self, x.name)
            }
        )


def figures(
    mean: Scaled, variance: Scaled, steps: float
) -> tuple[float, float, float, float, float, float]:
    """The fields that `Moments` and `Estimate` share, in order."""
    std = variance.sqrt()
    relative = float(std / abs(mean)) if math.isfinite(mean.mantissas[0]) else math.inf
    return float(mean), float(variance), steps, float(std), relative, float(mean.log()[0])


@dataclass(frozen=True, eq=False, repr=False)
class Moments(_Figures):
    """What one path gives, computed and not simulated. These figures carry no proved bounds.

    Attributes
    ----------
    mean, variance, std
        Of the estimator; the variance is ``inf`` if its series is proved to diverge. For a ratio of
        cycles it is the asymptotic variance: that of the estimate, times the number of cycles.
    steps
        The expected number of transitions.
    relative_std, log_mean
        These survive where the others leave the range of a double.
    resolution
        A `relative_std` below this is rounding.
    """

    resolution: float = 0.0
    _estimator: str = field(default="filtered", kw_only=True)
    _step_cost: float = field(default=1.0, kw_only=True)

    def __repr__(self) -> str:
        mean, variance = (
            self._shown(self.mean, 1, 10),
            self._shown(self.variance, self.relative_std, 6, 2),
        )
        return f"Moments(mean={mean}, variance={variance}, steps={self.steps:.6g})"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(_Figures):
    """The outcome of a run, with the same figures as `Moments`, and more.

    Attributes
    ----------
    n, hits
        The number of paths, and of those that earned anything.
    stderr, rel_error
        The standard error of the mean, and the same over the mean. Without a hit, `rel_error`
        is infinite.
    bias
        For a diffusion, the estimated size of the error that its time step leaves. `stderr`
        includes it, as the root of the sum of squares.
    history
        ``(n, mean, stderr)`` as the run went on.
    warnings
        Why the interval may not hold the value, if anything shows that.
    """

    n: int = 0
    hits: int = 0
    stderr: float = 0.0
    rel_error: float = 0.0
    seconds: float = 0.0
    history: tuple[tuple[int, float, float], ...] = ()
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    bias: float = field(default=0.0, kw_only=True)
    _freedom: int = field(default=1, kw_only=True)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Student's confidence interval. Without a hit, it is the whole line."""
        quantile = self._quantile(level)
        if self.rel_error == math.inf and not 0 < self.stderr < math.inf:
            return -math.inf, math.inf
        return self.mean - quantile * self.stderr, self.mean + quantile * self.stderr

    def _quantile(self, level: float) -> float:
        from scipy.special import stdtrit

        return float(stdtrit(max(self._freedom, 1), (1 + positive_number(level, "level", 1)) / 2))

    def _texts(self) -> tuple[str, str, str]:
        """The mean, its standard error and its 95% interval."""
        half = math.copysign(self._quantile(0.95) * self.rel_error, self.mean)
        low, high = map(self._shown, self.interval(), (1 - half, 1 + half), (6, 6))
        stderr = self._shown(self.stderr, self.rel_error, 3)
        return self._shown(self.mean, 1, 6), stderr, f"{low} to {high}"

    def __repr__(self) -> str:
        mean, stderr, _ = self._texts()
        paths = f"n={self.n}" + ", hits=0" * (not self.hits)
        stderr += f", bias={self.bias:.2g}" * (self.bias > 0)
        return f"Estimate(mean={mean}, stderr={stderr}, {paths}, steps={self.steps:.4g})"


@dataclass(frozen=True, eq=False)
class Check(Shown):
    """Exact and simulated figures, and whether they agree.

    Attributes
    ----------
    verdict
        A right sampler "disagrees" in under 1% of runs. "inconclusive" means that the exact
        moments show the run too short to tell.
    paths_needed
        How many paths make the check conclusive; ``inf`` if no number does.
    """

    verdict: Literal["agrees", "disagrees", "inconclusive"]
    reason: str
    exact: Moments
    simulated: Estimate
    paths_needed: float = field(repr=False)

    def _table(self) -> Table:
        return side_by_side({"": self})


def side_by_side(checks: Mapping[str, Check]) -> Table:
    rows = []
    for name, check in checks.items():
        for source, x in ("exact", check.exact), ("simulated", check.simulated):
            root = math.sqrt(check.simulated.n)
            shown = (
                x._shown(x.mean, 1, 10),
                x._shown(x.std / root, x.relative_std / root, 3),
                x._shown(x.variance, x.relative_std, 4, 2),
            )
            rows.append([name * (x is check.exact), source, *shown, cell(x.steps, 5)])
    notes = [
        f"{name} {x.verdict}: {x.reason}".strip().replace(" inconclusive", " is inconclusive")
        for name, x in checks.items()
    ]
    return Table(["proposal" * any(checks), "", "mean", "stderr", "variance", "steps"], rows, notes)
