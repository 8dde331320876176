"""Loading beside Storm, at 3 and at 30 million transitions."""

import tempfile
import warnings
from pathlib import Path

import sparsezv as zv

from .scale import racks
from .timing import apart


def _ours(path, small):
    zv.load(small)
    return lambda: zv.load(path).n_transitions


def _storm(path, small):
    import stormpy

    read = getattr(stormpy, f"build_model_from_{path.suffix[1:]}")
    read(str(small))
    return lambda: read(str(path)).nr_transitions


def table():
    yield "Format", "Transitions", "sparsezv", "Storm", "Ratio"
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for ending in "umb", "drn":
            path, small = (Path(folder, f"{name}.{ending}") for name in ("large", "small"))
            zv.save(racks([2]).chain(), small)
            for units in [9] * 5 + [4], [9] * 5 + [44]:
                zv.save(racks(units).chain(), path)
                ours, theirs = (apart(read, path, small) for read in (_ours, _storm))
                assert ours[1] == theirs[1]
                cells = (
                    f"{seconds:.3g} s, {size / 1e6:,.0f} MB" for seconds, _, size in (ours, theirs)
                )
                yield ending.upper(), f"{ours[1]:,}", *cells, f"{theirs[0] / ours[0]:.1f}"
