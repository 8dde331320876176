import tempfile
import warnings
from pathlib import Path

import sparsezv as zv
from bench.side_by_side.scale import racks

from . import Benchmark, sizes


class Building(Benchmark):
    param_names, params = ("types",), sizes(3, 6)

    def setup(self, types):
        racks([2]).chain()

    def time_build(self, types):
        racks([9] * types).chain()

    def peakmem_build(self, types):
        self.time_build(types)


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
