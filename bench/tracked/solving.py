import os
from importlib.util import find_spec

import sparsezv as zv
from bench import gallery
from bench.side_by_side.methods import METHODS, PROBLEMS

from . import Benchmark, sizes

#: Pairs that would take many minutes, or to which the method does not apply.
LEFT_OUT = {
    "repair": {"cholmod", "elimination"},
    "square": {"gauss-seidel"},
    "cube": {"gauss-seidel", "cholmod", "elimination"},
    "bar": {"gauss-seidel", "cholmod", "elimination"},
}


class Methods(Benchmark):
    param_names = "problem", "method", "large"
    params = list(PROBLEMS), list(METHODS), sizes(0, 1)

    def setup(self, problem, method, large):
        if (large and method in LEFT_OUT[problem]) or (problem, method) == ("repair", "cholmod"):
            raise NotImplementedError
        if method == "cholmod" and not (find_spec("sksparse") or os.getenv("SPARSEZV_COMPLETE")):
            raise NotImplementedError
        zv.solve(*PROBLEMS[problem](0)[:2], method=method)
        self.chain, self.text, self.truth = PROBLEMS[problem](large)

    def time_solve(self, problem, method, large):
        return zv.solve(self.chain, self.text, method=method)

    def peakmem_solve(self, *case):
        self.time_solve(*case)

    def track_error(self, *case):
        return abs(self.time_solve(*case).value / self.truth - 1)

    track_error.unit = "relative error"


class Measures(Benchmark):
    param_names = "measure", "types"
    params = ['T=? [ F "down" ]', 'S=? [ "down" ]', 'P=? [ F<=100 "down" ]'], sizes(4, 6)

    def setup(self, text, types):
        zv.solve(gallery.priority_repair(4, 9), text)
        self.chain = gallery.priority_repair(types, 9)

    def time_solve(self, text, types):
        return zv.solve(self.chain, text)

    def peakmem_solve(self, *case):
        self.time_solve(*case)

    def track_width(self, *case):
        found = self.time_solve(*case)
        return (found.upper - found.lower) / found.value

    track_width.unit = "relative width"
