import itertools
import math

import mpmath
import numpy as np
import pytest
from scipy.integrate import quad
from sparsezv.estimators import JumpCount, Stratified, Uniformized

import sparsezv as zv
from bench import gallery
from sparsezv import measures, proposals
from sparsezv.sampling.timed.weights import Counts
from tests import references
from tests.references import INVENTORY, assert_covers, near, transient

R = np.array([[0, 0.4, 0.1, 0], [2, 0, 0.5, 0.1], [0, 3, 0, 0.6], [1, 0, 0.2, 0]])
F = np.array([0.5, 1, 3, 2])
CHAIN = zv.Chain.from_rates(
    R, initial=[0.8, 0.2, 0, 0], labels={"down": [3]}, rewards={"f": F, "both": (F - 1, R.T)}
)
OTHER = R * [0.8, 1.2, 1.3, 1.5]
MISSION = zv.Mission(
    [
        (CHAIN, 1.5),
        (zv.Chain.from_rates(OTHER * 2, labels={"down": [2, 3]}, rewards={"f": F[::-1]}), 1),
    ]
)
CONVERSIONS = [
    "jump-chain",
    "uniformized",
    Uniformized(rate=10, copies=3),
    "jump-count",
    JumpCount(until=20),
    "stratified",
    Stratified(splits=3),
]
TIMED = [
    'P=? [ F<=3 "down" ]',
    'P=? [ G<=3 !"down" ]',
    'P=? [ F[1,2] "down" ]',
    'R{"f"}=? [ C<=12 ]',
    'R{"both"}=? [ C<=2 ]',
    'R{"f"}=? [ I=2 ]',
    measures.Cumulative("f", 4, discount=0.4),
]


@pytest.mark.parametrize("estimator", ["filtered", "path", "mean-holding", *CONVERSIONS], ids=str)
@pytest.mark.filterwarnings("ignore:the weights have a heavy tail:sparsezv.SparseZVWarning")
def test_each_estimator_is_unbiased_within_a_horizon(estimator):
    cases = [(CHAIN, x) for x in TIMED] + [
        (MISSION, 'P=? [ F "down" ]'),
        (MISSION, measures.Cumulative("f", 2.5, discount=0.2)),
    ]
    for seed, ((model, measure), proposal) in enumerate(
        itertools.product(cases, [proposals.Crude(), proposals.Rates(OTHER)])
    ):
        if seed % 2 and (measure == TIMED[3] or estimator == JumpCount(until=20)):
            continue  # so long a path has too heavy a likelihood ratio
        sampler = zv.Sampler(model, measure, proposal, estimator=estimator)
        assert_covers(sampler.run(20_000, rng=seed), zv.solve(model, measure).value)


@pytest.mark.parametrize(
    "estimator",
    ["path", "mean-holding", "jump-chain", "uniformized", Uniformized(copies=4)],
    ids=str,
)
def test_each_estimator_is_unbiased_until_a_hit(estimator):
    for measure in (
        'T=? [ F "down" ]',
        'R{"both"}=? [ F "down" ]',
        measures.Reward("f", stop="down", discount=0.3),
    ):
        for proposal in proposals.Crude(), proposals.Rates(R * [1, 1, 1, 1.2]):
            found = zv.Sampler(CHAIN, measure, proposal, estimator=estimator).check(20_000, rng=1)
            assert_covers(found.simulated, zv.solve(CHAIN, measure).value)
            assert found.verdict != "disagrees"


@pytest.mark.parametrize("estimator", ["path", "filtered"])
def test_discounting_for_ever(estimator):
    measure = measures.Reward("f", discount=0.3)
    assert_covers(
        zv.Sampler(CHAIN, measure, estimator=estimator).run(20_000, rng=1),
        zv.solve(CHAIN, measure).value,
    )


@pytest.mark.parametrize("estimator", ["auto", "path", "jump-chain", "uniformized", "jump-count"])
def test_a_general_weight_function(estimator):
    from scipy.linalg import expm

    Q = (R - np.diag(R.sum(axis=1)))[:3, :3]
    truth = quad(lambda t: CHAIN.initial[:3] @ expm(Q * t) @ F[:3] * 2 * t, 0, 3)[0]
    found = zv.Sampler(
        CHAIN, measures.Weighted("f", np.square, 3, stop="down"), estimator=estimator
    ).check(20_000, rng=1)
    assert found.exact.mean == near(truth, 1e-7) and found.verdict == "agrees"
    assert_covers(found.simulated, truth)


