"""The cone of influence of some labels of a fault tree, as an unbuilt model."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from sparsezv import measures
from sparsezv.errors import InputError, SparseZVWarning
from sparsezv.exact.schedule import Schedule, Test, exactly
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.models.unbuilt import Size, Unbuilt
from sparsezv.properties.formulas import Formula, with_sets
from sparsezv.statespace.building import Needs
from sparsezv.statespace.goal import Goal, NeedsChainError
from sparsezv.statespace.program import Program

from .graph import Graph
from .lowering import (
    VISIT,
    Form,
    combinations_of,
    periodic_inspections,
    program_of,
    without_a_program,
)
from .orders import open_orders
from .state import no, op

_WORK_PER_MOVE = (
    20  # a rough guess: a move passes through all gates, and often through vanishing states
)


@dataclass(frozen=True, eq=False, repr=False)
class Lowered(Unbuilt):
    """`nodes` has the node of each label. No condition sees the vanishing states between a trigger
    and its dependents."""

    graph: Graph
    nodes: Mapping[str, str]
    form: Form
    constants: Mapping[str, Any] = field(default_factory=dict)
    labels: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def _program(self) -> Program:
        return program_of(self.graph, self.nodes, self.form)

    @property
    def _size(self) -> Size:
        states = float(min(combinations_of(self.graph), 10**200))
        return Size(states, work_per_move=_WORK_PER_MOVE, is_estimate=True)

    @cached_property
    def _schedule(self) -> Schedule | None:
        tests = [Test(exactly(self.graph[x].pace)) for x in periodic_inspections(self.graph)]
        return Schedule(VISIT, tests, "periodic inspections") if tests else None

    @property
    def _no_chain(self) -> InputError | None:
        for name in periodic_inspections(self.graph):
            return InputError(
                f"{self.graph[name].where}: with inspections at fixed times the tree is no Markov "
                "chain. solve gives its unreliability, unavailability and mean time to failure; "
                "for anything else, spread the times out, as in 10insp2.5 for insp4"
            )
        return without_a_program(self.graph)

    def _return_time(self, target: Expression) -> Expression | None:
        from .return_time import return_time

        return return_time(self.graph, self.nodes, self._program, target)

    @cached_property
    def _has_open_order(self) -> bool:
        return not self.form.shuffled and bool(open_orders(self.graph))

    def _reordered(self) -> Unbuilt:
        return replace(self, form=self.form._replace(shuffled=True))

    def _warn_of_order(self, effect: str = "") -> None:
        if gates := sorted(open_orders(self.graph), key=lambda name: self.graph[name].rank):
            warnings.warn(
                f"{self.graph[gates[0]].where}{' and others' * (len(gates) > 1)}: the order of "
                "simultaneous events is left open, and the order listed is taken; "
                + (effect or "it may matter"),
                SparseZVWarning,
                stacklevel=2,
            )

    def _passed_over(self, count: int) -> None:
        pass

    def _needs(self, measure: measures.Measure | Formula) -> Needs | None:
        if (wanted := super()._needs(measure)) is None:
            return None
        stop = typed.all_of([no(self._program.instant), wanted.stop])
        return wanted._replace(stop=stop, variables=VISIT in self._scope.names)

    def _goal(self, measure: measures.Measure) -> Goal:
        if (instant := self._program.instant).op == "number":
            return super()._goal(measure)
        # A truncation or a walk would take an immediate transition for the step.
        is_drawn = any(x.event._is_drawn for x in self.graph.nodes.values())
        if getattr(measure, "after_step", False) and (is_drawn or measures.is_timed(measure)):
            raise NeedsChainError("X needs a built chain, as the tree has steps that take no time")
        if isinstance(measure, measures.Stay):
            return super()._goal(
                replace(measure, states=op("|", instant, self._condition(measure.states)))
            )
        return super()._goal(with_sets(measure, lambda x: op("&", no(instant), self._condition(x))))

    def _facts(self) -> dict[str, Any]:
        return {"kind": "ctmc", "labels": list(self._labels)}
