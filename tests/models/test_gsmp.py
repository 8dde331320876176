import math
import pickle
import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from sparsezv.gsmp import Event, Process

import sparsezv as zv
from bench.gallery import standby_pair
from sparsezv import measures
from tests.references import assert_covers, near

SHOCK = np.array([[0, 0.9, 0.1], [0, 0, 1], [0, 0, 0]])
PARTS = {"labels": {"down": [2], "new": [0]}, "rewards": {"cost": [1, 2, 5]}}
PROCESS = Process(
    3,
    {
        "failure": Event(stats.expon(scale=5), SHOCK, speed=[2, 1, 0]),
        "repair": Event(stats.expon(), {1: 0, 2: 1}),
    },
    **PARTS,
)
CHAIN = zv.Chain.from_rates(SHOCK * [[0.4], [0.2], [0]] + np.eye(3, k=-1), **PARTS)
CHANGED = {
    "laws": {"failure": stats.gamma(0.95, scale=4.5)},
    "routing": {"failure": [[0, 0.85, 0.15], [0, 0, 1], [0, 0, 0]]},
}


@pytest.mark.parametrize(
    "text",
    [
        'P=? [ F<=3 "down" ]',
        'P=? [ X (!"new" U "down") ]',
        'T=? [ F "down" ]',
        "R=? [ C<=3 ]",
        "R=? [ I=3 ]",
        'S=? [ "down" ]',
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        CHANGED,
        CHANGED | {"estimator": "product"},
        CHANGED | {"control": zv.controls.LikelihoodRatio()},
    ],
    ids=["plain", "filtered", "product", "control"],
)
def test_exponential_clocks_agree_with_the_chain(text, options):
    assert_covers(
        PROCESS.sampler(text, **options).run(20_000, rng=1), zv.solve(CHAIN, text).value, most=0.03
    )


def test_the_control_cuts_the_variance():
    options = {"laws": {"failure": stats.expon(scale=3)}, "estimator": "product"}
    plain, controlled = (
        PROCESS.sampler("R=? [ C<=3 ]", control=x, **options).run(20_000, rng=1)
        for x in (None, zv.controls.LikelihoodRatio())
    )
    assert controlled.variance < 0.9 * plain.variance


def test_weibull_lifetimes_against_integrals():
    life, repair = stats.weibull_min(2, scale=1000), stats.lognorm(0.3, scale=1)
    process = standby_pair(life, repair, initial=1)
    short = {"failure": stats.weibull_min(2, scale=1.5)}
    lost = quad(lambda t: life.cdf(t) * repair.pdf(t), 0, 20, epsabs=0)[0]
    assert_covers(
        process.sampler('P=? [ !"new" U "down" ]', laws=short).run(10**4, rng=1), lost, most=0.02
    )
    life = stats.weibull_min(2, scale=3)
    down = quad(lambda t: life.cdf(t) * repair.sf(t), 0, 20, epsabs=0)[0]
    sampler = standby_pair(life, repair).sampler(
        measures.LongRun("down", regenerate_at=1), laws={"failure": stats.weibull_min(2, scale=2.7)}
    )
    assert_covers(sampler.run(50_000, rng=1), down / (life.mean() + down), most=0.03)


def test_errors():
    with pytest.raises(zv.SamplerError, match=r"misses the support.*clock"):
        PROCESS.sampler('S=? [ "down" ]', laws={"repair": stats.uniform(0, 3)})
    with pytest.raises(zv.SamplerError, match="never goes from state 0 to state 2"):
        PROCESS.sampler('S=? [ "down" ]', routing={"failure": {0: 1, 1: 2}})
    with pytest.raises(zv.SamplerError, match="old clock"):
        standby_pair(stats.weibull_min(2), stats.expon()).sampler('S=? [ "down" ]')
    steady = standby_pair(stats.expon(), 0.5)
    for law in 0.6, stats.expon():
        with pytest.raises(zv.SamplerError, match="misses the support"):
            steady.sampler('S=? [ "down" ]', laws={"repair": law})
    with pytest.raises(zv.SamplerError, match="misses the support"):
        steady.sampler('S=? [ "down" ]', laws={"failure": 1})
    for law in -1, math.inf, math.nan, "soon", stats.poisson(1), stats.expon(scale=[1, 2]):
        with pytest.raises(zv.InputError, match='event "repair": the distribution must be'):
            standby_pair(stats.expon(), law)


def test_a_constant_clock():
    events = {"failure": Event(stats.expon(), {0: 1}), "repair": Event(0.25, {1: 0})}
    unit = Process(2, events, labels={"down": [1]})
    assert_covers(unit.sampler('S=? [ "down" ]').run(20_000, rng=1), 0.2, most=0.01)


@pytest.mark.parametrize(("order", "value"), [(["tick", "alarm"], 1), (["alarm", "tick"], 0)])
def test_the_first_event_wins_a_tie_whatever_the_rounding(order, value):
    """Three ticks of 0.1 take as long as an alarm of 0.3, though not in doubles."""
    events = {"tick": Event(0.1, {0: 1, 1: 2, 2: 3}), "alarm": Event(0.3, {0: 4, 1: 4, 2: 4})}
    process = Process(
        5, {name: events[name] for name in order}, labels={"done": [3], "end": [3, 4]}
    )
    assert process.sampler('T=? [ F "end" ]').run(10, rng=1).mean == near(0.3, 1e-12)
    with warnings.catch_warnings(action="ignore"):
        for text in 'P=? [ F "done" ]', 'P=? [ F<=0.3 "done" ]':
            assert process.sampler(text).run(10, rng=1).mean == value


def test_a_clock_of_zero_fires_at_once():
    events = {"wait": Event(2, {0: 1}), "go": Event(0, {1: 2})}
    assert Process(3, events, labels={"end": [2]}).sampler('T=? [ F "end" ]').run(9).mean == 2


def test_a_seed_gives_one_result_on_any_threads_and_after_pickling():
    sampler = PROCESS.sampler('T=? [ F "down" ]', **CHANGED)
    copy = pickle.loads(pickle.dumps(sampler))
    assert sampler.run(20_000, rng=1, threads=1).mean == copy.run(20_000, rng=1, threads=3).mean
