"""Samplers for time-bounded measures, and estimators for continuous time."""
