"""Euler-Maruyama steps under the drift ``mu + sigma sigma^T grad(u) / u``, with Girsanov weights.

The weight of a step is the exact ratio of two normal densities, so whatever ``u`` is, the mean is
that of the plain Euler scheme. A step whose ends lie at the distances ``a`` and ``b`` from an
absorbing boundary has touched it with the probability ``exp(-2 a b / variance)`` of a Brownian
bridge. That share is paid out at once and taken from the weight.

A sample has three *lanes*: coupled paths with the same noise, which cross each *stride* of time in
one, two and four steps. A stride is shortened near the start and where space is narrow.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import inline, kernel
from sparsezv.runtime.types import Floats, Ints, Mask, Records
from sparsezv.sampling.experiment import SLICE
from sparsezv.sampling.streams import stream, uniform
from sparsezv.statespace.native import address, call

from ..distributions import draw
from ..tabulated import Tables
from .coefficients import DISCOUNT, DRIFT, GRADIENT, RUNNING, SIGMA, STOP, U
from .guides import Gridded, interpolate
from .region import NEAR, Region, survey
from .vectors import Vector, dot, plus, replaced, times

LANES = 3
_MOST_SHIFT = 1.6  # in standard deviations: the mean step from a face that must not be touched
_ROULETTE = 1e-3  # a path with less than this share of the value ahead plays Russian roulette
_ROUGH_REACH = 0.1  # in cells, where the region is too rough for a plane
_UNTOUCHED = 40.0  # the exponent from which a bridge stays clear: exp(-40) is below rounding
_SLIGHT = 1e-3  # a lesser probability of touching is paid only now and then, to spare the reward
_MOST_PAYMENTS = 8 * LANES  # in one round of a sample

SAMPLE = np.dtype(
    [
        ("state", np.uint64),
        ("now", float),  # at the end of the stride
        ("stride", float),
        ("rounds", np.int64),  # four to a stride
        ("unseen", float),  # whether a lane met a part of the region that its grid missed
    ]
)
LANE = np.dtype(
    [
        ("weight", float),
        ("total", float),
        ("unsettled", float),  # half of the last step, until the coefficients at its end are known
        *((name, float) for name in ("gap", "nx", "ny", "nz", "reach")),  # see `survey`
    ]
)
# Counts that a call of the kernel leaves:
ALIVE, ASKED, PAID, STEPS = range(4)
TOO_LONG, FAULT = 1, 2


class Scheme(NamedTuple):
    d: int
    low: Vector
    high: Vector
    absorbing: Mask
    horizon: float
    stride: float
    first_stride: float
    terminal: float  # with the lift; NaN unless it is constant
    lift: float
    size: float  # of the value, roughly
    normal: Tables
    guided: bool
    grid: Gridded
    region: Region


class Block(NamedTuple):
    samples: Records
    noise: Floats  # by sample, quarter of the stride and source
    shift: Floats  # by source
    # By lane:
    lanes: Records
    points: Floats
    rows: Floats  # of coefficients
    # Lists, and their lengths:
    alive: Ints  # samples
    asked: Ints  # lanes whose rows are to be filled in
    payments: Floats  # of terminal rewards: a lane, a weight, a point, and if it grazes the region
    counts: Ints


@kernel
def seed(samples: Records, key: int, first: int) -> None:
    for i in range(samples.size):
        samples[i].state = stream(key, first + i)


@kernel
def advance(scheme: Scheme, block: Block, code: int, max_steps: int) -> int:
    """With the `code` of the coefficients, run samples to their end; without, run one round of
    each. It stops early after a slice, or if there is no room for payments. On a FAULT, the last
    lane that is asked has it."""
    return _advance(scheme, block, code, max_steps)


@inline
def _advance(scheme: Scheme, block: Block, code: int, max_steps: int) -> int:
    counts, kept, room = block.counts, 0, len(block.payments) - _MOST_PAYMENTS
    counts[ASKED] = counts[PAID] = counts[STEPS] = 0
    for s in block.alive[: counts[ALIVE]]:
        goes_on = True
        while goes_on and counts[STEPS] < SLICE and counts[PAID] < room:
            goes_on = _round(scheme, block, s)
            if block.samples[s].rounds > max_steps:
                return TOO_LONG
            if not code:
                break
            while counts[ASKED]:
                lane = block.asked[counts[ASKED] - 1]
                row = address(block.rows, lane * block.rows.shape[1])
                if call(code, address(block.points, lane * 4), row, 0):
                    return FAULT
                counts[ASKED] -= 1
        block.alive[kept] = s
        kept += goes_on
    counts[ALIVE] = kept
    return 0


@inline
def _round(scheme: Scheme, block: Block, s: int) -> bool:
    """Settle the last steps of a sample, and take those that start in this quarter."""
    sample, first = block.samples[s], LANES * s
    quarter = sample.rounds & 3
    for lane in range(first, first + LANES):
        if block.lanes[lane].unsettled:
            _settle(scheme, block, s, lane)
    if not quarter and not _plan(scheme, block, s):
        return False
    for level in range(LANES):
        span = 4 >> level
        if not quarter & (span - 1) and block.lanes[first + level].weight:
            _step(scheme, block, s, first + level, quarter, span)
    sample.rounds += 1
    return True


@inline
def _point(block: Block, lane: int) -> Vector:
    return block.points[lane, 0], block.points[lane, 1], block.points[lane, 2]


@inline
def _in_cells(scheme: Scheme, x: Vector) -> Vector:
    return times(plus(x, -1.0, scheme.region.low), scheme.region.density)


@inline
def _clipped(scheme: Scheme, x: Vector) -> Vector:
    low, high = scheme.low, scheme.high
    return (
        min(max(x[0], low[0]), high[0]),
        min(max(x[1], low[1]), high[1]),
        min(max(x[2], low[2]), high[2]),
    )


@inline
def _column(scheme: Scheme, block: Block, lane: int, k: int) -> Vector:
    """Column `k` of sigma."""
    row, m = block.rows[lane], block.shift.size
    return (
        row[SIGMA + k],
        row[SIGMA + m + k] if scheme.d > 1 else 0.0,
        row[SIGMA + 2 * m + k] if scheme.d > 2 else 0.0,
    )


@inline
def _variance(block: Block, lane: int, i: int) -> float:
    variance, m = 0.0, block.shift.size
    for k in range(SIGMA + i * m, SIGMA + i * m + m):
        entry = block.rows[np.uint64(lane), np.uint64(k)]
        variance += entry * entry
    return variance


@inline
def _covariance(scheme: Scheme, block: Block, lane: int, direction: Vector) -> Vector:
    """``sigma sigma^T`` times a direction."""
    product = 0.0, 0.0, 0.0
    for k in range(block.shift.size):
        column = _column(scheme, block, lane, k)
        product = plus(product, dot(column, direction), column)
    return product


@inline
def _rate(scheme: Scheme, block: Block, lane: int) -> float:
    """The running reward, which also makes up for discounting the lift."""
    return float(block.rows[lane, RUNNING] + scheme.lift * block.rows[lane, DISCOUNT])


@inline
def _pay(scheme: Scheme, block: Block, lane: int, weight: float, at: Vector, grazes: bool) -> None:
    if not math.isnan(scheme.terminal):
        block.lanes[lane].total += weight * scheme.terminal
    elif weight:
        payment = block.payments[block.counts[PAID]]
        payment[0], payment[1], payment[5] = lane, weight, grazes
        payment[2], payment[3], payment[4] = at
        block.counts[PAID] += 1


@inline
def _end(scheme: Scheme, block: Block, lane: int) -> None:
    _pay(scheme, block, lane, block.lanes[lane].weight, _point(block, lane), False)
    block.lanes[lane].weight = 0.0


@inline
def _settle(scheme: Scheme, block: Block, s: int, lane: int) -> None:
    """The second half of a step, by the trapezoidal rule, now that its end is known."""
    own, row = block.lanes[lane], block.rows[lane]
    half, own.unsettled = own.unsettled, 0.0
    if row[STOP]:
        if own.gap > NEAR:
            block.samples[s].unseen = 1.0
        _end(scheme, block, lane)
        return
    if row[DISCOUNT]:
        own.weight *= math.exp(-row[DISCOUNT] * half)
    own.total += own.weight * _rate(scheme, block, lane) * half
    if len(scheme.grid.values):
        interpolate(scheme.grid, block.points[lane], row[U:])


@inline
def _plan(scheme: Scheme, block: Block, s: int) -> bool:
    """Choose the next stride and draw its noise, unless all lanes have ended."""
    sample, goes_on = block.samples[s], False
    left = scheme.horizon - sample.now
    stride = min(scheme.stride, scheme.first_stride + sample.now / 2, left)
    state, coin = uniform(sample.state)
    for lane in range(LANES * s, LANES * s + LANES):
        own = block.lanes[lane]
        if own.weight and left <= 1e-9 * scheme.stride:
            _end(scheme, block, lane)
        ahead = own.weight * (block.rows[lane, U] + scheme.lift)
        if ahead < _ROULETTE * scheme.size and left == math.inf:
            own.weight *= 2.0 * (coin < 0.5)
        if own.weight:
            stride, goes_on = _fitted(scheme, block, lane, stride), True
    for quarter in range(4 * goes_on):
        for k in range(block.shift.size):
            state, block.noise[s, quarter, k] = draw(state, scheme.normal, 0)
    sample.state, sample.stride, sample.now = state, stride, sample.now + stride
    return goes_on


@inline
def _fitted(scheme: Scheme, block: Block, lane: int, stride: float) -> float:
    """Shorten a stride so that neither drift nor noise covers over a quarter of the box, or half of
    the reach; and so that the discount is mild."""
    if block.rows[lane, DISCOUNT] * stride > 0.5:
        stride = 0.5 / block.rows[lane, DISCOUNT]
    reach = max(block.lanes[lane].reach, _ROUGH_REACH)
    for i in range(scheme.d):
        room = min((scheme.high[i] - scheme.low[i]) / 4, reach / scheme.region.density[i] / 2)
        variance, speed = _variance(block, lane, i), abs(block.rows[lane, DRIFT + i])
        if variance * stride > room * room or speed * stride > room:
            stride = min(room * room / variance, room / speed)
    return stride


@inline
def _steer(scheme: Scheme, block: Block, lane: int, root: float) -> None:
    """Set the shift of each source of noise, in its standard deviations."""
    row, shift = block.rows[lane], block.shift
    gradient = row[GRADIENT], row[GRADIENT + 1], row[GRADIENT + 2]
    steepest = max(abs(gradient[0]), abs(gradient[1]), abs(gradient[2]))
    scale, squares = root / max(row[U] + scheme.lift, 1e-300 + 1e-100 * steepest), 0.0
    for k in range(shift.size):
        shift[k] = dot(_column(scheme, block, lane, k), gradient) * scale
        squares += shift[k] * shift[k]
    scale = 1 / math.sqrt(1 + squares / (_MOST_SHIFT * _MOST_SHIFT))
    for k in range(shift.size):
        shift[k] *= scale


@inline
def _step(scheme: Scheme, block: Block, s: int, lane: int, quarter: int, span: int) -> None:
    own, row, sample = block.lanes[lane], block.rows[lane], block.samples[s]
    dt, x = sample.stride * span / 4, _point(block, lane)
    root, unit = math.sqrt(dt), 1.0 if span == 1 else 0.5 if span == 4 else math.sqrt(0.5)
    if scheme.guided:
        _steer(scheme, block, lane, root)
    y, log = plus(x, dt, (row[DRIFT], row[DRIFT + 1], row[DRIFT + 2])), 0.0
    for k in range(block.shift.size):
        noise, shift = 0.0, block.shift[k]
        for j in range(quarter, quarter + span):
            noise += block.noise[s, j, k] * unit
        y = plus(y, root * (noise + shift), _column(scheme, block, lane, k))
        log -= shift * (noise + shift / 2)
    own.total += own.weight * _rate(scheme, block, lane) * (dt / 2)
    log -= row[DISCOUNT] * (dt / 2)
    if log:
        own.weight *= math.exp(log)
    y = _clipped(scheme, _cross(scheme, block, lane, x, y, dt))
    block.counts[STEPS] += 1
    if own.weight:
        left = scheme.horizon - sample.now + sample.stride * (4 - quarter - span) / 4
        point, own.unsettled = block.points[lane], dt / 2
        point[0], point[1], point[2], point[3] = y[0], y[1], y[2], max(left, dt / 2)
        block.asked[block.counts[ASKED]] = lane
        block.counts[ASKED] += 1


@inline
def _cross(scheme: Scheme, block: Block, lane: int, x: Vector, aim: Vector, dt: float) -> Vector:
    """Reflect a step, and pay for the shares of it that are absorbed. Return its end."""
    y, touch, normal = aim, 0.0, (0.0, 0.0, 0.0)
    for i in range(scheme.d):
        if y[i] < scheme.low[i] and not scheme.absorbing[i, 0]:
            y = replaced(y, i, 2 * scheme.low[i] - y[i])
        elif y[i] > scheme.high[i] and not scheme.absorbing[i, 1]:
            y = replaced(y, i, 2 * scheme.high[i] - y[i])
    if len(scheme.region.planes):
        touch, normal = _touch_region(scheme, block, lane, x, y, aim, dt)
    for i in range(scheme.d):
        variance = _variance(block, lane, i) * dt
        for side in range(2):
            face, inward = (scheme.high[i], -1.0) if side else (scheme.low[i], 1.0)
            a, b = inward * (x[i] - face), inward * (y[i] - face)
            prob = _bridge(a, b, variance) if scheme.absorbing[i, side] else 0.0
            if prob and inward * normal[i] > 0.9:  # to touch the one is to touch the other
                prob = (prob - touch) / (1 - touch) if prob > touch else 0.0
            if prob and block.lanes[lane].weight:
                spread = _covariance(scheme, block, lane, replaced((0.0, 0.0, 0.0), i, 1.0))
                at, when = _touched(x, y, a, b, inward * spread[i], spread)
                share = _absorb(scheme, block, lane, prob, when, dt)
                _pay(scheme, block, lane, share, replaced(_clipped(scheme, at), i, face), False)
    return y


@inline
def _touch_region(
    scheme: Scheme, block: Block, lane: int, x: Vector, y: Vector, aim: Vector, dt: float
) -> tuple[float, Vector]:
    """Pay for the share that the region absorbs. Return that share, and the region's normal."""
    region, own = scheme.region, block.lanes[lane]
    a, normal, was_smooth = own.gap, (own.nx, own.ny, own.nz), own.reach > 0
    own.gap, (own.nx, own.ny, own.nz), own.reach = survey(region, _in_cells(scheme, y))
    if not was_smooth:
        return 0.0, normal
    gradient = times(normal, region.density)
    b = own.gap if own.reach else a + dot(plus(y, -1.0, x), gradient)
    if y != aim and survey(region, _in_cells(scheme, _clipped(scheme, aim)))[0] < 1e-6:
        y, b = _clipped(scheme, aim), 0.0  # it was reflected from inside the region
    spread = _covariance(scheme, block, lane, gradient)
    prob = _bridge(a, b, dot(gradient, spread) * dt)
    if prob:
        at, when = _touched(x, y, a, b, dot(gradient, spread), spread)
        share = _absorb(scheme, block, lane, prob, when, dt)
        _pay(scheme, block, lane, share, _clipped(scheme, at), True)
    return prob, normal


