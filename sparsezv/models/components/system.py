"""The public face of a component model."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from sparsezv import measures
from sparsezv.chain import Chain, Kind
from sparsezv.errors import (
    InputError,
    OutOfMemoryError,
    SolveError,
    SparseZVWarning,
    positive_number,
)
from sparsezv.exact.outages import Outages, on_chain
from sparsezv.exact.solution import Solution, certified, quotient
from sparsezv.expressions import typed
from sparsezv.expressions.syntax import Expression
from sparsezv.linalg.solver import log_tolerance
from sparsezv.models import entering
from sparsezv.models.sensitivity import Sensitivities, by_adjoint, of_property
from sparsezv.models.unbuilt import Effort, Unbuilt
from sparsezv.properties import Property, Question, asked_in
from sparsezv.properties.formulas import Formula
from sparsezv.runtime import memory
from sparsezv.statespace import needs
from sparsezv.statespace.goal import Aim, Goal, NeedsChainError
from sparsezv.statespace.numbering import MAX_STATES
from sparsezv.statespace.program import Program
from sparsezv.statespace.truncation_bounds import Beyond

from . import coherence, survey
from .description import Description
from .lowering import program_of
from .parameters import parameters_of
from .phase_type import phases_of
from .proof_tests import Safety, Tested
from .returns import time_to_end
from .rules import expanded
from .subsystems import solved_apart
from .units import hours_in

if TYPE_CHECKING:
    from sparsezv.sampling.experiment import Experiment
    from sparsezv.sampling.proposals import Proposal

_SOLVING = 2.9  # the memory to solve a chain, over that to build it
_FEW_STATES, _SMALL_PART, _MOST_FOR_ADJOINT = 100_000, 5000, 3_000_000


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
    """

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

    @cached_property
    def _tested(self) -> Tested:
        return Tested(self._built_whole(), self._state.tests)

    def _adopt(self, whole: Chain) -> None:
        """Take the chain of its program from elsewhere, in place of building it."""
        tests = self._state.tests
        vars(self).update({"_tested": Tested(whole, tests)} if tests else {"_chain": whole})

    def _answer(self, asked: Property, effort: Effort) -> Solution:
        if self._state.tests:
            return self._marked(self._tested.answer(asked, effort.rtol))
        is_plain = not asked.threshold and effort == Effort(effort.rtol)
        found = self._apart(asked.measure, effort.rtol) if is_plain else None
        return self._marked(found or super()._answer(asked, effort))

    def _outages(self, asked: Outages, effort: Effort) -> Solution:
        if self._state.tests:
            return self._marked(self._tested.outages(asked, effort.rtol))
        found, is_plain = None, effort == Effort(effort.rtol)
        if is_plain and self._is_large and asked.horizon < math.inf:  # that may spare a quadrature
            with suppress(SolveError):
                found = entering.from_a_part(self, asked, effort._replace(max_states=_SMALL_PART))
        found = found or (self._apart(asked, effort.rtol) if is_plain else None)
        if not found and self._fits and self.estimated_states <= (effort.max_states or math.inf):
            found = on_chain(self.chain(), asked, effort.rtol)
        return self._marked(found or entering.from_a_part(self, asked, effort))

    def _marked(self, found: Solution) -> Solution:
        return replace(found, method=found.method + ", for the phase-type fit" * bool(self._fitted))

    @property
    def _is_large(self) -> bool:
        return self.estimated_states > _FEW_STATES and "_chain" not in vars(self)

    def _apart(self, measure: measures.Measure | Formula | Outages, rtol: float) -> Solution | None:
        if not self._is_large:
            return None
        match measure:
            case measures.LongRun(states=str() | Expression() as states) | Outages(states=states):
                pass
            case measures.Reach(
                target=str() | Expression() as states, avoid=None, after_step=False
            ):
                if measure.start not in (0, measure.horizon) or measure.horizon == math.inf:
                    return None
            case _:
                return None
        self._condition(states)  # a slip in it is named here
        return solved_apart(
            self,
            measure,
            self._expression(states),
            rtol,
            lambda part, asked, rtol: Unbuilt._answer(part, Property("", asked), Effort(rtol)),
        )

    def safety(self, *, rtol: float = 1e-8) -> Safety:
        """The average chance of failure on demand, the failures per hour, and their SIL bands."""
        log_tolerance(rtol)
        pfd = self._answer(Property("", measures.LongRun("down")), Effort(rtol))
        frequency = self._outages(Outages("down", counted=True), Effort(rtol / 2))
        return Safety(pfd, certified(quotient(frequency, float(hours_in(self.time_unit))), rtol))

    def _require_untested(self) -> None:
        if self._state.tests:
            raise InputError(
                "proof tests come at fixed times, so this system is no Markov chain, and cannot be "
                "built, exported or simulated; solve it instead"
            )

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

    def _whole(self, *, hidden: bool = False, max_moves: float = math.inf) -> Chain:
        self._require_untested()
        return self._built_whole()

    def _built_whole(self) -> Chain:
        size = f"about {self.estimated_states:.2g} states"
        remedy = "proof tests need them all" if self._state.tests else "simulate it instead"
        if self.estimated_states > MAX_STATES:
            raise OutOfMemoryError(f"the model has {size}, too many to build; {remedy}")
        memory.require(survey.bytes_needed(self), f"building {size}", remedy)
        return super()._whole()

    def _attempts(
        self, measure: measures.Measure | Formula, max_states: int | None
    ) -> Iterator[Chain | None]:
        """The size is known. The whole chain is quick to build, and serves again."""
        if self._state.tests:
            return
        if self._fits and self.estimated_states <= (max_states or math.inf):
            yield self.chain()
        elif max_states or needs.stop_of(measure, self._condition) is not typed.FALSE:
            yield next(super()._attempts(measure, max_states or _FEW_STATES), None)

    def _amount(self, text: str) -> Expression:
        return self._scope.amount(expanded(self, self._parsed(text)), "the expression")

    def _beyond(self, goal: Goal, drift: str | None) -> Beyond:
        if drift is not None or goal.aim not in (Aim.UNTIL, Aim.LONG_RUN):
            return super()._beyond(goal, drift)
        return Beyond(time_to_end(self, self._program, goal.target, self._condition))

    @cached_property
    def _fits(self) -> bool:
        if self._state.tests:
            return False
        return "_chain" in vars(self) or _SOLVING * survey.bytes_needed(self) < memory.available()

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

    def sensitivities(self, measure: Question) -> Sensitivities:
        """For all rates, chances and test times; see `sparsezv.studies.sensitivities`."""
        asked = asked_in(self._context, measure)
        is_untimed = not (isinstance(asked.measure, Formula) or measures.is_timed(asked.measure))
        if is_untimed and self._fits and self.estimated_states <= _MOST_FOR_ADJOINT:
            return by_adjoint(self.chain(), asked, parameters_of(self))
        return of_property(self, asked, parameters_of(self))

    def _experiment(
        self, measure: measures.Measure, proposal: "Proposal", splitting: bool
    ) -> "Experiment":
        from sparsezv.sampling.proposals import FailureBiasing

        self._require_untested()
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
