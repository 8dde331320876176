"""Samplers: what they walk, how they are run, and what they are known to give before any run."""
