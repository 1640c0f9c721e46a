"""Integration over all cells of a block at once.

Fields at quadrature points are arrays (..., cell, point). Each integral is one matrix product
with a table of the reference cell.
"""

from collections.abc import Sequence

import numpy as np

from pgradiv.mesh.shapes import Shape, invert
from pgradiv.runtime import Array

Vector = Array | Sequence[Array | float]  # by direction


class Cells:
    def __init__(
        self, shape: Shape, degree: int, nodes: Array, geometry: Array, points: Array, weights: Array
    ) -> None:
        """`geometry` is (cell, node, direction): the corners, or all nodes of curved cells."""
        self.shape, self.degree, self.dim = shape, degree, shape.dim
        self.nodes = nodes  # (cell, node)
        self.points, self.weights = points, weights
        self.basis = shape.basis(degree, points)  # (point, node)
        self.reference_gradients = shape.basis_gradients(degree, points)  # (direction, point, node)

        self._geometry, self._geometry_degree = geometry, 1 if geometry.shape[1] == len(shape.corners) else 2
        positions = np.ascontiguousarray((geometry - geometry[:, :1]).transpose(2, 0, 1))
        tables = _unless_constant(shape.basis_gradients(self._geometry_degree, points))
        jacobian = np.stack([positions @ table.T for table in tables], axis=1)
        size = np.abs(jacobian[..., :1]).max(axis=(0, 1))
        self.is_affine = bool((np.abs(jacobian[..., 1:] - jacobian[..., :1]) <= 1e-11 * size).all())
        # inverse[r, a] is the derivative of reference coordinate r along a. One point serves affine cells.
        self.inverse, determinant = invert(jacobian[..., :1] if self.is_affine else jacobian)
        self.determinant = np.abs(determinant)
        self.dx = self.determinant * weights
        # Boxes have a diagonal Jacobian, which saves most of the products.
        self._couplings = [
            (r, a)
            for r in range(self.dim)
            for a in range(self.dim)
            if r == a or (np.abs(self.inverse[r, a]) * size > 1e-11).any()
        ]

    def positions(self) -> Array:
        """(direction, cell, point)."""
        return self._geometry.transpose(2, 0, 1) @ self.shape.basis(self._geometry_degree, self.points).T

    def gather(self, nodal: Array) -> Array:
        """(..., cell, node) from (node, ...)."""
        return np.take(np.ascontiguousarray(nodal.T), self.nodes, axis=-1)

    def values(self, gathered: Array) -> Array:
        return gathered @ self.basis.T

    def gradients(self, gathered: Array) -> Array:
        """(direction, ..., cell, point), with one point only where they are constant in each cell."""
        tables = _unless_constant(self.reference_gradients) if self.is_affine else self.reference_gradients
        reference = [gathered @ table.T for table in tables]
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

    def convection(self, wind: Vector) -> Array:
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

    def directed_product(self, left: Vector, right: Vector) -> Array:
        """(cell, i·j): the integrals of (left·∇φ_i) (right·∇φ_j)."""
        factors = [one * other for one in self._pull_back(left) for other in self._in_reference(right)]
        tables = [
            products(one, other) for one in self.reference_gradients for other in self.reference_gradients
        ]
        return np.concatenate(factors, axis=1) @ np.concatenate(tables)

    def crossing_rate(self, wind: Vector) -> Array:
        """(cell, point): the speed over the distance between nodes along the wind."""
        along = self._in_reference(wind)
        # On a simplex the last barycentric coordinate counts too, or the first corner would be special.
        squares = sum(part**2 for part in along)
        return self.degree * np.sqrt((squares + sum(along) ** 2) / 2 if self.shape.is_simplex else squares)

    def _in_reference(self, vector: Vector) -> list[Array]:
        """Its components along the reference cell's axes."""
        result: list = [0.0] * self.dim
        for r, a in self._couplings:
            result[r] = result[r] + vector[a] * self.inverse[r, a]
        return result

    def _pull_back(self, flux: Vector) -> list[Array]:
        return [part * self.dx for part in self._in_reference(flux)]


def products(left: Array, right: Array) -> Array:
    """(point, i·j) from two tables (point, node)."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _unless_constant(gradients: Array) -> Array:
    """Only the first point of a table (direction, point, node) that is the same at all."""
    return gradients[:, :1] if (gradients == gradients[:, :1]).all() else gradients
