"""Cut a stiff component at often-visited states, one in each well.

A path may circle 1e20 times before it leaves, and then no residual proves anything. Between
visits to the cut, however, it is short. So solve the fast-draining equations of the states
between, form from them the small *censored* chain on the cut, and eliminate that by GTH.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Extended, Floats, Ints, Mask

from . import inplace
from .certificate import Stalled
from .enclosure import Enclosure
from .equations import DATA_ERROR, Equations, factor
from .methods import gth

MAX_CUT = 2000
_WALKERS, _WALKS_PER_WELL = 48, 20
_WALKS, _SHORT = 24, 200  # their number; the steps of a short path
_BATCH = 2_000_000  # entries of the columns that are solved together
_WORK = 100_000  # edges that one walker may look at
_OFTEN = 25  # visits that make a state worth cutting at
_ROAMING = 0.15  # a walk that finds new states at this share of its later steps is in no well


class Between(Protocol):
    """Solves on the states between the cut; see `solver.Solver`."""

    def solve_all(self, columns: list[Enclosure], tol: float) -> None: ...


def traps(eq: Equations, states: Ints, inside: Mask, insist: bool, limit: int) -> Ints:
    """States at which random walks linger: at most one for each well that the walks find.

    With `insist`, a walk that does not leave names its favourite state however seldom it came
    back, if no other walk has found a trap.
    """
    rng = np.random.default_rng(0)
    work = min(_WORK, 100 * states.size + 2000)
    draws, visits = rng.random(work), np.zeros(eq.size, np.int32)
    open_states, found, fallback = inside.copy(), list[int](), (0, int(states[0]))
    evenly, walks = np.linspace(0, states.size - 1, _WALKERS).astype(int), 0
    # The more wells there are, the more walks it takes to come upon the last of them.
    while len(found) < limit and walks < _WALKERS + _WALKS_PER_WELL * (len(found) - 1) * bool(
        found
    ):
        checkpoint(f"looking for wells in {states.size:,} states: {len(found):,}")
        start = states[evenly[walks] if walks < _WALKERS else rng.integers(states.size)]
        offset, walks = int(rng.integers(work)), walks + 1
        favourite, count, roams = _walk(eq, int(start), open_states, draws, offset, visits)
        fallback = max(fallback, (count, favourite))
        if count >= _OFTEN and not roams:
            found.append(favourite)
            open_states[favourite] = False
    return np.array(sorted(found or [fallback[1]] * insist), dtype=np.int64)


def cut_for_short_paths(eq: Equations, active: Mask) -> list[int] | None:
    """No state if walks soon stop, or one if they soon stop or come to that."""
    if not (inplace.is_worth_trying(active.size, eq.indices.size) and eq.balanced):
        return None
    if inplace.runs_one_way(eq, active):
        return []
    spread = np.linspace(0, active.size - 1, 40 * _WALKS).astype(np.int64)
    starts, cut = spread[active[spread]], list[int]()
    work = int(_SHORT * (1 + eq.indices.size / eq.size))
    for x in starts[:: max(starts.size // _WALKS, 1)].tolist():
        if found := lingering(eq, x, active, work):
            favourite, is_well = found
            if cut or not is_well:
                return None
            cut, active = [favourite], inplace.without(active, [favourite])
    return cut


def lingering(eq: Equations, start: int, inside: Mask, work: int) -> tuple[int, bool] | None:
    """None if a walk leaves before it has looked at `work` edges. Otherwise its favourite state,
    and whether that is in a well."""
    draws = np.random.default_rng(start).random(work)
    favourite, count, roams = _walk(eq, start, inside, draws, 0, np.zeros(eq.size, np.int32))
    return (favourite, count >= _OFTEN and not roams) if count else None


class Cut:
    """A component, the states `cut` at which it is cut, and a solver for the rest."""

    def __init__(
        self, eq: Equations, states: Ints, cut: Ints, solver_on: Callable[[Mask], Between]
    ) -> None:
        self.eq, self.states, self.cut = eq, states, cut
        self.rest = np.zeros(eq.size, np.bool_)
        self.rest[states] = True
        self.rest[cut] = False
        self._between = solver_on(self.rest)
        self._censored: dict[float, tuple[gth.Factors, float]] = {}

    def per_cycle(self, sources: list[Enclosure], tol: float) -> list[Enclosure]:
        """The sources of the censored chain: for each cut state, its own, and its weights times
        what a path gathers until it is next at the cut. Overwrites `sources`."""
        own = [source[self.cut] for source in sources]
        for source in sources:
            source[self.cut] = Enclosure.zeros(self.cut.size)
        self._between.solve_all(sources, tol)
        return [x + self.eq.apply(u, self.cut) for x, u in zip(own, sources, strict=True)]

    def moves(self, tol: float) -> Enclosure:
        """The weights of the censored chain, row after row. Its diagonal is never needed."""
        k, arrivals = self.cut.size, list[Enclosure]()
        if k == 1:
            return Enclosure.zeros(1)
        batch = max(2, _BATCH // self.eq.size)
        for first in range(0, k, batch):
            ends = self.cut[first : first + batch]
            columns = [Enclosure.zeros(self.eq.size) for _ in ends]
            for z, column in zip(ends, columns, strict=True):
                column[[z]] = Enclosure.of(1.0)
            self._between.solve_all(columns, tol)
            arrivals += [self.eq.apply(column, self.cut) for column in columns]
            if arrivals[-1].error == np.inf:
                return Enclosure.unknown(k * k)
        return Enclosure.joined(arrivals)[np.arange(k * k).reshape(k, k).T.ravel()]

    def solve(self, exit: Floats, sources: list[Extended], tol: float) -> list[Enclosure]:
        """Solve the component, whose states have the given exit mass, for each source."""
        k, share = self.cut.size, tol / (2 * self.cut.size + 2.5)
        given = [Enclosure(f, np.broadcast_to(0.0, f.size)) for f in sources]
        lose = [] if tol in self._censored else [Enclosure.of(exit, DATA_ERROR)]
        gathered = self.per_cycle([self.spread(f) for f in given + lose], share)
        if max(x.error for x in gathered) == np.inf:
            raise Stalled("")
        if lose:
            lost, moves = gathered.pop(), self.moves(share)
            self._censored[tol] = gth.of_dense(moves, lost), k * max(moves.error, lost.error)
        factors, data_error = self._censored[tol]
        if data_error == np.inf:
            raise Stalled("")
        columns = [self.spread(f) for f in given]
        for column, f in zip(columns, gathered, strict=True):
            at_cut = gth.solve(factors, f.values, data_error)
            column[self.cut] = Enclosure(at_cut.values, at_cut.errors + f.error)
        self._between.solve_all(columns, share)
        return [column[self.states] for column in columns]

    def spread(self, source: Enclosure) -> Enclosure:
        """A column for all states, from a source on the component."""
        column = Enclosure.zeros(self.eq.size)
        column[self.states] = source
        return column


@inline
def next_state(eq: Equations, x: int, draw: float) -> tuple[int, int]:
    """A step of the chain without its self-loops (-1 if it leaks), and the edges looked at."""
    total = 0.0
    if eq.leaks.size:
        for k in range(eq.leak_indptr[x], eq.leak_indptr[x + 1]):
            total += eq.leaks[k]
    for k in range(eq.indptr[x], eq.indptr[x + 1]):
        total += eq.weights[k] * (eq.balanced - (eq.indices[k] == x) * factor(eq.factors, k))
    left, looked_at = draw * total, 1 + eq.indptr[x + 1] - eq.indptr[x]
    for k in range(eq.indptr[x], eq.indptr[x + 1]):
        left -= eq.weights[k] * factor(eq.factors, k) * (eq.indices[k] != x)
        if left < 0.0:
            return int64(eq.indices[k]), looked_at
    return -1, looked_at


@kernel
def _walk(
    eq: Equations, x: int, inside: Mask, draws: Floats, offset: int, visits: Ints
) -> tuple[int, int, bool]:
    """The most visited state of a walk; its visits, which are 0 if the walk leaves; and whether
    the walk roams, as a diffusive one does however often it comes back."""
    path = np.empty(draws.size, np.int64)
    favourite, steps, work = x, 0, 0
    while x >= 0 and inside[x] and work < draws.size:
        path[steps] = x
        visits[x] += 1
        if visits[x] > visits[favourite]:
            favourite = x
        x, looked_at = next_state(eq, x, draws[(offset + steps) % draws.size])
        steps, work = steps + 1, work + looked_at
    count = visits[favourite] if work >= draws.size else 0
    late_finds = 0
    for step in range(steps):
        late_finds += 2 * step > steps and visits[path[step]] > 0
        visits[path[step]] = 0
    return favourite, count, 2 * late_finds > _ROAMING * steps
