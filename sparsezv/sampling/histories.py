"""State augmentation, for questions and proposals that depend on the history of a path.

A bound on a reward adds the running sum to the state (Example 4 of Awad, Glynn and Rubinstein). A
kernel with a memory adds that (sections 2 and 6 of Glynn and Iglehart). Either way the larger chain
moves as the given one does, so whatever was said of a state or a transition holds for all that
stand for it, and every estimator and exact variance applies as it is.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from sparsezv import measures
from sparsezv.chain import Chain, Rewards, with_loops
from sparsezv.errors import InputError, located
from sparsezv.exact.budgets import without_budgets
from sparsezv.exact.problem import problem_of
from sparsezv.linalg import matrices
from sparsezv.mission import Mission
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula, Query, needs_solving, with_sets
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints, Mask, Sparse

from .assembly import Design
from .controls import Control
from .cycles import cycle_of
from .proposals import Kernel, Proposal, Rates

T = TypeVar("T")

_MOST_TRANSITIONS = 2_000_000  # each is a call of the user's function
_AS_GIVEN = "target", "avoid", "states", "stop", "parameters", "rng", "start"


@dataclass(frozen=True, eq=False)
class _Lift:
    """State ``i`` of `larger` stands for ``states[i]`` of `given`."""

    given: Chain
    larger: Chain
    states: Ints

    @cached_property
    def entries(self) -> Ints:
        """The given entry that each one stands for; -1 for a loop that was added."""
        W, own = self.larger.matrix, self.given.matrix
        places = matrices.with_data(own, np.arange(1.0, own.nnz + 1))
        pairs = self.states[matrices.entry_rows(W)], self.states[W.indices]
        return np.asarray(places[pairs] if W.nnz else [], np.int64) - 1

    def per_entry(self, values: Floats) -> Floats:
        return np.asarray(np.append(values, 0.0)[self.entries])

    def chain(self) -> Chain:
        """The larger chain, with the given one's names."""
        given, states = self.given, self.states
        rewards = {
            name: Rewards(f if f is None else f[states], g if g is None else self.per_entry(g))
            for name, (f, g) in given.rewards.items()
        }
        variables = {name: np.asarray(x)[states] for name, x in given.variables.items()}
        return replace(
            self.larger,
            labels={name: mask[states] for name, mask in given.labels.items()},
            rewards=rewards,
            variables={"state": states, **self.larger.variables, **variables},
            constants=given.constants,
        )

    def of(self, described: T) -> T:
        """A measure, a design, or one of its parts. What has the larger size is left as it is."""
        own: Any = described
        if isinstance(own, measures.Measure):
            own = with_sets(own, lambda which: self.given.states(which)[self.states])
        changes = {x.name: self._field(own, x.name, getattr(own, x.name)) for x in fields(own)}
        result: T = replace(own, **changes)
        return result

    def _of_call(self, owner: object, name: str, function: Any, x: Any) -> Any:
        return self._field(owner, name, function(x))

    def _field(self, owner: object, name: str, value: Any) -> Any:
        if isinstance(value, Proposal | Control):
            return self.of(value)
        if name in _AS_GIVEN:
            return value
        if name in ("u", "v", "f", "reward", "population") and callable(value):
            return partial(self._of_call, owner, name, value)
        if isinstance(value, list | tuple | range):
            value = matrices.real_array(value, name)
        shape = getattr(value, "shape", ())
        if shape[:1] != (self.given.n_states,):
            return value
        if name == "initial":
            return np.asarray(value)[self.states] * (self.larger.initial > 0)
        if len(shape) == 1 or name == "v":
            return np.asarray(value)[self.states]
        W = self.larger.matrix
        if isinstance(owner, Kernel):  # an entry may have been split, by the rewards of its parts
            shares = _on_transitions(self.given, owner) / self.given.matrix.data
            return matrices.with_data(W, W.data * self.per_entry(shares))
        return matrices.with_data(W, self.per_entry(self.given.on_transitions(value, name)))


def _on_transitions(chain: Chain, kernel: Kernel) -> Floats:
    K: Sparse = kernel._matrix(chain.n_states)
    stray = matrices.values_on(K, chain.matrix) == 0
    matrices.refuse_entries(K, stray, "the kernel", "is no transition of the chain")
    return matrices.values_on(chain.matrix, K)


def markovian(
    model: Chain | Mission, asked: Property, design: Design
) -> tuple[Chain | Mission, measures.Measure, Design]:
    """The same question and design, where both depend on the present state alone."""
    if (query := _with_budgets(asked)) is None:
        measure = asked.plain()
    else:
        assert isinstance(query.measure, measures.Reach)
        given = _one_chain(model, "a bound on a reward")
        model, measure = without_budgets(given, query.measure, query.budgets, False)
        if model.n_states > given.n_states:
            lift = _Lift(given, model, np.arange(model.n_states) % given.n_states)
            if _has_memory(design.proposal):
                raise InputError("a kernel with a memory does not apply to a bound on a reward")
            model, design = lift.chain(), lift.of(design)
    if _has_memory(design.proposal):
        return _with_memory(_one_chain(model, "a kernel with a memory"), measure, design)
    return model, measure, design


