"""Cutting a filled mesh along the zeros of smooth functions, so that no cell lies on both sides of one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pgradiv.meshing.splitting import edges_of, longest_first, split_cells
from pgradiv.meshing.surface import Array, connected, dot, unit

_STEP = 1e-4  # of a cell, for differences
# Shares of a cell. A point so near to a level counts as on it, and so does a whole triangle so near.
_ON_LEVEL, _ALONG_LEVEL = 1e-4, 0.02
_BEYOND_FACE = 0.35  # of a cell: a nearer level picks no centre of the faces that meet it
_MAX_HALVINGS, _BISECTIONS = 12, 40


@dataclass(frozen=True, eq=False)
class Level:
    function: Callable[..., Array]
    scale: float  # from the file's unit to the function's

    def __call__(self, points: Array) -> Array:
        return np.nan_to_num(self.function(*(self.scale * points.T)) + np.zeros(len(points)))

    def gradients(self, points: Array, sizes: Array) -> Array:
        steps = _STEP * sizes[:, None]
        differences = [self(points + steps * axis) - self(points - steps * axis) for axis in np.eye(3)]
        return np.column_stack(differences) / (2 * steps)

    def distances(self, points: Array, sizes: Array) -> Array:
        """Estimate them, with a sign."""
        return self(points) / np.linalg.norm(self.gradients(points, sizes), axis=1).clip(1e-100)

    def nearest(self, points: Array, sizes: Array) -> Array:
        """Take a step of Newton's method. A long one means that the function jumps, and is not taken."""
        distances = self.distances(points, sizes)
        return points - (distances * (np.abs(distances) < sizes / 3))[:, None] * unit(
            self.gradients(points, sizes)
        )


@dataclass(frozen=True, eq=False)
class Simplices:
    corners: Array
    origins: Array  # the one that each was cut out of

    def split(self, edges: Array, first: int) -> "Simplices":
        corners, parents = split_cells(self.corners, edges, first)
        return Simplices(corners, self.origins[parents])

    def sides(self) -> tuple[Array, Array]:
        """Return the sides that two of them share, and those two."""
        width = self.corners.shape[1]
        sides = np.sort(np.concatenate([np.delete(self.corners, i, axis=1) for i in range(width)]), axis=1)
        order = np.lexsort(sides.T)
        is_shared = (sides[order[1:]] == sides[order[:-1]]).all(axis=1)
        return sides[order[1:][is_shared]], np.c_[order[:-1], order[1:]][is_shared] % len(self.corners)


@dataclass(frozen=True, eq=False)
class CutMesh:
    points: Array
    sizes: Array  # by point, of the cells that are wanted there
    is_on: Array  # (point, level)
    cells: Simplices
    triangles: Simplices  # on the solids' surfaces

    def cut(
        self, index: int, level: Level, on_boundary: Level | None, is_allowed: Array, turn: float
    ) -> "CutMesh":
        """Cut the cells whose origins are allowed or, for a test `on_boundary`, the triangles.

        Within one cell the level may `turn` by so many radians.
        """

        def edges_in(mesh: CutMesh) -> Array:
            own = mesh.cells if on_boundary is None else mesh.triangles
            return edges_of(own.corners[is_allowed[own.origins]])

        mesh = self
        for _ in range(_MAX_HALVINGS):
            if (finer := mesh._finer_at_bends(edges_in(mesh), level, turn)) is None:
                break
            mesh = finer
        distances, edges = level.distances(mesh.points, mesh.sizes) / mesh.sizes, edges_in(mesh)
        is_on, corners = np.abs(distances) < _ON_LEVEL, mesh.triangles.corners
        is_along = (np.abs(distances[corners]) < _ALONG_LEVEL) & ~mesh.is_on.any(axis=1)[corners]
        is_on[corners[is_along.all(axis=1)]] = True
        if (
            on_boundary is not None
        ):  # A test such as x < 0.01 means the face at x = 0, and no strip beside it.
            gaps, sizes = (distances * mesh.sizes)[corners], mesh.sizes[corners].max(axis=1)
            is_parallel = (np.ptp(gaps, axis=1) < _ON_LEVEL * sizes) & (
                np.abs(gaps[:, 0]) < _BEYOND_FACE * sizes
            )
            is_on[corners[is_parallel & (on_boundary(mesh.points[corners].mean(axis=1)) != 0)]] = True
        edges = edges[(np.sign(distances) * ~is_on)[edges].prod(axis=1) < 0]
        edges = longest_first(edges, mesh.points)
        near, far = mesh.points[edges.T]
        for _ in range(_BISECTIONS):
            is_near_side = (level(middles := (near + far) / 2) * distances[edges[:, 0]] > 0)[:, None]
            near, far = np.where(is_near_side, middles, near), np.where(is_near_side, far, middles)
        mesh = mesh._split(edges, near)
        mesh.is_on[:, index] = np.append(is_on, np.ones(len(edges), dtype=bool))
        return mesh

    def majority(self, own: Simplices, kinds: Array, holds: Array) -> Array:
        """Let each region between the levels follow most of its members. A sliver's centre may be astray."""
        sides, pairs = own.sides()
        is_joined = ~self.is_on[sides].all(axis=1).any(axis=1) & np.equal(*kinds[own.origins[pairs.T]])
        regions = connected(pairs[is_joined], len(holds))
        spans = self.points[own.corners[:, 1:]] - self.points[own.corners[:, :1]]
        measures = np.sqrt(np.abs(np.linalg.det(spans @ spans.swapaxes(1, 2))))
        return (np.bincount(regions, measures * holds) > np.bincount(regions, measures) / 2)[regions]

    def _finer_at_bends(self, edges: Array, level: Level, turn: float) -> "CutMesh | None":
        """Halve the edges near a level that turns much along them. Return None if there are none."""
        normals = unit(level.gradients(self.points, self.sizes))
        start, end = self.points[edges.T]
        lengths, middles = np.linalg.norm(end - start, axis=1), (start + end) / 2
        turns = np.arccos(dot(*normals[edges.T]).clip(-1, 1))
        reach = np.abs(level(middles)) - np.abs(np.subtract(level(self.points)[edges.T], level(middles))).sum(
            axis=0
        )
        is_bent = (turns > 2 * turn) & (reach < 0) & (lengths > self.sizes[edges].max(axis=1) / 100)
        if not is_bent.any():
            is_across = level(self.points)[edges].prod(axis=1) < 0
            np.minimum.at(self.sizes, edges[is_across], (lengths * turn / turns.clip(1e-9))[is_across, None])
            return None
        edges = longest_first(edges[is_bent], self.points)
        return self._split(edges, self.points[edges].mean(axis=1))

    def _split(self, edges: Array, places: Array) -> "CutMesh":
        return replace(
            self,
            points=np.vstack([self.points, places]),
            sizes=np.append(self.sizes, self.sizes[edges].mean(axis=1)),
            is_on=np.vstack([self.is_on, self.is_on[edges].all(axis=1)]),
            cells=self.cells.split(edges, len(self.points)),
            triangles=self.triangles.split(edges, len(self.points)),
        )
