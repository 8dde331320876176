"""Steps per second beside QuantEcon, which walks one path and carries no weights."""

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
    chain, text = gallery.priority_repair(6, 9), 'P=? [ X (!"new" U "down") ]'
    mean = timed(lambda: zv.solve(chain, text), 2)[0]
    for proposal in (
        zv.proposals.ZeroVariance(),
        zv.proposals.Sweeps(),
        zv.proposals.DominantPaths(),
        zv.proposals.FailureBiasing(),
    ):
        samplers = [zv.Sampler(chain, text, proposal) for _ in range(2)]
        whole = timed(lambda proposal=proposal: zv.Sampler(chain, text, proposal).moments(), 2)[0]
        alone = min(timed(sampler.moments)[0] for sampler in samplers)
        yield (
            f"Priority repair (6, 9), {type(proposal).__name__}: the mean takes {mean:.2f} s; "
            "`moments()` takes "
            f"{alone / mean:.1f} times that, or {whole / mean:.1f} times with making the sampler. "
            f"The relative standard deviation is {samplers[0].moments().relative_std:.2g}."
        )
