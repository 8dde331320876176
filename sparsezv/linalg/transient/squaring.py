"""Scaling and squaring in extra precision: any horizon, stiffness and period, for a small chain.

Every entry is nonnegative, so a product adds a known relative error, and a squaring doubles what
there was. The precision is chosen for the number of steps: double-double where that suffices, and
decimals of any length beyond.

Continuous time is cut into ``M`` equal pieces, and the first factor leaves out the paths with over
``K`` jumps in its piece. Given ``k <= M`` jumps in all, where they fall does not affect the value,
and the probability that any piece has too many is below ``M / (K + 1)!``. So that is a relative
error. The probability of more than ``M`` jumps is the gap.
"""

import math
from decimal import Decimal, Underflow
from typing import Any, NamedTuple

import numpy as np

from sparsezv.linalg import costs, extended
from sparsezv.linalg import double_double as dd
from sparsezv.runtime import memory
from sparsezv.runtime.progress import checkpoint, in_parallel
from sparsezv.runtime.types import Extended, Ints

from ..enclosure import Enclosure
from ..precision import decimals, decimals_of, extended_of
from ..rounding import UNIT
from .bracket import MARGIN, Bracket
from .stepping import Dynamics

MAX_STATES = 6000  # the dense matrices then take 3.6 GB
_FEW_STATES = 16  # decimals are quick enough, and need no compiling
_LEAST_PIECES, _SPARE_BITS = 16, 4  # M is at least 2**16, and 16 times the fastest rate's jumps
_LEAST_BITS = -(2.0**46)  # smaller values go into the gap, as exponents are held in doubles
_ROWS = 64  # of a product between checkpoints


class Plan(NamedTuple):
    squarings: int
    terms: int  # K; 0 in discrete time
    digits: int  # 0 for double-double
    error: float
    cost: float  # in nanoseconds, roughly


def plan(dynamics: Dynamics, states: Ints, rate: float, horizon: float, tol: float) -> Plan:
    """For a chain with no exit rate above `rate`."""
    n, terms = states.size + 1, 0
    if dynamics.discrete:
        squarings = int(horizon).bit_length()
    else:
        squarings = max(
            math.ceil(math.log2(rate) + math.log2(horizon)) + _SPARE_BITS, _LEAST_PIECES
        )
        while math.lgamma(terms + 2) < squarings * extended.LOG_2 - math.log(UNIT / 2):
            terms += 1
    # An entry of the first factor has this many roundings at most, and each product n more.
    log_roundings = math.log(4 * (terms + 2) * (n + 4)) + squarings * extended.LOG_2
    log_error = log_roundings + math.log(dd.ERROR)
    if n > _FEW_STATES and log_error < math.log(tol / 2):
        digits, error, per_term, per_entry = 0, math.exp(log_error), 0.9, 30.0
    else:
        digits, error = max(math.ceil(log_roundings / math.log(10)) + 18, 40), UNIT
        per_term = per_entry = costs.decimal_operation(digits)
    if states.size > MAX_STATES:
        return Plan(squarings, terms, digits, error, math.inf)
    row_length = (
        _row_length(dynamics, states) if dynamics.discrete and 300 < n < horizon / 100 else n
    )
    degree = np.diff(dynamics.W.indptr)[states].mean() + 1
    cost = (
        n
        * n
        * (per_term * (squarings * row_length + terms * degree) + per_entry * (squarings + terms))
    )
    return Plan(squarings, terms, digits, error, float(cost))


