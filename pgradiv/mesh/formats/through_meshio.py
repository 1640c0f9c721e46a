"""The formats that meshio reads, with what it needs mended first."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import h5py
import meshio
import numpy as np

from pgradiv.mesh.formats.content import Elements, MeshFile, masks_by_tag, require_room
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.text import decode

# meshio 5.3 reads these two, but fails to look up their dimension.
getattr(meshio._mesh, "topological_dimension", {}).update(wedge15=3, pyramid13=3)
_MED_REFUSED = {"POG": "polygons", "PO2": "polygons", "POE": "polyhedra", "O12": "hexagonal prisms"}
_MED_REFUSED |= dict.fromkeys(("TR7", "QU9", "P18", "H27"), "nodes in its faces' centres")
_MAX_TAGS = 2000  # whole numbers with more values than this count the cells, and are no groups


def read(path: Path) -> MeshFile:
    if not any("".join(path.suffixes[i:]).lower() in meshio.extension_to_filetypes for i in (-2, -1)):
        raise InputError(
            f"'{path.suffix}' is the suffix of no mesh format that pgradiv reads. docs/meshes.md lists them."
        )
    return converted(meshio.read(path))


def converted(mesh: meshio.Mesh) -> MeshFile:
    keys = [key for key in ("gmsh:physical", "medit:ref", "su2:tag") if key in mesh.cell_data] or [
        key
        for key, blocks in mesh.cell_data.items()
        if "geometrical" not in key
        and all(
            b.size == len(b) and (b == np.round(b)).all() and len(np.unique(b)) <= _MAX_TAGS for b in blocks
        )
    ]
    elements = tagged(mesh, keys)
    for name, members in mesh.cell_sets.items():
        for block, chosen in zip(elements, members):
            if chosen is not None and len(chosen) and not name.startswith("gmsh:"):
                block.groups[name] = np.isin(np.arange(len(block.nodes)), chosen)
    names = {(int(v[1]), str(int(v[0]))): name for name, v in mesh.field_data.items() if np.shape(v) == (2,)}
    fields = [*mesh.point_data, *(key for key in mesh.cell_data if key not in keys)]
    fields = [name for name in fields if not name.startswith("gmsh:") and name != "point_tags"]
    unused = [f"fields: {', '.join(fields)}"] * bool(fields)
    unused += [f"sets of nodes: {', '.join(mesh.point_sets)}"] * bool(mesh.point_sets)
    return MeshFile(mesh.points, elements, names, unused=unused)


def read_med(path: Path) -> MeshFile:
    """An element has one family, and a family any number of groups."""
    with h5py.File(path, "r") as med:
        names: list[str] = []
        med["ENS_MAA"].visit(names.append)
    for code, cells in _MED_REFUSED.items():
        if any(name.endswith(f"MAI/{code}") for name in names):
            raise InputError(f"it has {cells}, which pgradiv does not read from MED. Export other cells.")
    mesh = meshio.med.read(path)
    file = converted(mesh)
    for block in file.elements:
        for family, mask in list(block.groups.items()):
            for name in getattr(mesh, "cell_tags", {}).get(int(family), ()):
                block.groups[name] = block.groups.get(name, False) | mask
                file.unhashed.add(name)
                file.unlisted.add(family)
    nodal = dict.fromkeys(name for names in getattr(mesh, "point_tags", {}).values() for name in names)
    file.unused += [f"groups of nodes: {', '.join(nodal)}"] * bool(nodal)
    return file


def read_su2(path: Path) -> MeshFile:
    markers: list[str] = []
    counts: dict[str, int] = {}

    def tidy(line: re.Match) -> str:
        key, value = line[1].upper(), line[2].strip()
        if key == "MARKER_TAG":  # meshio keeps only numbers
            markers.append(value)
            value = str(len(markers))
        elif key in ("NELEM", "MARKER_ELEMS", "NMARK", "NPOIN"):
            counts[key] = counts.get(key, 0) + int(value.split()[0])
            require_room(counts[key], "nodes" if key == "NPOIN" else "elements", len(text), 4)
        return f"{key}= {value}"

    text = re.sub(r"\n\s*\n", "\n", re.sub(r"%.*", "", decode(path.read_bytes())))
    text = re.sub(r"^[ \t]*([A-Za-z_]+)[ \t]*=(.*)$", tidy, text, flags=re.M)
    text = re.sub(r"MARKER_TAG= \d+\nMARKER_ELEMS= 0+(\n|$)", "", text)  # meshio trips over an empty marker
    mesh = read_copy(meshio.su2.read, text.encode())
    promised = counts.get("NELEM", 0) + counts.get("MARKER_ELEMS", 0)
    if sum(map(len, mesh.cells)) != promised or len(markers) != counts.get("NMARK", 0):
        raise InputError(
            "it is truncated: it has fewer elements or markers than it says. Write the mesh again."
        )
    elements, dim = tagged(mesh, ["su2:tag"]), mesh.points.shape[1]
    for block in elements:
        block.groups = {markers[int(n) - 1]: mask for n, mask in block.groups.items() if block.dim < dim}
    return MeshFile(mesh.points, elements)


def read_medit(path: Path) -> MeshFile:
    text = re.sub(r"#.*", "", decode(path.read_bytes()))
    # meshio reads version 1 in single precision, and wants each count on the line after its keyword.
    text = re.sub(r"MeshVersionFormatted\s+\d", "MeshVersionFormatted 2", text)
    text = re.sub(r"^[ \t]*(?!MeshVersion)([A-Za-z]+)\s+(\d+)[ \t]*$", r"\1\n\2", text, flags=re.M)
    for keyword, count in re.findall(r"^([A-Za-z]+)\n(\d+)$", text, flags=re.M):
        require_room(int(count), keyword.lower(), len(text), 2)
    mesh = read_copy(meshio.medit.read, text.encode())
    return MeshFile(mesh.points, tagged(mesh, ["medit:ref"]))


def read_copy(reader: Callable[[Path], meshio.Mesh], data: bytes) -> meshio.Mesh:
    """meshio's readers need a real file."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy.mesh"
        copy.write_bytes(data)
        return reader(copy)


def tagged(mesh: meshio.Mesh, keys: list[str]) -> list[Elements]:
    elements = [Elements(block.type, block.dim, np.asarray(block.data), {}) for block in mesh.cells]
    for key in keys:
        for block, tags in zip(elements, mesh.cell_data.get(key, [])):
            for name, mask in masks_by_tag(tags).items():
                block.groups[name] = block.groups.get(name, False) | mask
    return elements
