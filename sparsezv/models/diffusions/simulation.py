"""Euler steps under the drift ``mu + sigma sigma^T grad(u) / u``, with Girsanov weights.

The weight of a step is the exact ratio of two normal densities, so whatever ``u`` is, the mean is
that of the plain Euler scheme. The chance that a step touched an absorbing face, which is that of a
Brownian bridge, is paid out at once and taken from the weight.
"""

import math

import numpy as np

from sparsezv.errors import InputError, positive_number
from sparsezv.runtime.types import Floats
from sparsezv.sampling.experiment import Vectorised
from sparsezv.sampling.sampler import Sampler

from .description import Diffusion, is_given, place
from .guides import Approximation, guide_of

_MOST_SHIFT = 1.6  # in standard deviations: the mean step from a face that must not be touched
_ROULETTE = 1e-3  # a path with less than this share of the value ahead may be ended at random


def sampler(
    diffusion: Diffusion, u: Approximation = None, *, step: float, lift: float | None = None
) -> Sampler:
    """A sampler, whose `run` estimates the value up to the bias of the time `step`.

    Parameters
    ----------
    u
        A result of `solve`; or a function of the coordinates, with the time that is left before
        them if there is a horizon; or None for plain simulation.
    lift
        A constant that is added to the terminal reward and to `u`, and taken from the result. It
        lets paths reach a boundary where the value is zero. By default it is ``u`` at the start if
        there is a running reward and no horizon, and otherwise 0.
    """
    return Sampler._of(_Euler(diffusion, u, positive_number(step, "step"), lift))


class _Euler(Vectorised):
    def __init__(
        self, diffusion: Diffusion, u: Approximation, step: float, lift: float | None
    ) -> None:
        self._diffusion, self._guide, horizon = diffusion, guide_of(diffusion, u), diffusion.horizon
        self._step = (
            step if horizon == math.inf else horizon / math.ceil(horizon / step * (1 - 1e-12))
        )
        first = float(self._guide(horizon, diffusion.origin[:, None])[0, 0])
        if lift is None:
            lift = first * (u is not None and horizon == math.inf and is_given(diffusion.running))
        self._lift = lift and positive_number(lift, "lift")
        self._size = first + self._lift
        if not (self._size or diffusion.stopped(diffusion.origin[:, None])[0]):
            raise InputError(
                f"u must be positive at the start {place(diffusion.origin[:, None], 0)}"
            )

    def _terminal(self, x: Floats) -> Floats:
        return self._diffusion.scalar("terminal", x) + self._lift

    def _running(self, x: Floats) -> tuple[Floats, Floats]:
        """The reward rate, which also makes up for discounting the lift; and the discount."""
        discount = self._diffusion.scalar("discount", x)
        return self._diffusion.scalar("running", x) + self._lift * discount, discount

    def simulate(self, rng: np.random.Generator, count: int, max_steps: int) -> tuple[Floats, int]:
        diffusion, dt = self._diffusion, self._step
        x, weight = np.repeat(diffusion.origin[:, None], count, axis=1), np.ones(count)
        if diffusion.stopped(x)[0]:
            return diffusion.scalar("terminal", x)[None].copy(), 0
        alive = np.arange(count)
        total = np.full(count, -self._lift, float)
        steps = 0
        rate, discount = self._running(x)
        for k in self.rounds(max_steps):
            if not alive.size:
                break
            if (time_left := diffusion.horizon - k * dt) < dt / 2:
                total[alive] += weight * self._terminal(x)
                break
            guess, sigma = self._guide(time_left, x), diffusion.sigmas(x) * math.sqrt(dt)
            u = guess[0] + self._lift
            slope = guess[1:] / np.maximum(u, 1e-300 + 1e-100 * np.abs(guess[1:]).max(axis=0))
            shift = (sigma * slope[:, None]).sum(axis=0)
            shift /= np.sqrt(1 + (shift * shift).sum(axis=0) / _MOST_SHIFT**2)
            noise = rng.standard_normal(shift.shape)
            y = x + diffusion.drifts(x) * dt + (sigma * (noise + shift)).sum(axis=1)
            total[alive] += weight * rate * (dt / 2)
            fading = weight * u < _ROULETTE * self._size
            weight = weight * np.exp(
                -(shift * (noise + shift / 2)).sum(axis=0) - discount * (dt / 2)
            )
            x, paid, kept = self._crossed(x, y, (sigma * sigma).sum(axis=1))
            total[alive] += weight * paid
            rate, discount = self._running(x)
            weight *= kept * np.exp(-discount * (dt / 2))
            total[alive] += weight * rate * (dt / 2)
            if time_left == math.inf and fading.any():
                weight[fading] *= 2.0 * (rng.random(np.count_nonzero(fading)) < 0.5)
            steps, goes_on = steps + alive.size, weight > 0
            alive, x, weight, rate, discount = self.kept(goes_on, alive, x, weight, rate, discount)
        return total[None], steps

    def _crossed(self, x: Floats, y: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
        """For steps from `x` to `y`: their ends, terminal rewards, and the shares that go on."""
        diffusion, paid, kept = self._diffusion, np.zeros(x.shape[1]), np.ones(x.shape[1])
        for i, side in np.argwhere(~diffusion.absorbing):
            face, inward = diffusion.sides[i, side], 1 - 2 * side
            y[i] = face + inward * np.abs(y[i] - face)
        inside = np.clip(y, diffusion.sides[:, :1], diffusion.sides[:, 1:])
        for i, side in np.argwhere(diffusion.absorbing):
            face = diffusion.sides[i, side]
            apart = (
                2
                * np.maximum((x[i] - face) * (y[i] - face), 0.0)
                / np.maximum(variances[i], 1e-200)
            )
            if (near := np.flatnonzero(apart < 40)).size:
                touched = (x[:, near] + inside[:, near]) / 2
                touched[i] = face
                paid[near] += kept[near] * np.exp(-apart[near]) * self._terminal(touched)
                kept[near] *= -np.expm1(-apart[near])
        if diffusion.stop and (caught := diffusion.stopped(inside)).any():
            paid[caught] += kept[caught] * self._terminal(inside[:, caught])
            kept[caught] = 0.0
        return inside, paid, kept
