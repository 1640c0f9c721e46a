"""Integration over many cells of one shape at once.

Fields at quadrature points are arrays (..., cell, point). Each integral is one matrix product
with a table of the reference cell.
"""

from collections.abc import Sequence

import numpy as np

from pgradiv.fem.element import Element
from pgradiv.mesh.shapes import invert
from pgradiv.runtime import Array

Vector = Array | Sequence[Array | float]  # by direction


class Cells:
    def __init__(self, element: Element, nodes: Array, geometry: Array, revolved: bool = False) -> None:
        """`geometry` is (cell, node, direction): the corners, or all nodes of curved cells."""
        self.element, self.shape, self.degree, self.dim = (
            element,
            element.shape,
            element.degree,
            element.shape.dim,
        )
        self.nodes, self.geometry = nodes, geometry  # (cell, node)
        self.basis = element.basis

        self.geometry_degree = 1 if geometry.shape[1] == len(self.shape.corners) else 2
        self._map = element.of_degree(self.geometry_degree)
        positions = np.ascontiguousarray((geometry - geometry[:, :1]).transpose(2, 0, 1))
        jacobian = np.stack([positions @ table.T for table in self._map.distinct_gradients], axis=1)
        size = np.abs(jacobian[..., :1]).max(axis=(0, 1))
        self.is_affine = bool((np.abs(jacobian[..., 1:] - jacobian[..., :1]) <= 1e-11 * size).all())
        # inverse[r, a] is the derivative of reference coordinate r along a. One point serves affine cells.
        self.inverse, determinant = invert(jacobian[..., :1] if self.is_affine else jacobian)
        self.determinant = np.abs(determinant)
        self.dx = self.planar_dx = self.determinant * element.weights
        # Revolved about the x axis, integrals cover the whole ring.
        self.radius = self.positions()[1].clip(1e-300) if revolved else None
        if self.radius is not None:
            self.dx = 2 * np.pi * self.radius * self.dx
        self.is_uniform = (
            self.is_affine and not revolved
        )  # whether dx is the reference cell's, up to a factor
        # Boxes have a diagonal Jacobian, which saves most of the products.
        self._couplings = [
            (r, a)
            for r in range(self.dim)
            for a in range(self.dim)
            if r == a or (np.abs(self.inverse[r, a]) * size > 1e-11).any()
        ]

    def positions(self) -> Array:
        """(direction, cell, point)."""
        return np.ascontiguousarray(self.geometry.transpose(2, 0, 1)) @ self._map.basis.T

    def gather(self, nodal: Array) -> Array:
        """(..., cell, node) from (node, ...). It is fastest for an array in Fortran's order."""
        if nodal.T.flags.c_contiguous:
            return np.take(nodal.T, self.nodes, axis=-1)
        return np.ascontiguousarray(np.moveaxis(nodal[self.nodes], (0, 1), (-2, -1)))

    def values(self, gathered: Array) -> Array:
        return gathered @ self.basis.T

    def gradients(self, gathered: Array) -> Array:
        """(direction, ..., cell, point), with one point only where they are constant in each cell."""
        tables = self.element.distinct_gradients if self.is_affine else self.element.gradients
        reference = [gathered @ table.T for table in tables]
        gradients = np.zeros((self.dim, *reference[0].shape))
        for r, a in self._couplings:
            gradients[a] += reference[r] * self.inverse[r, a]
        return gradients

    def against_basis(self, field: Array | float) -> Array:
        """(..., cell, i): the integrals of field φ_i."""
        return (field * self.dx) @ self.basis

    def against_gradients(self, flux: Vector) -> Array:
        """(..., cell, i): the integrals of flux·∇φ_i, for flux (direction, ..., cell, point)."""
        return sum(part @ table for part, table in zip(self._pull_back(flux), self.element.gradients))

    def mass(self, weight: Array | float = 1.0) -> Array:
        """(cell, i·j): the integrals of weight φ_i φ_j."""
        return (weight * self.dx) @ self.element.basis_by_basis

    def convection(self, wind: Vector) -> Array:
        """(cell, i·j): the integrals of φ_i wind·∇φ_j."""
        return _summed_products(self._pull_back(wind), self.element.basis_by_gradient)

    def derivative_product(self, a: int, b: int, weight: Array | None = None) -> Array:
        """(cell, i·j): the integrals of weight ∂_a φ_i ∂_b φ_j."""
        pairs = [
            (r, s) for r, one in self._couplings if one == a for s, other in self._couplings if other == b
        ]
        if self.is_uniform and weight is None:
            factors = [self.determinant * self.inverse[r, a] * self.inverse[s, b] for r, s in pairs]
            return np.hstack(factors) @ np.array([self.element.stiffness[pair] for pair in pairs])
        dx = self.dx if weight is None else weight * self.dx
        factors = [dx * self.inverse[r, a] * self.inverse[s, b] for r, s in pairs]
        return _summed_products(
            factors, np.array([self.element.gradient_by_gradient[pair] for pair in pairs])
        )

    def directed_product(self, left: Vector, right: Vector) -> Array:
        """(cell, i·j): the integrals of (left·∇φ_i) (right·∇φ_j)."""
        others = self._in_reference(right)
        factors = [one * other for one in self._pull_back(left) for other in others]
        return _summed_products(factors, self.element.gradient_by_gradient)

    def crossing_rate(self, wind: Vector) -> Array:
        """(cell, point): the speed over the distance between nodes along the wind."""
        along = self._in_reference(wind)
        squares = sum(part**2 for part in along)
        # On a simplex the last barycentric coordinate counts too, or the first corner would be special.
        return self.degree * np.sqrt((squares + sum(along) ** 2) / 2 if self.shape.is_simplex else squares)

    def _in_reference(self, vector: Vector) -> list[Array]:
        """Its components along the reference cell's axes."""
        result: list = [None] * self.dim
        for r, a in self._couplings:
            part = vector[a] * self.inverse[r, a]
            result[r] = part if result[r] is None else result[r] + part
        return result

    def _pull_back(self, flux: Vector) -> list[Array]:
        return [part * self.dx for part in self._in_reference(flux)]


def _summed_products(factors: list[Array], tables: Array) -> Array:
    """The sum of (cell, point) @ (point, i·j), as one product."""
    return np.hstack(factors) @ tables.reshape(-1, tables.shape[-1])
