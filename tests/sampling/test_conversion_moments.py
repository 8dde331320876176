"""The exact variances of the continuous-time estimators, and the choices that rest on them."""

import itertools
import math
import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm
from sparsezv.estimators import JumpCount, Stratified, Uniformized

import sparsezv as zv
from bench import gallery
from sparsezv import diagnostics, measures, proposals
from tests.references import near
from tests.sampling.test_timed import CHAIN, MISSION, OTHER

DECAY = zv.Chain.from_rates([[0, 1], [0, 0]])
STIFF = zv.Chain.from_rates([[0, 1e-3], [1, 0]])
TIMED = [
    "path",
    "mean-holding",
    "jump-chain",
    "uniformized",
    Uniformized(copies=3),
    "jump-count",
    JumpCount(until=4),
    "stratified",
    Stratified(splits=3),
]
UNTIMED = ["path", "mean-holding", "uniformized", Uniformized(rate=12, copies=3)]


def variance(model, measure, estimator, proposal=None):
    return zv.Sampler(model, measure, proposal, estimator=estimator).moments().variance


def central(sampler):
    value = sampler._experiment.exact(thorough=True).value
    return tuple(map(float, value))


def test_example_1_a_pure_birth_process():
    chain, until = zv.Chain.from_rates(2 * np.eye(6, k=1)), measures.MeanTime([5])
    erlang = 5 / 2, 5 / 4, 3 * 5 * 7 / 16
    assert central(zv.Sampler(chain, until, estimator="path")) == near(erlang, 1e-9)
    assert variance(chain, until, "mean-holding") < 1e-25
    for copies in 1, 4:  # five geometric stays of mean 4, in steps of 1 / 8
        found = variance(chain, until, Uniformized(rate=8, copies=copies))
        assert found == near(5 * 12 / 64 / copies, 1e-9)


def test_closed_forms_for_one_jump():
    T, counts = 6, np.arange(200)
    measure, p = measures.Cumulative([1, 0], T), math.exp(-T)
    mean = 1 - p
    cut = [quad(lambda t, k=k: (t - mean) ** k * math.exp(-t), 0, T)[0] for k in (2, 4)]
    expected = mean, cut[0] + p * (T - mean) ** 2, cut[1] + p * (T - mean) ** 4
    assert central(zv.Sampler(DECAY, measure, estimator="path")) == near(expected, 1e-7)
    assert variance(DECAY, measure, "mean-holding") == near(p - p * p, 1e-8)
    by_count = stats.poisson.pmf(counts, T) @ (T / (counts + 1) - mean) ** 2
    assert variance(DECAY, measure, "jump-count") == near(by_count, 1e-10)
    assert variance(DECAY, measure, "jump-chain") < 1e-30


@pytest.mark.parametrize("rate", [0.5, 1.9, 2.0, 3.0])
def test_another_exit_rate_and_its_infinite_variance(rate):
    """The weight of the one stay is exp((rate - 1) t) / rate."""
    other, ends = proposals.Rates([[0, rate], [0, 0]]), measures.Reach([1])
    second = 1 / (rate * (2 - rate)) if rate < 2 else math.inf
    assert variance(DECAY, ends, "path", other) == near(second - 1, 1e-9)
    second = quad(lambda t: math.exp((rate - 2) * t) / rate, 0, 3)[0]
    found = variance(DECAY, measures.Reach([1], horizon=3), "path", other)
    assert found == near(second - math.expm1(-3) ** 2, 1e-8)


def test_a_variance_far_below_the_squared_mean_keeps_its_digits():
    """One rare failure at a uniform time, and then nothing."""
    chain, measure = zv.Chain.from_rates([[0, 1e-14], [0, 0]]), measures.Cumulative([1, 0], 3)
    assert variance(chain, measure, "path") == near(1e-14 * 27 / 3, 1e-7)


def test_a_rare_event_that_needs_many_jumps():
    chain, measure = zv.Chain.from_rates(np.eye(31, k=1)), measures.Reach([30], horizon=1)
    assert variance(chain, measure, "path") == near(stats.poisson.sf(29, 1), 1e-8)
    sampler = zv.Sampler(chain, measure, estimator="jump-count")
    with pytest.raises(zv.SamplerError, match="too rare to be drawn"):
        sampler.moments()
    assert sampler.check(1000, rng=1).verdict == "inconclusive"


