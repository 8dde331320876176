"""The public face of a fault tree."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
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
    whole_number,
)
from sparsezv.exact import curves, thresholds
from sparsezv.exact.curves import Curve
from sparsezv.exact.outages import Outages, on_chain
from sparsezv.exact.solution import Solution
from sparsezv.expressions.syntax import Expression, parse
from sparsezv.models.importance import Ranked
from sparsezv.models.unbuilt import Effort, Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula, Threshold
from sparsezv.properties.syntax import Context
from sparsezv.runtime.types import Floats
from sparsezv.statespace import needs
from sparsezv.statespace.program import Program

from . import outages, questions, weak_points
from .combined import Combined
from .elements import BasicEvent, Element, Gate
from .graph import EVENT, Graph
from .laws import DOWN
from .lowered import Lowered
from .lowering import Form, combinations_of, periodic_inspections, program_of
from .modules import Cut, cut
from .orders import open_orders
from .questions import Question
from .structure import graph_of

if TYPE_CHECKING:
    from sparsezv.sampling.experiment import Experiment
    from sparsezv.sampling.proposals import Proposal
    from sparsezv.sampling.weight_diagnostics import Known

_ALL_LABELS = 2**16  # combinations of the events, up to which the chain keeps every element
_TOP = "failed", "down"


@dataclass(frozen=True, eq=False, repr=False)
class FaultTree(Unbuilt):
    """Gates and basic events under a `top` event, in the order of a Galileo file.

    The labels "failed" and "down" hold while the top event does, and each element's name while
    that element is down.

    Parameters
    ----------
    labels
        More labels: for each name, a condition on the elements.
    constants
        Numbers that properties can use.
    """

    top: str
    elements: Sequence[Element]
    _: KW_ONLY
    labels: Mapping[str, Any] = field(default_factory=dict)
    constants: Mapping[str, Any] = field(default_factory=dict)
    _lines: Mapping[str, int] = field(default_factory=dict)
    _path: str = ""
    _structure: tuple[Graph, dict[str, str]] = field(init=False)

    def __post_init__(self) -> None:
        if isinstance(self.elements, str) or not isinstance(self.elements, Iterable):
            raise InputError(
                f"elements must be a list of gates and events, not {self.elements!r:.60}"
            )
        object.__setattr__(self, "elements", tuple(self.elements))
        object.__setattr__(self, "_structure", graph_of(self.top, self.elements, self._lines))

    @property
    def _graph(self) -> Graph:
        return self._structure[0]

    @property
    def _nodes(self) -> dict[str, str]:
        """For each label that stands for an element."""
        return {x: y for x, y in self._structure[1].items() if x not in self.labels}

    @cached_property
    def _system(self) -> Graph:
        return self._graph.part(self._structure[1]["failed"])

    @property
    def _is_repairable(self) -> bool:
        return bool(self._system.recovering)

    def cut_sets(self, n: int = 10, time: float | None = None) -> Ranked:
        """The `n` likeliest minimal cut sets, with their chances and shares at `time`.

        By default that is the long run under repair, and otherwise the mean time to failure.
        """
        n, time = whole_number(n, "the number of cut sets"), self._telling(time)
        return weak_points.cut_sets(self._at(time), n, time)

    def importance(self, time: float | None = None) -> Ranked:
        """How much each event matters to the top; `time` as for `cut_sets`."""
        return weak_points.importance(self._at(time := self._telling(time)), time)

    def _telling(self, time: float | None) -> float:
        if time is not None:
            measures.check_time(time, finite=False)
            return float(time)
        if self._is_repairable:
            return math.inf
        mean = self._answer(Property("", measures.MeanTime("failed")), Effort(1e-6)).value
        return float(f"{mean:.3g}")

    def _at(self, time: float) -> Combined:
        root = self._structure[1]["failed"]
        question = Question(self._system, root, DOWN, False, time)
        with located(self._source):
            combined = questions.combined_for(question, Form(), Effort(1e-8))
            return combined or Combined(
                Cut(self._system, root, [root], []), False, Form(), Effort(1e-8)
            )

    def _answer(self, asked: Property, effort: Effort) -> Solution:
        return self._in_order(asked, lambda form: [self._solved(asked, effort, form)])[0]

    def _outages(self, asked: Outages, effort: Effort) -> Solution:
        whole = Property("", measures.LongRun(asked.states))

        def solved(form: Form) -> list[Solution]:
            question = self._question(whole)
            if question and question.side == DOWN:
                return [outages.of(question.graph, question.root, asked, form, effort)]
            return [on_chain(self._lowered_for(whole.measure, form).chain(), asked, effort.rtol)]

        return self._in_order(whole, solved)[0]

    def _curve(self, asked: Property, times: Floats, effort: Effort) -> Curve:
        def points(form: Form) -> list[Solution]:
            first, last = (
                self._question(curves.at_time(asked, t)) for t in (times.min(), times.max())
            )
            follows = first and last and (first.time, last.time) == (times.min(), times.max())
            if first and last and follows and first[2:4] == last[2:4]:
                if combined := questions.combined_for(last, form, effort):
                    return questions.chances(combined, last.side, times, effort.rtol)
            elif first or last:
                return [
                    self._solved(curves.at_time(asked, t), effort, form) for t in times.tolist()
                ]
            return list(self._lowered_for(asked.measure, form)._curve(asked, times, effort).points)

        return Curve.of(asked.text, times, self._in_order(asked, points))

    def _in_order(self, asked: Property, solve: Callable[[Form], list[Solution]]) -> list[Solution]:
        """Where an order is left open, a second solve with another shows whether it matters."""
        with located(self._source):
            found = solve(Form())
            if not open_orders(graph := self._part(self._mentioned(asked.measure))):
                return found
            try:
                others = solve(Form(shuffled=True))
            except SolveError:
                _warn_of_orders(graph)
                return found
        for ours, other in zip(found, others, strict=True):
            if ours.lower > other.upper * (1 + 1e-13) or other.lower > ours.upper * (1 + 1e-13):
                _warn_of_orders(graph, f"another gives {other.value:.6g} for {ours.value:.6g}")
                break
        return found

    def _question(self, asked: Property) -> Question | None:
        if (query := needs.sole_query(asked)) is None:
            return None
        question = questions.question_of(self._graph, self._nodes, query.measure, self._written_out)
        return question.opposite() if question and query.negated else question

    def _solved(self, asked: Property, effort: Effort, form: Form) -> Solution:
        question, query = self._question(asked), needs.sole_query(asked)
        if query and question and (combined := questions.combined_for(question, form, effort)):
            try:
                return _from_modules(combined, question, query.threshold, effort.rtol)
            except SolveError as error:
                has_chain = all(
                    x.event._is_markov and not x.is_periodic for x in question.graph.nodes.values()
                )
                if (
                    question.time is not None
                    or isinstance(error, OutOfTimeError | OutOfMemoryError)
                    or not has_chain
                ):
                    raise
        return self._lowered_for(asked.measure, form)._answer(asked, effort)

    def _written_out(self, states: Any, within: tuple[str, ...] = ()) -> Expression | None:
        """With an element's label for each name that stands for one. None for a list of states."""
        if isinstance(states, str):
            is_label = states in self._structure[1] or states in self.labels
            states = Expression("label", value=states) if is_label else parse(states)
        if not isinstance(states, Expression):
            return None
        if states.args:
            return replace(
                states, args=tuple(self._written_out(x, within) or x for x in states.args)
            )
        name = states.value
        if states.op != "label" and (states.op != "name" or name in self.constants):
            return states
        if name in within:
            raise InputError(f'"{name}" is defined in terms of itself')
        if name in self.labels:
            return self._written_out(self.labels[name], (*within, name))
        if name not in self._structure[1] and name != "init":
            raise unknown(states.op, name, self._labels)
        return Expression("label", value=name)

    def _mentioned(self, measure: measures.Measure | Formula) -> set[str]:
        """The elements that a measure asks about. "init" and a list of states ask about all."""
        given: list[Any] = [measure.expression] if isinstance(measure, Formula) else []
        for query in needs.queries_of(measure):
            given += [
                getattr(query.measure, x, None) for x in ("target", "avoid", "states", "stop")
            ]
        conditions = [self._written_out(x) for x in given if x is not None]
        names = set[str]().union(*(x.names("label") if x else {"init"} for x in conditions))
        return set(self._chain_labels) | names - {"init"} if "init" in names else names

    def _part(self, labels: Iterable[str]) -> Graph:
        return self._graph.part(*sorted(self._structure[1][name] for name in labels))

    def _lowered_for(self, measure: measures.Measure | Formula, form: Form) -> Lowered:
        """A measure that holds arrays counts on the states of `chain`."""
        parts = (
            getattr(x.measure, f.name) for x in needs.queries_of(measure) for f in fields(x.measure)
        )
        if any(np.ndim(x) or callable(x) or isinstance(x, set | frozenset) for x in parts):
            return self._complete
        return self._lowered(self._mentioned(measure) or _TOP, form)

    def _lowered(self, labels: Iterable[str], form: Form) -> Lowered:
        nodes = {name: self._structure[1][name] for name in sorted(labels)}
        graph = self._part(nodes)
        for name in periodic_inspections(graph):
            raise InputError(
                f"{graph[name].where}: with inspections at fixed times the tree is no Markov "
                "chain. solve gives its unreliability, unavailability and mean time to failure; "
                "for anything else, spread the times out, as in 10insp2.5 for insp4"
            )
        known = {
            x: y
            for x, y in self.labels.items()
            if self._mentioned(measures.MeanTime(x)) <= nodes.keys()
        }
        return Lowered(program_of(graph, nodes, form), self.constants, known)

    @cached_property
    def _chain_labels(self) -> list[str]:
        nodes = self._structure[1]
        wanted = [self._written_out(name) for name in self.labels]
        named = [name for x in wanted if x for name in x.names("label") if name in nodes]
        if combinations_of(self._system) > _ALL_LABELS:
            return [*_TOP, self.top, *named]
        return [*(name for name in nodes if nodes[name] in self._system.nodes), *named]

    @cached_property
    def _complete(self) -> Lowered:
        with located(self._source):
            return self._lowered(self._chain_labels, Form())

    @property
    def _program(self) -> Program:
        return self._complete._program

    def _whole(self, *, hidden: bool = False, max_moves: float = math.inf) -> Chain:
        chain = self._complete._whole(max_moves=max_moves)
        _warn_of_orders(self._part(self._chain_labels))
        return chain

    @cached_property
    def _fits(self) -> bool:
        nodes = self._system.nodes.values()
        has_chain = all(x.event._is_markov and not x.is_periodic for x in nodes)
        return has_chain and combinations_of(self._system) <= _ALL_LABELS

    def _experiment(
        self, measure: measures.Measure, proposal: "Proposal", splitting: bool
    ) -> "Experiment":
        _warn_of_orders(self._part(self._mentioned(measure)))
        with located(self._source):
            return self._lowered_for(measure, Form())._experiment(measure, proposal, splitting)

    def _rough_bounds(self, measure: measures.Measure) -> "Known":
        return self._lowered_for(measure, Form())._rough_bounds(measure)

    @property
    def _source(self) -> str:
        return self._path or "the tree"

    @property
    def _kind(self) -> Kind:
        return "ctmc"

    @property
    def _labels(self) -> Mapping[str, Any]:
        return {**self._structure[1], **self.labels}

    @property
    def _context(self) -> Context:
        return Context(self.constants, labels=self._labels)

    def __getstate__(self) -> dict[str, Any]:
        return {x: y for x, y in super().__getstate__().items() if x != "_complete"}

    def _facts(self) -> dict[str, Any]:
        root = self._structure[1]["failed"]
        parts = cut(self._system, root, ever=False)
        modules = [name for name in parts.leaves if len(parts.graph.part(name).nodes) > 1]
        return {
            "kind": "ctmc",
            "top": self.top,
            "events": sum(isinstance(x, BasicEvent) for x in self.elements),
            "gates": dict(Counter(x.kind for x in self.elements if isinstance(x, Gate))),
            "repairable": self._is_repairable,
            "dynamic_modules": len(modules),
            "events_in_the_largest": max(
                (len(parts.graph.part(x).of_kind(EVENT)) for x in modules), default=0
            ),
            "labels": list(self._labels),
        }

    def __repr__(self) -> str:
        events = sum(isinstance(x, BasicEvent) for x in self.elements)
        return f'FaultTree("{self.top}", {len(self.elements) - events} gates, {events} events)'


def _from_modules(
    combined: Combined, question: Question, threshold: Threshold | None, rtol: float
) -> Solution:
    def solved(rtol: float, side: int = question.side) -> Solution:
        if question.time is None:
            return questions.mean_time(combined, rtol)
        return questions.chances(combined, side, np.array([float(question.time)]), rtol)[0]

    found = solved(rtol)
    if threshold is None:
        return found
    opposite = None if question.time is None else lambda rtol: solved(rtol, 1 - question.side)
    holds = thresholds.decided(found, threshold, None, solved, opposite)
    if holds.low != holds.high:
        raise thresholds.undecided(threshold).within(found.lower, found.upper)
    return replace(found, holds=bool(holds.low))


def _warn_of_orders(graph: Graph, effect: str = "") -> None:
    if gates := sorted(open_orders(graph), key=lambda name: graph[name].rank):
        warnings.warn(
            f"{graph[gates[0]].where}{' and others' * (len(gates) > 1)}: the order of simultaneous "
            f"events is left open, and the order listed is taken; {effect or 'it may matter'}",
            SparseZVWarning,
            stacklevel=2,
        )
