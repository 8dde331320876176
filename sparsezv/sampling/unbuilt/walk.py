"""Paths of a model that is not built, under a defensive mixture of kernels or with splitting.

A *term* estimates one sum: what a path earns from its origin until it regenerates or stops.

**Steering.** With ``p`` the probability of a move and ``v`` the guess of the value after it,
several kernels are mixed: the chain's own, ``p v``, and flatter ones. Each kernel's share follows
how well it has foreseen the path so far, as in Bayes' rule. So the likelihood ratio of a whole path
exceeds that under the best kernel by no more than that kernel's first share allows, however long
the path is. A little flows back at each step (fixed share), so that a path can change kernels.

That flow drains the share of the chain's own kernel. So a share of whole paths, the *defence*, may
be left unsteered, and no likelihood ratio then exceeds one over that share (Hesterberg).

**Splitting** is RESTART (Villen-Altamirano), with the chain's own kernel. A path's weight is one
over its importance, which is 1 at the origin. A move that raises the importance from ``a`` to ``b``
starts ``b / a - 1`` copies on average. Each has a threshold, uniform between ``a`` and ``b``, below
which it ends. The thresholds of the paths in a state are so spread evenly from 0 to its importance,
which makes the sum unbiased.

Loops are passed over, and an untimed stay counts as its mean. A timed stay is drawn. When steered,
it earns its conditional mean, its rate is raised and it is forced to end in time.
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
#: What a term earns: `FINAL` is the rate at the time bound.
NOTHING, RATE, TIME, FINAL = range(4)
#: The outcomes of a walk, beside the obstacles of `moves`.
ENDED, RENEWED, STUCK, TOO_LONG, BAD_VALUE = 0, 1, -4, -5, -6
#: What a term's function computes for a state. There is a bin for each row of `Term.importance`.
IS_TARGET, IS_AVOIDED, EARNS, GUESS, BIN = range(5)
MAX_LEVELS, BINS = 6, 257  # level functions, and the bins of each: bound the work of a step

NO_PATH = -1.0  # the target cannot be reached from here, so the state counts as avoided
KERNELS = 7  # own, guided, four flatter ones, and one that favours what is rare
_MAX_COPIES, _MAX_WAITING = 2000, 16384  # of one split, and splits on the stack: bound the memory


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
    importance: Floats  # if any, by level function and bin: takes the place of guesses in splitting
    defence: float = 0.0
    squared: bool = False  # whether the square of the rate is earned


class Model(NamedTuple):
    machine: Machine
    table: Table
    starts: Ints
    regen: Ints  # one key, or none
    after_step: bool
    horizon: float
    extra_rate: float  # added to the rate of a steered stay
    spacing: int  # within a time bound, one cycle in so many is steered
    shortest: float  # the least mean length of a stay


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
    waiting: Ints  # splits: the key, the time, `a`, `b`, the path's own threshold, and the copies
    visits: Floats  # their weight and their number, by level function and bin


def work_for(machine: Machine, room: int) -> Work:
    size, seen = room + machine.branches, np.empty((BIN + MAX_LEVELS, room + machine.branches))
    records, spare = (np.empty((x, machine.width), np.int64) for x in (size, machine.branches))
    here, unknown = (np.empty((x, machine.words), np.int64) for x in (1, size))
    places = np.array([row.ctypes.data for row in seen], np.int64)
    mixing = np.empty((size, KERNELS)), np.empty(size), np.empty(KERNELS), np.empty(KERNELS)
    waiting = np.empty((_MAX_WAITING, machine.words + 5), np.int64)
    visits = np.zeros((2, MAX_LEVELS, BINS))
    return Work(here, records, spare, *mixing, seen, places, unknown, waiting, visits)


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
def _binned(term: Term, work: Work, weight: float) -> float:
    """The greatest importance that a level function gives the state. Count a visit of `weight`."""
    greatest = 0.0
    for j in range(len(term.importance)):
        level = work.seen[BIN + j, 0]
        k = int64(min(level, BINS - 1.0)) if level > 0.0 else 0
        work.visits[0, j, k] += weight
        work.visits[1, j, k] += weight > 0.0
        greatest = max(greatest, term.importance[j, k])
    return greatest


@inline
def _leaving_rate(model: Model, q: float, loop: float) -> float:
    """In discrete time, a stay is rounded up from an exponential one of this rate."""
    if not model.machine.discrete:
        return q
    return -math.log(max(loop, 1e-320)) if loop < 0.5 else -math.log1p(-q)


@inline
def _stay(
    model: Model, term: Term, state: Word, rate: float, left: float, steered: bool, drawn_so: bool
) -> tuple[Word, float, float]:
    """The length of a stay, and if it is `steered` its likelihood ratio; but it follows the chain's
    own distribution unless `drawn_so`.

    What counts only at the time bound may have to begin just before it. So the time left after a
    slow stay is then often log-uniform."""
    state, u = uniform(state)
    if not steered:
        return state, -math.log1p(-u) / rate, 1.0
    raised, near = rate + model.extra_rate, model.shortest
    in_time, span = -math.expm1(-raised * left), math.log1p(left / near)
    is_slow = term.earns == FINAL and rate * near < 0.1 and left > 4 * near
    late = 0.5 / (1 + rate * left) if is_slow else 0.0
    if not drawn_so:
        time = -math.log1p(-u) / rate
    elif u < late:
        time = max(left - near * math.expm1(u / late * span), 0.0)
    else:
        time = min(-math.log1p(-(u - late) / (1 - late) * in_time) / raised, left)
    if time > left or in_time == 0.0:
        return state, math.inf, 1.0
    density = (1 - late) * raised / in_time * math.exp(-model.extra_rate * time)
    if is_slow:
        density += late * math.exp(min(rate * time, 600.0)) / (left - time + near) / span
    return state, time, rate / density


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
    # `own` is the probability that the path is one of the defence, given its moves so far.
    own, threshold, resumed = term.defence * (steering == GUIDED), 1.0, False
    if own > 0.0 or steering == SPLIT:
        state, threshold = uniform(state)
    defends = threshold < own
    while steps <= limit:
        outcome, forced = ENDED, first and model.after_step and steps == 0
        if call(term.observe, address(work.here, 0), 1, address(work.places, 0)) >= 0:
            return state, BAD_VALUE, steps, now, total
        guess, rate = _observed(term, work, 0), work.seen[EARNS, 0]
        binned = _binned(term, work, weight * (not resumed))
        if not forced and (work.seen[IS_TARGET, 0] or work.seen[IS_AVOIDED, 0]):
            total, weight = total + weight * guess, 0.0
        elif steps and _same(work.here, 0, model.regen):
            outcome, weight = RENEWED, 0.0
        elif steering == SPLIT or (steering == GUIDED and steps):
            known = find(model.table, work.here, 0)[0] if term.values.size else -1
            guess = term.values[known] if known >= 0 else guess
            if guess == NO_PATH and known >= 0:
                total, weight = total + weight * term.on_avoided, 0.0
            elif steering == SPLIT and (steps or binned) and not resumed:
                usual, a = usual or binned or guess, 1 / weight
                b = max(binned / usual, 1.0) if binned else guess / usual if guess else a
                b, copies = min(b, _MAX_COPIES * a), 0
                if b > a:
                    state, u = uniform(state)
                    copies = int64(b / a - 1 + u)
                weight = 1 / b if b > threshold else 0.0
                if copies and waiting == _MAX_WAITING:
                    break
                if copies:  # they go first, which keeps the stack short
                    _copy(work.here, 0, 0, work.waiting, waiting, words)
                    for k, x in enumerate((now, a, b, threshold)):
                        work.waiting[waiting, words + k] = bits(x)
                    work.waiting[waiting, words + 4], waiting, weight = copies, waiting + 1, 0.0
            elif steering == GUIDED:
                # Russian roulette for a path with little left to add, but only a few times, as the
                # guess may be wrong; and for a long one that has strayed far. It spares a path
                # that is as likely as not to be of the defence.
                kept = 1.0
                if weight * guess < 0.03 * size and spared < 16:
                    kept = 0.25
                elif steps >= 64 and steps & (steps - 1) == 0 and weight * guess < 1e-3 * usual:
                    kept = 0.5
                if kept < 1.0 and own < 0.5:
                    state, u = uniform(state)
                    weight = weight / kept if u + kept >= 1.0 else 0.0
                    spared *= 4 if kept == 0.25 else 1
        resumed = False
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
            earned, left = rate * rate if term.squared else rate, model.horizon - now
            if q == 0.0 and forced:
                steps += 1
                continue
            if q == 0.0:
                if term.on_avoided != term.on_avoided:
                    return state, STUCK, steps, now, total
                lasting = 1.0 if term.earns == FINAL else left if term.earns == RATE else 0.0
                total, weight = total + weight * (term.on_avoided + earned * lasting), 0.0
            elif left == math.inf or instant:
                total, size = total + weight * earned / q, size + weight * abs(rate) / q
            else:
                leaving = _leaving_rate(model, q, loop)
                steered = steering != OWN and steering != SPLIT
                steered &= size <= weight * guess * (steering == GUIDED)
                if machine.discrete and loop == 0.0:
                    stay, ratio, steered = 1.0, 1.0, False
                else:
                    state, stay, ratio = _stay(
                        model, term, state, leaving, left, steered, not defends
                    )
                    stay = max(np.ceil(stay), 1.0) if machine.discrete else stay
                spent, outlasts = min(stay, left), 1.0 * (stay > left)
                if steered and earned:
                    spent, outlasts = -math.expm1(-leaving * left) / q, math.exp(-leaving * left)
                total += weight * earned * (outlasts if term.earns == FINAL else spent)
                size += weight * abs(rate) * spent
                ratio /= own * ratio + 1 - own
                weight, own, now = weight * ratio * (stay <= left), own * ratio, now + stay
            if weight > 0.0:
                if steering == GUIDED:
                    if _guess_all(model, term, work, count):
                        return state, BAD_VALUE, steps, now, total
                    for e in range(count if steps == 0 else 0):
                        usual += real(records[e, WEIGHT]) / q * work.probs[e]
                    _mix(work, count, q, min(size / weight, 1e300))
                elif steering in (BALANCED, PROPORTIONAL) and size == 0.0:
                    _bias(term, work, count)
                else:
                    for e in range(count):
                        work.probs[e] = real(records[e, WEIGHT]) / q
                for e in range(count if defends else 0):
                    work.seen[GUESS, e] = real(records[e, WEIGHT]) / q
                state, e = pick(state, work.seen[GUESS] if defends else work.probs, 0, count)
                p = real(records[e, WEIGHT]) / q
                ratio = p / (own * p + (1 - own) * work.probs[e])
                weight, own, steps = weight * ratio, min(own * ratio, 1.0), steps + 1
                if steering == GUIDED and 0.0 < work.probs[e] < 0.9999:
                    _learn(term, work, e, choices)
                    choices += 1
                _copy(records, e, machine.width - words, work.here, 0, words)
                continue
        if not waiting:
            return state, outcome, steps, now, total
        top = waiting - 1
        _copy(work.waiting, top, 0, work.here, 0, words)
        a, b = real(work.waiting[top, words + 1]), real(work.waiting[top, words + 2])
        weight, now, resumed = 1 / b, real(work.waiting[top, words]), True
        if work.waiting[top, words + 4]:
            state, u = uniform(state)
            threshold = a + u * (b - a)
            work.waiting[top, words + 4] -= 1
        else:
            threshold, waiting = real(work.waiting[top, words + 3]), top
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
        # for one in `spacing` of the others, a steered one estimates what is earned there. For
        # the rate at the time bound, the spacing shrinks with the time that is left.
        follows = timed and term.steering != OWN and len(model.regen) > 0
        cycle, chosen, outcome, steered = 0, int64(u * model.spacing), RENEWED, True
        spacing = 1.0
        while outcome == RENEWED:
            _copy(origins, origin, 0, work.here, 0, words)
            steering = term.steering if steered else OWN
            state, outcome, taken, time, found = _walk(
                model, term, work, state, now, steering, cycle == 0 and not from_regen, end - steps
            )
            steps += taken
            if outcome < 0:
                return i, steps, outcome
            total += found * steered * spacing
            if follows and steered:
                outcome, steered = RENEWED, False
            elif timed:
                origins, origin, now, cycle = model.regen, 0, time, cycle + 1
                steered = not follows or cycle % model.spacing == chosen
                spacing = model.spacing if follows else 1.0
                if follows and term.earns == FINAL:
                    state, u = uniform(state)
                    spacing = max(spacing * (1 - now / model.horizon), 1.0)
                    steered = u * spacing < 1.0
            else:
                break
        sums[i], i = total, i + 1
    return i, steps, 0
