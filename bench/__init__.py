"""Benchmarks: an asv suite, and side-by-side runs against other tools."""
