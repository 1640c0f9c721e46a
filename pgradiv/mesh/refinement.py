"""Splitting each cell into 2^dim of its own shape."""

from functools import cache

import numpy as np

from pgradiv.mesh.base import CellBlock, Parents
from pgradiv.mesh.shapes import TETRA, Shape
from pgradiv.runtime import Array

# Once a tetrahedron's corners are cut off, an octahedron is left. It splits round one of these.
_DIAGONALS = ((4, 9), (5, 7), (6, 8))


def split(block: CellBlock, node_numbers: Array) -> tuple[CellBlock, Parents]:
    """`node_numbers` are those of the nodes of degree 2. Each cell's children follow one another."""
    shape, degree, count = block.shape, block.geometry_degree, 2**block.shape.dim
    child = np.tile(np.arange(count), (len(block), 1))
    if shape is TETRA:
        # The shortest diagonal keeps the cells from flattening. Ties must not be left to rounding.
        ends = block.node_points(2)[:, _DIAGONALS]
        lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2) * (1 + 1e-6 * np.arange(3))
        child[:, 4:] += 4 * lengths.argmin(axis=1)[:, None]
    cell, child, table = np.repeat(np.arange(len(block)), count), child.ravel(), _children(shape)
    corners = shape.nodes(2)[table]
    points = np.empty((len(cell), *block.points.shape[1:]))
    for index, reference in enumerate(shape.basis(1, shape.nodes(degree)) @ corners):
        here = child == index
        points[here] = np.tensordot(
            shape.basis(degree, reference), block.points[cell[here]], axes=(1, 1)
        ).swapaxes(0, 1)
    return CellBlock(shape, node_numbers[cell[:, None], table[child]], points), Parents(cell, child, corners)


@cache
def parent_sides(shape: Shape) -> Array:
    """(child, side): the parent's side that it is a part of, or -1."""
    on_side = [set(nodes) for nodes in shape.side_nodes(2)]
    return np.array(
        [
            [
                next((i for i, nodes in enumerate(on_side) if set(child[list(side)]) <= nodes), -1)
                for side in shape.sides
            ]
            for child in _children(shape)
        ]
    )


@cache
def _children(shape: Shape) -> Array:
    """(child, corner): nodes of degree 2, in the parent's orientation."""
    nodes, corners = shape.nodes(2), shape.nodes(1)
    halved = (corners[:, None] + corners) / 2  # the cell, shrunk towards each corner
    children = (halved[:, :, None] == nodes).all(axis=3).argmax(axis=2).tolist()
    if shape.is_simplex and shape.dim == 2:
        children.append([3, 4, 5])
    for index, axis in enumerate(_DIAGONALS if shape is TETRA else ()):
        (a, c), (b, d) = _DIAGONALS[index - 1], _DIAGONALS[index - 2]
        for pair in ((a, b), (b, c), (c, d), (d, a)):
            is_positive = np.linalg.det(nodes[[axis[1], *pair]] - nodes[axis[0]]) > 0
            children.append([*axis, *(pair if is_positive else pair[::-1])])
    return np.array(children)
