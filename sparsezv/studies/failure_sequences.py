"""The likeliest failure sequences, by a best-first search over loop-erased paths.

A *sequence* is the row of situations that a path passes, with its loops erased: whatever is undone
again is left out. Each path has just one, so the shares add up to 1.

Split a path at its last exit from each situation of its sequence. After the last exit from ``c``,
it meets neither ``c`` nor an earlier one. So let ``z`` be the time spent in the states of ``c``
until an earlier situation is met, and ``h`` the probability of failing before ``c`` or an earlier
one is met. The sequence then goes on through the move ``(x, y)`` in proportion to ``z(x) W(x, y)
h(y)``.

The share of a prefix bounds that of all that begin so. A best-first search therefore finds the
sequences in order.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, groupby, pairwise
from typing import NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.chain import States
from sparsezv.errors import whole_number
from sparsezv.exact.solve import solve
from sparsezv.exact.stationary import occupation
from sparsezv.linalg import extended
from sparsezv.linalg.solver import Log
from sparsezv.routes.study import Study
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.progress import checkpoint, time_limit
from sparsezv.runtime.types import Floats, Ints, Mask

from .situations import Situations, situations_of
from .subject import Subject, checked, sides

_RTOL = 1e-7  # a digit more than a table shows
_WORK, _OVERHEAD = 3e7, 2e4  # transitions in all solves of a search, and beside those of one
_PER_ROW = 10  # prefixes that may be followed for each sequence, whatever they cost


class Way(NamedTuple):
    steps: tuple[str, ...]
    share: float


@dataclass(frozen=True, eq=False)
class Sequences(Shown):
    """`rows`, the likeliest first, and the share of the `rest`. `notes` say what was
    approximated."""

    rows: tuple[Way, ...]
    rest: float
    notes: tuple[str, ...]

    def _table(self) -> Table:
        rows = [(x.share, _told(x.steps)) for x in self.rows]
        rows += [(self.rest, "the rest")] * bool(rows or self.rest)
        return Table(("share", "sequence"), rows, self.notes, "failure sequences")


def _told(steps: tuple[str, ...]) -> str:
    runs = ((step, len(list(same))) for step, same in groupby(steps))
    return " > ".join(step + f" ({n} times)" * (n > 1) for step, n in runs) or "down from the start"


class _Prefix(NamedTuple):
    """Ordered by its share, the greatest first."""

    loss: float
    tie: int
    path: tuple[int, ...]  # a state in each situation
    states: Ints  # at which the last situation is entered
    weights: Floats
    hopeful: Mask  # the states that can fail without meeting an earlier situation


class _Search:
    def __init__(self, situations: Situations) -> None:
        self._situations, self._numbers, self._ties = (
            situations,
            situations.numbered(),
            count(0, -1),
        )
        self._chain = replace(situations.chain, kind="ctmc")

    def first(self) -> list[_Prefix]:
        return list(self._parted((), 1.0, self._chain.initial))

    def after(self, last: _Prefix) -> list[_Prefix]:
        W, numbers = self._chain.matrix, self._numbers
        (here,) = np.nonzero((numbers == numbers[last.path[-1]]) & last.hopeful)
        times = np.ones(1)
        if here.size > 1:
            start = np.bincount(last.states, last.weights, numbers.size).astype(float)
            found = occupation(W, start, last.hopeful & ~self._situations.down, _RTOL, log := Log())
            if not found[here].meets(100 * _RTOL):
                raise log.failure(_RTOL)
            times = np.exp((logs := extended.log(found[here].values)) - logs.max())
        return list(self._parted(last.path, -last.loss, times @ W[here]))

    def _parted(self, path: tuple[int, ...], share: float, flows: Floats) -> Iterator[_Prefix]:
        numbers, down = self._numbers, self._situations.down
        measure = measures.Reach(down, avoid=np.isin(numbers, numbers[list(path)]))
        log_h = np.asarray(solve(self._chain, measure, _RTOL, "auto", True).log_values)
        hopeful = log_h > -math.inf
        (states,) = np.nonzero(hopeful & (flows > 0))
        logs = np.log(flows[states]) + log_h[states]
        shares = np.exp(logs - np.logaddexp.reduce(logs)) * share if states.size else logs
        for number in np.unique(numbers[states]):
            own = numbers[states] == number
            entry, total = states[own], float(shares[own].sum())
            weights = flows[entry] / flows[entry].sum()
            yield _Prefix(-total, next(self._ties), (*path, entry[0]), entry, weights, hopeful)


def sequences(
    model: Subject, n: int = 10, *, down: States | None = None, timeout: float | None = None
) -> Sequences:
    """The `n` likeliest sequences from the start to the first failure, each with its share of all.

    Whatever is undone before the failure is left out of a sequence. The shares carry no proved
    bounds. `down` is a label or a condition; by default the label "down" or "failed".
    """
    return sequences_in(Study(checked(model)), n, down, timeout)


def sequences_in(study: Study, n: int, down: States | None, timeout: float | None) -> Sequences:
    n = whole_number(n, "the number of sequences")
    with time_limit(timeout):
        situations = situations_of(study, sides(checked(study.model), down)[0])
        found, waiting = _likeliest(situations, n)
    rows = []
    for x in found:
        steps = [situations.step(None, x.path[0]), *(situations.step(*y) for y in pairwise(x.path))]
        rows.append(Way(tuple(filter(None, steps)), -x.loss))
    notes = [situations.note, "the model never fails" * (not (found or waiting))]
    if waiting and (len(found) < n or waiting[0].loss < found[-1].loss * (1 + 100 * _RTOL)):
        notes.append(f"the search was cut short; any other has {-waiting[0].loss:.2g} at most")
    return Sequences(tuple(rows), math.fsum(-x.loss for x in waiting), tuple(filter(None, notes)))


def _likeliest(situations: Situations, n: int) -> tuple[list[_Prefix], list[_Prefix]]:
    """And a heap of the rest. Where there are too many prefixes, the second half of the work
    follows each to its end."""
    search, found = _Search(situations), list[_Prefix]()
    half = max(int(_WORK / (situations.chain.n_transitions + _OVERHEAD)), _PER_ROW * n) // 2
    waiting, work = sorted(search.first()), 0
    while waiting and len(found) < n and work < 2 * half:
        best = heapq.heappop(waiting)
        while not situations.down[best.path[-1]]:
            checkpoint(f"looking for sequence {len(found) + 1:,}")
            (best, *others), work = sorted(search.after(best)), work + 1
            for other in others:
                heapq.heappush(waiting, other)
            if work < half:
                best = heapq.heappushpop(waiting, best)
            elif work >= 2 * half:
                heapq.heappush(waiting, best)
                break
        else:
            found.append(best)
    return sorted(found), waiting
