"""The numbers and closed forms of the five papers, beside what sparsezv computes.

Where an example has free parameters, the quantity names ours, and "theirs" is their formula.
"""

import math

import numpy as np
from scipy.integrate import quad

import sparsezv as zv
from sparsezv import adaptive, diagnostics, measures, proposals
from sparsezv.sampling.timed.weights import Counts

from .. import gallery
from . import continuous

INVENTORY = np.array([[1, 0, 0, 2], [1, 1, 0, 1], [1, 1, 1, 0], [0, 1, 1, 1]]) / 3
INVENTORY_KERNEL = (
    np.array([[476, 0, 0, 524], [311, 476, 0, 213], [206, 319, 475, 0], [0, 233, 233, 534]]) / 1000
)


def _moments(*arguments, **options):
    return zv.Sampler(*arguments, **options).moments()


def _variance(*arguments, **options):
    """Zero if it is only rounding."""
    found = _moments(*arguments, **options)
    return found.variance * (found.relative_std > found.resolution)


def awad_glynn_rubinstein():
    q = 0.25
    chain, ideal = (
        zv.Chain.from_probabilities([[1, 0], [q, 1 - q]], initial=1),
        proposals.ZeroVariance(),
    )
    for share in 1, 0.5:
        measure = measures.Reward([0, 1 - share], g=share, stop=[0])
        found, given = _moments(chain, measure, ideal), f"q = {q}, gamma = {share}"
        yield "Example 10", f"value, {given}", 1 / q, found.mean
        yield "Example 10", f"variance, {given}", 0, _variance(chain, measure, ideal)
        yield "Example 10", f"steps, {given}", (1 / q - 1 + share) / (q * share), found.steps

    p, gamma, size = 0.3, 1.2, 200
    walk, x = gallery.birth_death(size, p, 1 - p, initial=3), np.arange(size)
    walk = zv.Chain.from_probabilities(walk.matrix / walk.exit_rates()[:, None], initial=3)
    cost, c = measures.Reward(gamma**x, stop=[0]), gamma / (gamma - p * gamma**2 - (1 - p))
    given, u = f"p = {p}, gamma = {gamma}, x = 3", c * (gamma**x - 1) + 1
    yield "Example 18", f"minimal solution, {given}", u[3], zv.solve(walk, cost).value
    found = _moments(walk, cost, proposals.Approximate(u))
    yield "Example 18", "relative std under its kernel", 0, round(found.relative_std, 6)

    h, chain = np.array([0.5, 0, -0.3, 0.2]), zv.Chain.from_probabilities(INVENTORY)
    first, second = (
        max(np.linalg.eigvals(np.exp(k * h)[:, None] * INVENTORY).real) for k in (1, 2)
    )
    beta = np.exp(h)[:, None] * np.ones(4)
    for proposal, rate in (proposals.Crude(), second), (proposals.PerronTilt(), first**2):
        ends = [_moments(chain, measures.Instant(1.0, n, beta=beta), proposal) for n in (300, 301)]
        quantity = f"growth of the variance in a step under {proposal!r}, inventory chain"
        yield "Example 20", quantity, rate, ends[1].variance / ends[0].variance


def glynn_iglehart():
    size, up = 21, 0.3
    walk, levels = gallery.birth_death(200 + size, up, 1 - up, initial=200), np.arange(200 + size)
    top, swap = measures.Reach([levels[-1]], avoid=[0]), math.log((1 - up) / up)
    found, given = _moments(walk, top, proposals.Tilted(swap, levels)), f"q = {up}, b - i = 20"
    yield "7", f"ratio of a path under the swapped walk, {given}", math.exp(-20 * swap), found.mean
    yield "7", "its steps", 20 / (1 - 2 * up), found.steps
    best = adaptive.best_parameters(walk, top, lambda x: proposals.Tilted(x, levels), 0.6)
    odds = math.exp(-2 * best.parameters[0]) * (1 - up) / up
    yield "7", "best chance of a step down", up, odds / (1 + odds)

    chain, kernel = zv.Chain.from_probabilities(INVENTORY), proposals.Kernel(INVENTORY_KERNEL)
    share = [measures.LongRun([3], regenerate_at=home) for home in range(4)]
    yield "9", "long-run share of state 4", 0.347838, zv.solve(chain, share[0]).value
    crude, other = (_moments(chain, share[3], x, estimator="product") for x in (None, kernel))
    yield "9", "cycle length under P", 3.0625, crude.steps
    yield "9", "cycle length under K", 2.8749, other.steps
    for name, found, theirs in ("P", crude, 0.319), ("K", other, 0.540):
        quantity = f"second moment of a cycle under {name} (theirs is simulated)"
        yield "9", quantity, theirs, found.variance * crude.steps**2
    simulated = {"product": (1.615, 1.568, 2.153, 0.745), "filtered": (1.822, 1.729, 2.069, 1.278)}
    for estimator, ratios in simulated.items():
        for home, theirs in enumerate(ratios):
            works = [
                _moments(chain, share[home], x, estimator=estimator).work for x in (kernel, None)
            ]
            quantity = f"R squared, {estimator}, cycles from {home + 1} (theirs is simulated)"
            yield "9", quantity, theirs, works[0] / works[1]


