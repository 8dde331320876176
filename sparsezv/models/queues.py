"""Importance sampling of the Lindley recursion of a GI/GI/1 queue, by exponential tilting.

They follow ``X' = max(0, X + Z)``, where ``Z`` is a service time less an interarrival time. Let
``phi(theta) = E exp(theta Z)``. Tilting both distributions by ``theta`` gives a step the likelihood
ratio ``phi(theta) exp(-theta Z)``.

The exponential cost is Example 17 of Awad, Glynn and Rubinstein. With ``F`` the distribution of
``Z``, and the approximation ``u(x) = c0 exp(theta x)`` but ``u(0) = 1``, a step from ``x`` has the
distribution::

    u(max(0, x + z)) F(dz) / m0(x),    m0(x) = u(x) phi (1 - G(-x)) + F(-x)

where ``G`` is the tilt of ``F``. Their Example 21 bounds the second moment.
"""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from sparsezv.errors import InputError, positive_number
from sparsezv.measures import check_time
from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.types import Floats
from sparsezv.sampling.experiment import SLICE, Experiment, in_slices
from sparsezv.sampling.sampler import Sampler
from sparsezv.sampling.streams import Word, stream, uniform
from sparsezv.sampling.tally import Samples

from .distributions import draw
from .tabulated import Tables, convolved, tabulate, value
from .tilts import Tilt, Tiltable

__all__ = ["Queue"]

_G, _F = 4, 5  # the tables of ``G(-x)`` and ``F(-x)``, after the quantiles of the tilt
_FAINT = 1e-6  # of the cost so far: below this, Russian roulette adds next to no variance


class Queue:
    """Each time is a frozen continuous distribution from scipy.stats, or a constant number."""

    def __init__(self, *, interarrival: Any, service: Any) -> None:
        self._arrivals = Tiltable(interarrival, "interarrival")
        self._service = Tiltable(service, "service")
        if not self._service.mean < self._arrivals.mean:
            raise InputError(
                f"the queue is unstable: the mean service time {self._service.mean:g} is not below "
                f"the mean interarrival time {self._arrivals.mean:g}"
            )

    def _log_phi(self, theta: float) -> float:
        if not self._service.tail_rate:
            raise InputError(
                "the service distribution has no moment generating function: "
                "its tail is heavier than exponential"
            )
        return self._service.log_mgf(theta) + self._arrivals.log_mgf(-theta)

    @cached_property
    def decay_rate(self) -> float:
        """The positive root of ``phi = 1``: the waiting-time tail falls at this rate."""
        from scipy.optimize import brentq

        thetas = np.geomspace(1e-7, 1e4, 150) / self._service.mean
        high = next((theta for theta in thetas if self._log_phi(theta) > 1e-12), None)
        if high is None:
            raise InputError("no service takes longer than an interarrival time, so nobody waits")
        low = high * thetas[0] / thetas[1]
        while low > 1e-9 * high and self._log_phi(low) >= 0:
            low /= 2
        root = (
            float(brentq(lambda x: min(self._log_phi(x), 1.0), low, high, xtol=1e-300))
            if self._log_phi(low) < 0
            else high
        )
        if abs(self._log_phi(root)) > 1e-11:
            raise InputError(
                "the moment generating function of the increments does not come back to 1, "
                "so there is no tilt"
            )
        return root

    def waiting_tail(self, level: float) -> Sampler:
        """For the long-run probability of waiting longer than `level`, by Siegmund's tilt."""
        check_time(level, "level")
        return _passages(self, 0.0, level, -math.inf)

    def overflow(self, level: float, *, start: float = 0.0) -> Sampler:
        """For the probability that, after a customer who waits for `start`, someone waits longer
        than `level` before anyone is served at once."""
        check_time(start, "start")
        return _passages(self, start, positive_number(level, "level"), 0.0)

    def exponential_cost(self, theta: float, *, start: float) -> Sampler:
        """For the mean sum of ``exp(theta * wait)`` over the customers from one who waits for
        `start` to the first who does not wait, guided by the heavy-traffic approximation."""
        return _costs(self, theta, positive_number(start, "start"))

    def second_moment_bound(self, theta: float, *, start: float) -> float:
        """Of that sampler, by a Lyapunov inequality whose constants come from quadrature. It is
        ``inf`` where the inequality has no solution."""
        c0, phi = self._heavy_traffic(theta), math.exp(self._log_phi(theta))
        idle = float(_Increments(self, 0.0).empties(np.zeros(1))[0])
        c1, room = (1 + idle) / (c0 * (1 - phi)), c0 * (1 - phi * phi) - phi * idle
        if room <= 0:
            return math.inf
        c2 = (2 * c1 + phi * idle - (1 - idle * idle) / c0) / room
        return c2 * (c0 * math.exp(theta * positive_number(start, "start"))) ** 2

    def _heavy_traffic(self, theta: float) -> float:
        """``c0`` in the approximation ``c0 exp(theta x)``, from reflected Brownian motion."""
        drift = self._arrivals.mean - self._service.mean
        variance = self._arrivals.variance + self._service.variance
        if not self._log_phi(positive_number(theta, "theta")) < 0:
            raise InputError(
                f"the cost is infinite unless theta is below the decay rate {self.decay_rate:g}"
            )
        if not theta * variance < 2 * drift:
            raise InputError(
                f"the heavy-traffic approximation needs theta below {2 * drift / variance:g}"
            )
        return 1 / (theta * (drift - variance * theta / 2))

    def __repr__(self) -> str:
        return f"Queue(load={self._service.mean / self._arrivals.mean:.4g})"


