"""One component that needs solving: its set-up, built on demand and shared by all sources."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from sparsezv.runtime import memory
from sparsezv.runtime.types import Ints, Mask

from .block import Block, extract, pointer_type
from .certificate import Stalled
from .equations import Equations
from .methods import ordering
from .regeneration import MAX_CUT, Between, Cut, traps

T = TypeVar("T")


class Component:
    def __init__(
        self,
        eq: Equations,
        states: Ints,
        group: Ints,
        place: Ints,
        solver_on: Callable[[Mask], Between] | None,
    ) -> None:
        """`place` is scratch space. Without `solver_on`, the component cannot be cut."""
        self.eq, self.states, self._group, self._place = eq, states, group, place
        self._solver_on = solver_on
        self._lock = threading.RLock()
        self._built: dict[Any, Any] = {}

    def once(self, key: Any, build: Callable[[], T]) -> T:
        """Build a piece of set-up the first time that any thread asks for it."""
        with self._lock:
            if key not in self._built:
                self._built[key] = build()
            return cast(T, self._built[key])

    def release(self, key: Any) -> None:
        self._built.pop(key, None)

    @property
    def block(self) -> Block:
        def build() -> Block:
            n = self.states.size
            entries = self.eq.indices.size * n / self.eq.size
            memory.require(12 * entries + 100 * n, f"solving for {n:,} states")
            self._place[self.states] = np.arange(n, dtype=self._place.dtype)
            return extract(self.eq, self.states, self._group, self._place, pointer_type(self.eq))

        return self.once("block", build)

    def plan(self, max_flops: float) -> ordering.Plan:
        """A plan of elimination within the given cost."""
        with self._lock:
            found, tried = self._built.get("plan", (None, 0.0))
            if found is None and max_flops > tried:
                found = ordering.plan(self.block, max_flops)
                self._built["plan"] = found, max_flops
        if found is None or found.flops > max_flops:
            raise Stalled("elimination would fill in too much")
        return cast(ordering.Plan, found)

    def cut(self, *, insist: bool) -> Cut:
        def build() -> Cut | None:
            if self._solver_on is None:
                return None
            inside = self._group == self._group[self.states[0]]
            at = traps(self.eq, self.states, inside, insist, MAX_CUT)
            return Cut(self.eq, self.states, at, self._solver_on) if at.size else None

        if (cut := self.once(("cut", insist), build)) is None:
            raise Stalled("no state is visited often enough to regenerate at")
        return cut
