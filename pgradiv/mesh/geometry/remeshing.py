"""New triangles for a surface, from Mmg (Dapogny, Dobrzynski and Frey 2014).

Gmsh would have to flatten the surface first, which fails on the slivers that scans and CAD exports have.
"""

import importlib.util
import re
import resource
import shutil
import subprocess
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pgradiv.errors import InputError, format_point
from pgradiv.mesh.geometry.proximity import nearest_on
from pgradiv.mesh.geometry.sizing import Field
from pgradiv.mesh.geometry.skin import Skin
from pgradiv.mesh.geometry.surface import SHARP, Array, Surface, connected, dot, edge_keys

# In cell sizes: the longest edge that Mmg is given, the shortest crease that is kept, and how far the new
# triangles may be from the old.
_LONGEST_EDGE, _SHORTEST_CREASE, _DEVIATION = 3.0, 3.0, 0.2
_MAX_SPLITS = 7  # of an edge in halves
_PASSES = 2  # Mmg knows the sizes only at the points that it starts from
_SECONDS, _SECONDS_PER_TRIANGLE = 10, 5e-4  # of the processor, beyond which Mmg is going round in circles
_GRADATIONS = (
    1.5,
    2.0,
    1.2,
)  # Mmg's bound on the ratio of neighbouring edges. Where it fails, the next is tried.


