"""The value of a diffusion by Euler-Maruyama simulation with Richardson extrapolation.

The mean of Euler steps of length ``h`` is ``Y(h) = value + c h + O(h**2)``. Each sample gives it
for ``2 h``, ``h`` and ``h / 2``, from the same noise. The estimate is ``2 Y(h / 2) - Y(h)``, in
which ``c h`` cancels. What is left is judged by how far that differs from the longer steps' one::

    D = Y(2 h) - 3 Y(h) + 2 Y(h / 2)

If the differences of ``Y`` shrink by the factor ``r`` with each halving, the error left is
``D / (r - 1)``. That is taken where ``r`` is seen to be below 2, as for coefficients that jump.
Otherwise the error is of a higher order, and ``D / 2`` is half as much again as a term in ``h**2``.
While ``D`` is too noisy to show that, the error is taken to be of the size of the correction.
"""

import math
from functools import cache

import numpy as np
from scipy.special import ndtri

from sparsezv.errors import InputError, positive_number
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats
from sparsezv.sampling.experiment import Experiment, too_long
from sparsezv.sampling.sampler import Sampler
from sparsezv.sampling.tally import Samples, Tally

from ..distributions import quantile_tables
from ..tabulated import Tables
from . import walk
from .coefficients import SIGMA, Coefficients, U
from .description import Diffusion, is_given, place, varies
from .guides import NO_GRID, Approximation, gridded
from .region import NOWHERE, onto, region_of, surveyed
from .solving import GridSolution
from .vectors import vector
from .walk import ALIVE, ASKED, LANES, PAID, STEPS, Block, Scheme

_ESTIMATE, _FIRST, _SECOND, _UNSEEN = range(4)  # outputs; the middle two are differences
_OF_LANES = np.array([[0, -1, 2], [0, 1, -1], [1, -3, 2]])
_SLOWEST = 0.3  # the least r - 1 that is believed; order 1/2 has 0.41
_HIDDEN = 0.7  # of the correction; in 1.96 standard errors, this is what order 1/2 leaves
_LEAST_STRIDES = 4  # up to a horizon
_MOST_IN_NUMPY = 2 * 10**6  # steps of one path, as each may cost a call of the user's functions
_DEPTHS = 1e-7, 1e-4, 1e-2, 0.3, 1.0  # in cells: tried in turn until a point is inside


def sampler(
    diffusion: Diffusion, u: Approximation = None, *, step: float, lift: float | None = None
) -> Sampler:
    """A sampler that extrapolates from the time `step` and its half. The error that this leaves is
    estimated as the `bias` of each run, and is part of its `stderr`.

    Parameters
    ----------
    u
        A result of `solve`; or a function of the coordinates, with the time that is left before
        them if there is a horizon; or an expression, in which that time is ``t``; or None for plain
        simulation.
    lift
        A constant that is added to the terminal reward and to `u`, and taken from the result. It
        lets paths reach a boundary where the value is zero. By default it is ``u`` at the start if
        there is a running reward and no horizon, and otherwise 0.
    """
    return Sampler._of(_Extrapolated(diffusion, u, positive_number(step, "step"), lift))


@cache
def _normal() -> Tables:
    return quantile_tables(lambda upper, p: (1 - 2 * upper) * ndtri(p))


def _first_stride(diffusion: Diffusion, sigma: Floats, gap: float, gradient: Floats) -> float:
    """From a start near an absorbing boundary, most paths end within a small part of a step. The
    `gap` to the stop region has the given `gradient`."""
    x, faces = diffusion.origin, diffusion.absorbing
    gaps = np.append((x[:, None] - diffusion.sides)[faces], gap)
    noises = np.vstack([sigma[faces.nonzero()[0]], gradient[: x.size] @ sigma])
    with np.errstate(all="ignore"):
        return float(np.fmin.reduce(gaps**2 / (noises**2).sum(axis=1), initial=math.inf)) / 9


def _denoised(mean: float, noise: float) -> float:
    """The size of a mean less what noise alone would give, so that an exact scheme shows none."""
    return abs(mean) * math.sqrt(1 - (noise / mean) ** 2) if abs(mean) > noise else 0.0


