"""Inverse iteration for a Perron pair, with Collatz-Wielandt bounds.

Every state of the matrix leads to one class, and that class has the Perron value.

**The value** lies between the least and the greatest of ``(G v) / v``, for any ``v > 0`` (Collatz,
Wielandt). Call their difference the *spread* ``s``.

**The vector.** Fix one state, the *anchor*, at which the true vector is scaled to agree with ``v``.
On the others, their difference ``e`` has ``|(value - G) e| <= s v``. So if some ``t > 0`` on those
states has ``G t + v / 2 <= lower t``, then ``|e| <= 2 s t``. The ratio ``t / v`` is the mean time
that the chain ``G(x, y) v(y) / v(x)`` takes to reach the anchor. It is huge if the matrix is nearly
reducible, so the search goes on in more digits until the spread is smaller still.

**The search** is inverse iteration. A shift by the upper bound (Noda) ends quadratically but can
start slowly, so slow steps alternate with bisection.
"""

import math
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np

from sparsezv.errors import OutOfMemoryError
from sparsezv.linalg import costs, extended
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Extended, Mask, Sparse

from ..component import Component
from ..enclosure import Enclosure
from ..equations import Equations
from ..precision import decimals
from ..rounding import UNIT
from .direct import Arithmetic, Decimals, DoubleDouble, Inverse
from .iterative import Iterative

_POWER_STEPS, _NEWTON_STEPS, _IDLE_STEPS = 10, 4, 4  # each trades steps against a costlier stage
_CHEAP, _CHEAP_PER_ENTRY, _LIMIT = 2e7, 300, 1e11  # flops of one elimination: see `_arithmetics`
_BRIEF, _LONG = 5e7, 5e9  # nanoseconds for one in decimals: to break a tie; for any purpose
_FIRST_DIGITS, _MOST_DIGITS = 60, 8000  # twice those of double-double; after seven doublings


