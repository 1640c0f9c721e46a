"""New triangles for a surface, from Mmg.

Gmsh would have to flatten the surface first, which fails on the slivers that scans and CAD exports have.
"""

from dataclasses import replace

import numpy as np

from pgradiv.errors import InputError, format_point
from pgradiv.mesh.geometry import mmg
from pgradiv.mesh.geometry.proximity import nearest_on
from pgradiv.mesh.geometry.sizing import Sizes
from pgradiv.mesh.geometry.skin import Skin
from pgradiv.mesh.geometry.splitting import longest_first, split_cells, split_surface
from pgradiv.mesh.geometry.surface import SHARP, Array, Surface, connected, dot, edge_keys

# In cell sizes: the longest edge that Mmg is given, and the shortest crease that is kept.
_LONGEST_EDGE, _SHORTEST_CREASE = 3.0, 3.0
_MAX_SPLITS = 16  # of an edge in halves
_PASSES = 2  # Mmg knows the sizes only at the points that it starts from


def remeshed(original: Surface, sizes: Sizes, degree: int) -> Skin:
    original = original.compacted()
    creases = _creases(original, sizes)
    lines = original.points[creases[:, [0, 1, 1]]]  # as triangles without width
    surface, creases = _with_short_edges(original, creases, sizes)

    def on_original(points: Array, patches: Array, is_on_crease: Array) -> Array:
        result = points.copy()
        for patch in np.unique(patches):
            own = (patches == patch) & ~is_on_crease
            result[own] = nearest_on(original.corners[original.patches == patch], points[own])[0]
        result[is_on_crease] = nearest_on(lines, points[is_on_crease])[0]
        return result

    for _ in range(_PASSES):
        surface, creases = _through_mmg(surface, creases, sizes(surface.points))
        patches = np.zeros(len(surface.points), dtype=int)
        patches[surface.triangles] = surface.patches[:, None]
        is_on_crease = np.isin(np.arange(len(patches)), creases)
        surface = moved(surface, on_original(surface.points, patches, is_on_crease))
    sides = surface.twins[:, 0] if degree == 2 else np.arange(0)
    edges = surface.sides[sides]
    middles, is_crease = surface.points[edges].mean(axis=1), np.isin(edge_keys(edges), edge_keys(creases))
    return Skin(surface, edges, on_original(middles, surface.patches[sides // 3], is_crease) - middles)


def moved(surface: Surface, places: Array) -> Surface:
    """A point stays where it is if its move would flatten a triangle or turn it over."""
    while True:
        result = replace(surface, points=places)
        is_spoiled = dot(result.area_vectors, surface.normals) < surface.areas / 2
        nodes = surface.triangles[is_spoiled]
        if (places[nodes] == surface.points[nodes]).all():
            return result
        places = places.copy()
        places[nodes] = surface.points[nodes]


def _creases(surface: Surface, sizes: Sizes) -> Array:
    """(edge, end): the borders of the patches, and long runs of sharp edges within one."""
    edges, (one, other) = surface.sides[surface.twins[:, 0]], surface.neighbours.T
    is_border = surface.patches[one] != surface.patches[other]
    cosines = dot(surface.normals[one], surface.normals[other])
    sharp = edges[~is_border & (cosines < SHARP) & (cosines != 0)]  # a triangle without area has no normal
    run_of = connected(sharp, len(surface.points))[sharp[:, 0]]
    is_long = np.bincount(run_of, _in_cells(surface.points[sharp], sizes)) > _SHORTEST_CREASE
    return np.vstack([edges[is_border], sharp[is_long[run_of]]])


def _in_cells(ends: Array, sizes: Sizes) -> Array:
    return np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / sizes(ends.mean(axis=1))


def _with_short_edges(surface: Surface, creases: Array, sizes: Sizes) -> tuple[Surface, Array]:
    """The same shape. Mmg would take a large flat triangle beside a rounded edge for a dome."""
    for _ in range(_MAX_SPLITS):
        edges = surface.sides[surface.twins[:, 0]]
        edges = edges[_in_cells(surface.points[edges], sizes) > _LONGEST_EDGE]
        if len(edges) == 0:
            break
        edges = longest_first(edges, surface.points)
        creases = split_cells(creases, edges, len(surface.points))[0]
        surface = split_surface(surface, edges, surface.points[edges].mean(axis=1))
    return surface, creases


def _through_mmg(surface: Surface, creases: Array, sizes: Array) -> tuple[Surface, Array]:
    sections = {
        "Triangles": np.c_[surface.triangles, surface.patches],
        "Edges": np.c_[creases, np.zeros(len(creases))],
        "Ridges": np.arange(len(creases)),
    }
    expected = len(surface) + 2.5 * surface.areas @ sizes[surface.triangles].mean(axis=1) ** -2
    if (rows := mmg.improved("mmgs", surface.points, sizes, sections, ["-nr"], expected)) is None:
        place = format_point(surface.points[sizes.argmin()])
        raise InputError(f"Mmg could not give it new triangles. It is narrowest at {place}: smooth it there.")
    triangles = rows("Triangles")
    return Surface(rows("Vertices"), triangles[:, :3], triangles[:, 3], surface.names), rows("Edges")[:, :2]
