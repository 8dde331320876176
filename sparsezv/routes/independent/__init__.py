"""Decomposition into independent parts: the subsystems of a component model, and the modules of a
fault tree."""
