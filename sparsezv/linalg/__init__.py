"""Certified linear algebra for nonnegative matrices. Knows no chain, label or file.

A ``_SLICE`` is the work between two checkpoints, which should come several times a second.
"""
