"""Runs in a process of its own, because Gmsh keeps global state and a bad geometry can crash it.

It finds its request in the working folder, and leaves its result there.
"""

import json
import pickle
import re
import sys
from pathlib import Path

import gmsh

from pgradiv.meshing import CAD_MODELS, SCRIPTS, SURFACES, projection, scripted
from pgradiv.meshing.cad import open_model
from pgradiv.meshing.curving import all_points
from pgradiv.meshing.request import REQUEST, RESULT, Findings, Request
from pgradiv.meshing.skin import set_options
from pgradiv.runtime.errors import InputError, format_point


def mesh(request: Request, suffix: str) -> None:
    found = Findings(request.scale, request.fluid == "around")
    if suffix in SCRIPTS:
        gmsh.merge(request.source)  # `open` would also run the options file beside it
        scripted.mesh(request, found.notes)
    else:
        from pgradiv.meshing import automatic  # SciPy's solvers are slow to import

        automatic.mesh(request, found)
    _save([gmsh.model.getDimension()])
    remarks = [
        found.notes,
        found.openings,
        {key: getattr(found, key) for key in ("warnings", "kinds", "pierced")},
    ]
    with open(RESULT, "a", encoding="utf-8") as file:  # readers pass over a section that they do not know
        file.write(
            f"$Remarks\n{json.dumps(remarks)}\n$EndRemarks\n" if found.notes or suffix not in SCRIPTS else ""
        )


def convert(request: Request, suffix: str) -> None:
    gmsh.merge(request.source)
    dim = gmsh.model.getDimension()
    _save([dim - 1, dim])


def project(request: Request, suffix: str) -> None:
    assert request.facets is not None
    if suffix in SURFACES:
        from pgradiv.meshing.geometries import geometry_of

        surface = geometry_of(request, Findings(is_around=request.fluid == "around")).outline
        projection.onto_triangles(surface, request.facets).tofile(RESULT)
        return
    if suffix in CAD_MODELS:
        open_model(Path(request.source), Findings())
    else:
        gmsh.merge(request.source)
    projection.onto_faces(request.facets).tofile(RESULT)


def follow(request: Request, suffix: str) -> None:
    from pgradiv.meshing.following import moves_to  # SciPy's trees are slow to import

    moves_to(request).tofile(RESULT)


def _save(levels: list[int]) -> None:
    """Gmsh saves only what is in a physical group, so each of these levels gets some."""
    model = gmsh.model
    for level in (level for level in levels if not model.getPhysicalGroups(level)):
        for _, entity in model.getEntities(level):
            model.addPhysicalGroup(level, [entity], entity, model.getEntityName(level, entity))
    set_options({"Binary": 1, "MshFileVersion": 4.1, "SaveAll": 0, "SaveParametric": 0})
    gmsh.write(RESULT)


def _place_of_failure() -> str:
    points = all_points()
    nodes = [node for node in gmsh.model.mesh.getLastNodeError() if node < len(points)]
    return f" near {format_point(points[nodes[0]])}" if nodes else ""


def main(task: str) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    request = pickle.loads(Path(REQUEST).read_bytes())
    try:
        {"mesh": mesh, "convert": convert, "project": project, "follow": follow}[task](
            request, Path(request.source).suffix.lower()
        )
    except InputError as error:
        sys.exit(f"refused: {error}")
    except Exception as error:  # Gmsh raises no narrower kind
        sys.exit(re.sub(r"\s+", " ", str(error)) + _place_of_failure())
