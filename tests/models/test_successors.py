import pytest

import sparsezv as zv
from bench import gallery
from tests.references import near


def test_two_queues():
    def moves(state):
        a, b = state
        return [
            ((a + 1, b), 0.3 * (a + b < 30)),
            ((a - 1, b + 1), 0.35 * (a > 0)),
            ((a, b - 1), 0.35 * (b > 0)),
        ]

    chain = zv.explore(
        (1, 0),
        moves,
        names="ab",
        labels={"full": "a + b = 30", "empty": lambda x: x == (0, 0)},
        rewards={"n": sum},
    )
    text = 'P=? [ !"empty" U "full" ]'
    assert chain.n_states == 31 * 16 and chain.rewards["n"].states.max() == 30
    assert zv.solve(chain, text).value == near(zv.solve(gallery.two_queues(30), text).value, 1e-10)


@pytest.mark.parametrize(
    ("moves", "message"),
    [
        (lambda x: [((x[0] + 1,), 1)], "over 100 states"),
        (lambda x: [((1,), -1)], r"from \(0,\) to \(1,\)"),
        (lambda x: [((1, 2), 1)], "tuple of 1 integers"),
        (lambda x: [((0.5,), 1)], "integers"),
        (lambda x: [((1,), 0.9)], r"state \(0,\) sum to 0.9"),
    ],
)
def test_errors(moves, message):
    with pytest.raises(zv.SparseZVError, match=message):
        zv.explore([0], moves, kind="dtmc", max_states=100)
