"""Splitting each cell in halves along its edges. A pyramid gives 6 pyramids and 4 tetrahedra."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from pgradiv.mesh.base import CellBlock, Parents
from pgradiv.mesh.shapes import PRISM, PYRAMID, TETRA, TRIANGLE, Shape
from pgradiv.runtime.arrays import Array

# Once a tetrahedron's corners are cut off, an octahedron is left. It splits round one of these.
_DIAGONALS = ((4, 9), (5, 7), (6, 8))
# What is left of other cells, by their nodes of degree 2.
_MIDDLES = {
    (TRIANGLE, TRIANGLE): [[3, 4, 5]],
    (PRISM, PRISM): [[6, 7, 8, 15, 16, 17], [15, 16, 17, 9, 10, 11]],
    (PYRAMID, PYRAMID): [[9, 12, 11, 10, 13]],
    (PYRAMID, TETRA): [[5, 13, 9, 10], [6, 13, 10, 11], [7, 13, 11, 12], [8, 13, 12, 9]],
}


def split(block: CellBlock, index: int, node_numbers: Array) -> Iterator[tuple[CellBlock, Parents]]:
    """The children of each shape. `node_numbers` are those of the nodes of degree 2."""
    shape, degree = block.shape, block.geometry_degree
    for kind in (shape, TETRA) if shape is PYRAMID else (shape,):
        table = _children(shape, kind)
        count = 8 if shape is TETRA else len(table)
        child = np.tile(np.arange(count), (len(block), 1))
        if shape is TETRA:
            # The shortest diagonal keeps the cells from flattening. Ties must not be left to rounding.
            ends = block.node_points(2)[:, _DIAGONALS]
            lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2) * (1 + 1e-6 * np.arange(3))
            child[:, 4:] += 4 * lengths.argmin(axis=1)[:, None]
        cell, child, corners = np.repeat(np.arange(len(block)), count), child.ravel(), shape.nodes(2)[table]
        points = np.empty((len(cell), len(kind.node_corners(degree)), shape.dim))
        for which, reference in enumerate(kind.basis(1, kind.nodes(degree)) @ corners):
            here = child == which
            weights = shape.basis(degree, reference)
            points[here] = np.tensordot(weights, block.points[cell[here]], axes=(1, 1)).swapaxes(0, 1)
        vertices = node_numbers[cell[:, None], table[child]]
        yield CellBlock(kind, vertices, points, block.tags[cell]), Parents(index, cell, child, corners)


@cache
def parent_sides(shape: Shape, kind: Shape) -> Array:
    """(child, side): the parent's side that it is a part of, or -1."""
    on_side = [set(shape.side_nodes(2, side)) for side in range(len(shape.sides))]

    def holder(corners: Array) -> int:
        return next((side for side, nodes in enumerate(on_side) if set(corners) <= nodes), -1)

    return np.array([[holder(child[list(side)]) for side in kind.sides] for child in _children(shape, kind)])


@cache
def _children(shape: Shape, kind: Shape) -> Array:
    """(child, corner): nodes of degree 2, in the parent's orientation."""
    nodes, corners = shape.nodes(2), shape.nodes(1)
    halved = (corners[:, None] + corners) / 2  # the cell, shrunk towards each corner
    children = (halved[:, :, None] == nodes).all(axis=3).argmax(axis=2).tolist() if kind is shape else []
    children += _MIDDLES.get((shape, kind), [])
    for index, axis in enumerate(_DIAGONALS if shape is TETRA else ()):
        (a, c), (b, d) = _DIAGONALS[index - 1], _DIAGONALS[index - 2]
        for pair in ((a, b), (b, c), (c, d), (d, a)):
            is_positive = np.linalg.det(nodes[[axis[1], *pair]] - nodes[axis[0]]) > 0
            children.append([*axis, *(pair if is_positive else pair[::-1])])
    return np.array(children)
