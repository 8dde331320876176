"""The interpreted form of a kernel gives the bits of the compiled one, or gives way to it."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

import sparsezv as zv
from bench import gallery
from bench.side_by_side.trees import static_tree
from bench.systems import random_system
from sparsezv.io import galileo
from sparsezv.runtime import jit
from sparsezv.runtime.interpreting import Run, Unsuited
from sparsezv.runtime.jit import fma, inline, int64, kernel, multiply_high, reordering_kernel
from sparsezv.sampling import stepping, tally
from tests.references import DATA, SAMPLES, long
from tests.runtime.both import assert_same

EDGES = [0.0, 1.0, -1.5, 0.1, 5e-324, 1e-308, 1.7e308, 750.0, -750.0, math.inf, -math.inf, math.nan]


def compiled(function, *arguments):
    return function._entry(jit.kind_of(arguments)).call(*arguments)


def interpreted(function, *arguments, steps=10**7):
    return Run(steps)(function, arguments, function.in_numpy)


@pytest.fixture
def fresh(monkeypatch):
    """As in a new process."""
    monkeypatch.setenv("SPARSEZV_KERNELS", "auto")
    for name in "_BEFORE_LOADING", "_BEFORE_COMPILING", "_OWN", "_PER_HELPER":
        monkeypatch.setattr(jit, name, 5000)
    monkeypatch.setattr(jit, "_process", jit._Process())


@kernel
def reals(a, b, c):
    out = np.zeros((a.size, 9))
    for i, x in enumerate(a):
        out[i, 0], out[i, 1], out[i, 2] = fma(x, b[i], c[i]), math.exp(x), np.log(x)
        out[i, 3], out[i, 4], out[i, 5] = math.log1p(x), math.expm1(x), math.sqrt(x)
        out[i, 6], out[i, 7] = math.ldexp(x, 1000), np.floor(x) + np.nextafter(x, 0.0)
        out[i, 8] = (x > 0) + (b[i] > 0) - (c[i] > 0)
    return out, a[:1000].sum()


def test_real_arithmetic_at_its_edges():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 3000)) * 10.0 ** rng.integers(-2, 3, 3000)
    given = np.hstack([[a, b, -a * b], np.array(list(itertools.product(EDGES, repeat=3))).T])
    given = np.ascontiguousarray(given)
    plain = interpreted(reals, *given)
    assert_same(plain, compiled(reals, *given), "reals")
    exact = [float(Fraction(x) * Fraction(y) - Fraction(x * y)) for x, y in zip(a, b, strict=True)]
    assert plain[0][:3000, 0].tolist() == exact


@kernel
def words(u, v, narrow):
    out, signed = np.zeros((u.size, 6), np.uint64), np.zeros((u.size, 5), np.int64)
    for i, x in enumerate(u):
        out[i, 0], out[i, 1] = (x * v[i]) >> np.uint64(7), (x - v[i]) % np.uint64(1009)
        out[i, 2], out[i, 3] = multiply_high(x, v[i]), ~x >> np.uint64(3)
        out[i, 4], out[i, 5] = (x << np.uint64(9)) // np.uint64(5), (x + v[i]) > x
        signed[i, 0], signed[i, 1] = int64(x) >> 5, int64(x) * 6364136223846793005 + 1
        signed[i, 2], signed[i, 3] = narrow[i] * narrow[i] // 3, np.int32(x)
        signed[i, 4] = np.float64(narrow[i] * 0.1).view(np.int64)
    return out, signed


def test_words_wrap_and_narrow_integers_widen():
    rng = np.random.default_rng(1)
    u, v = rng.integers(0, 2**64, (2, 500), np.uint64)
    u[:3] = v[1:4] = 0, 2**63, 2**64 - 1
    narrow = rng.integers(-(2**31), 2**31, 500, np.int32)
    assert_same(interpreted(words, u, v, narrow), compiled(words, u, v, narrow), "words")


@inline
def bump(x, i):
    x[i % x.size] += 1.0


def counter(x, turns, divisor):
    x[1:] = x[1:] - x[:-1]
    for i in range(turns):
        bump(x, i)
    return x[0] / divisor


@pytest.mark.parametrize(
    ("turns", "divisor", "value"), [(3 * 10**6, 1.0, 1e6 + 1), (3, 0.0, math.inf)]
)
def test_a_call_that_gives_way_is_undone_first(fresh, turns, divisor, value):
    x = np.array([1.0, 3.0, 7.0])
    assert kernel(counter)(x, turns, divisor) == value
    assert x.tolist() == [1 + turns / 3, 2 + turns / 3, 4 + turns / 3]


def test_small_calls_add_up_to_compiling(fresh):
    counted, x = kernel(counter), np.ones(3)
    assert counted(x, 3, divisor=1.0) == 2
    assert not counted._compiled
    for _ in range(1000):
        counted(x, 3, 1.0)
    assert counted._compiled
    assert x[0] == 1002


def test_a_large_chain_compiles_what_a_warm_up_has_used(fresh):
    counted, arguments = kernel(counter), (np.ones(3), 3, 1.0)
    counted(*arguments)
    gallery.birth_death(10, 1.0, 2.0)
    entry = counted._entry(jit.kind_of(arguments))
    assert not entry.call.signatures
    gallery.birth_death(10_000, 1.0, 2.0)
    assert len(entry.call.signatures) == 1
    counted(*arguments)
    assert counted._compiled
    assert len(entry.call.signatures) == 1


def test_what_has_no_plain_form_gives_way():
    @kernel
    def idle(n):
        for _ in range(n):
            pass

    unsuited = [
        (idle, 10**15),
        (reordering_kernel(lambda x: x[0]), np.ones(1)),
        (kernel(lambda x: np.dot(x, x)), np.ones(9)),
        (kernel(lambda x: x == x), np.ones(9)),
        (kernel(lambda x: max(x, 1.0)), math.nan),
        (kernel(lambda x: x[0] * x[0]), np.ones(1, np.float32)),
    ]
    for function, argument in unsuited:
        with pytest.raises(Unsuited):
            interpreted(function, argument, steps=10_000)


def test_a_whole_number_for_a_float_is_not_compiled_for_apart():
    @kernel
    def halved(x: float, n: int):
        return x * 0.5, n

    assert halved(3, 2) == halved(3.0, 2) == (1.5, 2)
    assert list(halved._compiled) == [(float, int)]


def test_an_unknown_mode_is_refused(fresh, monkeypatch):
    monkeypatch.setenv("SPARSEZV_KERNELS", "compile")
    with pytest.raises(zv.InputError, match='did you mean "compiled"'):
        kernel(counter)(np.ones(3), 3, 1.0)


@pytest.mark.filterwarnings("ignore::sparsezv.SparseZVWarning")  # only the bits matter
@pytest.mark.parametrize("proposal", [zv.proposals.FailureBiasing(), zv.proposals.Crude()])
@pytest.mark.parametrize(
    ("units", "asked", "paths", "design"),
    [
        (2, 'P=? [ X (!"new" U "down") ]', 20_000, {}),
        (3, 'T=? [ F "down" ]', 20_000, {}),
        (4, 'S=? [ "down" ]', 20_000, {}),
        (2, 'S=? [ "down" ]', 20_000, {"estimator": "product"}),
        (2, zv.measures.Reward(1.0, beta=0.9, stop="down"), 20_000, {"estimator": "product"}),
        (2, 'S=? [ "down" ]', 1_000, {"sampling": "antithetic"}),  # which has no NumPy form
    ],
)
def test_walks_in_numpy_give_the_same_estimate(proposal, units, asked, paths, design, monkeypatch):
    sampler = zv.Sampler(gallery.priority_repair(2, units, 0.1), asked, proposal, **design)
    expected = sampler.run(paths, rng=units)
    for module, name in (stepping, "_advance_plain"), (stepping, "_advance_any"), (tally, "_sizes"):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, f=function: interpreted(f, *given))
    found = sampler.run(paths, rng=units)
    assert (found.history, found.steps) == (expected.history, expected.steps)


@pytest.mark.filterwarnings("ignore::sparsezv.SparseZVWarning")  # the runs are short
@pytest.mark.parametrize("seeds", [[1], long([0, *range(2, 12)])], ids=["few", "many"])
def test_each_call_on_random_systems(both_forms, seeds):
    for seed in seeds:
        both_forms.renew()
        system = random_system(seed)
        for text in 'T=? [ F "down" ]', 'S=? [ "down" ]', 'P=? [ F<=3 "down" ]':
            zv.solve(system, text)
        for model in system, system.chain():
            zv.Sampler(model, 'P=? [ F<=3 "down" ]', zv.proposals.Crude()).run(40, rng=seed)
    assert len(both_forms.compared) > 25


@pytest.mark.parametrize("method", ["elimination", "gauss-seidel", "newton"])
def test_each_call_of_a_method(both_forms, method):
    zv.solve(gallery.two_queues(12), 'P=? [ !"empty" U "full" ]', method=method)
    assert len(both_forms.compared) > 8


def test_each_call_of_the_readers_and_trees(both_forms):
    for ending in "tra", "drn", "mtx", "umb":
        zv.load(SAMPLES / f"pump.{ending}", kind="ctmc")
    zv.solve(galileo.read(static_tree(20), {}), 'P=? [ F<=100 "failed" ]')
    assert {"sparsezv.io.fields._cut", "sparsezv.routes.independent.diagram.probabilities"} <= {
        *both_forms.compared
    }


@pytest.mark.filterwarnings("ignore::sparsezv.SparseZVWarning")  # the runs are short
@pytest.mark.parametrize("seeds", [range(2), long(range(2, 30))], ids=["few", "many"])
def test_each_call_of_the_samplers(both_forms, seeds):
    system = zv.load_system(DATA / "storage.toml")
    chain, biasing = gallery.birth_death(5, 1.0, 2.0), zv.proposals.FailureBiasing()
    samplers = [
        zv.Sampler(chain, 'S=? [ "top" ]', sampling="antithetic"),
        zv.Sampler(chain, 'P=? [ F<=2 "top" ]', estimator="path"),
        zv.Sampler(system, 'P=? [ X (!"new" U "down") ]', biasing),
        zv.Sampler(system, 'P=? [ F<=100 "down" ]'),
    ]
    for seed, sampler in itertools.product(seeds, samplers):
        both_forms.renew()
        sampler.run(10, rng=seed)
    walks = (
        "sampling.stepping._advance_any",
        "sampling.timed.holding._hold",
        "sampling.unbuilt.walk.sample",
    )
    for name in walks:
        assert both_forms.compared[f"sparsezv.{name}"] >= len(seeds), both_forms.unsuited
