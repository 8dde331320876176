"""The Markov chain approximation of a diffusion, on a grid.

Covariances go to diagonal jumps (Kushner and Dupuis). What is left along each axis gets the rates
of Scharfetter and Gummel, which are never negative, have second order, and give exact exit
probabilities for constant coefficients in one dimension. A reflecting face mirrors its jumps.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.special import exprel

from sparsezv.chain import Chain
from sparsezv.errors import InputError, whole_number
from sparsezv.linalg import matrices
from sparsezv.runtime import memory
from sparsezv.runtime.types import Floats, Ints, Mask, Sparse

from .description import Diffusion, place


@dataclass(frozen=True, eq=False)
class Grid:
    diffusion: Diffusion
    shape: tuple[int, ...]

    @classmethod
    def of(cls, diffusion: Diffusion, points: ArrayLike) -> "Grid":
        d = len(diffusion.sides)
        if np.shape(points) not in ((), (d,)):
            raise InputError("points must be one number, or one for each coordinate")
        shape = tuple(whole_number(x, "points", 5) for x in np.broadcast_to(points, d).tolist())
        memory.require(200.0 * d * math.prod(shape), f"a grid of {math.prod(shape):,} points")
        return cls(diffusion, shape)

    @cached_property
    def axes(self) -> list[Floats]:
        return [
            np.linspace(low, high, n)
            for (low, high), n in zip(self.diffusion.sides, self.shape, strict=True)
        ]

    @cached_property
    def spacing(self) -> Floats:
        return np.array([axis[1] - axis[0] for axis in self.axes])

    @cached_property
    def x(self) -> Floats:
        return np.array(np.meshgrid(*self.axes, indexing="ij")).reshape(len(self.shape), -1)

    @cached_property
    def active(self) -> Mask:
        return ~self.diffusion.stopped(self.x)

    @cached_property
    def start(self) -> Floats:
        """The weights that interpolate linearly at the start."""
        distances = (
            np.abs(axis - at) / h
            for axis, at, h in zip(self.axes, self.diffusion.origin, self.spacing, strict=True)
        )
        hats = [np.where(x < 1 - 1e-9, 1 - x, 0.0) for x in distances]
        return np.asarray(reduce(np.kron, [hat / hat.sum() for hat in hats]))

    @cached_property
    def rates(self) -> Sparse:
        (states,), h = np.nonzero(self.active), self.spacing
        x, unit = self.x[:, states], np.eye(len(self.shape), dtype=np.int64)
        sigma, drift = self.diffusion.sigmas(x), self.diffusion.drifts(x) / h[:, None]
        spread = np.einsum("ikp,jkp->ijp", sigma, sigma) / (2 * np.outer(h, h))[:, :, None]
        moves: list[tuple[Ints, Floats]] = []
        for i, j in combinations(range(len(unit)), 2):
            for sign in 1, -1:
                rate = np.maximum(sign * spread[i, j], 0.0)
                moves += [
                    (side * (unit[i] + sign * unit[j]), rate) for side in (1, -1) if rate.any()
                ]
        for i in range(len(unit)):
            left = 2 * spread[i, i] - np.abs(spread[i]).sum(axis=0)
            if (bad := left < -1e-12 * spread[i, i]).any():
                raise InputError(
                    f"the grid cannot represent the covariance at {place(x, int(bad.argmax()))} "
                    "with nonnegative "
                    f"rates: coordinate {i} varies too little beside its correlations; "
                    "choose points so "
                    "that each spacing is in proportion to that coordinate's noise"
                )
            ratio = np.abs(drift[i]) / np.maximum(left, 1e-300 * (1 + np.abs(drift[i])))
            against = np.where(ratio < 500, left / exprel(np.minimum(ratio, 500)), 0.0)
            moves += [
                (side * unit[i], against + np.maximum(side * drift[i], 0.0)) for side in (1, -1)
            ]
        at, last = np.array(np.unravel_index(states, self.shape)), np.array(self.shape)[:, None] - 1
        targets = [
            np.ravel_multi_index(
                tuple(last - np.abs(last - np.abs(at + step[:, None]))), self.shape
            )
            for step, _ in moves
        ]
        data = np.concatenate([np.broadcast_to(rate, states.size) for _, rate in moves])
        entries = np.tile(states, len(moves)), np.concatenate(targets)
        return matrices.canonical(sp.csr_array((data, entries), shape=(self.active.size,) * 2))

    @cached_property
    def chain(self) -> Chain:
        """With one more state, into which the discount leaks."""
        leak = sp.csr_array((self.diffusion.scalar("discount", self.x) * self.active)[:, None])
        W = sp.vstack(
            [sp.hstack([self.rates, leak]), sp.csr_array((1, self.active.size + 1))], format="csr"
        )
        return Chain("ctmc", matrices.canonical(sp.csr_array(W)), np.append(self.start, 0.0))

    def rewards(self) -> Floats:
        """Running rewards on the active points, and terminal ones on the others."""
        running, terminal = (
            self.diffusion.scalar(name, self.x) for name in ("running", "terminal")
        )
        return np.where(self.active, running, terminal)
