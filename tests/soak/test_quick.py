"""A few seeds of the soak. `make bounds-check` runs them with every index checked."""

import pytest

from tests.references import long
from tests.soak import trials


@pytest.mark.parametrize(
    ("seeds", "most"), [(range(12), 200), long(range(26), 400), long([1096], 20_000)]
)
def test_random_chains_with_structure(seeds, most):
    tally = trials.Tally()
    for seed in seeds:
        trials.run(seed, tally, most)
    assert (tally.misses, tally.refused) == ([], [])
    if len(seeds) > 1:
        assert set(tally.answers) == {"auto", *trials.FORCED}
        assert {"perron", "long horizon", "stationary", "distribution"} < set(tally.kinds)
    else:
        assert tally.sizes[0] > 5000


def test_a_wrong_answer_is_noticed(monkeypatch):
    solve, tally = trials.truths.Reduction.solve, trials.Tally()
    factor = trials.Decimal("1.0000001")
    monkeypatch.setattr(trials.truths.Reduction, "solve", lambda *x: solve(*x) * factor)
    trials.run(0, tally, 100)
    assert any("mean time by auto" in miss for miss in tally.misses)
