"""Diagnostics of a sampler, and derivatives by simulation."""

from .derivatives import likelihood_gradient, response_surface
from .growth import variance_growth
from .lyapunov import lyapunov, lyapunov_constants
from .ranking import compare
from .rarity import robustness

__all__ = [
    "compare",
    "likelihood_gradient",
    "lyapunov",
    "lyapunov_constants",
    "response_surface",
    "robustness",
    "variance_growth",
]
