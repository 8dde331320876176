"""Bounds from the likely part, against the whole chain or a closed form."""

import math
from fractions import Fraction

import pytest
from scipy.stats import poisson

import sparsezv as zv
from bench import systems
from bench.side_by_side.unbuilt import best_bounds
from sparsezv import measures
from tests.references import ROOT, assert_encloses, near

QUEUES = ROOT / "data" / "queues.prism"
LOAD = Fraction(3, 5)


def time_to_fill(places):
    """The first of the queues is M/M/1."""
    return sum(sum(LOAD**-j for j in range(k + 1)) for k in range(places)) / Fraction(3, 10)


@pytest.mark.parametrize("seed", range(1000, 1008))
def test_bounds_hold_however_little_is_built(seed):
    system, question = systems.random_system(seed), systems.QUESTIONS[seed % 4]
    truth = zv.solve(system.chain(), question).value
    for most in 3, 30:
        found = best_bounds(system, question, most)
        assert found.lower <= truth * (1 + 1e-8) and truth * (1 - 1e-8) <= found.upper


def test_a_huge_system_against_its_product_form():
    system = systems.racks(14, 3, range(1, 15), 1e-4, zv.Repair(crews=2, order="shared"))
    found = zv.solve(system, 'S=? [ "down" ]', rtol=1e-3, max_states=50_000)
    assert_encloses(found, systems.product_form(system, 3), rtol=1e-3, slack=1e-13)


def test_an_infinite_model_with_a_deadline(tmp_path):
    (path := tmp_path / "count.prism").write_text(
        "ctmc module m n:int init 0; [] true -> 2:(n'=n+1); endmodule"
    )
    model, truth = zv.load_model(path), poisson.sf(59, 10)
    assert_encloses(zv.solve(model, "P=? [ F<=5 n>=60 ]", rtol=1e-6), truth, 1e-6, slack=1e-12)
    assert zv.solve(model, f"P>{0.99 * truth} [ F<=5 n>=60 ]").holds
    assert not zv.solve(model, f"P>{1.01 * truth} [ F<=5 n>=60 ]").holds


@pytest.mark.parametrize("most", [20_000, pytest.param(None, marks=pytest.mark.long)])
def test_a_drift_function_gives_the_second_bound(most):
    model = zv.load_model(QUEUES)
    for question, truth in ("S=? [ a>=25 ]", LOAD**25), ("T=? [ F a>=25 ]", time_to_fill(25)):
        found = zv.solve(model, question, drift="30*a + 10*b", rtol=1e-5, max_states=most)
        assert_encloses(found, truth, 1e-5, slack=1e-12)
        assert "drift" in found.method
    with pytest.raises(zv.InputError, match="drift"):
        zv.solve(model, "S=? [ a>=25 ]", drift="a + b", max_states=most)


def test_without_one_a_mean_time_has_a_lower_bound():
    with pytest.raises(zv.SolveError) as caught:
        zv.solve(zv.load_model(QUEUES), "T=? [ F a>=10 ]", max_states=500)
    truth = float(time_to_fill(10))
    assert caught.value.lower <= truth * (1 + 1e-12) and caught.value.upper == float("inf")
    assert caught.value.lower == near(truth, 1e-3)


def loaded(tmp_path, text):
    (path := tmp_path / "model.prism").write_text(text)
    return zv.load_model(path)


RING = """ctmc module m x:[0..10]; [] x<10 -> 1:(x'=x+1); [] x=10 -> 1:(x'=0); endmodule
init x<=1 endinit"""


def test_a_threshold_must_hold_in_every_start(tmp_path):
    model = loaded(tmp_path, RING)
    found = zv.solve(model, "P>=0.4 [ F<=1 x=0 ]", max_states=6)
    assert found.holds is False
    assert_encloses(found, poisson.sf(9, 1), rtol=None)  # the worst start, as on the whole chain
    assert zv.solve(model, "P>=0.2 [ F<=1 x=2 ]", max_states=6).holds


@pytest.mark.parametrize(
    ("text", "measure", "truth"),
    [
        pytest.param(RING, "T=? [ F x=0 ]", 5, id="a start is a target"),
        pytest.param(
            """dtmc module m x:[0..20]; [a] x<20 -> (x'=x+1); endmodule
            rewards "r" [a] true:1; endrewards""",
            measures.Cumulative("r", 3, discount=0.5),
            sum(math.exp(-k / 2) for k in (1, 2, 3)),
            id="a move is discounted",
        ),
        pytest.param(
            """ctmc module m x:[0..50]; [a] x<50 -> 0.1:(x'=x+1); endmodule
            rewards x=0:-0.3; [a] x=0:3; endrewards""",
            "R=? [ C<=1 ]",
            0,
            id="rewards cancel",
        ),
    ],
)
def test_lower_bounds_on_rewards(text, measure, truth, tmp_path):
    found = best_bounds(loaded(tmp_path, text), measure, 9)
    assert found.lower <= truth <= found.upper


def test_no_bound_on_the_time_is_not_a_large_one():
    parts = [
        zv.Component("a", count=20, failure_rate=1e-7, repair_rate=1),
        zv.Component("b", failure_rate=0, repair_rate=1),
    ]
    system = zv.System(parts, "failed(a) >= 1", repair=zv.Repair(start_when="failed(b) > 0"))
    assert best_bounds(system, "S=? [ failed(a) = 0 ]", 3).lower == 0


def test_a_huge_constant_is_no_drift_function():
    with pytest.raises(zv.InputError, match="changes at the rate 0"):
        zv.solve(zv.load_model(QUEUES), "S=? [ a>=5 ]", drift="1e13", max_states=50)