def test_against_enumerated_paths():
    """Three jumps at most, so every jump chain and every placing of its jumps can be listed."""
    R = np.array([[0, 0.5, 0.3, 0.2], [0, 0, 1.5, 0.5], [0, 0, 0, 0.7], [0, 0, 0, 0]])
    K = np.array([[0, 0.3, 0.3, 0.4], [0, 0, 0.5, 0.5], [0, 0, 0, 1], [0, 0, 0, 0]])
    f, q, T, rate, steps = np.array([1, -2, 3, 0.0]), R.sum(axis=1), 1.5, 2, 45
    counts = np.arange(steps)
    chances = stats.poisson.pmf(counts, rate * T)
    rows = (counts[:, None] >= counts) * T / (counts[:, None] + 1)  # by count and step
    chance, drawn, given_chain = [], [], []
    for path in (0, 3), (0, 1, 3), (0, 2, 3), (0, 1, 2, 3):
        x, y = np.array(path[:-1]), np.array(path[1:])
        earns = f[x] * np.append(1, np.cumprod(R[x, y] / q[x] / K[x, y]))[:-1]
        stays = [[1] if q[state] == rate else range(1, steps + 1) for state in x]
        stays = np.array(list(itertools.product(*stays)))
        odds = np.where(stays < steps, stats.geom.pmf(stays, q[x] / rate), 0)
        odds = np.where(stays < steps, odds, (1 - q[x] / rate) ** (steps - 1)).prod(axis=1)
        chance += list(K[x, y].prod() * odds)
        drawn += [np.append(np.repeat(earns, each), np.zeros(steps))[:steps] for each in stays]
        holding = np.diag(-q[x]) + np.diag(q[x][:-1], 1)
        whole = expm(T * np.block([[holding, earns[:, None]], [np.zeros(x.size + 1)]]))[0, -1]
        given_chain.append((K[x, y].prod(), whole))
    chance, values = np.array(chance), np.array(drawn) @ rows.T
    mean = chance @ values @ chances
    tail = counts > int(rate * T + 4 * math.sqrt(rate * T))
    stratified = (values @ (chances * ~tail))[:, None] + chances[tail].sum() * values[:, tail]

    def sampler(estimator):
        chain, measure = zv.Chain.from_rates(R), measures.Cumulative(f, T)
        return zv.Sampler(chain, measure, proposals.Kernel(K), estimator=estimator)

    for estimator, outcomes, odds in (
        ("jump-count", values, chances),
        ("uniformized", (values @ chances)[:, None], np.ones(1)),
        ("stratified", stratified, chances[tail] / chances[tail].sum()),
    ):
        expected = mean, *(chance @ (outcomes - mean) ** k @ odds for k in (2, 4))
        assert central(sampler(estimator)) == near(expected, 1e-9), estimator
    shared = sum(p * (value - mean) ** 2 for p, value in given_chain)
    single = chance @ (values @ chances - mean) ** 2
    assert sampler("jump-chain").moments().variance == near(shared, 1e-9)
    found = sampler(Uniformized(copies=5)).moments().variance
    assert found == near(shared + (single - shared) / 5, 1e-9)


@pytest.mark.long
@pytest.mark.parametrize("estimator", TIMED, ids=str)
def test_runs_agree_within_a_time_bound(estimator):
    for model, measure, proposal in (
        (CHAIN, 'P=? [ F[1,2] "down" ]', proposals.Rates(OTHER)),
        (CHAIN, 'R{"both"}=? [ C<=2 ]', proposals.Crude()),
        (MISSION, measures.Cumulative("f", 2.5, discount=0.2), proposals.Crude()),
    ):
        found = zv.Sampler(model, measure, proposal, estimator=estimator).check(30_000, rng=1)
        assert found.verdict == "agrees", (measure, found)
        assert found.simulated.variance == near(found.exact.variance, 0.1)
        assert found.simulated.steps == near(found.exact.steps, 0.05)


