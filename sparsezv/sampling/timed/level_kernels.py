"""The compiled steps of `levels`: one level of the backward recursions, and one of the paths."""

from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.types import Floats, Ints, Mask

from ..streams import invert, stream, uniform


class Edges(NamedTuple):
    """As in `Task`. The last two nodes are its start and its sink."""

    indptr: Ints
    indices: Ints
    mass: Floats
    reward: Floats
    earned: Floats
    live: Mask


class Choice(NamedTuple):
    """The kernel of one level."""

    prob: Floats  # of each edge, if the stage goes on
    stop: float  # the chain's own probabilities that the stage ends here or goes on
    stay: float
    stops: Floats  # the sampler's, for each state; empty if they are the chain's
    stays: Floats


class Paths(NamedTuple):
    stream: Ints
    state: Ints  # the sink, once the path has ended
    weight: Floats
    total: Floats
    # For paths in groups; empty if they are independent:
    used: Ints  # how many numbers each has drawn
    clock: Floats  # one number that decides when the stage ends
    points: Ints  # the first numbers, as words
    mirrored: bool  # each odd path draws the complements of the path before it


class Offsets(NamedTuple):
    """A control at one level. From what each choice brings is taken its weight times a guess, and
    `paid` times its reward; the `mean` of that is given back. Without a control, all are empty."""

    paid: float
    ahead: Floats  # the guess for each node, at the next level
    ending: Floats  # if the stage ends
    mean: Floats


@inline
def _going_on(edges: Edges, x: int, ahead: Floats) -> float:
    total = 0.0
    for e in range(edges.indptr[x], edges.indptr[x + 1]):
        total += edges.mass[e] * (abs(edges.reward[e]) + ahead[edges.indices[e]])
    return total


@kernel
def sizes(edges: Edges, stop: float, stay: float, ahead: Floats, after: Floats) -> Floats:
    """The values at a level, with every reward taken as positive."""
    here = np.zeros(ahead.size)
    for x in range(ahead.size - 2):
        if edges.live[x]:
            size = stop * after[x] + stay * (abs(edges.earned[x]) + _going_on(edges, x, ahead))
            here[x] = size if size > 1e-305 else 0.0
    return here


@kernel
def guided(
    edges: Edges, own: Floats, stop: float, stay: float, ahead: Floats, after: Floats
) -> Choice:
    """Every choice in proportion to what it earns."""
    prob, stops, stays = own.copy(), np.full(ahead.size, stop), np.full(ahead.size, stay)
    for x in range(ahead.size - 2):
        total = _going_on(edges, x, ahead)
        for e in range(edges.indptr[x], edges.indptr[x + 1] if total > 0 else 0):
            prob[e] = edges.mass[e] * (abs(edges.reward[e]) + ahead[edges.indices[e]]) / total
        ending, going = stop * after[x], stay * (abs(edges.earned[x]) + total)
        if ending + going > 0:
            stops[x], stays[x] = ending / (ending + going), going / (ending + going)
    return Choice(prob, stop, stay, stops, stays)


@inline
def _odds(choice: Choice, x: int) -> tuple[float, float]:
    return (choice.stops[x], choice.stays[x]) if choice.stops.size else (choice.stop, choice.stay)


@kernel
def centred(edges: Edges, choice: Choice, paid: float, ahead: Floats, ending: Floats) -> Offsets:
    mean = np.zeros(ahead.size)
    for x in range(ahead.size - 2):
        (stop, stay), going = _odds(choice, x), paid * edges.earned[x]
        for e in range(edges.indptr[x], edges.indptr[x + 1]):
            if choice.prob[e] > 0.0:
                going += edges.mass[e] * (paid * edges.reward[e] + ahead[edges.indices[e]])
        mean[x] = (stop > 0.0) * choice.stop * ending[x] + (stay > 0.0) * choice.stay * going
    return Offsets(paid, ahead, ending, mean)


@inline
def mix(
    prob: Floats, reward: Floats, weight: Floats, later: Floats, count: int, result: Floats
) -> None:
    """The mean and central moments of ``reward + weight * V``, over `count` cases.

    Row ``i`` of `later` holds those of ``V`` in case ``i``.
    """
    likeliest, shift = 0, 0.0
    for i in range(count):
        likeliest = i if prob[i] > prob[likeliest] else likeliest
    base = reward[likeliest] + weight[likeliest] * later[likeliest, 0]
    for i in range(count):
        shift += prob[i] * (reward[i] + weight[i] * later[i, 0] - base)
    result[0] = base + shift
    for i in range(count):
        w, d = weight[i], reward[i] + weight[i] * later[i, 0] - base - shift
        p, second = prob[i], w * (w * later[i, 1])
        result[1] += p * d * d + p * second
        if result.size > 2:
            third = w * (w * (w * later[i, 2]))
            result[2] += p * d * d * d + 3 * p * d * second + p * third
            result[3] += p * d * d * d * d + 6 * p * d * d * second + 4 * p * d * third
            result[3] += p * w * (w * (w * (w * later[i, 3])))


