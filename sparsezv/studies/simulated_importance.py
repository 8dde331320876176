"""The importance of all units by regenerative simulation, with jackknife intervals.

Each unit has a 2 by 2 table of times: failed or working, while down or up. `events` has the figures
that follow from it. In the long run, a path is a cycle from the start and adds the mean holding
time of each state. At a finite time, a path is crude and adds 1 for its last state.

Cycles are drawn by defensive importance sampling. Before each step, biasing stops for good with
probability `_STOP`. A biased step is drawn from the true probabilities or the uniform ones, half
and half. The likelihood ratio is that of the mixture over all times of stopping, so it is at most
``1 / _STOP``, however long the cycle.
"""

import math
from dataclasses import dataclass
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from sparsezv.chain import States
from sparsezv.errors import InputError, SamplerError, SolveError
from sparsezv.models.components.system import System
from sparsezv.runtime.display import Shown, Table, cell
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint, cores, worker_threads
from sparsezv.runtime.types import Floats, Ints
from sparsezv.sampling.running import MAX_STEPS, Budget
from sparsezv.sampling.streams import Seed, exponential, key_of, stream, uniform
from sparsezv.statespace.compiled import Columns, Compiled
from sparsezv.statespace.compiler import WEIGHT, Machine
from sparsezv.statespace.moves import moves, real
from sparsezv.statespace.native import address, call
from sparsezv.statespace.start import initial_keys

from .events import _shares
from .subject import Subject, sides, telling_time

_STOP = 0.25  # less would reach deeper failures, and allow greater weights
_BATCHES, _STUDENT = 64, 1.9984  # the 97.5% point of t with 63 degrees of freedom
_LEAST_HITS = 30  # the usual rule of thumb for a normal interval
_DEFAULT_STEPS = 10**7  # seconds of work
_ROUND = 2**12  # steps of each batch between looks at the clock; enough to hide the calls
_TRAPPED, _BAD_VALUE = 1, 2  # obstacles, beside those of `moves`


