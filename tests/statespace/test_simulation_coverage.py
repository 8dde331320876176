"""The default sampler on ordinary models: its intervals cover, and it loses little to crude."""

import pytest
from sparsezv.proposals import Crude, LikelyPart

import sparsezv as zv
from bench.networks import random_network
from bench.side_by_side.unbuilt import network_verdict
from tests.references import assert_covers, long
from tests.statespace.test_bounds import loaded

RING = "ctmc\n" + "".join(
    f"""module g{i} p{i}:[0..200]; r{i}:[0..50];
    [] r{i}<50 -> 4/(1+pow(p{(i + 2) % 3},2)/100):(r{i}'=r{i}+1); [] r{i}>0 -> r{i}:(r{i}'=r{i}-1);
    [] p{i}<200 & r{i}>0 -> 3*r{i}:(p{i}'=p{i}+1); [] p{i}>0 -> 0.3*p{i}:(p{i}'=p{i}-1);
    endmodule\n"""
    for i in range(3)
)
QUEUES = """ctmc module m a:[0..30]; b:[0..30];
[] a<30 -> 0.8:(a'=a+1); [] a>0 & b<30 -> 1:(a'=a-1) & (b'=b+1); [] b>0 -> 1.5:(b'=b-1);
endmodule rewards true : 100 + a + b; endrewards"""


@pytest.mark.parametrize(
    "seed", [long(6), 11, long(105)], ids=["a sum", "a hidden cost", "behind a bottleneck"]
)
def test_a_rare_part_of_a_network_is_found(tmp_path, seed):
    text, question, value = random_network(seed)
    sampler = zv.Sampler(loaded(tmp_path, text), question, LikelyPart(max_states=100))
    runs = [sampler.run(2000, rng=1, threads=k) for k in (1, 2)]
    assert_covers(runs[0], value, most=0.15)
    assert runs[0].mean == runs[1].mean


@pytest.mark.long
def test_intervals_cover_on_random_networks():
    verdicts = [network_verdict(seed) for seed in range(204, 228)]
    assert sum(x["covers"] for x in verdicts) >= 0.9 * len(verdicts)


@pytest.mark.parametrize(
    ("text", "question"),
    [
        (QUEUES, "P=? [ F<=100 a>=4 ]"),
        (QUEUES, "R=? [ S ]"),
        long(QUEUES, "R=? [ C<=400 ]"),
        long(QUEUES, "R=? [ I=200 ]"),
        long(QUEUES, "S=? [ a<20 ]"),
        long(QUEUES.replace("[0..30]; b", "[0..30] init 9; b"), "T=? [ F a+b>=14 ]"),
        long(QUEUES, "T=? [ F a+b>=6 ]"),
        long(RING, "P=? [ F<=30 p0>=45 ]"),
        long(RING, "P=? [ F<=30 p0>=75 ]"),
        long(RING, "P=? [ F[30,30] p0>=20 ]"),
    ],
    ids=lambda x: x[:24],
)
def test_the_default_is_not_much_worse_than_crude(tmp_path, text, question):
    default, crude = (
        zv.Sampler(loaded(tmp_path, text), question, x).run(4000, rng=1)
        for x in (LikelyPart(max_states=100), Crude())
    )
    assert 0 < default.stderr < 3 * crude.stderr
    assert abs(default.mean - crude.mean) < 4 * (default.stderr + crude.stderr)
