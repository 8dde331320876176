import sparsezv as zv
from bench import gallery

from . import Benchmark, sizes

BEFORE_RETURN, FACE = 'P=? [ X (!"new" U "down") ]', 'P=? [ !"edge" U "face" ]'
#: For a small (0) and a large (1) size: the chain, the property and its value.
PROBLEMS = {
    "repair": lambda large: (
        gallery.priority_repair(3 + 3 * large, 9),
        BEFORE_RETURN,
        [1.914211256878e-19, 2.405229381455e-18][large],
    ),
    "square": lambda large: (gallery.lattice([31, 701][large], 2), FACE, 1 / 4),
    "cube": lambda large: (gallery.lattice([11, 51][large], 3), FACE, 1 / 6),
}
#: Pairs that would take many minutes, or to which the method does not apply.
LEFT_OUT = {"repair": {"cholmod", "elimination"}, "square": {"gauss-seidel"}, "cube": set()}


class Methods(Benchmark):
    param_names = "problem", "method", "large"
    params = list(PROBLEMS), list(zv.linalg.strategy.METHODS), sizes(0, 1)

    def setup(self, problem, method, large):
        if method in LEFT_OUT[problem] and (large or method == "cholmod"):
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
