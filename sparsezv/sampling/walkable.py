"""What a sampler needs of a model. It stands apart, so that a solve imports no sampler."""

from abc import abstractmethod
from typing import TYPE_CHECKING

from sparsezv import measures
from sparsezv.properties import Described

if TYPE_CHECKING:
    from .experiment import Experiment
    from .proposals import Proposal
    from .weight_diagnostics import Known


class Walkable(Described):
    """A model that is simulated without a matrix."""

    @abstractmethod
    def _experiment(
        self, measure: measures.Measure, proposal: "Proposal", splitting: bool
    ) -> "Experiment": ...

    @abstractmethod
    def _rough_bounds(self, measure: measures.Measure) -> "Known":
        """Proved, with little work."""