def _row_length(dynamics: Dynamics, states: Ints) -> int:
    """The most entries in a few rows of any power. The powers of a periodic chain stay sparse."""
    n, most = states.size, 1
    back, at = dynamics.W[states][:, states].T.astype(bool).tocsr(), np.zeros((n, 4), np.bool_)
    at[np.linspace(0, n - 1, 4).astype(int), np.arange(4)] = True
    for step in range(2 * n):
        checkpoint(f"looking at step {step:,} of {n:,} states")
        at = back @ at
        if (most := max(most, int(np.count_nonzero(at)) // 4)) > n / 2:
            return n
    return most


def power(
    dynamics: Dynamics,
    states: Ints,
    b: Extended,
    horizon: float,
    how: Plan,
    cumulative: bool,
    forward: bool,
) -> Bracket:
    """``exp(Q horizon) b`` or its integral; if `forward`, ``b exp(Q horizon)``."""
    n, numbers = states.size, _Decimals() if how.digits else _DoubleDouble()
    memory.require(
        (n + 1) ** 2 * (600 + 2 * how.digits if how.digits else 100), f"squaring {n:,} states"
    )
    with decimals(how.digits or 50) as context:
        entries, rate = _uniformized(dynamics, states, forward)
        start = dict(enumerate(decimals_of(b)))
        entries[n, n] = Decimal(1)  # a last state that holds 1 for ever, and pays b at each step
        if cumulative:
            entries |= {(i, n): x / rate for i, x in start.items()}
            start = {n: Decimal(1)}
        vector = numbers.matrix(n + 1, 1, {(i, 0): x for i, x in start.items()})
        if dynamics.discrete:
            steps, log_gap, P = int(horizon), -math.inf, numbers.matrix(n + 1, n + 1, entries)
        else:
            steps = 2**how.squarings
            mean = rate * Decimal(horizon) / steps
            P = _short_time(numbers, n + 1, entries, mean, how.terms)
            log_most = extended.log(np.array([extended.total(b)]))[0]
            log_most += cumulative * math.log(horizon)
            log_tail = float(min(steps, 2**45)) * (1 + float(mean.ln()))  # Chernoff
            log_gap = log_most + 0.99 * log_tail + MARGIN
        while steps:
            vector = numbers.product(P, vector) if steps % 2 else vector
            steps //= 2
            P = numbers.product(P, P) if steps else P
        values = numbers.to_extended(vector)[:n]
        if (tiny := values.imag < _LEAST_BITS).any() or context.flags[Underflow]:
            values[tiny], log_gap = 0, max(log_gap, 0.5 * _LEAST_BITS) + 1
    errors = np.where(values.real > 0, how.error + 3 * UNIT, 0.0)
    return Bracket.of(Enclosure(values, errors)).widened(log_gap)


def _uniformized(
    dynamics: Dynamics, states: Ints, forward: bool
) -> tuple[dict[tuple[int, int], Decimal], Decimal]:
    """The entries of the matrix, or of its transpose, and its rate."""
    rows, place = dynamics.W[states], {x: i for i, x in enumerate(states.tolist())}
    sums, moves = [Decimal(dynamics.discount)] * states.size, {}
    for i, y, weight in zip(*(x.tolist() for x in (*rows.tocoo().coords, rows.data)), strict=True):
        if dynamics.discrete or place.get(y) != i:
            sums[i] += Decimal(weight)
            if y in place:
                moves[i, place[y]] = Decimal(weight)
    rate = Decimal(1) if dynamics.discrete else 2 * max(sums) or Decimal("1e-400")
    if not dynamics.discrete:
        moves |= {(i, i): rate - total for i, total in enumerate(sums)}
    return {
        (j, i) if forward else (i, j): weight / (sums[i] if dynamics.discrete else rate)
        for (i, j), weight in moves.items()
    }, rate


def _short_time(
    numbers: "_Numbers", n: int, entries: dict[tuple[int, int], Decimal], mean: Decimal, terms: int
) -> Any:
    """The first terms of the Poisson mixture of powers, by Horner's rule."""
    P, total = numbers.matrix(n, n, entries), numbers.matrix(n, n, {})
    for k in range(terms, -1, -1):
        weight = (-mean).exp() * mean**k / math.factorial(k)
        total = numbers.product(P, total, weight)
    return total


class _DoubleDouble:
    def matrix(self, rows: int, columns: int, entries: dict[tuple[int, int], Decimal]) -> Any:
        result = dd.zeros(rows * columns).reshape(rows, columns, 3)
        for place, x in entries.items():
            checkpoint("converting the matrix")
            result[place] = dd.from_decimal(x)
        return result

    def product(self, A: Any, B: Any, diagonal: Decimal = Decimal(0)) -> Any:
        """``A @ B``, plus a multiple of the identity."""
        C = self.matrix(len(A), B.shape[1], {})
        C[np.diag_indices(B.shape[1])] = dd.from_decimal(diagonal)

        def add_rows(top: int) -> None:
            checkpoint(f"squaring a matrix of {len(A) - 1:,} states")
            rows, result = A[top : top + _ROWS], C[top : top + _ROWS]
            if (used := np.flatnonzero(rows[..., 0].any(axis=0))).size < len(B):
                dd.add_product(rows.take(used, axis=1), B[used], result)
            else:
                dd.add_product(rows, B, result)
            dd.normalise(result.reshape(-1, 3))

        in_parallel(add_rows, range(0, len(A), _ROWS), worth_it=len(A) > 2 * _ROWS)
        return C

    def to_extended(self, column: Any) -> Extended:
        return dd.to_extended(column.reshape(-1, 3))


class _Decimals:
    def matrix(self, rows: int, columns: int, entries: dict[tuple[int, int], Decimal]) -> Any:
        result = np.full((rows, columns), Decimal(0))
        for place, x in entries.items():
            result[place] = x
        return result

    def product(self, A: Any, B: Any, diagonal: Decimal = Decimal(0)) -> Any:
        C = self.matrix(len(A), B.shape[1], {(i, i): diagonal for i in range(B.shape[1])})
        for i, row in enumerate(A):
            checkpoint(f"squaring a matrix of {len(A) - 1:,} states in decimals")
            if (used := np.flatnonzero(row)).size:
                C[i] += row[used] @ B[used]
        return C

    def to_extended(self, column: Any) -> Extended:
        return extended_of(column.ravel())


_Numbers = _DoubleDouble | _Decimals
