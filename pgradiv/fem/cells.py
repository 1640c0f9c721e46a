"""Integration over all cells of a block at once.

Fields at quadrature points are arrays (..., cell, point). Each integral is one matrix product
with a table of the reference cell.
"""

from collections.abc import Sequence

import numpy as np

from pgradiv.mesh.shapes import Shape, invert
from pgradiv.runtime import Array


class Cells:
    def __init__(
        self, shape: Shape, degree: int, nodes: Array, coordinates: Array, points: Array, weights: Array
    ) -> None:
        self.shape, self.degree, self.dim = shape, degree, shape.dim
        self.nodes = nodes  # (cell, node)
        self.points = points
        self.basis = shape.basis(degree, points)  # (point, node)
        self.reference_gradients = shape.basis_gradients(degree, points)  # (direction, point, node)

        positions = self.gather(coordinates)
        jacobian = np.stack([positions @ table.T for table in self.reference_gradients], axis=1)
        size = np.abs(jacobian[..., :1]).max(axis=(0, 1))
        self.is_affine = bool((np.abs(jacobian - jacobian[..., :1]) <= 1e-11 * size).all())
        # inverse[r, a] is the derivative of reference coordinate r along a. One point serves affine cells.
        self.inverse, determinant = invert(jacobian[..., :1] if self.is_affine else jacobian)
        self.determinant = np.abs(determinant)
        self.weights = weights
        self.dx = self.determinant * weights
        # Boxes have a diagonal Jacobian, which saves most of the products.
        self._couplings = [
            (r, a)
            for r in range(self.dim)
            for a in range(self.dim)
            if r == a or (np.abs(self.inverse[r, a]) * size > 1e-11).any()
        ]

    def gather(self, nodal: Array) -> Array:
        """(..., cell, node) from (node, ...)."""
        return np.take(np.ascontiguousarray(nodal.T), self.nodes, axis=-1)

    def values(self, gathered: Array) -> Array:
        return gathered @ self.basis.T

    def gradients(self, gathered: Array) -> Array:
        """(direction, ..., cell, point)."""
        reference = [gathered @ table.T for table in self.reference_gradients]
        gradients = np.zeros((self.dim, *reference[0].shape))
        for r, a in self._couplings:
            gradients[a] += reference[r] * self.inverse[r, a]
        return gradients

    def against_basis(self, field: Array) -> Array:
        """(..., cell, i): the integrals of field φ_i."""
        return (field * self.dx) @ self.basis

    def against_gradients(self, flux: Array) -> Array:
        """(..., cell, i): the integrals of flux·∇φ_i, for flux (direction, ..., cell, point)."""
        pulled = self._pull_back(flux)
        return sum(part @ table for part, table in zip(pulled, self.reference_gradients))

    def mass(self, weight: Array | float = 1.0) -> Array:
        """(cell, i·j): the integrals of weight φ_i φ_j."""
        return (weight * self.dx) @ products(self.basis, self.basis)

    def convection(self, wind: Sequence[Array | float]) -> Array:
        """(cell, i·j): the integrals of φ_i wind·∇φ_j."""
        table = np.concatenate([products(self.basis, table) for table in self.reference_gradients])
        return np.concatenate(self._pull_back(wind), axis=1) @ table

    def derivative_product(self, a: int, b: int) -> Array:
        """(cell, i·j): the integrals of ∂_a φ_i ∂_b φ_j."""
        factors, tables = [], []
        for r in (r for r, along in self._couplings if along == a):
            for s in (s for s, along in self._couplings if along == b):
                factors.append(self.determinant * self.inverse[r, a] * self.inverse[s, b])
                table = self.weights[:, None] * products(*self.reference_gradients[[r, s]])
                tables.append(table.sum(axis=0, keepdims=True) if self.is_affine else table)
        return np.concatenate(factors, axis=1) @ np.concatenate(tables)

    def _pull_back(self, flux: Sequence[Array | float]) -> list[Array]:
        pulled: list = [0.0] * self.dim
        for r, a in self._couplings:
            pulled[r] = pulled[r] + flux[a] * (self.inverse[r, a] * self.dx)
        return pulled


def products(left: Array, right: Array) -> Array:
    """(point, i·j) from two tables (point, node)."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
