"""Reading a surface, with the names that its file gives to its parts."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pgradiv.meshing.ply import read_ply
from pgradiv.meshing.polygons import as_triangles
from pgradiv.meshing.surface import Array, Surface
from pgradiv.meshing.vtp import read_vtp
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.text import decode

_STL_HEADER = 84  # bytes, of which the last four count the triangles
_STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_PLANE = 1e-9  # of its size: the thickness of a mesh that is 2D


def read_surface(path: Path) -> Surface:
    readers: dict[str, Callable[[Path], Surface]] = {".stl": _stl, ".obj": _obj, ".ply": _ply, ".vtp": _vtp}
    try:
        surface = readers[path.suffix.lower()](path)
    except (InputError, OSError):
        raise
    except Exception as error:  # A damaged file can fail in any way.
        raise InputError(f"it is truncated or damaged ({str(error)[:120]}). Export it again.") from None
    if len(surface) == 0:
        raise InputError("it has no triangles. Export it again.")
    if surface.triangles.min() < 0 or surface.triangles.max() >= len(surface.points):
        raise InputError("a triangle uses a point that the file lacks. Export it again.")
    if not (np.abs(surface.corners) < 1e30).all():
        raise InputError("some coordinates are not finite. Export it again.")
    return surface


def is_plane_mesh(path: Path) -> bool:
    """Tell whether the file is no surface to fill, but a 2D mesh as it stands."""
    try:
        surface = read_surface(path)
    except (InputError, OSError):
        return False
    return path.suffix.lower() != ".vtp" and np.ptp(surface.corners[..., 2]) <= _PLANE * surface.size


def _named(points: Array, triangles: Array, labels: Array, names: list[str]) -> Surface:
    """One name for the whole is only the model's title."""
    surface = Surface(points.astype(float), triangles, labels, tuple(names)).repatched(labels)
    return surface if len(set(surface.names)) > 1 else Surface(surface.points, triangles, 0 * labels)


def _stl(path: Path) -> Surface:
    data, names = path.read_bytes(), [""]
    if binary := _binary_stl(data):
        parts = [np.concatenate(binary)]
    else:
        text = decode(data)
        if not re.search(r"(?i)endsolid[^\n]*\s*$", text[-1000:]):
            raise InputError("it is truncated, or is no STL file. Export it again.")
        solids = re.split(r"(?im)^[ \t]*solid\b[ \t]*(.*)$", text)
        names = [name.strip() for name in solids[1::2]]
        rows = (re.findall(r"(?i)\bvertex\s+(\S+)\s+(\S+)\s+(\S+)", body) for body in solids[2::2])
        parts = [np.array(part, dtype=float).reshape(-1, 3, 3) for part in rows]
    points, labels = np.concatenate(parts).reshape(-1, 3), np.repeat(range(len(parts)), [*map(len, parts)])
    return _named(points, np.arange(len(points)).reshape(-1, 3), labels, names)


def _binary_stl(data: bytes) -> list[Array]:
    """Return the triangles of each file in `data`, which may be several that were joined, or else nothing.

    Some binary files also start with "solid", so the length decides. A writer may leave a count that is too
    small, or 0. Whole triangles after that count are then read too.
    """
    count, size = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little"), _STL_TRIANGLE.itemsize
    whole, left = divmod(len(data) - _STL_HEADER, size)
    if count > whole or (count == 0 and left):
        return []
    records = np.frombuffer(data, _STL_TRIANGLE, whole, _STL_HEADER)["corners"]
    following = _binary_stl(data[_STL_HEADER + count * size :]) if 0 < count < whole else []
    with np.errstate(invalid="ignore"):
        is_sound = (np.abs(records[count:]) < 1e30).all()
    if following and left:
        return [records[:count], *following]
    return [records if is_sound and not left else records[:count]]


def _obj(path: Path) -> Surface:
    points, nodes, counts, labels, names = list[list[str]](), list[int](), [], [], [""]
    for line in decode(path.read_bytes()).replace("\\\n", " ").split("\n"):
        key, *words = line.partition("#")[0].split() or [""]
        if key == "v":
            points.append(words[:3])
        elif key in ("g", "o"):
            names.append(" ".join(words))
        elif key == "f":
            numbers = [int(word.partition("/")[0]) for word in words]
            nodes += [number - 1 if number > 0 else len(points) + number for number in numbers]
            counts.append(len(numbers))
            labels.append(len(names) - 1)
    places = np.array(points, dtype=float)
    triangles, owners = as_triangles(places, np.array(nodes, dtype=int), np.array(counts, dtype=int))
    return _named(places, triangles, np.array(labels, dtype=int)[owners], names)


def _ply(path: Path) -> Surface:
    points, nodes, counts = read_ply(path.read_bytes())
    triangles = as_triangles(points, nodes, counts)[0]
    return Surface(points, triangles, np.zeros(len(triangles), dtype=int))


def _vtp(path: Path) -> Surface:
    data = read_vtp(path)
    numbers = np.zeros(len(data.triangles), dtype=int) if data.face_numbers is None else data.face_numbers
    distinct, labels = np.unique(numbers, return_inverse=True)
    return _named(data.points, data.triangles, labels, [f"face{number}" for number in distinct])
