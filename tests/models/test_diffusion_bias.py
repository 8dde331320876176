"""What time steps get wrong, and coefficients given as expressions."""

import math
import pickle

import numpy as np
import pytest
from sparsezv.diffusions import Diffusion

import sparsezv as zv
from bench.diffusions import hard_cases
from sparsezv import diffusions
from tests.references import assert_covers, near

CASES = hard_cases()
BOTH_WAYS = {"box": [(0, 2), (0, 1)], "start": (0.5, 0.5), "horizon": 1}


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.long] * (x[1] == "D" and "ring" not in x)) for x in CASES],
)
def test_a_hard_case(name):
    diffusion, step, truth = CASES[name]
    assert_covers(diffusions.sampler(diffusion, step=step).run(5000, rng=1), truth)


@pytest.mark.long
@pytest.mark.parametrize("name", [x for x in CASES if "Orn" in x or "spiral" in x or "jumps" in x])
def test_intervals_cover_where_the_bias_outweighs_the_noise(name):
    diffusion, step, truth = CASES[name]
    sampler = diffusions.sampler(diffusion, step=2 * step)
    intervals = [sampler.run(20_000, rng=seed).interval() for seed in range(20)]
    assert sum(low <= truth <= high for low, high in intervals) >= 17


def test_the_mean_and_the_bias_are_those_of_the_euler_recursion():
    def euler(h):
        return (1 - h) ** round(1 / h)

    decay = Diffusion("-x", 0, box=(-9, 9), start=1, terminal="x", horizon=1)
    found = diffusions.sampler(decay, step=0.05).run(2, rng=1)
    assert found.mean == near(2 * euler(0.025) - euler(0.05), 1e-12)
    assert abs(found.mean - math.exp(-1)) < found.bias == found.stderr < 4e-4


def test_a_run_to_an_error_below_the_bias_ends_and_says_so():
    diffusion, step, _ = CASES["Ornstein-Uhlenbeck, second moment"]
    with pytest.warns(zv.SparseZVWarning, match="bias of the time step"):
        found = diffusions.sampler(diffusion, step=step).run(rel_error=0.01, rng=1)
    assert found.n < 200_000 and "bias=" in repr(found)


def test_expressions_and_functions_give_the_same_paths():
    texts = Diffusion(
        ["sin(y) - x", 0.5], [[1, "y / 4"], [0, "exp(-x)"]], running="x * y", discount="y",
        terminal="1 + x", stop="x + y >= 2", **BOTH_WAYS,
    )  # fmt: skip
    functions = Diffusion(
        lambda x, y: [np.sin(y) - x, 0.5], lambda x, y: [[1 + 0 * x, y / 4], [0 * x, np.exp(-x)]],
        running=np.multiply, discount=lambda x, y: y, terminal=lambda x, y: 1 + x,
        stop=lambda x, y: x + y >= 2, **BOTH_WAYS,
    )  # fmt: skip
    compiled = pickle.loads(pickle.dumps(diffusions.sampler(texts, "2 + x * y", step=0.02)))
    called = diffusions.sampler(functions, lambda t, x, y: 2 + x * y + 0 * math.sqrt(t), step=0.02)
    assert compiled.run(300, rng=1).mean == near(called.run(300, rng=1).mean, 1e-6)


def test_an_expression_serves_on_the_grid_and_as_a_guide_in_time():
    growth = Diffusion(0, 1, box=(-9, 9), start=0, terminal="exp(x)", horizon=1)
    assert diffusions.solve(growth, 721).value == near(math.exp(0.5), 1e-3)
    found = diffusions.sampler(growth, "exp(x + t / 2)", step=0.01).run(500, rng=1)
    assert_covers(found, math.exp(0.5), most=1e-3)


@pytest.mark.parametrize("wall", ["absorbing", "reflecting"])
@pytest.mark.parametrize("high", [1, 1.02])
def test_a_stop_region_at_or_near_a_face(wall, high):
    options = {"box": (0, high), "start": 0.5, "boundaries": ("absorbing", wall), "running": 1}
    sampler = diffusions.sampler(Diffusion(0, 1, stop=lambda x: x >= 1, **options), step=0.01)
    assert_covers(sampler.run(10_000, rng=1), 0.25, most=0.01)


@pytest.mark.parametrize(("d", "far"), [(1, 1e6), pytest.param(2, 1e4, marks=pytest.mark.long)])
def test_a_region_in_a_vast_box(d, far):
    stop = " + ".join(f"{x}^2" for x in "xy"[:d]) + " >= 1"
    ball = Diffusion(0, 1, box=[(-far, far)] * d, start=[0] * d, stop=stop, running=1)
    assert_covers(diffusions.sampler(ball, step=0.02).run(10_000, rng=1), 1 / d, most=0.012)


def test_a_small_region_far_from_the_start():
    options = {"box": (0, 1e6), "start": 5e5, "stop": "abs(x - 1) <= 9", "terminal": "x < 11"}
    sampler = diffusions.sampler(Diffusion(0, 1e6, **options), step=0.01)
    assert_covers(sampler.run(2000, rng=1), 0.5)


@pytest.mark.parametrize("stop", ["x > 1", lambda x: x > 1])
def test_nothing_is_evaluated_inside_the_stop_region_but_the_terminal_reward(stop):
    options = {"box": (0, 2), "start": 0.5, "stop": stop, "terminal": stop}
    diffusion = Diffusion("0 * sqrt(1 - x)", 1, **options)
    assert_covers(diffusions.sampler(diffusion, step=0.02).run(5000, rng=1), 0.5)


@pytest.mark.parametrize(
    ("stop", "message"),
    [("x == 1.0001", "found nowhere"), ("x > 1.5 | abs(x - 1.00006) < 2e-5", "too thin")],
)
def test_a_region_that_the_grid_misses_is_reported(stop, message):
    box = (0, 65535 / 32768 * 8)  # its nodes lie at 1 + k / 4096
    diffusion = Diffusion(0, 1, box=box, start=0.9, stop=stop, running=1)
    with pytest.warns(zv.SparseZVWarning, match=message):
        diffusions.sampler(diffusion, step=0.05).run(10_000 if "thin" in message else 1000, rng=1)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"running": "x - 0.4"}, r"running is negative at \(0.\d+\)"),
        ({"drift": "sqrt(x - 0.4)"}, r"drift is not finite at \(0.\d+\)"),
        ({"drift": "x +"}, "drift: expected"),
        ({"sigma": "y"}, 'sigma: unknown name "y"'),
        ({"terminal": "t"}, 'terminal: unknown name "t"'),
        ({"drift": ["x", "x"]}, "drift must have 1 entries"),
    ],
)
def test_bad_expressions(fields, message):
    diffusion = Diffusion(**{"drift": 0, "sigma": 1} | fields, box=(0, 1), start=0.5)
    with pytest.raises(zv.InputError, match=message):
        diffusions.sampler(diffusion, step=0.01).run(100, rng=1)


@pytest.mark.parametrize("drift", [0, lambda x: 0 * x])
def test_a_path_that_never_ends_is_an_error(drift):
    with pytest.raises(zv.SamplerError, match="still running after 50 steps"):
        diffusions.sampler(Diffusion(drift, 0, box=(0, 1), start=0.5), step=1).run(9, max_steps=50)