@inline
def _bridge(a: float, b: float, variance: float) -> float:
    if a <= 0 or b <= 0:
        return 1.0
    return math.exp(-2 * a * b / variance) if 2 * a * b < _UNTOUCHED * variance else 0.0


@inline
def _touched(
    x: Vector, y: Vector, a: float, b: float, growth: float, spread: Vector
) -> tuple[Vector, float]:
    """About where a step touches a plane, and after what share of its time. The noise moves it
    there along `spread`, by which the distance has the given `growth`."""
    when = a / (a + abs(b)) if a > 0 else 0.0
    at = plus(x, when, plus(y, -1.0, x))
    return plus(at, -(a + when * (b - a)) / growth, spread) if growth else at, when


@inline
def _absorb(scheme: Scheme, block: Block, lane: int, prob: float, when: float, dt: float) -> float:
    """Take a share from the weight, which was reckoned up to the middle of the step."""
    own, late = block.lanes[lane], (when - 0.5) * dt
    share = own.weight * prob
    own.weight *= 1 - prob
    own.total += share * _rate(scheme, block, lane) * late
    if prob < _SLIGHT and math.isnan(scheme.terminal):
        sample = block.samples[lane // LANES]
        # From a stream of its own, so that the paths do not depend on the terminal reward.
        coin = uniform(stream(sample.state, sample.rounds))[1]
        share *= _SLIGHT / prob * (coin * _SLIGHT < prob)
    discount = block.rows[lane, DISCOUNT]
    return float(share * math.exp(-discount * late) if discount else share)
