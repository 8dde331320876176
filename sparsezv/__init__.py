from sparsezv.chain import Chain
from sparsezv.exact.solve import solve as _s
from sparsezv.exact.stationary import stationary
from sparsezv.io.properties import parse_property
from sparsezv.linalg.minimal import minimal_solution
from sparsezv.linalg.perron import perron


def solve(c, p, **k):
    return _s(c, parse_property(p, c.constants, c.kind).measure if isinstance(p, str) else p, **k)
