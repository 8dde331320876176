"""Diffusions, queues and event systems beside their closed forms, and beside their past speed."""

import math
import warnings
from functools import partial

import numpy as np
from scipy import stats
from scipy.special import ndtr

import sparsezv as zv
from sparsezv import diffusions

from .. import gallery, walks
from ..diffusions import hard_cases
from .timing import timed

STEPS = 0.16, 0.04, 0.01
GUIDED = "Ornstein-Uhlenbeck, exit side", "Wright-Fisher, fixation time", "2D, a tilted square"


def _error(found, truth):
    return f"{found.mean / truth - 1:+.2%} ± {found.stderr / truth:.2%}"


def _on_a_grid(diffusion):
    return diffusions.solve(diffusion, 801 if diffusion.horizon < math.inf else 4001)


def bias():
    yield "Example", *(f"Step {step}" for step in STEPS), "Relative std at each"
    for name, (diffusion, truth) in gallery.brownian_examples().items():
        u = _on_a_grid(diffusion)
        runs = [diffusions.sampler(diffusion, u, step=step).run(10_000, rng=1) for step in STEPS]
        yield (
            name,
            *(_error(x, truth) for x in runs),
            ", ".join(f"{x.relative_std:.2f}" for x in runs),
        )


def coverage():
    yield "Model", "Step", "Cover, of 100", "Error of 50,000 paths", "Of which `bias`"
    for name, (diffusion, step, truth) in hard_cases().items():
        for u in [None, *(diffusions.solve(diffusion, 201) for _ in range(name in GUIDED))]:
            sampler = diffusions.sampler(diffusion, u, step=step)
            rng = np.random.default_rng(list(name.encode()))
            with warnings.catch_warnings(action="ignore"):
                intervals = [sampler.run(1000, rng=rng).interval() for _ in range(100)]
            covered, long = sum(a <= truth <= b for a, b in intervals), sampler.run(50_000, rng=rng)
            figures = covered, _error(long, truth), f"{long.bias / truth:.2%}"
            yield name + ", guided" * (u is not None), *map(str, (step, *figures))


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


def speed():
    """On one thread, the best of three runs."""
    yield "Model", "Steps of a path", "Steps a second"
    for name, sampler in walks.samplers().items():
        sampler.run(1000, rng=1)
        seconds, run = timed(partial(sampler.run, 50_000, rng=1, threads=1), 3)
        yield name, f"{run.steps:.0f}", f"{run.n * run.steps / seconds / 1e6:.3g} million"


def _shown(found):
    return f"{found.mean:.5g} ± {found.stderr:.2g}"


def _queue_rows():
    load = 0.8
    queue = zv.queues.Queue(interarrival=stats.expon(), service=stats.expon(scale=load))
    decay, paper = 1 / load - 1, "Awad, Glynn and Rubinstein"
    truth = load * (math.exp(2 * decay) - load) / (math.exp(80 * decay) - load**2)
    found = queue.overflow(80, start=2).run(rng=1)
    what = "M/M/1 at load 0.8: a wait of 80 in a busy cycle, from 2"
    yield paper, "Example 11", what, f"{truth:.5g}", _shown(found)

    theta, start = 0.05, 10
    phi, idle = 1 / ((1 + theta) * (1 - load * theta)), 1 / (1 + load)
    c0 = 1 / (theta * (1 - load) * (1 - (1 + load**2) * theta / (2 * (1 - load))))
    truth = (math.exp(theta * start) - 1 / (1 + theta)) / (1 - phi) + 1
    found = queue.exponential_cost(theta, start=start).run(rng=1)
    what = "the same queue: the sum of exp(0.05 wait), from 10"
    guess = f"{c0 * math.exp(theta * start):.5g} approximately; it is {truth:.5g}"
    yield paper, "Example 17", what, guess, _shown(found)
    c1 = (1 + idle) / (c0 * (1 - phi))
    c2 = (2 * c1 + phi * idle - (1 - idle**2) / c0) / (c0 * (1 - phi**2) - phi * idle)
    ours = f"{queue.second_moment_bound(theta, start=start):.5g}"
    ours += f"; simulated {found.variance + found.mean**2:.5g}"
    bound = f"{c2 * c0**2 * math.exp(2 * theta * start):.5g}"
    yield paper, "Example 21", "the bound c2 u² on its second moment", bound, ours

    paper, what = "Glynn and Iglehart", "M/M/1 at load 0.8: the root of φ = 1"
    yield paper, "Section 7", what, f"{decay:.10g}", f"{queue.decay_rate:.10g}"
    found, truth = queue.waiting_tail(80).run(rng=1), load * math.exp(-80 * decay)
    yield paper, "Section 7, (36)", "the chance of waiting over 80", f"{truth:.5g}", _shown(found)