class Estimated(NamedTuple):
    """With its 95% interval. All are nan where there are too few hits."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        """With the digits that tell the ends apart."""
        ratio = abs(self.mean) / (self.high - self.low or math.inf)
        digits = min(3 + int(math.log10(ratio)), 16) if ratio > 1 else 3
        mean, low, high = (cell(x, digits) for x in self)
        return "-" if math.isnan(self.mean) else f"{mean} ({low} to {high})"


class Row(NamedTuple):
    """`hits` is the effective number of paths on which the unit was failed while down."""

    event: str
    birnbaum: Estimated
    fussell_vesely: Estimated
    risk_achievement: Estimated
    risk_reduction: Estimated
    hits: int

    def fields(self) -> dict[str, Any]:
        """The keys of an `Importance`, and more for the intervals and the hits."""
        figures = {x: y for x, y in self._asdict().items() if isinstance(y, Estimated)}
        means = {x: y.mean for x, y in figures.items()}
        return self._asdict() | means | {f"{x}_interval": y[1:] for x, y in figures.items()}


@dataclass(frozen=True, eq=False)
class EstimatedImportance(Shown):
    """`rows`, the greatest Fussell-Vesely value first."""

    time: float
    rows: tuple[Row, ...]
    paths: int
    steps: int

    def _table(self) -> Table:
        when = "in the long run" if self.time == math.inf else f"at {self.time:g}"
        header = [x.replace("_v", "-v").replace("_", " ") for x in Row._fields]
        notes = [f"Estimates with 95% intervals, from {self.paths:,} paths."]
        if unknown := sum(math.isnan(x.birnbaum.mean) for x in self.rows):
            notes.append(
                f"No estimate for {unknown} of {len(self.rows)}: too few paths had the unit failed "
                "while the system was down, or had it working. A longer run may tell."
            )
        rows = [[x.event, *map(str, x[1:5]), x.hits] for x in self.rows]
        return Table(header, rows, notes, f"estimated importance {when}")


def simulated_importance(
    model: Subject, time: float | None = None, *, down: States | None = None, rng: Seed = None,
    steps: float | None = None, paths: int | None = None, seconds: float | None = None,
    threads: int | None = None, max_steps: int = MAX_STEPS,
) -> EstimatedImportance:  # fmt: skip
    """It stops at the first of `steps`, `paths` and `seconds`, once the paths under way end."""
    if not isinstance(model, System) or model._schedule:
        raise InputError(
            "importance is simulated only for a component model without proof tests; "
            "use solve --importance"
        )
    budget = Budget(paths, seconds=seconds, threads=threads, max_steps=max_steps)
    steps = steps or (math.inf if paths or seconds else _DEFAULT_STEPS)
    condition = sides(model, down)[0]
    try:
        time = telling_time(model, condition, time)
    except SolveError:
        raise InputError("the mean time to failure is not known; give --times") from None
    if time == math.inf and not model.renews:
        raise InputError("some units are never repaired; give --times, or use solve --importance")
    shares = {name: (model._amount(x), float) for name, x in _shares(model).items()}
    compiled = Compiled(model._program)
    columns = Columns(compiled.layout, {"--down": (model._condition(condition), np.int64)} | shares)
    start, key = initial_keys(model._program, compiled.layout)[0], key_of(rng)
    sums, work = np.zeros((_BATCHES, 2, len(shares), 4)), np.zeros((_BATCHES, 2), np.int64)
    quotas = (int(paths or 2**62) + np.arange(_BATCHES)) // _BATCHES

    def extend(batch: int, until: int) -> None:
        """By whole paths, to `until` steps."""
        table = np.zeros((len(shares), 4))
        path = _Path(
            np.zeros(1, np.int64), np.zeros(1, np.uint64), start.copy(), np.zeros(3), table
        )
        arrays = compiled.records(0), compiled.records(0), sums[batch], work[batch]
        limits = int(quotas[batch]), until, budget.max_steps, key, batch
        while path.steps[0] or (work[batch] < limits[:2]).all():
            checkpoint(f"{work[:, 0].sum():,} paths")
            obstacle = _walk(compiled.machine, columns.address, start, time, path, *arrays, limits)
            if obstacle < 0:
                raise compiled.error(obstacle, path.key)
            if obstacle == _BAD_VALUE:
                raise columns.error(path.key)
            if obstacle == _TRAPPED:
                raise SamplerError("the system has a state with no way out; use solve --importance")
            if path.steps[0] >= budget.max_steps:
                remedy = "give --times, as it is seldom all repaired" if time == math.inf else ""
                raise SamplerError(
                    f"a path of the system is longer than {budget.max_steps:,} steps; "
                    f"raise --max-steps, or {remedy or 'ask at an earlier time'}"
                )

    until, deadline = 0, monotonic() + (seconds or math.inf)
    with worker_threads(budget.threads or cores()) as submit:
        while until * _BATCHES < steps and (work[:, 0] < quotas).any():
            until = math.ceil(min(until + _ROUND, steps / _BATCHES))
            for future in [submit(extend, i, until) for i in range(_BATCHES)]:
                future.result()
            if monotonic() > deadline:
                break
    rows = [_row(name, sums[:, 0, i], sums[:, 1, i].sum(0)) for i, name in enumerate(shares)]
    rows.sort(key=lambda x: np.nan_to_num(-x.fussell_vesely.mean, nan=math.inf))
    return EstimatedImportance(time, tuple(rows), *map(int, work.sum(0)))


def _figures(table: Floats) -> Floats:
    """Birnbaum, Fussell-Vesely, ``Q1 / Q`` and ``Q0 / Q``. The last axis has the four times."""
    both, masked, spared, neither = table.T
    failed, down = both + masked, both + spared
    q, q1, q0 = down / table.sum(-1), both / failed, spared / (spared + neither)
    return np.array([q1 - q0, failed * (q1 - q0) / down, q1 / q, q0 / q]).T


def _row(name: str, batches: Floats, squares: Floats) -> Row:
    """A time has ``sum**2 / squares`` effective hits (Kish), each of size ``squares / sum``. An
    outcome may not have shown, so the interval allows for three more in each: the rule of three."""
    total = batches.sum(0)
    sizes = squares / np.where(total > 0, total, 1)
    hits = np.divide(total, sizes, out=np.zeros(4), where=squares > 1e-300).round(6)
    if min(hits[0], hits[2:].max()) < _LEAST_HITS:
        unknown = Estimated(math.nan, math.nan, math.nan)
        return Row(name, unknown, unknown, unknown, unknown, int(hits[0]))
    means = _figures(total)
    more = np.diag(3 * np.maximum(sizes * (hits < _LEAST_HITS), sizes[0]))
    unseen = ((_figures(total + more) - means) ** 2).sum(0)
    margins = np.sqrt(_STUDENT**2 * (_BATCHES - 1) * _figures(total - batches).var(0) + unseen)
    ends = means[:, None] + np.outer(margins, [0, -1, 1])
    ends[:2], ends[2:] = np.minimum(ends[:2], 1), np.maximum(ends[2:], 0)
    with np.errstate(divide="ignore"):
        ends[3] = 1 / ends[3, [0, 2, 1]]
    birnbaum, share, worse, better = (Estimated(*x) for x in ends.tolist())
    return Row(name, birnbaum, share, worse, better, int(hits[0]))


class _Path(NamedTuple):
    """The one that is under way, between two calls of `_walk`."""

    steps: Ints
    stream: Any
    key: Ints
    reals: Floats  # the likelihood ratio; the probability of biasing, given the path; the time
    table: Floats  # a row for each unit


@kernel
def _walk(
    machine: Machine, code: int, start: Ints, time: float, path: _Path, records: Ints, spare: Ints,
    sums: Floats, work: Ints, limits: tuple[int, int, int, int, int],
) -> int:  # fmt: skip
    """Add the tables of paths and their squares to `sums`, and the numbers of paths and steps to
    `work`. Return the obstacle, or 0. `code` computes whether it is down, and the failed shares."""
    (paths, until, max_steps, seed, batch), key, table = limits, path.key, path.table
    values, places = np.zeros(len(table) + 1, np.int64), np.zeros(len(table) + 1, np.int64)
    for i in range(len(values)):
        places[i] = address(values, i)
    state, weight, biased, now = path.stream[0], path.reals[0], path.reals[1], path.reals[2]
    for _ in range(_ROUND):
        if path.steps[0] == 0:
            if work[0] >= paths or work[1] >= until:
                break
            state, weight, now = stream(seed, work[0] * _BATCHES + batch), 1.0, 0.0
            biased = 1.0 if time == math.inf else 0.0
            for j in range(len(key)):
                key[j] = start[j]
        elif path.steps[0] >= max_steps:
            break
        count = moves(machine, address(key, 0), records, 0, spare, False)
        if count < 0 or (count == 0 and time == math.inf):
            return count if count else _TRAPPED
        total = 0.0
        for k in range(count):
            total += real(records[k, WEIGHT])
        if time == math.inf:
            earned, is_over = weight / total, False
        else:
            state, wait = exponential(state)
            now += wait / total if count else math.inf
            earned, is_over = 1.0 if now > time else 0.0, now > time
        if earned > 0.0:
            if call(code, address(key, 0), 1, address(places, 0)) >= 0:
                return _BAD_VALUE
            for i in range(len(table)):
                table[i, 1 - values[0]] += earned * real(values[i + 1])
                table[i, 3 - values[0]] += earned * (1 - real(values[i + 1]))
        if not is_over:
            state, u = uniform(state)
            biased, k, q = biased * (1 - _STOP), -1, 0.0
            true, flat = (1 - biased / 2) / total, biased / 2 / count
            while u >= 0.0 and k < count - 1:
                k += 1
                q = true * real(records[k, WEIGHT]) + flat
                u -= q
            p = real(records[k, WEIGHT]) / total
            weight, biased = weight * p / q, biased * (p + 1 / count) / 2 / q
            biased = biased if biased > 1e-30 else 0.0  # subnormal numbers are slow
            is_over = time == math.inf
            for j in range(len(key)):
                key[j] = records[k, machine.width - machine.words + j]
                is_over = is_over and key[j] == start[j]
        path.steps[0], work[1] = path.steps[0] + 1, work[1] + 1
        if is_over:
            path.steps[0], work[0] = 0, work[0] + 1
            for i in range(len(table)):
                for j in range(4):
                    sums[0, i, j] += table[i, j]
                    sums[1, i, j] += table[i, j] * table[i, j]
                    table[i, j] = 0.0
    path.stream[0], path.reals[0], path.reals[1], path.reals[2] = state, weight, biased, now
    return 0
