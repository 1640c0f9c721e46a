"""Cutting cells and facets along the zeros of a function, so that a part of them can be integrated.

All is done with simplices in the reference cells. So the parts follow curved cells, and the fields on them
are the elements' own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np

from pgradiv.mesh.base import CellBlock
from pgradiv.mesh.shapes import LINE, TETRA, TRIANGLE, Shape
from pgradiv.mesh.tetrahedra import as_tetrahedra
from pgradiv.runtime.arrays import Array

Level = Callable[[Array], Array]  # of points as (direction, ...)
SIMPLICES = {1: LINE, 2: TRIANGLE, 3: TETRA}
_BENT = 0.03  # A simplex is halved if the level departs from a linear one by this share of its variation.
_MAX_HALVINGS = 4
_ON_THE_LEVEL = 1e-9  # of the level's variation in a simplex
_FLAT = 1e-12  # of the reference cell: a smaller piece is dropped
_BISECTIONS = 30
# A simplex's children, by its nodes of degree 2.
_CHILDREN = {
    1: [[0, 2], [2, 1]],
    2: [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]],
    3: [[0, 4, 6, 7], [4, 1, 5, 8], [6, 5, 2, 9], [7, 8, 9, 3]]
    + [[6, 8, *pair] for pair in ((4, 5), (5, 9), (9, 7), (7, 4))],
}


@dataclass(frozen=True)
class Simplices:
    """Simplices in the cells of one block. They may have one dimension less than the cells."""

    shape: Shape
    geometry: Array  # of all the block's cells, as (cell, node, direction)
    cell: Array  # (simplex,)
    corners: Array  # (simplex, corner, reference direction)

    @classmethod
    def of_cells(cls, block: CellBlock, degree: int, cells: Array) -> "Simplices":
        """Neighbours cut their common face alike, so a surface through them has no gaps."""
        shape, count = block.shape, len(block.shape.corners)
        if shape.dim == 2:
            local = np.tile(_fan(tuple(range(count))), (len(cells), 1))
            owners = np.repeat(np.arange(len(cells)), count - 2)
        else:  # The numbers keep the vertices' order, and tell their cell and their corner too.
            ranks, slots = block.vertices[cells].argsort(axis=1).argsort(axis=1), len(cells) * count
            numbers = as_tetrahedra(shape, 1, ranks * slots + np.arange(slots).reshape(-1, count))
            owners, local = numbers[:, 0] % max(slots, 1) // count, numbers % count
        return cls(shape, block.geometry(degree), cells[owners], shape.nodes(1)[local])

    @classmethod
    def of_sides(cls, block: CellBlock, degree: int, cells: Array, sides: Array) -> "Simplices":
        shape = block.shape
        parts = [(cells[sides == k], fan) for k, side in enumerate(shape.sides) for fan in _fan(side)]
        corners = [np.tile(shape.nodes(1)[fan], (len(own), 1, 1)) for own, fan in parts]
        return cls(
            shape, block.geometry(degree), np.concatenate([own for own, _ in parts]), np.vstack(corners)
        )

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, chosen: Array) -> "Simplices":
        return replace(self, cell=self.cell[chosen], corners=self.corners[chosen])

    def __add__(self, other: "Simplices") -> "Simplices":
        return replace(
            self, cell=np.append(self.cell, other.cell), corners=np.vstack([self.corners, other.corners])
        )

    @property
    def simplex(self) -> Shape:
        return SIMPLICES[self.corners.shape[1] - 1]

    @property
    def geometry_degree(self) -> int:
        return 1 if self.geometry.shape[1] == len(self.shape.corners) else 2

    @property
    def sizes(self) -> Array:
        """Return their volumes in the reference cell, over that of the reference simplex."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))

    def positions(self, reference: Array) -> Array:
        """Map (simplex, point, reference direction) to (direction, simplex, point)."""
        basis = self.shape.basis(self.geometry_degree, reference.reshape(-1, self.shape.dim))
        return np.moveaxis(
            basis.reshape(*reference.shape[:2], basis.shape[1]) @ self.geometry[self.cell], 2, 0
        )

    def nodes(self) -> Array:
        return self.simplex.basis(1, self.simplex.nodes(2)) @ self.corners

    def centres(self) -> Array:
        return self.positions(self.corners.mean(axis=1, keepdims=True))[:, :, 0]

    def halved(self) -> "Simplices":
        children = self.nodes()[:, _CHILDREN[self.simplex.dim]]
        return replace(
            self,
            cell=np.repeat(self.cell, children.shape[1]),
            corners=children.reshape(-1, *children.shape[2:]),
        )


def may_vanish(values: Array) -> Array:
    """Mark the rows of samples of a smooth function between which it may be 0."""
    return ~(np.abs(values).min(axis=1) > np.ptp(values, axis=1) / 2)


