"""A model that is not built. It describes itself, and the routes solve it."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from sparsezv import measures
from sparsezv.chain import Chain, Kind
from sparsezv.errors import InputError, SparseZVWarning, located, unknown
from sparsezv.expressions import typed
from sparsezv.expressions.intervals import Interval
from sparsezv.expressions.syntax import OWN, PRISM_PROPERTIES, Expression, parse
from sparsezv.properties.formulas import Formula, with_sets
from sparsezv.properties.syntax import Context
from sparsezv.runtime.display import Shown, Table
from sparsezv.sampling.walkable import Walkable
from sparsezv.statespace import needs
from sparsezv.statespace.building import Builder, Needs
from sparsezv.statespace.goal import Goal, NeedsChainError, goal_of, reward_range, without_counting
from sparsezv.statespace.program import Program

if TYPE_CHECKING:
    from sparsezv.exact.schedule import Schedule
    from sparsezv.sampling.experiment import Experiment
    from sparsezv.sampling.proposals import Proposal
    from sparsezv.sampling.weight_diagnostics import Known

#: Starts the name of a reward or a formula that serves only a property in the model's file.
HIDDEN = "__"


class Size(NamedTuple):
    """What is known of a chain before it is built."""

    states: float  # at most; or about, if it `is_tight`
    moves_per_state: float = 10  # as is usual in the public benchmark models
    work_per_move: float = 1  # in the unit of `routes.route`
    is_estimate: bool = False  # the model has counted; else these are the ranges of its variables
    is_tight: bool = False
    bytes: float = math.inf  # to build and solve it, if it `is_tight`

    @property
    def work(self) -> float:
        return self.states * self.moves_per_state * self.work_per_move


class Unbuilt(Walkable, Shown):
    """A program, the names that properties can use, and what the model knows besides."""

    constants: Mapping[str, Any]
    labels: Mapping[str, Any]  # beyond those of the program
    _language: ClassVar[str] = "program"

    @property
    @abstractmethod
    def _program(self) -> Program: ...

    def _part(self, measure: measures.Measure | Formula) -> "Unbuilt":
        """The least model that gives the measure the same value."""
        return self

    @property
    def _size(self) -> Size:
        """Without a range, the states may never end, so less is spent on exploring them."""
        endless = any(x.size >= 2**32 for x in self._program.variables)
        return Size(float(min(self._program.span, 10**200)), work_per_move=10 if endless else 1)

    @property
    def _schedule(self) -> "Schedule | None":
        """What happens at fixed times."""
        return None

    @property
    def _no_chain(self) -> InputError | None:
        """Why it is no Markov chain."""
        return None

    @property
    def _caveat(self) -> str:
        """What follows the name of any method."""
        return ""

    def _return_time(self, target: Expression) -> Expression | None:
        """Bounds the mean time from a state until the start or the target is reached."""
        return None

    @property
    def _has_open_order(self) -> bool:
        """Whether it leaves the order of some simultaneous events open."""
        return False

    def _reordered(self) -> "Unbuilt":
        """With another order, where that is open."""
        return self

    def _warn_of_order(self, effect: str = "") -> None:
        """If an order is open."""

    def chain(self) -> Chain:
        """Build the chain. State 0 is the start."""
        self._require_chain()
        return self._chain

    def _whole(self, *, hidden: bool = False, max_moves: float = math.inf) -> Chain:
        self._require_chain()
        return self._explored(hidden, max_moves)

    def _require_chain(self) -> None:
        if refusal := self._no_chain:
            with located(self._source):
                raise refusal

    @cached_property
    def _chain(self) -> Chain:
        """Of the program, with the detours of any `_schedule`."""
        return self._explored(False, math.inf)

    def _explored(self, hidden: bool, max_moves: float) -> Chain:
        rewards = [x for x in self._program.rewards if hidden or not x.startswith(HIDDEN)]
        names = {x: y for x, y in self._names.items() if hidden or not x.startswith(HIDDEN)}
        wanted = Needs(self._typed_labels(self._labels), rewards)
        with located(self._source):
            chain, passed = Builder(self._program, wanted).run(max_moves=max_moves).chain(names)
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

    def _goal(self, measure: measures.Measure) -> Goal:
        return goal_of(self._program, measure, self._condition)

    def _reward_range(self, name: str | None) -> Interval:
        if not self._context.rewards:
            raise InputError("the model has no rewards")
        return reward_range(self._program, self._goal(measures.LongRun(reward=name)))

    def _needs(self, measure: measures.Measure | Formula) -> Needs | None:
        """None if the measure holds arrays, which count on the states of the whole chain."""
        if needs.holds_arrays(measure):
            return None
        queries, rewards = needs.queries_of(measure), list(self._program.rewards)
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
            needs.stop_of(measure, self._condition, self._reward_range),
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

    def _amount(self, text: str | Expression) -> Expression:
        return self._scope.amount(self._parsed(text), "the expression")

    def _experiment(
        self, measure: measures.Measure, proposal: "Proposal", splitting: bool
    ) -> "Experiment":
        from sparsezv.routes.for_samplers import exact_value
        from sparsezv.sampling.unbuilt.simulation import Simulation

        part, value = self._part(measure), partial(exact_value, self, measure)
        with located(self._source):
            part._require_chain()
            part._warn_of_order()
            goal = without_counting(part._program, part._goal(measure))
            return Simulation(part._program, goal, proposal, splitting, part._amount, value)

    def _rough_bounds(self, measure: measures.Measure) -> "Known":
        from sparsezv.routes.for_samplers import rough_bounds

        return rough_bounds(self._part(measure), measure)

    def __getstate__(self) -> dict[str, Any]:
        """The description alone. All else is made again where it is needed."""
        return {x.name: getattr(self, x.name) for x in fields(self)}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        own = {x.name for x in fields(self)}  # type: ignore[arg-type]
        vars(self).update({name: value for name, value in state.items() if name in own})

    @abstractmethod
    def _facts(self) -> dict[str, Any]: ...

    def _table(self) -> Table:
        return Table.of_facts(self._facts())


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
