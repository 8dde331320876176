"""The signed distance to a `stop` region, of which a diffusion gives only a test for points.

The test is made on a fine grid. Bisection along each edge that crosses the boundary gives a point
on it, and bisection beside that point its normal. Each node then knows its nearest tangent plane,
and its *reach*: a distance within which the boundary is absent or nearly flat. A step that stays
within the reach touches the region as it would a plane. Where the boundary bends within a cell,
the reach is 0.

All lengths here are in cells, and points have three coordinates.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sparsezv.runtime.jit import inline, int64, kernel
from sparsezv.runtime.progress import checkpoint
from sparsezv.runtime.types import Floats, Ints, Mask, Records

from .description import Diffusion
from .vectors import Vector, vector

_BITS = 16, 20, 21  # of the number of nodes, by dimension: bounds the time of set-up
_FLAT = 0.9  # the range of any component of the normals; a right angle has at least 1
_MOST_GRIDS = 6  # each zooms in on a small region by a factor of 8 / 3 or more
_BESIDE, _BRACKET = 1e-5, 0.02  # the offset for a normal, and its bracket: slopes up to 2,000
NEAR = 2.0  # the distance within which the nodes may be wrong about a point
_NODE = np.dtype([("plane", np.int32), ("reach", np.uint16), ("inside", bool)], align=True)


class Region(NamedTuple):
    low: Vector  # the first node
    density: Vector  # cells for each unit of the box
    nodes: Records
    planes: Floats  # a row for each: a point, and the normal that leaves the region


NOWHERE = Region((0.0, 0.0, 0.0), (1.0, 1.0, 1.0), np.zeros((1, 1, 1), _NODE), np.zeros((0, 6)))


def region_of(diffusion: Diffusion, noise: Floats) -> Region:
    """The cells are about in proportion to the `noise` of each coordinate. The grid closes in on a
    boundary that is too small for it, or on the start if that lies in a hole between its nodes."""
    (low, high), d = diffusion.sides.T, len(diffusion.sides)
    lengths = np.log2((high - low) / noise) if noise.all() else np.zeros(d)
    shape = 2 ** np.round(_BITS[d - 1] / d + np.clip(lengths - lengths.mean(), -2, 2)).astype(int)
    for _ in range(_MOST_GRIDS):
        region, cell = _on_grid(diffusion, low, high, shape), (high - low) / (shape - 1)
        points, normals = region.planes[:, :d], region.planes[:, 3:]
        if not len(points) and region.nodes["inside"].all():
            points = (diffusion.origin - low)[None] / cell
        elif not len(points) or (region.nodes["reach"].all() and not np.ptp(normals, axis=0).any()):
            break  # nothing, or a plane
        first, last = points.min(axis=0) - NEAR, points.max(axis=0) + NEAR
        if (share := ((last - first) / shape).max()) > 0.25:
            break
        middle, half = low + (first + last) / 2 * cell, 0.75 * share * (high - low)
        low, high = np.maximum(middle - half, low), np.minimum(middle + half, high)
    return region


def _on_grid(diffusion: Diffusion, low: Floats, high: Floats, shape: Ints) -> Region:
    from scipy.ndimage import distance_transform_edt

    def holds(at: Floats) -> Mask:
        checkpoint("finding the boundary of the stop region")
        share = np.clip(at / (shape[:, None] - 1), 0, 1)
        with np.errstate(all="ignore"):
            return diffusion.in_stop(low[:, None] * (1 - share) + high[:, None] * share)

    d = shape.size
    inside = holds(np.indices(tuple(shape), float).reshape(d, -1)).reshape(shape)
    if inside.all() or not inside.any():
        return NOWHERE._replace(nodes=np.array([[[(0, 0, inside.all())]]], _NODE))
    crossings = [_crossings(holds, inside, axis) for axis in range(d)]
    points, normals = map(np.hstack, zip(*crossings, strict=True))
    seeds, numbers = tuple(np.rint(points).astype(int)), np.full(shape, -1, np.int32)
    numbers[seeds] = np.arange(points.shape[1])
    nearest = distance_transform_edt(numbers < 0, return_distances=False, return_indices=True)
    nodes, planes = np.empty(shape, _NODE), np.zeros((points.shape[1], 6))
    nodes["plane"], nodes["inside"] = numbers[tuple(nearest)], inside
    nodes["reach"] = _reach(inside.shape, seeds, normals)
    planes[:, :d], planes[:, 3 : 3 + d] = points.T, normals.T
    corner, density = vector(low), vector((shape - 1) / (high - low), 1.0)
    return Region(corner, density, nodes.reshape(*shape, *[1] * (3 - d)), planes)


def _crossings(holds: Callable[[Floats], Mask], inside: Mask, axis: int) -> tuple[Floats, Floats]:
    """The points and normals on the edges along an axis. A normal that is not found is zero."""
    nodes, unit = np.nonzero(np.diff(inside, axis=axis)), np.eye(inside.ndim)[:, :, None]
    if not nodes[0].size:
        return np.zeros((inside.ndim, 0)), np.zeros((inside.ndim, 0))
    outward = np.where(inside[nodes], 1.0, -1.0) * unit[axis]
    points = _bisected(holds, np.array(nodes) + (unit[axis] - outward) / 2, outward)
    normals, found = outward.copy(), np.ones(points.shape[1], bool)
    for other in set(range(inside.ndim)) - {axis}:
        aside = np.where(points[other] > 0, -_BESIDE, _BESIDE)
        inner, span = points + aside * unit[other] - _BRACKET * outward, 2 * _BRACKET * outward
        found &= holds(inner) & ~holds(inner + span)
        normals[other] = ((points - _bisected(holds, inner, span)) * outward)[axis] / aside
    return points, normals / np.linalg.norm(normals, axis=0) * found


def _bisected(holds: Callable[[Floats], Mask], inner: Floats, span: Floats) -> Floats:
    """The last point inside on the way from `inner` to ``inner + span``."""
    for _ in range(36):
        span = span / 2
        inner = inner + span * holds(inner + span)
    return inner


def _reach(shape: tuple[int, ...], seeds: tuple[Ints, ...], normals: Floats) -> Ints:
    """Blocks of nodes double in size for as long as they are flat with their neighbours."""
    from scipy.ndimage import maximum_filter

    d, lost = len(shape), ~normals.any(axis=0)
    most = np.full((2 * d, *shape), -np.inf, np.float32)  # of each component, and of its negative
    for i, component in enumerate([*normals, *-normals]):
        np.maximum.at(most[i], seeds, np.where(lost, 1.0, component))
    levels: list[Mask] = []
    while most[0].size > 1:
        width = 3 if levels else 5  # a plane must not be trusted just past its end
        around = maximum_filter(most, (1, *[width] * d), mode="nearest")
        flat = (around[:d] + around[d:] < _FLAT).all(axis=0)
        for i in range(d):  # a boundary that looks at a near face makes a narrow passage
            along = partial(np.moveaxis, source=i, destination=0)
            along(flat)[:2] &= along(around[d + i])[:2] < 0.5
            along(flat)[-2:] &= along(around[i])[-2:] < 0.5
        levels.append(flat)
        for axis in range(1, d + 1):
            most = np.maximum.reduceat(most, np.arange(0, most.shape[axis], 2), axis=axis)
    reach = np.zeros((1,) * d, np.int32)
    for k, flat in reversed(list(enumerate(levels))):
        reach = reach[np.ix_(*(np.arange(n) // 2 for n in flat.shape))]
        reach = np.maximum(reach, flat * np.int32(2**k))
    return reach


@inline
def survey(region: Region, at: Vector) -> tuple[float, Vector, float]:
    """The distance to the boundary, negative inside; the direction in which it grows; the reach."""
    i, j, k = region.nodes.shape
    node = region.nodes[
        np.uint64(min(max(int64(at[0] + 0.5), 0), i - 1)),
        np.uint64(min(max(int64(at[1] + 0.5), 0), j - 1)),
        np.uint64(min(max(int64(at[2] + 0.5), 0), k - 1)),
    ]
    beyond = max(-at[0], -at[1], -at[2], at[0] - i, at[1] - j, at[2] - k)  # the grid
    reach = max(float(node.reach), beyond) if beyond > NEAR else float(node.reach)
    p, sign = region.planes[np.uint64(node.plane)], -1.0 if node.inside else 1.0
    a, b, c = at[0] - p[0], at[1] - p[1], at[2] - p[2]
    height, square = a * p[3] + b * p[4] + c * p[5], a * a + b * b + c * c
    if square > NEAR**2 + max(sign * height, 0.0) * (sign * height + 2):  # as off a corner
        length = sign * math.sqrt(square)
        return length, (a / length, b / length, c / length), reach
    return height, (p[3], p[4], p[5]), reach


@kernel
def surveyed(region: Region, at: Vector) -> tuple[float, Vector, float]:
    return survey(region, at) if len(region.planes) else (math.inf, (0.0, 0.0, 0.0), math.inf)


@kernel
def onto(region: Region, points: Floats) -> tuple[Floats, Floats]:
    """The nearest points of the boundary, as rows; and the normals there."""
    normals = np.empty_like(points)
    for k, at in enumerate(points):
        height, normal, _ = survey(region, (at[0], at[1], at[2]))
        for i in range(3):
            at[i], normals[k, i] = at[i] - height * normal[i], normal[i]
    return points, normals
