"""The state at one time and rewards up to a time, simulated without building."""

import math

import pytest
from sparsezv.proposals import Crude, LikelyPart

import sparsezv as zv
from tests.references import assert_covers, long
from tests.statespace.test_bounds import loaded

pytestmark = pytest.mark.filterwarnings("error::sparsezv.SparseZVWarning")

QUEUE = """{} module m n:[0..40];
[in] n<40 -> 0.2:(n'=n+1) + 0.3:true + 0.5:(n'=max(n-1,0));
endmodule rewards n>0 : n; [in] n>=2 : 3; endrewards"""
PAIR = zv.System(
    [zv.Component(x, failure_rate=1e-5, repair_rate=y) for x, y in (("a", 1), ("b", 0.1))],
    "failed(a) + failed(b) == 2",
)


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
@pytest.mark.parametrize(
    ("question", "proposal"),
    [
        ("R=? [ C<=7 ]", Crude()),
        ("R=? [ I=7 ]", Crude()),
        ("P=? [ F[12,12] n>=10 ]", LikelyPart()),
        long("P=? [ G[7,7] n<2 ]", Crude()),
        long("R=? [ C<=70 ]", LikelyPart()),
        long("P=? [ F[300,300] n>=25 ]", LikelyPart()),
    ],
    ids=str,
)
def test_a_queue_agrees_with_its_chain(tmp_path, kind, question, proposal):
    model = loaded(tmp_path, QUEUE.format(kind))
    found = zv.Sampler(model, question, proposal).run(10_000, rng=1)
    assert_covers(found, zv.solve(model.chain(), question).value, most=0.1)


@pytest.mark.parametrize("time", [long(0.01), 1e4, long(1e7)])
def test_a_short_rare_outage_at_the_end_of_a_mission(time):
    truth = math.prod(1e-5 / (1e-5 + x) * -math.expm1(-(1e-5 + x) * time) for x in (1, 0.1))
    found = zv.Sampler(PAIR, f'P=? [ F[{time},{time}] "down" ]').run(50_000, rng=1)
    assert_covers(found, truth, most=0.1)


def test_a_model_at_rest_goes_on_earning(tmp_path):
    text = "ctmc module m x:[0..1]; [] x=0 -> 1e-9:(x'=1); endmodule rewards x=1 : 2; endrewards"
    found = zv.Sampler(loaded(tmp_path, text), "R=? [ C<=10 ]").run(4000, rng=1)
    assert_covers(found, 1e-9 * 10**2, most=0.05)


def test_a_share_that_is_one_needs_no_departures_from_it():
    found = zv.Sampler(PAIR, "S=? [ failed(a) <= 1 ]").run(rel_error=0.01, rng=1)
    assert found.mean == pytest.approx(1, rel=1e-12, abs=0)


def test_a_share_near_one_keeps_the_digits_of_the_rest():
    found = zv.Sampler(PAIR, 'S=? [ !"down" ]').run(4000, rng=1)
    rest = math.prod(1e-5 / (1e-5 + x) for x in (1, 0.1))
    assert 1 - found.mean == pytest.approx(rest, rel=0.02, abs=0)
    assert found.stderr < 0.02 * rest
