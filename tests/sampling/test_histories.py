"""Running sums and memories as parts of the state."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import sparsezv as zv
from bench import gallery
from sparsezv import controls, measures, proposals
from tests.references import INVENTORY, assert_covers, dense_kernel, near
from tests.sampling.test_timed import CHAIN, OTHER, F, R

RANDOM = np.random.default_rng(4)
P, K, G = dense_kernel(RANDOM, 3), dense_kernel(RANDOM, 3), RANDOM.integers(-4, 6, (3, 3)) / 2
PATHS = np.array([(0, *later) for later in itertools.product(range(3), repeat=5)])
STEPS = PATHS[:, :-1], PATHS[:, 1:]
SUMMED = zv.Chain.from_probabilities(P, rewards={"g": G, "size": np.abs(G)})


@pytest.mark.parametrize(("name", "g"), [("g", G), ("size", np.abs(G))])
def test_the_tail_of_an_additive_functional(name, g):
    asked, hits = f'P=? [ F^{{rew{{"{name}"}}>6, time[5,5]}} true ]', g[STEPS].sum(axis=1) > 6
    own, drawn = P[STEPS].prod(axis=1), K[STEPS].prod(axis=1)
    truth = own @ hits
    assert 0 < truth < 0.6 and zv.solve(SUMMED, asked).value == near(truth, 1e-12)
    found = zv.Sampler(SUMMED, asked, proposals.Kernel(K)).check(20_000, rng=1)
    assert found.exact.variance == near((own**2 / drawn) @ hits - truth**2, 1e-9)
    assert found.verdict == "agrees"
    ideal = zv.Sampler(SUMMED, asked, proposals.ZeroVariance()).run(100, rng=1)
    assert ideal.mean == near(truth, 1e-9) and ideal.relative_std < 1e-9
    below = zv.solve(SUMMED, asked.replace(">", "<="))
    assert below.value == near(1 - truth, 1e-12)


def test_a_far_tail_by_tilting_and_by_a_guess_in_the_running_sum():
    heads = np.array([[0, 1], [0, 1]])
    coin = zv.Chain.from_probabilities([[0.9, 0.1]] * 2, rewards={"heads": heads})
    asked, truth = 'P=? [ F^{rew{"heads"}>=40, time<=60} true ]', stats.binom.sf(39, 60, 0.1)
    guess = proposals.Approximate("18.0^(earned - 40)")
    for proposal in proposals.Tilted(math.log(18), heads), guess:
        assert_covers(zv.Sampler(coin, asked, proposal).run(10_000, rng=1), truth)


def test_a_bound_on_jumps_in_continuous_time():
    chain = zv.Chain.from_rates([[0, 2], [2, 0]], rewards={"jumps": np.ones((2, 2))})
    asked = 'P=? [ F^{rew{"jumps"}>14, time<=1} true ]'
    found = zv.Sampler(chain, asked, proposals.Rates([[0, 15], [15, 0]])).run(20_000, rng=1)
    assert_covers(found, stats.poisson.sf(14, 2))


def test_a_kernel_of_the_whole_history_against_enumerated_paths():
    def kernel(history):
        return dense_kernel(np.random.default_rng([1, *history]), 3)

    f = np.array([1, -2, 0.5])
    drawn = np.array([[kernel(x[1 : k + 1])[x[k], x[k + 1]] for k in range(5)] for x in PATHS])
    values = (np.cumprod(P[STEPS] / drawn, axis=1)[:, :-1] * f[PATHS[:, 1:-1]]).sum(axis=1) + f[0]
    proposal = proposals.Kernel(kernel, memory=lambda history, x, y: (*history, y), start=())
    found = zv.Sampler(SUMMED, measures.Cumulative(f, 5), proposal).check(20_000, rng=1)
    mean = drawn.prod(axis=1) @ values
    assert found.exact.mean == near(mean, 1e-9) and found.verdict == "agrees"
    assert found.exact.variance == near(drawn.prod(axis=1) @ (values - mean) ** 2, 1e-9)


def test_one_ratio_for_the_whole_path_needs_the_history_to_have_no_variance():
    """Equation (30) of Glynn and Iglehart: paths in proportion to what they earn."""
    f, steps = np.array([1, 3, 7.0]), 4
    ahead = np.cumsum([0 * f, *(np.linalg.matrix_power(P, k) @ f for k in range(steps))], axis=0)

    def kernel(memory):
        step, total = memory
        shares = P * (total + f[:, None] + ahead[steps - step - 1])
        return shares / shares.sum(axis=1, keepdims=True)

    ideal = proposals.Kernel(kernel, memory=lambda m, x, y: (m[0] + 1, m[1] + f[x]), start=(0, 0))
    sampler = zv.Sampler(SUMMED, measures.Cumulative(f, steps), ideal, estimator="product")
    found = sampler.run(500, rng=1)
    assert found.mean == near(ahead[-1, 0], 1e-12) and found.relative_std < 1e-12


def test_biasing_that_is_switched_off_for_the_rest_of_a_cycle():
    chain = gallery.birth_death(5, 0.01, 1, initial=0)
    own = chain.matrix.toarray() / chain.exit_rates()[:, None]
    pushed = 0.9 * np.eye(5, k=1) + 0.1 * np.eye(5, k=-1)
    pushed /= pushed.sum(axis=1, keepdims=True)
    switched = proposals.Kernel(
        lambda seen: own if seen else pushed, memory=lambda seen, x, y: bool(seen or y == 4)
    )
    for asked in 'S=? [ "top" ]', measures.LongRun(reward=np.eye(5)[4], regenerate_at=1):
        sampler = zv.Sampler(chain, asked, switched, denominator=proposals.Crude())
        assert sampler.moments().mean == near(zv.solve(chain, asked).value, 1e-8)
        always = zv.Sampler(chain, asked, proposals.Kernel(pushed), denominator=proposals.Crude())
        assert sampler.moments().work < always.moments().work / 10
    mild = proposals.Kernel(lambda _: own, memory=lambda count, x, y: min(count + 1, 3), start=0)
    for asked in 'S=? [ "top" ]', 'T=? [ F "top" ]', 'P=? [ X (!"init" U "top") ]':
        plain = zv.Sampler(chain, asked).moments()
        found = zv.Sampler(chain, asked, mild).moments()
        assert (found.variance, found.steps) == near((plain.variance, plain.steps), 1e-6)


def test_rates_with_a_memory_and_a_control():
    first = proposals.Rates(lambda again: R if again else OTHER, memory=lambda *_: True)
    for options in {"estimator": "path"}, {"control": controls.Martingale(F)}:
        found = zv.Sampler(CHAIN, measures.Cumulative(F, 2), first, **options).check(20_000, rng=1)
        assert found.verdict == "agrees"
        assert found.exact.mean == near(zv.solve(CHAIN, measures.Cumulative(F, 2)).value, 1e-8)


def test_faults_of_a_memory(monkeypatch):
    monkeypatch.setattr("sparsezv.sampling.histories._MOST_TRANSITIONS", 1000)
    chain, until = zv.Chain.from_probabilities(INVENTORY), measures.MeanTime([2])
    for kernel, memory, message in (
        (INVENTORY, lambda m, x, y: m + 1, "capping a count"),
        (INVENTORY, lambda m, x, y: [m], "hashable"),
        (np.full((4, 4), 0.25), lambda *_: 0, "for the memory 0.*no transition"),
    ):
        with pytest.raises(zv.InputError, match=message):
            zv.Sampler(
                chain, until, proposals.Kernel(lambda _, K=kernel: K, memory=memory, start=0)
            )
    with pytest.raises(zv.InputError, match="K and memory are functions"):
        proposals.Kernel(lambda _: INVENTORY)
