"""The compiled steps of `levels`: one level of the backward recursions, and one of the paths."""

from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.types import Floats, Ints, Mask

from ..streams import pick, stream, uniform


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

    chance: Floats  # of each edge, if the stage goes on
    stop: float  # the chain's own chances that the stage ends here or goes on
    stay: float
    stops: Floats  # the sampler's, for each state; empty if they are the chain's
    stays: Floats


class Paths(NamedTuple):
    stream: Ints
    state: Ints  # the sink, once the path has ended
    weight: Floats
    total: Floats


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
    chance, stops, stays = own.copy(), np.full(ahead.size, stop), np.full(ahead.size, stay)
    for x in range(ahead.size - 2):
        total = _going_on(edges, x, ahead)
        for e in range(edges.indptr[x], edges.indptr[x + 1] if total > 0 else 0):
            chance[e] = edges.mass[e] * (abs(edges.reward[e]) + ahead[edges.indices[e]]) / total
        ending, going = stop * after[x], stay * (abs(edges.earned[x]) + total)
        if ending + going > 0:
            stops[x], stays[x] = ending / (ending + going), going / (ending + going)
    return Choice(chance, stop, stay, stops, stays)


@inline
def _odds(choice: Choice, x: int) -> tuple[float, float]:
    return (choice.stops[x], choice.stays[x]) if choice.stops.size else (choice.stop, choice.stay)


@inline
def mix(
    chance: Floats, reward: Floats, weight: Floats, later: Floats, count: int, result: Floats
) -> None:
    """The mean and central moments of ``reward + weight * V``, over `count` cases.

    Row ``i`` of `later` holds those of ``V`` in case ``i``.
    """
    likeliest, shift = 0, 0.0
    for i in range(count):
        likeliest = i if chance[i] > chance[likeliest] else likeliest
    base = reward[likeliest] + weight[likeliest] * later[likeliest, 0]
    for i in range(count):
        shift += chance[i] * (reward[i] + weight[i] * later[i, 0] - base)
    result[0] = base + shift
    for i in range(count):
        w, d = weight[i], reward[i] + weight[i] * later[i, 0] - base - shift
        p, second = chance[i], w * (w * later[i, 1])
        result[1] += p * d * d + p * second
        if result.size > 2:
            third = w * (w * (w * later[i, 2]))
            result[2] += p * d * d * d + 3 * p * d * second + p * third
            result[3] += p * d * d * d * d + 6 * p * d * d * second + 4 * p * d * third
            result[3] += p * w * (w * (w * (w * later[i, 3])))


@kernel
def mixture(chance: Floats, reward: Floats, weight: Floats, later: Floats) -> Floats:
    result = np.zeros(later.shape[1])
    mix(chance, reward, weight, later, chance.size, result)
    return result


@kernel
def moments(
    edges: Edges, choice: Choice, ahead: Floats, after: Floats, unit: float, counting: bool
) -> Floats:
    """One level back, for the value in the given unit, or if `counting` for the number of steps."""
    here, cases = np.zeros_like(ahead), 1 + np.max(edges.indptr[1:] - edges.indptr[:-1])
    chance, reward, weight = np.empty(cases), np.empty(cases), np.empty(cases)
    later = np.empty((cases, ahead.shape[1]))
    for x in range(ahead.shape[0] - 2):
        if not edges.live[x]:
            continue
        (stop, stay), count = _odds(choice, x), 0
        for e in range(edges.indptr[x] - 1, edges.indptr[x + 1]):
            ending = e < edges.indptr[x]
            chance[count] = stop if ending else stay * choice.chance[e]
            if chance[count] < 1e-290:
                continue
            if counting:
                reward[count], weight[count] = 1.0 - ending, 1.0
            elif ending:
                reward[count], weight[count] = 0.0, choice.stop / stop
            else:
                weight[count] = choice.stay * edges.mass[e] / chance[count]
                reward[count] = unit * (
                    choice.stay / stay * edges.earned[x] + weight[count] * edges.reward[e]
                )
            for j in range(ahead.shape[1]):
                later[count, j] = after[x, j] if ending else ahead[edges.indices[e], j]
            count += 1
        mix(chance, reward, weight, later, count, here[x])
    return here


@kernel
def started(
    key: int, first: int, count: int, states: Ints, chance: Floats, weights: Floats
) -> Paths:
    paths = Paths(
        np.empty(count, np.uint64), np.empty(count, np.int64), np.empty(count), np.zeros(count)
    )
    cumulative = np.cumsum(chance)
    for i in range(count):
        paths.stream[i], u = uniform(stream(key, first + i))
        j = min(np.searchsorted(cumulative, u * cumulative[-1]), states.size - 1)
        paths.state[i], paths.weight[i] = states[j], weights[j]
    return paths


@kernel
def enter(paths: Paths, fixed: Floats, live: Mask) -> Ints:
    """Paths in stopping states earn their values and end. Return the others."""
    for i, x in enumerate(paths.state):
        if x < fixed.size and not live[x]:
            paths.total[i] += paths.weight[i] * fixed[x]
            paths.state[i] = live.size - 1
    return np.flatnonzero(paths.state < fixed.size)


@kernel
def move(edges: Edges, choice: Choice, paths: Paths, moving: Ints) -> tuple[Ints, int]:
    """One level for the `moving` paths. Return those still in the stage, and the steps taken."""
    kept = steps = 0
    for i in moving:
        x, (paths.stream[i], u) = paths.state[i], uniform(paths.stream[i])
        stop, stay = _odds(choice, x)
        if u < stop or stay == 0.0:
            paths.weight[i] *= choice.stop / stop
            continue
        paths.stream[i], e = pick(
            paths.stream[i], choice.chance, edges.indptr[x], edges.indptr[x + 1]
        )
        weight = paths.weight[i] * choice.stay / stay
        paths.weight[i] = weight * edges.mass[e] / choice.chance[e]
        paths.total[i] += weight * edges.earned[x] + paths.weight[i] * edges.reward[e]
        steps += 1
        if edges.live[edges.indices[e]]:
            paths.state[i], moving[kept] = edges.indices[e], i
            kept += 1
        else:
            paths.state[i] = edges.live.size - 1
    return moving[:kept], steps
