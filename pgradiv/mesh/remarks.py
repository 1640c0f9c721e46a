"""Telling what a mesh file holds that the flow does not use. Serial."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from pgradiv.mesh.base import Mesh, Remarks
from pgradiv.mesh.formats.content import MeshFile
from pgradiv.runtime.errors import find_name, format_point


def remarks_on(file: MeshFile, dim: int, region: str | None) -> Remarks:
    sizes: Counter[tuple[int, str]] = Counter()
    for block in file.elements:
        for number, mask in block.groups.items():
            sizes[block.dim, number] += int(np.count_nonzero(mask))
    listed = {
        key: file.names.get(key, key[1])
        for key, size in sizes.items()
        if size and key[1] not in file.unlisted
    }
    cells = {number: name for (their_dim, number), name in listed.items() if their_dim == dim}
    solved = [n for n, name in cells.items() if region is None or find_name(region, [n, name])]

    def line(number: str) -> str:
        label = cells[number] + f" (number {number})" * (cells[number] != number)
        solid = ", declared solid" * (number in file.solids)
        left_out = ", not the `region`" * (number not in solved)
        return f"{label}: {sizes[dim, number]:,} cells{solid}{left_out}"

    lower = [name for (their_dim, _), name in listed.items() if their_dim < dim - 1 and name != "0"]
    unused = [f"groups of {'edges or ' * (dim == 3)}points: {', '.join(dict.fromkeys(lower))}"] * bool(lower)
    warnings = (
        f"the mesh declares the cells of '{cells[number]}' solid, but they are solved as fluid. "
        "Set `region` to the fluid's group, or make them a solid zone."
        for number in solved
        if number in file.solids
    )
    return Remarks(
        tuple(map(line, cells)),
        (*unused, *file.unused),
        frozenset(file.unlisted),
        tuple(file.notes),
        (*file.warnings, *warnings),
        tuple(file.openings),
        file.kinds,
        file.pierced,
    )


def part_warnings(mesh: Mesh, openings: Iterable[str]) -> list[str]:
    """Warn if flow through these groups would suggest that the shape is a solid part, and no fluid."""
    pierced = mesh.traits.remarks.pierced
    return [
        f"the shape looks like a solid part with a passage through {format_point(pierced[name])}, and the "
        'flow would be through its material. If so, add fluid = "passages". If it is the fluid, add fluid = '
        '"inside".'
        for name in openings
        if name in pierced
    ][:1]
