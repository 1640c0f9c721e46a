"""PLY files, with any elements and properties beside the vertices and the faces. meshio reads only some."""

import re

import numpy as np

from pgradiv.meshing.surface import Array
from pgradiv.runtime.errors import InputError

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8"}
Property = tuple[str, str | None, str]  # its name, the type of its count if it is a list, and its own type


def read_ply(data: bytes) -> tuple[Array, Array, Array]:
    """Return the points, the faces' corners one after another, and each face's number of corners."""
    if not (end := re.search(rb"end_header[ \t]*\r?\n?", data[:1_000_000])) or b"ply" not in data[:10]:
        raise InputError("it is truncated, or is no PLY file. Export it again.")
    header, order = (
        data[: end.start()].decode("latin-1"),
        ">" if b"binary_big" in data[: end.start()] else "<",
    )
    is_text = re.search(r"(?m)^format\s+ascii", header) is not None
    # Text is turned into binary numbers of one type, so that the same code reads both.
    body = np.array(data[end.end() :].split(), dtype="<f8").tobytes() if is_text else data[end.end() :]

    def kind(word: str) -> str:
        return "<f8" if is_text else np.dtype(_TYPES.get(word, word)).newbyteorder(order).str

    elements, offset = {}, 0
    for block in re.split(r"(?m)^element\s+", header)[1:]:
        (name, count), lines = block.split()[:2], re.findall(r"(?m)^property\s+(.*\S)", block)
        words = [line.split() for line in lines]
        properties = [(own[-1], kind(own[1]) if own[0] == "list" else None, kind(own[-2])) for own in words]
        elements[name], offset = _element(body, offset, int(count), properties)
        if {"vertex", "face"} <= set(elements):
            break
    if "face" not in elements:
        raise InputError("it has points but no faces. Make a surface of them, and export it again.")
    corners = next(values for name, values in elements["face"].items() if name.startswith("vertex_ind"))
    points = np.column_stack([elements["vertex"][axis][0] for axis in "xyz"])
    return points.astype(float), corners[0].astype(int), corners[1].astype(int)


def _element(
    body: bytes, offset: int, count: int, properties: list[Property]
) -> tuple[dict[str, tuple[Array, Array]], int]:
    """Read each property's values and their number in each row. Also return where the element ends."""
    runs, longest = [], count
    while count:
        # Rows are read in runs that have the same layout as the first of them.
        fields: list[tuple] = []
        for name, counter, own in properties:
            length = 1 if counter is None else int(np.frombuffer(body, counter, 1, offset + _size(fields))[0])
            fields += [(f"count of {name}", counter)] * (counter is not None) + [(name, own, (length,))]
        fitting = min(count, longest, max((len(body) - offset) // _size(fields), 1))
        rows = np.frombuffer(body, fields, fitting, offset)
        for key in (key for key, *_ in fields if key.startswith("count of ")):
            rows = rows[: np.append(rows[key] != rows[key][0], True).argmax()]
        runs.append(rows)
        offset, count, longest = offset + rows.nbytes, count - len(rows), 16 * len(rows)
    return {
        name: (
            np.concatenate([[], *(rows[name].ravel() for rows in runs)]),
            np.repeat([rows[name].shape[1] for rows in runs], [*map(len, runs)]),
        )
        for name, _, _ in (properties if runs else ())
    }, offset


def _size(fields: list[tuple]) -> int:
    return np.dtype(fields).itemsize