class Search:
    """A positive vector, and the bounds `lower` and `upper` that it and earlier ones prove."""

    def __init__(
        self,
        G: Sparse,
        known: tuple[Extended, Decimal, Decimal] | None = None,
        inside: Mask | None = None,
    ) -> None:
        """If not all states are `inside` the class, a first vector and bounds must be `known`."""
        n = G.shape[0]
        self._G, self._component = G, Component.whole(Equations.of(G))
        self._inside = np.ones(n, np.bool_) if inside is None else inside
        known_or_flat = known or (extended.widen(np.ones(n)), Decimal(0), Decimal("inf"))
        start, self.lower, self.upper = known_or_flat
        first = DoubleDouble(G, self._component)
        self._numbers: Arithmetic = first
        self._stages, self._is_fresh, self._has_begun = self._arithmetics(), known is None, False
        self._anchor: int | None = None
        with self._numbers.context():
            self._adopt(self._numbers.vector(start))
            for _ in range(_POWER_STEPS * self._is_fresh):  # these settle whatever is local
                self._adopt(first.lazy_step(self._v, (self.lower * self.upper).sqrt()))

    def narrow(self, width: Decimal, *, briefly: bool = False) -> None:
        """Bring the bounds within `width` of each other, relatively, if that can be done."""
        while not self._is_within(width):
            self._converge(width / 2)
            is_done = self._is_within(width) or (briefly and self._next_cost() > _BRIEF)
            if is_done or not self._advance():
                return

    def guess(self) -> Extended:
        self._converge(Decimal(0))
        return self._numbers.to_extended(self._v)

    def vector(self, tol: float) -> Enclosure:
        """A multiple of the Perron vector. It misses `tol` only if no arithmetic is left."""
        while True:
            found = Enclosure.around(self.guess(), self._error())
            if found.error <= max(tol, 2 * UNIT) or not self._advance():
                return found

    def _is_within(self, width: Decimal) -> bool:
        return self.upper - self.lower <= width * self.upper

    def _arithmetics(self) -> Iterator[Arithmetic]:
        """Each is finer than the one before, and goes on from its vector."""
        G, component = self._G, self._component
        if not component.planned(_CHEAP + _CHEAP_PER_ENTRY * G.nnz):
            yield (iterative := Iterative(G, component))
            for _ in range(_NEWTON_STEPS):
                with iterative.context():
                    if self._anchor is None:
                        self._anchor = iterative.anchor(self._v, self._inside, None)
                    v = iterative.newton_step(self._v, self._greatest, self._anchor)
                    if v is None or not self._adopt(v, if_below=self._spread / 2):
                        break
                yield iterative
            if not component.planned(_LIMIT):
                return
        yield DoubleDouble(G, component)
        while self._next_cost() <= _LONG and self._next_digits() <= _MOST_DIGITS:
            yield Decimals(G, component, self._next_digits())

    def _next_digits(self) -> int:
        return 2 * self._numbers.digits if isinstance(self._numbers, Decimals) else _FIRST_DIGITS

    def _next_cost(self) -> float:
        flops = self._component.plan.flops if self._component.plan else math.inf
        return float(flops + 10 * self._G.nnz) * costs.decimal_operation(self._next_digits())

    def _advance(self) -> bool:
        if (numbers := next(self._stages, None)) is None:
            return False
        before, self._numbers, self._has_begun = self._numbers, numbers, True
        with numbers.context():
            self._adopt(numbers.taken_from(before, self._v))
            if isinstance(numbers, Iterative) and self._is_fresh:
                self._arnoldi(numbers)
        self._is_fresh = False
        return True

    def _adopt(self, v: Any, if_below: Decimal | None = None) -> bool:
        """Take the bounds of `v`; and `v` itself, if its relative spread is below the given."""
        least, greatest = self._numbers.ratios(v)
        self.lower, self.upper = max(self.lower, least), min(self.upper, greatest)
        checkpoint(f"Perron value between {self.lower:.10g} and {self.upper:.10g}")
        if if_below is not None and not 1 - least / greatest < if_below:
            return False
        self._v, self._greatest, self._spread = v, greatest, 1 - least / greatest
        return True

    def _arnoldi(self, numbers: Iterative) -> None:
        while (
            self._spread > numbers.aim
            and (v := numbers.arnoldi(self._v, self._greatest)) is not None
        ):
            before, spread, upper = self._v, self._spread, self.upper
            self._adopt(v)
            if not (self._spread < spread / 2 or self.upper < upper * Decimal("0.999")):
                self._adopt(before, if_below=self._spread)
                return

    def _converge(self, aim: Decimal) -> None:
        """Iterate until the relative spread is within `aim`, or this arithmetic does no better."""
        if not self._has_begun:
            self._advance()
        numbers, too_low, bisect, idle = self._numbers, self.lower, False, 0
        with numbers.context():
            best = self._spread
            while self._spread > max(aim, numbers.aim) and idle < _IDLE_STEPS:
                too_low, upper = max(too_low, self.lower), self.upper
                gap = upper - too_low
                bisect &= gap > numbers.aim * upper
                if inverse := self._inverse((too_low * upper).sqrt() if bisect else None):
                    self._iterate(inverse)
                elif bisect:
                    too_low = (too_low * upper).sqrt()
                else:
                    return
                has_fallen, best = self._spread < best / 2, min(best, self._spread)
                is_stuck = not has_fallen and (
                    gap <= numbers.aim * upper or (bisect and bool(inverse) and self.upper == upper)
                )
                idle = 0 if has_fallen else idle + is_stuck
                bisect = (
                    not has_fallen and bool(inverse) and (bisect or upper - self.upper < gap / 4)
                )

    def _inverse(self, shift: Decimal | None, without: int | None = None) -> Inverse | None:
        """By default just above the upper bound. None if the shift is not above the value."""
        shift = self.upper * (1 + self._numbers.aim / 8) if shift is None else shift
        try:
            return self._numbers.inverse(shift, self._v, without)
        except OutOfMemoryError:
            return None

    def _iterate(self, inverse: Inverse) -> None:
        numbers, spread = self._numbers, self._spread
        self._adopt(inverse.first)
        self._anchor = None
        if self._spread > spread / 10:
            # An entry that is too great by many orders would take many steps to fall. So rebuild
            # the vector from the state that matters most, free of old errors.
            rhs = np.zeros(self._inside.size, np.complex128)
            rhs[numbers.anchor(self._v, self._inside, inverse)] = extended.ONE
            v = inverse.solve(numbers.vector(rhs))
            if v is not None and (v := inverse.solve(v)) is not None:
                self._adopt(v, if_below=self._spread)

    def _error(self) -> float:
        """The proved logarithmic error of the vector, once it is rounded to extended numbers."""
        numbers = self._numbers
        with numbers.context():
            if self._anchor is None:
                inverse = None if isinstance(numbers, Iterative) else self._inverse(None)
                self._anchor = numbers.anchor(self._v, self._inside, inverse)
            if not (inverse := self._inverse(None, self._anchor)):
                return math.inf
            t = numbers.to_extended(inverse.first)
            if np.count_nonzero(t) != t.size - 1 or t[self._anchor]:
                return math.inf
            if not numbers.ratios(inverse.first, self._v)[1] <= self.lower:
                return math.inf
            times = extended.log(t) - extended.log(numbers.to_extended(self._v))
            bound = 2 * (self._spread + numbers.unit) * self._greatest
        with decimals(30):
            relative = float(bound * Decimal(times.max() + 0.01).exp())
        return relative / (1 - relative) + UNIT if relative < 0.5 else math.inf
