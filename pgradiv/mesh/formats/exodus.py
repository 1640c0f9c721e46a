"""Exodus II, with its side sets, which meshio drops. It is netCDF: the classic kind, or HDF5."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from pgradiv.mesh.formats.content import MeshFile, elements_of, sides_of
from pgradiv.runtime.errors import InputError

# Each cell's sides, as the format numbers them.
_SIDES = {
    "tri": ((1, 2), (2, 3), (3, 1)),
    "qua": ((1, 2), (2, 3), (3, 4), (4, 1)),
    "tet": ((1, 2, 4), (2, 3, 4), (1, 4, 3), (1, 3, 2)),
    "wed": ((1, 2, 5, 4), (2, 3, 6, 5), (1, 4, 6, 3), (1, 3, 2), (4, 5, 6)),
    "hex": ((1, 2, 6, 5), (2, 3, 7, 6), (3, 4, 8, 7), (1, 5, 8, 4), (1, 4, 3, 2), (5, 6, 7, 8)),
    "pyr": ((1, 2, 5), (2, 3, 5), (3, 4, 5), (4, 1, 5), (1, 4, 3, 2)),
}
_DIMENSIONS = {"bar": 1, "edg": 1, "bea": 1, "tru": 1, "tri": 2, "qua": 2, "she": 2} | dict.fromkeys(
    list(_SIDES)[2:], 3
)


def read(path: Path) -> MeshFile:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as data:
            return _converted(data, {name: data[name].attrs.get("elem_type") for name in data})
    with open(path, "rb") as stream:
        if stream.read(4) == b"CDF\x05":
            raise InputError("it is in netCDF's CDF-5 format. Convert it with: nccopy -k nc4 OLD NEW")
    with netcdf_file(path, mmap=False) as data:
        return _converted(
            data.variables, {name: getattr(v, "elem_type", None) for name, v in data.variables.items()}
        )


def _converted(data: Mapping[str, Any], types: Mapping[str, Any]) -> MeshFile:
    axes = (
        data["coord"][:] if "coord" in data else [data[f"coord{x}"][:] for x in "xyz" if f"coord{x}" in data]
    )
    file, kinds = MeshFile(np.array(axes, dtype=float).T, []), []
    for index, number, name in _sets(data, "eb", "connect"):
        kinds.append(_text(types[f"connect{index}"]).lower())
        file.elements.append(
            elements_of(_DIMENSIONS.get(kinds[-1][:3], 3), data[f"connect{index}"][:] - 1, number)
        )
        file.names[file.elements[-1].dim, number] = name
    blocks = list(file.elements)
    starts, dim = np.cumsum([0, *(len(block.nodes) for block in blocks)]), max(block.dim for block in blocks)
    side_sets = _sets(data, "ss", "elem_ss")
    highest = max((data[f"side_ss{index}"][:].max() for index, _, _ in side_sets), default=0)
    for block in (block for block in blocks if block.dim == dim - 1):  # its number may be a side set's too
        for number in set(block.groups) & {number for _, number, _ in side_sets}:
            name = file.names.pop((block.dim, number))
            block.groups = {f"block {number}" if name == number else name: block.groups[number]}
    for index, number, name in side_sets:
        cells, sides = data[f"elem_ss{index}"][:] - 1, data[f"side_ss{index}"][:]
        file.names[dim - 1, number] = name
        if cells.min() < 0 or cells.max() >= starts[-1]:
            raise InputError(f"its side set {name} has a cell that the file lacks. Write the mesh again.")
        for block, kind, first, stop in zip(blocks, kinds, starts, starts[1:]):
            if block.dim == dim - 1:  # both sides of such an element are the facet itself
                here = (first <= cells) & (cells < stop)
                file.elements += (
                    [elements_of(block.dim, block.nodes[cells[here] - first], number)] if here.any() else []
                )
                continue
            table = _SIDES.get(block.kind[:3], ())
            # A shell's first two sides are its faces.
            is_shell = "shell" in kind or (dim == 2 and len(axes) == 3 and highest > len(table))
            for side, corners in enumerate(table, start=3 if is_shell else 1):
                here = (first <= cells) & (cells < stop) & (sides == side)
                file.elements += [sides_of(block, cells[here] - first, corners, number)] if here.any() else []
    node_sets = {name: data[f"node_ns{index}"][:] - 1 for index, _, name in _sets(data, "ns", "node_ns")}
    if not side_sets:
        file.node_sets = node_sets
    elif node_sets:
        file.unused.append(f"node sets, as it has side sets: {', '.join(node_sets)}")
    return file


def _sets(data: Mapping[str, Any], kind: str, members: str) -> list[tuple[int, str, str]]:
    """The place, number and name of each one that has members."""
    numbers = [str(number) for number in data[f"{kind}_prop1"][:]] if f"{kind}_prop1" in data else []
    names = [_text(row) for row in data[f"{kind}_names"][:]] if f"{kind}_names" in data else numbers
    listed = enumerate(zip(numbers, names), start=1)
    return [
        (index, number, name or number) for index, (number, name) in listed if f"{members}{index}" in data
    ]


def _text(characters: Any) -> str:
    raw = characters.encode() if isinstance(characters, str) else np.asarray(characters).tobytes()
    return raw.partition(b"\0")[0].decode(errors="replace").strip()