def test_splits_that_begin_late():
    sampler = zv.Sampler(CHAIN, 'R{"f"}=? [ I=12 ]', estimator=Stratified(splits=4))
    found = sampler.check(20_000, rng=1)
    assert found.verdict == "agrees"
    assert found.simulated.variance == near(found.exact.variance, 0.05)


@pytest.mark.parametrize("estimator", UNTIMED, ids=str)
def test_runs_agree_until_a_hit(estimator):
    for measure in 'R{"both"}=? [ F "down" ]', measures.Reward("f", stop="down", discount=0.3):
        found = zv.Sampler(CHAIN, measure, estimator=estimator).check(30_000, rng=1)
        assert found.verdict == "agrees"
        assert found.simulated.variance == near(found.exact.variance, 0.1)


def test_a_weight_function():
    measure = measures.Weighted([1, 0], np.square, 2)  # min(stay, 2) ** 2
    raw = [quad(lambda t, k=k: t**k * math.exp(-t), 0, 2)[0] + 2**k * math.exp(-2) for k in (2, 4)]
    assert variance(DECAY, measure, "path") == near(raw[1] - raw[0] ** 2, 1e-7)
    sampler = zv.Sampler(DECAY, measure, proposals.Rates([[0, 0.7], [0, 0]]), estimator="path")
    assert "variance is not known" in sampler.check(1000, rng=1).reason


def random_case(seed):
    rng = np.random.default_rng([18, seed])
    n = int(rng.integers(3, 7))
    R = (rng.random((n, n)) < 0.5) * 10 ** rng.uniform(-1, 0.2, (n, n))
    R += np.eye(n, k=1) * rng.uniform(0.5, 1.5) + np.eye(n, k=1 - n)
    chain = zv.Chain.from_rates(
        R, labels={"last": [n - 1]}, rewards={"f": rng.random(n), "fg": (rng.normal(size=n), R.T)}
    )
    T, discount = rng.uniform(1, 4), rng.choice([0, 0.4])
    timed = [
        measures.Cumulative("f", T, discount=discount),
        measures.Cumulative("fg", T, discount=discount),
        measures.Reach("last", horizon=T),
        measures.Instant("f", T),
    ][seed % 4]
    untimed = measures.Reward("f" if seed % 2 else "fg", stop="last", discount=discount)
    other = proposals.Rates(R * rng.uniform(0.9, 1.1, R.shape))
    return chain, timed, untimed, other if seed % 3 == 0 else proposals.Crude()


def seeds():
    return [pytest.param(x, marks=[pytest.mark.long] * (x > 0)) for x in range(100)]


@pytest.mark.parametrize("seed", seeds())
def test_random_chains_agree_with_simulation(seed):
    """Each variance is within five of its own exact standard errors."""
    chain, timed, untimed, proposal = random_case(seed)
    for measure, estimators in (timed, TIMED), (untimed, UNTIMED):
        for estimator in estimators:
            sampler = zv.Sampler(chain, measure, proposal, estimator=estimator)
            n = 2000 if estimator == "jump-chain" else 10_000
            found = sampler.check(n, rng=seed, threads=1)
            assert found.verdict != "disagrees", (estimator, found)
            exact = sampler._experiment.remembered(thorough=True)
            error = math.sqrt(float(exact.value.fourth) / n)
            if exact.is_bound:  # the bound may be too wide to test anything
                error = min(error, 0.06 * found.exact.variance)
            assert abs(found.simulated.variance - found.exact.variance) <= 5 * error + 1e-24


@pytest.mark.parametrize("seed", seeds())
def test_the_orderings_of_fox_and_glynn(seed):
    chain, timed, untimed, _ = random_case(seed)
    rate, T = 2 * chain.exit_rates().max(), timed.horizon
    theorems = ["jump-chain", Uniformized(copies=3), "uniformized", Uniformized(rate=rate), "path"]
    for measure, rising in (
        (untimed, theorems),
        (timed, theorems),
        (timed, ["uniformized", JumpCount(until=3 * T), JumpCount(until=1.5 * T), "jump-count"]),
        (timed, [Stratified(splits=3), "stratified", "jump-count", JumpCount(rate=rate), "path"]),
    ):
        found = np.array([variance(chain, measure, x) for x in rising])
        assert (found[:-1] <= found[1:] * (1 + 1e-8)).all(), (rising, found)


