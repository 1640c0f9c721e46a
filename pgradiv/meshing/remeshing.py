"""New triangles for a surface, from Mmg.

Gmsh would have to flatten the surface first, which fails on the slivers that scans and CAD exports have.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from pgradiv.meshing import mmg
from pgradiv.meshing.proximity import nearest_in_triangles, nearest_on
from pgradiv.meshing.sizing import Sizes
from pgradiv.meshing.skin import Skin
from pgradiv.meshing.splitting import longest_first, split_cells, split_surface
from pgradiv.meshing.surface import SHARP, Array, Surface, connected, dot, edge_keys, sums_by, unit
from pgradiv.runtime.errors import InputError, format_point

# In cell sizes: the longest edge that Mmg is given, and the shortest crease that is kept.
_LONGEST_EDGE, _SHORTEST_CREASE = 3.0, 3.0
_FLAT = np.cos(np.radians(1))
_MAX_SPLITS = 16  # of an edge in halves
_PASSES = 2  # Mmg knows the sizes only at the points that it starts from


def remeshed(original: Surface, sizes: Sizes, degree: int, faults: Array) -> Skin:
    """`faults` are the places where earlier tries crossed themselves."""
    original = original.compacted()
    creases = _creases(original, sizes, faults)
    lines, kinds = original.points[creases[:, [0, 1, 1]]], creases[:, 2]  # as triangles without width
    corners = _corners(original.points, creases[:, :2], sizes)
    surface, creases = _with_short_edges(original, creases, sizes)

    def on_original(points: Array, patches: Array, on_creases: Array) -> Array:
        """Each point goes to its own kind of crease or, if that is −1, to its own patch."""
        result = points.copy()
        for patch in np.unique(patches):
            own = (patches == patch) & (on_creases < 0)
            result[own] = nearest_on(original.corners[original.patches == patch], points[own])[0]
        for kind in np.unique(on_creases[on_creases >= 0]):
            result[on_creases == kind] = nearest_on(lines[kinds == kind], points[on_creases == kind])[0]
        return result

    for _ in range(_PASSES):
        surface, creases = _through_mmg(surface, creases, corners, sizes(surface.points))
        patches, on_creases = np.full((2, len(surface.points)), -1)
        patches[surface.triangles], on_creases[creases[:, :2]] = surface.patches[:, None], creases[:, 2:]
        surface = _moved(surface, on_original(surface.points, patches, on_creases))
    sides = surface.twins[:, 0] if degree == 2 else np.arange(0)
    edges, kind_of = surface.sides[sides], dict(zip(edge_keys(creases[:, :2]).tolist(), creases[:, 2]))
    middles = surface.points[edges].mean(axis=1)
    on_creases = np.array([kind_of.get(key, -1) for key in edge_keys(edges).tolist()], dtype=int)
    return Skin(surface, edges, on_original(middles, surface.patches[sides // 3], on_creases) - middles)


def _moved(surface: Surface, places: Array) -> Surface:
    """A point stays where it is if its move would flatten a triangle or turn it over."""
    while True:
        result = replace(surface, points=places)
        is_spoiled = dot(result.area_vectors, surface.normals) < surface.areas / 2
        nodes = surface.triangles[is_spoiled]
        if (places[nodes] == surface.points[nodes]).all():
            return result
        places = places.copy()
        places[nodes] = surface.points[nodes]


def _creases(surface: Surface, sizes: Sizes, faults: Array) -> Array:
    """Find the borders of the patches, and long runs of sharp edges within one.

    Each row has an edge's ends, and its kind, which stands for the two patches beside it. A triangle across a
    bevel's gentle edge can cut through a thin blade. So near faults, any long edge counts.
    """
    edges, (one, other) = surface.sides[surface.twins[:, 0]], surface.neighbours.T
    is_border = surface.patches[one] != surface.patches[other]
    cosines = dot(surface.normals[one], surface.normals[other])
    is_bent = ~is_border & (cosines < _FLAT) & (cosines != 0)  # a triangle without area has no normal
    if len(faults):
        bent = np.flatnonzero(is_bent)
        bent = bent[_in_cells(surface.points[edges[bent]], sizes) > 1]
        lines = surface.points[edges[bent][:, [0, 1, 1]]]
        for fault, size in zip(faults[:: len(faults) // 200 + 1], sizes(faults)[:: len(faults) // 200 + 1]):
            is_border[bent[np.linalg.norm(nearest_in_triangles(lines, fault) - fault, axis=1) < 5 * size]] = (
                True
            )
    is_sharp = is_bent & ~is_border & (cosines < SHARP)
    sharp = edges[is_sharp]
    run_of = connected(sharp, len(surface.points))[sharp[:, 0]]
    is_long = np.bincount(run_of, _in_cells(surface.points[sharp], sizes)) > _SHORTEST_CREASE
    is_border[is_sharp] = is_long[run_of]
    pairs = edge_keys(surface.patches[surface.neighbours[is_border]])
    return np.c_[edges[is_border], np.unique(pairs, return_inverse=True)[1]]


def _corners(points: Array, creases: Array, sizes: Sizes) -> Array:
    """Find the places where a crease turns sharply, or turns between long edges.

    Mmg would round it off there.
    """
    directions = unit(np.subtract(*points[creases.T]))
    sums = sums_by(creases.T.ravel(), np.vstack([directions, -directions]), len(points))
    is_by_short = np.isin(np.arange(len(points)), creases[_in_cells(points[creases], sizes) < 1])
    return points[1 - dot(sums, sums) / 2 < np.where(is_by_short, SHARP, _FLAT)]


def _in_cells(ends: Array, sizes: Sizes) -> Array:
    return np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / sizes(ends.mean(axis=1))


def _with_short_edges(surface: Surface, creases: Array, sizes: Sizes) -> tuple[Surface, Array]:
    """Split the long edges, which keeps the shape.

    Mmg would take a large flat triangle beside a rounded edge for a dome.
    """
    for _ in range(_MAX_SPLITS):
        edges = surface.sides[surface.twins[:, 0]]
        edges = edges[_in_cells(surface.points[edges], sizes) > _LONGEST_EDGE]
        if len(edges) == 0:
            break
        edges = longest_first(edges, surface.points)
        halves, parents = split_cells(creases[:, :2], edges, len(surface.points))
        creases = np.c_[halves, creases[parents, 2]]
        surface = split_surface(surface, edges, surface.points[edges].mean(axis=1))
    return surface, creases


def _through_mmg(surface: Surface, creases: Array, corners: Array, sizes: Array) -> tuple[Surface, Array]:
    sections = {
        "Triangles": np.c_[surface.triangles, surface.patches],
        "Edges": creases,
        "Ridges": np.arange(len(creases)),
        "Corners": np.unique(cKDTree(surface.points).query(corners)[1]),
    }
    expected = len(surface) + 2.5 * surface.areas @ sizes[surface.triangles].mean(axis=1) ** -2
    if (rows := mmg.improved("mmgs", surface.points, sizes, sections, ["-nr"], expected)) is None:
        place = format_point(surface.points[sizes.argmin()])
        raise InputError(f"Mmg could not give it new triangles. It is narrowest at {place}: smooth it there.")
    triangles = rows("Triangles")
    return Surface(rows("Vertices"), triangles[:, :3], triangles[:, 3], surface.names), rows("Edges")
