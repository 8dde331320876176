"""Upper bounds on the mean time until a repairable model is at its start again, by stochastic
comparison with queues and with birth and death chains.

A *job* is a failed unit that will be repaired, or a failure that recovers by itself. It needs a
random amount of work, of mean ``m``, from the crews of one queue. A queue with ``n`` jobs and ``c``
crews gives each a share of a crew, at most 1, and the shares sum to ``min(n, c)`` or more. A whole
crew does at least one unit of work in a unit of time. The model is at *rest* when no job is being
worked on: none is left, or all are deferred. Of failures, only upper bounds on the rates are used.
So all that follows still holds if some failures are suppressed.

The time until rest, from the work in hand
------------------------------------------

Thin each kind of failure out of a Poisson stream at its rate at rest, and a remainder. The first
job of a failure from that stream is *ordinary*. All others are *extra*: those present at time 0,
further units lost at once, the jobs of the remainder, and all jobs of a queue that may stand still
while others work, or whose amounts of work depend on one another.

Beside each queue, run a virtual one that starts empty. It takes every point of the streams as a job
with the same work, and serves all its ``N`` jobs at once. It also has a backlog ``B``, which grows
at the rate ``(N - c)+``, and falls at the rate 1 while ``N = 0``. It is *idle* when ``N = B = 0``.
In the long run ``N`` is Poisson, with the load as its mean, and ``B`` falls by as much as it grows.
So the queue is idle for the share ``P(N = 0) - E (N - c)+`` of the time, if that is positive. That
is ``1 - load`` for one crew, and ``exp(-load)`` for unlimited crews. The virtual queues are
independent, so all are idle for the product ``p`` of these shares. Their busy periods begin at a
constant rate in idle time, and last ``1 / p - 1`` for each unit of it. Hence for the time ``T``
until rest, and the time ``I`` before it in which all are idle, ``E T <= E I / p``.

Let ``D`` sum, over the real jobs of a queue, the work by which each is behind its virtual twin, if
it is; an extra job is behind by all its work. Between arrivals of extra jobs, ``D`` grows at most
at the rate ``(jobs in both queues) - min(n, c) <= (N - c)+``. While ``N = 0`` it is all the work in
hand, and falls at the rate 1 or more until it is 0. (In a queue with only extra jobs, nothing
else raises ``D`` or ``B``, even if it stands still.) So ``(D - B)+`` grows only by extra jobs, and
throughout ``I`` it falls at the rate 1 or more in some queue. Thus ``I`` is at most the extra work
up to ``T``.

A remainder has a rate only while certain jobs are present, and then crews work on them or on those
that are ahead of them. So its rate is at most a slope times the number of such crews. Choose
weights ``w >= m`` such that ``w - m`` covers the weight of all that arrives in this way during the
work ``m`` on a job. Then the mean extra work is at most ``W + r E T``. Here ``W`` is the weight in
hand, and ``r`` the rate at which the streams bring ``w`` for an extra job and ``w - m`` for an
ordinary one. If ``r < p``, then ``E T <= W / (p - r)``. (Apply all this to ``min(T, t)``, whose
mean is finite, and let ``t`` grow.) The same holds with the streams at their greatest rates and no
remainder, or with all jobs extra and ``p = 1``. These are tried where the first choice does badly.

The time until rest, from a count
---------------------------------

Let the *level* count the phases of repair that are left. Off rest it falls at a rate of at least
``d(level)``, and each kind of failure raises it by at most so much, at a rate of at most so much.
Let ``G`` be the mean time to 0 in the chain that has just these moves, and falls by 1. ``G``
increases, so ``G(level)`` has a drift of -1 or less, and bounds ``E T`` by Dynkin's formula. This
holds under any load (Muntz, de Souza e Silva and Gail, 1989).

From rest to the start
----------------------

Let ``R`` bound the time until rest. Rest is the start unless something *lingers*: a unit that has
aged, is never repaired, or is deferred. Such things begin at a rate of at most ``u``. If ``M``
bounds the time from any state of rest to the end, the whole time is at most ``R + M`` where
something lingers, and ``R + M min(1, u R)`` elsewhere. The chance that nothing begins before rest
is also at least ``exp(-u R)``, by Jensen's inequality in the model with those moves suppressed; and
at least the chance that the level falls all the way before any other move.

If only ages linger, an aged unit may be taken as a job with a crew of its own, so that rest is the
start. Its failure is an extra job, which keeps the virtual queues independent. That suits few
phases. For many, or if ageing pauses off rest, let the level count the phases of life left to the
aged units, and watch the model only at rest. Each unit of time there brings spells of repair of
mean length ``s`` or less in all. So the rate at which units leave their first phase is at most
``u (1 + s)``. The level falls at the rate ``d(level)``, and with a chance of ``q`` or more, as just
found, no unit leaves its first phase in the spell that may follow. Take ``G`` for the rates ``u``
up and ``q d / (1 + s)`` down. As ``d`` does not fall with the level, ``G`` is concave, so several
rises in one spell add no more than each would alone. Hence its drift is ``-(1 + s)`` or less, and
``M`` is its greatest value.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse, special

from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.expressions.typed import apply
from sparsezv.runtime.types import Floats, Ints, Mask

ENDLESS = 1e295  # stands for no bound, as does all from 1e290 on
_MAX_TIME = 1e290
#: Relative. It covers the rounding of the rates, and of sums of up to a million terms of one sign.
ROUNDING = 1e-9
_MAX_LEVELS, _MAX_TERMS = 100_000, 10**8  # of a count; they keep its recurrence under a second
#: The weights are iterated so often, towards a fixed point that is raised by so much. The first
#: trades time for the reach of slopes near their limit; the second, tightness for iterations.
_ITERATIONS, _MARGIN = 200, 1e-3
_MAX_CUT = 8  # parts that are picked one by one, each by an enclosure; trades time for tightness
_TIGHT = 2.0  # a bound within this factor of the work in hand leaves little for a count to gain

#: The sum of what the names count, each times its weight.
Linear: TypeAlias = Callable[[Mapping[str, float]], Expression]
#: Whether a condition is proved to hold when some parts have no working unit. Each column of the
#: argument is a set of parts.
Holds: TypeAlias = Callable[[Mask], Mask]


@dataclass(frozen=True, eq=False)
class Queue:
    crews: float = math.inf
    copies: int = 1
    is_extra: bool = False  # it may stand while others work, or its jobs may end together


class Job(NamedTuple):
    """A kind of job. `slots` has the name that counts each phase, with the mean work left."""

    queue: Queue
    most: int
    slots: Mapping[str, float]
    pace: Floats  # the least rate of a phase, with at most `levels` jobs in the model


class Failure(NamedTuple):
    """A kind of failure. Names that are not those of jobs bring no work."""

    rates: Floats  # the greatest, with at most `levels` jobs of the kinds that it depends on
    first: str | None
    more: Sequence[tuple[float, Mapping[str, int]]] = ()  # at most such a chance of so many more
    ahead: Collection[str] = ()  # of k such jobs, at least min(k, crews) crews work on these
    crews: float = math.inf

    @property
    def worst(self) -> Counter[str]:
        return sum((Counter(x) for _, x in self.more), Counter([self.first] if self.first else []))


class Life(NamedTuple):
    """Units that age, and whose failures are the jobs `name`."""

    name: str
    units: int
    onset: float  # the greatest rate at which one of them leaves its first phase
    pace: float  # the least rate of a later phase, at rest
    left: Sequence[float]  # the greatest mean life from each later phase on, at rest or not


class Wear(NamedTuple):
    """Units that may wear out."""

    units: int
    phases: int  # of a life
    pace: float  # the least rate at which they pass a phase, while one of them works
    repair: float  # the greatest rate at which one is repaired


def levels_to(most: int) -> Floats:
    """The numbers of jobs for which rates are bounded: all up to 8, then a quarter apart."""
    found = [0]
    while found[-1] < max(most, 1):
        found.append(min(found[-1] + max(found[-1] // 4, 1), max(most, 1)))
    return np.array(found, float)


class Repairs:
    """Bounds the mean time until rest. `levels` must reach the greatest number of jobs."""

    def __init__(self, jobs: Mapping[str, Job], failures: Sequence[Failure], levels: Floats):
        self.jobs, self.levels = jobs, levels
        self.failures = [x for x in failures if x.rates[-1]]
        self._work = np.array([next(iter(x.slots.values())) for x in jobs.values()])
        with np.errstate(all="ignore"):
            scales = self._scales(with_slopes=True)
            if not (scales <= _TIGHT).all() and any(x.ahead for x in failures):
                scales = min(scales, self._scales(with_slopes=False), key=lambda x: x @ self._work)
            self.is_tight = bool((scales <= _TIGHT).all())
            self._times = None if self.is_tight else self._by_count()
        is_finite = (scales * np.maximum(self._work, 1) < _MAX_TIME).all()
        self._scale_of = dict(zip(jobs, scales.tolist(), strict=True)) if is_finite else None

    def time(self, linear: Linear) -> Expression:
        bounds = [typed.number(ENDLESS)]
        if (scales := self._scale_of) is not None:
            jobs = self.jobs.items()
            bounds.append(linear({y: w * scales[k] for k, x in jobs for y, w in x.slots.items()}))
        if (times := self._times) is not None:
            level = linear(
                {y: len(x.slots) - i for x in self.jobs.values() for i, y in enumerate(x.slots)}
            )
            steps = [int(x) for x in levels_to(len(times) - 1)[:-1]]
            cases = [y for x in steps for y in (apply("<=", level, x), float(times[x]))]
            bounds.append(apply("?", *cases, float(times[-1])))
        return apply("min", *bounds)

    def time_with(self, counts: Mapping[str, int], total: float = math.inf) -> float:
        """In any state with at most so many jobs of each kind, and in all."""
        found = [(k, x, min(counts[k], x.most)) for k in counts if (x := self.jobs.get(k))]
        time = math.inf if found else 0.0
        if (scales := self._scale_of) is not None:
            each = [(n, scales[k] * max(x.slots.values())) for k, x, n in found]
            time = min(sum(n * w for n, w in each), total * max((w for _, w in each), default=1.0))
        if self._times is not None:
            time = min(time, float(self._times[self._level(counts, total)]))
        return time

    def calm(self, counts: Mapping[str, int], rate: float, total: float = math.inf) -> float:
        """From such a state, the least chance of rest before a move that has at most this rate."""
        if not rate:
            return 1.0
        straight = 0.0
        if (falls := self._falls) is not None:
            falls = falls[1 : self._level(counts, total) + 1]
            others = rate + sum(x.rates[-1] for x in self.failures)
            straight = float(np.prod(falls / (falls + others) / (1 + ROUNDING)))
        return max(straight, math.exp(-rate * self.time_with(counts, total) * (1 + ROUNDING)))

    def rate_into(self, names: Collection[str]) -> float:
        """The greatest rate of the failures that may strike any of these."""
        return float(sum(x.rates[-1] for x in self.failures if any(y in names for y in x.worst)))

    def _scales(self, with_slopes: bool) -> Floats:
        """For each job, ``w / m / (p - r)``. Without slopes, the streams have the top rates."""
        index, work = {name: i for i, name in enumerate(self.jobs)}, self._work
        shape = len(self.failures), len(work)
        rates = np.array([x.rates[0 if with_slopes else -1] for x in self.failures])

        def matrix(row: Callable[[Failure], list[tuple[str | None, float]]]) -> sparse.csr_array:
            entries = [
                (i, index[k], n)
                for i, x in enumerate(self.failures)
                for k, n in row(x)
                if k in index
            ]
            rows, columns, values = np.array(entries).reshape(-1, 3).T
            return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape)

        def slopes(x: Failure) -> list[tuple[str | None, float]]:
            if not (x.ahead and with_slopes):
                return []
            rise = (x.rates[1:] * (1 + ROUNDING) - x.rates[0]).clip(0)
            slope = float((rise / np.minimum(self.levels[:-1] + 1, x.crews)).max())
            return [(name, slope) for name in x.ahead]

        first, induced = matrix(lambda x: [(x.first, 1.0)]), matrix(slopes).T
        brought = first + matrix(lambda x: [(k, p * n) for p, y in x.more for k, n in y.items()])
        weights = work
        for _ in range(_ITERATIONS):
            rise = work * (induced @ (brought @ weights))
            if (weights >= work + rise * (1 + ROUNDING)).all():
                break
            weights = work + rise * (1 + _MARGIN) + work * ROUNDING
        else:
            return np.full(len(work), math.inf)
        loads = dict[Queue, float]()
        for job, load in zip(self.jobs.values(), (rates @ first * work).tolist(), strict=True):
            if not job.queue.is_extra:
                loads[job.queue] = loads.get(job.queue, 0.0) + load
        idle = math.prod(_idle(load / x.copies, x.crews) ** x.copies for x, load in loads.items())
        load = float(rates @ (brought @ weights))
        room = idle * (1 - ROUNDING) - (load * (1 + ROUNDING) - sum(loads.values()))
        if not room > 0 and load < 1 - ROUNDING:  # call all jobs extra
            room = 1 - load * (1 + ROUNDING)
        return weights / work / room if room > 0 else np.full(len(work), math.inf)

    def _level(self, counts: Mapping[str, int], total: float = math.inf) -> int:
        each = [(min(counts[k], x.most), len(x.slots)) for k in counts if (x := self.jobs.get(k))]
        return int(min(sum(n * k for n, k in each), total * max((k for _, k in each), default=1)))

    def _rows(self, top: int) -> Ints:
        """For each level of the count, the first of `levels` that covers it."""
        return np.searchsorted(self.levels[:-1], np.arange(top + 1))

    @cached_property
    def _falls(self) -> Floats | None:
        """The least rate at which each level falls."""
        jobs = self.jobs.values()
        if not 0 < (top := sum(x.most * len(x.slots) for x in jobs)) <= _MAX_LEVELS:
            return None
        crews = min(1 if x.queue.is_extra else x.queue.crews for x in jobs)
        busy = np.minimum(np.ceil(np.arange(top + 1) / max(len(x.slots) for x in jobs)), crews)
        return np.asarray(busy * np.min([x.pace for x in jobs], axis=0)[self._rows(top)])

    def _by_count(self) -> Floats | None:
        if (falls := self._falls) is None:
            return None
        rises = dict[int, Floats]()
        for x in self.failures:
            chance = min(sum(p for p, _ in x.more), 1.0)
            for counts, share in (x._replace(more=()).worst, 1 - chance), (x.worst, chance):
                if share and (step := self._level(counts)):
                    rises[step] = rises.get(step, 0.0) + share * x.rates
        return _passage_times(falls, rises, self._rows(len(falls) - 1))


def _idle(load: float, crews: float) -> float:
    """A lower bound on the share of the time in which a virtual queue is idle."""
    load *= 1 + ROUNDING
    if not load < min(crews, 700):  # from there on, the share is below the range of a double
        return 0.0
    empty = math.exp(-load) * (1 - 2.0**-50)  # rounded down, as it is raised to a power
    if crews == math.inf:
        return empty
    # E (N - c)+ = load P(N >= c) - c P(N > c)
    beyond = load * special.gammainc(crews, load), crews * special.gammainc(crews + 1, load)
    return max(float(empty - beyond[0] * (1 + ROUNDING) + beyond[1]), 0.0)


def _passage_times(
    falls: Floats, rises: Mapping[int, Floats | float], rows: Ints | None = None
) -> Floats | None:
    """The mean time to 0 from each level of a chain that falls by 1 at the rates `falls`, and rises
    by each key of `rises` at its rate, up to the top. Where rates differ by level, `rows` picks
    among them. None if a time is too long for a double."""
    top, reach = len(falls) - 1, max(rises, default=1)
    if top * reach > _MAX_TERMS or not (falls[1:] > 0).all():
        return None
    picked = np.zeros(top + 1, int) if rows is None else rows
    beyond = np.zeros((picked.max() + 1, reach))  # the rates of rises by more than each index
    for size, rate in rises.items():
        beyond[:, :size] += np.reshape(rate, (-1, 1))[: len(beyond)]
    steps = np.zeros(top + 1 + reach)  # from each level to the next below
    with np.errstate(all="ignore"):
        for level in range(top, 0, -1):
            ahead = beyond[picked[level]] @ steps[level + 1 : level + 1 + reach]
            steps[level] = (1 + ROUNDING) * (1 + ahead) / falls[level]
            if not steps[level] < _MAX_TIME:
                return None
    return np.cumsum(steps[: top + 1])


def time_to_wear_out(parts: Sequence[Wear], holds: Holds) -> float:
    """Bounds the mean time until a condition holds, by that until a cut set of `parts` has failed.

    The level counts the phases of life left to the set. The sets tried are each part alone, and one
    minimal set that is found greedily, with parts that are never repaired and fail soon first.
    The level falls at a constant rate, so its mean time to 0 is concave, and repairs that come
    together, as at an inspection, add no more than each would alone."""

    def time(cut: Sequence[int]) -> float:
        steps = sum(parts[i].units * parts[i].phases for i in cut)
        pace, rises = min((parts[i].pace for i in cut), default=1.0), dict[int, float]()
        for x in (parts[i] for i in cut if parts[i].repair):
            rises[x.phases] = rises.get(x.phases, 0.0) + x.units * x.repair
        if not rises:
            return steps / pace
        times = _passage_times(np.full(steps + 1, pace), rises) if steps <= _MAX_LEVELS else None
        return math.inf if times is None else float(times[-1])

    def cost(i: int) -> tuple[float, float]:
        x = parts[i]
        return x.units * math.log1p(x.repair / x.pace), x.units * x.phases / x.pace

    order = sorted((i for i, x in enumerate(parts) if x.pace > 0), key=cost)
    alone = np.arange(len(parts))[:, None] == np.array(order, int)
    found = [time([i]) for i, is_cut in zip(order, holds(alone), strict=True) if is_cut]
    cut = list[int]()
    while True:  # the last part of the shortest prefix that completes the set is needed in it
        worn = np.zeros((len(parts), len(order) + 1), np.bool_)
        worn[order], worn[cut] = ~np.tri(len(order), len(order) + 1, dtype=np.bool_), True
        if not (met := holds(worn)).any():
            return min(found, default=math.inf)
        if not (length := int(met.argmax())):
            return min([*found, time(cut)])
        if len(cut) == _MAX_CUT:
            return min([*found, time([*cut, *order[:length]])])
        cut, order = [*cut, order[length - 1]], order[: length - 1]


def time_to_rejuvenate(repairs: Repairs, lives: Sequence[Life]) -> float:
    """Bounds the mean time from rest to the start, if only ages linger."""
    return min(_ages_as_jobs(repairs, lives), _ages_by_count(repairs, lives))


def _ages_as_jobs(repairs: Repairs, lives: Sequence[Life]) -> float:
    ones, names = np.ones_like(repairs.levels), {x.name for x in lives}
    failures = [
        x._replace(first=None, more=[(1.0, {x.first: 1}), *x.more]) if x.first in names else x
        for x in repairs.failures
    ]
    ages = dict[str, Job]()
    for x in lives:
        slots = {str(i): time for i, time in enumerate(x.left)}
        ages[name := f'"{x.name}" aged'] = Job(Queue(), x.units, slots, 0 * ones)
        failures.append(Failure(x.onset * ones, name))
    whole = Repairs({**repairs.jobs, **ages}, failures, repairs.levels)
    return whole.time_with({name: x.most for name, x in ages.items()})


def _ages_by_count(repairs: Repairs, lives: Sequence[Life]) -> float:
    spells = [(float(x.rates[0]), repairs.time_with(x.worst)) for x in repairs.failures]
    onset, longest = sum(x.onset for x in lives), max(len(x.left) for x in lives)
    if (top := sum(x.units * len(x.left) for x in lives)) > _MAX_LEVELS:
        return math.inf
    quiet = min((repairs.calm(x.worst, onset) for x in repairs.failures), default=1.0)
    pace = min(x.pace for x in lives) * quiet / (1 + sum(rate * time for rate, time in spells))
    rises = dict[int, float]()
    for x in lives:
        rises[len(x.left)] = rises.get(len(x.left), 0.0) + x.onset
    times = _passage_times(np.ceil(np.arange(top + 1) / longest) * pace, rises)
    return math.inf if times is None else float(times[-1])


def whole_time(
    until_rest: Expression, lingers: Expression, onset: float, from_rest: float, at_most: float
) -> Expression | None:
    """`onset` is the greatest rate at which something begins to linger, and `at_most` is a bound
    for all states."""
    time, from_rest = until_rest, min(from_rest, at_most)
    if lingers != typed.FALSE:
        chance = apply("?", lingers, 1.0, apply("min", 1.0, apply("*", until_rest, onset)))
        time = apply("+", time, apply("*", chance, min(from_rest, ENDLESS)))
        time = time if from_rest < _MAX_TIME else typed.number(ENDLESS)
    time = apply("*", apply("min", time, min(at_most, ENDLESS)), 1 + ROUNDING)
    return None if time.op == "number" and time.value >= _MAX_TIME else time
