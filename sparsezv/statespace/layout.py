"""A state as a *key*: its variables in mixed radix, in as few 64-bit words as their ranges need."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsezv.expressions.typed import BOOL, REAL
from sparsezv.runtime.types import Ints

from .program import Variable


class Digit(NamedTuple):
    variable: Variable
    word: int
    stride: int


class Layout:
    def __init__(self, variables: Sequence[Variable]) -> None:
        self.digits: dict[str, Digit] = {}
        self.spans = [1]  # of each word
        for variable in variables:
            if self.spans[-1] > 1 and self.spans[-1] * variable.size >= 2**63:
                self.spans.append(1)
            self.digits[variable.name] = Digit(variable, len(self.spans) - 1, self.spans[-1])
            self.spans[-1] *= variable.size

    @property
    def words(self) -> int:
        return len(self.spans)

    @property
    def span(self) -> float:
        """Keys are below this, if they are single words."""
        return self.spans[0] if self.words == 1 and self.spans[0] < 2**63 else np.inf

    def packed(self, values: Mapping[str, Any], count: int = 1) -> Ints:
        """A row for each state."""
        keys = np.zeros((count, self.words), np.int64)
        for name, (variable, word, stride) in self.digits.items():
            if variable.type == REAL:
                keys[:, word] = (np.asarray(values[name], float) + 0.0).view(np.int64)
            else:
                keys[:, word] += (np.asarray(values[name], np.int64) - variable.low) * stride
        return keys

    def values(self, keys: Ints, variables: Sequence[Variable], which: Ints | None = None) -> Ints:
        """A row for each state, or just the entry `which`. No variable may be real."""
        digits = [self.digits[variable.name] for variable in variables]
        table = np.array(
            [(x.word, x.stride, x.variable.size, x.variable.low) for x in digits], np.int64
        )
        words, strides, sizes, lows = (table.reshape(-1, 4) if which is None else table[which]).T
        own = keys[:, words] if which is None else keys[np.arange(len(keys)), words]
        return np.asarray(own // strides % sizes + lows)

    def unpacked(self, key: Ints) -> dict[str, Any]:
        """One state, in plain numbers."""
        state: dict[str, Any] = {}
        for name, (variable, word, stride) in self.digits.items():
            if variable.type == REAL:
                state[name] = float(key[word].view(np.float64))
            else:
                value = int(key[word]) // stride % variable.size + variable.low
                state[name] = bool(value) if variable.type == BOOL else value
        return state
