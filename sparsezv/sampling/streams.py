"""Counter-based random streams: one for each path, set by the seed and the path's number alone.

That makes a result independent of threads, workers and the order of work. A stream is SplitMix64
(Steele, Lea and Flood): a counter, scrambled.
"""

import inspect
import math
from typing import Any, TypeAlias

import numpy as np

from sparsezv.errors import InputError
from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.types import Floats, Ints
from sparsezv.statespace.numbering import scramble

#: Whatever `numpy.random.default_rng` takes.
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Word: TypeAlias = Any  # numpy.uint64

GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment: 2**64 over the golden ratio


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"a seed must be a whole number, 0 or more, or a Generator, not {rng!r}"
        ) from None


def key_of(rng: Seed) -> int:
    """A generator moves on, so that its next run is independent."""
    return int(generator(rng).integers(2**62))


def subkey(key: int, *branch: int) -> int:
    return key_of(np.random.SeedSequence([key, *branch]))


@inline
def stream(key: int, path: int) -> Word:
    return scramble(np.uint64(key) + scramble(np.uint64(path + 1) * GAMMA))


#: `scramble` for an array of words.
scrambled = inspect.unwrap(scramble)


def streams(key: int, paths: Ints) -> Ints:
    """`stream` for an array of paths."""
    states: Ints = scrambled(np.uint64(key) + scrambled((paths + 1).astype(np.uint64) * GAMMA))
    return states


@inline
def uniform(state: Word) -> tuple[Word, float]:
    """The next state, and a number strictly between 0 and 1."""
    state += GAMMA
    return state, (int64(scramble(state) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def exponential(state: Word) -> tuple[Word, float]:
    state, u = uniform(state)
    return state, -math.log(u)


@inline
def pick(state: Word, probs: Floats, first: int, end: int) -> tuple[Word, int]:
    """The next state, and an index from `first` to before `end` whose probability is not zero."""
    state, u = uniform(state)
    return state, invert(u, probs, first, end)


@inline
def invert(left: float, probs: Floats, first: int, end: int) -> int:
    """The index that a uniform number stands for."""
    chosen = int64(first)
    for k in range(first, end):
        if probs[k] > 0.0:
            chosen, left = k, left - probs[k]
            if left < 0.0:
                break
    return chosen


@kernel
def uniforms(states: Ints) -> Floats:
    """One number from each stream."""
    result = np.empty(states.size)
    for i in range(states.size):
        states[i], result[i] = uniform(states[i])
    return result
