"""The chain of a component system. A key packs the variables in mixed radix."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sparsezv.chain import Chain, Rewards, as_distribution
from sparsezv.errors import OutOfMemoryError
from sparsezv.expressions.evaluate import evaluate
from sparsezv.expressions.syntax import Expression
from sparsezv.linalg.matrices import as_vector
from sparsezv.runtime import memory
from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints

from . import explorer
from .description import Description
from .events import Events, events_of, fill_rates, fire
from .program import STACK, Program, compiled, expanded, run
from .survey import estimated_states

_BYTES_PER_STATE, _BYTES_PER_MOVE = 60, 14
_DIRECT_SPAN = 2**26


class _Packing(NamedTuple):
    sizes: Ints
    words: Ints
    strides: Ints

    @classmethod
    def of(cls, system: Description) -> "_Packing":
        rows, word, stride = [], 0, 1
        for size in system.ranges.values():
            if stride * size >= 2**63:
                word, stride = word + 1, 1
            rows.append((size, word, stride))
            stride *= size
        return cls(*np.array(rows).T.copy())


def bytes_needed(system: Description) -> float:
    """To hold the chain. Solving takes about three times as much again."""
    moves = len(system.components) + min(system.repair.crews or np.inf, len(system.components))
    if system.repair.order == "shared":
        moves = 2 * len(system.components)
    return float(estimated_states(system) * (_BYTES_PER_STATE + _BYTES_PER_MOVE * moves))


def whole(system: Description) -> Chain:
    states, remedy = estimated_states(system), "simulate it instead"
    checkpoint(f"building about {states:.3g} states")
    if states > explorer.MAX_STATES:
        raise OutOfMemoryError(
            f"the model has about {states:.2g} states, too many to build; {remedy}"
        )
    memory.require(bytes_needed(system), f"building about {states:.2g} states", remedy)
    return built(system, False)


def built(
    system: Description, stop: Expression | bool, least: float = 0.0, limit: float = np.inf
) -> Chain:
    """States that satisfy `stop` get no moves, but for the first. For `least`, see `explore`: the
    state that stands for all others has no label and no reward."""
    packing, span = _Packing.of(system), system.span
    first = np.zeros((1, packing.words[-1] + 1), np.int64)
    plain = (
        len(system.ranges) == len(system.components) and system.fail_while_down and stop is False
    )
    if plain and not least and all(x.failure_rate for x in system.components):
        first = np.arange(span)[:, None]  # all are reached, and this order is kind to the cache
    direct = span <= max(_DIRECT_SPAN, len(first))
    expand = partial(_expand, events_of(system), packing, compiled(system, stop))
    matrix, keys = explorer.explore(first, expand, span=span * direct, least=least, limit=limit)
    n, variables = matrix.shape[0], {}
    for i, (name, size) in enumerate(system.ranges.items()):
        checkpoint(f"labelling {n:,} states")
        variables[name] = np.zeros(n, np.min_scalar_type(-size))
        _unpack(keys, packing.words[i], packing.strides[i], size, variables[name])
    known = np.arange(n) < len(keys)
    del keys, first

    def values(expression: Expression) -> Floats:
        return np.asarray(evaluate(expanded(system, expression), variables) * known)

    labels = {name: values(x).astype(np.bool_) for name, x in system.conditions.items()}
    rewards = {
        name: Rewards(as_vector(values(x), n, f'reward "{name}"', signed=True))
        for name, x in system.earnings.items()
    }
    return Chain("ctmc", matrix, as_distribution(0, n), labels, rewards, variables, system.names)


@inline
def _digit(word: int, stride: int, size: int) -> int:
    return int64(np.uint64(word) // np.uint64(stride) % np.uint64(size))


@kernel
def _unpack(keys: Ints, word: int, stride: int, size: int, result: Ints) -> None:
    for i in range(len(keys)):
        result[i] = _digit(keys[i, word], stride, size)


def _expand(
    events: Events, packing: _Packing, stop: Program, keys: Ints
) -> tuple[Ints, Ints, Floats]:
    most = len(keys) * events.kind.size
    moves = np.zeros(len(keys), np.int32), np.empty((most, keys.shape[1]), np.int64), np.empty(most)
    scratch = (
        *np.empty((2, packing.sizes.size), np.int64),
        np.empty(events.kind.size),
        np.empty(STACK),
    )
    count = _fill_moves(events, packing, stop, keys, moves, scratch)
    return moves[0], moves[1][:count], moves[2][:count]


@inline
def _fill_moves(
    events: Events,
    packing: _Packing,
    stop: Program,
    keys: Ints,
    moves: tuple[Ints, ...],
    scratch: tuple[Ints, ...],
) -> int:
    sizes, words, strides = packing
    counts, targets, weights = moves
    x, y, rates, stack = scratch
    k = 0
    for i in range(len(keys)):
        faults = 0
        for v in range(x.size):
            x[v] = y[v] = _digit(keys[i, words[v]], strides[v], sizes[v])
            faults += x[v]
        if faults and run(stop.ops, stop.operands, x, stack):
            continue
        fill_rates(events, x, rates, stack)
        for e in range(rates.size):
            if rates[e] > 0.0:
                fire(events, e, y, stack)
                for j in range(keys.shape[1]):
                    targets[k, j] = keys[i, j]
                for v in range(x.size):
                    if y[v] != x[v]:
                        targets[k, words[v]] += (y[v] - x[v]) * strides[v]
                        y[v] = x[v]
                weights[k], counts[i], k = rates[e], counts[i] + 1, k + 1
    return k
