"""XDMF, also as FEniCS writes it: with the boundary's tags in a second grid, or a second file."""

import xml.etree.ElementTree as xml
from dataclasses import replace
from pathlib import Path

import h5py
import meshio
import numpy as np

from pgradiv.mesh.formats.content import MeshFile, elements_of, masks_by_tag, numbers_in
from pgradiv.mesh.formats.through_meshio import converted
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError

_DIMENSIONS = {"polyl": 1, "edge": 1, "tri": 2, "quad": 2, "tet": 3, "hex": 3, "wedge": 3, "pyr": 3}
_IN_ANOTHER_FILE = ' If a second file has the boundary\'s tags, name it with facets = "FILE".'


def read(path: Path) -> MeshFile:
    everything = list(xml.parse(path).iter("Grid"))
    grids = [grid for grid in everything if grid.find("Topology") is not None]
    geometry = next((item for grid in grids if (item := grid.find("Geometry/DataItem")) is not None), None)
    if len(everything) == 1 and geometry is not None:
        return replace(converted(meshio.xdmf.read(path)), hint=_IN_ANOTHER_FILE)
    file = MeshFile(
        np.zeros((0, 3)) if geometry is None else _values(path, geometry), [], hint=_IN_ANOTHER_FILE
    )
    for grid in grids:
        topology = grid.findall("Topology")[0]
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        dim = next((dim for start, dim in _DIMENSIONS.items() if kind.startswith(start)), None)
        if dim is not None:
            file.elements.append(block := elements_of(dim, _values(path, topology.findall("DataItem")[0])))
            for item in grid.findall("Attribute[@Center='Cell']/DataItem")[:1]:
                block.groups = masks_by_tag(_values(path, item).reshape(len(block.nodes)))
    return file


def add_facets(file: MeshFile, tags: MeshFile) -> None:
    """The second file's points are matched by position, if it has any of its own."""
    dim = max(block.dim for block in file.elements)
    blocks = [block for block in tags.elements if block.dim == dim - 1 and block.groups]
    if not blocks:
        raise InputError(
            f"it has no tagged {'lines' if dim == 2 else 'faces'}. Give the file with the boundary."
        )
    if len(tags.points) and not np.array_equal(tags.points[:, :dim], file.points[:, :dim]):
        from scipy.spatial import cKDTree  # which is slow to import

        distances, nearest = cKDTree(file.points[:, :dim]).query(tags.points[:, :dim])
        for block in blocks:
            if distances[block.nodes].max() > 1e-6 * np.ptp(file.points, axis=0).max():
                raise InputError("its points are not the mesh's. Write both files from the same mesh.")
            block.nodes = nearest[block.nodes]
    file.elements += blocks
    file.names |= tags.names


def _values(path: Path, item: xml.Element) -> Array:
    text = (item.text or "").strip()
    if item.get("Format", "XML") != "HDF":
        return numbers_in(text).reshape(numbers_in(item.attrib["Dimensions"], int))
    name, _, dataset = text.rpartition(":")
    with h5py.File(path.parent / name, "r") as data:
        return data[dataset][:]
