"""Finite state projection: the states into which the most probability flows, and the transitions
between them.

Every other transition of those states is a *leak*. Of the leaks, each row keeps only their total
rate and their total rate times the return time of where they lead, so the frontier is never stored.
Any transition may be counted as a leak: that only widens the bounds.

One pass lists the moves of all states. The *flow* of a move is the mean number of visits to its
state times its probability. If that passes a threshold, its target is added and is listed in the
same pass, so the set grows deep as well as wide. A histogram of the flows that leak tells the next
threshold.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.linalg.matrices import canonical, index_type
from sparsezv.linalg.rounding import UNIT
from sparsezv.runtime import memory
from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints, Sparse

from .compiled import Columns, Compiled
from .compiler import REWARDS, WEIGHT, Machine
from .layout import Layout
from .monotone import linear_bound
from .moves import NO_ROOM, bits, moves, real
from .native import address, call, load
from .numbering import Growing, Numbering, Table, enter, find
from .program import Program, Variable
from .start import initial_keys

_ROOM = 2**16  # entries, and new states, between two returns of the kernel
_SLICE = 2**22  # moves between checkpoints: a tenth of a second
_BIN_BITS = 50  # dropped from a double, which leaves four bins for each power of 2
_FAINT = (
    1e-2  # of the threshold and of its row; the target of such a move is hardly ever in the set
)
_EXACT_TIMES = 1e5  # moves in a pass up to which the return time is evaluated at each leak
_LEAST_FLOW = 1e-300
_ENDLESS = 1e290  # a return time from here on stands for no bound
_TIME = '"time"'  # no reward of a model has quotes in its name


class Seed(NamedTuple):
    """The states of a projection, with which that of a similar program can start."""

    variables: Sequence[Variable]
    keys: Ints
    visits: Floats
    threshold: float


class Links(NamedTuple):
    """`matrix` has one more state, to which all leaks lead. The other arrays are by row."""

    matrix: Sparse
    leak: Floats
    leak_time: Floats  # at least the sum of the rates of the leaks times the return time after them
    earned: Floats  # the sum of the rates of all moves times their rewards
    moves: int  # listed in the pass
    histogram: Ints
    weights: Expression | None  # by which the flows in the histogram count
    is_complete: bool  # no transition between two of the states is counted as a leak


class _Pass(NamedTuple):
    """The settings of one. `times` and `weights` are the addresses of their code, or 0."""

    known: int  # states; the others are new in this pass
    most: int
    forced: int
    threshold: float
    faint: float
    times: int
    weights: int


class _Rows(NamedTuple):
    """What one call of `_link` writes."""

    degrees: Ints
    indices: Ints
    data: Floats
    sums: Floats  # by row: of the leaks, of those times the return time, and of what is earned


class Projection:
    """The initial states come first. Those that meet `stop` have no moves, but for the initial ones
    `after_step`. `time` bounds the return time, and `earned` names a reward on transitions."""

    def __init__(
        self,
        program: Program,
        stop: Expression,
        after_step: bool,
        time: Expression | None,
        earned: Sequence[str] = (),
        starts: Ints | None = None,
    ) -> None:
        time = time if starts is None else None  # it may end at another of the program's starts
        self.program, self.layout, self.time = program, Layout(program.variables), time
        starts = initial_keys(program, self.layout) if starts is None else starts
        self.starts, self._forced = len(starts), len(starts) * after_step
        self._linear = linear_bound(program, time) if time else None
        increments = _with_increments(program, self._linear[1] if self._linear else {})
        self._compiled = Compiled(increments, stop, [_TIME, *earned])
        self._numbering, self._visits = Numbering(self.layout.words), Growing(float)
        self._columns: dict[Expression, tuple[Columns, Any]] = {}
        self._links: Links | None = None
        self._threshold = 0.0  # of the last growth
        self._moves_per_state, self._yield, self._patience = 16.0, 1.0, 1e-3
        self._trend: list[tuple[int, float]] = []
        self._add(starts, np.full(len(starts), 1 / len(starts)))

    def __len__(self) -> int:
        return self._numbering.count

    @property
    def keys(self) -> Ints:
        """A view, which is void once the set has grown."""
        return self._numbering.keys.array[: len(self)]

    @property
    def visits(self) -> Floats:
        """The mean number of visits to each state, which steers the growth. It is for the caller to
        set; those of new states are only pushed on from their predecessors."""
        return self._visits.array[: len(self)]

    @property
    def links(self) -> Links:
        if self._links is None:
            self._links = self._linked(self._threshold, 0, None)
        return self._links

    def note(self, leaked: float) -> None:
        """The flow that leaks from the set as it is now."""
        self._trend = [*(x for x in self._trend[-2:] if x[0] < len(self)), (len(self), leaked)]

    @property
    def slope(self) -> float:
        """The power of the size with which the leak falls. It is taken as 1 at least, as the leak
        may fall in steps, when each layer of states is completed."""
        (small, before), (large, now) = self._trend[max(len(self._trend) - 2, 0)], self._trend[-1]
        is_known = small < large and 0 < now < before
        return max(math.log(before / now) / math.log(large / small), 1.0) if is_known else 1.5

    def seed(self) -> Seed:
        return Seed(self.program.variables, self.keys.copy(), self.visits.copy(), self._threshold)

    def adopt(self, seed: Seed) -> None:
        if seed.variables == self.program.variables:
            self._add(seed.keys, seed.visits)
            self._threshold = seed.threshold

    def _add(self, keys: Ints, visits: Floats) -> None:
        numbers, self._links = self._numbering.numbers(keys), None
        self._visits.reserve(len(self))
        self.visits[numbers] = visits

    def values(self, node: Expression) -> Any:
        """In each state."""
        dtype = bool if node.type == typed.BOOL else float
        if node.op == "number":
            return np.full(len(self), node.value, dtype)
        columns, known = self._evaluator(node)
        if len(known) < len(self):
            self._columns[node] = columns, np.append(known, columns(self.keys[len(known) :])[0])
        return self._columns[node][1]

    def _evaluator(self, node: Expression) -> tuple[Columns, Any]:
        if node not in self._columns:
            dtype = bool if node.type == typed.BOOL else float
            columns = Columns(self.layout, {"a condition or a reward": (node, dtype)})
            self._columns[node] = columns, np.empty(0, dtype)
        return self._columns[node]

    def grow(self, size: int, most: int, weights: Expression | None = None) -> None:
        """To about `size` states, and `most` at the most, by flow times `weights`. If there is
        room, and a state that is visited leads out of the set, this adds a state."""
        before = len(self)
        if self.links.weights == weights:
            self._add_likeliest(size, most, weights)
        if len(self) == before:  # the histogram may be of older visits, or of faint moves within
            self._links = self._linked(0.0, 0, weights)
            self._add_likeliest(size, most, weights)

    def _add_likeliest(self, size: int, most: int, weights: Expression | None) -> None:
        before, above = len(self), np.cumsum(self.links.histogram[::-1])
        if not above[-1]:
            return
        wanted = max((size - before) / self._yield, 1)
        edges = min(wanted, above[-1])
        level = above.size - 1 - int(np.searchsorted(above, edges))
        threshold = real(level << _BIN_BITS)
        if edges < wanted:  # a narrow frontier must be followed far
            threshold, self._patience = threshold * self._patience, self._patience**1.5
        self._links, self._threshold = None, 0.0 if weights else threshold
        self._links = self._linked(threshold, min(most, 2 * size - before), weights)
        if edges == wanted:  # several leaks may lead to one state, and one to several
            gain = (len(self) - before) / above[above.size - 1 - level]
            self._yield = min(max(gain, 0.1), 10.0)

    def relink(self) -> None:
        """Keep even the faintest transitions between the states."""
        if not (self._links and self._links.is_complete):
            self._links = self._linked(0.0, 0, None)

    def with_program(self, program: Program) -> Sparse:
        """The `Links.matrix` that another program has on the same states."""
        other = Projection(program, typed.FALSE, False, None, starts=self.keys[: self.starts])
        other._numbering, other._visits = self._numbering, self._visits
        return other.links.matrix

    def _uses_linear(self) -> bool:
        """In a large set, unless it is far looser than the return time itself."""
        if not (self._linear and self.time and len(self) * self._moves_per_state > _EXACT_TIMES):
            return False
        own, linear = (self.values(x)[-1000:].sum() for x in (self.time, self._linear[0]))
        return bool(linear <= 2.5 * own)

    def _linked(self, threshold: float, most: int, weights: Expression | None) -> Links:
        numbering, compiled, known = self._numbering, self._compiled, len(self)
        is_linear = self._uses_linear()
        functions = [
            x and self._evaluator(x)[0] for x in (None if is_linear else self.time, weights)
        ]
        times, factors = (x.address if x else 0 for x in functions)
        settings = _Pass(
            known, most, self._forced, threshold, _FAINT * threshold * (not weights), times, factors
        )
        histogram, pieces, done, total = np.zeros(2 ** (63 - _BIN_BITS), np.int64), [], 0, 0
        records, spare = compiled.records(0), compiled.records(0)
        memory.require(400 * max(most, known), f"a truncation of {max(most, known):,} states")
        while done < len(self):
            checkpoint(f"truncating: {done:,} of {len(self):,} states")
            room = min(_ROOM, 8 * max(most, known)) + len(records) + 1
            table = numbering.table(room * (len(self) < most))
            self._visits.reserve(len(self) + room)
            rows = _Rows(
                np.empty(room, np.int32),
                np.empty(room, np.int32),
                np.empty(room),
                np.empty((room, 3)),
            )
            arrays = table, self._visits.array, records, spare, rows, histogram
            end, numbering.count, used, listed, obstacle = _link(
                compiled.machine, *arrays, settings, done, len(self)
            )
            lengths = end - done, used, used, end - done
            pieces.append([x[:length].copy() for x, length in zip(rows, lengths, strict=True)])
            done, total = end, total + listed
            if obstacle == NO_ROOM:
                records = compiled.records(4 * len(records))
            elif obstacle:
                raise compiled.error(obstacle, self.keys[done])
        self._moves_per_state = max(total / done, 1.0)
        degrees, indices, data, sums = map(np.concatenate, zip(*pieces, strict=True))
        pieces.clear()
        (leak, leak_time, earned), leaks = sums.T, indices < 0
        # Each leak is rounded up. What that adds counts as a loop that leaks.
        excess = 2 * UNIT * (len(records) + 4)
        indices[leaks], data[leaks] = done, data[leaks] * (1 + excess)
        if self.time:
            here = self.values(self._linear[0] if is_linear and self._linear else self.time)
            here = np.where(here < _ENDLESS, here, math.inf)
            with np.errstate(over="ignore", invalid="ignore"):
                more = np.where(leak > 0, leak * here, 0.0) * (is_linear + 4 * excess)
                leak_time = (leak_time + more) * (1 + 4 * excess)
        indptr = np.zeros(done + 2, index_type(indices.size + done))
        np.cumsum(np.append(degrees, 0), out=indptr[1:])
        matrix = sp.csr_array(
            (data, indices.astype(indptr.dtype, copy=False), indptr), (done + 1,) * 2
        )
        return Links(
            canonical(matrix),
            leak * (1 + excess),
            leak_time,
            earned,
            total,
            histogram,
            weights,
            not (threshold or most),
        )


def _with_increments(program: Program, slopes: dict[str, float]) -> Program:
    """Each branch earns what it adds to the linear function with these slopes."""
    reads = {x.name: x.read for x in program.variables if x.name in slopes}

    def earning(branch: Any) -> Any:
        changes = (
            (x, typed.apply("-", y, reads[x])) for x, y in branch.updates.items() if x in reads
        )
        total = typed.total(typed.apply("*", slopes[x], change) for x, change in changes)
        return branch._replace(rewards={**branch.rewards, _TIME: total})

    actions = [
        [[x._replace(branches=list(map(earning, x.branches))) for x in part] for part in action]
        for action in program.actions
    ]
    return replace(program, actions=actions) if slopes else program


@inline
def _value(code: int, key: int, scratch: Ints) -> float:
    """Of the expression whose `code` is at an address; infinite if it has a fault."""
    scratch[0] = address(scratch, 1)
    return real(load(scratch[0])) if call(code, key, 1, address(scratch, 0)) < 0 else math.inf


@kernel
def _link(
    machine: Machine,
    table: Table,
    visits: Floats,
    records: Ints,
    spare: Ints,
    rows: _Rows,
    histogram: Ints,
    settings: _Pass,
    first: int,
    count: int,
) -> tuple[int, int, int, int, int]:
    """The rows from state `first` on, each with its leak last, in column -1, while there is room.

    Return the next state, the numbers of states, entries and moves, and the obstacle or 0.
    """
    known, most, forced, threshold, faint, times, weights = settings
    (degrees, indices, data, sums), scratch = rows, np.zeros(2, np.int64)
    x, used, listed, has_rewards = first, 0, 0, machine.width - machine.words > REWARDS + 1
    while x < count and max(used, x - first) + len(records) < data.size and listed < _SLICE:
        end = moves(machine, address(table.keys, x * machine.words), records, 0, spare, x < forced)
        if end < 0:
            return x, count, used, listed, end
        total = leak = leak_time = earned = 0.0
        for k in range(end):
            total += real(records[k, WEIGHT])
        start, time = used, visits[x] / total if total > 0.0 else 0.0
        for k in range(end):
            rate, key = (
                real(records[k, WEIGHT]),
                address(records, (k + 1) * machine.width - machine.words),
            )
            y, flow = -1, time * rate
            priority = max(flow * _value(weights, key, scratch) if weights else flow, _LEAST_FLOW)
            if priority >= threshold and time > 0.0 and count < most:
                y = enter(table, count, records, k)
                if y == count:
                    visits[y], count = 0.0, count + 1
            elif flow >= faint or rate >= _FAINT * total:
                y = find(table, records, k)[0]
            if has_rewards:
                earned += rate * real(records[k, REWARDS + 1])
            if y >= 0:
                indices[used], data[used], used = y, rate, used + 1
                if y >= known and y > x:
                    visits[y] += max(flow, _LEAST_FLOW)
            else:
                after = _value(times, key, scratch) if times else real(records[k, REWARDS])
                leak, leak_time = (
                    leak + rate,
                    leak_time + rate * (after if after < _ENDLESS else math.inf),
                )
                histogram[bits(priority) >> _BIN_BITS] += time > 0.0
        if leak > 0.0:
            indices[used], data[used], used = -1, leak, used + 1
        degrees[x - first], listed = used - start, listed + end
        sums[x - first, 0], sums[x - first, 1], sums[x - first, 2] = leak, leak_time, earned
        x += 1
    return x, count, used, listed, 0
