"""The manifold of runs/, in mm, for Gmsh's OpenCASCADE kernel. The validation needs its fluid too."""

from typing import Any

Solids = list[tuple[int, int]]


def manifold_fluid(occ: Any) -> Solids:
    """A blind bore along x, with three branches of different widths that rise from it."""
    branches = [
        (3, occ.addCylinder(x, 0, 0, 0, 0, 10, radius)) for x, radius in ((12, 1.5), (22, 1.75), (32, 2))
    ]
    return occ.fuse([(3, occ.addCylinder(0, 0, 0, 37, 0, 0, 3))], branches)[0]


def manifold_block(occ: Any) -> tuple[Solids, Solids]:
    """Return the block, and what is cut out of it."""
    groove = occ.cut(*([(3, occ.addCylinder(0, 0, 0, 1.2, 0, 0, radius))] for radius in (6, 4.2)))[0]
    bolts = [
        (3, occ.addCylinder(x, y, bottom, 0, 0, 10 - bottom, radius))
        for x in (7, 37)
        for y in (-9, 9)
        for bottom, radius in ((-8, 2.2), (6, 3.5))
    ]
    return [(3, occ.addBox(0, -14, -8, 44, 28, 18))], [*manifold_fluid(occ), *groove, *bolts]
