"""Steps per second beside QuantEcon, which walks one path and carries no weights; and the cost
of an exact variance."""

from functools import partial

import numpy as np

import sparsezv as zv

from .. import gallery
from .timing import timed


def weighted_sampler(size):
    chain = gallery.random_chain(size)
    tilt = zv.proposals.Tilted(0.01, np.random.default_rng(0).random(size))
    return chain, zv.Sampler(chain, 'R=? [ F "stop" ]', tilt, regenerative=False)


def steps_per_second(sampler, n, **options):
    seconds, found = timed(lambda: sampler.run(n, rng=1, **options), 3)
    return found.n * found.steps / seconds


def table():
    from quantecon import MarkovChain

    yield "States", "QuantEcon", "One thread", "Ratio", "Two threads", "Two over one"
    for size in 1000, 10**6:
        chain, sampler = weighted_sampler(size)
        theirs = MarkovChain(chain.matrix)
        plain = (
            10**7
            / timed(lambda theirs=theirs: theirs.simulate_indices(10**7, 1, random_state=1), 3)[0]
        )
        one, two = (steps_per_second(sampler, 400_000, threads=k) for k in (1, 2))
        yield (
            f"{size:,}",
            f"{plain / 1e6:.3g} M/s",
            f"{one / 1e6:.3g} M/s",
            f"{one / plain:.1f}",
            f"{two / 1e6:.3g} M/s",
            f"{two / one:.2f}",
        )


def variances():
    """`moments()` of new samplers, in turns with the mean. Each time is the best of three."""
    yield "Proposal", "The mean", "`moments()`", "Ratio", "Making the sampler", "Relative std"
    chain, text = gallery.priority_repair(6, 9), 'P=? [ X (!"new" U "down") ]'
    for name in "ZeroVariance", "Sweeps", "DominantPaths", "FailureBiasing":
        times = []
        for _ in range(3):
            making, sampler = timed(partial(zv.Sampler, chain, text, getattr(zv.proposals, name)()))
            own, found = timed(sampler.moments)
            times.append((timed(partial(zv.solve, chain, text))[0], own, making))
            del sampler
        mean, own, making = np.min(times, axis=0)
        ratio, spread = f"{own / mean:.1f}", f"{found.relative_std:.2g}"
        yield f"`{name}`", f"{mean:.2f} s", f"{own:.2f} s", ratio, f"{making:.2f} s", spread
