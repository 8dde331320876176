import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from sparsezv.gsmp import Event, Process

import sparsezv as zv
from bench.gallery import standby_pair
from sparsezv import measures
from tests.references import assert_covers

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
