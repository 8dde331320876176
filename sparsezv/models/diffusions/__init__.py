"""Diffusions in a box: solved on a grid, and simulated under the drift that the grid suggests."""

from .description import Diffusion
from .moments import lyapunov, second_moment
from .simulation import sampler
from .solving import solve

__all__ = ["Diffusion", "lyapunov", "sampler", "second_moment", "solve"]
