"""Diffusions beside their closed forms."""

import math

from sparsezv import diffusions

from .. import gallery
from .timing import timed

STEPS = 0.16, 0.04, 0.01


def _error(found, truth):
    return f"{found.mean / truth - 1:+.2%} ± {found.stderr / truth:.2%}"


def bias():
    yield "Example", *(f"Step {step}" for step in STEPS), "Relative std at each"
    for name, (diffusion, truth) in gallery.brownian_examples().items():
        u = diffusions.solve(diffusion, 801 if diffusion.horizon < math.inf else 4001)
        runs = [diffusions.sampler(diffusion, u, step=step).run(10**5, rng=1) for step in STEPS]
        yield (
            name,
            *(_error(x, truth) for x in runs),
            ", ".join(f"{x.relative_std:.2f}" for x in runs),
        )


def rare_exit():
    yield "Series", "Grid of 1001 by 1001", "Estimated grid error", "Solve", "Simulation, step 0.01"
    diffusion, truth = gallery.corner_exit()
    seconds, u = timed(lambda: diffusions.solve(diffusion, 1001))
    found = diffusions.sampler(diffusion, u, step=0.01).run(10**5, rng=1)
    yield (
        f"{truth:.6g}",
        f"{u.value:.6g}",
        f"{u.grid_error:.1g}",
        f"{seconds:.1f} s",
        _error(found, truth),
    )
