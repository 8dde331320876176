"""Minimising the work-normalised variance over a family (section 7 of Glynn and Iglehart).

The logarithm of the exact variance times steps is minimised. For a filtered walk its gradient is
exact. Let a parameter change the probability ``c`` of each edge at the relative rate ``s``. With
``u`` the means, ``v`` the variances, ``n`` the steps, ``w`` the weights and ``D`` the deviations of
`moments`, the derivatives are the minimal solutions of::

    v' = -sum of c s (D (D + 2 (u - earned)) + w**2 v(y)) + (c w**2) v'
    n' =  sum of c s n(y)                                 +  c n'

Only ``s`` is a difference quotient. For other estimators, the exact work itself is differenced.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from sparsezv.errors import InputError, OutOfTimeError, SamplerError, SparseZVError
from sparsezv.linalg.equations import NONE
from sparsezv.linalg.scaled import Scaled
from sparsezv.runtime.types import Floats

from .checking import moments_of
from .experiment import Experiment
from .results import Moments
from .series import Series
from .terms import Term, Walks

Family: TypeAlias = Callable[[Floats], Experiment]

# A central difference, near the cube root of rounding; the tolerance of a solve; a limit on SLSQP.
_STEP, _TOL, _ROUNDS = 1e-5, 1e-8, 200
_INFINITE = 1e3  # above the logarithm at the start: it stands for an infinite or refused work


def _steps(experiment: Experiment) -> float:
    return float(experiment.remembered(thorough=False).steps.mean) or 1.0


def log_work(experiment: Experiment) -> float:
    return float(experiment.remembered(thorough=False).variance.log()[0]) + math.log(
        _steps(experiment)
    )


def gradient(family: Family, x: Floats, bounds: Floats, here: Experiment) -> Floats:
    """The gradient of `log_work` at `x`, whose member is `here`."""
    slopes = np.zeros(x.size)
    for i in range(x.size):
        sides = []
        for side in -1, 1:
            moved, found = x.copy(), (x[i], here)
            moved[i] = np.clip(x[i] + side * _STEP * (abs(x[i]) or 1), *bounds[i])
            with suppress(InputError, SamplerError):
                found = moved[i], family(moved)
            sides.append(found)
        (low, below), (high, above) = sides
        if high > low:
            slopes[i] = _change(here, below, above) / (high - low)
    return slopes


def _change(here: Experiment, below: Experiment, above: Experiment) -> float:
    """The change of `log_work` between two neighbours."""
    if not (
        isinstance(here, Walks)
        and isinstance(below, Walks)
        and isinstance(above, Walks)
        and all(map(_are_alike, here.terms, below.terms, above.terms))
    ):
        return log_work(above) - log_work(below)
    exact = here.remembered(thorough=False)
    total, terms = 0.0, here.with_slopes(here.statistic(exact.means)[1])
    for (term, slopes), low, high in zip(terms, below.terms, above.terms, strict=True):
        s = (high.walk.prob - low.walk.prob) / term.walk.prob
        variance, steps = _derivatives(term, slopes, s)
        total += float(variance / exact.variance) + steps / _steps(here)
    return total


def _are_alike(*terms: Term) -> bool:
    """Whether all are filtered walks on the same edges."""
    first = terms[0].walk
    return not any(x.link.size for x in first.outputs) and all(
        np.array_equal(first.indices, term.walk.indices) for term in terms
    )


def _derivatives(term: Term, coefficients: Scaled, s: Floats) -> tuple[Scaled, float]:
    """The derivatives of the variance of a combination of the outputs, and of the steps."""
    (reward, w, *_), u, scale = term.combined(coefficients)
    walk, x, y = term.walk, term.walk.rows, term.walk.indices
    shares = (coefficients / scale).floats()
    earned = Scaled.of(shares @ np.array([task.earned for task in term.tasks]), -walk.bits)
    D = Scaled.of(reward) + u[y] * w - u[x]
    series, squares, unit = Series(walk), w * w, scale.shifted(walk.bits[walk.start])
    v = series.sum(squares, walk.averaged(D * D), _TOL)
    rhs = walk.averaged((D * (D + (u - earned)[x] * 2) + v[y] * squares) * -s)
    of_variance = series.sum(squares, rhs, _TOL)[walk.start] * unit * unit
    n = series.sum(NONE, Scaled.of(walk.live), _TOL)
    return of_variance, float(series.sum(NONE, walk.averaged(n[y] * s), _TOL)[walk.start])


def descent(family: Family, start: Floats, bounds: Floats) -> list[tuple[Floats, Moments]]:
    """Parameters of ever less work, from `start`, with their moments."""
    from scipy.optimize import minimize

    members = {start.tobytes(): family(start)}
    if (first := log_work(members[start.tobytes()])) == math.inf:
        raise SamplerError(
            "the variance is infinite at the start; begin nearer to the chain itself"
        )
    improving, least = list[tuple[Floats, Moments]](), math.inf

    def objective(x: Floats) -> float:
        nonlocal members, least
        try:
            members = {x.tobytes(): members.get(x.tobytes()) or family(x)}
            found = log_work(members[x.tobytes()])
        except OutOfTimeError:
            raise
        except SparseZVError:
            found = math.inf
        if found < least:
            least = found
            improving.append(
                (x.copy(), moments_of(members[x.tobytes()].remembered(thorough=False)))
            )
        return min(found - first, _INFINITE)

    def slopes(x: Floats) -> Floats:
        if objective(x) == _INFINITE:
            return np.zeros(x.size)
        return np.nan_to_num(gradient(family, x, bounds, members[x.tobytes()]), posinf=1, neginf=-1)

    objective(start)
    if first > -math.inf:
        options = {"ftol": 1e-10, "maxiter": _ROUNDS}
        minimize(objective, start, jac=slopes, bounds=bounds, method="SLSQP", options=options)
    return improving