def variance(measure, estimator, chain=CHAIN):
    return zv.Sampler(chain, measure, estimator=estimator).run(200_000, rng=7).variance


def test_theorems_2_and_3():
    measure = measures.Reward("f", stop="down", discount=0.3)
    found = [
        variance(measure, x)
        for x in ("jump-chain", Uniformized(copies=4), "uniformized", Uniformized(rate=8), "path")
    ]
    assert found == sorted(found)


def test_proposition_3_stratification_and_splitting():
    found = [
        variance(TIMED[4].replace("both", "f"), x)
        for x in (
            "jump-chain",
            "stratified",
            JumpCount(until=5),
            JumpCount(until=2.5),
            "jump-count",
            "path",
        )
    ]
    assert found == sorted(found)
    assert variance('R{"f"}=? [ I=30 ]', Stratified(splits=4)) < 0.5 * variance(
        'R{"f"}=? [ I=30 ]', "stratified"
    )


def test_both_examples_on_mean_holding_times():
    constant = measures.Cumulative(1.0, 5)
    assert variance(constant, "path") < 1e-25 and variance(constant, "mean-holding") > 1
    chain, measure = zv.Chain.from_rates([[0, 1], [0, 0]]), measures.Cumulative([1, 0], 6)
    assert variance(measure, "mean-holding", chain) == near(math.exp(-6) - math.exp(-12), 0.15)
    assert variance(measure, "jump-count", chain) > 1 / 6


def test_the_weights_are_stable():
    for m, row in Counts.of(200, 10, 10, 0.1, np.empty(0)).rows(25):
        last = m, row.running[m]
    assert last == near(
        (25, float(mpmath.quad(lambda t: (t / 10) ** 25 * mpmath.exp(-t / 10), [0, 10]))), 1e-12
    )


@pytest.mark.parametrize("estimator", ["uniformized", "path"])
def test_sojourn_times_in_the_mm1_queue(estimator):
    """They are exponential, at the service rate less the arrival rate."""
    chain = gallery.birth_death(60, 1, 2, initial=0)
    for g, truth in (np.square, 2), (lambda t: t > 1.5, math.exp(-1.5)):
        sampler = zv.Sampler(chain, measures.Sojourn(np.arange(60), g), estimator=estimator)
        assert_covers(sampler.run(50_000, rng=1), truth)


@pytest.mark.parametrize("estimator", ["filtered", "product"])
def test_exact_variance_against_enumerated_paths(estimator):
    rng = np.random.default_rng(2)
    P, K, f = references.dense_kernel(rng, 3), references.dense_kernel(rng, 3), rng.normal(size=3)
    moments = np.zeros(3)
    for later in itertools.product(range(3), repeat=4):
        path = np.array([0, *later])
        own, drawn = P[path[:-1], path[1:]], K[path[:-1], path[1:]]
        ratios = np.cumprod(np.append(1, own / drawn))
        moments += drawn.prod() * (
            f[path[:-1]] @ ratios[:-1]
            if estimator == "filtered"
            else f[path[:-1]].sum() * ratios[-1]
        ) ** np.arange(3)
    found = zv.Sampler(
        zv.Chain.from_probabilities(P),
        measures.Cumulative(f, 4),
        proposals.Kernel(K),
        estimator=estimator,
    ).check(10**5, rng=1)
    assert (found.exact.mean, found.exact.variance) == near(
        (moments[1], moments[2] - moments[1] ** 2), 1e-8
    )
    assert found.verdict == "agrees"


def test_the_time_dependent_kernel_has_no_variance():
    walk = zv.Chain.from_probabilities(references.INVENTORY)
    for model, measure in [(CHAIN, x) for x in TIMED if "both" not in str(x)] + [
        (MISSION, 'P=? [ F "down" ]'),
        (CHAIN, 'P=? [ F>=1 "down" ]'),
        (walk, measures.Reach([1], horizon=9)),
    ]:
        found = zv.Sampler(model, measure, proposals.ZeroVariance()).check(2000, rng=1)
        assert found.verdict == "agrees", measure
        assert found.simulated.mean == near(zv.solve(model, measure).value, 1e-8)


