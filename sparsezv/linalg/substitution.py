"""Block back substitution: one compiled pass that solves the trivial and the small components.

A column holds the right-hand side for each unknown state, and the value for every other state. The
pass replaces the former by values, in reverse topological order.
"""

import math

import numpy as np

from sparsezv.runtime.jit import int64, kernel
from sparsezv.runtime.types import Extended, Floats, Ints

from . import extended
from .block import data_error, extract
from .equations import DATA_ERROR, Equations, coefficient, exit_mass, is_conservative
from .graph import Components
from .methods import gth
from .rounding import MAX_PARTS, UNIT, two_sum

SMALL = 48  # states; up to here, dense elimination within the pass beats the calls to `strategy`
_SLICE = 5_000_000  # entries between checkpoints


@kernel
def settle(
    eq: Equations, found: Components, first: int, u: Extended, errors: Floats, trapped: float
) -> tuple[int, bool]:
    """Settle components from `first`, up to a slice or one of several states that needs solving.

    Return the next component and whether it needs solving; if so its entries of `u` hold its
    right-hand side, with the inflow from the components before it. `trapped` is the value of a
    closed class whose right-hand side is zero.
    """
    indptr, indices, weights, group = eq.indptr, eq.indices, eq.weights, found.of_state
    parts, work, conservative = np.empty(MAX_PARTS), 0, is_conservative(eq)
    for c in range(first, found.starts.size - 1):
        if work > _SLICE:
            return c, False
        start, end = found.starts[c], found.starts[c + 1]
        # `level` is the one value that all exits lead to, for as long as `uniform` holds.
        level, level_error, exits, uniform = extended.of(trapped), 0.0, 0, conservative
        positive = infinite = False
        high = low = 0.0  # the weights that leave
        for i in range(start, end):
            x = np.uint64(found.states[np.uint64(i)])
            total, plain, error, terms = u[x], 0.0, errors[x], 0
            uniform &= total.real == 0.0
            for k in range(np.uint64(indptr[x]), np.uint64(indptr[x + np.uint64(1)])):
                y = np.uint64(indices[k])
                if group[y] == c:
                    continue
                value, weight = u[y], weights[k]
                if uniform:
                    uniform = exits == 0 or value == level
                    level, level_error = value, max(level_error, errors[y])
                high, rounded = two_sum(high, weight)
                low, exits = low + rounded, exits + 1
                if value.real == 0.0:
                    continue
                if value.imag == 0.0 and 1e-100 < weight < 1e100 and not eq.factors.size:
                    plain += weight * value.real  # far from both ends of the range
                else:
                    term = extended.multiply(coefficient(weights, eq.factors, int64(k)), value)
                    if term.real == 0.0:
                        continue
                    total = extended.add(total, term)
                error, terms = max(error, errors[y]), terms + 1
            total = extended.add(total, extended.of(plain))
            u[x], errors[x] = total, error + (UNIT * (terms + 2) if terms else 0.0)
            positive, infinite = positive or total.real > 0.0, infinite or total.real == math.inf
            work += 1 + indptr[x + np.uint64(1)] - indptr[x]
        if not uniform:
            level, level_error = extended.INFINITY if positive else extended.ZERO, 0.0
            if positive and not infinite and not (conservative and exits == 0):
                if end - start > 1:
                    return c, True
                only = found.states[start]
                d = high + low if conservative else exit_mass(eq, only, group, parts, True)
                if d > 0.0:
                    level = extended.divide(u[only], extended.of(d))
                    level_error = errors[only] + DATA_ERROR + UNIT
        for i in range(start, end):
            x = np.uint64(found.states[np.uint64(i)])
            u[x], errors[x] = level, level_error
    return found.starts.size - 1, False


@kernel
def settle_with_small(
    eq: Equations,
    found: Components,
    first: int,
    u: Extended,
    errors: Floats,
    trapped: float,
    place: Ints,
    pointer: Ints,
    tol: float,
) -> tuple[int, bool, int]:
    """Like `settle`, but also eliminate small substochastic components, if that meets `tol`.
    The last result counts them."""
    c, count, work = first, 0, 0
    while work < _SLICE:
        c, pending = settle(eq, found, c, u, errors, trapped)
        if not pending or found.starts[c + 1] - found.starts[c] > SMALL:
            return c, pending, count
        states = found.states[found.starts[c] : found.starts[c + 1]]
        f, rhs_error = np.empty(states.size, np.complex128), 0.0
        for i, x in enumerate(states):
            place[x], f[i], rhs_error = i, u[x], max(rhs_error, errors[x])
        block = extract(eq, states, found.of_state, place, pointer)
        if block.exit.min() < 0.0 or block.exit.max() == 0.0:
            return c, True, count
        values, error = gth.solve_small(block, f, data_error(eq, block))
        if error > tol:
            return c, True, count
        for i, x in enumerate(states):
            u[x], errors[x] = values[i], rhs_error + error
        c, count, work = c + 1, count + 1, work + 500 + states.size**3 // 3
    return c, False, count
