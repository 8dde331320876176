import math

import numpy as np
import pytest
from sparsezv.diffusions import Diffusion

import sparsezv as zv
from bench.gallery import brownian_examples, corner_exit
from sparsezv import diffusions
from tests.references import assert_covers, near

EXAMPLES = brownian_examples()


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_of_awad_glynn_and_rubinstein(name):
    diffusion, truth = EXAMPLES[name]
    found = diffusions.solve(diffusion, 801 if diffusion.horizon < math.inf else 4001)
    assert (
        abs(found.value - truth) <= found.grid_error + 1e-9 * truth
        and found.grid_error < 0.02 * truth
    )
    sampler = diffusions.sampler(diffusion, found, step=min(0.01, diffusion.horizon / 500))
    assert_covers(sampler.run(4000, rng=1), truth, most=0.02)


def test_the_variance_falls_with_grid_and_step():
    diffusion, _ = EXAMPLES["12: overflow"]
    stds = [
        diffusions.sampler(diffusion, diffusions.solve(diffusion, 10 * k + 1), step=0.25 / k**2)
        .run(2000, rng=1)
        .relative_std
        for k in (1, 3, 9)
    ]
    assert stds[2] < 0.6 * stds[1] < 0.36 * stds[0]


def test_a_rare_exit_in_two_dimensions():
    diffusion, truth = corner_exit()
    found = diffusions.solve(diffusion, 161)
    assert truth < 1e-10 and abs(found.value - truth) <= found.grid_error < 0.02 * truth
    assert_covers(
        diffusions.sampler(diffusion, found, step=0.01).run(2000, rng=1),
        truth,
        most=0.02,
    )


def test_correlated_noise_and_a_discount_in_three_dimensions():
    """An exponential solves the equation, if it is also the terminal reward."""
    sigma, k = np.array([[1, 0, 0], [0.3, 1, 0], [-0.3, 0, 1]]), np.array([1, 0.5, -0.5])

    def exact(*x):
        return np.exp(k @ np.array(x))

    diffusion = Diffusion(
        [0.2, 0, 0],
        sigma,
        box=[(0, 1)] * 3,
        start=[0.5] * 3,
        terminal=exact,
        discount=0.2 + k @ sigma @ sigma.T @ k / 2,
    )
    assert diffusions.solve(diffusion, 17).value == near(math.exp(0.5), 1e-4)
    assert_covers(
        diffusions.sampler(diffusion, exact, step=5e-4).run(2000, rng=1),
        math.exp(0.5),
        most=1e-3,
    )


def test_a_reflecting_boundary_and_plain_simulation():
    diffusion = Diffusion(
        0, 1, box=(0, 1), start=0, boundaries=("reflecting", "absorbing"), running=1
    )
    assert diffusions.solve(diffusion, 11).value == near(1, 1e-9)
    assert_covers(diffusions.sampler(diffusion, step=0.005).run(8000, rng=1), 1)


def test_the_second_moment_and_theorem_6():
    diffusion = Diffusion(
        -1, 1, box=(0, 20), start=1, boundaries=("absorbing", "reflecting"), running=1
    )
    plain = diffusions.second_moment(diffusion, None, 2001)
    assert (plain.mean, plain.variance) == near((1, 1), 1e-3)  # an inverse Gaussian time
    fine = diffusions.solve(diffusion, 2001)
    assert diffusions.second_moment(diffusion, fine, 2001, lift=1).variance < 1e-6

    u = "2 + x"
    guided = diffusions.second_moment(diffusion, u, 2001)
    assert diffusions.sampler(diffusion, u, step=0.005, lift=0).run(10_000, rng=1).variance == near(
        guided.variance, 0.1
    )
    assert diffusions.second_moment(diffusion, lambda x: np.exp(-3 * x), 501).variance == math.inf


def test_lyapunov_functions_on_the_grid():
    """The exit time from (-1, 1) has the moments 1 - x**2 and (5 - 6 x**2 + x**4) / 3."""
    diffusion = Diffusion(0, 1, box=(-1, 1), start=0, running=1)

    def checked(c1, c2):
        return diffusions.lyapunov(
            diffusion, None, 101, v1=lambda x: c1 * (1 - x * x), v2=lambda x: c2 * (1 - x * x)
        )

    assert checked(1.01, 2.03).second_moment.limit == near(2.03, 1e-12)
    assert not checked(0.99, 3).mean.holds
    assert checked(1.01, 2).second_moment.limit == math.inf


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: diffusions.solve(
                Diffusion(0, [[1, 0], [3, 1]], box=[(0, 1)] * 2, start=[0.5, 0.5]), 11
            ),
            "cannot represent the covariance",
        ),
        (lambda: Diffusion(0, 1, box=(0, 1), start=2), "start must be"),
        (lambda: Diffusion(0, 1, box=(0, 1), start=0, boundaries="reflecting"), "nothing ends"),
        (
            lambda: diffusions.solve(
                Diffusion(0, 1, box=(0, 1), start=0.5, running=lambda x: x - 1), 11
            ),
            r"running is negative at \(0\)",
        ),
        (
            lambda: diffusions.second_moment(
                Diffusion(0, 1, box=(0, 1), start=0.5, terminal=1), lambda x: x, 11
            ),
            "misses the support",
        ),
    ],
)
def test_errors(build, message):
    with pytest.raises(zv.SparseZVError, match=message):
        build()
