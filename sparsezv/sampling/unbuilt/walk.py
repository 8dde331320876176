"""Paths of a model that is not built, under a defensive mixture of kernels or with splitting.

A *term* estimates one sum: what a path earns from its origin until it regenerates or stops.

**Steering.** With ``p`` the probability of a move and ``v`` the guess of the value after it,
several kernels are mixed: the chain's own, ``p v``, and flatter ones. Each kernel's share follows
how well it has foreseen the path so far, as in Bayes' rule. So the likelihood ratio of a whole path
exceeds that under the best kernel by no more than that kernel's first share allows, however long
the path is. A little flows back at each step (fixed share), so that a path can change kernels.

**Splitting** uses the chain's own kernel. A path is split, or killed by Russian roulette, so that
its weight times its guess stays near what it was at the origin.

Loops are passed over, and an untimed stay counts as its mean. A timed stay is drawn; when steered,
its rate is raised and it is forced to end in time.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.types import Floats, Ints
from sparsezv.sampling.experiment import SLICE
from sparsezv.sampling.streams import Word, pick, stream, uniform
from sparsezv.statespace.compiler import CHOICE, FAILURE, REWARDS, TAG, WEIGHT, Machine
from sparsezv.statespace.moves import bits, moves, real
from sparsezv.statespace.native import address, call
from sparsezv.statespace.numbering import Table, find

OWN, GUIDED, BALANCED, PROPORTIONAL, SPLIT = range(5)
NOTHING, RATE, TIME = range(3)
#: The outcomes of a walk, beside the obstacles of `moves`.
ENDED, RENEWED, STUCK, TOO_LONG, BAD_VALUE = 0, 1, -4, -5, -6
#: What a term's function computes for a state.
IS_TARGET, IS_AVOIDED, EARNS, GUESS = range(4)

NO_PATH = -1.0  # the target cannot be reached from here, so the state counts as avoided
KERNELS = 7  # own, guided, four flatter ones, and one that favours what is rare
_MAX_COPIES, _MAX_WAITING = 2000, 4096  # of one split, and splits on the stack: bound the memory


class Term(NamedTuple):
    observe: int  # the address of a function of `Columns`
    on_target: float
    on_avoided: float  # and at a dead end; NaN if that is an error
    earns: int
    steering: int
    bias: float
    shares: Floats  # of the kernels, at first
    values: Floats  # by number in the table: better guesses than the function's, or `NO_PATH`
    levels: Floats  # if any, the function gives a level, and these are where guesses change
    guesses: Floats


class Model(NamedTuple):
    machine: Machine
    table: Table
    starts: Ints
    regen: Ints  # one key, or none
    after_step: bool
    horizon: float
    extra_rate: float  # added to the rate of a steered stay
    spacing: int  # within a time bound, one cycle in so many is steered


class Work(NamedTuple):
    here: Ints  # one key
    records: Ints
    spare: Ints
    by_kernel: Floats  # a row for each move
    probs: Floats
    sums: Floats
    shares: Floats
    seen: Floats  # a row for each thing observed, a column for each move
    places: Ints  # the addresses of those rows
    unknown: Ints  # keys
    waiting: Ints  # split paths: the key, the weight, the time and how many


def work_for(machine: Machine, room: int) -> Work:
    size, seen = room + machine.branches, np.empty((GUESS + 1, room + machine.branches))
    records, spare = (np.empty((x, machine.width), np.int64) for x in (size, machine.branches))
    here, unknown = (np.empty((x, machine.words), np.int64) for x in (1, size))
    places = np.array([row.ctypes.data for row in seen], np.int64)
    mixing = np.empty((size, KERNELS)), np.empty(size), np.empty(KERNELS), np.empty(KERNELS)
    waiting = np.empty((_MAX_WAITING, machine.words + 3), np.int64)
    return Work(here, records, spare, *mixing, seen, places, unknown, waiting)


@inline
def _same(keys: Ints, row: int, key: Ints) -> bool:
    """Whether a row ends in the one key of `key`."""
    if len(key) == 0:
        return False
    words, same = key.shape[1], True
    for j in range(words):
        same &= keys[row, keys.shape[1] - words + j] == key[0, j]
    return same


@inline
def _copy(source: Ints, row: int, first: int, goal: Ints, to: int, words: int) -> None:
    for j in range(words):
        goal[to, j] = source[row, first + j]


@inline
def _observed(term: Term, work: Work, i: int) -> float:
    """The value of a state that has stopped, or else the guess."""
    if work.seen[IS_TARGET, i]:
        return term.on_target
    if work.seen[IS_AVOIDED, i]:
        return term.on_avoided
    if not term.levels.size:
        return float(work.seen[GUESS, i])
    low, high = 0, term.levels.size
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if term.levels[middle] <= work.seen[GUESS, i] else (low, middle)
    return float(term.guesses[low])


@inline
def _guess_all(model: Model, term: Term, work: Work, count: int) -> bool:
    """Put the guess after each move in `probs`. Return whether a state has a fault."""
    words, unknown = model.machine.words, 0
    for e in range(count):
        known = find(model.table, work.records, e)[0] if term.values.size else -1
        work.probs[e] = term.values[known] if known >= 0 else -1.0
        if known >= 0 and term.values[known] == NO_PATH:
            work.probs[e] = term.on_avoided
        if _same(work.records, e, model.regen):
            work.probs[e] = 0.0
        if work.probs[e] < 0.0:
            _copy(work.records, e, model.machine.width - words, work.unknown, unknown, words)
            unknown += 1
    fault = call(term.observe, address(work.unknown, 0), unknown, address(work.places, 0))
    if fault >= 0:
        _copy(work.unknown, fault, 0, work.here, 0, words)
        return True
    for e in range(count - 1, -1, -1):
        if work.probs[e] < 0.0:
            unknown -= 1
            work.probs[e] = max(_observed(term, work, unknown), 0.0)
    return False


@inline
def _mix(work: Work, count: int, q: float, gathered: float) -> None:
    """Turn guesses into the mixture's probabilities. What is `gathered` counts on every move."""
    greatest, by_kernel, sums = 1e-300, work.by_kernel, work.sums
    for e in range(count):
        greatest = max(greatest, work.probs[e] + gathered)
    for k in range(KERNELS):
        sums[k] = 0.0
    for e in range(count):
        p, v = real(work.records[e, WEIGHT]) / q, (work.probs[e] + gathered) / greatest
        root = math.sqrt(p * v)
        by_kernel[e, 0], by_kernel[e, 1], by_kernel[e, 2] = p, p * v, root * math.sqrt(p)
        by_kernel[e, 3], by_kernel[e, 4], by_kernel[e, 5] = root, math.sqrt(root), root > 0.0
        by_kernel[e, 6] = by_kernel[e, 4] / math.sqrt(p * math.sqrt(p)) if root > 0.0 else 0.0
        for k in range(KERNELS):
            sums[k] += by_kernel[e, k]
    for k in range(KERNELS):
        sums[k] = work.shares[k] / sums[k] if sums[k] > 1e-300 else 0.0
    total = 0.0
    for e in range(count):
        work.probs[e] = 0.0
        for k in range(KERNELS):
            work.probs[e] += by_kernel[e, k] * sums[k]
        total += work.probs[e]
    for e in range(count):
        work.probs[e] /= total


