"""Meshing a Gmsh script's geometry, with the sizes that it sets."""

import gmsh
import numpy as np

from pgradiv.meshing.curving import straighten_tangled, tangled_count
from pgradiv.meshing.request import Request
from pgradiv.meshing.skin import set_options
from pgradiv.meshing.surface import Array
from pgradiv.runtime.errors import InputError

_MAX_UNTANGLED = 20  # cells in 3D: Gmsh's optimiser can take minutes over more
_FLAT_SIMPLEX = 1e-9  # its volume, over the product of its edges


def mesh(request: Request, notes: list[str]) -> None:
    model, option, dim = gmsh.model, gmsh.option, gmsh.model.getDimension()
    if dim < 2:
        raise InputError("it has no surface or volume to mesh.")
    if request.size != 1:
        factor = request.size * option.getNumber("Mesh.MeshSizeFactor")
        set_options({"MeshSizeFactor": factor, "FlexibleTransfinite": 1})
    if request.sizes is not None:
        _follow_sizes(_on_simplices(request.sizes) / scaling())
    elif dim == 3:
        request.require_room(_fewest_unknowns(request))
    set_options({"ElementOrder": 1, "SecondOrderIncomplete": 0})
    # The triangles of a merged STL file are all the geometry that it has, so they must stay.
    if not any(map(_is_only_triangles, model.getEntities(2))):
        model.mesh.clear()
    request.announce("making its cells", None)
    model.mesh.generate(dim)
    model.mesh.setOrder(request.degree)
    for method in ("HighOrder", "HighOrderElastic") if request.degree == 2 else ():
        if 0 < tangled_count(dim) <= (np.inf if dim == 2 else _MAX_UNTANGLED):
            request.announce("untangling its curved cells", None)
            model.mesh.optimize(method)
    if request.degree == 2:
        straighten_tangled(dim, notes)


def scaling() -> float:
    """Gmsh applies it only when it saves, so the geometry is in other units than its mesh."""
    return gmsh.option.getNumber("Mesh.ScalingFactor")


def _is_only_triangles(face: tuple[int, int]) -> bool:
    return gmsh.model.getType(*face) == "Discrete surface" and not gmsh.model.getBoundary([face])


def _fewest_unknowns(request: Request) -> float:
    """Count the unknowns with the largest cells that the script allows.

    Only OpenCASCADE knows a volume before it is meshed.
    """
    largest = np.prod([gmsh.option.getNumber(f"Mesh.MeshSize{name}") for name in ("Max", "Factor")])
    volume = sum(gmsh.model.occ.getMass(*solid) for solid in gmsh.model.occ.getEntities(3))
    return 3 * volume * (request.degree / largest) ** 3


def _on_simplices(sizes: Array) -> Array:
    """Gmsh interpolates in these. They fill holes too, so a curved wall's new nodes lie in them."""
    from scipy.spatial import Delaunay  # which is slow to import

    points = sizes[:, :-1] - sizes[:, :-1].mean(axis=0)
    simplices = Delaunay(points).simplices
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    is_solid = np.abs(np.linalg.det(edges)) > _FLAT_SIMPLEX * np.linalg.norm(edges, axis=2).prod(axis=1)
    return sizes[simplices[is_solid]]


def _follow_sizes(table: Array) -> None:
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
