"""Finding the cells that hold points, for all points at once."""

from functools import cached_property, reduce

import numpy as np

from pgradiv.mesh.base import CellBlock, Location
from pgradiv.mesh.shapes import Pyramid, Shape, invert, lagrange_coefficients
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.compiled import Kernels, Struct, Wanted, kernels
from pgradiv.runtime.petsc import MPI

_BRANCHES = 4
_POINTS_AT_A_TIME = 20_000
_COMPILED_FROM = 5_000  # points, against the half second that compiling takes once
_NEWTON_TOLERANCE = 1e-8  # in reference coordinates
# How far outside a cell a point may be, in its reference coordinates. A curved one only nears the wall.
_SLACK = {1: 1e-6, 2: 1e-2}


class BoxTree:
    """Boxes round runs of boxes, which works because those in a run are neighbours."""

    def __init__(self, low: Array, high: Array) -> None:
        self.levels = [(low, high)]  # from the root
        while len(low) > 1:
            starts = np.arange(0, len(low), _BRANCHES)
            low, high = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
            self.levels.insert(0, (low, high))

    def holding(self, points: Array) -> tuple[Array, Array]:
        """Pairs of a point and a box that it is in."""
        point, box = np.arange(len(points)), np.zeros(len(points), dtype=int)
        for low, high in self.levels:
            point = np.repeat(point, _BRANCHES)
            box = (box[:, None] * _BRANCHES + np.arange(_BRANCHES)).ravel()
            point, box = point[box < len(low)], box[box < len(low)]
            for axis in range(points.shape[1]):
                x = points[point, axis]
                is_inside = (low[box, axis] <= x) & (x <= high[box, axis])
                point, box = point[is_inside], box[is_inside]
        return point, box


class CellFinder:
    """Cells that follow one another are neighbours, because they lie along a space-filling curve."""

    def __init__(self, blocks: list[CellBlock]) -> None:
        self._blocks = blocks
        self._trees = [_tree_of(block) for block in blocks]

    def locate(self, points: Array) -> Location:
        count = len(points)
        found = Location(np.full(count, -1), np.zeros(count, dtype=int), np.zeros(points.shape))
        if count >= _COMPILED_FROM and (code := self.kernels()) is not None:
            given = np.ascontiguousarray(points, dtype=float)
            code.call("locate", *self.for_kernels, count, given, found.block, found.cell, found.reference)
            return found
        outside = np.full(count, _SLACK[self._blocks[0].geometry_degree])
        for index, (block, tree) in enumerate(zip(self._blocks, self._trees)):
            for first in range(0, count, _POINTS_AT_A_TIME):
                point, cell = tree.holding(points[first : first + _POINTS_AT_A_TIME])
                point += first
                reference, distance = _pull_back(block, cell, points[point])
                better = np.flatnonzero(distance < outside[point])
                better = better[np.argsort(-distance[better], kind="stable")]  # the best is written last
                point = point[better]
                outside[point], found.block[point] = distance[better], index
                found.cell[point], found.reference[point] = cell[better], reference[better]
        return found

    def kernels(self) -> Kernels | None:
        source, constants = search_kernels(self._blocks[0].shape.dim)
        return kernels(MPI.COMM_SELF, source, **constants)

    @cached_property
    def for_kernels(self) -> tuple[Struct, int, float]:
        """The arguments that each function of search.c starts with."""
        structs = []
        for block, tree in zip(self._blocks, self._trees):
            shape, starts = block.shape, np.cumsum([0, *(len(low) for low, _ in tree.levels)])
            cells = basis_struct(shape, block.geometry_degree), np.ascontiguousarray(block.points)
            boxes = len(tree.levels), starts, *(np.ascontiguousarray(np.vstack(x)) for x in zip(*tree.levels))
            structs.append(Struct(*cells, shape.centre, len(shape.sides), *shape.planes, *boxes))
        return Struct(*structs), len(structs), _SLACK[self._blocks[0].geometry_degree]


def search_kernels(dim: int) -> Wanted:
    return "mesh/search.c", {"DIM": dim, "BRANCHES": _BRANCHES}


def basis_struct(shape: Shape, degree: int) -> Struct:
    powers, coefficients = np.array(shape.powers(degree)), lagrange_coefficients(shape, degree)
    return Struct(len(powers), isinstance(shape, Pyramid), powers, np.ascontiguousarray(coefficients))


def _tree_of(block: CellBlock) -> BoxTree:
    low, high = (reduce(extreme, block.points.swapaxes(0, 1)) for extreme in (np.minimum, np.maximum))
    margin = (high - low).max(axis=1, keepdims=True) * (1e-6 if block.geometry_degree == 1 else 0.1)
    return BoxTree(low - margin, high + margin)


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
            outside, is_settled = (
                shape.distance_outside(reference[active]),
                np.abs(step).max(axis=1) < _NEWTON_TOLERANCE,
            )
            distance[active[is_settled]] = outside[is_settled]
            active = active[~is_settled & (outside < 1)]
            if len(active) == 0:
                break
    return reference, distance
