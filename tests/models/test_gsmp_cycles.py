"""Rare failures of event systems, under proposals that are far from the true laws."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from sparsezv.gsmp import Event, Process

import sparsezv as zv
from bench.gallery import standby_pair
from tests.references import assert_covers

MTTF, HURRIED = 'T=? [ F "down" ]', stats.expon(scale=2)


def markov(n, events, **parts):
    """A process with exponential clocks, from ``(rate, routing)``; and its chain."""
    R = np.zeros((n, n))
    for rate, routing in events.values():
        R[list(routing), list(routing.values())] += rate
    clocks = {k: Event(stats.expon(scale=1 / rate), to) for k, (rate, to) in events.items()}
    return Process(n, clocks, **parts), zv.Chain.from_rates(R, **parts)


def of_chain(text, hurried, n, events, **parts):
    process, chain = markov(n, events, **parts)
    return process, text, dict.fromkeys(hurried, HURRIED), zv.solve(chain, text).value


def spares(text, units, rate, initial=0):
    up, down = {i: i + 1 for i in range(units)}, {i + 1: i for i in range(units)}
    labels = {"down": [units], "new": [0]}
    parts = {"initial": initial, "labels": labels, "rewards": {"cost": np.arange(units + 1.0)}}
    return of_chain(
        text, ["failure"], units + 1, {"failure": (rate, up), "repair": (1, down)}, **parts
    )


def standby(life, repair, hurried):
    """From a new pair there is one life, and then one more for each repair that is tried."""
    if isinstance(repair, float):
        lost = life.cdf(repair)
    else:
        lost = quad(lambda t: life.cdf(t) * repair.pdf(t), 0, 50, epsabs=0, limit=200)[0]
    return standby_pair(life, repair), MTTF, {"failure": hurried}, life.mean() * (1 + 1 / lost)


def inspected(rate, period):
    """A first failure is found only at the next inspection, which never pauses."""
    events = {
        "failure": Event(stats.expon(scale=1 / rate), {0: 1, 1: 2}),
        "inspection": Event(period, {0: 0, 1: 0}),
    }
    lived = quad(lambda t: stats.poisson.cdf(1, rate * t), 0, period)[0]
    process = Process(3, events, labels={"down": [2]})
    return process, MTTF, {"failure": HURRIED}, lived / stats.poisson.sf(1, rate * period)


WEAR = {  # a spare is lost for good, and later another
    "failure": (1e-4, {0: 1, 1: 6, 2: 3, 3: 6, 4: 5, 5: 6}),
    "repair": (1, {1: 0, 3: 2, 5: 4}),
    "wear": (1e-8, {0: 2, 2: 4}),
}
SHOCK = {"failure": (1e-5, {0: 1, 1: 2}), "repair": (1, {1: 0}), "shock": (3e-10, {0: 2})}
TYPES = {f"failure {k}": (1e-5 * k, {0: k} | dict.fromkeys(range(1, 9), 9)) for k in range(1, 9)}
RETIRED = {"failure": (1e-4, {0: 1, 1: 2}), "repair": (1, {1: 0}), "retired": (3e-8, {0: 3})}
CASES = {
    "a pair": lambda: spares(MTTF, 2, 1e-4),
    "four units": lambda: spares(MTTF, 4, 1e-6),
    "a start on the way down": lambda: spares(MTTF, 3, 1e-5, initial=2),
    "a cost": lambda: spares('R=? [ F "down" ]', 3, 1e-4),
    "the long run": lambda: spares('S=? [ "down" ]', 3, 1e-4),
    "one cycle": lambda: spares('P=? [ X (!"new" U "down") ]', 3, 1e-4),
    "a short mission": lambda: spares('P=? [ F<=5 "down" ]', 2, 1e-4),
    "a long mission": lambda: spares('P=? [ F<=20000 "down" ]', 2, 1e-4),
    "a hundred cycles": lambda: spares('P=? [ F<=1000000 "down" ]', 3, 1e-4),
    "wear": lambda: of_chain(MTTF, ["failure", "wear"], 7, WEAR, labels={"down": [6]}),
    "a shock": lambda: of_chain(MTTF, ["failure", "shock"], 3, SHOCK, labels={"down": [2]}),
    "a shock left as it is": lambda: of_chain(MTTF, ["failure"], 3, SHOCK, labels={"down": [2]}),
    "eight types": lambda: of_chain(
        MTTF,
        TYPES,
        10,
        TYPES | {"repair": (5, dict.fromkeys(range(1, 9), 0))},
        labels={"down": [9]},
    ),
    "two rare ends": lambda: of_chain(
        'P=? [ F "down" ]', ["failure", "retired"], 4, RETIRED, labels={"down": [2]}
    ),
    "Weibull lives": lambda: standby(
        stats.weibull_min(2, scale=1e4), stats.lognorm(0.5), stats.weibull_min(2, scale=1.5)
    ),
    "a constant repair": lambda: standby(stats.expon(scale=1e6), 2.0, HURRIED),
    "gamma lives": lambda: standby(stats.gamma(3, scale=1e3), stats.uniform(0.5, 1), HURRIED),
    "inspections": lambda: inspected(1e-6, 3.0),
}


@pytest.mark.parametrize("name", CASES)
def test_a_rare_failure(name):
    process, text, laws, truth = CASES[name]()
    found = process.sampler(text, laws=laws).run(40_000, rng=1)
    assert_covers(found, truth)
    assert not found.warnings


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::sparsezv.SparseZVWarning")
@pytest.mark.parametrize("name", CASES)
def test_intervals_cover(name):
    process, text, laws, truth = CASES[name]()
    sampler = process.sampler(text, laws=laws)
    intervals = [sampler.run(20_000, rng=seed).interval() for seed in range(100)]
    assert sum(low <= truth <= high for low, high in intervals) >= 88


@pytest.mark.parametrize(
    "options", [{"estimator": "product"}, {"control": zv.controls.LikelihoodRatio()}]
)
def test_cycles_take_the_other_estimators(options):
    process, text, laws, truth = CASES["Weibull lives"]()
    assert_covers(process.sampler(text, laws=laws, **options).run(40_000, rng=1), truth)


def test_rare_routing_in_a_semi_markov_process():
    def routing(p):
        return [[0, 1, 0], [1 - p, 0, p], [0, 0, 0]]

    step = Event(stats.lognorm(0.5), routing(1e-9), speed=[0.01, 1, 0])
    sampler = Process(3, {"step": step}, labels={"down": [2]}).sampler(
        MTTF, routing={"step": routing(0.5)}
    )
    assert_covers(sampler.run(20_000, rng=1), 101e9 * math.exp(0.125), most=0.02)


def test_long_plain_paths_are_cut_into_cycles_and_short_ones_are_not():
    process, text, _, truth = spares(MTTF, 2, 1e-2)
    assert process.sampler(text).run(200, rng=1).steps > 100
    cycles = process.sampler(text, regenerative=True).run(40_000, rng=1)
    assert cycles.steps < 5
    assert_covers(cycles, truth)
    with pytest.warns(zv.SparseZVWarning, match="paths earned anything"):
        found = spares(MTTF, 2, 1e-9)[0].sampler(MTTF).run(1000, rng=1)
    assert found.interval() == (-math.inf, math.inf)


def wearing_pair(scale):
    """Two units wear at once, so one always has an old clock."""
    life = stats.weibull_min(2, scale=scale)
    events = {
        "a fails": Event(life, {0: 1, 2: 3}),
        "b fails": Event(life, {0: 2, 1: 3}),
        "repair": Event(1.0, {1: 0, 2: 0}),
    }
    return Process(4, events, labels={"down": [3]})


def test_without_renewals_a_proposal_is_diluted_or_refused():
    laws = dict.fromkeys(["a fails", "b fails"], stats.weibull_min(2, scale=2))
    plain = wearing_pair(200).sampler(MTTF).run(20_000, rng=1)
    assert_covers(wearing_pair(200).sampler(MTTF, laws=laws).run(5000, rng=2), plain.mean, 0.02)
    with pytest.raises(zv.SamplerError, match="without a renewal"):
        wearing_pair(1e8).sampler(MTTF, laws=laws)
    with pytest.raises(zv.InputError, match="cycles need"):
        wearing_pair(200).sampler(MTTF, regenerative=True)


def test_decayed_weights_are_an_error():
    """Each ratio is mild, but a path has thousands."""
    laws = {"a fails": stats.weibull_min(2, scale=1500)}
    with pytest.raises(zv.SamplerError, match="misses most"):
        wearing_pair(2000).sampler(MTTF, laws=laws).run(1000, rng=1)
