"""Defensive mixtures of the proposed and the true distributions of a process's clocks.

A proposed density ``g`` is *heavy* if the ratio to the true one, ``f / g``, has a large second
moment. Lifetimes of hours that stand in for years are heavy, and are just what a race against a
repair needs. But wherever the years themselves count, their paths are never drawn, and no error bar
shows it. So a heavy proposal is not used as it is:

- Where all running clocks are exponential and there is no horizon, the proposal only chooses the
  event, and is mixed with the true and an even choice. The stay has its true distribution.
- Elsewhere a share ``a`` of the draws comes from the true distribution. The ratio is then
  ``f / (a f + (1 - a) g)``, which is at most ``1 / a``. The share is large in a *quiet* state,
  whose true stay outlasts the proposed clocks.

Over many draws even those weights decay. A *dilution* divides the rate of proposed draws.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv.linalg import matrices
from sparsezv.runtime.types import Floats, Ints, Mask, Records, Sparse

from ..distributions import LEAST, Distribution
from ..tabulated import Tables, tabulate
from .walk import IMPOSSIBLE, SLOT, UNWEIGHED, Events

_HEAVY = 4.0  # the second moment of one ratio, which leaves a quarter of the paths effective
_QUIET = 10.0  # heuristic: the ratio of the survivals to the median stay
_IN_A_RACE, _IF_QUIET = 0.2, 0.8  # heuristic: that all clocks drawn in a state are true
_JUMPS = 0.8, 0.1  # heuristic: the shares of the proposed and of an even choice of event
_FACTS = np.dtype(
    [("is_heavy", bool), ("median", float), ("rate", float), ("proposed_rate", float)]
)
_NEVER = -21.0  # log(g / f), below which g is as good as zero: 1e-9, as the tables' error
_EDGES = np.append(2.0 ** -np.arange(54, 8, -0.25), np.linspace(2.0**-8, 0.5, 256))  # of a tail


class Clock(NamedTuple):
    dist: Distribution
    proposed_dist: Distribution
    routing: Sparse
    proposed_routing: Sparse
    speed: Floats

    @property
    def is_changed(self) -> bool:
        return self.dist.frozen is not self.proposed_dist.frozen

    def unchanged(self) -> "Clock":
        return self._replace(proposed_dist=self.dist, proposed_routing=self.routing)


def _log_ratios(own: Distribution, proposed: Distribution) -> tuple[Tables, bool]:
    """``log(g / f)`` for the survival and the density; and whether `proposed` is heavy."""
    dists, middles = (own, proposed), (_EDGES[1:] + _EDGES[:-1]) / 2
    low, high = (
        extreme(float(dist.tables.at(k, np.array([LEAST]))[0]) for dist in dists)
        for k, extreme in enumerate([min, max])
    )
    times = np.array([own.tables.at(k, middles) for k in (0, 1)])

    def log_ratio(method: str, t: Floats) -> Floats:
        with np.errstate(all="ignore"):
            f, g = (getattr(dist.frozen, method)(t) for dist in dists)
            return np.asarray(np.clip(np.nan_to_num(g - f), _NEVER, IMPOSSIBLE))

    def cdf(t: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray((own.frozen.cdf(t) + proposed.frozen.cdf(t)) / 2)

    inside = np.nextafter(low, high), np.nextafter(high, low)
    tables = Tables.joined(
        [
            tabulate(partial(log_ratio, method), *inside, cdf=cdf, probes=times.ravel())
            for method in ("logsf", "logpdf")
        ]
    )
    return tables, bool((np.exp(-tables.at(1, times)) @ np.diff(_EDGES)).sum() > _HEAVY)


class Mixtures:
    """The events in the form for kernels, with the heavy proposals diluted to any degree."""

    def __init__(self, clocks: Sequence[Clock], horizon: float) -> None:
        self._clocks, self._horizon = clocks, horizon
        self._tables, self._slots, self._facts = _by_event(clocks)
        self.is_heavy = bool(self._facts["is_heavy"].any())

    def diluted(self, dilution: float = 1.0) -> Events:
        clocks, n = self._clocks, self._clocks[0].speed.size
        own, proposed = (sp.vstack([clock[i] for clock in clocks], format="csr") for i in (2, 3))
        rows = np.flatnonzero(np.diff(own.indptr))
        rows = rows[np.argsort(rows % n, kind="stable")]
        events, x = np.divmod(rows, n)
        slots, facts, factors = self._slots[events], self._facts[events], np.ones(own.shape[0])
        slots["route"], slots["routes"] = proposed.indptr[rows], np.diff(proposed.indptr)[rows]
        slots["speed"] = np.concatenate([clock.speed for clock in clocks])[rows]
        if facts["is_heavy"].any():
            _mix(slots, facts, x, self._tables, self._horizon, dilution)
            if self._horizon == np.inf:
                factors[rows] = _choose_jumps(slots, facts, x, dilution)
        with np.errstate(divide="ignore"):
            slots["pace"] = 1 / slots["speed"]
        ratios = matrices.values_on(proposed, own) / proposed.data
        ratios *= factors[matrices.entry_rows(proposed)]
        indptr = np.append(0, np.bincount(x, minlength=n).cumsum())
        targets = proposed.indices.astype(np.uint64)
        is_weighed = bool((slots["share"] != UNWEIGHED).any())
        return Events(
            self._tables, len(clocks), is_weighed, indptr, slots, targets, proposed.data, ratios
        )


def _by_event(clocks: Sequence[Clock]) -> tuple[Tables, Records, Records]:
    """The tables; and for each event, what all its slots have in common, and its `_FACTS`."""
    slots, facts = np.zeros(len(clocks), SLOT), np.zeros(len(clocks), _FACTS)
    pairs, log_ratios = dict[int, tuple[int, Tables]](), cache(_log_ratios)

    def place(pair: Tables) -> int:
        return pairs.setdefault(id(pair), (2 * len(pairs), pair))[0]

    for e, clock in enumerate(clocks):
        slot, (dist, proposed), is_heavy = slots[e], clock[:2], False
        slot["event"], slot["own"], slot["proposed"] = e, place(dist.tables), place(proposed.tables)
        slot["share"] = UNWEIGHED
        slot["is_constant"], slot["forgets"] = not dist.frozen, dist.rate > 0
        if clock.is_changed:
            ratios, is_heavy = log_ratios(dist, proposed)
            slot["ratios"], slot["share"] = place(ratios), 0.0
            slot["restarts"] = dist.rate > 0 and (is_heavy or proposed.rate > 0)
        facts[e] = is_heavy, dist.median, dist.rate, proposed.rate
    return Tables.joined([pair for _, pair in pairs.values()]), slots, facts


def _over_state(x: Ints, values: Floats | Mask) -> Floats:
    """For each slot, the sum over the slots of its state `x`."""
    return np.asarray(np.bincount(x, values)[x], float)


def _mix(
    slots: Records, facts: Records, x: Ints, tables: Tables, horizon: float, dilution: float
) -> None:
    """Set the share of true draws for each heavy slot."""
    heavy, speed, runs = facts["is_heavy"], slots["speed"], slots["speed"] > 0
    stay, outlasts = np.full(x.max() + 1, horizon), np.zeros(x.size)
    np.minimum.at(stay, x[runs], facts["median"][runs] / speed[runs])
    for k in np.unique(slots["ratios"][heavy]):
        chosen = heavy & runs & (slots["ratios"] == k)
        outlasts[chosen] = -tables.at(int(k), stay[x[chosen]] * speed[chosen])
    all_true = np.where(_over_state(x, outlasts) > np.log(_QUIET), _IF_QUIET, _IN_A_RACE)
    slots["share"][heavy] = all_true[heavy] ** (1 / (dilution * _over_state(x, heavy)[heavy]))


def _choose_jumps(slots: Records, facts: Records, x: Ints, dilution: float) -> Floats:
    """In the states of exponential clocks, set speeds that keep the true total rate. Return the
    likelihood ratio of each slot's firing."""
    runs, ratios = slots["speed"] > 0, np.ones(x.size)
    ages = runs & ((facts["rate"] == 0) | (facts["proposed_rate"] == 0))
    chosen = runs & (_over_state(x, ages) == 0) & (_over_state(x, runs & facts["is_heavy"]) > 0)
    x, facts, speed = x[chosen], facts[chosen], slots["speed"][chosen]
    true = facts["rate"] * speed
    kernels = facts["proposed_rate"] * speed, np.ones(x.size), true
    shares = np.divide(_JUMPS, dilution)
    probs = np.dot([*shares, 1 - shares.sum()], [k / _over_state(x, k) for k in kernels])
    rates = probs * _over_state(x, true)
    slots["speed"][chosen], slots["share"][chosen] = rates / facts["proposed_rate"], UNWEIGHED
    ratios[chosen] = true / rates
    return ratios
