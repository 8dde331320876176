"""Certified values, exact sampler variances and fast simulation for large Markov chains.

Only the names in an ``__all__`` are public: here, and in the modules that this one lists.
"""

from typing import TYPE_CHECKING

from sparsezv.runtime.lazy import alias, export

if TYPE_CHECKING:
    from sparsezv import measures, studies
    from sparsezv.chain import Chain
    from sparsezv.display.plots import plot
    from sparsezv.display.report import report
    from sparsezv.errors import InputError, SamplerError, SolveError, SparseZVError, SparseZVWarning
    from sparsezv.exact.curves import distribution
    from sparsezv.exact.gradient import gradient
    from sparsezv.exact.solution import Solution
    from sparsezv.exact.stationary import stationary
    from sparsezv.io.formats import load, load_model, load_system, save
    from sparsezv.linalg.minimal import minimal_solution
    from sparsezv.linalg.perron import perron
    from sparsezv.mission import Mission
    from sparsezv.models import diffusions, gsmp, queues
    from sparsezv.models.components.parts import (
        CommonCause,
        Component,
        Group,
        Mode,
        Pool,
        Repair,
        Team,
    )
    from sparsezv.models.components.system import System
    from sparsezv.models.successors import explore
    from sparsezv.models.trees.elements import BasicEvent, Gate
    from sparsezv.models.trees.tree import FaultTree
    from sparsezv.routes.solving import curve, solve
    from sparsezv.sampling import adaptive, controls, diagnostics, estimators, proposals
    from sparsezv.sampling.sampler import Sampler
    from sparsezv.sampling.timed.varying import Varying

__all__ = [
    "BasicEvent",
    "Chain",
    "CommonCause",
    "Component",
    "FaultTree",
    "Gate",
    "Group",
    "InputError",
    "Mission",
    "Mode",
    "Pool",
    "Repair",
    "Sampler",
    "SamplerError",
    "Solution",
    "SolveError",
    "SparseZVError",
    "SparseZVWarning",
    "System",
    "Team",
    "Varying",
    "adaptive",
    "controls",
    "curve",
    "diagnostics",
    "diffusions",
    "distribution",
    "estimators",
    "explore",
    "gradient",
    "gsmp",
    "load",
    "load_model",
    "load_system",
    "measures",
    "minimal_solution",
    "perron",
    "plot",
    "proposals",
    "queues",
    "report",
    "save",
    "solve",
    "stationary",
    "studies",
]

# Each is imported when it is first used.
export(
    __name__,
    names={
        "chain": ["Chain"],
        "mission": ["Mission"],
        "display.plots": ["plot"],
        "display.report": ["report"],
        "errors": ["InputError", "SamplerError", "SolveError", "SparseZVError", "SparseZVWarning"],
        "exact.curves": ["distribution"],
        "exact.gradient": ["gradient"],
        "exact.solution": ["Solution"],
        "exact.stationary": ["stationary"],
        "io.formats": ["load", "load_model", "load_system", "save"],
        "linalg.minimal": ["minimal_solution"],
        "linalg.perron": ["perron"],
        "models.components.parts": [
            "CommonCause",
            "Component",
            "Group",
            "Mode",
            "Pool",
            "Repair",
            "Team",
        ],
        "models.components.system": ["System"],
        "routes.solving": ["curve", "solve"],
        "models.successors": ["explore"],
        "models.trees.elements": ["BasicEvent", "Gate"],
        "models.trees.tree": ["FaultTree"],
        "sampling.sampler": ["Sampler"],
        "sampling.timed.varying": ["Varying"],
    },
    modules={
        "measures": "measures",
        "studies": "studies",
        "diffusions": "models.diffusions",
        "gsmp": "models.gsmp",
        "queues": "models.queues",
        "adaptive": "sampling.adaptive",
        "controls": "sampling.controls",
        "diagnostics": "sampling.diagnostics",
        "estimators": "sampling.estimators",
        "proposals": "sampling.proposals",
    },
)

# Where a release had the classes that its pickles name, and where they are now.
alias(
    __name__,
    {
        "models.laws": "models.distributions",
        "models.components.proof_tests": "studies.safety",
        "models.importance": "studies.ranking",
        "models.sensitivity": "studies.sensitivity",
        "models.solving": "routes.solving",
        "models.trees.weak_points": "studies.cut_sets",
        "sampling.doubts": "sampling.weight_diagnostics",
        "sampling.legs": "sampling.terms",
        "sampling.timed.course": "sampling.timed.schedule",
        "sampling.timed.flow": "sampling.timed.moment_odes",
        "studies.ways": "studies.failure_sequences",
        "unbuilt.model": "models.unbuilt",
        "unbuilt.program": "statespace.program",
    },
)
