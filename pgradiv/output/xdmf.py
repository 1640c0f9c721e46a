"""The mesh as XDMF wants it, and the XML that describes HDF5 files."""

import xml.etree.ElementTree as xml
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from pgradiv.fem.space import Space
from pgradiv.mesh.shapes import PRISM
from pgradiv.mesh.tetrahedra import as_tetrahedra
from pgradiv.output import hdf5
from pgradiv.output.tables import file_name
from pgradiv.runtime import Array

Shapes = Mapping[str, tuple[int, ...]]
SERIES_START = (
    '<?xml version="1.0"?>\n<Xdmf Version="3.0"><Domain>'
    '<Grid Name="series" GridType="Collection" CollectionType="Temporal">\n'
)
SERIES_END = "</Grid></Domain></Xdmf>\n"

# XDMF's name and number for each cell, by its shape and degree.
_CELL_TYPES = {
    ("triangle", 1): ("Triangle", 4),
    ("quad", 1): ("Quadrilateral", 5),
    ("tetra", 1): ("Tetrahedron", 6),
    ("hexahedron", 1): ("Hexahedron", 9),
    ("triangle", 2): ("Triangle_6", 36),
    ("quad", 2): ("Quadrilateral_9", 35),
    ("tetra", 2): ("Tetrahedron_10", 38),
    ("hexahedron", 2): ("Hexahedron_27", 50),
    ("wedge", 1): ("Wedge", 8),
    ("wedge", 2): ("Wedge_18", 41),
    ("pyramid", 1): ("Pyramid", 7),
    ("pyramid", 2): ("Pyramid_13", 39),  # it has no node at the centre of its base
}


def connectivity(space: Space) -> Array:
    """This rank's cells. On a mixed mesh, a flat list in which each cell starts with its type."""
    cells = [space.numbering.natural_index[nodes] for nodes in space.cell_nodes]
    cells = [
        nodes[:, :13] if b.shape.name == "pyramid" else nodes for b, nodes in zip(space.mesh.blocks, cells)
    ]
    if len(cells) > 1:
        numbers = [_CELL_TYPES[block.shape.name, space.degree][1] for block in space.mesh.blocks]
        cells = [np.insert(nodes, 0, number, axis=1).ravel() for nodes, number in zip(cells, numbers)]
    return np.concatenate(cells).astype(np.int32 if space.node_count < 2**31 else np.int64)


def mesh_datasets(space: Space, order: hdf5.NaturalOrder) -> dict[str, Array]:
    points = np.pad(space.coordinates[: space.owned_count], ((0, 0), (0, 3 - space.dim)))
    datasets = {"mesh/points": order.to_slice(points), "mesh/cells": connectivity(space)}
    if _is_shown_as_tetrahedra(space):
        blocks, numbers = zip(space.mesh.blocks, space.cell_nodes), space.numbering.natural_index
        parts = [as_tetrahedra(block.shape, space.degree, numbers[nodes]) for block, nodes in blocks]
        datasets["mesh/tetrahedra"] = np.concatenate(parts).astype(datasets["mesh/cells"].dtype)
    return datasets


def _is_shown_as_tetrahedra(space: Space) -> bool:
    """VTK turned its prisms inside out after version 9.2, whose reader also fails on mixed cells of degree 2.
    Tetrahedra are the same in every version."""
    blocks = space.mesh.blocks
    return space.dim == 3 and (len(blocks) > 1 or blocks[0].shape is PRISM)


def write_fields(space: Space, path: Path, fields: Mapping[str, Array], more: Mapping[str, Array]) -> str:
    """The mesh and these fields on it, with `more` datasets. Returns the XDMF text that describes them."""
    order = hdf5.NaturalOrder(space)
    shapes = hdf5.write(
        space.comm, path, mesh_datasets(space, order) | field_datasets(order, fields) | dict(more)
    )
    return _document(_grid(space, path.name, path.name, shapes, fields))


def field_datasets(order: hdf5.NaturalOrder, fields: Mapping[str, Array]) -> dict[str, Array]:
    return {_dataset(name): order.to_slice(values) for name, values in fields.items()}


def snapshot(
    space: Space, time: float, mesh_file: str, data_file: str, shapes: Shapes, fields: Iterable[str]
) -> str:
    """One line of a series."""
    grid = _grid(space, mesh_file, data_file, shapes, fields)
    grid.insert(0, xml.Element("Time", Value=f"{time:.12g}"))
    return xml.tostring(grid, encoding="unicode") + "\n"


def _dataset(field: str) -> str:
    """A scalar's name may have what HDF5 or XDMF would take for a path."""
    return f"fields/{file_name(field)}"


def _grid(space: Space, mesh_file: str, data_file: str, shapes: Shapes, fields: Iterable[str]) -> xml.Element:
    def add_data(parent: xml.Element, file: str, name: str, kind: str = "Float", precision: int = 8) -> None:
        size = " ".join(map(str, shapes[name]))
        item = xml.SubElement(
            parent, "DataItem", Dimensions=size, DataType=kind, Precision=str(precision), Format="HDF"
        )
        item.text = f"{file}:/{name}"

    blocks, cells, count = space.mesh.blocks, "mesh/cells", space.mesh.cell_count
    cell_type = _CELL_TYPES[blocks[0].shape.name, space.degree][0] if len(blocks) == 1 else "Mixed"
    if _is_shown_as_tetrahedra(space):
        cell_type, cells = _CELL_TYPES["tetra", space.degree][0], "mesh/tetrahedra"
        count = shapes[cells][0]
    grid = xml.Element("Grid", Name="flow", GridType="Uniform")
    topology = xml.SubElement(grid, "Topology", TopologyType=cell_type, NumberOfElements=str(count))
    add_data(topology, mesh_file, cells, "Int", 4 if space.node_count < 2**31 else 8)
    add_data(xml.SubElement(grid, "Geometry", GeometryType="XYZ"), mesh_file, "mesh/points")
    for name in fields:
        kind = "Vector" if len(shapes[_dataset(name)]) == 2 else "Scalar"
        add_data(
            xml.SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center="Node"),
            data_file,
            _dataset(name),
        )
    return grid


def series(members: Sequence[tuple[float, Path]]) -> str:
    """One file that steps through others, each in a folder beside it, with their values as the time."""
    collection = xml.Element("Grid", Name="sweep", GridType="Collection", CollectionType="Temporal")
    for value, path in sorted(members):
        for grid in xml.parse(path).getroot().iter("Grid"):
            grid.insert(0, xml.Element("Time", Value=repr(value)))
            for item in grid.iter("DataItem"):
                item.text = f"{path.parent.name}/{item.text}"
            collection.append(grid)
    return _document(collection)


def _document(grid: xml.Element) -> str:
    root = xml.Element("Xdmf", Version="3.0")
    xml.SubElement(root, "Domain").append(grid)
    xml.indent(root)
    return '<?xml version="1.0"?>\n' + xml.tostring(root, encoding="unicode") + "\n"
