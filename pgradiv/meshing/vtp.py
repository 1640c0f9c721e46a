"""VTK's PolyData files, which meshio does not read."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from pgradiv.meshing.polygons import as_triangles
from pgradiv.meshing.surface import Array
from pgradiv.runtime.errors import InputError

_UNPACKERS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


@dataclass
class PolyData:
    points: Array
    triangles: Array
    face_numbers: Array | None  # of each triangle, if it has SimVascular's ModelFaceID


def read_vtp(path: Path) -> PolyData:
    file = _File(path.read_bytes())
    pieces = file.root.findall("PolyData/Piece")
    if len(pieces) != 1:
        raise InputError(f"it has {len(pieces)} pieces of PolyData. Save it as one.")
    points = file.array(pieces[0].findall("Points/DataArray")[0]).reshape(-1, 3).astype(float)
    triangles, cells, count = list[Array](), list[Array](), 0
    for kind in ("Verts", "Lines", "Polys", "Strips"):  # the order of the cells' data
        size = int(pieces[0].get(f"NumberOf{kind}", 0))
        if size and kind in ("Polys", "Strips"):
            nodes, ends = (
                file.array(pieces[0].findall(f"{kind}/DataArray[@Name='{name}']")[0]).astype(np.int64)
                for name in ("connectivity", "offsets")
            )
            split, owners = as_triangles(points, nodes, np.diff(ends, prepend=0), kind == "Strips")
            triangles, cells = [*triangles, split], [*cells, count + owners]
        count += size
    if not triangles:
        raise InputError("it has no triangles or polygons.")
    numbers = pieces[0].find("CellData/DataArray[@Name='ModelFaceID']")
    return PolyData(
        points,
        np.concatenate(triangles),
        None if numbers is None else file.array(numbers)[np.concatenate(cells)].astype(int),
    )


class _File:
    def __init__(self, data: bytes) -> None:
        # Raw appended data are no valid XML, so they are cut off first.
        start = re.search(rb'<AppendedData\s+encoding="(\w+)"\s*>\s*_', data)
        self.root = ElementTree.fromstring(data[: start.start()] + b"</VTKFile>" if start else data)
        self._appended, self._is_raw = (data[start.end() :], start[1] == b"raw") if start else (b"", False)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._word = self._type(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor")
        if self._compressor and self._compressor not in _UNPACKERS:
            raise InputError(f"it is packed by {self._compressor}. Save it with zlib, or unpacked.")

    def array(self, element: ElementTree.Element) -> Array:
        kind, text, form = self._type(element.attrib["type"]), element.text or "", element.get("format")
        if form == "ascii":
            return np.array(text.split(), dtype=float)
        if form == "appended":
            return np.frombuffer(
                self._bytes(self._appended[int(element.attrib["offset"]) :], self._is_raw), kind
            )
        return np.frombuffer(self._bytes("".join(text.split()).encode(), False), kind)

    def _type(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self._order)

    def _bytes(self, data: bytes, is_raw: bool) -> bytes:
        def span(size: int) -> int:
            return size if is_raw else -(-size // 3) * 4

        def take(start: int, size: int) -> bytes:
            part = data[start : start + span(size)]
            return (part if is_raw else base64.b64decode(part))[:size]

        word = self._word.itemsize
        count = int(np.frombuffer(take(0, word), self._word)[0])  # of bytes or, if packed, of blocks
        if not self._compressor:
            is_header_apart = is_raw or data[: span(word)].endswith(b"=")
            return take(span(word), count) if is_header_apart else take(0, word + count)[word:]
        sizes = np.frombuffer(take(0, (3 + count) * word), self._word)[3:].astype(int)
        packed, ends = take(span((3 + count) * word), int(sizes.sum())), np.cumsum(sizes)
        return b"".join(_UNPACKERS[self._compressor](packed[end - n : end]) for end, n in zip(ends, sizes))
