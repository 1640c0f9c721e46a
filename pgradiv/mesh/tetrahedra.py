"""Cutting cells into tetrahedra that have the same nodes, and that meet their neighbours' face to face.

Each face is cut from its corner with the lowest number. The cell is the cone from its own lowest corner over
the faces that lack it.
"""

from functools import cache

import numpy as np

from pgradiv.mesh.shapes import TETRA, Shape
from pgradiv.runtime.arrays import Array


def as_tetrahedra(shape: Shape, degree: int, nodes: Array) -> Array:
    """(tetrahedron, node) from (cell, node). All cells that share a node must give it the same number."""
    if shape is TETRA:
        return nodes
    apexes = nodes[:, : len(shape.corners)].argmin(axis=1)
    parts = [np.zeros((0, 6 * degree - 2), nodes.dtype)]
    for side in shape.outward_sides:
        starts = nodes[:, side].argmin(axis=1)
        for apex in set(range(len(shape.corners))) - set(side):
            for start in range(len(side)):
                table = _cone(shape, degree, apex, side[start:] + side[:start])
                parts.append(
                    nodes[(apexes == apex) & (starts == start)][:, table].reshape(-1, table.shape[1])
                )
    return np.concatenate(parts)


@cache
def _cone(shape: Shape, degree: int, apex: int, side: tuple[int, ...]) -> Array:
    """(tetrahedron, node): the cell's nodes in the cone over a side, cut from its first corner."""
    corners = [[apex, side[0], *pair] for pair in zip(side[1:], side[2:])]
    places = TETRA.basis(1, TETRA.nodes(degree)) @ shape.nodes(1)[corners]
    return (places[:, :, None] == shape.nodes(degree)).all(axis=3).argmax(axis=2)
