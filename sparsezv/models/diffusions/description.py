"""A diffusion and what it earns, and its coefficients at many points at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparsezv.errors import InputError, located, positive_number, unknown
from sparsezv.expressions.evaluate import evaluate
from sparsezv.expressions.syntax import Expression, parse
from sparsezv.linalg.matrices import real_array
from sparsezv.runtime.types import Floats, Mask

#: A constant, an expression, or a function that takes an array for each coordinate.
Field: TypeAlias = Callable[..., Any] | str | ArrayLike | Sequence[Any]


@dataclass(frozen=True, eq=False)
class Diffusion:
    """``dX = drift(X) dt + sigma(X) dB`` in one to three dimensions. Its value is the mean of::

        integral until T of running(X) D dt  +  terminal(X(T)) D(T)

    where ``D`` discounts at the rate ``discount(X)``, and ``T`` is the time of absorption or the
    horizon. Each coefficient is a constant, an expression in ``x``, ``y`` and ``z``, or a function
    of one array for each coordinate. Paths are simulated fastest without such functions.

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
    stop: Callable[..., Any] | str | None = None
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
        return np.asarray(faces[self.absorbing].any(axis=0) | self.in_stop(x))

    def in_stop(self, x: Floats) -> Mask:
        return nonnegative(self.stop or 0, "stop", x) > 0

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


def varies(field: Any) -> bool:
    if callable(field) or isinstance(field, str):
        return True
    return np.iterable(field) and any(map(varies, field))


def is_given(field: Any) -> bool:
    return varies(field) or bool(np.any(field))


@lru_cache(256)
def parsed(text: str) -> Expression:
    return parse(text)


def names_of(x: Any, time_left: Any = None) -> dict[str, Any]:
    """What an expression may use."""
    names = dict(zip("xyz", x, strict=False)) | {"e": math.e, "pi": math.pi}
    return names if time_left is None else names | {"t": time_left}


def place(x: Floats, i: int) -> str:
    return f"({', '.join(f'{value:.6g}' for value in x[:, i])})"


def nonnegative(field: Field, name: str, x: Floats, time_left: float = math.inf) -> Floats:
    values = _evaluated(field, name, x, time_left)
    if values.ndim != 1:
        raise InputError(f"{name} must give one number for each point")
    if (negative := values < 0).any():
        raise InputError(f"{name} is negative at {place(x, int(negative.argmax()))}")
    return np.broadcast_to(values, x.shape[1])


def _evaluated(field: Field, name: str, x: Floats, time_left: float = math.inf) -> Floats:
    """The last axis is over the points, and has length 1 for a constant."""
    time = [time_left] * (time_left < math.inf)

    def entries(value: Any) -> Any:
        if isinstance(value, str):
            with located(name):
                return evaluate(parsed(value), names_of(x, *time))
        return [entries(entry) for entry in value] if np.iterable(value) else value

    def stacked(value: Any) -> Floats:
        if isinstance(value, list | tuple):
            return np.array(np.broadcast_arrays(*map(stacked, value)))
        return np.atleast_1d(np.asarray(value, float))

    given = field(*time, *x) if callable(field) else entries(field)
    try:
        values = stacked(given)
        np.broadcast_shapes(values.shape[-1:], x.shape[1:])
    except (TypeError, ValueError):
        raise InputError(f"{name} must give numbers, or arrays with one for each point") from None
    if not (finite := np.isfinite(values)).all():
        raise InputError(
            f"{name} is not finite at "
            f"{place(x, int(finite.reshape(-1, values.shape[-1]).all(axis=0).argmin()))}"
        )
    return values
