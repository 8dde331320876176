"""A number of a model that can be varied."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Parameter(NamedTuple):
    name: str
    value: float
    changed: Callable[[float], Any]  # the model with another value
    is_probability: bool = False

    @property
    def room(self) -> float:
        """The distance to the nearer end of its range."""
        return min(self.value, 1 - self.value) if self.is_probability else abs(self.value)

    def around(self, step: float) -> tuple[float, float]:
        return self.value - step * self.room, self.value + step * self.room
