"""Parametric exploration: once, for programs that differ only in their weights.

The weight of a move is a product of those of its branches, and each of those reads only a few
variables. So a *table* has the weight of each branch for each valuation of its variables, and the
exploration notes the entries of the table that each move is made of. Another program needs only
its own table. If that has its zeros in the same places, it has the same states and moves.

To learn which branches make a move, each earns a reward, and their sum is a number in mixed radix.
"""

import math
import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, Rewards
from sparsezv.errors import InputError, OutOfMemoryError
from sparsezv.expressions import typed
from sparsezv.expressions.evaluate import evaluate
from sparsezv.expressions.syntax import Expression
from sparsezv.linalg.matrices import entry_rows, with_data
from sparsezv.models.components.system import System
from sparsezv.models.unbuilt import Model
from sparsezv.properties import Property
from sparsezv.properties.prism_chain import PrismChain
from sparsezv.routes.build import Build
from sparsezv.routes.fixed_times import FixedTimes
from sparsezv.routes.options import Options
from sparsezv.routes.route import SECOND
from sparsezv.routes.study import Study
from sparsezv.runtime.types import Floats, Ints, Sparse
from sparsezv.statespace.building import DEADLOCK, Builder, Needs
from sparsezv.statespace.compiler import misses_one
from sparsezv.statespace.program import Command, Program

from .subject import Subject

_BRANCHES = '"branches"'  # no reward of a model has quotes in its name
_KEPT = 3  # explorations; threads are at neighbouring points, which seldom have more shapes


def shape_of(model: Subject) -> Any:
    """All but its weights; or None if it is no model to explore once."""
    if not isinstance(model, System | Model) or (x := model._program).instant is not typed.FALSE:
        return None
    if isinstance(model, System) and _is_never_built(model):
        return None

    def without_weights(command: Command) -> Any:
        return command.guard, len(command.sums), [branch[1:] for branch in command.branches]

    actions = [[list(map(without_weights, part)) for part in action] for action in x.actions]
    labels = model._typed_labels([name for name in model._labels if name != DEADLOCK])
    return x.kind, x.variables, x.start, x.rewards, x.settle, x.derived, labels, actions


def _is_never_built(system: System) -> bool:
    asked = Property("", measures.LongRun("down"))
    return not isinstance(Study(system).first_route(asked, Options()), Build | FixedTimes)


class Explorations:
    """The last few, for any thread."""

    def __init__(self) -> None:
        self._known = deque[tuple[Any, _Explored | None]](maxlen=_KEPT)
        self._lock = threading.Lock()

    def built(self, model: Subject) -> Subject:
        """The model with its chain, if it is one that can share an exploration."""
        if (shape := shape_of(model)) is None or not isinstance(model, System | Model):
            return model
        with self._lock:
            for explored in (x for known, x in self._known if known == shape):
                if explored is None or (table := explored.table(model._program)) is not None:
                    break
            else:
                self._known.append((shape, explored := _explored(model)))
                table = explored.table(model._program) if explored else None
        if explored is None or table is None:
            return model
        chain = replace(explored.chain(table), constants=model._names)
        if not isinstance(model, System):
            return chain
        vars(model := replace(model))["_chain"] = chain  # in place of building it
        return model


def _explored(model: System | Model) -> "_Explored | None":
    """A model with a fault is left to be solved on its own, which may never meet it."""
    most = math.inf if model._size.is_tight else SECOND / model._size.work_per_move
    try:
        return _Explored(model, most)
    except (OutOfMemoryError, InputError):
        return None


class _Column(NamedTuple):
    """The part of the table for one expression."""

    expression: Expression
    valuations: dict[str, Any]
    values: Floats


