"""Benchmarks: `tracked` over commits by asv, and `side_by_side` with other tools in one run."""
