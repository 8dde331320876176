"""Uniformization: the mean of ``y(N)``, or of ``y(0) + ... + y(N - 1)``, where ``y(k) = P**k b``.

``N`` is Poisson in continuous time and fixed in discrete time. The weights are extended numbers,
made one from the other starting at ``exp(-mean)``, so none underflows and no left tail is cut. The
sum stops once the right tail is small beside the sum itself.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from sparsezv.errors import SolveError
from sparsezv.linalg import extended
from sparsezv.runtime import memory
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint, cores, seconds_left
from sparsezv.runtime.types import Extended, Floats, Ints

from ..enclosure import Enclosure
from ..rounding import UNIT
from .bracket import MARGIN, Bracket
from .columns import SLICE, Columns, ExtendedColumn
from .extrapolation import Extrapolation
from .stepping import Uniformized

WEIGHT_ERROR = 8 * UNIT  # per step: the mean, the first weight, their recurrence and two sums
_FAR = 1e15  # steps; of a longer series only an upper bound on the first weights is needed
_EXTRAPOLATING_FROM = 1500  # steps; on a shorter horizon it cannot repay its two more columns
_PER_SECOND = 1e9  # entries, roughly
MAX_WORK, _TRIAL_WORK = 1e12, 1.5e9  # entries: some 15 minutes; a brief try at extrapolating


class TooLong(SolveError):
    """Stepping would take too long, or round too often."""


class Request(NamedTuple):
    horizons: Floats
    cumulative: bool
    watched: Ints  # the states whose values are wanted
    tol: float
    log_enough: float = -math.inf  # a gap this small is small enough, whatever the value
    weights: Floats = np.empty(0)  # if given, only the weighted mean must meet the tolerance
    any_range: bool = False  # step in extended numbers, so that no small value is lost


class _Sums(NamedTuple):
    weights: Extended  # for each horizon, P(N = k)
    totals: Extended  # for each horizon and watched state
    running: Extended  # for each watched state, y(0) + ... + y(k - 1)


def series(
    chain: Uniformized, b: Extended, discrete: bool, request: Request, work_limit: float
) -> tuple[list[Bracket], bool]:
    """A bracket for each horizon, taking `b` as exact; and whether any was extrapolated."""
    horizons, cumulative, watched, tol, log_enough, *_ = request
    with np.errstate(over="ignore"):
        means, error_per_step = chain.rate * horizons, chain.step_error + WEIGHT_ERROR
    if ((horizons > 0) & ~((means > 1e-290) & (means < 1e290))).any():
        raise TooLong("the rates times the time bound are not between 1e-290 and 1e290")
    memory.require(60 * means.size * watched.size, "the values at all times")
    limit = _step_limit(chain, means, error_per_step, tol, work_limit)
    weights = np.zeros(means.size, complex) if discrete else extended.exp(-np.minimum(means, _FAR))
    sums = _Sums(
        weights, np.zeros((means.size, watched.size), complex), np.zeros(watched.size, complex)
    )
    results: dict[int, Bracket] = {}
    k = 0
    extrapolated = False
    longest = int(SLICE / (chain.step_cost + 8 * sums.totals.size))
    with ThreadPoolExecutor(cores()) as pool:
        is_long = means.max() > _EXTRAPOLATING_FROM and not (chain.forward or chain.is_extended)
        steady = Extrapolation(chain, b, pool) if is_long else None
        column: Columns | ExtendedColumn
        if steady:
            column = steady.columns
        else:
            column = ExtendedColumn(chain, b) if chain.is_extended else Columns(chain, [b], pool)
        while pending := [i for i in range(means.size) if i not in results]:
            if k > limit:
                raise _too_long(chain, means, error_per_step, tol)
            checkpoint(f"step {k:,} of about {means.max():,.0f} on {b.size:,} states")
            steps = max(1, min(longest, _batch(k, float(means.max()), discrete)))
            seen = column.advance(steps, watched)
            exponents = seen.imag.copy() if chain.is_extended else np.empty((0, 0))
            values = np.ascontiguousarray(seen.real), exponents, column.bits[0]
            _accumulate(*values, k, means, np.array(pending), discrete, cumulative, sums)
            k += steps
            if steady and 2 * k > means.max():  # too late to gain anything
                steady.columns.keep_first()
                steady = None
            elif steady:
                steady.compare(k * error_per_step)
            running = Enclosure.around(sums.running, k * error_per_step) if cumulative else None
            for i in pending:
                mean = float(means[i])
                if k > mean:
                    kept = _around(sums.totals[i], k * error_per_step)
                    tail = (
                        -math.inf if discrete else _log_tail(sums, i, k, mean, column, cumulative)
                    )
                    slack = column.log_slack[0] + (math.log(max(mean, 1)) if cumulative else 0)
                    if tail <= max(
                        _log_least(kept, request) + math.log(0.1 * tol), slack, log_enough
                    ):
                        results[i] = Bracket.of(kept).widened(np.logaddexp(tail, slack))
                elif steady and (found := steady.extrapolate(k, mean, discrete, watched, running)):
                    head = _around(sums.totals[i], (k + min(mean, _FAR)) * error_per_step)
                    # What the steps so far have flushed is missing from the running sum, and from
                    # the head, whose probability is below exp(-0.15 mean).
                    lost = column.log_slack[0] + (math.log(2 * k) if cumulative else -0.15 * mean)
                    found = found.widened(Bracket.of(head).log_upper()).widened(lost)
                    if _is_enough(found, request):
                        results[i], extrapolated = found, True
    return [results[i] for i in range(means.size)], extrapolated


def _batch(k: int, mean: float, discrete: bool) -> int:
    """The steps until the next look at the sums, so that few are wasted beyond the end."""
    if discrete:
        return int(min(max(8, k // 8), mean + 1 - k))
    spread = math.sqrt(max(mean, k))
    return int(max(8, min(k // 8, max(mean + 4 * spread - k, spread / 4), 1e5)))


def _around(values: Extended, error: float) -> Enclosure:
    return Enclosure(values.copy(), np.where(values.real > 0, error, 0.0))


def _log_least(kept: Enclosure, request: Request) -> float:
    logs = extended.log(kept.values)
    return float((logs + np.log(request.weights)).max() if request.weights.size else logs.min())


def _is_enough(found: Bracket, request: Request) -> bool:
    small = found.log_upper().max() <= request.log_enough
    return bool(small or found.enclosure().error <= 0.5 * request.tol)


def _log_tail(
    sums: _Sums, i: int, k: int, mean: float, column: Columns | ExtendedColumn, cumulative: bool
) -> float:
    """Bounds the terms from ``k > mean`` on, whose weights fall faster than a geometric series."""
    room, term = 1 - mean / (k + 1), column.log_norm()
    if cumulative:
        term = np.logaddexp(extended.log(sums.running).max(), term - math.log(room))
    return float(extended.log(sums.weights[i : i + 1])[0] - math.log(room) + term + MARGIN)


def _step_limit(chain: Uniformized, means: Floats, error: float, tol: float, work: float) -> float:
    """No limit if the horizon is within reach; otherwise some steps for the chain to mix."""
    cost, steps = chain.step_cost, float(means.max())
    if steps * cost <= min(work, 10 * _PER_SECOND * seconds_left()) and steps * error <= tol:
        # In extended numbers nothing else ends the search for a value that lies many steps away.
        return 2 * steps + 10 * _TRIAL_WORK / cost if chain.is_extended else math.inf
    trial = min(work, _TRIAL_WORK if work == MAX_WORK else max(_TRIAL_WORK, work / 4))
    return -1 if chain.forward or chain.is_extended else min(trial / cost, tol / error)


def _too_long(chain: Uniformized, means: Floats, error: float, tol: float) -> TooLong:
    steps = float(means.max())
    seconds = steps * chain.step_cost / _PER_SECOND
    floor = steps * error
    rounding = f", whose rounding allows no rtol below {3 * floor:.1g}" if floor > tol else ""
    return TooLong(
        f"the horizon needs about {steps:.2g} steps over {chain.exit.size:,} states (about "
        f"{seconds:.2g} s{rounding}), and the chain does not reach a steady state early; "
        "shorten the horizon, loosen rtol, or ask for a long-run measure"
    )


@kernel
def _accumulate(
    seen: Floats,
    exponents: Floats,  # empty unless `seen` holds the mantissas of extended numbers
    bits: float,
    first: int,
    means: Floats,
    pending: Ints,
    discrete: bool,
    cumulative: bool,
    sums: _Sums,
) -> None:
    weights, totals, running = sums
    y, scale = np.empty(running.size, np.complex128), extended.shifted(extended.ONE, bits)
    for step in range(seen.shape[0]):
        for j in range(y.size):
            x = seen[step, j]
            own = complex(x, exponents[step, j]) if exponents.size else extended.of(x)
            y[j] = extended.multiply(own, scale)
        terms = running if cumulative else y
        for i in pending:
            weight = extended.of(1.0 * (first + step == means[i])) if discrete else weights[i]
            for j in range(y.size if weight != extended.ZERO else 0):
                totals[i, j] = extended.add(totals[i, j], extended.multiply(weight, terms[j]))
            weights[i] = extended.multiply(weights[i], extended.of(means[i] / (first + step + 1)))
        for j in range(y.size if cumulative else 0):
            running[j] = extended.add(running[j], y[j])
