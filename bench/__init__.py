"""Benchmarks: `tracked` over commits by asv, and `side_by_side` with other tools in one run."""

import os

# A warm-up on a small model must load the kernels, which it would otherwise interpret.
os.environ.setdefault("SPARSEZV_KERNELS", "compiled")