def _diffusion_rows():
    paper, examples = "Awad, Glynn and Rubinstein", gallery.brownian_examples()
    d, coth = (math.log(1 / 1.5) + 0.05 + 0.02) / 0.2, 1 / math.tanh(1)
    drifts = {  # the papers' formulas, at the start
        "12": coth,
        "13": 0.0,
        "14": coth,
        "15": 1 + 2 * (6 - 8) / (12 + 12 + 8),
        "16": -1 + 0.5 * math.exp(0.5) / math.expm1(0.5),
        "19": 0.05 + 0.04 * ndtr(d) / (ndtr(d) - 1.5 * math.exp(-0.05) * ndtr(d - 0.2)),
    }
    for name, (diffusion, truth) in examples.items():
        (number, what), u = name.split(": "), _on_a_grid(diffusion)
        found = diffusions.sampler(diffusion, u, step=0.01).run(4000, rng=1)
        ours = f"{u.value:.5g} on the grid; {_shown(found)}"
        yield paper, f"Example {number}", f"{what}, from 1", f"{truth:.5g}", ours
        values, (x,), start = np.atleast_2d(u.u)[-1], u.axes, diffusion.origin[:, None]
        slope = np.interp(1, x, np.gradient(values, x)) / u.value
        drift = (diffusion.drifts(start) + diffusion.sigmas(start) ** 2 * slope).item()
        figures = (f"{round(x, 3) + 0.0:.3f}" for x in (drifts[number], drift))
        yield paper, f"Example {number}", "the zero-variance drift there", *figures
    diffusion, step = examples["13: time to empty"][0], 0.01
    found = diffusions.sampler(diffusion, "x", step=step, lift=1).run(10_000, rng=1)
    length = found.steps * 2 * step / 7  # a stride of two steps is crossed in 1 + 2 + 4
    what = "the mean time of a guided path, with r = 1"
    yield paper, "Example 13", what, f"{1 + math.log(2) + 0.25:.3g}", f"{length:.3g}"


def _event_rows():
    up, down = {x: x + 1 for x in range(5)}, {x + 1: x for x in range(5)}
    events = {
        "arrival": zv.gsmp.Event(stats.expon(scale=2), up),
        "service": zv.gsmp.Event(stats.expon(), down),
    }
    process = zv.gsmp.Process(6, events, labels={"full": [5]})
    for estimator, place in ("product", "(22)"), ("filtered", "(24)"):
        options = {"laws": {"arrival": stats.expon(scale=1.7)}, "estimator": estimator}
        found = process.sampler('S=? [ "full" ]', **options).run(rng=1)
        what = "M/M/1/5 at load 0.5 as an event system: the share of time full"
        yield "Glynn and Iglehart", f"Section 4, {place}", what, f"{1 / 63:.5g}", _shown(found)


def paper_rows():
    """(paper, place, quantity, theirs, ours). These examples have no numbers of their own, so
    "theirs" is a closed form at the parameters named."""
    yield from _queue_rows()
    yield from _diffusion_rows()
    yield from _event_rows()
