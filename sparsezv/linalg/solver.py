"""The minimal nonnegative solution of `Equations`, by block triangular substitution."""

import math
import threading
from functools import cached_property, partial

import numpy as np

from sparsezv.errors import SolveError, positive_number
from sparsezv.runtime.progress import checkpoint, in_parallel
from sparsezv.runtime.types import Ints, Mask

from . import graph, strategy, substitution
from .block import pointer_type
from .component import Component
from .enclosure import Enclosure
from .equations import Equations

_MAX_NESTING = 3  # cuts within cuts; each level doubles the number of solves
_THREADED_FROM = 20_000  # states; a shorter pass does not repay waking a thread
_FEW = 8  # components with cycles; so few share the tolerance equally, which spares a search
_LEAST_AIM = 2e-14  # below this every method is at its rounding floor


def log_tolerance(rtol: float) -> float:
    """The logarithmic error that keeps ``upper - lower`` within `rtol`, with a little to spare."""
    return 0.45 * math.log1p(positive_number(rtol, "rtol", below=1))


class Log:
    """Which methods ran, and what stood in their way. Shared by all solvers of one task."""

    def __init__(self, method: str = "auto") -> None:
        strategy.check_method(method)
        self.method = method
        self.ran: set[str] = set()
        self.obstacles: set[str] = set()

    def summary(self) -> str:
        """Regeneration, if any, and then the methods under it."""
        ran = sorted(self.ran, key=lambda name: (name != "regeneration", name))
        return " + ".join(ran) or "substitution"

    def failure(self, rtol: float) -> SolveError:
        causes = "; ".join(sorted(self.obstacles)) or "rounding errors allow no better"
        remedy = "loosen rtol" if self.method == "auto" else 'use method "auto", or loosen rtol'
        return SolveError(
            f"could not certify a relative tolerance of {rtol:g} ({causes}); {remedy}"
        )


class Solver:
    """Solves for the `active` states that the `roots` reach, for any right-hand sides.

    Set-up is kept between calls of `solve`, which may run on several threads.
    """

    def __init__(
        self, eq: Equations, active: Mask, log: Log, roots: Mask | None = None, nesting: int = 0
    ) -> None:
        self.eq, self.log, self._nesting = eq, log, nesting
        checkpoint(f"finding the components of {eq.size:,} states")
        self.found = graph.components(eq, active, roots)
        if eq.factors.size and not nesting:
            _check_products(eq, self.found.of_state)
        self._components: dict[int, Component] = {}
        self._place = np.empty(eq.size, np.uint32)
        self._lock = threading.Lock()

    def solve(self, column: Enclosure, tol: float, trapped: float = 0.0) -> None:
        """Replace the right-hand side by the solution in `column`; see `substitution`.

        No path adds more than `tol` to the errors that come in, unless `log` has an obstacle.
        """
        self.solve_all([column], tol, trapped)

    def solve_all(self, columns: list[Enclosure], tol: float, trapped: float = 0.0) -> None:
        """Like `solve`. The columns meet each component together, so its method is chosen once."""
        tol = max(tol / self._depth, _LEAST_AIM)
        due, pending, c = list(range(len(columns))), [0] * len(columns), -1
        while c < self.found.number:
            settle = partial(self._settle, c + 1, tol, trapped)
            many = self.found.states.size - self.found.starts[c + 1] > _THREADED_FROM
            reached = in_parallel(settle, [columns[i] for i in due], worth_it=many)
            for i, next_pending in zip(due, reached, strict=True):
                pending[i] = next_pending
            c = min(pending)
            due = [i for i, x in enumerate(pending) if x == c]
            if c < self.found.number:
                self._solve_component(c, [columns[i] for i in due], tol)

    def _settle(self, c: int, tol: float, trapped: float, column: Enclosure) -> int:
        """From component `c` on. Return the first that needs a method, or their number."""
        given, pending = (column.values, column.errors, trapped), False
        while c < self.found.number and not pending:
            checkpoint(f"solving component {c + 1:,} of {self.found.number:,}")
            if self._cyclic and self._method == "auto":
                c, pending, eliminated = substitution.settle_with_small(
                    self.eq, self.found, c, *given, self._place, pointer_type(self.eq), tol
                )
                if eliminated:
                    self.log.ran.add("elimination")
            else:
                c, pending = substitution.settle(self.eq, self.found, c, *given)
        return c

    def nested(self, active: Mask) -> "Solver":
        """A solver for the states between a cut."""
        return Solver(self.eq, active, self.log, nesting=self._nesting + 1)

    def component(self, c: int) -> Component:
        with self._lock:
            if c not in self._components:
                self._components[c] = Component(
                    *(self.eq, self.found.members(c), self.found.of_state, self._place),
                    self.nested if self._nesting < _MAX_NESTING else None,
                )
            return self._components[c]

    def _solve_component(self, c: int, columns: list[Enclosure], tol: float) -> None:
        states, known = self.found.members(c), []
        for column in columns:
            if (incoming := column.errors[states].max()) < np.inf:
                known.append((column, incoming))
            else:
                column[states] = Enclosure.unknown(states.size)
        if not known:
            return
        rhs = [column.values[states] for column, _ in known]
        outcome = strategy.solve(self.component(c), rhs, tol, self._method)
        self.log.ran.update([outcome.method] * bool(outcome.method))
        if outcome.obstacle:
            self.log.obstacles.add(outcome.obstacle)
        for (column, incoming), solution in zip(known, outcome.solutions, strict=True):
            solution.errors[np.isfinite(solution.values.real)] += incoming
            column[states] = solution

    @property
    def _method(self) -> str:
        return "auto" if self._nesting and self.log.method == "regeneration" else self.log.method

    @property
    def _cyclic(self) -> bool:
        return self.found.number < self.found.states.size

    @cached_property
    def _depth(self) -> int:
        count = int(np.count_nonzero(np.diff(self.found.starts) > 1)) if self._cyclic else 1
        return count if count <= _FEW else graph.cyclic_depth(self.eq, self.found)


def _check_products(eq: Equations, group: Ints) -> None:
    """Within a component, the error analysis takes each product of a weight and a factor to be a
    normal double. Between components, products have an extended exponent."""
    with np.errstate(over="ignore", under="ignore"):
        products = eq.weights * eq.factors
    (odd,) = np.nonzero(
        (eq.factors > 0) & (eq.factors != 1) & ~((products > 1e-290) & (products < 1e300))
    )
    rows = np.searchsorted(eq.indptr, odd, side="right") - 1
    if (bad := rows[(group[rows] >= 0) & (group[rows] == group[eq.indices[odd]])]).size:
        raise SolveError(
            f"a weight times its factor leaves the range of a double at state {bad[0]}; "
            "rescale them"
        )
