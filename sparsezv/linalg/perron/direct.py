"""Inverse iteration by elimination of ``shift - G``, in double-double or in decimals.

Elimination needs no scaling, as exponents have no limit. Its pivots are all positive just if the
shift exceeds the Perron value. Nothing is proved from the factors: only `ratios` carries a bound.
"""

import heapq
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from decimal import Context, Decimal
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sparsezv.linalg import double_double as dd
from sparsezv.linalg import extended
from sparsezv.linalg.double_double import ONE, ZERO, Number, divide, get, multiply_add, normal, put
from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Extended, Floats, Ints, Mask, Sparse

from ..component import Component
from ..enclosure import Enclosure
from ..methods import gth
from ..precision import decimals, decimals_of, extended_of

_ROWS = 256  # in decimals, between checkpoints


class Inverse(NamedTuple):
    first: Any  # the solution for the vector in hand
    solve: Callable[..., Any]  # for another right-hand side; may return None


class Arithmetic(ABC):
    """Vectors are of a type that only their arithmetic knows. All calls are within `context`."""

    digits: int
    unit: Decimal  # bounds the relative error of a ratio
    aim: Decimal  # the relative spread that inverse iteration can reach

    def context(self) -> AbstractContextManager[Context]:
        return decimals(self.digits)

    @abstractmethod
    def vector(self, values: Extended) -> Any: ...

    @abstractmethod
    def to_extended(self, v: Any) -> Extended: ...

    @abstractmethod
    def taken_from(self, coarser: "Arithmetic", v: Any) -> Any: ...

    @abstractmethod
    def ratios(self, v: Any, twice_added: Any = None) -> tuple[Decimal, Decimal]:
        """Bounds on ``(G v + twice_added / 2) / v``, wherever `v` is positive."""

    @abstractmethod
    def inverse(self, shift: Decimal, v: Any, without: int | None) -> Inverse | None:
        """Of ``shift - G``. All solutions are zero at the state `without`."""

    def anchor(self, v: Any, inside: Mask, inverse: Inverse | None) -> int:
        """The state of the class at which the product of the left and right vectors is greatest."""
        right = self.to_extended(v)
        scores = extended.log(right)
        if inverse:
            rhs = self.vector((Enclosure.of(1.0) / Enclosure.around(right)).values)
            scores += extended.log(self.to_extended(inverse.solve(rhs, transposed=True)))
        return int(np.where(inside, scores, -np.inf).argmax())


class DoubleDouble(Arithmetic):
    digits = 50  # of the scalars

    def __init__(self, G: Sparse, component: Component) -> None:
        self._G, self._component = G, component
        self.unit = Decimal(dd.ERROR) * int(np.diff(G.indptr).max() + 4)
        self.aim = 16 * self.unit

    def vector(self, values: Extended) -> Floats:
        return dd.from_extended(values)

    def to_extended(self, v: Floats) -> Extended:
        return dd.to_extended(v)

    def taken_from(self, coarser: Arithmetic, v: Floats) -> Floats:
        return v

    def image(self, v: Floats, factor: Number = ZERO, added: Floats | None = None) -> Floats:
        """``G v + factor * added``."""
        G = self._G
        return _image(G.indptr, G.indices, G.data, v, factor, v if added is None else added)

    def lazy_step(self, v: Floats, value: Decimal) -> Floats:
        return self.image(v, dd.from_decimal(value))

    def ratios(self, v: Floats, twice_added: Floats | None = None) -> tuple[Decimal, Decimal]:
        image = self.image(v, ZERO if twice_added is None else (1.0, 0.0, -1.0), twice_added)
        least, greatest = map(dd.to_decimal, _extremes(image, v))
        return least * (1 - self.unit), greatest * (1 + self.unit)

    @cached_property
    def _entries(self) -> tuple[Floats, Floats]:
        return dd.from_floats(self._component.block.data), dd.from_floats(self._G.diagonal())

    def inverse(self, shift: Decimal, v: Floats, without: int | None) -> Inverse | None:
        (data, own), block = self._entries, self._component.block
        diagonal = dd.excesses(np.tile(dd.from_decimal(shift), (len(own), 1)), own)
        if without is not None:
            data, v = data.copy(), v.copy()
            for half in without, block.size + without:
                data[block.indptr[half] : block.indptr[half + 1]] = ZERO
            diagonal[without], v[without] = ONE, ZERO
        factors = gth.factorise_shifted(self._component.fronts, data, diagonal)
        if not (factors.pivots[:, 0] > 0).all():
            return None
        return Inverse(gth.substitute(factors, v), partial(gth.substitute, factors))


