"""The one rule that chooses regeneration states, and the pilot walks on a matrix."""

import numpy as np
import pytest
import scipy.sparse as sp

from sparsezv.linalg.equations import Equations
from sparsezv.linalg.regeneration import most_visited, regeneration_states


@pytest.mark.parametrize(
    ("visits", "start", "expected"),
    [
        ([100, 900, 0], 0, (0, 100, True)),  # the start, within the preference
        ([80, 900, 0], 0, (1, 900, True)),
        ([100, 900, 0], -1, (1, 900, True)),
        ([20, 100, 0], 0, (1, 100, True)),  # a frequent state comes before a rare start
        ([0, 32, 31], 0, (1, 32, False)),  # every walk passes once, and none returns
        ([0, 63, 31], 0, (1, 63, False)),  # under one return a walk, as on a drift
        ([32, 40, 31], 0, (0, 32, True)),
    ],
)
def test_the_rule(visits, start, expected):
    assert most_visited(np.array(visits), 32, start, 10) == expected


def found_on_a_line(up, down, insist=False):
    W = sp.diags_array([up[:-1], down[1:]], offsets=[1, -1], format="csr")
    states = np.arange(up.size)
    return regeneration_states(Equations.of(W), states, states >= 0, insist, 100).tolist()


def test_each_metastable_set_gives_its_mode():
    place = np.arange(7 * 41) % 41
    up, down = (np.where(x, 10.0, 1.0) for x in (place < 20, place > 20))
    assert found_on_a_line(up, down) == list(range(20, 7 * 41, 41))


def test_a_drift_has_no_metastable_set_before_its_end():
    up, down = np.full(10**6, 2.0), np.ones(10**6)
    (state,) = found_on_a_line(up, down)
    assert state >= 10**6 - 2
