"""Two text formats that are plain lists of numbers: FreeFEM's and COMSOL's."""

import re
from pathlib import Path

import numpy as np

from pgradiv.mesh.formats.content import MeshFile, elements_of, masks_by_tag, numbers_in, require_room
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.text import decode

# The dimension of each of COMSOL's elements, and its corners in our order.
_COMSOL = {
    "edg": (1, [0, 1]),
    "tri": (2, [0, 1, 2]),
    "quad": (2, [0, 1, 3, 2]),
    "tet": (3, [0, 1, 2, 3]),
    "pyr": (3, [0, 1, 3, 2, 4]),
    "prism": (3, [0, 1, 2, 3, 4, 5]),
    "hex": (3, [0, 1, 3, 2, 4, 5, 7, 6]),
}


def read_freefem(path: Path) -> MeshFile:
    """The numbers of points, cells and facets, and then each of them with a label."""
    numbers = numbers_in(decode(path.read_bytes()))
    counts = numbers[:3].astype(np.int64)
    dim = next((d for d in (2, 3) if len(numbers) == 3 + counts @ [d + 1, d + 2, d + 1]), None)
    if dim is None:
        raise InputError(
            "it starts like a FreeFEM mesh, but its counts do not fit its length. Write it again."
        )
    widths = np.array([dim + 1, dim + 2, dim + 1])
    points, *tables = (
        p.reshape(-1, w) for p, w in zip(np.split(numbers[3:], np.cumsum(counts * widths)), widths)
    )
    file = MeshFile(points[:, :dim], [])
    for their_dim, table in zip((dim, dim - 1), tables):
        file.elements.append(elements_of(their_dim, table[:, :-1] - 1))
        file.elements[-1].groups = masks_by_tag(table[:, -1])
    return file


def read_comsol(path: Path) -> MeshFile:
    """Its comments say what each number is. Boundaries count from 0 in the file, and from 1 in COMSOL."""
    text = decode(path.read_bytes())
    if len(re.findall(r"^\d+ Mesh *# *class", text, re.M)) != 1:
        raise InputError(
            "it does not hold exactly one COMSOL mesh. Form a union, mesh it, and export that mesh."
        )
    head, *types = re.split(r"^\d+ (\w+) *# *type name", text, flags=re.M)
    dim, lowest = _labelled(head, "sdim"), _labelled(head, "lowest mesh")
    count = _labelled(head, "number of mesh")
    file = MeshFile(_table(head, "Mesh (?:point|vertex) coordinates", count * dim).reshape(count, dim), [])
    for name, body in zip(types[::2], types[1::2]):
        if name.rstrip("2") in _COMSOL:
            their_dim, corners = _COMSOL[name.rstrip("2")]
            count = _labelled(body, "number of elements")
            width = _labelled(body, r"number of \w+ per element")
            nodes = _table(body, "Elements", count * width).reshape(count, width) - lowest
            file.elements.append(elements_of(their_dim, nodes[:, [*corners, *range(len(corners), width)]]))
            if _labelled(body, "number of (?:geometric entity indices|domains)"):
                tags = _table(body, "(?:Geometric entity indices|Domains)", count)
                file.elements[-1].groups = masks_by_tag(tags + (their_dim < dim))
    return file


def _labelled(text: str, label: str) -> int:
    return int(re.findall(rf"^(\d+) *# *{label}", text, re.M)[0])


def _table(text: str, title: str, count: int) -> np.ndarray:
    require_room(count, "numbers in a table", len(text), 2)
    words = re.split(rf"^# *{title} *$", text, maxsplit=1, flags=re.M)[1].partition("#")[0].split()
    return np.array(words[:count], dtype=float).reshape(count)
