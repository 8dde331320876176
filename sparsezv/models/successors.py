"""Any other model, as a Python function from a state to its successors."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparsezv.chain import (
    ROW_SUM_TOLERANCE,
    Chain,
    Kind,
    Rewards,
    as_distribution,
    transition_matrix,
)
from sparsezv.errors import InputError, located, unknown, whole_number
from sparsezv.expressions.evaluate import condition
from sparsezv.expressions.syntax import parse
from sparsezv.linalg.matrices import as_vector, row_totals
from sparsezv.runtime.types import Ints
from sparsezv.statespace.compiler import REWARDS, WEIGHT
from sparsezv.statespace.explorer import Exploration
from sparsezv.statespace.rows import Rows

State = tuple[int, ...]


def explore(
    initial: Sequence[int],
    successors: Callable[[State], Iterable[tuple[Sequence[int], float]]],
    *,
    kind: Kind = "ctmc",
    names: Sequence[str] | None = None,
    labels: Mapping[str, str | Callable[[State], bool]] | None = None,
    rewards: Mapping[str, str | Callable[[State], float]] | None = None,
    max_states: int = 10**7,
) -> Chain:
    """Build the chain of the states that `initial` reaches. A state is a tuple of integers.

    Parameters
    ----------
    successors
        Gives pairs of a next state and its rate, or in a "dtmc" its probability.
    names
        Of the entries of a state, for expressions. By default ``x0``, ``x1`` and so on.
    labels, rewards
        Each an expression, or a function of the state.
    max_states
        More states are an error, so that a model without end is stopped.

    Examples
    --------
    >>> def successors(state):
    ...     yield (min(state[0] + 1, 3),), 0.5
    >>> zv.solve(zv.explore((0,), successors), "T=? [ F x0 = 3 ]").value
    6.0
    """
    if kind not in ("ctmc", "dtmc"):
        raise unknown("kind", kind, ["ctmc", "dtmc"])
    first = _state(initial, None, "the initial state")
    names = [f"x{i}" for i in range(len(first))] if names is None else list(names)
    if len(set(names)) != len(first) or len(names) != len(first):
        raise InputError(
            f"names must be {len(first)} different names, one for each entry of a state"
        )

    def expand(keys: Ints) -> tuple[Ints, Ints]:
        moves = [_moves(tuple(state), successors) for state in keys.tolist()]
        records = np.zeros((sum(map(len, moves)), REWARDS + len(first)), np.int64)
        records[:, WEIGHT] = np.array([w for row in moves for _, w in row], float).view(np.int64)
        records[:, REWARDS:] = np.reshape([y for row in moves for y, _ in row], (-1, len(first)))
        return np.array(list(map(len, moves)), np.int32), records

    exploration = Exploration(np.array([first]), Rows(0))
    exploration.run(expand, whole_number(max_states, "max_states"))
    keys, (matrix, _, _) = exploration.keys(), exploration.rows.finished()
    sums = row_totals(matrix)
    if kind == "dtmc" and (bad := (sums > 0) & (np.abs(sums - 1) > ROW_SUM_TOLERANCE)).any():
        raise InputError(
            f"the probabilities of state {tuple(keys[bad.argmax()].tolist())} sum to "
            f"{sums[bad.argmax()]:.10g}, not 1"
        )
    variables = dict(zip(names, keys.T.copy(), strict=True))
    chain = Chain(
        kind, transition_matrix(kind, matrix), as_distribution(0, len(keys)), variables=variables
    )

    def values(given: Any) -> Any:
        return (
            np.array([given(tuple(x)) for x in keys.tolist()])
            if callable(given)
            else chain.evaluate(parse(given))
        )

    for name, given in (labels or {}).items():
        with located(f'label "{name}"'):
            chain = replace(chain, labels={**chain.labels, name: condition(values(given))})
    earned = {
        name: as_vector(values(x), len(keys), f'reward "{name}"', signed=True)
        for name, x in (rewards or {}).items()
    }
    return replace(chain, rewards={name: Rewards(f) for name, f in earned.items()})


def _state(state: Any, length: int | None, what: str) -> State:
    try:
        entries = tuple(map(operator.index, state))
        if entries and len(entries) == (length or len(entries)) and max(map(abs, entries)) < 2**63:
            return entries
    except TypeError:
        pass
    raise InputError(
        f"{what} must be a tuple of {f'{length} ' if length else ''}integers, not {state!r}"
    )


def _moves(state: State, successors: Callable[[State], Iterable[Any]]) -> list[tuple[State, float]]:
    moves = []
    for move in found.items() if isinstance(found := successors(state) or (), Mapping) else found:
        try:
            target, weight = move
            weight = float(weight)
        except (TypeError, ValueError):
            raise InputError(
                f"a successor of {state} must be a pair of a state and a number, not {move!r}"
            ) from None
        if not 0 <= weight < math.inf:
            raise InputError(f"the move from {state} to {target} has the weight {weight}")
        if weight:
            moves.append((_state(target, len(state), "a successor"), weight))
    return moves