@inline
def _learn(term: Term, work: Work, e: int, step: int) -> None:
    total, back = 0.0, 1.0 / (step + 8)
    for k in range(KERNELS):
        work.shares[k] = work.by_kernel[e, k] * work.sums[k]
        total += work.shares[k]
    for k in range(KERNELS):
        work.shares[k] = (1 - back) * work.shares[k] / total + back * term.shares[k]


@inline
def _bias(term: Term, work: Work, count: int) -> None:
    up = down = 0.0
    for e in range(count):
        failure, rate = work.records[e, TAG] & FAILURE, real(work.records[e, WEIGHT])
        work.probs[e] = 1.0 if failure and rate > 0.0 and term.steering == BALANCED else rate
        up, down = up + work.probs[e] * failure, down + work.probs[e] * (not failure)
    bias = term.bias if up and down else 1.0 * (up > 0)
    for e in range(count):
        if work.probs[e]:
            work.probs[e] *= bias / up if work.records[e, TAG] & FAILURE else (1 - bias) / down


@inline
def _stay(
    model: Model, state: Word, q: float, loop: float, left: float, steered: bool
) -> tuple[Word, float, float]:
    """The length of a stay, and its likelihood ratio. In discrete time it is rounded up from an
    exponential one."""
    discrete = model.machine.discrete
    if discrete and (loop == 0.0 or left < 1.0):
        return state, 1.0, 1.0
    rate = q if not discrete else -math.log(loop) if loop < 0.5 else -math.log1p(-q)
    state, u = uniform(state)
    drawn = rate + model.extra_rate * steered
    in_time = -math.expm1(-drawn * left) if steered else 1.0
    time = -math.log1p(-u * in_time) / drawn
    ratio = in_time * rate / drawn * math.exp((drawn - rate) * time)
    time = max(np.ceil(time), 1.0) if discrete else time
    return state, min(time, left) if steered else time, ratio


