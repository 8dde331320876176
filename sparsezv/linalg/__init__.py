"""Certified linear algebra for nonnegative matrices. Knows no chain, label or file."""
