"""How far a truncation grows in each round, and when it stops.

The gap between the bounds is about proportional to the flow that leaks, which falls as a power of
the number of states. Those two rules predict the size that a tolerance needs.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

from sparsezv import measures
from sparsezv.expressions import typed
from sparsezv.expressions.intervals import Interval
from sparsezv.expressions.syntax import Expression
from sparsezv.runtime import memory
from sparsezv.statespace.compiled import Compiled
from sparsezv.statespace.goal import Aim, Goal, reward_range
from sparsezv.statespace.numbering import MAX_STATES
from sparsezv.statespace.projection import Projection
from sparsezv.statespace.truncation_bounds import Truncated

from .options import FAIR, GOOD, Options
from .route import LONG, SECOND

_FIRST_SIZE = 64  # states; a round with fewer takes no less time
_FIRST_STATES = 100_000  # where few moves are leaks, all the rounds up to so many take a second
_LEAST_GROWTH, _MOST_GROWTH = 1.3, 4.0  # less repeats a pass for little, more overshoots
_MARGIN = 1.3  # on the predicted fall of the gap, so that one more round mostly does
_STEEPEST = 4.0  # a steeper fall comes from a gap that was filled, and does not go on
_CHEAP = 3000  # states, on which even a time-bounded solve is quick
_LOST = 1e3  # a relative gap from which flow alone seems not to find what is asked for
_BYTES_PER_STATE, _BYTES_PER_ENTRY = 300, 100  # with the copies that the solves make
_TREND_FROM = 1e7  # moves; the gaps of smaller truncations fall too unevenly to extrapolate far
_HOPELESS = 100  # times the states that fit: a margin for the error of that extrapolation
_TRY = "loosen rtol, or simulate it instead"


class Growth:
    """`each` are the points of a curve. An attempt that `is_first` is a short one."""

    def __init__(
        self,
        projection: Projection,
        goal: Goal,
        each: Sequence[measures.Measure],
        options: Options,
        is_first: bool,
    ) -> None:
        self._projection, self._goal, self._each, self._options = projection, goal, each, options
        self._most_moves = SECOND if is_first else LONG if options.is_lenient else math.inf
        self._most_states = (
            _FIRST_STATES if is_first and not projection.time else options.max_states or MAX_STATES
        )
        self._is_first, self._is_stuck, self._room = is_first, False, memory.available()
        self._outside = reward_range(projection.program, goal)

    def rounds(self, has_threshold: bool) -> Iterator[tuple[list[Interval], str, str]]:
        """Yield the bounds, their method, and what the user can do if they are the last."""
        projection, options = self._projection, self._options
        is_lenient, is_claimed = options.is_lenient and not has_threshold, options.drift is not None
        best, aim = [Interval(-math.inf, math.inf)] * len(self._each), options.rtol
        gap = per_leak = math.inf  # relative; and that over the leak, at the last solve
        # The states of another question may lack only a few that this one needs.
        growth = _LEAST_GROWTH if len(projection) > projection.starts else _MOST_GROWTH
        if len(projection) == projection.starts:
            projection.grow(min(_FIRST_SIZE, self._most_states // 2), self._most_states)
        while True:
            size, most = len(projection), self._most()
            seen = Truncated(
                projection,
                self._goal,
                self._outside,
                is_claimed and bool(projection.time),
                options.method,
            )
            projection.note(leaked := seen.steer(self._inner_tolerance(gap)))
            is_last = size >= 0.97 * most or not leaked or self._is_stuck
            expected = per_leak * leaked if per_leak < math.inf else 0.0
            is_dear = measures.is_timed(self._goal.measure) and size > _CHEAP and not has_threshold
            if is_last or not is_dear or expected <= _MARGIN * aim:
                ends = zip(best, seen.bounds(self._each), strict=True)
                best = [Interval(max(x.low, y.low), min(x.high, y.high)) for x, y in ends]
                expected = gap = max(map(_relative_gap, best))
                per_leak = gap / leaked if leaked else math.inf
                yield best, self._method(seen), self._cause(is_last)
            aim = GOOD if is_lenient and not self._is_in_reach(expected) else options.rtol
            if is_last or (aim == GOOD and is_lenient and gap <= GOOD):
                return
            is_unbounded = any(x.high == math.inf for x in best)
            least = (
                math.inf if is_unbounded else self._needed(expected, FAIR if is_lenient else aim)
            )
            if not options.max_states and self._is_hopeless(least, most) and not has_threshold:
                yield best, self._method(seen), self._cause(True)
                return
            wanted = min(self._needed(expected, aim), growth * size, 0.2 * size + 0.8 * most)
            self._grow(min(int(max(wanted, _LEAST_GROWTH * size)) + 1, most), most, gap)
            growth = _MOST_GROWTH

    def _is_in_reach(self, gap: float) -> bool:
        """Whether the full tolerance is, for a user who has not asked for it. A small set goes on
        anyway, as its trend says little."""
        size = len(self._projection)
        return self._is_cheap(100 * size) or self._is_cheap(
            max(self._needed(gap, self._options.rtol), 4 * size)
        )

    def _method(self, truncated: Truncated) -> str:
        is_trusted = (
            self._options.drift is not None and self._projection.time and not truncated.is_whole
        )
        claim = ", beyond which the drift is taken on trust" * bool(is_trusted)
        return f"likely part ({len(self._projection):,} states{claim}) + {truncated.log.summary()}"

    def _inner_tolerance(self, gap: float) -> float:
        """Of the solves: a small share of what is asked, or of the gap that is to be expected."""
        if self._options.is_lenient and not self._is_cheap(100 * len(self._projection)):
            return max(self._options.rtol, min(gap, GOOD) / 1000) / 20
        return self._options.rtol / 20

    def _is_hopeless(self, needed: float, most: int) -> bool:
        """A first attempt gives way sooner, as other routes are waiting."""
        if self._is_first:
            return len(self._projection) > 3 * _CHEAP and needed > 10 * most
        return self._projection.links.moves > _TREND_FROM and needed > _HOPELESS * most

    def _is_cheap(self, size: float) -> bool:
        return size * self._projection.links.moves / len(self._projection) <= SECOND

    def _most(self) -> int:
        """The states that the limits allow."""
        links, size = self._projection.links, len(self._projection)
        room = self._room / (_BYTES_PER_STATE + _BYTES_PER_ENTRY * links.matrix.nnz / size)
        return int(min(self._most_states, room, self._most_moves / max(links.moves / size, 1)))

    def _needed(self, gap: float, rtol: float) -> float:
        """The size at which the gap is expected to meet the tolerance."""
        if gap == math.inf:  # nothing tells yet
            return _MOST_GROWTH * len(self._projection)
        if gap <= rtol:
            return len(self._projection)
        power = math.log(_MARGIN * gap / rtol) / min(self._projection.slope, _STEEPEST)
        return len(self._projection) * math.exp(min(power, 100))

    def _grow(self, wanted: int, most: int, gap: float) -> None:
        """While the value is lost in the gap, half goes to the states that lead to it."""
        projection, size = self._projection, len(self._projection)
        entries = projection.links.matrix.nnz
        is_lost = size >= min(1000, most / 8) and gap > (_LOST if most > 100 * size else 1.0)
        if is_lost and self._is_cheap(30 * size) and self._guide:
            projection.grow((size + wanted) // 2 + 1, most, self._guide)
        if len(projection) < most:
            projection.grow(max(wanted, len(projection) + 1), most)
        self._is_stuck = (len(projection), projection.links.matrix.nnz) == (size, entries)

    @cached_property
    def _guide(self) -> Expression | None:
        """An importance function for the states that matter to the goal."""
        from sparsezv.statespace.importance_function import ImportanceFunction

        goal, projection = self._goal, self._projection
        has_target = goal.aim in (Aim.REACH, Aim.UNTIL)
        rare = goal.target if has_target else typed.apply("!=", goal.rate, 0)
        compiled, killing = Compiled(projection.program, goal.stop), 1 / max(goal.horizon, 1e-290)
        guess = ImportanceFunction(
            compiled, projection.keys[0].copy(), killing, [rare]
        ).probability(rare)
        return None if guess.op == "number" else guess

    def _cause(self, is_final: bool) -> str:
        if self._goal.aim in (Aim.UNTIL, Aim.LONG_RUN) and self._projection.time is None:
            remedy = "simulate it" if self._options.drift else "give drift, or simulate it"
            return f"nothing bounds the time to get back to the start; {remedy}"
        if is_final and not self._options.max_states and self._most_moves == math.inf:
            return f"no truncation that fits in memory will; {_TRY}"
        return f"raise max_states, {_TRY}" if self._options.max_states else _TRY


def _relative_gap(ends: Interval) -> float:
    if ends.low == ends.high:
        return 0.0
    return (
        (ends.high - ends.low) / min(map(abs, ends)) if ends.low > 0 or ends.high < 0 else math.inf
    )
