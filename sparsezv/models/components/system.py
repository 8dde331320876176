"""The public face of a component model."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from sparsezv import measures
from sparsezv.chain import Chain, Kind
from sparsezv.errors import InputError, OutOfMemoryError, SparseZVWarning, positive_number
from sparsezv.exact.schedule import Schedule
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.models.unbuilt import Size, Unbuilt
from sparsezv.properties import Question
from sparsezv.runtime import memory
from sparsezv.statespace.goal import NeedsChainError
from sparsezv.statespace.numbering import MAX_STATES
from sparsezv.statespace.program import Program

from . import coherence, survey
from .description import Description
from .lowering import program_of
from .phase_type import phases_of
from .rules import expanded
from .state import TESTING

if TYPE_CHECKING:
    from sparsezv.sampling.experiment import Experiment
    from sparsezv.sampling.proposals import Proposal
    from sparsezv.studies.safety import Safety
    from sparsezv.studies.sensitivity import Sensitivities

_SOLVING = 2.9  # the memory to solve a chain by a method that copies it, over that to build it


@dataclass(frozen=True, eq=False, repr=False)
class System(Description, Unbuilt):
    """Components, rates and a rule for failure.

    Expressions can use ``failed(name)``, ``working(name)``, ``uncovered(name)``, ``total_failed``,
    the constants and the labels. The labels "down" and "new" always exist. Rules can also count
    copies, with ``any(condition)``, ``all(condition)`` and ``atleast(k, condition)``.

    Parameters
    ----------
    down
        The condition under which the system is down. An uncovered failure also brings it down.
    fail_while_down
        Whether units go on failing while the system is down.
    time_unit
        That of all rates and times: "s", "min", "h", "d", "wk", "mo" or "y".
    labels, rewards
        For each name, a condition, or an expression for the reward per unit of time.

    Examples
    --------
    >>> pumps = zv.Component("pump", count=2, mttf=999, mttr=1)
    >>> plant = zv.System([pumps], down="failed(pump) == 2")
    >>> f"{zv.solve(plant, 'S=? [ down ]').value:.4e}"  # each is down for 1 / 1000 of the time
    '1.0000e-06'
    """

    _language: ClassVar[str] = "component model"

    def __post_init__(self) -> None:
        super().__post_init__()
        coherence.check(self)
        survey.check(self)

    @cached_property
    def estimated_states(self) -> float:
        """Known before anything is built."""
        return survey.estimated_states(self)

    @cached_property
    def _program(self) -> Program:
        for name, fit in self._fitted.items():
            message = f"{name}: {fit}. Values and bounds are for the fit"
            warnings.warn(message, SparseZVWarning, stacklevel=2)
        return program_of(self)

    @property
    def _fitted(self) -> dict[str, str]:
        return {
            f'{key} of "{x.name}"': f"{law} is fitted by {len(fit.rates)} phases, "
            f"whose distribution function is off by about {fit.error:.2g}"
            for x in self.components
            for key, law in (("failure_law", x.failure_law), ("repair_law", x.repair_law))
            if (fit := phases_of(law)).error
        }

    @property
    def _caveat(self) -> str:
        return ", for the phase-type fit" * bool(self._fitted)

    @cached_property
    def _size(self) -> Size:
        states, moves = self.estimated_states, survey.moves_per_state(self)
        return Size(
            states,
            moves,
            1,
            True,
            True,
            _SOLVING * survey.bytes_needed(self, self.estimated_states),
        )

    @property
    def _schedule(self) -> Schedule | None:
        tests = list(self._state.tests)
        return Schedule(TESTING, tests, "uniformization between proof tests") if tests else None

    @property
    def _no_chain(self) -> InputError | None:
        message = (
            "proof tests come at fixed times, so this system is no Markov chain, and cannot be "
            "built, exported or simulated; solve it instead"
        )
        return InputError(message) if self._state.tests else None

    def _return_time(self, target: Expression) -> Expression | None:
        from .return_time import return_time

        return return_time(self, target, self._condition)

    def safety(self, *, rtol: float = 1e-8) -> "Safety":
        """The average probability of failure on demand, the failures per hour, and their SIL."""
        from sparsezv.studies.safety import safety

        return safety(self, rtol)

    @property
    def _kind(self) -> Kind:
        return "ctmc"

    @property
    def _names(self) -> Mapping[str, Any]:
        sums = self._state.sums
        kept = {f"working({x.name})" for x in self.components} - set(self._state.derived)
        return {name: x for name, x in self.names.items() if name in kept or name not in sums}

    @property
    def _labels(self) -> Mapping[str, Any]:
        return self._program.labels

    def _condition(self, states: Any) -> Expression:
        if states is None:
            return typed.FALSE
        return self._scope.condition(expanded(self, self._expression(states)))

    def _explored(self, hidden: bool, max_moves: float) -> Chain:
        size = f"about {self.estimated_states:.2g} states"
        remedy = "proof tests need them all" if self._state.tests else "simulate it instead"
        if self.estimated_states > MAX_STATES:
            raise OutOfMemoryError(f"the model has {size}, too many to build; {remedy}")
        memory.require(survey.bytes_needed(self, self.estimated_states), f"building {size}", remedy)
        return super()._explored(hidden, max_moves)

    def _amount(self, text: str | Expression) -> Expression:
        return self._scope.amount(expanded(self, self._parsed(text)), "the expression")

    def rarer(self, factor: float) -> "System":
        """The system with every rate of failure times `factor`."""
        factor = positive_number(factor, "factor")
        components = [
            replace(
                x,
                failure_rate=x.failure_rate * factor,
                spare_failure_rate=x.spare_failure_rate * factor,
                modes=[replace(mode, failure_rate=mode.failure_rate * factor) for mode in x.modes],
            )
            for x in self.components
        ]
        causes = [replace(cause, rate=cause.rate * factor) for cause in self.common_causes]
        return replace(self, components=components, common_causes=causes)

    def sensitivities(self, measure: Question) -> "Sensitivities":
        """For all rates, probabilities and test times; see `sparsezv.studies.sensitivities`."""
        from sparsezv.studies.parameters import sensitivities

        return sensitivities(self, measure)

    def _experiment(
        self, measure: measures.Measure, proposal: "Proposal", splitting: bool
    ) -> "Experiment":
        from sparsezv.sampling.proposals import FailureBiasing

        self._require_chain()
        if isinstance(measure, measures.LongRun) and not self.renews:
            raise NeedsChainError(
                "some units are never repaired, so the long run has no cycles through the new state"
            )
        mixed = not self.renews and any(x.mode.repair_rate for x in self._state.faults.values())
        if mixed and isinstance(proposal, FailureBiasing) and not measures.is_timed(measure):
            raise NeedsChainError(
                "only some units are repaired, so failure biasing would never let up"
            )
        return super()._experiment(measure, proposal, splitting)

    def _facts(self) -> dict[str, Any]:
        units = {x.name: x.units * self._state.copies_of(x) for x in self.components}
        return {
            "kind": "ctmc",
            "estimated_states": self.estimated_states,
            "units": units,
            "labels": list(self.conditions),
            "rewards": list(self.rewards),
        } | self._fitted

    def __repr__(self) -> str:
        units = sum(x.units * self._state.copies_of(x) for x in self.components)
        size = f"about {self.estimated_states:.3g} states"
        return f"System({len(self.components)} components, {units} units, {size})"
