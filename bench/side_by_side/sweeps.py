"""A sweep beside separate solves, each of which reads and builds its model."""

import tempfile
from pathlib import Path

import numpy as np

import sparsezv as zv

from ..gallery import priority_repair_in_prism
from .timing import timed

_TYPES, _UNITS, _POINTS = 5, 9, 100


def _component_file():
    down = " or ".join(f"working(c{i}) == 0" for i in range(_TYPES))
    parts = (
        f'[[component]]\nname = "c{i}"\ncount = {_UNITS}\n'
        f'failure_rate = "{1 + i / 10} * rate"\nrepair_rate = 1'
        for i in range(_TYPES)
    )
    return "\n".join([f'down = "{down}"\n[constants]\nrate = 1e-3\n[repair]\ncrews = 1', *parts])


def _prism_file():
    text = priority_repair_in_prism(_TYPES, _UNITS, "rate")
    return text.replace("module racks", "const double rate; module racks").replace("<>", "[]")


def _row(path, text, rates):
    def apart(rates):
        return [zv.solve(zv.load_model(path, constants={"rate": x}), text).value for x in rates]

    def together(rates):
        return zv.studies.sweep(path, text, {"rate": rates}).values[text]

    apart(rates[:1]), together(rates[:2])  # loads the kernels
    (separate, theirs), (swept, ours) = (timed(lambda x=x: x(rates)) for x in (apart, together))
    np.testing.assert_allclose(ours, theirs, rtol=2e-8)
    return f"{separate:.1f} s", f"{swept:.1f} s", f"{swept / separate:.2f}"


def table(points=_POINTS):
    yield "File", "Measure", f"{points} solves", "Sweep", "Ratio"
    rates = np.geomspace(1e-4, 1e-2, points).tolist()
    with tempfile.TemporaryDirectory() as folder:
        for name, source, text in (
            ("racks.toml", _component_file(), 'S=? [ "down" ]'),
            ("racks.prism", _prism_file(), 'T=? [ F "down" ]'),
        ):
            (path := Path(folder, name)).write_text(source)
            yield name, f"`{text}`", *_row(path, text, rates)
    yield f"Each model has {(_UNITS + 1) ** _TYPES:,} states."
