"""Reward-bounded reachability, by unfolding the reward into the state or by a change of time.

A reward that is earned in steps becomes a counter beside the state. One that is earned over time
becomes the clock: each state's rates are divided by its reward.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from sparsezv import measures
from sparsezv.chain import Chain, Rewards
from sparsezv.errors import InputError
from sparsezv.linalg.matrices import canonical, entry_rows
from sparsezv.properties.formulas import Budget
from sparsezv.properties.prism_chain import PrismChain
from sparsezv.runtime import memory
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints

from .censoring import censored
from .problem import states_or_none


def without_budgets(
    chain: Chain, reach: measures.Reach, budgets: Sequence[Budget], all_states: bool
) -> tuple[Chain, measures.Reach]:
    """With `all_states`, the first states of the new chain stand for those of the old."""
    reach = replace(
        reach, target=chain.states(reach.target), avoid=states_or_none(chain, reach.avoid)
    )
    rewards = {
        name: Rewards(None, np.ones(chain.n_transitions)) if name is None else chain.reward(name)
        for name, *_ in budgets
    }
    for name, parts in rewards.items() if chain.kind == "ctmc" or reach.horizon == math.inf else ():
        if any(part is not None and part.min(initial=0) < 0 for part in parts):
            raise InputError(
                f'reward "{name}" is negative somewhere, so it can bound a path only within a '
                "number of steps"
            )
    clocks = [f for f, _ in rewards.values() if f is not None and f.any()]
    if chain.kind == "dtmc" or not clocks:
        return _with_counters(chain, reach, budgets, rewards)
    (budget, *others), [(_, g), *_] = budgets, rewards.values()
    is_plain = not (others or all_states or measures.is_timed(reach) or (g is not None and g.any()))
    if not (is_plain and budget.relation[0] == "<" and budget.bound > 0):
        raise InputError(
            "a reward that is earned over time can bound a path only from above, from the start, "
            "with no other bound and no reward on transitions"
        )
    return _with_clock(chain, reach, clocks[0], float(budget.bound))


def _with_clock(
    chain: Chain, reach: measures.Reach, f: Floats, horizon: float
) -> tuple[Chain, measures.Reach]:
    target = np.asarray(reach.target)
    active = ~(target | np.asarray(reach.avoid))
    W = sp.diags_array(active / np.where(f > 0, f, 1)) @ chain.matrix
    W, kept, initial, _ = censored(canonical(W), active & (f == 0), chain.initial)
    return Chain("ctmc", W, initial), measures.Reach(target[kept], horizon=horizon)


def _with_counters(
    chain: Chain,
    reach: measures.Reach,
    budgets: Sequence[Budget],
    rewards: dict[str | None, Rewards],
) -> tuple[Chain, measures.Reach]:
    W = chain.matrix
    if isinstance(chain, PrismChain) and chain._apart:
        W, apart = chain._apart()
        rewards = {x: y._replace(transitions=apart.get(x or "")) for x, y in rewards.items()}
        rewards |= {None: Rewards(None, np.ones(W.nnz))} if None in rewards else {}
    sources = entry_rows(W)
    rows, columns, data = sources.astype(np.int64), W.indices.astype(np.int64), W.data
    target, avoid, n = np.asarray(reach.target), np.asarray(reach.avoid), chain.n_states
    earned = np.zeros(n)
    for name, (f, g) in rewards.items():
        steps, unit = _in_units(
            [x for x in (f if f is None else f[sources], g) if x is not None], W.nnz
        )
        least, most = _window([budget for budget in budgets if budget.reward == name], unit)
        low, high = 0, max(least if most == math.inf else most + 1, 0)  # that holds all beyond
        if is_signed := steps.min(initial=0) < 0:  # then no sum is beyond return
            span = int(reach.horizon) + reach.after_step
            low, high = span * int(steps.min()), span * int(steps.max(initial=0))
        layers = int(1 + high - low)
        memory.require(
            60.0 * layers * (data.size + n), f"counting a reward up to {layers:.3g} units"
        )
        layer = np.arange(layers)[:, None]
        reached, level = layer + np.resize(steps, data.size), np.roll(layer + low, low)
        reached = reached % layers if is_signed else np.minimum(reached, layers - 1)
        rows, columns = (rows + n * layer).ravel(), (columns + n * reached).ravel()
        spent = (level > most) & (not is_signed)
        target = (target & (level >= least) & (level <= most)).ravel()
        avoid = (avoid | spent).ravel()
        earned = np.repeat(level * float(unit), n) if name is not None else np.tile(earned, layers)
        data, n = np.tile(data, layers), n * layers
    matrix = canonical(sp.csr_array((data, (rows, columns)), shape=(n, n)))
    initial = np.pad(chain.initial, (0, n - chain.n_states))
    larger = Chain(chain.kind, matrix, initial, variables={"earned": earned})
    return larger, replace(reach, target=target, avoid=avoid)


def _in_units(parts: Sequence[Floats], size: int) -> tuple[Ints, Fraction]:
    """The sum of the parts as whole multiples of the greatest unit that divides them all."""
    found = [np.unique(part, return_inverse=True) for part in parts]
    fractions = [list(map(_as_fraction, values.tolist())) for values, _ in found]
    every = [x for values in fractions for x in values]
    above, below = (
        math.gcd(*(x.numerator for x in every)),
        math.lcm(*(x.denominator for x in every)),
    )
    unit, steps = Fraction(above or 1, below), np.zeros(size, np.int64)
    for values, (_, which) in zip(fractions, found, strict=True):
        steps += np.array([max(min(int(x / unit), 2**60), -(2**60)) for x in values], np.int64)[
            which
        ]
    return steps, unit


def _as_fraction(x: float) -> Fraction:
    """The fraction that a reward stands for: 2/3 or 3/10, and not the double nearest to them.

    It is the decimal of 15 digits, or a ratio as close with a denominator up to a million, times a
    power of ten. One that rounds to `x` is preferred, and then the simpler one.
    """
    checkpoint("finding the unit of a reward")
    text = f"{x:.14e}"
    scale = Fraction(10) ** int(text.partition("e")[2])
    decimal, ratio = Fraction(text) / scale, (Fraction(x) / scale).limit_denominator(10**6)
    if abs(ratio * scale - Fraction(x)) > 4 * math.ulp(x):  # more than a few operations round off
        return decimal * scale
    return scale * min(decimal, ratio, key=lambda y: (float(y * scale) != x, y.denominator))


def _window(budgets: Sequence[Budget], unit: Fraction) -> tuple[float, float]:
    """The least and the greatest count of units that meet the bounds."""
    lows, highs = [-math.inf], [math.inf]
    for _, relation, bound in budgets:
        if relation[0] == ">":
            lows.append(
                math.floor(bound / unit) + 1 if relation == ">" else math.ceil(bound / unit)
            )
        else:
            highs.append(
                math.ceil(bound / unit) - 1 if relation == "<" else math.floor(bound / unit)
            )
    return max(lows), min(highs)