class _Extrapolated(Experiment):
    blocks = 4096, 16_384
    may_be_zero = _FIRST, _SECOND, _UNSEEN

    def __init__(
        self, diffusion: Diffusion, u: Approximation, step: float, lift: float | None
    ) -> None:
        self._diffusion, horizon, d = diffusion, diffusion.horizon, diffusion.origin.size
        stride, origin = 2 * step, diffusion.origin[:, None]
        if horizon < math.inf:
            stride = horizon / max(math.ceil(horizon / stride * (1 - 1e-12)), _LEAST_STRIDES)
        lift = lift and positive_number(lift, "lift")
        grid = gridded(diffusion, u) if isinstance(u, GridSolution) else NO_GRID
        self._has_ended = bool(diffusion.stopped(origin)[0])
        if self._has_ended:
            self.is_void = not diffusion.scalar("terminal", origin)[0]
            return
        self._coefficients = Coefficients(diffusion, u, stride / 4)
        row = self._coefficients.at_start[0]
        if lift is None:
            lift = row[U] * (u is not None and horizon == math.inf and is_given(diffusion.running))
        if not row[U] + lift:
            raise InputError(f"u must be positive at the start {place(origin, 0)}")
        sigma = row[SIGMA:].reshape(d, -1)
        region = region_of(diffusion, np.linalg.norm(sigma, axis=1)) if diffusion.stop else NOWHERE
        terminal = (
            math.nan if varies(diffusion.terminal) else diffusion.scalar("terminal", origin)[0]
        )
        in_cells = (self._coefficients.start[0, :3] - region.low) * region.density
        gap, normal, reach = surveyed(region, vector(in_cells))
        self._lane = np.array([(1.0, -lift, 0.0, gap, *normal, reach)], walk.LANE)
        first_stride = _first_stride(diffusion, sigma, gap, np.multiply(normal, region.density))
        self._scheme = Scheme(
            d,
            vector(diffusion.sides[:, 0]),
            vector(diffusion.sides[:, 1]),
            diffusion.absorbing.copy(),
            float(horizon),
            stride,
            max(first_stride, 1e-20 * stride),
            float(terminal + lift),
            float(lift),
            float(row[U] + lift),
            _normal(),
            u is not None,
            grid,
            region,
        )

    def _block(self, key: int, first: int, count: int) -> Block:
        samples, lanes = np.zeros(count, walk.SAMPLE), self._lane.repeat(LANES * count)
        walk.seed(samples, key, first)
        at = self._coefficients
        return Block(
            samples,
            np.empty((count, 4, at.sources)),
            np.zeros(at.sources),
            lanes,
            at.start.repeat(lanes.size, axis=0),
            at.at_start.repeat(lanes.size, axis=0),
            np.arange(count),
            np.empty(lanes.size, np.int64),
            np.empty((4 * lanes.size + 100, 6)),
            np.array([count, 0, 0, 0]),
        )

    def draw(self, key: int, first: int, count: int, max_steps: int) -> Samples:
        values, steps = np.zeros((4, count)), 0
        if self._has_ended:
            values[_ESTIMATE] = self._diffusion.scalar("terminal", self._diffusion.origin[:, None])
            return Samples(values, 0, 0)
        block, code = self._block(key, first, count), self._coefficients.address
        limit, counts = max_steps if code else min(max_steps, _MOST_IN_NUMPY), block.counts
        while counts[ALIVE]:
            checkpoint(f"{counts[ALIVE]:,} paths of a block are running after {steps:,} steps")
            outcome = walk.advance(self._scheme, block, code, limit)
            if outcome == walk.TOO_LONG:
                raise too_long(limit, can_be_raised=bool(code) or limit < _MOST_IN_NUMPY)
            asked, steps = block.asked[: counts[ASKED]], steps + int(counts[STEPS])
            if asked.size:  # after a fault, this names it
                self._coefficients.fill(block.points, block.rows, asked)
            if outcome == walk.FAULT:
                at = place(block.points.T[: self._scheme.d], asked[-1])
                raise InputError(f"a coefficient cannot be evaluated at {at}")
            if counts[PAID]:
                self._pay(block, block.payments[: counts[PAID]])
        values[:_UNSEEN] = _OF_LANES @ block.lanes["total"].reshape(count, LANES).T
        values[_UNSEEN] = block.samples["unseen"]
        return Samples(values, 0, steps)

    def _pay(self, block: Block, payments: Floats) -> None:
        lanes, weights, x = payments[:, 0].astype(int), payments[:, 1], payments[:, 2:5]
        if (touched := payments[:, 5] > 0).any():
            x[touched] = self._into_region(x[touched])
        terminal = self._diffusion.scalar("terminal", x.T[: self._scheme.d].copy())
        np.add.at(block.lanes["total"], lanes, weights * (terminal + self._scheme.lift))

    def _into_region(self, x: Floats) -> Floats:
        """Move points just inside the region, since a terminal reward may jump at its boundary."""
        scheme, cell = self._scheme, 1 / np.array(self._scheme.region.density)
        edge, normals = onto(scheme.region, (x - scheme.region.low) / cell)
        outside = np.arange(len(x))
        for depth in _DEPTHS:
            deeper = scheme.region.low + (edge[outside] - depth * normals[outside]) * cell
            x[outside] = np.clip(deeper, scheme.low, scheme.high)
            outside = outside[~self._diffusion.in_stop(x[outside].T[: scheme.d])]
            if not outside.size:
                break
        return x

    def bias(self, tally: Tally) -> float:
        value, first, second = tally.means().floats()[:_UNSEEN].tolist()
        first_noise, second_noise = (
            float(tally.variance(Scaled.of(np.arange(4) == i)).sqrt()) / math.sqrt(tally.count)
            for i in (_FIRST, _SECOND)
        )
        is_clear = abs(first) > 3 * first_noise
        shrinks = (
            max(1 + second / first, _SLOWEST) if is_clear and second * first < 0 else 2.0
        )  # r - 1
        seen = _denoised(second, second_noise) / shrinks
        hidden = min(_HIDDEN * _denoised(first, first_noise), second_noise / _SLOWEST)
        # A correction that is a large share of the value leaves about the square of that share.
        share = abs(first) / max(abs(value), abs(value + first)) if is_clear else 0.0
        return math.hypot(seen, hidden, share * first)

    def diagnostics(self, tally: Tally) -> list[str]:
        if self._has_ended or not self._diffusion.stop:
            return []
        if tally.hits[_UNSEEN]:
            return ["the stop region has parts too thin to be seen between steps"]
        return [] if len(self._scheme.region.planes) else ["the stop region was found nowhere"]
