"""Mesh files, through meshio, with their groups. Serial."""

import io
import re
import tempfile
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

from pgradiv.errors import InputError
from pgradiv.mesh import gmsh
from pgradiv.runtime import Array
from pgradiv.text import decode


@dataclass
class Elements:
    """Cells or facets of one of meshio's types."""

    kind: str
    dim: int
    nodes: Array
    groups: dict[str, Array]  # masks, by the group's number as text, or by its name if it has no number


@dataclass
class MeshFile:
    points: Array
    elements: list[Elements]
    names: dict[tuple[int, str], str]  # of groups, by dimension and number


def read_file(path: Path) -> MeshFile:
    if not path.is_file():
        raise InputError("there is no such file. Check the name, or make the mesh first.")
    read = _READERS.get(path.suffix.lower(), _read_other)
    try:
        # meshio prints its warnings, and on some errors exits.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read(path)
    except InputError:
        raise
    except PermissionError:
        raise InputError("there is no permission to read it.") from None
    except (Exception, SystemExit) as error:
        detail = (
            f" ({str(error).strip()[:120]})" if str(error).strip() and isinstance(error, Exception) else ""
        )
        raise InputError(
            f"it is truncated, damaged or in a form that meshio cannot read{detail}. "
            "Write it again as Gmsh 2.2 or 4.1, SU2, XDMF or Medit."
        ) from None


def _read_gmsh(path: Path) -> MeshFile:
    parts = gmsh.split(path.read_bytes())
    mesh = _read_copy(meshio.gmsh.read, parts.bare)
    elements = _tagged(mesh, ["gmsh:physical"])
    if parts.physicals is not None:
        for block, entities in zip(elements, mesh.cell_data["gmsh:geometrical"]):
            numbers = parts.physicals.get((block.dim, int(entities[0])), []) if len(entities) else []
            block.groups = {str(number): np.ones(len(entities), dtype=bool) for number in numbers}
    return MeshFile(mesh.points, elements, {(dim, str(n)): name for (dim, n), name in parts.names.items()})


def _read_su2(path: Path) -> MeshFile:
    markers: list[str] = []
    counts: dict[str, int] = {}

    def tidy(line: re.Match) -> str:
        key, value = line[1].upper(), line[2].strip()
        if key == "MARKER_TAG":  # meshio keeps only numbers
            markers.append(value)
            value = str(len(markers))
        elif key in ("NELEM", "MARKER_ELEMS", "NMARK"):
            counts[key] = counts.get(key, 0) + int(value)
        return f"{key}= {value}"

    text = re.sub(r"\n\s*\n", "\n", re.sub(r"%.*", "", decode(path.read_bytes())))
    text = re.sub(r"^[ \t]*([A-Za-z_]+)[ \t]*=(.*)$", tidy, text, flags=re.M)
    mesh = _read_copy(meshio.su2.read, text.encode())
    promised = counts.get("NELEM", 0) + counts.get("MARKER_ELEMS", 0)
    if sum(map(len, mesh.cells)) != promised or len(markers) != counts.get("NMARK", 0):
        raise InputError(
            "it is truncated: it has fewer elements or markers than it says. Write the mesh again."
        )
    elements, dim = _tagged(mesh, ["su2:tag"]), mesh.points.shape[1]
    for block in elements:
        block.groups = {markers[int(n) - 1]: mask for n, mask in block.groups.items() if block.dim < dim}
    return MeshFile(mesh.points, elements, {})


def _read_medit(path: Path) -> MeshFile:
    text = re.sub(r"#.*", "", decode(path.read_bytes()))
    # meshio reads version 1 in single precision, and wants each count on the line after its keyword.
    text = re.sub(r"MeshVersionFormatted\s+\d", "MeshVersionFormatted 2", text)
    text = re.sub(r"^[ \t]*(?!MeshVersion)([A-Za-z]+)\s+(\d+)[ \t]*$", r"\1\n\2", text, flags=re.M)
    mesh = _read_copy(meshio.medit.read, text.encode())
    return MeshFile(mesh.points, _tagged(mesh, ["medit:ref"]), {})


def _read_other(path: Path) -> MeshFile:
    if path.suffix.lower() == ".geo":
        raise InputError(f"it is a geometry. Make a mesh from it first: gmsh -3 -order 2 {path.name}")
    mesh = meshio.xdmf.read(path) if path.suffix.lower() in (".xdmf", ".xmf") else meshio.read(path)
    keys = [key for key in ("gmsh:physical", "medit:ref", "su2:tag") if key in mesh.cell_data] or [
        key
        for key, blocks in mesh.cell_data.items()
        if "geometrical" not in key and all(b.size == len(b) and (b == np.round(b)).all() for b in blocks)
    ]
    elements = _tagged(mesh, keys)
    for name, members in mesh.cell_sets.items():
        for block, chosen in zip(elements, members):
            if chosen is not None and len(chosen) and not name.startswith("gmsh:"):
                block.groups[name] = np.isin(np.arange(len(block.nodes)), chosen)
    names = {(int(v[1]), str(int(v[0]))): name for name, v in mesh.field_data.items() if np.shape(v) == (2,)}
    return MeshFile(mesh.points, elements, names)


_READERS = {
    ".msh": _read_gmsh,
    ".msh2": _read_gmsh,
    ".msh4": _read_gmsh,
    ".su2": _read_su2,
    ".mesh": _read_medit,
}


def _read_copy(read: Callable[[Path], meshio.Mesh], data: bytes) -> meshio.Mesh:
    """meshio's readers need a real file."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy.mesh"
        copy.write_bytes(data)
        return read(copy)


def _tagged(mesh: meshio.Mesh, keys: list[str]) -> list[Elements]:
    elements = [Elements(block.type, block.dim, np.asarray(block.data), {}) for block in mesh.cells]
    for key in keys:
        for block, tags in zip(elements, mesh.cell_data.get(key, [])):
            for tag in np.unique(tags):
                block.groups[str(int(tag))] = block.groups.get(str(int(tag)), False) | (tags.ravel() == tag)
    return elements
