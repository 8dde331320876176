"""Each method, forced, on chains that favour different ones."""

import sparsezv as zv
from sparsezv.linalg.strategy import METHODS

from .. import gallery
from .timing import apart

BEFORE_RETURN, FACE = 'P=? [ X (!"new" U "down") ]', 'P=? [ !"edge" U "face" ]'
#: For a small (0) and a large (1) size: the chain, the property and its value.
PROBLEMS = {
    "repair": lambda large: (
        gallery.priority_repair(3 + 3 * large, 9),
        BEFORE_RETURN,
        [1.914211256878e-19, 2.405229381455e-18][large],
    ),
    "square": lambda large: (gallery.lattice([31, 1001][large], 2), FACE, 1 / 4),
    "cube": lambda large: (gallery.lattice([11, 101][large], 3), FACE, 1 / 6),
    "bar": lambda large: (gallery.bar(*[(41, 5), (401, 45)][large]), FACE, 1 / 2),
}
LIMIT = 20


def _solving(problem, method):
    zv.solve(*PROBLEMS["square"](0)[:2], method=method)
    zv.solve(*PROBLEMS["repair"](0)[:2])
    chain, text, _ = PROBLEMS[problem](1)
    return lambda: zv.solve(chain, text, method=method).value


def table():
    yield "Chain", *METHODS
    for problem in PROBLEMS:
        outcomes = (apart(_solving, problem, method, limit=LIMIT) for method in METHODS)
        yield problem, *(x if isinstance(x, str) else f"{x[0]:.3g} s" for x in outcomes)
