"""The asv suite. With ``SPARSEZV_BENCH_SMALL`` set, each benchmark has only its smallest size.

asv takes a rise for a regression, so each figure is a cost: never a speed, nor a ratio of times.
"""

import os
import sys
from pathlib import Path

# asv imports this folder alone. The checkout goes last, so that the installed sparsezv is measured.
sys.path.append(str(Path(__file__).parent.parent.parent))
os.environ.setdefault("SPARSEZV_KERNELS", "compiled")  # so a set-up on a small model loads them


def sizes(*every):
    return list(every[:1] if os.environ.get("SPARSEZV_BENCH_SMALL") else every)


class Benchmark:
    """Each is run once in its set-up, which loads the kernels."""

    timeout, number, repeat, rounds, warmup_time = 900, 1, (1, 3, 10.0), 1, 0
