"""The compiled paths of a process.

The likelihood ratio counts only what has been seen of a clock: its density if it has fired, and
otherwise its survival to its age. That has less variance than the densities of all clocks drawn.

A *slot* is an event in a state in which it is active. A path *renews* when it enters a state with
every clock new or exponential, so that it forgets its past.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.types import Floats, Ints, Mask, Records
from sparsezv.sampling.experiment import SLICE
from sparsezv.sampling.streams import Word, pick, stream, uniform

from ..laws import draw
from ..tabulated import Tables, value

IMPOSSIBLE = 650.0  # the logarithm of an inverse ratio that stands for infinity
UNWEIGHED = -1.0
_TIE = 1e-12  # of a constant, or of the horizon: what rounding may have moved

SLOT = np.dtype(
    [
        ("event", np.int64),
        ("speed", float),
        ("pace", float),  # 1 / speed
        ("own", np.int64),  # the table of the true law's quantiles
        ("proposed", np.int64),  # and of the proposal's
        ("ratios", np.int64),  # of log(proposed / own) for the survival, then for the density
        ("share", float),  # of draws from the true law; or UNWEIGHED, if a clock has no ratio
        ("route", np.int64),  # the first
        ("routes", np.int64),  # how many
        ("is_constant", bool),
        ("forgets", bool),  # whether the true law is exponential
        ("restarts", bool),  # whether it is drawn again in every state
    ],
    align=True,
)
_CLOCK = np.dtype(
    [
        ("life", float),
        ("age", float),
        ("share", float),
        ("log", float),  # of the inverse ratio of what has been seen, if the share is 0
        ("mixed", float),  # otherwise the inverse ratio itself
        ("step", np.int64),  # the next in which it is old
    ]
)


class Net(NamedTuple):
    """The events, under a proposal."""

    tables: Tables
    events: int
    indptr: Ints  # the slots of each state
    slots: Records
    # By route:
    targets: Ints
    chances: Floats
    ratios: Floats


class Goal(NamedTuple):
    """What a path earns, and where it ends."""

    rate: Floats
    final: Floats
    goes_on: Mask
    horizon: float
    after_step: bool
    product: bool  # whether all rewards are weighted by the last ratio
    homes: Ints  # by state: its number, if a renewal there ends a path; otherwise -1
    renewals: Ints  # by state: a count that is kept, unless it is empty


REWARD, LENGTH, RATIO, HOME = range(4)  # what a path gives


@kernel
def walk(
    net: Net, goal: Goal, start: int, key: int, first: int, out: Floats, done: int, max_steps: int
) -> tuple[int, int]:
    """Paths that start with new clocks, one for each column of `out`; see `in_slices`."""
    clocks = np.zeros(net.events, _CLOCK)
    total = 0
    while done < out.shape[1] and total < SLICE:
        state = stream(key, first + done)
        steps = _path(
            net, goal, start, state, clocks, total + 2 * done + 1, out[:, done], max_steps
        )
        if steps > max_steps:
            return -1, total
        done, total = done + 1, total + steps
    return done, total


@inline
def _path(
    net: Net,
    goal: Goal,
    x: int,
    state: Word,
    clocks: Records,
    step: int,
    out: Floats,
    max_steps: int,
) -> int:
    """No clock may be old in the given `step`, or later."""
    reward, length, ratio, home, steps = 0.0, 0.0, 1.0, -1, 0
    goes_on = goal.goes_on[x] or goal.after_step
    left = goal.horizon
    while goes_on and steps <= max_steps:
        state, fired, wait = _race(net, x, state, clocks, step + steps)
        if fired < 0 or wait > left + _TIE * goal.horizon:
            fired, wait = -1, max(left, 0.0) if left < math.inf else 0.0
        ratio *= _age(net, x, clocks, fired, wait)
        stay = wait * (1.0 if goal.product else ratio)
        reward, length, left = reward + goal.rate[x] * stay, length + stay, left - wait
        if fired < 0:
            break
        slot = net.slots[fired]
        route, clocks[slot.event].step = slot.route, 0
        if slot.routes > 1:
            state, route = pick(state, net.chances, route, route + slot.routes)
        x, ratio, steps = net.targets[route], ratio * net.ratios[route], steps + 1
        goes_on = goal.goes_on[x] and ratio > 0
        if (goal.homes[x] >= 0 or goal.renewals.size) and _renews(net, x, clocks, step + steps):
            home = goal.homes[x]
            goes_on = goes_on and home < 0
            if goal.renewals.size:
                goal.renewals[x] += 1
    scale = ratio if goal.product else 1.0
    out[REWARD], out[LENGTH] = reward * scale + goal.final[x] * ratio, length * scale
    out[RATIO], out[HOME] = ratio, home
    return steps


@inline
def _race(net: Net, x: int, state: Word, clocks: Records, step: int) -> tuple[Word, int, float]:
    """Draw the new clocks. The slot that runs out first, or -1; and when."""
    fired, wait = -1, math.inf
    for s in range(net.indptr[x], net.indptr[x + 1]):
        slot = net.slots[np.uint64(s)]
        clock = clocks[np.uint64(slot.event)]
        if clock.step != step or slot.restarts:
            law = slot.proposed
            if slot.share > 0:
                state, u = uniform(state)
                law = slot.own if u < slot.share else law
            state, clock.life = draw(state, net.tables, law)
            clock.age, clock.share, clock.log, clock.mixed = 0.0, slot.share, 0.0, 1.0
        clock.step = step + 1
        due = (clock.life - clock.age) * slot.pace
        if slot.is_constant and fired >= 0 and net.slots[fired].is_constant:
            other = net.slots[fired]
            slack = _TIE * max(clock.life * slot.pace, clocks[other.event].life * other.pace)
            if abs(due - wait) <= slack < math.inf:  # a tie, which the earlier event wins
                clock.age, due = max(clock.life - wait * slot.speed, 0.0), wait
        fired, wait = (s, due) if due < wait else (fired, wait)
    return state, fired, wait


@inline
def _age(net: Net, x: int, clocks: Records, fired: int, wait: float) -> float:
    """Let time pass. The likelihood ratio of what that shows."""
    factor, rise = 1.0, 0.0
    for s in range(net.indptr[x], net.indptr[x + 1]):
        slot = net.slots[np.uint64(s)]
        clock = clocks[np.uint64(slot.event)]
        clock.age = min(clock.age + slot.speed * wait, clock.life)
        if clock.share != UNWEIGHED and (clock.age > 0 or s == fired):
            log = value(net.tables, slot.ratios + (s == fired), clock.age)
            if log > IMPOSSIBLE - 1:
                return 0.0
            if clock.share:
                mixed = clock.share + (1 - clock.share) * math.exp(log)
                factor, clock.mixed = factor * clock.mixed / mixed, mixed
            else:
                rise, clock.log = rise + clock.log - log, log
    return factor * math.exp(rise) if rise else factor


@inline
def _renews(net: Net, x: int, clocks: Records, step: int) -> bool:
    for s in range(net.indptr[x], net.indptr[x + 1]):
        if clocks[net.slots[s].event].step == step and not net.slots[s].forgets:
            return False
    return True