@kernel
def _image(
    indptr: Ints, indices: Ints, data: Floats, v: Floats, factor: Number, added: Floats
) -> Floats:
    result = np.empty_like(v)
    for x in range(len(v)):
        total = multiply_add(factor, get(added, x), ZERO)
        for k in range(indptr[x], indptr[x + 1]):
            total = multiply_add(dd.of(extended.of(data[k])), get(v, indices[k]), total)
        put(result, x, normal(total))
    return result


@inline
def _is_less(a: Number, b: Number) -> bool:
    return (a[2], a[0], a[1]) < (b[2], b[0], b[1])


@kernel
def _extremes(a: Floats, b: Floats) -> tuple[Number, Number]:
    least, greatest = (1.0, 0.0, np.inf), ZERO
    for x in range(len(a)):
        if b[x, 0] > 0.0:
            ratio = divide(get(a, x), get(b, x))
            least = ratio if _is_less(ratio, least) else least
            greatest = ratio if _is_less(greatest, ratio) else greatest
    return least, greatest


_Row = dict[int, Decimal]


class Decimals(Arithmetic):
    def __init__(self, G: Sparse, component: Component, digits: int) -> None:
        assert component.plan
        self.digits, self._order = digits, component.plan.order.tolist()
        self.unit = Decimal(f"{np.diff(G.indptr).max() + 6}e{1 - digits}")
        self.aim = self.unit.scaleb(4)
        targets, ends = G.indices.tolist(), G.indptr.tolist()
        weights = list(map(Decimal, G.data.tolist()))
        self._rows = [dict(zip(targets[a:b], weights[a:b], strict=True)) for a, b in pairwise(ends)]

    def vector(self, values: Extended) -> list[Decimal]:
        return decimals_of(values)

    def to_extended(self, v: list[Decimal]) -> Extended:
        with decimals(30):
            return extended_of(v)

    def taken_from(self, coarser: Arithmetic, v: Any) -> list[Decimal]:
        return v if isinstance(coarser, Decimals) else list(map(dd.to_decimal, v.tolist()))

    def ratios(self, v: list[Decimal], twice_added: Any = None) -> tuple[Decimal, Decimal]:
        ratios = [
            (_dot(self._rows[x], v) + (twice_added[x] / 2 if twice_added else 0)) / v[x]
            for x in _with_checkpoints(range(len(v)))
            if v[x]
        ]
        return min(ratios) * (1 - self.unit), max(ratios) * (1 + self.unit)

    def inverse(self, shift: Decimal, v: list[Decimal], without: int | None) -> Inverse | None:
        order = [x for x in self._order if x != without]
        place, zero = {x: i for i, x in enumerate(order)}, Decimal(0)
        multipliers, rows, pivots = dict[int, _Row](), dict[int, _Row](), _Row()
        for x in _with_checkpoints(order):
            row, multipliers[x] = {y: w for y, w in self._rows[x].items() if y != without}, {}
            heapq.heapify(waiting := [place[y] for y in row])
            while waiting and waiting[0] < place[x]:
                pivot = order[heapq.heappop(waiting)]
                share = multipliers[x][pivot] = row.pop(pivot) / pivots[pivot]
                for y, weight in rows[pivot].items():
                    if y not in row:
                        heapq.heappush(waiting, place[y])
                    row[y] = row.get(y, zero) + share * weight
            rows[x], pivots[x] = row, shift - row.pop(x, zero)
            if pivots[x] <= 0:
                return None
            if len(row) > 30:
                checkpoint(f"eliminating in {self.digits} digits")

        def solve(rhs: list[Decimal], *, transposed: bool = False) -> list[Decimal]:
            u = [zero if x == without else value for x, value in enumerate(rhs)]
            if transposed:
                for x in _with_checkpoints(order):
                    u[x] /= pivots[x]
                    _scatter(rows[x], u[x], u)
                for x in _with_checkpoints(reversed(order)):
                    _scatter(multipliers[x], u[x], u)
            else:
                for x in _with_checkpoints(order):
                    u[x] += _dot(multipliers[x], u)
                for x in _with_checkpoints(reversed(order)):
                    u[x] = (u[x] + _dot(rows[x], u)) / pivots[x]
            return u

        return Inverse(solve(v), solve)


def _with_checkpoints(states: Iterable[int]) -> Iterator[int]:
    for count, x in enumerate(states):
        if count % _ROWS == 0:
            checkpoint("refining the Perron vector in decimals")
        yield x


def _dot(row: _Row, v: list[Decimal]) -> Decimal:
    return sum((weight * v[y] for y, weight in row.items()), Decimal(0))


def _scatter(row: _Row, factor: Decimal, v: list[Decimal]) -> None:
    for y, weight in row.items():
        v[y] += weight * factor
