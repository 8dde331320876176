import numpy as np

from sparsezv.linalg.equations import NONE
from sparsezv.linalg.scaled import Scaled
from sparsezv.sampling import series
from sparsezv.sampling.weighting import Walk


def test_a_set_up_serves_while_the_factors_stay(monkeypatch):
    rng, n = np.random.default_rng(0), 60  # the last two nodes are the start and the sink
    P = rng.random((n - 1, n))
    P[:, -2] = 0
    P /= P.sum(axis=1)[:, None]
    rows, columns = np.nonzero(P)
    indptr, live = np.searchsorted(rows, np.arange(n + 1)), np.arange(n) < n - 1
    sums = series.Series(Walk(indptr, columns.copy(), P[P > 0], live, (), np.zeros(n, int), 0))
    made, solver = [], series.Solver
    monkeypatch.setattr(series, "Solver", lambda *given: made.append(1) or solver(*given))
    ones, a, b = np.ones(rows.size), *rng.uniform(0.9, 1.1, (2, rows.size))
    for factors, set_ups in (NONE, 1), (ones, 1), (a, 2), (a.copy(), 2), (b, 3), (NONE, 4):
        H, source = P.copy(), rng.uniform(-0.2, 1, n) * live
        H[rows, columns] *= factors if factors.size else 1
        expected = np.linalg.solve(np.eye(n - 1) - H[:, :-1], source[:-1])
        found = sums.sum(factors, Scaled.of(source), 1e-10).floats()[:-1]
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=0)
        assert len(made) == set_ups
