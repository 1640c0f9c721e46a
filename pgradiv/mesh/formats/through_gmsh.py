"""Reading the formats that meshio reads only in part, with Gmsh as its fallback."""

from pathlib import Path

from pgradiv.mesh.formats import gmsh, through_meshio
from pgradiv.mesh.formats.content import MeshFile
from pgradiv.meshing.driver import convert


def read(path: Path) -> MeshFile:
    try:
        return through_meshio.read(path)
    except (Exception, SystemExit):
        return converted(path)


def converted(path: Path) -> MeshFile:
    return gmsh.parse(convert(path))
