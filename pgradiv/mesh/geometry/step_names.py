"""The names that a STEP file gives to its faces and solids. OpenCASCADE reads only those of whole parts."""

import re
from collections.abc import Callable

import gmsh
import numpy as np

from pgradiv.mesh.geometry.surface import Array

_DIMENSIONS = {"ADVANCED_FACE": 2, "MANIFOLD_SOLID_BREP": 3, "BREP_WITH_VOIDS": 3}
_TOPOLOGY = re.compile(r"FACE|SHELL|LOOP|EDGE|VERTEX|BREP")
_ENTRY = re.compile(r"#(\d+)\s*=\s*(\w+)\s*\(\s*'((?:[^']|'')*)'([^;]*);")
_SAME_POINT = 1e-5  # of the model's size
Part = tuple[int, int]  # Gmsh's dimension and number


def step_names(text: str, is_name: Callable[[str], bool], notes: list[str]) -> dict[Part, str]:
    """Each named part is recognised in Gmsh's model by its vertices."""
    entries = {number: rest for number, *rest in _ENTRY.findall(text.replace("\n", "").replace("\r", ""))}
    listed = [
        (number, _DIMENSIONS[kind], name)
        for number, (kind, name, _) in entries.items()
        if kind in _DIMENSIONS
    ]
    if not any(is_name(name) for _, _, name in listed):
        return {}

    def vertices(number: str) -> set[tuple[float, ...]]:
        kind, _, rest = entries.get(number, ("", "", ""))
        links = re.findall(r"#(\d+)", rest)
        if kind == "VERTEX_POINT":
            return {tuple(map(float, entries[links[0]][2].strip(",() ").split(",")))}
        return (
            set().union(*map(vertices, links)) if _TOPOLOGY.search(kind) and "SURFACE" not in kind else set()
        )

    model, names, lost = gmsh.model, dict[Part, str](), []
    tolerance = _SAME_POINT * np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0).max()
    free = {part: _vertices_of(part) for part in model.getEntities(2) + model.getEntities(3)}
    for number, dim, name in listed:
        wanted = np.reshape([*vertices(number)], (-1, 1, 3))
        is_flat = any(
            entries.get(link, [""])[0] == "PLANE" for link in re.findall(r"#(\d+)", entries[number][2])
        )
        fitting = [
            part
            for part, own in free.items()
            if part[0] == dim
            and len(own) >= len(wanted) > 0
            and (np.abs(wanted - own).max(axis=2).min(axis=1) < tolerance).all()
            and (dim == 3 or is_flat == (model.getType(*part) == "Plane"))
        ]
        if fitting:  # among equals, the file's order is Gmsh's
            free.pop(part := min(fitting, key=lambda part: len(free[part])))
            names |= {part: name.strip()} if is_name(name) else {}
        elif is_name(name):
            lost.append(name)
    if lost:
        notes.append(
            f"Its names for parts that an assembly moves are lost: {', '.join(dict.fromkeys(lost))}."
        )
    return names


def _vertices_of(part: Part) -> Array:
    points = gmsh.model.getBoundary([part], combined=False, oriented=False, recursive=True)
    return np.reshape([gmsh.model.getValue(0, tag, []) for _, tag in set(points)], (-1, 3))
