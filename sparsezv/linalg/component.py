"""One strongly connected component: its cached set-up, and the costs that are known for it."""

import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from sparsezv.runtime import memory
from sparsezv.runtime.types import Ints, Mask

from .block import Block, extract, pointer_type
from .equations import Equations
from .methods import diffusive, divergence, fronts, ordering
from .regeneration import Between, Cut, regeneration_states

T = TypeVar("T")


class Component:
    """
    Attributes
    ----------
    costs
        For each method that has run, what it is now known to cost: 0 if it gave the last answer,
        and infinity if it has stalled.
    plan, least_flops
        The symbolic analysis, once there is one; until then, the cost within which none was found.
    metastable
        A state of each metastable set that was found; None before the search.
    """

    def __init__(
        self,
        eq: Equations,
        states: Ints,
        group: Ints,
        place: Ints,
        solver_on: Callable[[Mask], Between] | None,
    ) -> None:
        """`place` is scratch space. Without `solver_on`, the component cannot be cut."""
        self.eq, self.states, self.group, self._place = eq, states, group, place
        self._solver_on = solver_on
        self._lock = threading.RLock()
        self._built: dict[Any, Any] = {}
        self.costs: dict[Any, float] = {}
        self.plan: ordering.Plan | None = None
        self.least_flops = 0.0
        self.metastable: Ints | None = None
        self._most_sets = 0

    @classmethod
    def whole(cls, eq: Equations) -> "Component":
        """All states as one block, whether or not they communicate."""
        states = np.arange(eq.size, dtype=eq.indices.dtype)
        return cls(eq, states, np.zeros_like(states), np.empty(eq.size, np.uint32), None)

    def once(self, key: Any, build: Callable[[], T]) -> T:
        """Build a piece of set-up the first time that any thread asks for it."""
        with self._lock:
            if key not in self._built:
                self._built[key] = build()
            return cast(T, self._built[key])

    def release(self, key: Any) -> None:
        self._built.pop(key, None)

    @cached_property
    def entries(self) -> int:
        """The number of stored entries in its rows, with those that leave it."""
        return int((self.eq.indptr[1:][self.states] - self.eq.indptr[self.states]).sum())

    @property
    def block(self) -> Block:
        def build() -> Block:
            n = self.states.size
            memory.require(12 * self.entries + 100 * n, f"solving for {n:,} states")
            self._place[self.states] = np.arange(n, dtype=self._place.dtype)
            return extract(self.eq, self.states, self.group, self._place, pointer_type(self.eq))

        return self.once("block", build)

    @cached_property
    def substochastic(self) -> bool:
        return self.block.substochastic

    @cached_property
    def diverges(self) -> bool:
        """Whether the series is known to diverge. A method that proves that sets this."""
        return divergence.is_evident(self.block)

    @cached_property
    def diffusive_depth(self) -> int:
        """See `diffusive.depth`. 0 for a small component, where any method is quick."""
        return diffusive.depth(self.block) if self.states.size > 100_000 else 0

    def planned(self, max_flops: float) -> bool:
        """Look for a plan of elimination within the given cost. Return whether there is any."""
        with self._lock:
            if self.plan is None and max_flops > self.least_flops:
                self.plan, self.least_flops = ordering.plan(self.block, max_flops), max_flops
        return self.plan is not None

    @property
    def fronts(self) -> fronts.Fronts:
        self.planned(math.inf)
        return self.once("fronts", lambda: fronts.of(self.block, cast(ordering.Plan, self.plan)))

    @property
    def can_be_cut(self) -> bool:
        return self._solver_on is not None

    def find_metastable(self, limit: int) -> bool:
        """Look for up to `limit`. Return whether the search ended before that."""
        with self._lock:
            if self.metastable is None or self.metastable.size == self._most_sets < limit:
                self.metastable, self._most_sets = self._traps(False, limit), limit
            return self.metastable.size < self._most_sets

    @property
    def cut(self) -> Cut:
        """At the metastable sets, or without any at the state that walks visit most."""

        def build() -> Cut:
            at = (
                self.metastable
                if self.metastable is not None and self.metastable.size
                else self._traps(True, 1)
            )
            return Cut(self.eq, self.states, at, cast(Callable[[Mask], Between], self._solver_on))

        return self.once("cut", build)

    def _traps(self, insist: bool, limit: int) -> Ints:
        inside = self.group == self.group[self.states[0]]
        return regeneration_states(self.eq, self.states, inside, insist, limit)
