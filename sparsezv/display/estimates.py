"""Simulation for the answers of a report that have no useful bounds."""

import math
import warnings

import numpy as np

from sparsezv.errors import SolveError, SparseZVWarning
from sparsezv.properties import Property
from sparsezv.routes.options import FAIR
from sparsezv.sampling.results import Estimate
from sparsezv.sampling.sampler import Sampler
from sparsezv.studies.answers import Answer
from sparsezv.studies.simulated import sampler_of
from sparsezv.studies.subject import Subject

_REL_ERROR = 0.01  # gives about two digits
_PILOT, _STEPS = 100, 2e6  # paths that measure their length; then steps, which trade time for error


def is_wanted(answer: Answer) -> bool:
    """Whether its bounds prove no digit. A threshold is decided by proof alone."""
    found = answer.outcome
    if not isinstance(found, SolveError) or getattr(answer.asked, "threshold", None):
        return False
    return not found.upper - found.lower <= FAIR * abs(found.lower) < math.inf


def of(model: Subject, answer: Answer, seed: int) -> Estimate | None:
    """None if too few paths have earned anything. Its warnings are for the page to show."""
    asked = answer.at_its_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SparseZVWarning)
        sampler = Sampler(model, asked) if isinstance(asked, Property) else sampler_of(model, asked)
        paths = np.clip(_STEPS / max(sampler.run(_PILOT, rng=seed).steps, 1), _PILOT, _STEPS)
        found = sampler.run(int(paths), rel_error=_REL_ERROR, rng=seed)
    return found if found.rel_error < 0.5 else None  # or else its interval reaches 0