@kernel
def mixture(prob: Floats, reward: Floats, weight: Floats, later: Floats) -> Floats:
    result = np.zeros(later.shape[1])
    mix(prob, reward, weight, later, prob.size, result)
    return result


@kernel
def moments(
    edges: Edges, choice: Choice, offsets: Offsets, ahead: Floats, after: Floats, unit: float,
    counting: bool,
) -> Floats:  # fmt: skip
    """One level back, for the value in the given unit, or if `counting` for the number of steps."""
    here, cases = np.zeros_like(ahead), 1 + np.max(edges.indptr[1:] - edges.indptr[:-1])
    prob, reward, weight = np.empty(cases), np.empty(cases), np.empty(cases)
    later = np.empty((cases, ahead.shape[1]))
    for x in range(ahead.shape[0] - 2):
        if not edges.live[x]:
            continue
        (stop, stay), count = _odds(choice, x), 0
        for e in range(edges.indptr[x] - 1, edges.indptr[x + 1]):
            ending = e < edges.indptr[x]
            prob[count] = stop if ending else stay * choice.prob[e]
            if prob[count] < 1e-290:
                continue
            if counting:
                reward[count], weight[count] = 1.0 - ending, 1.0
            elif ending:
                reward[count], weight[count] = 0.0, choice.stop / stop
            else:
                weight[count] = choice.stay * edges.mass[e] / prob[count]
                reward[count] = unit * (
                    choice.stay / stay * edges.earned[x] + weight[count] * edges.reward[e]
                )
            if offsets.mean.size and not counting:
                guess = offsets.ending[x] if ending else offsets.ahead[edges.indices[e]]
                reward[count] *= 1 - offsets.paid
                reward[count] += unit * (offsets.mean[x] - weight[count] * guess)
            for j in range(ahead.shape[1]):
                later[count, j] = after[x, j] if ending else ahead[edges.indices[e], j]
            count += 1
        mix(prob, reward, weight, later, count, here[x])
    return here


@inline
def _number(paths: Paths, i: int) -> float:
    paths.stream[i], u = uniform(paths.stream[i])
    if paths.used.size:
        if paths.used[i] < paths.points.shape[1]:
            u = min(paths.points[i, paths.used[i]] * 2.0**-64 + u * 2.0**-32, 1 - 2.0**-53)
        paths.used[i] += 1
    return 1 - u if paths.mirrored and i % 2 else u


@kernel
def start(
    paths: Paths, key: int, first: int, states: Ints, prob: Floats, weights: Floats,
    rewards: Floats,
) -> None:  # fmt: skip
    cumulative = np.cumsum(prob)
    for i in range(paths.state.size):
        paths.stream[i], j = stream(key, (first + i) // 2 if paths.mirrored else first + i), 0
        if states.size > 1 or not paths.used.size:
            j = min(
                np.searchsorted(cumulative, _number(paths, i) * cumulative[-1]), states.size - 1
            )
        paths.state[i], paths.weight[i], paths.total[i] = states[j], weights[j], rewards[j]


@kernel
def enter(paths: Paths, fixed: Floats, live: Mask, is_random: bool) -> Ints:
    """Paths in stopping states earn their values and end. Return the others."""
    for i, x in enumerate(paths.state):
        if x < fixed.size and not live[x]:
            paths.total[i] += paths.weight[i] * fixed[x]
            paths.state[i] = live.size - 1
        if paths.clock.size:
            paths.clock[i] = _number(paths, i) if is_random else 0.5
    return np.flatnonzero(paths.state < fixed.size)


@kernel
def move(
    edges: Edges, choice: Choice, offsets: Offsets, paths: Paths, moving: Ints
) -> tuple[Ints, int]:
    """One level for the `moving` paths. Return those still in the stage, and the steps taken."""
    kept = steps = 0
    for i in moving:
        x, u = paths.state[i], paths.clock[i] if paths.clock.size else _number(paths, i)
        stop, stay = _odds(choice, x)
        if offsets.mean.size:
            paths.total[i] += paths.weight[i] * offsets.mean[x]
        if u < stop or stay == 0.0:
            paths.weight[i] *= choice.stop / stop
            if offsets.mean.size:
                paths.total[i] -= paths.weight[i] * offsets.ending[x]
            continue
        if paths.clock.size:
            paths.clock[i] = (u - stop) / stay  # uniform again
        e = invert(_number(paths, i), choice.prob, edges.indptr[x], edges.indptr[x + 1])
        weight = paths.weight[i] * choice.stay / stay
        paths.weight[i] = weight * edges.mass[e] / choice.prob[e]
        brought = weight * edges.earned[x] + paths.weight[i] * edges.reward[e]
        if offsets.mean.size:
            brought -= offsets.paid * brought + paths.weight[i] * offsets.ahead[edges.indices[e]]
        paths.total[i] += brought
        steps += 1
        if edges.live[edges.indices[e]]:
            paths.state[i], moving[kept] = edges.indices[e], i
            kept += 1
        else:
            paths.state[i] = edges.live.size - 1
    return moving[:kept], steps
