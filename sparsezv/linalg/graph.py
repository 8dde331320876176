"""Strongly connected components of the part of a graph that matters.

SciPy's routines take a whole matrix. These take a mask and roots instead, so that no submatrix is
copied, and they list the components in the order of solving.
"""

from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import kernel
from sparsezv.runtime.types import Ints, Mask

from .equations import Equations, factor


class Components(NamedTuple):
    """Components in reverse topological order: each leads only to earlier ones."""

    states: Ints  # grouped by component, ascending within each
    starts: Ints  # component c is states[starts[c]:starts[c + 1]]
    of_state: Ints  # -1 for a state that is not active or not reached

    @property
    def number(self) -> int:
        return self.starts.size - 1

    def members(self, c: int) -> Ints:
        return self.states[self.starts[c] : self.starts[c + 1]]

    def union(self, chosen: Ints) -> Ints:
        """The states of the chosen components, ascending."""
        wanted = np.zeros(self.number + 1, np.bool_)
        wanted[chosen] = True
        return np.flatnonzero(wanted[self.of_state]).astype(self.states.dtype)


def components(eq: Equations, active: Mask, roots: Mask | None = None) -> Components:
    """The components of the active states that active roots reach through active states."""
    of_state, count = _tarjan(eq, active, active if roots is None else roots)
    return Components(*_grouped(of_state, count), of_state)


def reaching(eq: Equations, found: Components, goal: Mask) -> Mask:
    """The goal, and the states of the components from which it can be reached."""
    return _reaching(eq, found, goal)


@kernel
def _tarjan(eq: Equations, active: Mask, roots: Mask) -> tuple[Ints, int]:
    n, dtype = active.size, eq.indices.dtype
    # -1: not seen. Below that: open, and minus the lowest place on `pending` known to be reached,
    # less 2. From 0: the finished component.
    mark = np.full(n, -1, dtype)
    pending, path, resume = np.empty(n, dtype), np.empty(n, dtype), np.empty(n, eq.indptr.dtype)
    count = 0
    for root in range(n):
        if not (roots[root] and active[root]) or mark[root] != -1:
            continue
        depth, height = 0, 1
        path[0], resume[0], pending[0], mark[root] = root, eq.indptr[root], root, -2
        while depth >= 0:
            x = path[depth]
            k, end, low = resume[depth], eq.indptr[x + 1], mark[x]
            while k < end:
                y = eq.indices[k]
                if active[y] and factor(eq.factors, k) > 0.0:
                    if mark[y] == -1:
                        break
                    if mark[y] < 0:
                        low = max(low, mark[y])
                k += 1
            mark[x] = low
            if k < end:  # descend, and look at this edge again on return
                resume[depth] = k
                depth += 1
                path[depth], resume[depth], pending[height] = y, eq.indptr[y], y
                mark[y] = -2 - height
                height += 1
                continue
            depth -= 1
            if pending[-2 - low] == x:
                for place in range(-2 - low, height):
                    mark[pending[place]] = count
                height = -2 - low
                count += 1
    return mark, count


@kernel
def _grouped(of_state: Ints, count: int) -> tuple[Ints, Ints]:
    starts = np.zeros(count + 2, of_state.dtype)
    for c in of_state:
        if c >= 0:
            starts[c + 2] += 1
    for c in range(count):
        starts[c + 2] += starts[c + 1]
    states = np.empty(starts[-1], of_state.dtype)
    for x, c in enumerate(of_state):
        if c >= 0:
            states[starts[c + 1]] = x
            starts[c + 1] += 1
    return states, starts[:-1]


@kernel
def _reaching(eq: Equations, found: Components, goal: Mask) -> Mask:
    result = goal.copy()
    for c in range(found.starts.size - 1):
        members = found.states[found.starts[c] : found.starts[c + 1]]
        hit = False
        for x in members:
            hit |= result[x]
            for k in range(eq.indptr[x], eq.indptr[x + 1]):
                hit |= result[eq.indices[k]] and factor(eq.factors, k) > 0.0
        for x in members:
            result[x] = hit
    return result


@kernel
def closed(eq: Equations, found: Components) -> Mask:
    """For each component, whether no edge leaves it."""
    result = np.ones(found.starts.size - 1, np.bool_)
    for x, c in enumerate(found.of_state):
        if c >= 0 and result[c]:
            for k in range(eq.indptr[x], eq.indptr[x + 1]):
                if found.of_state[eq.indices[k]] != c:
                    result[c] = False
    return result


@kernel
def cyclic_depth(eq: Equations, found: Components) -> int:
    """The most components of more than one state that a path can visit."""
    depth = np.zeros(found.starts.size - 1, np.int32)
    for c in range(depth.size):
        below = 0
        for x in found.states[found.starts[c] : found.starts[c + 1]]:
            for k in range(eq.indptr[x], eq.indptr[x + 1]):
                other = found.of_state[eq.indices[k]]
                if other >= 0:
                    below = max(below, depth[other])
        depth[c] = below + (found.starts[c + 1] - found.starts[c] > 1)
    return int(depth.max())