@pytest.mark.parametrize(("late", "most"), [(0, 0.1), (1, 2)])
def test_an_approximation_that_depends_on_time(late, most):
    chain = gallery.birth_death(5, 0.02, 1, initial=0)

    def u(left):
        return transient(chain, left + late, chain.labels["top"])[:, 4]

    found = zv.Sampler(chain, 'P=? [ F<=8 "top" ]', proposals.Approximate(u)).check(8000, rng=1)
    assert found.verdict != "disagrees" and found.exact.relative_std < most
    assert_covers(found.simulated, u(8 - late)[0])


def test_exact_values_by_step_leave_no_variance_and_a_zero_is_refused():
    chain, f = zv.Chain.from_probabilities(INVENTORY), np.array([0, 0, 1.0, 0])

    def u(left):
        return np.linalg.matrix_power(INVENTORY, int(left)) @ f

    found = zv.Sampler(chain, measures.Instant(f, 6), proposals.Approximate(u)).run(100, rng=1)
    assert found.mean == near(u(6)[0], 1e-12) and found.relative_std < 1e-12
    with pytest.raises(zv.SamplerError, match="biased"):
        zv.Sampler(
            chain, measures.Instant(f, 6), proposals.Approximate(lambda t: u(t) * [0, 1, 1, 1])
        )


def test_an_approximation_that_depends_on_time_over_phases():
    guess = proposals.Approximate(lambda left: np.full(MISSION.first.n_states, 0.1 + left))
    for measure in 'P=? [ F "down" ]', 'R{"f"}=? [ I=2 ]':
        assert zv.Sampler(MISSION, measure, guess).check(50_000, rng=1).verdict != "disagrees"


@pytest.mark.parametrize("proposal", [proposals.ZeroVariance(), proposals.ExponentialHorizon()])
def test_an_unreliability_of_5e_minus_19(proposal):
    found = zv.Sampler(gallery.priority_repair(3, 9), 'P=? [F<=100 "down"]', proposal).run(
        rel_error=0.005, rng=1
    )
    assert_covers(found, 5.008337508563e-19, most=0.01)


def test_the_perron_tilt_gains_exponentially():
    chain = zv.Chain.from_probabilities(references.INVENTORY)
    beta = np.exp([0.5, 0, -0.3, 0.2])[:, None] * np.ones(4)
    crude, tilted = (
        [
            zv.Sampler(chain, measures.Instant(1.0, n, beta=beta), x).moments().relative_std ** 2
            for n in (100, 200, 300)
        ]
        for x in (proposals.Crude(), proposals.PerronTilt())
    )
    first, second = (max(np.linalg.eigvals(references.INVENTORY * beta**k).real) for k in (1, 2))
    assert crude[2] / crude[1] == near((second / first**2) ** 100, 1e-3) and crude[2] > 1e5
    assert tilted[2] == near(tilted[0], 1e-6) and tilted[2] < 1


def test_a_weight_function_under_other_rates():
    chain, measure = (
        zv.Chain.from_rates([[0, 1], [0, 0]]),
        measures.Weighted([1, 0], np.positive, 3),
    )
    found = zv.Sampler(chain, measure, proposals.Rates([[0, 0.5], [0, 0]])).run(10**4, rng=1)
    assert_covers(found, -np.expm1(-3))


def test_mean_holding_needs_every_way_out_of_a_state_that_earns():
    chain = zv.Chain.from_rates([[0, 1, 1], [0, 0, 1], [0, 0, 0]])
    with pytest.raises(zv.SamplerError, match="never goes from state 0 to state 2"):
        zv.Sampler(
            chain,
            measures.MeanTime([2]),
            proposals.Kernel([[0, 1, 0], [0, 0, 1], [0, 0, 0]]),
            estimator="mean-holding",
        )
    with pytest.raises(zv.InputError, match="no beta"):
        zv.Sampler(chain, measures.Reward([1, 0, 0], beta=0.5, stop=[2]), estimator="mean-holding")


def test_bias_in_a_later_phase_is_refused():
    first, second, other = np.zeros((3, 4, 4))
    first[0, 1] = second[1, 2:] = other[0, 1] = other[1, 3] = 1
    mission = zv.Mission(
        [(zv.Chain.from_rates(R, labels={"down": [2, 3]}), 1) for R in (first, second)]
    )
    with pytest.raises(zv.SamplerError, match="never goes from state 1 to state 2"):
        zv.Sampler(mission, 'P=? [ F "down" ]', proposals.Rates(other))


def test_max_steps_holds_within_a_time_bound():
    with pytest.raises(zv.SamplerError, match="after 5 steps"):
        zv.Sampler(CHAIN, measures.Cumulative("f", 50)).run(10, rng=1, max_steps=5)
