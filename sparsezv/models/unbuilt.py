"""The public face of a model that is not built."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain, Kind
from sparsezv.errors import (
    InputError,
    OutOfMemoryError,
    OutOfTimeError,
    SolveError,
    SparseZVWarning,
    located,
    unknown,
)
from sparsezv.exact import curves, formulas
from sparsezv.exact.curves import Curve
from sparsezv.exact.solution import Solution
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import OWN, PRISM_PROPERTIES, Expression, parse
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula, Query, with_sets
from sparsezv.properties.syntax import Context
from sparsezv.runtime import memory
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.types import Floats
from sparsezv.sampling.walkable import Walkable
from sparsezv.statespace import likely, needs
from sparsezv.statespace.building import Builder, Needs
from sparsezv.statespace.explorer import TooManyStates
from sparsezv.statespace.goal import Aim, Goal, NeedsChainError, goal_of
from sparsezv.statespace.likely import Effort as Effort
from sparsezv.statespace.program import Program
from sparsezv.statespace.sharing import Built, Shared
from sparsezv.statespace.truncation_bounds import Beyond

if TYPE_CHECKING:
    from sparsezv.sampling.experiment import Experiment
    from sparsezv.sampling.proposals import Proposal
    from sparsezv.sampling.weight_diagnostics import Known

#: Starts the name of a reward or a formula that serves only a property in the model's file.
HIDDEN = "__"
_FEW_SECONDS = 2e8  # moves
_ONE_SECOND = 3e7
_BYTES_PER_MOVE, _MOVES_PER_STATE = 70, 10  # with what solving takes
_SMALL_PART, _ROUGH_PART = 100_000, 2000  # states


class Unbuilt(Walkable, Shown):
    """What all such models share: a program, and the names that properties can use."""

    constants: Mapping[str, Any]
    labels: Mapping[str, Any]  # beyond those of the program

    @property
    @abstractmethod
    def _program(self) -> Program: ...

    def chain(self) -> Chain:
        """Build the chain. State 0 is the start."""
        return self._chain

    @cached_property
    def _chain(self) -> Chain:
        return self._whole()

    @cached_property
    def _fits(self) -> bool:
        """Whether the whole chain can be built in a few seconds. If so, it now is."""
        with suppress(OutOfMemoryError):
            vars(self)["_chain"] = vars(self).get("_chain") or self._whole(max_moves=_FEW_SECONDS)
        return "_chain" in vars(self)

    def _whole(self, *, hidden: bool = False, max_moves: float = np.inf) -> Chain:
        rewards = [x for x in self._program.rewards if hidden or not x.startswith(HIDDEN)]
        chain, passed = self._built(
            Needs(self._typed_labels(self._labels), rewards), hidden, max_moves
        )
        if passed:
            self._passed_over(passed)
        return chain

    def _passed_over(self, count: int) -> None:
        warnings.warn(
            f"the chain leaves out {count:,} states in which no time passes, so a condition that "
            "holds only there is never met; solve sees them, given the unbuilt model and a plain "
            "F or U",
            SparseZVWarning,
            stacklevel=2,
        )

    def _built(
        self, wanted: Needs, hidden: bool = True, max_moves: float = np.inf
    ) -> tuple[Chain, int]:
        names = {x: y for x, y in self._names.items() if hidden or not x.startswith(HIDDEN)}
        with located(self._source):
            return Builder(self._program, wanted).run(max_moves=max_moves).chain(names)

    def _answer(self, asked: Property, effort: Effort) -> Solution:
        """From the whole chain if that is soon built, from a small likely part if that serves, and
        otherwise from whichever memory allows."""
        measure, query = asked.measure, needs.sole_query(asked)
        attempt = self._attempts(measure, effort.max_states)
        if chain := next(attempt, None):
            return formulas.answer(chain, asked, effort.rtol, effort.method, False)
        if query and not effort.max_states:
            with suppress(_NotEnough):
                return self._from_a_part(query, effort, _SMALL_PART)
        if chain := next(filter(None, attempt), None):
            return formulas.answer(chain, asked, effort.rtol, effort.method, False)
        if query is None:
            raise OutOfMemoryError(
                "the model has too many states to build, and its likely part bounds only a single "
                "P, S, R or T operator; simulate it instead"
            )
        return self._from_a_part(query, effort, effort.max_states)

    def _curve(self, asked: Property, times: Floats, effort: Effort) -> Curve:
        each = [curves.at_time(asked, time) for time in times.tolist()]
        if chain := next(self._attempts(each[times.argmax()].measure, effort.max_states), None):
            return curves.curve(chain, asked, times, effort.rtol, None)
        return Curve.of(asked.text, times, [self._answer(x, effort) for x in each])

    def _attempts(
        self, measure: measures.Measure | Formula, max_states: int | None
    ) -> Iterator[Chain | None]:
        """The states, labels and rewards that give the measure its value at the start, or None:
        first after a second's work, and then after as much as memory allows."""
        if (wanted := self._needs(measure)) is None:
            yield self.chain()
            return
        shared = vars(self).get("_shared") or Shared()
        if not (built := shared.find(wanted)):
            made = shared.widened(wanted, self._program.rewards)
            try:
                built = yield from self._building(made, max_states)
            except InputError:
                if made is wanted:
                    raise
                made = wanted  # another property's reward may be undefined on these states
                built = yield from self._building(made, max_states)
            if not built:
                return
            shared.keep(made, built)
        chain, passed = built
        if passed and needs.misses_instants(measure):
            self._passed_over(passed)
        yield chain

    @contextmanager
    def _sharing(self, properties: Iterable[Property]) -> Iterator[None]:
        """Inside, a chain that is built for one of the properties serves others where it can."""

        def coming() -> Iterator[Needs | None]:
            for asked in properties:
                with suppress(InputError):  # it is raised in its turn
                    yield self._needs(asked.measure)

        vars(self)["_shared"] = Shared(filter(None, coming()))
        try:
            yield
        finally:
            del vars(self)["_shared"]

    def _building(
        self, wanted: Needs, max_states: int | None
    ) -> Generator[None, None, Built | None]:
        """It pauses once, if a second's work is not enough."""
        program, room = self._program, memory.available() / _BYTES_PER_MOVE
        is_sized = program.is_full and wanted.stop is typed.FALSE
        if is_sized and program.span > min(max_states or np.inf, room / _MOVES_PER_STATE):
            return None
        endless = any(x.size >= 2**32 for x in program.variables)
        first = (
            room
            if max_states or program.span * _MOVES_PER_STATE < room
            else _ONE_SECOND / (10 if endless else 1)
        )
        with located(self._source):
            builder = Builder(program, wanted)
            try:
                try:
                    builder.run(max_states or np.inf, min(first, room))
                except TooManyStates:
                    if first >= room:
                        raise
                    yield None
                    builder.run(max_moves=room)
            except OutOfMemoryError:
                return None
            return builder.chain(self._names)

    def _from_a_part(self, query: Query, effort: Effort, max_states: int | None) -> Solution:
        goal = goal_of(self._program, query.measure, self._condition)
        if query.negated:
            goal = goal._replace(negated=not goal.negated)
        beyond = self._beyond(goal, effort.drift)
        is_trial = max_states != effort.max_states
        if is_trial and goal.aim in (Aim.UNTIL, Aim.LONG_RUN) and beyond.time is None:
            raise _NotEnough
        try:
            with located(self._source):
                limited = effort._replace(max_states=max_states)
                return likely.solve(self._program, goal, query.threshold, beyond, limited)
        except SolveError as error:
            if is_trial and not isinstance(error, OutOfTimeError):
                raise _NotEnough from None
            raise

    def _beyond(self, goal: Goal, drift: str | None) -> Beyond:
        if drift is None:
            return Beyond()
        if self._program.instant is not typed.FALSE:
            raise InputError("drift does not apply to a model with states in which no time passes")
        with located("drift"):
            return Beyond(self._amount(drift), is_claimed=True)

    def _rough_bounds(self, measure: measures.Measure) -> "Known":
        from sparsezv.sampling.weight_diagnostics import Known

        try:
            found = self._from_a_part(
                Query(measure), Effort(1e-4, max_states=_ROUGH_PART), _ROUGH_PART
            )
        except SolveError as error:
            return Known(error.lower, error.upper)
        return Known(found.lower, found.upper)

    def _needs(self, measure: measures.Measure | Formula) -> Needs | None:
        """None if the measure holds arrays, which count on the states of the whole chain."""
        queries, rewards = needs.queries_of(measure), list(self._program.rewards)
        parts = [getattr(x.measure, f.name) for x in queries for f in fields(x.measure)]
        if any(np.ndim(x) or callable(x) or isinstance(x, set | frozenset) for x in parts):
            return None
        sets = [measure.expression] if isinstance(measure, Formula) else []
        if not isinstance(measure, Formula):
            with_sets(measure, lambda states: sets.append(self._expression(states)) or states)  # type: ignore[func-returns-value]
        words = set[str]().union(*(x.names("label") | x.names() for x in sets))
        for meaning in self._names.values():
            words |= meaning.names("label") if isinstance(meaning, Expression) else set()
        used = {
            x for query in queries for x in needs.rewards_in(query) if isinstance(x, str | None)
        }
        for name in used - {None, *rewards}:
            raise unknown("reward", str(name), [x for x in rewards if not x.startswith(HIDDEN)])
        for name in set[str]().union(*(x.names("label") for x in sets)) - self._scope.labels.keys():
            raise unknown("label", name, self._scope.labels)
        return Needs(
            self._typed_labels([name for name in self._labels if name in words]),
            [name for i, name in enumerate(rewards) if name in used or (i == 0 and None in used)],
            needs.stop_of(measure, self._condition),
            any(getattr(query.measure, "after_step", False) for query in queries),
        )

    @property
    def _source(self) -> str:
        return ""

    @property
    def _kind(self) -> Kind:
        return self._program.kind

    @property
    def _names(self) -> Mapping[str, Any]:
        return self.constants

    @property
    def _labels(self) -> Mapping[str, Any]:
        return {**self._program.labels, **{x: self._parsed(y) for x, y in self.labels.items()}}

    @cached_property
    def _scope(self) -> typed.Scope:
        program = self._program
        names = {**self._names, **program.derived, **{x.name: x.read for x in program.variables}}
        labels = {"init": program.start, **self._labels}
        return typed.Scope(names, labels, strict=program.is_prism, ieee=True)

    @property
    def _context(self) -> Context:
        program = self._program
        grammar = PRISM_PROPERTIES if program.is_prism else OWN
        return Context(
            self.constants, program.kind, list(program.rewards), grammar, labels=self._labels
        )

    def _typed_labels(self, names: Collection[str]) -> dict[str, Expression]:
        return {name: self._condition(Expression("label", value=name)) for name in names}

    def _parsed(self, text: Any) -> Any:
        grammar = PRISM_PROPERTIES if self._program.is_prism else OWN
        return parse(text, grammar) if isinstance(text, str) else text

    def _expression(self, states: Any) -> Expression:
        if isinstance(states, str) and states in self._scope.labels:
            return Expression("label", value=states)
        if not isinstance(states, str | Expression):
            raise NeedsChainError(
                "the states of a model that is not built must be a label or a condition"
            )
        expression: Expression = self._parsed(states)
        return expression

    def _condition(self, states: Any) -> Expression:
        return typed.FALSE if states is None else self._scope.condition(self._expression(states))

    def _amount(self, text: str) -> Expression:
        return self._scope.amount(self._parsed(text), "the expression")

    def _experiment(
        self, measure: measures.Measure, proposal: "Proposal", splitting: bool
    ) -> "Experiment":
        from sparsezv.sampling.unbuilt.simulation import Simulation

        goal, value = (
            goal_of(self._program, measure, self._condition),
            partial(_value, self, measure),
        )
        with located(self._source):
            return Simulation(self._program, goal, proposal, splitting, self._amount, value)

    def __getstate__(self) -> dict[str, Any]:
        """A worker does not need the chain."""
        return {
            name: value for name, value in vars(self).items() if name not in ("_chain", "_shared")
        }

    @abstractmethod
    def _facts(self) -> dict[str, Any]: ...

    def _table(self) -> Table:
        return Table.of_facts(self._facts())


