import tempfile
import warnings
from pathlib import Path

import sparsezv as zv
from bench import systems
from bench.gallery import priority_repair_in_prism
from bench.side_by_side.scale import racks
from sparsezv.io import prism

from . import Benchmark, sizes


class Building(Benchmark):
    param_names, params = ("types",), sizes(3, 6)

    def setup(self, types):
        racks([2]).chain()

    def time_build(self, types):
        racks([9] * types).chain()

    def peakmem_build(self, types):
        self.time_build(types)


class BuildingFromText(Benchmark):
    """With the reading, and the model's own compiling."""

    param_names, params = ("types",), sizes(3, 6)

    def setup(self, types):
        self.time_prism(2)

    def time_prism(self, types):
        prism.read(priority_repair_in_prism(types, 9), {}).chain()


class LikelyPart(Benchmark):
    """Bounds for ten thousand million states."""

    param_names, params = ("rtol",), sizes(0.5, 0.005)

    def setup(self, rtol):
        self.time_mean_time(0.5)

    def time_mean_time(self, rtol):
        zv.solve(systems.twelve_types(), 'T=? [ F "down" ]', rtol=rtol)


class Loading(Benchmark):
    param_names = "format", "types"
    params = ["umb", "drn", "tra", "mtx", "csv"], sizes(3, 5)

    def setup(self, ending, types):
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, f"model.{ending}")
        with warnings.catch_warnings(action="ignore"):
            zv.save(racks([9] * types).chain(), self.path)
        zv.load(self.path)

    def teardown(self, *_):
        self.folder.cleanup()

    def time_load(self, *_):
        zv.load(self.path)