@inline
def _walk(
    model: Model,
    term: Term,
    work: Work,
    state: Word,
    now: float,
    steering: int,
    first: bool,
    limit: int,
) -> tuple[Word, int, int, float, float]:
    """From the key in `work.here`; if `first`, the measure's own first step is taken. Return the
    stream, the outcome, the steps, the time at the end, and the weighted sum."""
    machine, records, words = model.machine, work.records, model.machine.words
    weight, total, size, usual, spared = 1.0, 0.0, 0.0, 0.0, 1.0
    steps = choices = waiting = 0
    for k in range(KERNELS):
        work.shares[k] = term.shares[k]
    while steps <= limit:
        outcome, forced = ENDED, first and model.after_step and steps == 0
        if call(term.observe, address(work.here, 0), 1, address(work.places, 0)) >= 0:
            return state, BAD_VALUE, steps, now, total
        guess, rate = _observed(term, work, 0), work.seen[EARNS, 0]
        if not forced and (work.seen[IS_TARGET, 0] or work.seen[IS_AVOIDED, 0]):
            total, weight = total + weight * guess, 0.0
        elif steps and _same(work.here, 0, model.regen):
            outcome, weight = RENEWED, 0.0
        elif steering == SPLIT or (steering == GUIDED and steps):
            known = find(model.table, work.here, 0)[0] if term.values.size else -1
            guess = term.values[known] if known >= 0 else guess
            copies = 1.0
            if guess == NO_PATH and known >= 0:
                total, weight = total + weight * term.on_avoided, 0.0
            elif steering == SPLIT and steps:
                usual = usual or guess
                copies = weight * guess / usual if guess else 1.0
                copies = (
                    1.0 if 0.5 < copies < 2 or waiting == _MAX_WAITING else min(copies, _MAX_COPIES)
                )
            elif steering == GUIDED:
                # Russian roulette for a path with little left to add, but only a few times, as the
                # guess may be wrong; and for a long one that has strayed far.
                if weight * guess < 0.03 * size and spared < 16:
                    copies, spared = 0.25, 4 * spared
                elif steps >= 64 and steps & (steps - 1) == 0 and weight * guess < 1e-3 * usual:
                    copies = 0.5
            if copies != 1.0:
                state, u = uniform(state)
                count = int64(copies + u)
                weight = weight / copies if count else 0.0
                if count > 1:
                    _copy(work.here, 0, 0, work.waiting, waiting, words)
                    work.waiting[waiting, words] = bits(weight)
                    work.waiting[waiting, words + 1] = bits(now)
                    work.waiting[waiting, words + 2], waiting = count - 1, waiting + 1
        if weight > 0.0:
            count = moves(machine, address(work.here, 0), records, 0, work.spare, True)
            if count < 0:
                return state, count, steps, now, total
            instant = count > 0 and records[0, TAG] & CHOICE != 0 and not machine.discrete
            q = loop = 0.0
            rate = 0.0 if instant or term.earns == NOTHING else 1.0 if term.earns == TIME else rate
            for e in range(count):
                move = real(records[e, WEIGHT])
                if term.earns == RATE and machine.width - words > REWARDS:
                    rate += move * real(records[e, REWARDS])
                if not forced and _same(records, e, work.here):
                    loop, move, records[e, WEIGHT] = loop + move, 0.0, 0
                q += move
            if q == 0.0 and forced:
                steps += 1
                continue
            if q == 0.0:
                if term.on_avoided != term.on_avoided:
                    return state, STUCK, steps, now, total
                total, weight = total + weight * term.on_avoided, 0.0
            elif model.horizon == math.inf:
                total, size = total + weight * rate / q, size + weight * abs(rate) / q
            elif not instant:
                steered = steering != OWN and steering != SPLIT
                state, stay, ratio = _stay(model, state, q, loop, model.horizon - now, steered)
                weight, now = weight * ratio * (stay <= model.horizon - now), now + stay
            if weight > 0.0:
                if steering == GUIDED:
                    if _guess_all(model, term, work, count):
                        return state, BAD_VALUE, steps, now, total
                    for e in range(count if steps == 0 else 0):
                        usual += real(records[e, WEIGHT]) / q * work.probs[e]
                    _mix(work, count, q, size / weight)
                elif steering in (BALANCED, PROPORTIONAL) and size == 0.0:
                    _bias(term, work, count)
                else:
                    for e in range(count):
                        work.probs[e] = real(records[e, WEIGHT]) / q
                state, e = pick(state, work.probs, 0, count)
                weight, steps = weight * (real(records[e, WEIGHT]) / q / work.probs[e]), steps + 1
                if steering == GUIDED and work.probs[e] < 0.9999:
                    _learn(term, work, e, choices)
                    choices += 1
                _copy(records, e, machine.width - words, work.here, 0, words)
                continue
        if not waiting:
            return state, outcome, steps, now, total
        top = work.waiting[waiting - 1]
        _copy(work.waiting, waiting - 1, 0, work.here, 0, words)
        weight, now = real(top[words]), real(top[words + 1])
        top[words + 2] -= 1
        waiting -= top[words + 2] == 0
    return state, TOO_LONG, steps, now, total


