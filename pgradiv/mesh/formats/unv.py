"""I-DEAS universal files, as Salome writes them. Gmsh reads them too, but loses the groups of some."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pgradiv.mesh.formats.content import MeshFile, elements_of, numbers_in, places_among
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.text import decode

_NODES, _ELEMENTS, _GROUPS = "2411", "2412", ("2435", "2452", "2467", "2477")
_ELEMENT_MEMBER, _NODE_MEMBER = 8, 7
# Where the corners of a quadratic element are among its nodes, by dimension and number of nodes.
_CORNERS = {
    (1, 3): [0, 2],
    (2, 6): [0, 2, 4],
    (2, 8): [0, 2, 4, 6],
    (3, 10): [0, 2, 4, 9],
    (3, 13): [0, 2, 4, 6, 12],
    (3, 15): [0, 2, 4, 9, 11, 13],
    (3, 20): [0, 2, 4, 6, 12, 14, 16, 18],
}


def read(path: Path) -> MeshFile:
    parts = re.split(r"^ {0,4}-1 *$", decode(path.read_bytes()), flags=re.M)[1:-1:2]
    datasets = [(head.strip(), body) for head, _, body in (part.lstrip().partition("\n") for part in parts)]
    table = np.concatenate(
        [numbers_in(b.upper().replace("D", "E")).reshape(-1, 7) for n, b in datasets if n == _NODES]
    )
    table = table[np.argsort(table[:, 0])]

    listed: dict[tuple[int, int], list[list[int]]] = {}
    for dim, row in (
        element for number, body in datasets if number == _ELEMENTS for element in _elements(body)
    ):
        listed.setdefault((dim, len(row) - 1), []).append(row)
    groups = [group for number, body in datasets if number in _GROUPS for group in _groups(body)]
    file = MeshFile(table[:, 4:], [])
    for (dim, count), rows in listed.items():
        numbers, nodes = np.split(np.array(rows), [1], axis=1)
        corners = _CORNERS.get((dim, count), [])
        block = elements_of(
            dim, places_among(table[:, 0], nodes[:, corners + [i for i in range(count) if i not in corners]])
        )
        for name, members in groups:
            if (mask := np.isin(numbers[:, 0], members[members[:, 0] == _ELEMENT_MEMBER, 1])).any():
                block.groups[name] = block.groups.get(name, False) | mask
        file.elements.append(block)
    file.node_sets = {
        name: places_among(table[:, 0], m[:, 1])
        for name, m in groups
        if len(m) and (m[:, 0] == _NODE_MEMBER).all()
    }
    return file


def _elements(body: str) -> Iterator[tuple[int, list[int]]]:
    """Each one's dimension, and its number followed by its nodes."""
    numbers, start = [int(word) for word in body.split()], 0
    while start < len(numbers):
        label, kind, _, _, _, count = numbers[start : start + 6]
        dim = 1 if kind < 40 else 2 if kind < 100 else 3
        first = start + 6 + 3 * (dim == 1)  # a beam has its orientation first
        start = first + max(count, 0)
        if kind < 120 or kind == 312:  # the others are masses, springs and the like
            yield dim, [label, *numbers[first:start]]


def _groups(body: str) -> Iterator[tuple[str, Array]]:
    """Each one's name, and rows that start with a member's kind and number."""
    lines = iter(body.splitlines())
    for line in filter(str.strip, lines):
        count, name = int(line.split()[7]), next(lines).strip()
        rows = [row for _, row in zip(range((count + 1) // 2), lines)]
        yield name, numbers_in(" ".join(rows), int).reshape(count, 4)
