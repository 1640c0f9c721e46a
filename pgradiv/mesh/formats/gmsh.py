"""Gmsh's files. We read their physical groups: meshio keeps one for each entity, and so loses some."""

import io
import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import meshio
import numpy as np

from pgradiv.mesh.formats.content import MeshFile, require_room
from pgradiv.mesh.formats.through_meshio import read_copy, tagged
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.text import decode

_BINARY_HEADER = re.compile(rb"\$MeshFormat\s+\S+\s+1\s")

_SAVE_ALL = (
    " All its elements are in group 0, as Mesh.SaveAll (-save_all) leaves them in format 2.2. "
    "Turn that off, or save it in format 4.1."
)
_UNUSED = {
    b"Periodic": 'periodic links. Such boundaries need type = "periodic" in the case.',
    b"NodeData": "fields at the nodes",
    b"ElementData": "fields in the cells",
    b"ElementNodeData": "fields at each cell's nodes",
}
_SPARSEST_NUMBERS = 1000  # meshio makes a table as long as the highest node number


@dataclass
class GmshFile:
    bare: bytes  # the nodes and elements alone, for meshio
    names: dict[tuple[int, int], str]  # by dimension and physical number
    physicals: dict[tuple[int, int], list[int]] | None  # by dimension and entity; format 2 has none


def read(path: Path) -> MeshFile:
    return parse(path.read_bytes())


def parse(data: bytes) -> MeshFile:
    parts = _split(data)
    mesh = read_copy(meshio.gmsh.read, parts.bare)
    elements = tagged(mesh, ["gmsh:physical"])
    if parts.physicals is not None:
        for block, entities in zip(elements, mesh.cell_data["gmsh:geometrical"]):
            numbers = parts.physicals.get((block.dim, int(entities[0])), []) if len(entities) else []
            block.groups = {str(number): np.ones(len(entities), dtype=bool) for number in numbers}
    names = {(dim, str(number)): name for (dim, number), name in parts.names.items()}
    is_wiped = parts.physicals is None and all(set(block.groups) <= {"0"} for block in elements)
    unused = [what for section, what in _UNUSED.items() if b"$End" + section in data]
    file = MeshFile(mesh.points, elements, names, hint=_SAVE_ALL if is_wiped else "", unused=unused)
    if b"pgradiv: geometry" in data[-20_000:]:  # which ends the meshes that we make
        file.notes, file.openings, *later = json.loads(_section(data, b"Remarks") or "[[], []]")
        file = replace(file, **later[0]) if later else file
    return file


def _split(data: bytes) -> GmshFile:
    is_binary = bool(_BINARY_HEADER.search(data[:4096]))
    if not is_binary:
        data = decode(data).encode()
    header = _section(data, b"MeshFormat")
    if header is None:
        raise InputError(
            "it is no Gmsh file, as it lacks $MeshFormat. Save it from Gmsh in format 2.2 or 4.1."
        )
    if b"$PartitionedEntities" in data:
        raise InputError("it is partitioned. Save it whole: pgradiv partitions it.")
    bare = b""
    for name in (b"MeshFormat", b"Nodes", b"Elements"):
        body = _section(data, name)
        if body is None:
            raise InputError(
                f"it is truncated: its ${name.decode()} is missing or has no end. Write the mesh again."
            )
        if not is_binary and re.search(rb"\n\s*\n", body[:4096] + body[-4096:]):
            body = re.sub(rb"\n\s*\n", b"\n", body)
        if name != b"MeshFormat":
            _require_room(body, name.decode().lower(), header, is_binary)
        bare += b"$%s\n%s$End%s\n" % (name, body, name)

    lines = decode(_section(data, b"PhysicalNames") or b"").replace("\t", " ")
    names = {
        (int(d), int(n)): name for d, n, name in re.findall(r'^ *(\d) +(-?\d+) +"?(.*?)"? *$', lines, re.M)
    }
    version, _, size = header.split()[:3]
    if float(version) < 4:
        return GmshFile(bare, names, None)
    entities = _section(data, b"Entities")
    if entities is None:
        return GmshFile(bare, names, {})
    return GmshFile(
        bare, names, _physicals(_reader(entities, is_binary), f"u{int(size)}", float(version) < 4.1)
    )


def _require_room(section: bytes, what: str, header: bytes, is_binary: bool) -> None:
    version, _, size = header.split()[:3]
    if float(version) < 4:
        count = highest = int(section[:40].split()[0])
    else:
        numbers = _reader(section[:200], is_binary)(f"u{int(size)}", 4 if float(version) > 4 else 2).tolist()
        count, highest = max(numbers[:2]), numbers[-1]
    require_room(count, what, len(section), 4)
    if what == "nodes" and highest > max(_SPARSEST_NUMBERS * count, 10**8):
        raise InputError(f"its {count:,} nodes have numbers up to {highest:,}. Renumber them in Gmsh.")


def _section(data: bytes, name: bytes) -> bytes | None:
    end = data.rfind(b"$End" + name)
    start = re.search(rb"\$" + name + rb"[ \t\r]*\n", data) if end > 0 else None
    return data[start.end() : end] if start and end >= start.end() else None


def _reader(section: bytes, is_binary: bool) -> Callable[[str, int], Array]:
    stream, words = io.BytesIO(section), iter(section.split())

    def take(kind: str, count: int) -> Array:
        if is_binary:
            return np.frombuffer(stream.read(np.dtype(kind).itemsize * int(count)), kind)
        return np.array([float(next(words)) for _ in range(int(count))]).astype(kind)

    return take


def _physicals(
    take: Callable[[str, int], Array], size: str, points_have_boxes: bool
) -> dict[tuple[int, int], list[int]]:
    result = {}
    for dim, count in enumerate(take(size, 4)):
        for _ in range(count):
            entity = int(take("i4", 1)[0])
            take("f8", 6 if dim > 0 or points_have_boxes else 3)
            # A negative number only reverses the entity within the group.
            result[dim, entity] = np.abs(take("i4", take(size, 1)[0])).tolist()
            if dim > 0:
                take("i4", take(size, 1)[0])  # its boundary
    return result
