"""The public face of a component model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import positive_number
from sparsezv.exact.gradient import gradient
from sparsezv.properties import Question
from sparsezv.runtime import memory
from sparsezv.runtime.display import Shown, Table
from sparsezv.sampling.experiment import Experiment
from sparsezv.sampling.proposals import Proposal
from sparsezv.sampling.sampler import Unbuilt

from . import building, survey
from .description import Description
from .simulation import Excursions

_SOLVING = 2.2  # the memory to solve a chain, over that to build it
_RATES = ("failure_rate", "spare_failure_rate", "repair_rate", "recovery_rate")


class Sensitivity(NamedTuple):
    """`elasticity` is the change of the value, in percent, for one percent more of the rate."""

    parameter: str
    rate: float
    derivative: float
    elasticity: float


@dataclass(frozen=True, eq=False)
class Sensitivities(Shown):
    """The derivatives of `value` for all rates of a system, the most telling first."""

    value: float
    rows: tuple[Sensitivity, ...]

    def _table(self) -> Table:
        return Table(Sensitivity._fields, self.rows)


@dataclass(frozen=True, eq=False, repr=False)
class System(Description, Unbuilt, Shown):
    """Components, rates and a rule for failure.

    Expressions can use ``failed(name)``, ``working(name)``, ``uncovered(name)``, ``total_failed``,
    the constants and the labels. The labels "down" and "new" always exist.

    Parameters
    ----------
    down
        The condition under which the system is down. An uncovered failure also brings it down.
    fail_while_down
        Whether units go on failing while the system is down.
    labels, rewards
        For each name, a condition, or an expression for the reward per unit of time.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        survey.check(self)

    @cached_property
    def estimated_states(self) -> float:
        """Known before anything is built."""
        return survey.estimated_states(self)

    def chain(self) -> Chain:
        """Build the chain. State 0 is the new system."""
        return self._chain

    @cached_property
    def _chain(self) -> Chain:
        return building.whole(self)

    @property
    def _fits(self) -> bool:
        return "_chain" in vars(self) or _SOLVING * building.bytes_needed(self) < memory.available()

    def rarer(self, factor: float) -> "System":
        """The system with every rate of failure times `factor`."""
        factor = positive_number(factor, "factor")
        components = [
            replace(
                x,
                failure_rate=x.failure_rate * factor,
                spare_failure_rate=x.spare_failure_rate * factor,
            )
            for x in self.components
        ]
        causes = [replace(cause, rate=cause.rate * factor) for cause in self.common_causes]
        return replace(self, components=components, common_causes=causes)

    def sensitivities(self, measure: Question) -> Sensitivities:
        """For an untimed or long-run measure, by one adjoint solve."""
        found, rows = gradient(chain := self.chain(), measure), []
        for parameter, rate, doubled in self._doubled():
            # Every transition's rate is linear in the parameter, and the states stay the same.
            change = found.along(building.whole(doubled).matrix - chain.matrix)
            rows.append(
                Sensitivity(
                    parameter, rate, change / rate, change / found.value if found.value else 0.0
                )
            )
        return Sensitivities(found.value, tuple(sorted(rows, key=lambda row: -abs(row.elasticity))))

    def _doubled(self) -> Iterator[tuple[str, float, "System"]]:
        for group, names in ("components", _RATES), ("common_causes", ["rate"]):
            parts: list[Any] = list(getattr(self, group))
            for i, part in enumerate(parts):
                for name in [name for name in names if getattr(part, name)]:
                    changed: dict[str, Any] = {
                        group: [
                            *parts[:i],
                            replace(part, **{name: 2 * getattr(part, name)}),
                            *parts[i + 1 :],
                        ]
                    }
                    owner = getattr(part, "name", f"common cause {i + 1}")
                    yield f"{owner}: {name}", getattr(part, name), replace(self, **changed)

    def _experiment(self, measure: measures.Measure, proposal: Proposal | None) -> Experiment:
        return Excursions(self, measure, proposal)

    def __getstate__(self) -> dict[str, Any]:
        """A worker does not need the chain."""
        return {name: value for name, value in vars(self).items() if name != "_chain"}

    def _facts(self) -> dict[str, Any]:
        units = {x.name: x.units for x in self.components}
        return {
            "kind": "ctmc",
            "estimated_states": self.estimated_states,
            "units": units,
            "labels": list(self.conditions),
            "rewards": list(self.rewards),
        }

    def _table(self) -> Table:
        return Table.of_facts(self._facts())

    def __repr__(self) -> str:
        units = sum(x.units for x in self.components)
        size = f"about {self.estimated_states:.3g} states"
        return f"System({len(self.components)} components, {units} units, {size})"