def split(simplices: Simplices, level: Level) -> Simplices:
    """Cut them so that none reaches across the zeros of a smooth function."""
    whole, near = _refined_near(simplices, level)
    values = _at_corners(near, level)
    # Where the level is bent, a flat cut misses a thin lens. Moving the cut by the lens's mean depth makes
    # the volumes exact to the next order.
    faces, sources = _faces(near, values)
    count = faces.corners.shape[1]
    samples = [faces.corners[:, pair].mean(axis=1) for pair in map(list, combinations(range(count), 2))]
    depths = level(faces.positions(np.stack(samples or [faces.corners[:, 0]], axis=1))).mean(axis=1)
    if count == 2:  # by Simpson's rule, as the midpoints of its sides are enough only for a triangle
        depths = (2 * depths + level(faces.positions(faces.corners)).mean(axis=1)) / 3
    areas = faces.sizes if count > 1 else np.ones(len(faces))
    total, weights = (
        np.bincount(sources, part, len(near)) for part in (np.nan_to_num(depths) * areas, areas)
    )
    return whole + _cut(near, values + (total / weights.clip(1e-300))[:, None])[0]


def split_by_test(simplices: Simplices, holds: Level) -> Simplices:
    """Cut them where a test changes, of which nothing else is known."""
    whole = simplices[:0]
    for _ in range(_MAX_HALVINGS - 2):
        is_mixed = np.ptp(1 * holds(simplices.positions(simplices.nodes())), axis=1) > 0
        whole, simplices = whole + simplices[~is_mixed], simplices[is_mixed].halved()

    def shares(crossed: Simplices, first: Array, second: Array) -> Array:
        share, at_first = np.full(len(first), 0.5), holds(crossed.positions(first[:, None]))[:, 0]
        for step in 0.5 ** np.arange(2, _BISECTIONS):
            middle = first + share[:, None] * (second - first)
            share += np.where(holds(crossed.positions(middle[:, None]))[:, 0] == at_first, step, -step)
        return share

    return (
        whole + _cut(simplices, np.where(holds(simplices.positions(simplices.corners)), -1.0, 1.0), shares)[0]
    )


def surface(simplices: Simplices, level: Level) -> Simplices:
    """Return the zeros of a function that is nearly linear in each simplex, with one dimension less."""
    return _faces(simplices, _at_corners(simplices, level))[0]


def _at_corners(simplices: Simplices, level: Level) -> Array:
    values = np.nan_to_num(level(simplices.positions(simplices.corners)), posinf=1e100, neginf=-1e100)
    return np.where(np.abs(values) < _ON_THE_LEVEL * np.ptp(values, axis=1, keepdims=True), 0, values)


def _refined_near(simplices: Simplices, level: Level) -> tuple[Simplices, Simplices]:
    """Return those that the zeros miss, and the others, made so small that the level is nearly linear."""
    far, near, linear = simplices[:0], simplices[:0], simplices.simplex.basis(1, simplices.simplex.nodes(2))
    for halvings in range(_MAX_HALVINGS + 1):
        values = level(simplices.positions(simplices.nodes()))
        bends = np.abs(values - values[:, : linear.shape[1]] @ linear.T).max(axis=1)
        is_far = (values.min(axis=1) > bends / 2) | (values.max(axis=1) < -bends / 2)
        is_bent = ~is_far & (bends > _BENT * np.ptp(values, axis=1)) & (halvings < _MAX_HALVINGS)
        far, near = far + simplices[is_far], near + simplices[~is_far & ~is_bent]
        simplices = simplices[is_bent].halved()
    return far, near


def _faces(simplices: Simplices, values: Array) -> tuple[Simplices, Array]:
    """Return the cut as the faces of the pieces below it, each with the number of its simplex."""
    pieces, values, sources = _cut(simplices, values)
    count = values.shape[1] - 1
    has_face = ((values == 0).sum(axis=1) == count) & (values.min(axis=1) < 0)
    corners = pieces.corners[has_face][values[has_face] == 0].reshape(-1, count, pieces.shape.dim)
    return replace(pieces[has_face], corners=corners), sources[has_face]


def _cut(
    simplices: Simplices, values: Array, shares: Callable[[Simplices, Array, Array], Array] | None = None
) -> tuple[Simplices, Array, Array]:
    """Split each edge whose ends have opposite signs. Return the pieces, their values and their sources."""
    sources = np.arange(len(simplices))
    for i, j in combinations(range(values.shape[1]), 2):
        rows = np.flatnonzero(np.sign(values[:, i]) * np.sign(values[:, j]) < 0)
        kept = np.append(np.arange(len(simplices)), rows)
        first, second = simplices.corners[rows, i], simplices.corners[rows, j]
        share = (
            shares(simplices[rows], first, second)
            if shares
            else values[rows, i] / (values[rows, i] - values[rows, j])
        )
        copies, simplices, values, sources = (
            len(simplices) + np.arange(len(rows)),
            simplices[kept],
            values[kept],
            sources[kept],
        )
        for own, end in ((rows, i), (copies, j)):
            simplices.corners[own, end], values[own, end] = first + share[:, None] * (second - first), 0
    is_kept = simplices.sizes > _FLAT
    return simplices[is_kept], values[is_kept], sources[is_kept]


@cache
def _fan(corners: tuple[int, ...]) -> list[list[int]]:
    return [[corners[0], *pair] for pair in zip(corners[1:], corners[2:])] or [list(corners)]