def test_auto_takes_the_least_work():
    measure = measures.Cumulative([1, 0], 10)
    assert variance(STIFF, measure, "filtered") == near(10, 0.01)
    assert variance(STIFF, measure, "stratified") == near(0.007, 0.1)
    assert variance(STIFF, measure, "auto") < 1e-20  # the jump chain leaves nothing to chance


@pytest.mark.long
def test_auto_beats_the_filtered_estimator_where_null_jumps_abound():
    for chain, measure in (
        (STIFF, measures.Cumulative([1, 0], 2000)),
        (gallery.birth_death(30, 1e-3, 1, initial=0), measures.Cumulative(np.arange(30) < 1, 10)),
        (CHAIN, 'R{"f"}=? [ I=20 ]'),
    ):
        work = {
            x: zv.Sampler(chain, measure, estimator=x).moments().work
            for x in ("auto", "filtered", "path", "jump-count", "stratified")
        }
        assert work["auto"] <= 1.5 * min(work.values()) and work["auto"] < work["filtered"] / 3


@pytest.mark.long
def test_the_intervals_of_auto_cover_on_stiff_chains():
    covered = silent = 0
    for seed in range(200):
        rng = np.random.default_rng([19, seed])
        R = 10 ** rng.uniform(-5, 0.5, (4, 4)) * (1 - np.eye(4))
        chain, T = zv.Chain.from_rates(R), rng.uniform(1, 10)
        measure = (measures.Cumulative if seed % 2 else measures.Instant)(rng.random(4), T)
        with warnings.catch_warnings(action="ignore"):
            found = zv.Sampler(chain, measure).run(10_000, rng=seed, threads=1)
        (low, high), truth = found.interval(), zv.solve(chain, measure).value
        silent += not found.warnings
        covered += not found.warnings and low <= truth <= high
    assert covered >= 0.9 * silent > 100


def test_auto_keeps_a_kernel_that_changes_with_time():
    sampler = zv.Sampler(CHAIN, 'P=? [ F<=3 "down" ]', proposals.ZeroVariance())
    assert sampler.estimator == "filtered"


def test_copies_and_splits_are_chosen_from_variance_and_cost():
    measure = 'R{"f"}=? [ I=40 ]'
    chosen = zv.Sampler(CHAIN, measure, estimator=Stratified(splits="auto"))
    work = {}
    for splits in 1, chosen.estimator.splits, 100:
        found = zv.Sampler(CHAIN, measure, estimator=Stratified(splits=splits)).moments()
        work[splits] = found.variance * (found.steps + splits + 1)
    assert work[chosen.estimator.splits] <= 1.02 * min(work.values()) < 0.9 * work[1]
    stiff = zv.Chain.from_rates([[0, 0.01, 0], [0.1, 0, 10], [0, 0, 0]])
    until = measures.MeanTime([2])
    copies = zv.Sampler(stiff, until, estimator=Uniformized(copies="auto")).estimator.copies
    work = [variance(stiff, until, Uniformized(copies=k)) * (1 + k) for k in range(1, 20)]
    assert copies > 2 and work[copies - 1] <= 1.02 * min(work)


def test_moments_that_would_take_too_long_are_refused_and_the_mean_is_checked():
    sampler = zv.Sampler(
        zv.Chain.from_rates([[0, 1e-6], [1e3, 0]]), measures.Cumulative([0, 1], 1e6)
    )
    with pytest.raises(zv.SamplerError, match="run the sampler"):
        sampler.moments()
    assert sampler.check(2000, rng=1).verdict == "agrees"


def test_the_ranking_of_estimators():
    names = ["filtered", "product", "path", "stratified", "jump-chain"]
    found = diagnostics.compare(
        CHAIN, 'R{"f"}=? [ C<=3 ]', {"crude": proposals.Crude()}, estimators=names
    )
    assert list(found.skipped) == ["crude, product"]
    ranked = [row.estimator for row in found.rows]
    assert ranked == ["path", "stratified", "filtered", "jump-chain"]  # the last convolves
    assert min(found.rows, key=lambda row: row.moments.variance).estimator == "jump-chain"
