"""Gauss-Legendre quadrature, with a proved error, of a mean reward of independent chains.

The mean ``f(t)`` is a sum of products of the distributions ``p(t)`` of the factors, with rewards up
to ``R``, so at a complex time it is at most ``R`` times the product of the norms ``|p|``. A factor
that starts at the exit rate ``q``, and has none over ``L``, has ``|p(t) Q| <= 2 q`` at all real
times, as its semigroup contracts. Within a distance ``d`` of those, then::

    |p| <= 1 + q / L (exp(2 L d) - 1)

With just two states, left at ``q`` and ``L - q``, and a real part of ``a >= 0`` or more::

    |p| <= 1 + 2 q / L min(2, L d) exp(-L a)

If ``|f| <= M`` in the Bernstein ellipse ``r`` of a panel of half-width ``h``, Gauss's rule with
``n`` nodes errs by at most ``64 / 15 h M r**(2 - 2 n) / (r**2 - 1)``. Panels are halved until that
is small.

A node is rounded. Uniformization at the total rate ``U`` writes ``f(t)`` as a Poisson mixture,
whose weights beyond ``k = 40 sqrt(U t) + 800`` from the mean are below any double. So a relative
change ``e`` of ``t`` changes ``f`` by a relative ``k e`` at most, to first order.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sparsezv.chain import Chain
from sparsezv.errors import SolveError
from sparsezv.linalg.rounding import UNIT
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats

_ORDER = 32  # the tests hold NumPy's rule of this order to the errors below
_GUESSES = 30  # halvings of the horizon, whose values size the error allowed; any number is sound
_MAX_PANELS = 2**13  # a quarter of a million nodes, at each of which every module is solved
_WEIGHT_ERROR, _NODE_ERROR = 2e-13, 2 * UNIT  # of NumPy's rule: relative, and absolute
_ELLIPSES = 1 + np.geomspace(0.05, 1000, 60)  # any will do, and the best of these is taken
LEAST = 1e-280  # beside it, underflow does not count


class Factor(NamedTuple):
    first: float  # q
    fastest: float  # L
    copies: int = 1
    has_two_states: bool = False

    @classmethod
    def of(cls, chain: Chain) -> "Factor":
        rates = chain.exit_rates() * (1 + 1e-9)
        return cls(float(rates[chain.initial > 0].max()), float(rates.max()))


def integral(
    bounds_at: Callable[[Floats], Floats],
    factors: Sequence[Factor],
    most: float,
    horizon: float,
    rtol: float,
) -> tuple[float, float]:
    """`bounds_at` gives a row of lower and a row of upper bounds on ``f``, and `most` is ``R``."""
    factors = [x for x in factors if x.first] or [Factor(0.0, 1.0)]
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    halvings = horizon * 0.5 ** np.arange(float(_GUESSES))
    guess = bounds_at(halvings)[1] @ (halvings / 4)
    if not 0 < guess < math.inf:
        return 0.0, guess
    allowed = rtol / 100 * max(guess, LEAST * max(most, 1) * max(horizon, 1))
    centres, halves = _panels(np.array(factors, float), math.log(allowed / horizon / most), horizon)
    times = centres[:, None] + halves[:, None] * nodes
    spread = 40 * np.sqrt(times * sum(x.copies * x.fastest for x in factors)) + 800
    shifts = 2 * UNIT + (UNIT * centres + (2 * UNIT + _NODE_ERROR) * halves)[:, None] / times
    slack = (1.1 * spread * shifts).ravel() + _WEIGHT_ERROR + 8 * UNIT
    terms = bounds_at(times.ravel()) * np.outer(halves, weights).ravel() * [1 - slack, 1 + slack]
    return max(math.fsum(terms[0]) - 2 * allowed, 0.0), math.fsum(terms[1]) + 2 * allowed


def _panels(factors: Floats, log_allowed: float, horizon: float) -> tuple[Floats, Floats]:
    """Their centres and half-widths. Each errs by `log_allowed` for a unit of time and of ``R``."""
    found, waiting, r = list[tuple[float, float]](), [(0.5, 0.5)], _ELLIPSES  # exact shares
    log_rule = math.log(32 / 15) + (2 - 2 * _ORDER) * np.log(r) - np.log(r * r - 1)
    while waiting:
        checkpoint(f"laying out a quadrature: {len(found):,} panels")
        centre, half = waiting.pop()
        left, height = horizon * (centre - half * (r + 1 / r) / 2), horizon * half * (r - 1 / r) / 2
        if (log_rule + _log_norms(factors, left, height)).min() <= log_allowed:
            found.append((centre, half))
        else:
            waiting += [(centre + half / 2, half / 2), (centre - half / 2, half / 2)]
        if len(found) > _MAX_PANELS or half < 2.0**-50:
            raise SolveError(
                "the mission is too long beside the fastest rate of a subsystem; shorten it, or "
                "take the long run"
            )
    centres, halves = horizon * np.array(found).T
    return centres, halves


def _log_norms(factors: Floats, left: Floats, height: Floats) -> Floats:
    """Of the product of the norms, in regions that reach so far."""
    q, L, copies, has_two_states = factors.T[:, :, None]
    d = np.hypot(height, np.minimum(left, 0))
    with np.errstate(over="ignore"):
        any_chain = np.expm1(2 * L * d)
    two_states = 2 * np.minimum(2, L * d) * np.exp(-L * np.maximum(left, 0))
    excess = q / L * np.where((has_two_states > 0) & (left >= 0), two_states, any_chain)
    return np.asarray((copies * np.log1p(excess)).sum(axis=0))