def lecuyer_tuffin():
    chain = zv.Chain.from_probabilities([[1 / 2, 1 / 2, 0], [1 / 3] * 3, [0, 0, 1]])
    for delta in 1, 0:
        cost = measures.Reward([0, 0, delta], g=np.array([[1, 1, 0]] * 3), stop=[2])
        found = _variance(chain, cost, proposals.ZeroVariance())
        theirs = 0 if delta else "paths never end"
        yield "Example 1", f"variance, with a last cost of {delta}", theirs, found

    size, y = 11, np.arange(11.0)
    ruin = measures.Reach([size - 1], avoid=[0])
    for p in 0.3, 0.5:
        rho, walk = p / (1 - p), gallery.birth_death(size, p, 1 - p)
        mu = y / y[-1] if p == 0.5 else (1 - rho**-y) / (1 - rho ** -y[-1])
        yield "Example 2", f"value, p = {p}, B = 10, y = 1", mu[1], zv.solve(walk, ruin).value
        found = _variance(walk, ruin, proposals.Approximate(mu))
        yield "Example 2", "variance under the kernel of that formula", 0, found

    failure = 'P=? [ X (!"new" U "down") ]'
    for proposal, theirs in (
        (proposals.FailureBiasing(failures=_two_ways(0.1).matrix.toarray() < 1), "bounded"),
        (proposals.MostProbablePath(), "bounded"),
        (proposals.DominantPaths(), "vanishing"),
    ):
        found = diagnostics.robustness(_two_ways, failure, proposal).trend
        yield (
            "Example 3",
            f"relative error as failures get rare, {type(proposal).__name__}",
            theirs,
            found,
        )


def _two_ways(rarity):
    """Three paths from state 0 to state 3 are about as likely."""
    e = rarity
    R = [[0, e, 0, 0, e], [1, 0, e, e**2, 0], [0, 1, 0, e, 0], [0, 0, 1, 0, 0], [1, 0, 0, e**2, 0]]
    return zv.Chain.from_rates(R, labels={"new": [0], "down": [3]})


def fox_glynn():
    births, until = zv.Chain.from_rates(2 * np.eye(6, k=1)), measures.MeanTime([5])
    for estimator, theirs in ("path", 5 / 2**2), ("jump-chain", 0):
        found = _variance(births, until, estimator=estimator)
        yield "Example 1", f"variance, {estimator}, n = 5, lambda = 2", theirs, found

    decay = zv.Chain.from_rates([[0, 1], [0, 0]])
    found = _variance(decay, measures.Cumulative(1.0, 5), estimator="path")
    yield "5", "variance of a constant reward, path", 0, found
    found = _variance(decay, measures.Cumulative([1, 1], 5), estimator="mean-holding")
    yield "5", "the same, mean-holding", "positive", found
    found = _variance(decay, measures.Cumulative([1, 0], 5), estimator="mean-holding")
    yield "5", "variance for one jump, mean-holding, T = 5", math.exp(-5) - math.exp(-10), found
    found = _variance(decay, measures.Cumulative([1, 0], 1000), estimator="jump-count")
    yield "5", "the same, jump-count, T = 1000 (theirs is asymptotic)", 1e-3, found

    rows = dict(Counts.of(25, 10, 10, 0.1, np.empty(0)).rows(1))
    theirs = quad(lambda t: (t / 10) ** 25 * math.exp(-t / 10), 0, 10)[0]
    yield "6.4", "d(25, 25) by (20), r = 0.1, T = 10", theirs, rows[25].running[25]


def glynn():
    chain, reward = zv.Chain.from_probabilities(INVENTORY), np.eye(4)[3]
    growth = diagnostics.variance_growth(chain, INVENTORY_KERNEL, reward)
    G = np.divide(INVENTORY**2, INVENTORY_KERNEL, out=np.zeros((4, 4)), where=INVENTORY > 0)
    yield (
        "Theorem 1",
        "rate of growth, inventory chain",
        max(np.linalg.eigvals(G).real),
        growth.rate,
    )
    kernel = proposals.Kernel(INVENTORY_KERNEL)
    found = _moments(chain, measures.Instant(reward, 200), kernel).variance
    theirs = growth.asymptotes(200, "terminal")[-1]
    yield "4", "variance of a terminal cost after 200 steps (theirs is asymptotic)", theirs, found


PAPERS = {
    "Awad, Glynn and Rubinstein": awad_glynn_rubinstein,
    "Glynn and Iglehart": glynn_iglehart,
    "L'Ecuyer and Tuffin": lecuyer_tuffin,
    "Fox and Glynn": fox_glynn,
    "Glynn": glynn,
}


def chain_rows():
    for paper, rows in PAPERS.items():
        for place, quantity, *figures in rows():
            place = f"Section {place}" if place[0].isdigit() else place
            yield (
                paper,
                place,
                quantity,
                *(x if isinstance(x, str) else f"{x:.6g}" for x in figures),
            )


def table():
    yield "Paper", "Place", "Quantity", "Theirs", "Ours"
    rows = [*chain_rows(), *continuous.paper_rows()]
    yield from sorted(rows, key=lambda row: list(PAPERS).index(row[0]))
