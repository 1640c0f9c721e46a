"""Finding the cells that hold points, for all points at once."""

from functools import reduce

import numpy as np

from pgradiv.mesh.base import CellBlock, Location
from pgradiv.mesh.shapes import invert
from pgradiv.runtime import Array

_BRANCHES = 4
_POINTS_AT_A_TIME = 20_000
# How far outside a cell a point may be, in its reference coordinates. A curved one only nears the wall.
_SLACK = {1: 1e-6, 2: 1e-2}


class CellFinder:
    """A tree of boxes round runs of cells, which are neighbours because they follow a space-filling curve."""

    def __init__(self, blocks: list[CellBlock]) -> None:
        self._blocks = blocks
        self._trees = [_boxes(block) if len(block) else [] for block in blocks]

    def locate(self, points: Array) -> Location:
        count = len(points)
        found = Location(np.full(count, -1), np.zeros(count, dtype=int), np.zeros(points.shape))
        outside = np.full(count, _SLACK[self._blocks[0].geometry_degree])
        for index, (block, tree) in enumerate(zip(self._blocks, self._trees)):
            for first in range(0, count if tree else 0, _POINTS_AT_A_TIME):
                point, cell = _candidates(
                    tree, points, np.arange(first, min(first + _POINTS_AT_A_TIME, count))
                )
                reference, distance = _pull_back(block, cell, points[point])
                better = np.flatnonzero(distance < outside[point])
                better = better[np.argsort(-distance[better], kind="stable")]  # the best is written last
                point = point[better]
                outside[point], found.block[point] = distance[better], index
                found.cell[point], found.reference[point] = cell[better], reference[better]
        return found


def _boxes(block: CellBlock) -> list[tuple[Array, Array]]:
    """Lower and upper corners, from the root to the cells."""
    low, high = (reduce(extreme, block.points.swapaxes(0, 1)) for extreme in (np.minimum, np.maximum))
    margin = (high - low).max(axis=1, keepdims=True) * (1e-6 if block.geometry_degree == 1 else 0.1)
    levels = [(low - margin, high + margin)]
    while len(levels[0][0]) > 1:
        low, high = levels[0]
        starts = np.arange(0, len(low), _BRANCHES)
        levels.insert(0, (np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)))
    return levels


def _candidates(tree: list[tuple[Array, Array]], points: Array, point: Array) -> tuple[Array, Array]:
    box = np.zeros_like(point)
    for low, high in tree:
        point, box = np.repeat(point, _BRANCHES), (box[:, None] * _BRANCHES + np.arange(_BRANCHES)).ravel()
        point, box = point[box < len(low)], box[box < len(low)]
        for axis in range(points.shape[1]):
            x = points[point, axis]
            is_inside = (low[box, axis] <= x) & (x <= high[box, axis])
            point, box = point[is_inside], box[is_inside]
    return point, box


def _pull_back(block: CellBlock, cell: Array, points: Array) -> tuple[Array, Array]:
    """Reference coordinates by Newton's method, and how far outside the cell they are."""
    shape, degree = block.shape, block.geometry_degree
    reference, distance = np.tile(shape.centre, (len(cell), 1)), np.full(len(cell), np.inf)
    active = np.arange(len(cell))
    with np.errstate(all="ignore"):
        for _ in range(30):
            nodes = block.points[cell[active]] - points[active, None]
            miss = np.einsum("pn,pna->ap", shape.basis(degree, reference[active]), nodes)
            jacobian = np.einsum("rpn,pna->arp", shape.basis_gradients(degree, reference[active]), nodes)
            step = (invert(jacobian)[0] * miss).sum(axis=1).T
            reference[active] -= step
            outside, is_settled = shape.distance_outside(reference[active]), np.abs(step).max(axis=1) < 1e-8
            distance[active[is_settled]] = outside[is_settled]
            active = active[~is_settled & (outside < 1)]
            if len(active) == 0:
                break
    return reference, distance
