"""Strongly connected components (Tarjan) and reachability, in a masked sparse graph.

SciPy's routines take a whole matrix. These take a mask and roots instead, so that no submatrix is
copied, and they list the components in the order of solving.
"""

from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import int64, kernel
from sparsezv.runtime.types import Ints, Mask

from .equations import Equations, factor

_SWEEPS = 8  # of `between`; more would trade cheap passes against one search for components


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
    # NumPy asks for large pages, which a kernel's own arrays do not get.
    of_state = np.negative(active, dtype=eq.indices.dtype)
    stacks = np.empty((3, active.size), eq.indptr.dtype)
    count = _tarjan(eq, active if roots is None else roots, of_state, stacks)
    starts, states = np.zeros(count + 2, of_state.dtype), np.empty_like(of_state)
    _group(of_state, active, starts, states)
    return Components(states[: starts[-1]], starts[:-1], of_state)


def between(eq: Equations, inside: Mask, roots: Mask, goal: Mask | None) -> Mask:
    """The states on the paths from the roots to the goal, or to anywhere, that stay `inside`.

    Sweeps read the matrix in order, and a few mostly do. Components are the last resort.
    """
    reached = roots & inside
    _spread(eq, inside, reached, np.empty(inside.size, eq.indices.dtype))
    if goal is None:
        return reached
    result = reached & goal
    for sweep in range(_SWEEPS):
        if not _gather(eq, reached, result, sweep % 2 == 0):
            return result
    return reached & reaching(eq, components(eq, reached), result)


@kernel
def _spread(eq: Equations, inside: Mask, reached: Mask, queue: Ints) -> None:
    head = tail = 0
    for x in range(reached.size):
        if reached[x]:
            queue[tail], tail = x, tail + 1
    while head < tail:
        x, head = int64(queue[head]), head + 1
        for k in range(eq.indptr[x], eq.indptr[x + 1]):
            y = np.uint64(eq.indices[np.uint64(k)])
            if not reached[y] and inside[y] and factor(eq.factors, k) > 0.0:
                reached[y], queue[tail], tail = True, y, tail + 1


@kernel
def _gather(eq: Equations, among: Mask, marked: Mask, back: bool) -> bool:
    """Mark the states that have a marked successor. Return whether there were any."""
    changed = False
    for step in range(among.size):
        x = among.size - 1 - step if back else step
        if among[x] and not marked[x]:
            for k in range(eq.indptr[x], eq.indptr[x + 1]):
                if marked[eq.indices[k]] and factor(eq.factors, k) > 0.0:
                    marked[x] = changed = True
                    break
    return changed


@kernel
def _tarjan(eq: Equations, roots: Mask, mark: Ints, stacks: Ints) -> int:
    """A `mark` is -1 for a state not yet seen. Below that it is open, and minus the lowest place on
    `pending` known to be reached, less 2. From 0 it is the finished component, or inactive."""
    pending, path, resume = stacks[0], stacks[1], stacks[2]
    count = 0
    for root in range(mark.size):
        if not roots[root] or mark[root] != -1:
            continue
        depth, height = 0, 1
        path[0], resume[0], pending[0], mark[root] = root, eq.indptr[root], root, -2
        while depth >= 0:
            x = int64(path[np.uint64(depth)])
            k, end = int64(resume[np.uint64(depth)]), int64(eq.indptr[np.uint64(x + 1)])
            low, y = int64(mark[np.uint64(x)]), x
            while k < end:
                y = int64(eq.indices[np.uint64(k)])
                seen = int64(mark[np.uint64(y)])
                if seen < 0 and factor(eq.factors, k) > 0.0:
                    if seen == -1:
                        break
                    low = max(low, seen)
                k += 1
            mark[np.uint64(x)] = low
            if k < end:  # descend, and look at this edge again on return
                resume[np.uint64(depth)] = k
                depth += 1
                path[np.uint64(depth)] = pending[np.uint64(height)] = y
                resume[np.uint64(depth)], mark[np.uint64(y)] = eq.indptr[np.uint64(y)], -2 - height
                height += 1
                continue
            depth -= 1
            if pending[np.uint64(-2 - low)] == x:
                while height > -2 - low:
                    height -= 1
                    mark[np.uint64(pending[np.uint64(height)])] = count
                count += 1
    return count


@kernel
def _group(of_state: Ints, active: Mask, starts: Ints, states: Ints) -> None:
    for x in range(of_state.size):
        if not active[x]:
            of_state[x] = -1
        elif of_state[x] >= 0:
            starts[np.uint64(of_state[x] + 2)] += 1
    for c in range(starts.size - 1):
        starts[c + 1] += starts[c]
    for x in range(of_state.size):
        if of_state[x] >= 0:
            slot = np.uint64(of_state[x] + 1)
            states[np.uint64(starts[slot])] = x
            starts[slot] += 1


@kernel
def reaching(eq: Equations, found: Components, goal: Mask) -> Mask:
    """The goal, and the states of the components from which it can be reached."""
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
