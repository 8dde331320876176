"""Shift-and-invert Arnoldi: an approximate solution of ``z' = Q z + g`` from ``z = 0``.

With ``S = (I - gamma Q)**-1``, Arnoldi's process gives ``S V = W H``: ``V`` has ``m`` orthonormal
columns, of which the first is ``g / beta``, and ``W`` has one more. The residual of ``z = S V d``
is ``W`` times::

    H d' - (H - I) d / gamma - beta e1

in which ``Q`` does not appear, so neither does its stiffness. The first ``m`` rows are made to
vanish on each piece of time, by discontinuous Galerkin polynomials. The last row is what is left.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from sparsezv.runtime.jit import kernel
from sparsezv.runtime.types import Floats

from .pieces import TERMS, Piece

MOST_VECTORS = 40  # each is as long as the chain; if they do not suffice, the interval shrinks
_LONGEST = 1.2  # a piece over the time at its start, as the solution is smooth in log t
_HALVINGS = 12  # of pieces, before this basis is given up
_SIGNS = (-1.0) ** np.arange(TERMS)
_DERIVATIVE = np.array(
    [[(2.0 * k + 1) * (j > k) * ((j - k) % 2) for k in range(TERMS)] for j in range(TERMS)]
)


class Projection:
    def __init__(self, g: Floats, gamma: float) -> None:
        self.size, self._gamma, self._beta = 0, gamma, float(np.linalg.norm(g)) or 1.0
        self._W = np.empty((MOST_VECTORS + 1, g.size))
        self._H = np.zeros((MOST_VECTORS + 1, MOST_VECTORS))
        self._W[0] = g / self._beta
        self._peaks = [float(np.abs(self._W[0]).max())]

    def extend(self, apply: Callable[[Floats], Floats]) -> None:
        """`apply` multiplies by ``S``."""
        m, x = self.size, apply(self._W[self.size])
        for _ in range(2):
            shares = self._W[: m + 1] @ x
            x -= shares @ self._W[: m + 1]
            self._H[: m + 1, m] += shares
        self._H[m + 1, m] = length = np.linalg.norm(x)
        self._W[m + 1] = x / (length or 1.0)
        self._peaks.append(float(np.abs(self._W[m + 1]).max()))
        self.size += 1

    def lifted(self, piece: Piece, scale: Floats) -> Piece:
        """From a piece of ``d`` to that of ``z``, times `scale`."""
        m = self.size
        Z = self._W[: m + 1].T @ (self._H[: m + 1, :m] @ piece.coefficients)
        Z *= scale[:, None]
        return piece._replace(coefficients=Z)

    def integrate(
        self, start: float, end: float, aim: Callable[[float], float]
    ) -> tuple[list[Piece], float]:
        """The pieces of ``d`` for as long as their estimated error is within the `aim` of that
        time; and the greatest size of the last entry of ``d``."""
        pieces, error, size, within = list[Piece](), 0.0, 0.0, 0
        for piece, more in self._pieces(start, end, 0.1 * aim(start)):
            pieces.append(piece)
            error += more
            within = len(pieces) if error <= aim(piece.end) else within
            size = max(size, float(np.abs(piece.coefficients[-1]).sum()))
        return pieces[:within], size

    def _pieces(self, t: float, end: float, aim: float) -> Iterator[tuple[Piece, float]]:
        """Each with the integral of its residual, estimated."""
        m, gamma = self.size, self._gamma
        H, peaks, d = self._H[:m, :m].copy(), np.array(self._peaks), np.zeros(m)
        h, halvings, (R, U) = _LONGEST * t, 0, _schur_form()
        while t < end and halvings < _HALVINGS:
            until = end if t + 1.1 * h > end else t + h
            h, rhs = until - t, H @ d - d
            rhs[0] += gamma * self._beta
            D = np.ascontiguousarray((_galerkin(H, rhs, 2 * gamma / h, R, U[0]) @ U.conj().T).real)
            in_time = TERMS**2 * peaks[:m] @ np.abs(H @ (D @ _SIGNS))
            D[:, 0] += d
            left = np.abs(2 * D[-1] @ _DERIVATIVE - h / gamma * D[-1]).sum()
            in_space = peaks[m] * self._H[m, m - 1] * left
            if in_time <= max(aim, 0.2 * in_space):
                yield Piece(t, until, D), float(in_time + in_space)
                t, h, d = until, min(_LONGEST * until, 3 * h), D.sum(axis=1)
            else:
                h, halvings = h / 2, halvings + 1


@cache
def _schur_form() -> tuple[Any, Any]:
    """Of the matrix that takes coefficients to those of the derivative, with a jump from 0 to the
    value at the left end counted in."""
    from scipy.linalg import schur

    R, U = schur(_DERIVATIVE + np.outer(_SIGNS, _SIGNS * (np.arange(TERMS) + 0.5)), "complex")
    return np.ascontiguousarray(R), np.ascontiguousarray(U)


@kernel
def _galerkin(H: Floats, rhs: Floats, c: float, R: Any, mix: Any) -> Any:
    """The ``X`` with ``H X (c R - I) + X = outer(rhs, mix)``, column by column. ``R`` is upper
    triangular and ``H`` upper Hessenberg, so one rotation clears each column of a system."""
    m = rhs.size
    X, T = np.zeros((m, TERMS), np.complex128), np.empty((m, m + 1), np.complex128)
    for k in range(TERMS):
        for i in range(m):
            T[i, m] = rhs[i] * mix[k]
        for j in range(m):
            earlier = 0j
            for q in range(k):
                earlier += X[j, q] * R[q, k]
            for i in range(min(j + 2, m)):
                T[i, m] -= c * H[i, j] * earlier
                T[i, j] = H[i, j] * (c * R[k, k] - 1) + (i == j)
        for i in range(m - 1):
            length = np.hypot(abs(T[i, i]), abs(T[i + 1, i]))
            a, b = T[i, i] * (1 / length), T[i + 1, i] * (1 / length)
            for j in range(i, m + 1):
                upper, lower = T[i, j], T[i + 1, j]
                T[i, j] = a.conjugate() * upper + b.conjugate() * lower
                T[i + 1, j] = a * lower - b * upper
        for i in range(m - 1, -1, -1):
            total = T[i, m]
            for j in range(i + 1, m):
                total -= T[i, j] * X[j, k]
            X[i, k] = total * T[i, i].conjugate() * (1 / (T[i, i] * T[i, i].conjugate()).real)
    return X
