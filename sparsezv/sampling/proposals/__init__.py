"""Importance sampling proposals. Each only sets the probabilities of the transitions."""

from .approximations import (
    DominantPaths,
    ExponentialHorizon,
    MostProbablePath,
    PowerCorrected,
    Sweeps,
)
from .basic import Approximate, Crude, Kernel, LikelyPart, Proposal, Rates, Started, ZeroVariance
from .biasing import FailureBiasing, PerronTilt, Tilted

__all__ = [
    "Approximate",
    "Crude",
    "DominantPaths",
    "ExponentialHorizon",
    "FailureBiasing",
    "Kernel",
    "LikelyPart",
    "MostProbablePath",
    "PerronTilt",
    "PowerCorrected",
    "Proposal",
    "Rates",
    "Started",
    "Sweeps",
    "Tilted",
    "ZeroVariance",
]
