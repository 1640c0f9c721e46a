"""Splitting simplices at some of their edges, so that they still fit together."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from pgradiv.meshing.surface import Array, Surface, edge_keys


def edges_of(cells: Array) -> Array:
    """Return the distinct edges of some lines, triangles or tetrahedra, as (edge, end)."""
    edges = cells[:, [*combinations(range(cells.shape[1]), 2)]].reshape(-1, 2)
    return edges[np.unique(edge_keys(edges), return_index=True)[1]]


def longest_first(edges: Array, points: Array) -> Array:
    """Splitting in this order gives the best shapes."""
    return edges[np.argsort(-np.linalg.norm(np.subtract(*points[edges.T]), axis=1), kind="stable")]


def split_cells(cells: Array, edges: Array, first: int) -> tuple[Array, Array]:
    """Split at each of these edges in turn, where they get the new points from `first` on.

    Also return the cell that each new one is a part of.
    """
    pairs, parents = np.array([*combinations(range(cells.shape[1]), 2)]), np.arange(len(cells))
    order = np.argsort(edge_keys(edges))
    keys, turns = np.append(edge_keys(edges)[order], -1), np.append(order, len(edges))
    finished = []
    while len(cells):
        own = edge_keys(cells[:, pairs])
        found = np.searchsorted(keys[:-1], own)
        due = np.where(keys[found] == own, turns[found], len(edges))
        is_split = due.min(axis=1) < len(edges)
        finished.append((cells[~is_split], parents[~is_split]))
        due, halves = due[is_split], np.array([cells[is_split]] * 2)
        for half, corners in zip(halves, pairs[due.argmin(axis=1)].T):
            half[np.arange(len(half)), corners] = first + due.min(axis=1)
        cells, parents = np.concatenate(halves), np.tile(parents[is_split], 2)
    return np.concatenate([cells, *(c for c, _ in finished)]), np.concatenate(
        [parents, *(p for _, p in finished)]
    )


def split_surface(surface: Surface, edges: Array, new_points: Array) -> Surface:
    triangles, parents = split_cells(surface.triangles, edges, len(surface.points))
    points = np.vstack([surface.points, new_points])
    return replace(surface, points=points, triangles=triangles, patches=surface.patches[parents])


def zeros_on(edges: Array, points: Array, values: Array) -> Array:
    """Find where values at the points pass through 0, on edges along which they do."""
    (start, end), (first, last) = points[edges.T], values[edges.T]
    return start + (first / (first - last))[:, None] * (end - start)


def split_by_plane(surface: Surface, point: Array, normal: Array, tolerance: float) -> Surface:
    """Return the same shape, with no triangle on both sides of a plane. Points within `tolerance` join it."""
    heights = (surface.points - point) @ normal
    is_on = np.abs(heights) <= tolerance
    surface = replace(surface, points=surface.points - np.outer(heights * is_on, normal))
    edges, signs = edges_of(surface.triangles), np.sign(heights) * ~is_on
    edges = edges[signs[edges].prod(axis=1) < 0]
    return split_surface(surface, edges, zeros_on(edges, surface.points, heights))
