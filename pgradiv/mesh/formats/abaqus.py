"""Abaqus input files, with their element sets, node sets and surfaces. meshio has no surfaces."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from pgradiv.mesh.formats.content import Elements, MeshFile, elements_of, numbers_in, places_among, sides_of
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.text import decode

# Each cell's faces S1, S2, …
_SIDES = {
    "tri": ((1, 2), (2, 3), (3, 1)),
    "qua": ((1, 2), (2, 3), (3, 4), (4, 1)),
    "tet": ((1, 2, 3), (1, 4, 2), (2, 4, 3), (3, 4, 1)),
    "wed": ((1, 2, 3), (4, 6, 5), (1, 4, 5, 2), (2, 5, 6, 3), (3, 6, 4, 1)),
    "hex": ((1, 2, 3, 4), (5, 8, 7, 6), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 8, 4), (4, 8, 5, 1)),
    "pyr": ((1, 2, 3, 4), (1, 5, 2), (2, 5, 3), (3, 5, 4), (4, 5, 1)),
}
# They move or make nodes and cells.
_GENERATING = ("system", "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")
_DEEPEST_INCLUDE = 5


def read(path: Path) -> MeshFile:
    cards = list(_cards(_text(path, 0)))
    if sum(keyword == "instance" for keyword, _, _ in cards) > 1 or any(
        k == "instance" and r for k, _, r in cards
    ):
        raise InputError("it places parts as instances. Write it flat, without parts and assemblies.")
    for keyword in (
        keyword for keyword, _, rows in cards if keyword in _GENERATING and (rows or keyword != "system")
    ):
        raise InputError(f"it uses *{keyword.upper()}. Write it flat, with every node at its final place.")
    table = np.concatenate(
        [_nodes(settings, rows) for keyword, settings, rows in cards if keyword == "node" and rows]
    )
    table = table[np.argsort(table[:, 0])]
    file, numbers = MeshFile(table[:, 1:], []), []
    bound = max(
        [
            int(table[-1, 0]),
            *(int(row[0]) for keyword, _, rows in cards if keyword == "element" for row in rows),
        ]
    )
    sets: dict[str, dict[str, Array]] = {"elset": {}, "nset": {}}
    for keyword, settings, rows in cards:
        if keyword == "element" and rows:
            listed = np.array(rows, dtype=np.int64)
            numbers.append(listed[:, 0])
            file.elements.append(
                elements_of(_dimension(settings["type"]), places_among(table[:, 0], listed[:, 1:]))
            )
        for kind, known in sets.items():
            if kind in settings and keyword in (kind, {"elset": "element", "nset": "node"}[kind]):
                rows = rows if keyword == kind else [row[:1] for row in rows]
                members = (
                    _generated(rows, bound) if "generate" in settings else _members(list(chain(*rows)), known)
                )
                known[settings[kind]] = np.append(known.get(settings[kind], []), members).astype(np.int64)
    blocks = list(zip(file.elements, numbers))
    for block, theirs in blocks:
        masks = {name: np.isin(theirs, members) for name, members in sets["elset"].items()}
        block.groups = {name: mask for name, mask in masks.items() if mask.any()}
    file.node_sets = {name: places_among(table[:, 0], members) for name, members in sets["nset"].items()}
    for keyword, settings, rows in cards:
        if keyword == "surface" and settings.get("type", "element").lower() == "element":
            file.elements += _surface(settings["name"], rows, blocks, sets["elset"])
            file.unhashed.add(settings["name"])
        elif keyword == "surface":
            file.unused.append(
                f"the surface {settings.get('name', '')}, which is not made of elements' faces"
            )
    return file


def _nodes(settings: dict[str, str], rows: list[list[str]]) -> Array:
    """Each one's number and its Cartesian coordinates."""
    table = np.array([[*row[:4], "0", "0"][:4] for row in rows], dtype=float)
    system = settings.get("system", "R").upper()
    if system not in ("R", "C", "S"):
        raise InputError(f"its nodes have the unknown SYSTEM={system}.")
    if system == "S":  # the last angle rises from the plane z = 0
        table[:, [1, 3]] = table[:, [1]] * np.transpose(
            [f(np.radians(table[:, 3])) for f in (np.cos, np.sin)]
        )
    if system != "R":
        table[:, [1, 2]] = table[:, [1]] * np.transpose(
            [f(np.radians(table[:, 2])) for f in (np.cos, np.sin)]
        )
    return table


def _surface(
    name: str, rows: list[list[str]], blocks: list[tuple[Elements, Array]], sets: dict[str, Array]
) -> Iterator[Elements]:
    for face in {row[1].upper() for row in rows if len(row) > 1}:
        members = _members([row[0] for row in rows if row[-1].upper() == face], sets)
        for block, numbers in blocks:
            if not (chosen := np.isin(numbers, members)).any():
                continue
            if re.fullmatch(r"[SE][1-6]", face):  # a shell's edges are E1, E2, …
                yield sides_of(block, chosen, _SIDES[block.kind[:3]][int(face[1]) - 1], name)
            else:  # SPOS and SNEG are the shell itself
                yield elements_of(block.dim, block.nodes[chosen], name)


def _text(path: Path, depth: int) -> str:
    if depth > _DEEPEST_INCLUDE:
        raise InputError("its *INCLUDE files include each other.")
    text = re.sub(r"^[ \t]*\*\*.*\n?", "", decode(path.read_bytes()), flags=re.M)
    include = r'^[ \t]*\*include\s*,\s*input\s*=\s*"?(.*?)"?[ \t]*$'
    return re.sub(include, lambda line: _text(path.parent / line[1], depth + 1), text, flags=re.M | re.I)


def _cards(text: str) -> Iterator[tuple[str, dict[str, str], list[list[str]]]]:
    """Each keyword, with its settings and its rows."""
    for card in re.split(r"^[ \t]*\*", text, flags=re.M)[1:]:
        head, _, body = card.partition("\n")
        keyword, *pairs = (part.partition("=") for part in head.split(","))
        name = keyword[0].strip().lower()
        settings = {k.strip().lower(): v.strip().strip('"') for k, _, v in pairs}
        lines = body.splitlines()
        if name == "element" and not all(line.rstrip().endswith(",") for line in lines if line.strip()):
            lines = re.sub(r",[ \t]*\n", ",", body).splitlines()  # a row goes on after a comma
        rows = [[word.strip() for word in line.split(",") if word.strip()] for line in lines]
        yield name, settings, [row for row in rows if row]


def _dimension(kind: str) -> int:
    if re.match(r"T[23]D|B[23]\d|R2D|DC1D|RAX", kind, re.I):
        return 1
    return 3 if re.match(r"[A-Z]*C3D|F3D[468]", kind, re.I) else 2


def _members(words: list[str], known: dict[str, Array]) -> Array:
    by_lower = {name.lower(): members for name, members in known.items()}
    plain = [word.strip('"').rpartition(".")[2] for word in words]  # without an instance's name
    named = [by_lower[word.lower()] for word in plain if not word.isdigit()]
    return np.concatenate([numbers_in(" ".join(filter(str.isdigit, plain)), int), *named])


def _generated(rows: list[list[str]], bound: int) -> Array:
    ranges = [[int(word) for word in [*row, "1"][:3]] for row in rows]
    return np.concatenate(
        [np.arange(max(first, 0), min(last, bound) + 1, step) for first, last, step in ranges]
    )
