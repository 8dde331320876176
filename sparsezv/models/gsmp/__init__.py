"""Generalized semi-Markov processes, and their importance samplers (Glynn and Iglehart)."""

from .process import Event, Process

__all__ = ["Event", "Process"]
