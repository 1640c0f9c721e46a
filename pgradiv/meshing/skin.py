"""The mesh of a geometry's surface, and how Gmsh makes it of a CAD model."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import gmsh
import numpy as np

from pgradiv.meshing.curving import all_points
from pgradiv.meshing.mending import welded
from pgradiv.meshing.sizing import Sizes
from pgradiv.meshing.surface import Array, Surface, edge_keys
from pgradiv.runtime.errors import InputError, format_point

TRIANGLE, CURVED_TRIANGLE = 2, 9  # Gmsh's types
_SAME_PLACE, _NEARLY_SAME_PLACE = 1e-5, 0.03  # of a period

Solids = list[tuple[str, list[int]]]  # each with its name and its patches


@dataclass
class Skin:
    surface: Surface
    edges: Array  # (edge, end)
    bulges: Array  # (edge, direction): from its middle to the true surface
    # Once it has been cut along the rims of zones: the solids' pieces, and each patch's earlier number. A
    # sheet between two pieces has the number −1, and no name.
    pieces: Solids | None = None
    origins: Array | None = None
    # By point, the sum of n nᵀ over the normals of the rims that it lies on, along which alone it may move.
    guides: Array | None = None

    def quarters(self) -> Array:
        """Cut the curved triangles into four flat ones each, as (quarter × triangle, corner, direction)."""
        surface, order = self.surface, np.argsort(edge_keys(self.edges))
        keys, own = np.append(edge_keys(self.edges)[order], -1), edge_keys(surface.sides)
        found = np.searchsorted(keys[:-1], own)
        bulges = np.vstack([self.bulges[order], np.zeros(3)])[found] * (keys[found] == own)[:, None]
        middles = (surface.points[surface.sides].mean(axis=1) + bulges).reshape(-1, 3, 3)
        nodes = np.concatenate([surface.corners, middles], axis=1)
        return np.concatenate([nodes[:, part] for part in ([0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5])])


def set_options(options: Mapping[str, float]) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


@contextmanager
def scratch_model() -> Iterator[None]:
    """Work in an empty model, and keep any CAD model as it is."""
    present = gmsh.model.getCurrent()
    gmsh.model.add("scratch")
    try:
        yield
    finally:
        gmsh.model.mesh.removeSizeCallback()
        gmsh.model.remove()
        gmsh.model.setCurrent(present)


def tessellated(names: tuple[str, ...]) -> Surface:
    """Return OpenCASCADE's own triangles, which follow every curve, however small, and may be
    long and thin."""
    gmsh.model.mesh.clear()
    # OpenCASCADE makes no edge shorter than a tenth of the linear deflection.
    size = np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0).max()
    set_options(
        {"StlAngularDeflection": 0.5, "StlLinearDeflection": 3e-4 * size, "StlLinearDeflectionRelative": 0}
    )
    gmsh.model.mesh.importStl()
    parts = {
        face: gmsh.model.mesh.getElementsByType(TRIANGLE, face)[1] for _, face in gmsh.model.getEntities(2)
    }
    patches = np.repeat([*parts], [len(part) // 3 for part in parts.values()]) - 1
    return welded(
        Surface(all_points(), np.concatenate([*parts.values()]).reshape(-1, 3).astype(int), patches, names)
    )


def roughly_meshed(names: tuple[str, ...], largest: float, sizes: Sizes | None) -> Surface:
    set_options({"MeshSizeMax": largest, "MeshSizeMin": 0, "MeshSizeFromCurvature": 12})

    def size_at(dim: int, tag: int, x: float, y: float, z: float, by_curvature: float) -> float:
        size = max(by_curvature, largest / 3)
        return size if sizes is None else min(size, float(sizes(np.array([[x, y, z]]))[0]))

    return _meshed(names, size_at, 1).surface


def meshed(names: tuple[str, ...], sizes: Sizes, degree: int, shifts: tuple[Array, ...] = ()) -> Skin:
    """Mesh the faces of Gmsh's model, each as the patch of its number less one.

    Faces that are one of the `shifts` apart get the same triangles, of the smaller of their sizes.
    """
    set_options({"MeshSizeMax": 1e22, "MeshSizeMin": 0, "MeshSizeFromCurvature": 0})
    images: dict[tuple[int, int], Array] = {}  # by face or curve, the moves to its copies
    for shift in shifts:
        for face, copy, _ in _moved_copies(shift, _SAME_PLACE):
            affine = np.eye(4)
            affine[:3, 3] = shift
            gmsh.model.mesh.setPeriodic(2, [copy], [face], affine.ravel().tolist())
            for part in [(2, face), *gmsh.model.getBoundary([(2, face)], oriented=False)]:
                images[part] = np.vstack([own := images.get(part, np.zeros((1, 3))), own + shift])

    def size_at(dim: int, tag: int, x: float, y: float, z: float, _: float) -> float:
        return float(sizes(np.array([[x, y, z]]) + images.get((dim, tag), 0)).min())

    return _meshed(names, size_at, degree)


def true_shift(rough: Array) -> Array:
    """Return the shift between two alike faces that is nearest to one that a mesh has given."""
    shifts = [shift for _, _, shift in _moved_copies(rough, _NEARLY_SAME_PLACE)]
    return min(shifts, key=lambda shift: float(np.linalg.norm(shift - rough)), default=rough)


def _moved_copies(shift: Array, tolerance: float) -> Iterator[tuple[int, int, Array]]:
    occ, faces = gmsh.model.occ, [face for _, face in gmsh.model.getEntities(2)]
    centres = np.array([occ.getCenterOfMass(2, face) for face in faces])
    for face, centre in zip(faces, centres):
        for index in np.flatnonzero(
            np.abs(centres - centre - shift).max(axis=1) < tolerance * np.abs(shift).max()
        ):
            if np.isclose(occ.getMass(2, face), occ.getMass(2, faces[index]), rtol=10 * _SAME_PLACE, atol=0):
                yield face, faces[index], centres[index] - centre


def _meshed(names: tuple[str, ...], size_at: Callable[..., float], degree: int) -> Skin:
    mesh = gmsh.model.mesh
    mesh.clear()
    mesh.setSizeCallback(size_at)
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
