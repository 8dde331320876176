"""A diffusion and what it earns, and its coefficients at many points at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.errors import InputError, positive_number, unknown
from sparsezv.linalg.matrices import real_array
from sparsezv.runtime.types import Floats, Mask

#: A constant, or a function that takes an array for each coordinate.
Field: TypeAlias = Callable[..., Any] | ArrayLike


@dataclass(frozen=True, eq=False)
class Diffusion:
    """``dX = drift(X) dt + sigma(X) dB`` in one to three dimensions. Its value is the mean of::

        integral until T of running(X) D dt  +  terminal(X(T)) D(T)

    where ``D`` discounts at the rate ``discount(X)``, and ``T`` is the time of absorption or the
    horizon. Each coefficient is a constant, or a function of one array for each coordinate.

    Parameters
    ----------
    drift
        A list with an entry for each coordinate; in one dimension, the entry itself.
    sigma
        One entry, a list of them for a diagonal matrix, or a list of rows.
    box
        ``(low, high)``, or such a pair for each coordinate.
    boundaries
        "absorbing" or "reflecting": for all faces, or in the shape of `box`.
    running, terminal, discount
        None of them may be negative.
    stop
        A region, inside the box, that absorbs too.
    """

    drift: Field
    sigma: Field
    _: KW_ONLY
    box: ArrayLike
    start: ArrayLike
    boundaries: str | Sequence[Any] = "absorbing"
    running: Field = 0.0
    terminal: Field = 0.0
    discount: Field = 0.0
    stop: Callable[..., Any] | None = None
    horizon: float = math.inf

    def __post_init__(self) -> None:
        sides = self.sides
        if (
            sides.ndim != 2
            or sides.shape[1] != 2
            or len(sides) > 3
            or not (np.isfinite(sides).all() and (np.diff(sides) > 0).all())
        ):
            raise InputError(
                "box must be one to three pairs (low, high) of finite numbers, with low < high"
            )
        if (
            self.origin.shape != (len(sides),)
            or not ((sides[:, 0] <= self.origin) & (self.origin <= sides[:, 1])).all()
        ):
            raise InputError(f"start must be a point in the box, not {self.start!r}")
        if self.horizon != math.inf:
            positive_number(self.horizon, "horizon")
        if not (
            self.absorbing.any() or self.stop or self.horizon < math.inf or is_given(self.discount)
        ):
            raise InputError(
                "nothing ends this diffusion: it needs an absorbing boundary, "
                "a horizon or a discount"
            )

    @cached_property
    def sides(self) -> Floats:
        return np.atleast_2d(real_array(self.box, "box"))

    @cached_property
    def origin(self) -> Floats:
        return np.atleast_1d(real_array(self.start, "start"))

    @cached_property
    def absorbing(self) -> Mask:
        """In the shape of `sides`."""
        try:
            names = np.broadcast_to(np.array(self.boundaries, str), self.sides.shape)
        except ValueError:
            raise InputError("boundaries must be one word, or a pair for each coordinate") from None
        if wrong := set(names.ravel().tolist()) - {"absorbing", "reflecting"}:
            raise unknown("boundary", min(wrong), ["absorbing", "reflecting"])
        return np.asarray(names == "absorbing")

    def scalar(self, name: str, x: Floats) -> Floats:
        """`x` has a row for each coordinate."""
        return nonnegative(getattr(self, name), name, x)

    def stopped(self, x: Floats) -> Mask:
        faces = (x[:, None] - self.sides[:, :, None]) * np.array([1, -1])[:, None] <= 0
        inside = nonnegative(self.stop, "stop", x) > 0 if self.stop else False
        return np.asarray(faces[self.absorbing].any(axis=0) | inside)

    def drifts(self, x: Floats) -> Floats:
        values = _evaluated(self.drift, "drift", x)
        if values.shape[:-1] not in ((), (len(x),)):
            raise InputError(f"drift must have {len(x)} entries")
        return np.broadcast_to(values, x.shape)

    def sigmas(self, x: Floats) -> Floats:
        """By coordinate, source of noise and point; with one point if it is constant."""
        values, d = _evaluated(self.sigma, "sigma", x), len(x)
        if values.ndim > 3 or (values.ndim > 1 and len(values) != d):
            raise InputError(f"sigma must be one entry, {d} entries or {d} rows")
        return values if values.ndim == 3 else np.eye(d)[:, :, None] * values[..., None, :]


def is_given(field: Field) -> bool:
    return callable(field) or bool(np.any(field))


def place(x: Floats, i: int) -> str:
    return f"({', '.join(f'{value:.6g}' for value in x[:, i])})"


def nonnegative(field: Field, name: str, x: Floats) -> Floats:
    values = _evaluated(field, name, x)
    if values.ndim != 1:
        raise InputError(f"{name} must give one number for each point")
    if (negative := values < 0).any():
        raise InputError(f"{name} is negative at {place(x, int(negative.argmax()))}")
    return np.broadcast_to(values, x.shape[1])


def _evaluated(field: Field, name: str, x: Floats) -> Floats:
    """The last axis is over the points, and has length 1 for a constant."""

    def stacked(value: Any) -> Floats:
        if isinstance(value, list | tuple):
            return np.array(np.broadcast_arrays(*map(stacked, value)))
        return np.atleast_1d(np.asarray(value, float))

    given = field(*x) if callable(field) else field
    try:
        values = stacked(given if callable(field) else np.asarray(given).tolist())
        np.broadcast_shapes(values.shape[-1:], x.shape[1:])
    except (TypeError, ValueError):
        raise InputError(f"{name} must give numbers, or arrays with one for each point") from None
    if not (finite := np.isfinite(values)).all():
        raise InputError(
            f"{name} is not finite at "
            f"{place(x, int(finite.reshape(-1, values.shape[-1]).all(axis=0).argmin()))}"
        )
    return values
