"""A binary decision diagram for the static part of a tree, and its Shannon expansion.

A node's probability is ``F high + S low``, where ``F`` and ``S`` are the probabilities that its
leaf is failed and that it is not. Both are given, so nothing is subtracted, and bounds give bounds.
"""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sparsezv.errors import OutOfMemoryError
from sparsezv.linalg import extended
from sparsezv.linalg.rounding import UNIT
from sparsezv.models.trees.modules import Cut
from sparsezv.runtime import memory
from sparsezv.runtime.jit import kernel
from sparsezv.runtime.progress import checkpoint, interruptibly
from sparsezv.runtime.types import Extended, Ints

T = TypeVar("T")

_AT_WORK = "building the decision diagram"
_MAX_LEAVES = 20_000  # the library recurses once for each
# Bytes, for each manager's worker thread. Its default of 1 GiB aborts under a ulimit. With one
# thread the recursion runs on the caller's stack, so the usual size of a stack is ample.
_STACK = 2**23
_CAPACITIES = 2**14, 2**20, 2**24  # nodes; the first is set aside at once, the last takes 0.7 GB


class Diagram(NamedTuple):
    """Nodes 0 and 1 are false and true. Each other one comes after its two successors."""

    leaf: Ints
    high: Ints
    low: Ints
    roots: Ints

    @property
    def rounding(self) -> float:
        """Two operations for each node on a path."""
        return 2 * UNIT * min(self.leaf.size, int(self.leaf.max()) + 1)


def with_room(work: Callable[[int], T]) -> T:
    """The library sets its room aside beforehand, so a large diagram starts again with more."""
    from oxidd.util import DDMemoryError

    os.environ.setdefault("OXIDD_STACK_SIZE", str(_STACK))
    for capacity in _CAPACITIES:
        memory.require(40 * capacity, "the decision diagram")
        memory.require_address_space(40 * capacity + 2 * _STACK, "the decision diagram")
        try:
            is_quick = capacity == _CAPACITIES[0]  # else one operation may take seconds
            return work(capacity) if is_quick else interruptibly(partial(work, capacity), _AT_WORK)
        except DDMemoryError:
            continue
    raise OutOfMemoryError(f"the decision diagram has over {capacity:,} nodes")


def function_of(cut: Cut, capacity: int) -> Any:
    """Whether the root is down. The leaves are tested in the order of their list."""
    from oxidd.bdd import BDDManager

    if len(cut.leaves) > _MAX_LEAVES:
        raise OutOfMemoryError(f"the static part has over {_MAX_LEAVES:,} events and modules")
    manager = BDDManager(capacity, capacity // 4, 1)
    down = dict(zip(cut.leaves, map(manager.var, manager.add_vars(len(cut.leaves))), strict=True))
    for name in cut.gates:
        votes, inputs = cut.graph[name].votes, [down[x] for x in cut.graph[name].children]
        # From the last leaf to the first, each input is put on top and costs only its own size.
        inputs.sort(key=lambda x: -(x.node_var() or 0))
        at_least = [manager.true(), *[manager.false()] * votes]
        for seen, x in enumerate(inputs, 1):
            checkpoint(f"adding {name} to the decision diagram")
            for k in range(min(seen, votes), max(votes - (len(inputs) - seen), 1) - 1, -1):
                at_least[k] = x.ite(at_least[k - 1], at_least[k])
        down[name] = at_least[votes]
    return down[cut.root]


def listed(functions: Sequence[Any], false: Any, true: Any) -> tuple[Diagram, list[Any]]:
    """Also the function at each node."""
    number, rows, waiting = {false: 0, true: 1}, [(0, 0, 0), (0, 1, 1)], list(functions)
    while waiting:
        if (function := waiting[-1]) in number:
            waiting.pop()
        elif missing := [x for x in function.cofactors() if x not in number]:
            waiting += missing
        else:
            number[function] = len(rows)
            one, zero = function.cofactors()
            rows.append((function.node_var(), number[one], number[zero]))
            if len(rows) % 2**16 == 0:
                checkpoint(f"listing node {len(rows):,} of the decision diagram")
                memory.require(300 * len(rows), "the decision diagram")
    leaf, high, low = np.array(rows, np.int64).T.copy()
    return Diagram(leaf, high, low, np.array([number[x] for x in functions], np.int64)), list(
        number
    )


def diagram_of(cut: Cut) -> Diagram:
    def work(capacity: int) -> Diagram:
        function = function_of(cut, capacity)
        return listed([function], function.manager.false(), function.manager.true())[0]

    return with_room(work)


@kernel
def probabilities(diagram: Diagram, failed: Extended, working: Extended, outcome: int) -> Extended:
    """For each node, the probability that its path ends at node `outcome`."""
    leaf, high, low, _ = diagram
    values = np.zeros(leaf.size, np.complex128)
    values[outcome] = extended.ONE
    for i in range(2, leaf.size):
        values[i] = extended.add(
            extended.multiply(failed[leaf[i]], values[high[i]]),
            extended.multiply(working[leaf[i]], values[low[i]]),
        )
    return values


@kernel
def visits(diagram: Diagram, failed: Extended, working: Extended) -> Extended:
    """For each node, the probability that the path from the first root passes it."""
    leaf, high, low, roots = diagram
    values = np.zeros(leaf.size, np.complex128)
    values[roots[0]] = extended.ONE
    for i in range(roots[0], 1, -1):
        values[high[i]] = extended.add(
            values[high[i]], extended.multiply(failed[leaf[i]], values[i])
        )
        values[low[i]] = extended.add(
            values[low[i]], extended.multiply(working[leaf[i]], values[i])
        )
    return values
