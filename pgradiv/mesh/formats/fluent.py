"""Fluent's legacy mesh and case files, ASCII or binary. Their counts and indices are hexadecimal, from 1."""

import re
from pathlib import Path

import numpy as np

from pgradiv.mesh.formats.content import MeshFile, numbers_in, require_room
from pgradiv.mesh.formats.faces import from_faces
from pgradiv.mesh.formats.polyhedra import Faces
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.text import decode

_SECTION = re.compile(rb"\(\s*(20|30)?(10|12|13|58|59)\s*\(([0-9a-fA-F\s]+)\)\s*(\(?)")
_ZONE = re.compile(rb"\(\s*(?:39|45)\s*\(\s*(\d+)\s+([^\s()]+)\s+([^\s()]+)")
_NODES, _CELLS, _FACES = 10, 12, 13
_INTERIOR, _MIXED = 2, (0, 5)
# A zone's own line names its type. Without one, its faces' section has a code.
_CODES = {3: "wall", 4: "pressure-inlet", 5: "pressure-outlet", 7: "symmetry", 8: "periodic", 12: "periodic"}
_CODES |= {10: "velocity-inlet", 20: "mass-flow-inlet", 36: "outflow", 37: "axis"}
_KINDS = {
    **{kind: kind for kind in ("wall", "symmetry", "axis", "periodic")},
    **dict.fromkeys(("velocity-inlet", "mass-flow-inlet"), "inlet"),
    **dict.fromkeys(("pressure-inlet", "inlet-vent", "intake-fan"), "pressure inlet"),
    **dict.fromkeys(
        ("pressure-outlet", "outflow", "outlet-vent", "exhaust-fan", "mass-flow-outlet"), "outlet"
    ),
    "shadow": "periodic",
}


def read(path: Path) -> MeshFile:
    data = path.read_bytes()
    data = data if b"End of Binary Section" in data else decode(data).encode()
    nodes, faces, cell_zones, position = {}, {}, {}, 0
    while section := _SECTION.search(data, position):
        index, position = int(section[2]), section.end()
        if index not in (_NODES, _CELLS, _FACES):
            raise InputError("it has hanging nodes from adaption. Give the mesh from before that.")
        zone, first, last, kind, detail = [*(int(word, 16) for word in section[3].split()), 0, 0][:5]
        require_room(last, "nodes, faces or cells", len(data), 1)
        body = b""
        if section[4]:
            position = data.index(b"End of Binary Section" if section[1] else b")", position)
            body = data[section.end() : position]
        if zone and index == _CELLS:
            cell_zones[str(zone)] = np.arange(max(first, 1) - 1, last)
        elif zone and index == _NODES:
            nodes[first] = _coordinates(body, section[1], last - first + 1, detail)
        elif zone and last >= first:
            faces[first] = zone, kind, *_faces(body, bool(section[1]), last - first + 1, detail)
    zones, kinds, sizes, corners, cells = zip(*(faces[first] for first in sorted(faces)))
    whole = Faces(
        np.cumsum(np.concatenate([[0], *sizes])), np.concatenate(corners) - 1, np.concatenate(cells) - 1
    )
    runs = np.split(np.arange(len(whole.cells)), np.cumsum([len(part) for part in cells]))
    patches: dict[str, Array] = {}
    for zone, kind, run in zip(zones, kinds, runs):
        if kind != _INTERIOR:
            patches[str(zone)] = np.concatenate([patches.get(str(zone), run[:0]), run])
    points = np.concatenate([nodes[first] for first in sorted(nodes)])
    file = from_faces(points[:, : 2 if whole.sizes.max() == 2 else 3], whole, patches, cell_zones)
    for number, kind, name in _ZONE.findall(data):
        file.solids |= {number.decode()} if kind == b"solid" else set()
        file.names[file.points.shape[1] - (number.decode() in patches), number.decode()] = decode(name)
    declared = {number.decode(): kind.decode() for number, kind, _ in _ZONE.findall(data)}
    for patch, code in zip(map(str, zones), kinds):
        if ours := _KINDS.get(declared.get(patch, _CODES.get(code, ""))):
            file.kinds[file.names.get((file.points.shape[1] - 1, patch), patch)] = ours
    return file


def _coordinates(body: bytes, precision: bytes | None, count: int, dim: int) -> Array:
    if precision is None:
        return numbers_in(body).reshape(count, -1)
    kind = np.dtype("<f4" if precision == b"20" else "<f8")
    dim = dim or min(3, len(body) // (count * kind.itemsize))
    return np.frombuffer(body, kind, count * dim).reshape(count, dim).astype(float)


def _faces(body: bytes, is_binary: bool, count: int, size: int) -> tuple[Array, Array, Array]:
    """Each face is its corners and its two cells. In a mixed zone it starts with its size."""
    if is_binary:
        numbers = np.frombuffer(body, "<i4", len(body) // 4).astype(np.int64)
    else:
        numbers = np.array([int(word, 16) for word in body.split()], dtype=np.int64)
    if size not in _MIXED:
        rows = numbers[: count * (size + 2)].reshape(count, size + 2)
        return np.full(count, size), rows[:, :size].ravel(), rows[:, size:]
    heads, listed = [0], numbers.tolist()
    for _ in range(count):
        heads.append(heads[-1] + max(listed[heads[-1]], 0) + 3)
    starts, ends = np.array(heads[:-1]), np.array(heads[1:])
    corners = np.delete(numbers[: heads[-1]], np.concatenate([starts, ends - 2, ends - 1]))
    return numbers[starts], corners, np.column_stack([numbers[ends - 2], numbers[ends - 1]])