def _with_budgets(asked: Property) -> Query | None:
    if not isinstance(asked.measure, Formula) or (node := asked.measure.expression).op != "query":
        return None
    query: Query = node.value
    is_plain = not (query.negated or query.given or any(map(needs_solving, node.args)))
    return query if is_plain and isinstance(query.measure, measures.Reach) else None


def _has_memory(proposal: Proposal) -> bool:
    return isinstance(proposal, Kernel) and proposal.memory is not None


def _one_chain(model: Chain | Mission, what: str) -> Chain:
    if isinstance(model, Mission):
        raise InputError(f"{what} needs one chain, not a mission")
    return model


def _with_memory(
    chain: Chain, measure: measures.Measure, design: Design
) -> tuple[Chain, measures.Measure, Design]:
    kernel, stops, depth, regen = design.proposal, np.zeros(chain.n_states, np.bool_), math.inf, -1
    assert isinstance(kernel, Kernel)
    if measures.is_timed(measure):
        steps = getattr(measure, "horizon", math.inf) + getattr(measure, "after_step", 0)
        depth = steps if chain.kind == "dtmc" else depth
    elif not isinstance(measure, measures.Sojourn):
        stops = ~problem_of(chain, measure).active
        if cycle := cycle_of(chain, measure, design.regenerative):  # each starts with no history
            chain = replace(chain, initial=cycle.above.chain.initial)
            regen = int(chain.initial.argmax())
        design = replace(design, regenerative=cycle is not None)
    pairs, W, moves = _explored(chain, kernel, stops, depth, regen)
    states = np.array([x for x, _ in pairs])
    initial = np.zeros(states.size)
    initial[: np.count_nonzero(chain.initial)] = chain.initial[chain.initial > 0]
    lift = _Lift(chain, Chain(chain.kind, W, initial), states)
    # A state that is never left has a loop at most.
    K, memories = np.ones(W.nnz), dict[Hashable, list[int]]()
    for i in np.flatnonzero(moves).tolist():
        memories.setdefault(pairs[i][1], []).extend(range(W.indptr[i], W.indptr[i + 1]))
    for memory, entries in memories.items():
        checkpoint("reading the kernel of each memory")
        with located(f"the kernel for the memory {memory!r:.60}"):
            K[entries] = _on_transitions(chain, kernel._remembering(memory))[lift.entries[entries]]
    lifted = lift.of(measure)
    if isinstance(lifted, measures.LongRun):
        lifted = replace(lifted, regenerate_at=0)
    plain = (Rates if isinstance(kernel, Rates) else Kernel)(matrices.with_data(W, K))
    return lift.chain(), lifted, replace(lift.of(design), proposal=plain)


def _explored(
    chain: Chain, kernel: Kernel, stops: Mask, depth: float, regen: int
) -> tuple[list[tuple[int, Hashable]], Sparse, Mask]:
    """The pairs of a state and a memory that paths reach, breadth first; their matrix; and those
    that a path can leave, which it cannot at the `stops` or after `depth` steps."""
    W, update = chain.matrix, kernel.memory
    assert update is not None
    pairs: list[tuple[int, Any]] = [(x, kernel.start) for x in chain.initial.nonzero()[0].tolist()]
    steps, numbers = [0] * len(pairs), dict[tuple[int, Hashable], int]()
    rows, columns, entries = list[int](), list[int](), list[int]()

    def number(pair: tuple[int, Hashable], otherwise: int) -> int:
        try:
            return numbers.setdefault(pair, otherwise)
        except TypeError:
            raise InputError(f"a memory must be hashable, and {pair[1]!r:.60} is not") from None

    for i, pair in enumerate(pairs):
        number(pair, i)
    for i, (x, memory) in enumerate(pairs):
        checkpoint("exploring the memories of the kernel")
        if steps[i] >= depth or (stops[x] and steps[i]):
            continue
        for e, y in enumerate(W.indices[W.indptr[x] : W.indptr[x + 1]].tolist(), W.indptr[x]):
            pair = y, kernel.start if y == regen else update(memory, x, y)
            if (j := number(pair, len(pairs))) == len(pairs):
                pairs.append(pair)
                steps.append(steps[i] + 1)
            rows.append(i)
            columns.append(j)
            entries.append(e)
        if len(rows) > _MOST_TRANSITIONS:
            raise InputError(
                f"with its memory the chain has over {_MOST_TRANSITIONS:,} transitions, the last "
                f"from {memory!r:.60}; let the memory take fewer values, as by capping a count"
            )
    larger = sp.csr_array((W.data[entries], (rows, columns)), shape=(len(pairs),) * 2)
    moves, larger = np.diff(larger.indptr) > 0, matrices.canonical(larger)
    return pairs, with_loops(larger) if chain.kind == "dtmc" else larger, moves