@kernel
def sample(
    model: Model,
    term: Term,
    from_regen: bool,
    work: Work,
    key: int,
    first: int,
    sums: Floats,
    i: int,
    limit: int,
) -> tuple[int, int, int]:
    """Fill `sums` from entry `i` on, for a slice. Return the next entry, the steps, and the
    obstacle or 0; its state is then in `work.here`."""
    words, steps, timed = model.machine.words, 0, model.horizon < math.inf
    while i < sums.size and steps * (4 + model.machine.branches) < 8 * SLICE:
        state, u = uniform(stream(key, first + i))
        origins = model.regen if from_regen else model.starts
        origin, now, total, end = int64(u * len(origins)), 0.0, 0.0, steps + limit
        state, u = uniform(state)
        # Within a time bound, the chain's own path only says when cycles begin. For the first and
        # for one in `spacing` of the others, a steered one estimates the probability that the
        # target is first met there.
        follows = timed and term.steering != OWN and len(model.regen) > 0
        cycle, chosen, outcome, steered = 0, int64(u * model.spacing), RENEWED, True
        while outcome == RENEWED:
            _copy(origins, origin, 0, work.here, 0, words)
            steering = term.steering if steered else OWN
            state, outcome, taken, time, found = _walk(
                model, term, work, state, now, steering, cycle == 0 and not from_regen, end - steps
            )
            steps += taken
            if outcome < 0:
                return i, steps, outcome
            total += found * steered * (model.spacing if cycle and follows else 1)
            if follows and steered:
                outcome, steered = RENEWED, False
            elif timed:
                origins, origin, now, cycle = model.regen, 0, time, cycle + 1
                steered = not follows or cycle % model.spacing == chosen
            else:
                break
        sums[i], i = total, i + 1
    return i, steps, 0
