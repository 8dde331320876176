"""Simulation of a model that is not built."""
