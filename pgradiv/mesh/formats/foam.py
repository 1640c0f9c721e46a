"""An OpenFOAM polyMesh: ASCII or binary, compressed or not."""

import gzip
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from pgradiv.mesh.formats.content import MeshFile, numbers_in, require_room
from pgradiv.mesh.formats.faces import from_faces
from pgradiv.mesh.formats.polyhedra import Faces
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError

_LIST = re.compile(rb"(?:\s|//.*\n)*(\d+)\s*([({])")
_ZONE = re.compile(rb'([^\s{}()"]+)"?\s*\{[^{}]*?cellLabels\s+(?:List<label>)?')
_ENTRY = re.compile(r'([^\s{}()"]+)"?\s*\{([^{}]*)\}')
# By a patch's type, or by that of its velocity. A flat mesh or a wedge has one cell between two planes.
_KINDS = {
    **dict.fromkeys(("wall", "mappedWall", "noSlip"), "wall"),
    **dict.fromkeys(("symmetry", "symmetryPlane", "empty", "wedge", "slip"), "symmetry"),
    **dict.fromkeys(("flowRateInletVelocity", "surfaceNormalFixedValue"), "inlet"),
    **dict.fromkeys(("zeroGradient", "inletOutlet", "pressureInletOutletVelocity"), "outlet"),
}
_BRACKETS = bytes.maketrans(b"()", b"  ")


def read(path: Path) -> MeshFile:
    """`path` is the polyMesh, a folder above it in its case, or a .foam file in the case."""
    top = path if path.is_dir() else path.parent
    folders = [f for f in (top, top / "polyMesh", top / "constant/polyMesh") if any(f.glob("boundary*"))]
    if not folders:
        raise InputError("it is a folder, but holds no OpenFOAM polyMesh.")
    points, owner, neighbour, listed = (
        _File(folders[0] / name) for name in ("points", "owner", "neighbour", "faces")
    )
    owners, neighbours = owner.take(int), neighbour.take(int)
    cells = np.column_stack(
        [owners, np.pad(neighbours, (0, len(owners) - len(neighbours)), constant_values=-1)]
    )
    faces = Faces(*listed.faces(), cells)
    if len(faces.sizes) != len(cells):
        raise InputError("its files faces and owner differ in length. Write the mesh again.")
    patches, entries = {}, dict(_ENTRY.findall(_File(folders[0] / "boundary").text()))
    for name, entry in entries.items():
        first, count = (int(re.findall(rf"\b{key}\s+(\d+)", entry)[0]) for key in ("startFace", "nFaces"))
        patches[name] = np.arange(len(cells))[first : first + count]
    zones, others = _cell_zones(folders[0] / "cellZones"), ("faceZones", "pointZones")
    file = from_faces(points.take(float, 3).reshape(-1, 3), faces, patches, zones)
    velocities = _velocity_entries(folders[0].resolve().parent.parent)
    file.kinds = {
        name: kind for name in entries if (kind := _kind_of(entries[name], velocities.get(name, "")))
    }
    file.unused += [
        name for name in others if _exists(folders[0] / name) and "{" in _File(folders[0] / name).text()
    ]
    return file


def _velocity_entries(case: Path) -> dict[str, str]:
    """Read each patch's entry in the case's first velocity, if there is one."""
    for path in (case / start / "U" for start in ("0", "0.orig")):
        with suppress(OSError, ValueError):
            return dict(_ENTRY.findall(_File(path).text().partition("boundaryField")[2]))
    return {}


def _kind_of(patch: str, velocity: str) -> str | None:
    own, condition = ("".join(re.findall(r"\btype\s+(\w+)", entry)[:1]) for entry in (patch, velocity))
    if own.startswith("cyclic"):
        return " ".join(["periodic", *re.findall(r'\bneighbourPatch\s+"?([^\s";]+)', patch)])
    if condition == "fixedValue" and own == "patch":
        return "wall" if re.search(r"uniform\s*\(\s*0\s+0\s+0\s*\)", velocity) else "inlet"
    return _KINDS.get(condition) or _KINDS.get(own)


def _exists(path: Path) -> bool:
    return path.exists() or path.with_suffix(".gz").exists()


def _cell_zones(path: Path) -> dict[str, Array]:
    return dict(_File(path).zones()) if _exists(path) else {}


class _File:
    def __init__(self, path: Path) -> None:
        packed = path.with_suffix(".gz")
        data = (
            gzip.decompress(packed.read_bytes())
            if packed.exists() and not path.exists()
            else path.read_bytes()
        )
        end = data.index(b"}", data.index(b"FoamFile")) + 1
        self._header, self._data = data[:end].decode(errors="replace"), data[end:]
        self._is_binary = bool(re.search(r"format\s+binary", self._header))

    def text(self) -> str:
        return re.sub(r"//.*|/\*(?s:.*?)\*/", "", self._data.decode(errors="replace"))

    def zones(self) -> Iterator[tuple[str, Array]]:
        while entry := _ZONE.search(self._data):
            self._data = self._data[entry.end() :]
            yield (
                entry[1].decode(errors="replace"),
                self.take(int) if _LIST.match(self._data) else np.zeros(0, int),
            )

    def faces(self) -> tuple[Array, Array]:
        if "faceCompactList" in self._header:
            return self.take(int), self.take(int)
        text = self._data[self._opening().end() : self._data.rindex(b")")]
        # Each face is its size and then its corners, which a mark after the size tells apart.
        numbers = numbers_in(text.replace(b"(", b" -1 ").replace(b")", b" "), int)
        marks = np.flatnonzero(numbers == -1)
        return np.cumsum([0, *numbers[marks - 1]]), np.delete(numbers, [*marks, *(marks - 1)])

    def take(self, kind: type, width: int = 1) -> Array:
        """The next list."""
        opening = self._opening()
        count, rest = int(opening[1]) * width, self._data[opening.end() :]
        if opening[2] == b"{":  # all alike, as in a mesh of one cell
            return np.full(min(count, 6), kind(rest.partition(b"}")[0]))
        require_room(count, "numbers in a list", len(rest), 2)
        if self._is_binary:
            name, bits = ("label", 32) if kind is int else ("scalar", 64)
            bits = int([*re.findall(rf"{name}=(\d+)", self._header), bits][0])
            values = np.frombuffer(rest, f"<{'i' if kind is int else 'f'}{bits // 8}", count)
            self._data = rest[values.nbytes + 1 :]
            return values.astype(kind)
        end = rest.index(b")") if width == 1 else rest.rindex(b")")
        self._data = rest[end + 1 :]
        return numbers_in(rest[:end].translate(_BRACKETS), kind).reshape(count)

    def _opening(self) -> re.Match:
        if (opening := _LIST.match(self._data)) is None:
            raise InputError("one of its files lacks its list. Write the mesh again.")
        return opening
