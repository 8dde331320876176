"""The waiting times of a single-server queue with general laws.

They follow ``X' = max(0, X + Z)``, where ``Z`` is a service time less an interarrival time. Let
``phi(theta) = E exp(theta Z)``. Tilting both laws by ``theta`` gives a step the likelihood ratio
``phi(theta) exp(-theta Z)``.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from sparsezv.errors import InputError, positive_number
from sparsezv.measures import check_time
from sparsezv.runtime.types import Floats
from sparsezv.sampling.experiment import Vectorised
from sparsezv.sampling.sampler import Sampler

from .laws import Tilt, Tiltable

__all__ = ["Queue"]


class Queue:
    """Each law is a frozen continuous distribution from scipy.stats, or a number for a constant."""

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
                "the service law has no moment generating function: "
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
        """For the long-run chance of waiting longer than `level`, by Siegmund's tilt."""
        check_time(level, "level")
        return Sampler._of(_Passage(self, 0.0, level, -math.inf))

    def overflow(self, level: float, *, start: float = 0.0) -> Sampler:
        """For the chance that, after a customer who waits for `start`, someone waits longer than
        `level` before anyone is served at once."""
        check_time(start, "start")
        return Sampler._of(_Passage(self, start, positive_number(level, "level"), 0.0))

    def exponential_cost(self, theta: float, *, start: float) -> Sampler:
        """For the mean sum of ``exp(theta * wait)`` over the customers from one who waits for
        `start` to the first who does not wait, guided by the heavy-traffic approximation."""
        return Sampler._of(_Cost(self, theta, positive_number(start, "start")))

    def second_moment_bound(self, theta: float, *, start: float) -> float:
        """Of that sampler, by a Lyapunov inequality whose constants come from quadrature. It is
        ``inf`` where the inequality has no solution."""
        c0, phi = self._heavy_traffic(theta), math.exp(self._log_phi(theta))
        times, masses = self._arrivals.quadrature
        idle = float(masses @ self._service.cdf(times))  # P(Z <= 0)
        c1, room = (1 + idle) / (c0 * (1 - phi)), c0 * (1 - phi * phi) - phi
        if room <= 0:
            return math.inf
        c2 = (2 * c1 + phi * idle - (1 - idle) / c0) / room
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
    def __init__(self, queue: Queue, theta: float) -> None:
        self._service, self._arrivals = Tilt(queue._service, theta), Tilt(queue._arrivals, -theta)

    def draws(self, rng: np.random.Generator) -> "_Supply":
        return _Supply(self._batches(rng))

    def _batches(self, rng: np.random.Generator) -> Iterator[Floats]:
        while True:
            yield self._service.draw(rng, 16_384) - self._arrivals.draw(rng, 16_384)


class _Supply:
    """Hands out draws that are made in bulk, as the last few paths would make SciPy slow."""

    def __init__(self, batches: Iterator[Floats]) -> None:
        self._batches, self._left = batches, np.empty(0)

    def take(self, count: int) -> Floats:
        while self._left.size < count:
            self._left = np.append(self._left, next(self._batches))
        taken, self._left = self._left[:count], self._left[count:]
        return taken


class _Passage(Vectorised):
    def __init__(self, queue: Queue, start: float, level: float, floor: float) -> None:
        self._theta, self._places = queue.decay_rate, (float(start), level, floor)
        self._tilted = _Increments(queue, self._theta)
        self.bits = int(-self._theta * max(level - start, 0) / math.log(2))

    def simulate(self, rng: np.random.Generator, count: int, max_steps: int) -> tuple[Floats, int]:
        (start, level, floor), supply = self._places, self._tilted.draws(rng)
        if start > level:
            return np.ones((1, count)), 0
        alive, x, values, steps = np.arange(count), np.full(count, start), np.zeros(count), 0
        for _ in self.rounds(max_steps):
            if not alive.size:
                break
            x, steps = x + supply.take(x.size), steps + x.size
            over = x > level
            values[alive[over]] = np.exp(-self._theta * (x[over] - start) - self.bits * math.log(2))
            alive, x = self.kept(~over & (x > floor), alive, x)
        return values[None], steps


class _Cost(Vectorised):
    """A step has the law of ``Z`` times ``1 + c0 exp(theta (x + Z))``, normalised: a mixture of the
    tilt and the plain law. Unlike the kernel of Example 17, it needs no integral at each state."""

    def __init__(self, queue: Queue, theta: float, start: float) -> None:
        self._c0, self._theta, self._start = queue._heavy_traffic(theta), theta, start
        self._phi = math.exp(queue._log_phi(theta))
        self._laws = [_Increments(queue, x) for x in (0.0, theta)]

    def simulate(self, rng: np.random.Generator, count: int, max_steps: int) -> tuple[Floats, int]:
        plain, tilted = (law.draws(rng) for law in self._laws)
        alive, x, total, steps = np.arange(count), np.full(count, self._start), np.zeros(count), 0
        cost = np.exp(self._theta * x)  # times the weight, which alone might underflow
        for _ in self.rounds(max_steps):
            if not alive.size:
                break
            total[alive] += cost
            mixture = np.exp(-self._theta * x) / self._c0
            is_plain, z = rng.random(x.size) * (mixture + self._phi) < mixture, np.empty(x.size)
            z[is_plain] = plain.take(int(is_plain.sum()))
            z[~is_plain] = tilted.take(int((~is_plain).sum()))
            y, steps = np.maximum(x + z, 0.0), steps + x.size
            cost = (
                cost
                * (mixture + self._phi)
                / (mixture + np.exp(self._theta * z))
                * np.exp(self._theta * (y - x))
            )
            total[alive[y == 0]] += cost[y == 0]
            # Above half the decay rate the tilted walk escapes, so faint paths are ended at random.
            faint = cost < 1e-6 * total[alive]
            cost[faint] *= 2.0 * (rng.random(np.count_nonzero(faint)) < 0.5)
            alive, x, cost = self.kept((y > 0) & (cost > 0), alive, y, cost)
        return total[None], steps
