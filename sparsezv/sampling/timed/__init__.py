"""Samplers for time-bounded measures, and estimators that handle time in a continuous-time chain."""
