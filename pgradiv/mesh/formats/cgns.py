"""CGNS in HDF5, with one unstructured zone. Gmsh is left the others, of which it reads some."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pgradiv.mesh.formats import through_gmsh
from pgradiv.mesh.formats.content import MeshFile, elements_of
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError

# The dimension and the number of nodes of each type of element, by its number in the standard.
_TYPES = {2: (0, 1), 3: (1, 2), 4: (1, 3), 5: (2, 3), 6: (2, 6), 7: (2, 4), 8: (2, 8), 9: (2, 9), 10: (3, 4)}
_TYPES |= {
    11: (3, 10),
    12: (3, 5),
    13: (3, 14),
    14: (3, 6),
    15: (3, 15),
    16: (3, 18),
    17: (3, 8),
    18: (3, 20),
}
_TYPES |= {19: (3, 27), 21: (3, 13)}
_MIXED = 20


def read(path: Path) -> MeshFile:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as root:
            bases = list(_children(root, "CGNSBase_t"))
            if any(b"Gmsh" in _data(note).tobytes() for b in bases for note in _children(b, "Descriptor_t")):
                return through_gmsh.converted(path)  # which knows its own way to store physical groups
            zones = [zone for base in bases for zone in _children(base, "Zone_t")]
            if len(zones) == 1 and any(_children(zones[0], "Elements_t")):
                return _zone(zones[0])
    try:
        return through_gmsh.read(path)
    except InputError as error:
        if h5py.is_hdf5(path):
            raise InputError(f"it does not have exactly one unstructured zone, and {error}") from None
        raise InputError(
            f"it is in CGNS's older ADF format, and {error} "
            "Convert it with: cgnsconvert -h OLD NEW (Debian's package cgns-convert)."
        ) from None


def _zone(zone: Any) -> MeshFile:
    (grid, *_) = _children(zone, "GridCoordinates_t")
    axes = [_data(grid[name]) for name in ("CoordinateX", "CoordinateY", "CoordinateZ") if name in grid]
    file, numbers = MeshFile(np.array(axes, dtype=float).T, []), []
    for section in sorted(_children(zone, "Elements_t"), key=lambda node: _data(node["ElementRange"])[0]):
        for kind, theirs, nodes in _elements(section):
            if _TYPES[kind][0]:
                file.elements.append(elements_of(_TYPES[kind][0], nodes - 1, _name(section)))
                numbers.append(theirs)
    for condition in (c for conditions in _children(zone, "ZoneBC_t") for c in _children(conditions, "BC_t")):
        members, is_nodal = _members(condition)
        family = (_text(node) for node in _children(condition, "FamilyName_t"))
        for name in dict.fromkeys([_name(condition), *family]):
            if is_nodal:
                file.node_sets[name] = np.append(file.node_sets.get(name, members[:0]), members - 1)
            for block, theirs in () if is_nodal else zip(file.elements, numbers):
                if (mask := np.isin(theirs, members)).any():
                    block.groups[name] = block.groups.get(name, False) | mask
    file.unused += [f"the solution {_name(node)}" for node in _children(zone, "FlowSolution_t")]
    return file


def _elements(section: Any) -> Iterator[tuple[int, Array, Array]]:
    """By type: the elements' numbers, and their nodes."""
    kind, (first, last) = int(_data(section)[0]), _data(section["ElementRange"])
    if kind not in (*_TYPES, _MIXED):
        raise InputError(
            f"its section {_name(section)} has polyhedra, or cells of an order above 2. "
            "Export those as Fluent's or OpenFOAM's mesh."
        )
    listed = _data(section["ElementConnectivity"]).astype(np.int64)
    if kind != _MIXED:
        yield kind, np.arange(first, last + 1), listed.reshape(last - first + 1, _TYPES[kind][1])
        return
    heads, words = [0], listed.tolist()  # each element starts with its type
    for _ in range(last - first):
        heads.append(heads[-1] + 1 + _TYPES[words[heads[-1]]][1])
    starts = np.array(heads)
    for kind in np.unique(listed[starts]).tolist():
        here = np.flatnonzero(listed[starts] == kind)
        yield kind, first + here, listed[starts[here, None] + 1 + np.arange(_TYPES[kind][1])]


def _members(condition: Any) -> tuple[Array, bool]:
    """The numbers that a boundary condition lists, and whether those are nodes' and not elements'."""
    key = next(key for key in ("ElementRange", "ElementList", "PointRange", "PointList") if key in condition)
    listed = _data(condition[key]).astype(np.int64)
    location = _text(condition["GridLocation"]) if "GridLocation" in condition else "Vertex"
    members = np.arange(listed[0], min(listed[1], listed[0] + 2**28) + 1) if key.endswith("Range") else listed
    return members, key.startswith("Point") and location == "Vertex"


def _children(node: Any, label: str) -> Iterator[Any]:
    groups = (child for child in node.values() if isinstance(child, h5py.Group))
    return (
        child
        for child in groups
        if bytes(child.attrs.get("label", b"")).partition(b"\0")[0] == label.encode()
    )


def _data(node: Any) -> Array:
    return node[" data"][()].ravel()


def _text(node: Any) -> str:
    return _data(node).tobytes().partition(b"\0")[0].decode(errors="replace").strip()


def _name(node: Any) -> str:
    return node.name.rpartition("/")[2].strip()