def remeshed(original: Surface, sizes: Field, degree: int) -> Skin:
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
        surface = _moved(surface, on_original(surface.points, patches, is_on_crease))
    sides = surface.twins[:, 0] if degree == 2 else np.arange(0)
    edges = surface.sides[sides]
    middles, is_crease = surface.points[edges].mean(axis=1), np.isin(edge_keys(edges), edge_keys(creases))
    return Skin(surface, edges, on_original(middles, surface.patches[sides // 3], is_crease) - middles)


def _moved(surface: Surface, places: Array) -> Surface:
    """A point stays where it is if its move would flatten a triangle or turn it over."""
    while True:
        moved = replace(surface, points=places)
        is_spoiled = dot(moved.area_vectors, surface.normals) < surface.areas / 2
        nodes = surface.triangles[is_spoiled]
        if (places[nodes] == surface.points[nodes]).all():
            return moved
        places = places.copy()
        places[nodes] = surface.points[nodes]


def _creases(surface: Surface, sizes: Field) -> Array:
    """(edge, end): the borders of the patches, and long runs of sharp edges within one."""
    edges, (one, other) = surface.sides[surface.twins[:, 0]], surface.neighbours.T
    is_border = surface.patches[one] != surface.patches[other]
    cosines = dot(surface.normals[one], surface.normals[other])
    sharp = edges[~is_border & (cosines < SHARP) & (cosines != 0)]  # a triangle without area has no normal
    run_of = connected(sharp, len(surface.points))[sharp[:, 0]]
    is_long = np.bincount(run_of, _in_cells(surface.points[sharp], sizes)) > _SHORTEST_CREASE
    return np.vstack([edges[is_border], sharp[is_long[run_of]]])


def _in_cells(ends: Array, sizes: Field) -> Array:
    return np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / sizes(ends.mean(axis=1))


def _with_short_edges(surface: Surface, creases: Array, sizes: Field) -> tuple[Surface, Array]:
    """The same shape. Mmg would take a large flat triangle beside a rounded edge for a dome."""
    for _ in range(_MAX_SPLITS):
        edges = surface.sides[surface.twins[:, 0]]  # in the order of their keys
        edges = edges[_in_cells(surface.points[edges], sizes) > _LONGEST_EDGE]
        if len(edges) == 0:
            break
        keys, first = edge_keys(edges), len(surface.points)
        surface = replace(surface, points=np.vstack([surface.points, surface.points[edges].mean(axis=1)]))
        is_split = np.isin(edge_keys(creases), keys)
        middles = first + np.searchsorted(keys, edge_keys(creases[is_split]))
        creases = np.vstack([creases[~is_split], *(np.c_[end, middles] for end in creases[is_split].T)])
        for _ in range(3):  # a triangle may have to split at each of its sides, the longest first
            lengths = np.linalg.norm(np.subtract(*surface.points[surface.sides.T]), axis=1)
            lengths = (lengths * np.isin(edge_keys(surface.sides), keys)).reshape(-1, 3)
            split = lengths.any(axis=1)
            turned = (lengths[split].argmax(axis=1)[:, None] + np.arange(3)) % 3
            a, b, c = np.take_along_axis(surface.triangles[split], turned, axis=1).T
            middles = first + np.searchsorted(keys, edge_keys(np.c_[a, b]))
            halves = np.vstack([np.c_[a, middles, c], np.c_[middles, b, c]])
            surface = surface.only(~split).added(np.zeros((0, 3)), halves, np.tile(surface.patches[split], 2))
    return surface, creases


def _through_mmg(surface: Surface, creases: Array, sizes: Array) -> tuple[Surface, Array]:
    """By files in Medit's format, in the working folder."""
    sections = {
        "Vertices": np.c_[surface.points, np.zeros(len(surface.points))],
        "Triangles": np.c_[surface.triangles, surface.patches] + 1,
        "Edges": np.c_[creases + 1, np.ones(len(creases))],
        "Ridges": np.arange(len(creases)) + 1,
    }
    _write("in.mesh", {f"{name}\n{len(rows)}": rows for name, rows in sections.items() if len(rows)})
    _write("in.sol", {f"SolAtVertices\n{len(sizes)}\n1 1": sizes})
    expected = len(surface) + 2.5 * surface.areas @ sizes[surface.triangles].mean(axis=1) ** -2
    seconds = int(_SECONDS + _SECONDS_PER_TRIANGLE * expected)
    # Unlike a time-out, this limit holds even if the job that waits for Mmg is killed.
    limit = partial(resource.setrlimit, resource.RLIMIT_CPU, (seconds, seconds))
    command = [_program(), "-in", "in.mesh", "-sol", "in.sol", "-out", "out.mesh", "-nr"]
    command += map(
        str, ("-hausd", _DEVIATION * sizes.max(), "-hmin", sizes.min() / 2, "-hmax", 2 * sizes.max())
    )
    runs = (
        subprocess.run([*command, "-hgrad", str(g)], capture_output=True, preexec_fn=limit)
        for g in _GRADATIONS
    )
    if all(run.returncode for run in runs):
        place = format_point(surface.points[sizes.argmin()])
        raise InputError(f"Mmg could not give it new triangles. It is narrowest at {place}: smooth it there.")
    text = Path("out.mesh").read_text()

    def rows_of(name: str, width: int) -> Array:
        found = re.search(rf"\n{name}\s+\d+\s([^A-Z]*)", text)
        return np.array(found[1].split() if found else [], dtype=float).reshape(-1, width)

    triangles, edges = (
        rows_of(name, width).astype(int) - 1 for name, width in (("Triangles", 4), ("Edges", 3))
    )
    return Surface(rows_of("Vertices", 4)[:, :3], triangles[:, :3], triangles[:, 3], surface.names), edges[
        :, :2
    ]


def _write(name: str, sections: dict[str, Array]) -> None:
    with open(name, "w") as file:
        file.write("MeshVersionFormatted 2\nDimension 3\n")
        for header, rows in sections.items():
            np.savetxt(file, rows, "%.17g", header=header, comments="")
        file.write("End\n")


def _program() -> str:
    package = importlib.util.find_spec("mmgs")
    folders = package and package.submodule_search_locations
    found = shutil.which("mmgs_O3", path=folders[0] if folders else None)
    if found is None:
        raise InputError("a surface needs the program Mmg. Run scripts/setup gmsh, or pip install pymmg.")
    return found
