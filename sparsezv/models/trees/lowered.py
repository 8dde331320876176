"""The part of a tree that some labels depend on, as an unbuilt model of the common kind."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import SolveError
from sparsezv.exact import curves
from sparsezv.exact.curves import Curve
from sparsezv.exact.solution import Solution
from sparsezv.expressions import typed
from sparsezv.models.unbuilt import Effort, Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula, Query, with_sets
from sparsezv.runtime.types import Floats
from sparsezv.statespace.building import Needs
from sparsezv.statespace.program import Program

from .lowering import VISIT
from .state import no, op

if TYPE_CHECKING:
    from sparsezv.sampling.experiment import Experiment
    from sparsezv.sampling.proposals import Proposal

_SOON_BUILT, _WORTH_BUILDING = 150_000, 2_000_000  # states
#: For so many, one large chain costs less than a likely part for each.
MANY_TIMES = 4


@dataclass(frozen=True, eq=False, repr=False)
class Lowered(Unbuilt):
    """No condition sees the states in between a trigger and its dependents."""

    _lowered: Program
    constants: Mapping[str, Any] = field(default_factory=dict)
    labels: Mapping[str, Any] = field(default_factory=dict)

    @property
    def _program(self) -> Program:
        return self._lowered

    def _attempts(
        self, measure: measures.Measure | Formula, max_states: int | None
    ) -> Iterator[Chain | None]:
        """A move is dear, as it passes through all gates, so the first attempt is a small one."""
        chain = next(super()._attempts(measure, max_states or _SOON_BUILT), None)
        yield chain
        if not (chain or max_states):
            yield from filter(None, super()._attempts(measure, _WORTH_BUILDING))

    def _curve(self, asked: Property, times: Floats, effort: Effort) -> Curve:
        attempts = self._attempts(
            curves.at_time(asked, float(times.max())).measure, effort.max_states
        )
        if times.size >= MANY_TIMES and (chain := next(filter(None, attempts), None)):
            return curves.curve(chain, asked, times, effort.rtol, None)
        return super()._curve(asked, times, effort)

    def _passed_over(self, count: int) -> None:
        pass

    def _needs(self, measure: measures.Measure | Formula) -> Needs | None:
        if (wanted := super()._needs(measure)) is None:
            return None
        stop = typed.all_of([no(self._program.instant), wanted.stop])
        return wanted._replace(stop=stop, variables=VISIT in self._scope.names)

    def _settled(self, measure: measures.Measure) -> measures.Measure:
        instant = self._program.instant
        if instant.op == "number":
            return measure
        if isinstance(measure, measures.Stay):
            return replace(measure, states=op("|", instant, self._condition(measure.states)))
        return with_sets(measure, lambda states: op("&", no(instant), self._condition(states)))

    def _from_a_part(self, query: Query, effort: Effort, max_states: int | None) -> Solution:
        query = replace(query, measure=self._settled(query.measure))
        try:
            return super()._from_a_part(query, effort, max_states)
        except SolveError as error:
            if type(error) is not SolveError or effort.max_states:
                raise
            remedy = f"to build over {_WORTH_BUILDING:,} states of a tree, give max_states"
            raise SolveError(f"{error}; {remedy}").within(error.lower, error.upper) from None

    def _experiment(
        self, measure: measures.Measure, proposal: "Proposal", splitting: bool
    ) -> "Experiment":
        return super()._experiment(self._settled(measure), proposal, splitting)

    def _facts(self) -> dict[str, Any]:
        return {"kind": "ctmc", "labels": list(self._labels)}