class _Increments:
    """The distribution of ``Z``, tilted by `theta`."""

    def __init__(self, queue: Queue, theta: float) -> None:
        self._service, self._arrivals = Tilt(queue._service, theta), Tilt(queue._arrivals, -theta)
        self.tables = Tables.joined([self._service.tables, self._arrivals.tables])

    @cached_property
    def _by_spread(self) -> tuple[Tilt, Tables]:
        """The narrower time, and the distribution function of the wider, which is the smoother."""
        narrow, wide = sorted((self._service, self._arrivals), key=lambda x: x.base.variance)
        return narrow, wide.cdf()

    def empties(self, x: Floats) -> Floats:
        """The probability that ``x + Z <= 0``."""
        if not (self._service.base.frozen or self._arrivals.base.frozen):
            return np.asarray(x + self._service.base.mean <= self._arrivals.base.mean, float)
        narrow, cdf = self._by_spread
        if narrow is self._service:
            return 1 - convolved(cdf, x, *narrow.quadrature())
        return convolved(cdf, -x, *narrow.quadrature())

    def empties_table(self) -> Tables:
        typical, longest = self._arrivals.tables.at(1, np.array([0.5, 0.0]))
        low, high = 2.0 ** np.ceil(np.log2([1e-9 * typical, 1.001 * longest]))
        return tabulate(self.empties, low, high, tolerance=1e-7, cdf=lambda x: x / (x + typical))


@inline
def _increment(state: Word, tables: Tables) -> tuple[Word, float]:
    state, service = draw(state, tables, 0)
    state, interarrival = draw(state, tables, 2)
    return state, service - interarrival


class _Walk(NamedTuple):
    tables: Tables
    theta: float
    start: float
    # For a passage:
    level: float = math.inf
    floor: float = 0.0
    # For the cost:
    c0: float = 0.0
    phi: float = 1.0


class _Customers(Experiment):
    blocks = 4096, 65_536

    def __init__(self, walk: _Walk, bits: int = 0) -> None:
        """The values are in units of ``2**bits``."""
        self._walk, self._bits = walk, bits

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        values = np.empty((1, count))
        advance = partial(_paths, self._walk, self._bits, key, first, values[0])
        return Samples(values, self._bits, in_slices(advance, count, max_steps))


def _passages(queue: Queue, start: float, level: float, floor: float) -> Sampler:
    theta = queue.decay_rate
    walk = _Walk(_Increments(queue, theta).tables, theta, float(start), float(level), floor)
    return Sampler._of(_Customers(walk, int(-theta * max(level - start, 0) / math.log(2))))


def _costs(queue: Queue, theta: float, start: float) -> Sampler:
    c0, dists = queue._heavy_traffic(theta), [_Increments(queue, x) for x in (theta, 0.0)]
    tables = Tables.joined([dists[0].tables, *(x.empties_table() for x in dists)])
    phi = math.exp(queue._log_phi(theta))
    return Sampler._of(_Customers(_Walk(tables, float(theta), start, c0=c0, phi=phi)))


@kernel
def _paths(
    walk: _Walk, bits: int, key: int, first: int, values: Floats, done: int, max_steps: int
) -> tuple[int, int]:
    total = 0
    while done < values.size and total < SLICE:
        if walk.c0:
            values[done], steps = _cost(walk, stream(key, first + done), max_steps)
        else:
            values[done], steps = _passage(walk, bits, stream(key, first + done), max_steps)
        if steps > max_steps:
            return -1, total
        done, total = done + 1, total + steps
    return done, total


@inline
def _passage(walk: _Walk, bits: int, state: Word, max_steps: int) -> tuple[float, int]:
    x, steps = walk.start, 0
    while x <= walk.level and steps <= max_steps:
        state, z = _increment(state, walk.tables)
        x, steps = x + z, steps + 1
        if x <= walk.floor:
            return 0.0, steps
    return math.exp(-walk.theta * (x - walk.start) - bits * math.log(2)), steps


@inline
def _cost(walk: _Walk, state: Word, max_steps: int) -> tuple[float, int]:
    tables, x, total, steps, refused = walk.tables, walk.start, 0.0, 0, 0
    cost = math.exp(walk.theta * x)  # times the weight, which alone might underflow
    while max(steps, refused) <= max_steps:
        total, steps = total + cost, steps + 1
        ends = value(tables, _F, x) * math.exp(-walk.theta * x) / walk.c0
        ratio = ends + walk.phi * (1 - value(tables, _G, x))  # m0(x) / u(x)
        state, u = uniform(state)
        if u * ratio < ends:
            return total + cost * ratio * walk.c0, steps
        state, z = _increment(state, tables)
        while x + z <= 0 and refused <= max_steps:
            state, z = _increment(state, tables)
            refused += 1
        x, cost = x + z, cost * ratio
        # Above half the decay rate the tilted walk escapes, so faint paths are ended at random.
        if cost < _FAINT * total:
            state, u = uniform(state)
            if u < 0.5:
                return total, steps
            cost *= 2
    return total, max_steps + 1
