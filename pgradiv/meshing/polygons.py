"""Cutting a file's polygons into triangles."""

import numpy as np

from pgradiv.meshing.surface import Array, area_vectors, dot, sums_by, unit


def as_triangles(points: Array, nodes: Array, counts: Array, are_strips: bool = False) -> tuple[Array, Array]:
    """Cut the polygons whose corners follow each other in `nodes`. Also return each triangle's polygon."""
    pieces = (counts - 2).clip(0)
    owners, firsts = np.repeat(np.arange(len(counts)), pieces), np.cumsum(pieces) - pieces
    starts = np.cumsum(counts) - counts
    second = starts[owners] + 1 + np.arange(len(owners)) - firsts[owners]
    triangles = nodes[np.column_stack([second - 1 if are_strips else starts[owners], second, second + 1])]
    if are_strips or counts.max(initial=0) <= 3 or not 0 <= nodes.min() <= nodes.max() < len(points):
        return triangles, owners
    # The fan from a polygon's first corner turns back on itself where that corner does not see all others.
    vectors = area_vectors(points[triangles])
    normals = unit(sums_by(owners, vectors, len(counts)))
    for polygon in np.unique(owners[dot(vectors, normals[owners]) < 0]):
        own = nodes[starts[polygon] : starts[polygon] + counts[polygon]]
        triangles[firsts[polygon] : firsts[polygon] + pieces[polygon]] = _ears(points, own, normals[polygon])
    return triangles, owners


def _ears(points: Array, nodes: Array, normal: Array) -> Array:
    """Cut off one convex corner after another, each of which holds no other corner."""
    triangles = []
    while len(nodes) > 2:
        ears = np.column_stack([np.roll(nodes, 1), nodes, np.roll(nodes, -1)])
        areas = area_vectors(points[ears]) @ normal
        order = np.argsort(np.where(areas > 0, areas, np.inf), kind="stable")
        best = next((ear for ear in order if not _holds_any(points, ears[ear], nodes, normal)), order[0])
        triangles.append(ears[best])
        nodes = np.delete(nodes, best)
    return np.array(triangles)


def _holds_any(points: Array, ear: Array, nodes: Array, normal: Array) -> bool:
    rays = points[ear] - points[np.setdiff1d(nodes, ear), None]
    return bool((np.cross(rays, np.roll(rays, -1, axis=1)) @ normal >= 0).all(axis=1).any())
