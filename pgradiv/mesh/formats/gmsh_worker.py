"""Run as a script, in a process of its own: Gmsh keeps global state, and a bad geometry can crash it.

Its further input and its result are files in the working folder.
"""

import json
import os
import sys
from typing import Any

import numpy as np

_RESULT = "result.msh"
# Shares of a facet's size: how far beyond a surface's box it may be, how near its nearest node must be, and
# the mean distance at which it is another surface's.
_REACH, _ON_SURFACE, _OTHER_SURFACE = 0.3, 0.02, 0.2
_FLATTEST = 0.05  # the scaled Jacobian under which curved cells are untangled


def mesh(gmsh: Any, degree: int, size: float) -> None:
    model, option, dim = gmsh.model, gmsh.option, gmsh.model.getDimension()
    if dim < 2:
        sys.exit("it has no surface or volume to mesh")
    if size != 1:
        option.setNumber("Mesh.MeshSizeFactor", size * option.getNumber("Mesh.MeshSizeFactor"))
        option.setNumber("Mesh.FlexibleTransfinite", 1)
    if os.path.exists("sizes.npy"):
        _follow_sizes(gmsh, np.load("sizes.npy") / _scaling(gmsh))
    option.setNumber("Mesh.ElementOrder", 1)
    option.setNumber("Mesh.SecondOrderIncomplete", 0)
    model.mesh.clear()
    model.mesh.generate(dim)
    model.mesh.setOrder(degree)
    for method in ("HighOrder", "HighOrderElastic") if degree == 2 else ():
        cells = np.concatenate([[], *model.mesh.getElements(dim)[1]])
        if len(cells) and model.mesh.getElementQualities(cells, "minSJ").min() < _FLATTEST:
            model.mesh.optimize(method)
    _save(gmsh, [dim])


def convert(gmsh: Any) -> None:
    dim = gmsh.model.getDimension()
    _save(gmsh, [dim - 1, dim])


def project(gmsh: Any) -> None:
    """Each facet goes to the surface that its centre is nearest to, unless that is flat."""
    facets, model = np.load("facets.npy") / _scaling(gmsh), gmsh.model
    dim = facets.shape[2]
    points = np.pad(facets, ((0, 0), (0, 0), (0, 3 - dim)))
    centres, sizes = points.mean(axis=1), np.ptp(points, axis=1).max(axis=1)
    curved = [
        tag for _, tag in model.getEntities(dim - 1) if model.getType(dim - 1, tag) not in ("Line", "Plane")
    ]
    least = _OTHER_SURFACE * sizes
    for tag in curved:
        low, high = np.reshape(model.getBoundingBox(dim - 1, tag), (2, 3))
        points[..., dim:] = centres[:, dim:] = low[dim:]
        near = np.flatnonzero(
            ((low - _REACH * sizes[:, None] <= centres) & (centres <= high + _REACH * sizes[:, None])).all(
                axis=1
            )
        )
        if len(near):
            distinct, place = np.unique(points[near].reshape(-1, 3), axis=0, return_inverse=True)
            moved = np.reshape(model.getClosestPoint(dim - 1, tag, distinct.ravel())[0], (-1, 3))[
                place.ravel()
            ]
            moved = moved.reshape(len(near), -1, 3)
            distances = np.linalg.norm(moved - points[near], axis=2)
            # Most of a facet's nodes are on its own surface already, or all but.
            is_its = (distances.min(axis=1) < _ON_SURFACE * sizes[near]) & (
                distances.mean(axis=1) < least[near] / 4
            )
            facets[near[is_its]] = moved[is_its, :, :dim]
            least[near[is_its]] = 4 * distances[is_its].mean(axis=1)
    (facets * _scaling(gmsh)).tofile(_RESULT)


def _scaling(gmsh: Any) -> float:
    """Gmsh applies it only when it saves, so the geometry is in other units than its mesh."""
    return gmsh.option.getNumber("Mesh.ScalingFactor")


def _save(gmsh: Any, levels: list[int]) -> None:
    """Gmsh saves only what is in a physical group, so each of these levels gets some."""
    model = gmsh.model
    for level in (level for level in levels if not model.getPhysicalGroups(level)):
        for _, entity in model.getEntities(level):
            model.addPhysicalGroup(level, [entity], entity, model.getEntityName(level, entity))
    for name, value in {"Binary": 1, "MshFileVersion": 4.1, "SaveAll": 0, "SaveParametric": 0}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(_RESULT)


def _follow_sizes(gmsh: Any, table: np.ndarray) -> None:
    """`table` is (simplex, corner, column): the corner's coordinates, and the cell size wanted there."""
    count, corners, _ = table.shape
    if corners == 3:  # in the geometry's plane
        table = np.insert(table, 2, np.mean(gmsh.model.getBoundingBox(-1, -1)[2::3]), axis=2)
    view, fields = gmsh.view.add("sizes"), gmsh.model.mesh.field
    gmsh.view.addListData(view, "ST" if corners == 3 else "SS", count, table.transpose(0, 2, 1).ravel())
    field = fields.add("PostView")
    fields.setNumber(field, "ViewIndex", gmsh.view.getIndex(view))
    fields.setAsBackgroundMesh(field)
    for name in ("MeshSizeMin", "MeshSizeExtendFromBoundary", "MeshSizeFromPoints", "MeshSizeFromCurvature"):
        gmsh.option.setNumber(f"Mesh.{name}", 0)
    for name, value in {"MeshSizeFactor": 1, "MeshSizeMax": 1e22, "LcIntegrationPrecision": 1e-3}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def main() -> None:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        sys.exit(f"missing: {error}")
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    job = json.loads(sys.argv[1])
    try:
        gmsh.merge(job.pop("source"))  # `open` would also run the options file beside it
        tasks: dict[str, Any] = {"mesh": mesh, "convert": convert, "project": project}
        tasks[job.pop("task")](gmsh, **job)
    except Exception as error:  # Gmsh raises no narrower kind
        sys.exit(str(error))


if __name__ == "__main__":
    main()
