"""Building and solving as models grow."""

import os

import sparsezv as zv

from .timing import apart, memory, timed

MEAN_TIME = 'T=? [ F "down" ]'


def racks(units):
    """Priority repair, with the given number of units of each type."""
    parts = [
        zv.Component(f"c{i}", count=n, failure_rate=1e-3 * (1 + i / 10), repair_rate=1)
        for i, n in enumerate(units)
    ]
    return zv.System(
        parts, " or ".join(f"working({x.name}) == 0" for x in parts), repair=zv.Repair(crews=1)
    )


def _solving(units):
    zv.solve(racks([9] * 5).chain(), MEAN_TIME)
    before = os.times()
    seconds, chain = timed(racks(units).chain)
    peak, W = memory("VmHWM"), chain.matrix
    stored = W.data.nbytes + W.indices.nbytes + W.indptr.nbytes

    def work():
        zv.solve(chain, MEAN_TIME)
        own, system = (b - a for a, b in zip(before[:2], os.times()[:2], strict=True))
        return chain.n_states, (seconds, own, system), stored, max(peak, memory("VmHWM"))

    return work


def table():
    """The times of the processors are for building and solving together, on all cores."""
    times = "Build", "Solve", "Processors, own", "Processors, system"
    yield "States", *times, "CSR arrays", "Added by solving", "Peak of the process"
    for units in [9] * 6, [9] * 7, [9] * 8:
        if isinstance(outcome := apart(_solving, units), str):
            yield f"{racks(units).estimated_states:,.0f}", outcome
            continue
        seconds, (states, (built, *used), stored, peak), added = outcome
        sizes = (f"{x / 1e9:.3g} GB" for x in (stored, added, peak))
        yield f"{states:,}", *(f"{x:.3g} s" for x in (built, seconds, *used)), *sizes
