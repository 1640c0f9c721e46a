"""SimVascular's mesh-complete folder: the cells in one file, and each face in a file of its own."""

from pathlib import Path

import numpy as np

from pgradiv.mesh.formats.content import MeshFile, elements_of
from pgradiv.runtime.errors import InputError, errors_in

_FACES = "mesh-surfaces"
_SAME_POINT = 1e-5  # of the mesh's size. The files may hold their points in single precision.


def cells_file(path: Path) -> Path | None:
    """If the path is such a folder, the folder above it, or its file of cells."""
    if path.is_file():
        return path if path.name.endswith(".mesh.vtu") and (path.parent / _FACES).is_dir() else None
    folders = (folder for folder in (path, path / "mesh-complete") if (folder / _FACES).is_dir())
    return next((file for folder in folders for file in sorted(folder.glob("*.vtu"))), None)


def read(path: Path) -> MeshFile:
    from pgradiv.mesh.formats import through_meshio  # meshio is slow to import

    cells = cells_file(path) or path
    file = through_meshio.read(cells)
    for face in sorted((cells.parent / _FACES).glob("*.vtp")):
        with errors_in(f"its face {face.name}"):
            add_face(file, face)
    return file


def add_face(file: MeshFile, path: Path) -> None:
    """As a boundary group with the file's name."""
    from scipy.spatial import cKDTree  # which is slow to import

    from pgradiv.meshing.vtp import read_vtp

    face = read_vtp(path)
    gaps, nodes = cKDTree(file.points).query(face.points)
    if gaps[face.triangles].max() > _SAME_POINT * np.ptp(file.points, axis=0).max():
        raise InputError("its points are not the mesh's. Export the cells and the faces together.")
    file.elements.append(elements_of(2, nodes[face.triangles], path.stem))
    file.unhashed.add(path.stem)