class _Explored:
    def __init__(self, model: System | Model, max_moves: float) -> None:
        program = model._program
        marked, firsts = _marked(program)
        needs = Needs(model._typed_labels(model._labels), list(marked.rewards))
        self._apart = Builder(marked, needs, apart=True).run(max_moves=max_moves).chain({})[0]
        W, rewards = self._apart.matrix, dict(self._apart.rewards)
        codes, self._rewards = rewards.pop(_BRANCHES).transitions, rewards
        self._rows = entry_rows(W)
        self._tabulate(program, _branches_of(program, firsts, np.asarray(codes, np.int64)))
        is_new = (np.diff(self._rows, prepend=-1) != 0) | (np.diff(W.indices, prepend=-1) != 0)
        self._firsts = None if is_new.all() else np.flatnonzero(is_new)
        self._pattern = W.copy()
        self._pattern.sum_duplicates()

    def _tabulate(self, program: Program, branches: Ints) -> None:
        """Entry 0 of the table is 1, for the parts that a move does not have."""
        variables, expressions = self._apart.variables, list(_expressions(program))
        readers = dict[frozenset[str], list[int]]()
        for i, expression in enumerate(expressions):
            readers.setdefault(frozenset(expression.names()), []).append(i)
        self._entries, self._columns, size = np.zeros_like(branches), dict[int, _Column](), 1
        for names, members in readers.items():
            numbers = np.zeros(self._apart.n_states, np.int64)
            for name in names:
                own = np.unique(variables[name], return_inverse=True)[1]
                numbers = np.unique(numbers * (own.max() + 1) + own, return_inverse=True)[1]
            examples, starts = (
                np.unique(numbers, return_index=True)[1],
                np.zeros(len(expressions) + 1, int),
            )
            valuations = {name: variables[name][examples] for name in names}
            for i in members:
                values = _values(expressions[i], valuations)
                self._columns[i] = _Column(expressions[i], valuations, values)
                starts[i], size = size, size + values.size
            for entries, first in zip(self._entries, starts[branches], strict=True):
                (own,) = np.nonzero(first)
                entries[own] = first[own] + numbers[self._rows[own]]

    def table(self, program: Program) -> Floats | None:
        """None if the program has other moves."""
        expressions, columns = list(_expressions(program)), [np.ones(1)]
        for i, (known, valuations, values) in self._columns.items():
            if (expression := expressions[i]) != known:
                is_faulty = any(x.op == "fault" for x in expression.nodes())
                if is_faulty or not expression.names() <= valuations.keys():
                    return None
                values, before = _values(expression, valuations), values
                if not np.array_equal(_kinds(values), _kinds(before), equal_nan=True):
                    return None
            columns.append(values)
        return np.concatenate(columns)

    def chain(self, table: Floats) -> Chain:
        weights = table[self._entries[0]]
        for entries in self._entries[1:]:
            weights *= table[entries]
        if self._apart.kind == "dtmc":
            totals = np.bincount(self._rows, weights)
            weights /= np.where(abs(totals - 1) > 1e-14, totals, 1.0)[self._rows]
        if self._firsts is None:
            matrix = with_data(self._pattern, weights)
            return replace(self._apart, matrix=matrix, rewards=self._rewards)
        firsts, data = self._firsts, np.add.reduceat(weights, self._firsts)
        earned = {name: g for name, (_, g) in self._rewards.items() if g is not None}

        def blended(g: Floats) -> Floats:
            least, most = (x.reduceat(g, firsts) for x in (np.minimum, np.maximum))
            return np.clip(np.add.reduceat(weights * g, firsts) / data, least, most)

        def apart() -> tuple[Sparse, dict[str, Floats]]:
            return with_data(self._apart.matrix, weights), earned

        rewards = {
            x: Rewards(f, g if g is None else blended(g)) for x, (f, g) in self._rewards.items()
        }
        chain = replace(self._apart, matrix=with_data(self._pattern, data), rewards=rewards)
        return replace(chain, _apart=apart) if isinstance(chain, PrismChain) and earned else chain


def _expressions(program: Program) -> Iterator[Expression]:
    """The weights, and then whether each sum of probabilities misses 1."""
    yield from (branch.weight for x in program.commands() for branch in x.branches)
    yield from (misses_one(total) for x in program.commands() for total in x.sums)


def _values(expression: Expression, valuations: dict[str, Any]) -> Floats:
    size = max(map(len, valuations.values()), default=1)
    return np.broadcast_to(evaluate(expression, valuations, matters=False), size).astype(float)


def _kinds(values: Floats) -> Floats:
    return np.where(abs(values) < 1e290, np.sign(values), math.nan)


def _sizes(program: Program) -> list[list[int]]:
    return [[sum(len(x.branches) for x in part) for part in action] for action in program.actions]


def _marked(program: Program) -> tuple[Program, Ints]:
    """With the first number of each action. The loop of a state without moves has 0."""
    firsts, actions = [1], []
    for action, sizes in zip(program.actions, _sizes(program), strict=True):
        parts = []
        for j, part in enumerate(action):
            numbers = (firsts[-1] * (j == 0) + k * math.prod(sizes[:j]) for k in range(sizes[j]))
            parts.append([_earning(command, numbers) for command in part])
        actions.append(parts)
        firsts.append(firsts[-1] + math.prod(sizes))
    if firsts[-1] > 2**53:
        raise OutOfMemoryError("the actions have too many combinations of branches to be numbered")
    return replace(
        program, actions=actions, rewards={**program.rewards, _BRANCHES: None}
    ), np.array(firsts)


def _earning(command: Command, numbers: Iterator[int]) -> Command:
    branches = [
        x._replace(rewards={**x.rewards, _BRANCHES: typed.number(float(next(numbers)))})
        for x in command.branches
    ]
    return command._replace(branches=branches)


def _branches_of(program: Program, firsts: Ints, codes: Ints) -> Ints:
    """A row for each part, with the number of each move's branch there, or -1."""
    every = _sizes(program)
    sizes = np.zeros((len(every) + 1, max(map(len, every), default=1)), np.int64)
    for i, own in enumerate(every, 1):
        sizes[i, : len(own)] = own
    offsets = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)
    actions = np.searchsorted(firsts, codes, side="right")
    rest, rows = codes - np.append(0, firsts)[actions], []
    for size, offset in zip(sizes.T, offsets.T, strict=True):
        rest, digit = np.divmod(rest, np.maximum(size, 1)[actions])
        rows.append(np.where(size[actions] > 0, offset[actions] + digit, -1))
    return np.array(rows)
