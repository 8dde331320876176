"""Regeneration states, chosen by pilot walks; and stochastic complementation at those states.

A path may circle 1e20 times in a metastable set before it leaves, and then no residual proves
anything. Between visits to the *cut*, a regeneration state in each such set, it is short. So solve
the well-conditioned equations of the states between, form from them the small censored chain on the
cut, and eliminate that by GTH.

The choice of a state affects only the work, never a value. `most_visited` makes it for solvers and
samplers alike, from the visits that pilot walks count: on a matrix here, and elsewhere on a model
that is not built or on the clocks of a semi-Markov process.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Extended, Floats, Ints, Mask

from . import inplace
from .certificate import Stalled
from .enclosure import Enclosure
from .equations import DATA_ERROR, Equations, factor
from .methods import gth

MAX_CUT = 2000  # states; the censored chain is dense, so GTH takes their cube
_BATCH = 2_000_000  # entries of the columns that are solved together: bounds their memory
# Heuristics. Longer or more walks miss fewer metastable sets, and delay every solve.
_WALKS, _WALKS_PER_SET, _WORK = 48, 20, 100_000  # the last in edges that one walk looks at
_FIRST_WALKS, _SHORT = 24, 200  # to tell whether paths are short; the steps of a short path
_RETURNS = 24  # so many estimate the mean length of a cycle to about a fifth
_DIFFUSIVE = 0.15  # the share of its later steps at which a diffusive walk finds new states


class Candidate(NamedTuple):
    state: int
    visits: int
    is_frequent: bool


class Between(Protocol):
    """Solves on the states between the cut; see `solver.Solver`."""

    def solve_all(self, columns: list[Enclosure], tol: float) -> None: ...


def most_visited(visits: Ints, walks: int, start: int = -1, preference: float = 1.0) -> Candidate:
    """The best regeneration state, given the `visits` to each state by that many `walks`.

    A state is frequent if walks *returned* to it often, and on average at least once each. Those
    states come first. The visits to `start` are all returns, and count `preference` times, as
    cycles from there need no term for the delay until the first regeneration.
    """
    is_start = np.arange(visits.size) == start
    frequent = visits - walks * ~is_start >= max(_RETURNS, walks)
    scores = visits * np.where(is_start, preference, 1.0) * (frequent | ~frequent.any())
    best = int(scores.argmax())
    return Candidate(best, int(visits[best]), bool(frequent[best]))


def regeneration_states(
    eq: Equations, states: Ints, inside: Mask, insist: bool, limit: int
) -> Ints:
    """One state in each metastable set that pilot walks find, up to `limit`.

    With `insist` and no such set, the state that any walk visited most.
    """
    found, fallback = list[int](), (0, int(states[0]))

    def starts(rng: np.random.Generator) -> Iterator[int]:
        """The more sets there are, the more walks it takes to come upon the last of them."""
        evenly, walks = np.linspace(0, states.size - 1, _WALKS).astype(int), 0
        while len(found) < limit and walks < _WALKS + _WALKS_PER_SET * max(len(found) - 1, 0):
            checkpoint(f"looking for metastable sets in {states.size:,} states: {len(found):,}")
            yield int(states[evenly[walks] if walks < _WALKS else rng.integers(states.size)])
            walks += 1

    for x in _pilot_walks(eq, inside, starts, min(_WORK, 100 * states.size + 2000)):
        fallback = max(fallback, (x.visits, x.state))
        found += [x.state] * x.is_frequent
    return np.array(sorted(found or [fallback[1]] * insist), dtype=np.int64)


def cut_for_short_paths(eq: Equations, active: Mask) -> list[int] | None:
    """No state if pilot walks soon stop, one if they soon stop or come to that; otherwise None."""
    if not (inplace.is_worth_trying(active.size, eq.indices.size) and eq.balanced):
        return None
    if inplace.runs_one_way(eq, active):
        return []
    spread = np.linspace(0, active.size - 1, 40 * _FIRST_WALKS).astype(np.int64)
    spread, cut = spread[active[spread]], list[int]()
    starts = spread[:: max(spread.size // _FIRST_WALKS, 1)].tolist()
    for x in _pilot_walks(
        eq, active, lambda _: starts, int(_SHORT * (1 + eq.indices.size / eq.size))
    ):
        if cut or not x.is_frequent:
            return None
        cut = [x.state]
    return cut


def _pilot_walks(
    eq: Equations, inside: Mask, starts: Callable[[np.random.Generator], Iterable[int]], work: int
) -> Iterator[Candidate]:
    """The candidate of each walk that is still `inside` when it has looked at `work` edges. Walks
    end at the frequent candidates of earlier ones, so that each metastable set gives one."""
    rng = np.random.default_rng(0)
    draws, seen, visits = rng.random(work), np.empty(work, np.int64), np.zeros(eq.size, np.int32)
    for start in starts(rng):
        count, stays, diffuses = _walk(
            eq, start, inside, draws, int(rng.integers(work)), seen, visits
        )
        if stays:
            best, most, is_frequent = most_visited(visits[seen[:count]], 1)
            if is_frequent := is_frequent and not diffuses:
                inside = inside.copy()
                inside[seen[best]] = False
            yield Candidate(int(seen[best]), most, is_frequent)
        visits[seen[:count]] = 0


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

    def per_cycle(self, rhs: list[Enclosure], tol: float) -> list[Enclosure]:
        """The right-hand sides of the censored chain: for each cut state, its own, and its weights
        times what a path gathers until it is next at the cut. Overwrites `rhs`."""
        own = [f[self.cut] for f in rhs]
        for f in rhs:
            f[self.cut] = Enclosure.zeros(self.cut.size)
        self._between.solve_all(rhs, tol)
        return [x + self.eq.apply(u, self.cut) for x, u in zip(own, rhs, strict=True)]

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

    def solve(self, exit: Floats, rhs: list[Extended], tol: float) -> list[Enclosure]:
        """Solve the component, whose states have the given exit mass, for each right-hand side."""
        k, share = self.cut.size, tol / (2 * self.cut.size + 2.5)
        given = [Enclosure(f, np.broadcast_to(0.0, f.size)) for f in rhs]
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

    def spread(self, f: Enclosure) -> Enclosure:
        """A column for all states, from a right-hand side on the component."""
        column = Enclosure.zeros(self.eq.size)
        column[self.states] = f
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
    eq: Equations, x: int, inside: Mask, draws: Floats, offset: int, seen: Ints, visits: Ints
) -> tuple[int, bool, bool]:
    """Count the `visits` of a walk, and list its states in `seen`. Return their number, whether it
    stayed inside, and whether it kept finding new states, as it does outside a metastable set."""
    count = late_finds = steps = work = 0
    while x >= 0 and inside[x] and work < draws.size:
        if visits[x] == 0:
            seen[count] = x
            count, late_finds = count + 1, late_finds + (2 * work > draws.size)
        visits[x] += 1
        x, looked_at = next_state(eq, x, draws[(offset + steps) % draws.size])
        steps, work = steps + 1, work + looked_at
    return count, work >= draws.size, 2 * late_finds > _DIFFUSIVE * steps
