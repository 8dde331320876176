"""A test of a run against the exact moments of its estimator.

Three figures are tested, each against its exact standard error.

- The mean and the mean path length are near normal once there are many more samples than their
  kurtosis ``k``. What normality misses is one rare, huge sample, and by Markov's inequality that
  moves the mean by ``t`` standard errors with a probability below ``k / (n t**4)``. The limit is
  4.5 standard errors, or more if needed to keep that probability under 0.1%.
- The tails of the sample variance depend on moments that we do not have. Its limit of 12 standard
  errors is passed with a probability of at most 1 / 144, by Chebyshev's inequality.

An upper bound on the kurtosis serves as well, but asks for more paths.
"""

import math
from dataclasses import replace

from sparsezv.linalg.scaled import Scaled

from .experiment import Exact
from .results import Check, Moments, figures
from .running import Run

_PATHS_PER_KURTOSIS = 50  # the sample variance then has a relative error below 1 / 7
_MEAN_LIMIT, _VARIANCE_LIMIT = 4.5, 12.0  # standard errors; see above
_LEAST_HITS = 200  # where only the mean is known: its standard error is then good to about 5%


def moments_of(exact: Exact) -> Moments:
    return Moments(
        *figures(exact.value.mean, exact.value.second, float(exact.steps.mean)), exact.resolution
    )


def _limit(kurtosis: float, n: int) -> float:
    return min(max(_MEAN_LIMIT, (1000 * kurtosis / n) ** 0.25), 32.0)  # 32: Chebyshev's, for 0.1%


def check(exact: Exact, run: Run) -> Check:
    tally, moments, value = run.tallies[-1], moments_of(exact), exact.value
    n, std = tally.count, value.second.sqrt()
    slopes = run.experiment.statistic(exact.means)[1]
    noise = (abs(slopes * exact.means).total() + std) * exact.resolution
    flat = float(std / noise) <= 10  # the variance is rounding, so its higher moments mean nothing
    needed = 2.0 if flat else max(_PATHS_PER_KURTOSIS * value.kurtosis, 100)
    faults = []
    if std.mantissas[0] < math.inf:
        miss = abs((slopes * (tally.means() - exact.means)).total())
        if float(miss / (std * (_limit(value.kurtosis, n) * n**-0.5) + noise)) > 1:
            faults.append("mean")
        spread = tally.variance(slopes).sqrt()
        if flat:
            faults += ["variance"] * (float(spread / noise) > 1000)
        elif n >= needed:
            error = math.sqrt(max(value.kurtosis - (n - 3) / (n - 1), 0) / n)
            slack = _VARIANCE_LIMIT * error + 3 * float(noise / std) + 1e-5
            faults += ["variance"] * (abs(float(spread / std) ** 2 - 1) > slack)
    steps = exact.steps
    allowed = _limit(steps.kurtosis, n) * math.sqrt(float(steps.second) / n) + 1e-6 * moments.steps
    faults += ["path length"] * (abs(tally.steps / n - moments.steps) > allowed + 1e-12)
    needed = math.ceil(needed) if needed < 1e300 else math.inf
    if faults:
        reason = f"the simulated {' and '.join(faults)} cannot come from the exact distribution"
        return Check("disagrees", reason, moments, run.estimate(), needed)
    if flat or n >= needed:
        reason = "mean, variance and path length match"
        if flat:
            reason = "mean and path length match; the variance is zero but for rounding"
        return Check("agrees", reason, moments, run.estimate(), needed)
    if exact.is_bound:
        found = check_mean(value.mean, run)
        if found.verdict == "agrees":
            found = replace(found, reason="the mean matches; the variance needs a longer run")
        return replace(found, exact=moments, paths_needed=needed)
    if needed < math.inf:
        cause = "the run is too short" if tally.hits.min() else "no path earned anything"
        reason = f"{cause}: about {needed:.2g} paths are needed"
    else:
        moment = "variance" if std.mantissas[0] == math.inf else "fourth moment"
        reason = f"the {moment} is infinite, so no number of paths is enough"
    return Check("inconclusive", reason, moments, run.estimate(), needed)


def check_mean(mean: Scaled, run: Run) -> Check:
    """For a sampler without exact moments: the mean alone, by the run's own standard error."""
    estimate, unknown = run.estimate(), Scaled.of(math.nan)
    moments = Moments(*figures(mean, unknown, math.nan))
    tally = run.tallies[-1]
    least = _LEAST_HITS if run.experiment.group < 100 else 30
    hits = min(estimate.hits, tally.count)
    needed = math.ceil(estimate.n * least / hits) if hits else math.inf
    if estimate.hits < least and not run.experiment.is_void:
        reason = f"only {estimate.hits} samples earned anything, and {least} are needed"
        return Check("inconclusive", reason, moments, estimate, needed)
    simulated, slopes = run.experiment.statistic(tally.means())
    allowed = tally.variance(slopes).sqrt() * (5 * tally.count**-0.5) + abs(simulated) * 1e-7
    if not float(abs(simulated - mean) / allowed) <= 1:
        reason = "the simulated mean is over 5 standard errors off"
        return Check("disagrees", reason, moments, estimate, needed)
    reason = "the mean matches; the variance is not known exactly"
    return Check("agrees", reason, moments, estimate, needed)
