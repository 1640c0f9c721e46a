"""The mesh as XDMF wants it, and the XML that describes HDF5 files."""

import xml.etree.ElementTree as xml
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from pgradiv.fem.space import Space
from pgradiv.mesh.base import Mesh
from pgradiv.mesh.shapes import PRISM, Shape
from pgradiv.mesh.tetrahedra import as_tetrahedra
from pgradiv.output import hdf5
from pgradiv.output.csv_files import file_name
from pgradiv.runtime.arrays import Array

Shapes = Mapping[str, tuple[int, ...]]
SERIES_START = (
    '<?xml version="1.0"?>\n<Xdmf Version="3.0"><Domain>'
    '<Grid Name="series" GridType="Collection" CollectionType="Temporal">\n'
)
SERIES_END = "</Grid></Domain></Xdmf>\n"
_ZONES = "mesh/zone"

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


class Drawing:
    """The fluid's mesh and any solids', as one grid. Where they touch, each has its own points."""

    def __init__(self, spaces: Sequence[Space], zones: Sequence[str] = ()) -> None:
        self._spaces, self._zones, self._degree = spaces, zones, spaces[0].degree
        self.comm, self.order = spaces[0].comm, hdf5.NaturalOrder(*spaces)
        self._shapes = list(dict.fromkeys(block.shape for space in spaces for block in space.mesh.blocks))
        self._index_type = np.int32 if self.order.count < 2**31 else np.int64
        # VTK turned its prisms inside out after version 9.2, whose reader also fails on mixed cells of
        # degree 2. Tetrahedra are the same in every version.
        self._has_tetrahedra = spaces[0].dim == 3 and (len(self._shapes) > 1 or self._shapes[0] is PRISM)

    def mesh_datasets(self) -> dict[str, Array]:
        points = np.vstack([space.coordinates[: space.owned_count] for space in self._spaces])
        runs = [
            (block.shape, numbers[nodes[zones == zone]].astype(self._index_type), zone)
            for space, numbers in zip(self._spaces, hdf5.natural_numbers(self._spaces))
            for block, nodes, zones in zip(
                space.mesh.blocks, space.cell_nodes, self._zone_numbers(space.mesh)
            )
            for zone in range(len(self._zones) + 1)
        ]
        datasets = {
            "mesh/points": self.order.to_slice(np.pad(points, ((0, 0), (0, 3 - points.shape[1])))),
            "mesh/cells": np.concatenate([self._connectivity(shape, nodes) for shape, nodes, _ in runs]),
        }
        if self._has_tetrahedra:
            runs = [(shape, as_tetrahedra(shape, self._degree, nodes), zone) for shape, nodes, zone in runs]
            datasets["mesh/tetrahedra"] = np.concatenate([nodes for _, nodes, _ in runs])
        if self._zones:
            datasets[_ZONES] = np.concatenate(
                [np.full(len(nodes), zone, np.int32) for _, nodes, zone in runs]
            )
        return datasets

    def field_datasets(self, fields: Mapping[str, Array]) -> dict[str, Array]:
        return {_dataset(name): self.order.to_slice(values) for name, values in fields.items()}

    def write(self, path: Path, fields: Mapping[str, Array], more: Mapping[str, Array]) -> str:
        """The mesh and these fields, with `more` datasets. Returns the XDMF text that describes them."""
        shapes = hdf5.write(self.comm, path, self.mesh_datasets() | self.field_datasets(fields) | dict(more))
        return _document(self._grid(path.name, path.name, shapes, fields))

    def snapshot(
        self, time: float, mesh_file: str, data_file: str, shapes: Shapes, fields: Iterable[str]
    ) -> str:
        """One line of a series."""
        grid = self._grid(mesh_file, data_file, shapes, fields)
        grid.insert(0, xml.Element("Time", Value=f"{time:.12g}"))
        return xml.tostring(grid, encoding="unicode") + "\n"

    def _connectivity(self, shape: Shape, nodes: Array) -> Array:
        """On a mixed mesh, a flat list in which each cell starts with its type."""
        nodes = nodes[:, :13] if shape.name == "pyramid" else nodes
        if len(self._shapes) == 1:
            return nodes
        return np.insert(nodes, 0, _CELL_TYPES[shape.name, self._degree][1], axis=1).ravel()

    def _zone_numbers(self, mesh: Mesh) -> list[Array]:
        """By block. They count from 1 in the problem's order, and 0 is the rest of the fluid."""
        numbers = [np.zeros(len(block), dtype=int) for block in mesh.blocks]
        for number, zone in enumerate(self._zones, start=1):
            for own, mask in zip(numbers, mesh.cells_in(zone)):
                own[mask] = number
        return numbers

    def _grid(self, mesh_file: str, data_file: str, shapes: Shapes, fields: Iterable[str]) -> xml.Element:
        def add_data(
            parent: xml.Element, file: str, name: str, kind: str = "Float", precision: int = 8
        ) -> None:
            size = " ".join(map(str, shapes[name]))
            item = xml.SubElement(
                parent, "DataItem", Dimensions=size, DataType=kind, Precision=str(precision), Format="HDF"
            )
            item.text = f"{file}:/{name}"

        cell_type = _CELL_TYPES[self._shapes[0].name, self._degree][0] if len(self._shapes) == 1 else "Mixed"
        cells, count = "mesh/cells", sum(space.mesh.cell_count for space in self._spaces)
        if self._has_tetrahedra:
            cell_type, cells = _CELL_TYPES["tetra", self._degree][0], "mesh/tetrahedra"
            count = shapes[cells][0]
        grid = xml.Element("Grid", Name="flow", GridType="Uniform")
        topology = xml.SubElement(grid, "Topology", TopologyType=cell_type, NumberOfElements=str(count))
        add_data(topology, mesh_file, cells, "Int", np.dtype(self._index_type).itemsize)
        add_data(xml.SubElement(grid, "Geometry", GeometryType="XYZ"), mesh_file, "mesh/points")
        for name in fields:
            kind = "Vector" if len(shapes[_dataset(name)]) == 2 else "Scalar"
            field = xml.SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center="Node")
            add_data(field, data_file, _dataset(name))
        if self._zones:
            field = xml.SubElement(grid, "Attribute", Name="zone", AttributeType="Scalar", Center="Cell")
            add_data(field, mesh_file, _ZONES, "Int", 4)
        return grid


def _dataset(field: str) -> str:
    """A scalar's name may have what HDF5 or XDMF would take for a path."""
    return f"fields/{file_name(field)}"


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
