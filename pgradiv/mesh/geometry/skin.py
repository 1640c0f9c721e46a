"""The mesh of a geometry's surface, and how Gmsh makes it of a CAD model."""

from collections.abc import Mapping
from dataclasses import dataclass

import gmsh
import numpy as np

from pgradiv.errors import InputError, format_point
from pgradiv.mesh.geometry.curving import all_points
from pgradiv.mesh.geometry.sizing import Field
from pgradiv.mesh.geometry.surface import Array, Surface

TRIANGLE, CURVED_TRIANGLE = 2, 9  # Gmsh's types


@dataclass
class Skin:
    surface: Surface
    edges: Array  # (edge, end)
    bulges: Array  # (edge, direction): from its middle to the true surface


def set_options(options: Mapping[str, float]) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def meshed(names: tuple[str, ...], sizes: Field | None, degree: int) -> Skin:
    """Each face of Gmsh's model becomes the patch of its number less one. `sizes` replaces Gmsh's options."""
    mesh = gmsh.model.mesh
    mesh.clear()
    if sizes is not None:
        set_options({"MeshSizeMin": 0, "MeshSizeMax": 1e22, "MeshSizeFromCurvature": 0})
        mesh.setSizeCallback(lambda dim, tag, x, y, z, size: float(sizes((x, y, z))))
    set_options({"MeshSizeExtendFromBoundary": 0, "MeshSizeFromPoints": 0, "LcIntegrationPrecision": 0.01})
    set_options({"MinimumCurveNodes": 3, "MinimumCircleNodes": 5, "Smoothing": 3})
    mesh.generate(2)
    mesh.removeSizeCallback()
    mesh.setOrder(degree)
    kind, width = (TRIANGLE, 3) if degree == 1 else (CURVED_TRIANGLE, 6)
    parts = {
        face: mesh.getElementsByType(kind, face)[1].reshape(-1, width).astype(int)
        for _, face in gmsh.model.getEntities(2)
    }
    for face in (face for face, part in parts.items() if len(part) == 0):
        place = format_point(np.reshape(gmsh.model.getBoundingBox(2, face), (2, 3)).mean(axis=0))
        raise InputError(f"its face round {place} cannot be meshed. Mend or simplify it.")
    nodes, points = np.concatenate(list(parts.values())), all_points()
    vertices, triangles = np.unique(nodes[:, :3], return_inverse=True)
    patches = np.repeat([*parts], [*map(len, parts.values())]) - 1
    surface = Surface(points[vertices], triangles.reshape(-1, 3), patches, names)
    middles = surface.points[surface.sides].mean(axis=1)
    return Skin(surface, surface.sides, (points[nodes[:, 3:].ravel()] if degree == 2 else middles) - middles)
