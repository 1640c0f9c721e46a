"""Where points and triangles come near to a surface."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from pgradiv.meshing.surface import Array, Surface, area_vectors, dot, unit

_CANDIDATES = 12  # triangles that are tried for each point
_MAX_PIECES = 300_000
_CHUNK = 200_000  # pairs of triangles that are tested at once
_GRAZING = 1e-7  # a side that passes so near to a triangle's edge, or ends so near to it, does not cross it


def nearest_in_triangles(corners: Array, points: Array) -> Array:
    """Find in each triangle, (triangle, corner, direction), the place nearest to its own point."""
    sides, offsets = np.roll(corners, -1, axis=1) - corners, points[..., None, :] - corners
    shares = (dot(offsets, sides) / dot(sides, sides).clip(1e-300)).clip(0, 1)
    gaps = offsets - shares[..., None] * sides
    gap = gaps[np.arange(len(gaps)), dot(gaps, gaps).argmin(axis=1)]
    normals = unit(area_vectors(corners))
    is_above = (dot(np.cross(sides, offsets), normals[:, None]) > 0).all(axis=1)
    return points - np.where(is_above[:, None], dot(offsets[:, 0], normals)[:, None] * normals, gap)


def nearest_on(corners: Array, points: Array) -> tuple[Array, Array]:
    """Find for each point the nearest place in any of the triangles, and which one that is."""
    if len(points) == 0:
        return points, np.arange(0)
    # Long triangles are found by the centres of their pieces, of about the points' own spacing there.
    tree, largest = cKDTree(np.unique(points, axis=0)), np.ptp(corners.reshape(-1, 3), axis=0).max() / 4
    pieces, parents = halved_until(
        corners, lambda centres: tree.query(centres, [2])[0][:, 0].clip(max=largest)
    )
    near = parents[
        cKDTree(pieces.mean(axis=1)).query(points, range(1, min(_CANDIDATES, len(pieces)) + 1), workers=2)[1]
    ]
    places = np.stack([nearest_in_triangles(corners[each], points) for each in near.T], axis=1)
    best = np.arange(len(points)), np.linalg.norm(places - points[:, None], axis=2).argmin(axis=1)
    return places[best], near[best]


def halved_until(
    corners: Array, longest: Array | Callable[[Array], Array], most: int = _MAX_PIECES
) -> tuple[Array, Array]:
    """Return pieces of the triangles with no side above `longest`, and the triangle that each is of.

    That is given by triangle, or as a function of the pieces' centres. It stops once there are `most` pieces.
    """
    parents, short, count = np.arange(len(corners)), list[tuple[Array, Array]](), 0
    while True:
        lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
        is_long = lengths.max(axis=1) > (
            longest(corners.mean(axis=1)) if callable(longest) else longest[parents]
        )
        if not is_long.any() or count + len(corners) >= most:
            pieces, owners = zip(*short, (corners, parents))
            return np.concatenate(pieces), np.concatenate(owners)
        short.append((corners[~is_long], parents[~is_long]))
        count += len(short[-1][1])
        turned = (lengths[is_long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(corners[is_long], turned[:, :, None], axis=1).swapaxes(0, 1)
        halves = [np.stack(half, axis=1) for half in ((a, (a + b) / 2, c), ((a + b) / 2, b, c))]
        corners, parents = np.concatenate(halves), np.tile(parents[is_long], 2)


def crossing(surface: Surface) -> Array:
    """Mark the triangles that pass through another one."""
    corners, centres = surface.corners, surface.centres
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    # Of two triangles that meet, the larger has the other's centre within twice its own radius.
    found = cKDTree(centres).query_ball_point(centres, 2 * radii, return_sorted=False)
    one, other = np.repeat(np.arange(len(found)), [*map(len, found)]), np.concatenate(found)
    is_near = np.linalg.norm(centres[one] - centres[other], axis=1) < radii[one] + radii[other]
    pairs = np.column_stack([one, other])[is_near & (radii[one] >= radii[other]) & (one != other)]
    result = np.zeros(len(surface), dtype=bool)
    for chunk in np.array_split(pairs, len(pairs) // _CHUNK + 1):
        first, second = corners[chunk[:, 0]], corners[chunk[:, 1]]
        result[chunk[_pierces(first, second) | _pierces(second, first)]] = True
    return result


def _pierces(needles: Array, sheets: Array) -> Array:
    """Tell whether a side of each of the first triangles passes through its own one of the second."""
    normals = area_vectors(sheets)
    squared = dot(normals, normals).clip(1e-300)
    heights = dot(needles - sheets[:, :1], normals[:, None]) / squared[:, None] ** 0.75  # over its size
    result = np.zeros(len(needles), dtype=bool)
    for start, end in ((0, 1), (1, 2), (2, 0)):
        first, last = heights[:, start], heights[:, end]
        rows = np.flatnonzero((first * last < 0) & (np.minimum(np.abs(first), np.abs(last)) > _GRAZING))
        share = (first[rows] / (first[rows] - last[rows]))[:, None]
        rays = sheets[rows] - ((1 - share) * needles[rows, start] + share * needles[rows, end])[:, None]
        weights = dot(np.cross(rays, np.roll(rays, -1, axis=1)), normals[rows, None]) / squared[rows, None]
        result[rows[(weights > _GRAZING).all(axis=1)]] = True
    return result


def distance_along(corners: Array, point: Array, direction: Array) -> float:
    """Return how far a ray goes before it meets one of the triangles, which may be infinite."""
    rays = corners - point
    weights = np.cross(np.roll(rays, -1, axis=1), np.roll(rays, -2, axis=1)) @ direction
    is_met = ((weights >= 0).all(axis=1) | (weights <= 0).all(axis=1)) & weights.any(axis=1)
    distances = dot(weights[is_met], rays[is_met] @ direction) / weights[is_met].sum(axis=1)
    return float(distances[distances > 0].min(initial=np.inf))


def is_inside(shell: Array, point: Array) -> bool:
    """Judge by the solid angle of a closed shell, as van Oosterom and Strackee do."""
    a, b, c = unit(shell - point).swapaxes(0, 1)
    return abs(np.arctan2(dot(a, np.cross(b, c)), 1 + dot(a, b) + dot(b, c) + dot(c, a)).sum()) > np.pi
