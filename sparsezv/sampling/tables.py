"""Alias tables of a walk, packed so that all that a step reads lies in one cache line.

Each row has a slot for each of its edges. A random word picks a slot, and the rest of the word
picks one of the slot's two sides by a threshold (Walker's alias method). A side holds the reward
and weight of its edge, and the next state's slots. Probabilities are kept to 2**-64.
"""

from typing import NamedTuple

import numpy as np

from sparsezv.errors import SamplerError
from sparsezv.runtime import memory
from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.types import Floats, Ints, Mask

from .streams import Word
from .weighting import Walk

#: Words of a slot: the threshold, both edge numbers, then twice (next row, weight, reward).
SLOT, EDGES, SIDES, SIDE = 8, 1, 2, 3
HALF, LOW = np.uint64(32), np.uint64(2**32 - 1)


class Tables(NamedTuple):
    words: Ints
    reals: Floats  # the same memory
    inverted: bool  # thresholds are cumulative and there are no aliases, so choices are monotone
    terms: Floats  # by edge and output: reward, weight, link. Empty if there is one output
    drivers: Ints


def tables_of(walk: Walk, *, inverted: bool = False) -> Tables:
    edges, outputs = walk.indices.size, walk.outputs
    if edges >= 2**32:
        raise SamplerError("a sampler can have at most 2**32 transitions")
    memory.require(edges * (64 + 24 * len(outputs) * (len(outputs) > 1)), "the sampler's tables")
    space = np.empty(SLOT * (edges + 1), np.uint64)
    words = space[-space.ctypes.data % 64 // 8 :][: SLOT * edges]
    terms = np.zeros((edges * (len(outputs) > 1), len(outputs), 3))
    for j, output in enumerate(outputs if terms.size else ()):
        for i, values in enumerate(output[:3]):
            terms[:, j, i] = values if values.size else 0.0
    tables = Tables(
        words, words.view(np.float64), inverted, terms, np.array([x.driver for x in outputs])
    )
    goes_on = walk.live[walk.indices] & np.any([x.weight != 0 for x in outputs], axis=0)
    _fill(
        walk.indptr,
        walk.indices,
        walk.prob,
        goes_on,
        outputs[0].weight,
        outputs[0].reward,
        tables,
    )
    return tables


def rows_of(walk: Walk, nodes: Ints) -> Ints:
    """The first slot of each node in the upper half of a word, and its number of slots below."""
    first, end = (walk.indptr[nodes + i].astype(np.uint64) for i in range(2))
    rows: Ints = first << HALF | end - first
    return rows


@inline
def _threshold(fraction: float) -> Word:
    """Rounded up, so that no probability becomes zero."""
    return np.uint64(np.ceil(max(fraction, 0.0) * 2.0**64)) if fraction < 1.0 else ~np.uint64(0)


@kernel
def _fill(
    indptr: Ints,
    indices: Ints,
    prob: Floats,
    goes_on: Mask,
    weight: Floats,
    reward: Floats,
    tables: Tables,
) -> None:
    widest = np.max(indptr[1:] - indptr[:-1])
    share, alias = np.empty(widest), np.empty(widest, np.int64)
    for x in range(indptr.size - 1):
        first, degree = int64(indptr[x]), int64(indptr[x + 1] - indptr[x])
        total = 0.0
        for i in range(degree):
            total += prob[first + i]
            share[i], alias[i] = total if tables.inverted else prob[first + i] * degree, i
        for i in range(degree):
            share[i] /= total
        if not tables.inverted:
            _pair(share, alias, degree)
        for i in range(degree):
            slot = SLOT * (first + i)
            tables.words[slot] = _threshold(share[i])
            tables.words[slot + EDGES] = np.uint64(first + alias[i]) << HALF | np.uint64(first + i)
            for side, e in (slot + SIDES, first + i), (slot + SIDES + SIDE, first + alias[i]):
                y = indices[e]
                row = np.uint64(indptr[y]) << HALF | np.uint64(indptr[y + 1] - indptr[y])
                tables.words[side] = row if goes_on[e] else np.uint64(0)
                tables.reals[side + 1], tables.reals[side + 2] = weight[e], reward[e]


@inline
def _pair(share: Floats, alias: Ints, degree: int) -> None:
    """Fill each slot whose share is below 1 from one whose share is above. A small share is never
    changed, so it keeps its relative accuracy."""
    large = 0
    for scanned in range(degree):
        small = scanned
        while share[small] < 1.0 and alias[small] == small:
            while large < degree and share[large] <= 1.0:
                large += 1
            if large == degree:  # only rounding is left
                break
            alias[small] = large
            share[large] -= 1.0 - share[small]
            if large > scanned:
                break
            small = large
