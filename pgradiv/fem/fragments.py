"""Integration over simplices that were cut out of cells. It offers what `Cells` does for reading fields."""

from functools import cached_property

import numpy as np

from pgradiv.fem.cutting import Simplices
from pgradiv.fem.interpolation import sparse_rows
from pgradiv.fem.quadrature import cell_rule
from pgradiv.fem.space import Space
from pgradiv.mesh.shapes import invert
from pgradiv.runtime.arrays import Array


class Fragments:
    normal: Array | None = None  # of a surface, as (direction, simplex, point)

    def __init__(
        self, space: Space, block: int, simplices: Simplices, rule: int, facing: Array | None = None
    ) -> None:
        """A surface is a part of the boundary, unless it lies in the plane that is `facing` some way."""
        shape, self.dim = simplices.shape, space.dim
        self._simplices, self._degree, self.nodes = (
            simplices,
            space.degree,
            space.cell_nodes[block][simplices.cell],
        )
        points, weights = cell_rule(simplices.simplex, rule)
        self._reference = simplices.simplex.basis(1, points) @ simplices.corners
        basis = shape.basis(space.degree, self._reference.reshape(-1, self.dim))
        self._table = sparse_rows(np.repeat(self.nodes, len(points), axis=0), basis, space.local_count)
        self._positions = simplices.positions(self._reference)
        inverse, determinant = self._inverse_and_determinant()
        edges = simplices.corners[:, 1:] - simplices.corners[:, :1]
        if simplices.simplex.dim == self.dim:
            self.dx = np.abs(determinant) * simplices.sizes[:, None] * weights
        else:
            across = edges[:, 0, ::-1] * [1, -1] if self.dim == 2 else np.cross(edges[:, 0], edges[:, 1])
            across *= (
                np.sign(((simplices.corners[:, 0] - shape.centre) * across).sum(axis=1, keepdims=True))
                if facing is None
                else 1
            )
            areas = np.abs(determinant) * np.einsum("rasp,sr->asp", inverse, across)  # by Nanson's formula
            if facing is None:
                sizes = np.linalg.norm(areas, axis=0)
            else:
                # In a curved cell the surface leaves the plane a little. Its area counts as seen along the
                # normal, and its flux as it is.
                areas *= np.sign(np.tensordot(facing, areas, axes=1).sum(axis=1, keepdims=True))
                sizes = np.tensordot(facing, areas, axes=1).clip(1e-6 * np.linalg.norm(areas, axis=0))
            self.normal, self.dx = areas / sizes.clip(1e-300), sizes * weights
        self.radius = self._positions[1].clip(1e-300) if space.is_axisymmetric else None
        self.dx = self.dx if self.radius is None else 2 * np.pi * self.radius * self.dx

    def positions(self) -> Array:
        return self._positions

    def gather(self, nodal: Array) -> Array:
        """Many fragments share a cell's nodes, so nothing is copied for each."""
        return nodal.T

    def values(self, gathered: Array) -> Array:
        rows = [self._table @ row for row in np.atleast_2d(gathered)]
        return np.reshape(rows, (*gathered.shape[:-1], *self.dx.shape))

    def gradients(self, gathered: Array) -> Array:
        own = np.take(gathered, self.nodes, axis=-1)
        return np.array([np.einsum("...sn,spn->...sp", own, slopes) for slopes in self._slopes])

    def moments(self, field: Array) -> Array:
        """Return the integrals of the field times each local node's basis function."""
        return self._table.T @ (field * self.dx).ravel()

    @cached_property
    def _slopes(self) -> Array:
        return np.einsum(
            "rasp,rspn->aspn", self._inverse_and_determinant()[0], self._in_reference(self._degree)
        )

    def _inverse_and_determinant(self) -> tuple[Array, Array]:
        simplices = self._simplices
        slopes = self._in_reference(simplices.geometry_degree)
        return invert((slopes @ simplices.geometry[simplices.cell]).transpose(3, 0, 1, 2))

    def _in_reference(self, degree: int) -> Array:
        return self._by_simplex(
            self._simplices.shape.basis_gradients(degree, self._reference.reshape(-1, self.dim))
        )

    def _by_simplex(self, table: Array) -> Array:
        return table.reshape(*table.shape[:-2], *self._reference.shape[:2], table.shape[-1])
