"""What a reliability study asks of a model, beyond single properties."""

from typing import TYPE_CHECKING

from sparsezv.runtime.lazy import export

if TYPE_CHECKING:
    from .events import importance
    from .failure_sequences import sequences
    from .figures import Figure, dependability
    from .parameters import sensitivities
    from .sweeps import sweep
    from .uncertain import Gamma, LogNormal, Uniform, uncertainty

__all__ = [
    "Figure",
    "Gamma",
    "LogNormal",
    "Uniform",
    "dependability",
    "importance",
    "sensitivities",
    "sequences",
    "sweep",
    "uncertainty",
]

# Each is imported when it is first used.
export(
    __name__,
    names={
        "events": ["importance"],
        "figures": ["Figure", "dependability"],
        "parameters": ["sensitivities"],
        "sweeps": ["sweep"],
        "uncertain": ["Gamma", "LogNormal", "Uniform", "uncertainty"],
        "failure_sequences": ["sequences"],
    },
    modules={},
)
