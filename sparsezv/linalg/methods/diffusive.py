"""The graph distance to the exits in a block without drift, by breadth-first search.

There no order follows the flow, and Krylov steps grow with that distance while multigrid cycles do
not. The result serves only to choose between them.
"""

import numpy as np

from sparsezv.runtime.jit import int64, kernel
from sparsezv.runtime.types import Ints

from ..block import Block

_SAMPLE = 200  # states; this gives a share to within a few percent
_ALIKE, _MOST = 1.1, 0.9  # no drift: nine in ten moves are about as probable as their reverses


def depth(block: Block) -> int:
    """The most moves from any state to an exit; or 0 if there is drift."""
    if _share_alike(block, np.random.default_rng(0).integers(block.size, size=_SAMPLE)) < _MOST:
        return 0
    return _levels(block, np.empty(block.size, np.uint32))


@kernel
def _share_alike(block: Block, sample: Ints) -> float:
    n, alike, count = block.diagonal.size, 0.0, 1e-9
    for x in sample:
        for row in (x, n + x):
            for k in range(block.indptr[row], block.indptr[row + 1]):
                y, count = int64(block.indices[k]), count + 1
                for q in range(block.indptr[y + n * (x > y)], block.indptr[y + n * (x > y) + 1]):
                    if block.indices[q] == x:
                        back = block.data[q] / block.diagonal[y]
                        alike += 1 / _ALIKE < block.data[k] / block.diagonal[x] / back < _ALIKE
    return alike / count


@kernel
def _levels(block: Block, queue: Ints) -> int:
    """Breadth first from the exits, taking each move for its reverse."""
    n, head, tail, levels = queue.size, 0, 0, 0
    seen = np.zeros(n, np.bool_)
    for x in range(n):
        if block.exit[x] > 0.0:
            seen[x], queue[tail], tail = True, x, tail + 1
    while head < tail:
        first, head, levels = head, tail, levels + 1
        for place in range(first, head):
            for row in (int64(queue[place]), n + int64(queue[place])):
                for k in range(block.indptr[row], block.indptr[row + 1]):
                    if not seen[block.indices[k]]:
                        seen[block.indices[k]], queue[tail], tail = True, block.indices[k], tail + 1
    return levels