class _NotEnough(Exception):
    """A small likely part does not give the answer."""


def _value(model: Unbuilt, measure: measures.Measure) -> float:
    return model._answer(Property("", measure), Effort(1e-8)).value


@dataclass(frozen=True, eq=False, repr=False)
class Model(Unbuilt):
    """A PRISM or JANI model, from `load_model`.

    Attributes
    ----------
    constants
        The values of its constants, and its formulas.
    properties
        The text of each property in the file, by name. `solve` takes the name.
    """

    _lowered: Program
    constants: Mapping[str, Any]
    properties: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, Any] = field(default_factory=dict)
    _undefined: Collection[str] = ()
    _refused: Mapping[str, str] = field(default_factory=dict)  # properties, with the reasons
    _path: str = ""
    _reader: Callable[[Mapping[str, Any]], "Model"] | None = None  # with other constants

    @property
    def _program(self) -> Program:
        return self._lowered

    @property
    def _source(self) -> str:
        return self._path

    @property
    def _context(self) -> Context:
        more = {"named": self.properties, "refused": self._refused, "undefined": self._undefined}
        return super()._context._replace(**more)  # type: ignore[arg-type]

    def _facts(self) -> dict[str, Any]:
        program = self._program
        return {
            "kind": program.kind,
            "commands": sum(1 for _ in program.commands()),
            "labels": list(self._labels),
            "rewards": [name for name in program.rewards if not name.startswith(HIDDEN)],
            "variables": [variable.name for variable in program.variables],
            "properties": list(self.properties),
        }

    def __repr__(self) -> str:
        facts = self._facts()
        size = f"{len(facts['variables'])} variables, {facts['commands']} commands"
        return f"Model({facts['kind']}, {size})"
