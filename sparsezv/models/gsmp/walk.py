"""The kernel that simulates a generalized semi-Markov process, with its likelihood ratio.

The likelihood ratio counts only what has been seen of a clock: its density if it has fired, and
otherwise its survival to its age. That has less variance than the densities of all clocks drawn.

A *slot* is an event in a state in which it is active. A path *renews* when it enters a state with
every clock new or exponential, so that it forgets its past.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.types import Floats, Ints, Mask, Records
from sparsezv.sampling.experiment import SLICE
from sparsezv.sampling.streams import Word, pick, stream, uniform

from ..distributions import draw
from ..tabulated import Tables, value

IMPOSSIBLE = 650.0  # a log inverse ratio that stands for infinity; exp overflows at 709
UNWEIGHED = -1.0
_TIE = 1e-12  # of a constant, or of the horizon: what rounding may have moved

SLOT = np.dtype(
    [
        ("event", np.uint64),
        ("speed", float),
        ("pace", float),  # 1 / speed
        ("own", np.int64),  # the table of the true distribution's quantiles
        ("proposed", np.int64),  # and of the proposal's
        ("ratios", np.int64),  # of log(proposed / own) for the survival, then for the density
        ("share", float),  # of true draws; or UNWEIGHED, if a clock has no ratio
        ("route", np.int64),  # the first
        ("routes", np.int64),  # how many
        ("is_constant", bool),
        ("forgets", bool),  # whether the true distribution is exponential
        ("restarts", bool),  # whether it is drawn again in every state
    ],
    align=True,
)
_CLOCK = np.dtype(
    [
        ("life", float),
        ("age", float),  # when the state was entered
        ("speed", float),
        ("share", float),
        ("log", float),  # of the inverse ratio of what has been seen, if the share is 0
        ("mixed", float),  # otherwise the inverse ratio itself
        ("step", np.int64),  # the next in which it is old
        ("spare", float),  # the next life; 0 if none is drawn yet
    ]
)


class Events(NamedTuple):
    """The events, under a proposal."""

    tables: Tables
    events: int
    is_weighed: bool  # whether any clock has a likelihood ratio
    indptr: Ints  # the slots of each state
    slots: Records
    # By route:
    targets: Ints
    probs: Floats
    ratios: Floats


class Goal(NamedTuple):
    """What a path earns, and where it ends."""

    rate: Floats
    final: Floats
    goes_on: Mask
    horizon: float
    after_step: bool
    product: bool  # whether all rewards are weighted by the last ratio
    regens: Ints  # by state: its number, if a renewal there ends a path; otherwise -1
    renewals: Ints  # by state: a count that is kept, unless it is empty


REWARD, LENGTH, RATIO, REGEN = range(4)  # what a path gives


@kernel
def walk(
    net: Events,
    goal: Goal,
    start: int,
    key: int,
    first: int,
    out: Floats,
    done: int,
    max_steps: int,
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
    net: Events,
    goal: Goal,
    start: int,
    state: Word,
    clocks: Records,
    step: int,
    out: Floats,
    max_steps: int,
) -> int:
    """No clock may be old in the given `step`, or later."""
    reward, length, ratio, regen, steps = 0.0, 0.0, 1.0, -1, 0
    x, left, wait = np.uint64(start), goal.horizon, 0.0
    goes_on = goal.goes_on[x] or goal.after_step
    while goes_on and steps <= max_steps:
        slots = net.slots[net.indptr[x] : net.indptr[x + np.uint64(1)]]
        state, fired, wait = _race(net, slots, state, clocks, step + steps, wait)
        if fired < 0 or wait > left + _TIE * goal.horizon:
            fired, wait = -1, max(left, 0.0) if left < math.inf else 0.0
        elif slots[np.uint64(fired)].is_constant:
            fired = _break_tie(slots, clocks, fired, wait)
        if net.is_weighed:
            ratio *= _weigh(net, slots, clocks, fired, wait)
        stay = wait * (1.0 if goal.product else ratio)
        reward, length, left = reward + goal.rate[x] * stay, length + stay, left - wait
        if fired < 0:
            break
        slot = slots[np.uint64(fired)]
        route, clocks[slot.event].step = slot.route, 0
        if slot.routes > 1:
            state, route = pick(state, net.probs, route, route + slot.routes)
        x = net.targets[np.uint64(route)]
        ratio, steps = ratio * net.ratios[np.uint64(route)], steps + 1
        goes_on = goal.goes_on[x] and ratio > 0
        if (goal.regens[x] >= 0 or goal.renewals.size) and _renews(net, x, clocks, step + steps):
            regen = goal.regens[x]
            goes_on = goes_on and regen < 0
            if goal.renewals.size:
                goal.renewals[x] += 1
    scale = ratio if goal.product else 1.0
    out[REWARD], out[LENGTH] = reward * scale + goal.final[x] * ratio, length * scale
    out[RATIO], out[REGEN] = ratio, regen
    return steps


@inline
def _race(
    net: Events, slots: Records, state: Word, clocks: Records, step: int, passed: float
) -> tuple[Word, int, float]:
    """Age the old clocks by the time that has `passed`, and draw the new ones. Return the slot that
    runs out first, or -1; and when."""
    fired, wait = -1, math.inf
    for s in range(slots.size):
        slot, clock = slots[s], clocks[slots[s].event]
        if clock.step != step or slot.restarts:
            state = _set_clock(net, slot, clock, state)
        else:
            clock.age = _aged(clock, passed)
        clock.step, clock.speed = step + 1, slot.speed
        due = (clock.life - clock.age) * slot.pace
        fired += (s - fired) * (due < wait)
        wait = due if due < wait else wait
    return state, fired, wait


@inline
def _aged(clock: Any, wait: float) -> float:
    age = clock.age + clock.speed * wait
    return float(age if age < clock.life else clock.life)


@inline
def _set_clock(net: Events, slot: Any, clock: Any, state: Word) -> Word:
    """A proposed time is drawn one use ahead, so that the race need not wait for it. One that
    is left over has not been looked at, and serves the next path."""
    clock.age, clock.share, clock.log, clock.mixed = 0.0, slot.share, 0.0, 1.0
    if slot.share > 0:
        state, u = uniform(state)
        if u < slot.share:
            state, clock.life = draw(state, net.tables, slot.own)
            return state
    if not clock.spare:
        state, clock.spare = draw(state, net.tables, slot.proposed)
    clock.life = clock.spare
    state, clock.spare = draw(state, net.tables, slot.proposed)
    return state


@inline
def _break_tie(slots: Records, clocks: Records, fired: int, wait: float) -> int:
    """The first constant clock that runs out with the one that has `fired`, but for rounding."""
    length = clocks[slots[fired].event].life * slots[fired].pace
    for s in range(slots.size):
        slot, clock = slots[s], clocks[slots[s].event]
        if slot.is_constant and slot.speed:
            late = (clock.life - clock.age) * slot.pace - wait
            if late <= _TIE * max(clock.life * slot.pace, length):
                clock.age, fired = max(clock.life - wait * slot.speed, 0.0), min(fired, s)
    return fired


@inline
def _weigh(net: Events, slots: Records, clocks: Records, fired: int, wait: float) -> float:
    """The likelihood ratio of what the `wait` shows of the clocks."""
    factor, rise = 1.0, 0.0
    for s in range(slots.size):
        slot, clock = slots[s], clocks[slots[s].event]
        if clock.share != UNWEIGHED and ((s == fired) | (slot.speed * wait > 0)):
            log = value(net.tables, slot.ratios + (s == fired), _aged(clock, wait))
            if log > IMPOSSIBLE - 1:
                return 0.0
            if clock.share:
                mixed = clock.share + (1 - clock.share) * math.exp(log)
                factor, clock.mixed = factor * clock.mixed / mixed, mixed
            else:
                rise, clock.log = rise + clock.log - log, log
    return factor * math.exp(rise) if rise else factor


@inline
def _renews(net: Events, x: Word, clocks: Records, step: int) -> bool:
    for s in range(net.indptr[x], net.indptr[x + np.uint64(1)]):
        if clocks[net.slots[s].event].step == step and not net.slots[s].forgets:
            return False
    return True


Net = Events  # as in released pickles
