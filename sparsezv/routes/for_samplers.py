"""What the simulation of a model that is not built is compared with."""

from sparsezv import measures
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.sampling.weight_diagnostics import Known

from .options import Options
from .study import Study
from .truncate import Truncate

_ROUGH = Options(1e-4, max_states=2000)  # well within a run's error, in a fraction of its time


def exact_value(model: Unbuilt, measure: measures.Measure) -> float:
    return Study(model).value(measure, Options()).value


def rough_bounds(model: Unbuilt, measure: measures.Measure) -> Known:
    found = Study(model, routes=[Truncate]).bounds_on(measure, _ROUGH).found
    return Known(found.lower, found.upper)
