"""Integration over many cells of one shape at once.

Fields at quadrature points are arrays (..., cell, point). Each integral is one matrix product
with a table of the reference cell.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pgradiv.fem.element import Element
from pgradiv.mesh.shapes import invert
from pgradiv.runtime.arrays import Array

Vector = Array | Sequence[Array | float]  # by direction
_ROUNDING = 1e-11  # of the Jacobian


class Cells:
    def __init__(self, element: Element, nodes: Array, geometry: Array, revolved: bool = False) -> None:
        """`geometry` is (cell, node, direction): the corners, or all nodes of curved cells."""
        self.element, self.shape, self.degree = element, element.shape, element.degree
        self.dim = element.shape.dim
        self.nodes, self.geometry = nodes, geometry  # (cell, node)
        self.basis = element.basis

        self.geometry_degree = 1 if geometry.shape[1] == len(self.shape.corners) else 2
        self._map = element.of_degree(self.geometry_degree)
        positions = np.ascontiguousarray((geometry - geometry[:, :1]).transpose(2, 0, 1))
        jacobian = np.stack([positions @ table.T for table in self._map.distinct_gradients], axis=1)
        size = np.abs(jacobian[..., :1]).max(axis=(0, 1))
        self.is_affine = bool((np.abs(jacobian[..., 1:] - jacobian[..., :1]) <= _ROUNDING * size).all())
        # inverse[r, a] is the derivative of reference coordinate r along a. One point serves affine cells.
        self.inverse, determinant = invert(jacobian[..., :1] if self.is_affine else jacobian)
        self.determinant = np.abs(determinant)
        self.dx = self.planar_dx = self.determinant * element.weights
        # Revolved about the x axis, integrals cover the whole ring.
        self.radius: Array = self.positions()[1].clip(1e-300) if revolved else None
        if self.radius is not None:
            self.dx = 2 * np.pi * self.radius * self.dx
        self.is_uniform = self.is_affine and not revolved  # whether dx is the reference cell's, scaled
        # Boxes have a diagonal Jacobian, which saves most of the products.
        self._couplings = [
            (r, a)
            for r in range(self.dim)
            for a in range(self.dim)
            if r == a or (np.abs(self.inverse[r, a]) * size > _ROUNDING).any()
        ]

    def subset(self, chosen: Array) -> "Cells":
        return Cells(self.element, self.nodes[chosen], self.geometry[chosen], self.radius is not None)

    def positions(self) -> Array:
        """(direction, cell, point)."""
        return np.ascontiguousarray(self.geometry.transpose(2, 0, 1)) @ self._map.basis.T

    def node_positions(self) -> Array:
        """(direction, cell, node)."""
        return self.geometry.transpose(2, 0, 1) @ self._map.at_nodes_of(self.degree).T

    def gather(self, nodal: Array) -> Array:
        """(..., cell, node) from (node, ...). It is fastest for an array in Fortran's order."""
        if nodal.T.flags.c_contiguous:
            return np.take(nodal.T, self.nodes, axis=-1)
        return np.ascontiguousarray(np.moveaxis(nodal[self.nodes], (0, 1), (-2, -1)))

    def add_at_nodes(self, nodal: Array, moments: Array) -> None:
        """Adds (..., cell, node) to (node, ...). It suits few cells, as it does not pass over all nodes."""
        np.add.at(nodal, self.nodes, np.moveaxis(moments, (-2, -1), (0, 1)))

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

    def integrals(self, field: Array | float) -> Array:
        """Over each cell."""
        return np.einsum("cp,cp->c", np.broadcast_to(field, self.dx.shape), self.dx)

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

    def derivative_product(self, a: int, b: int) -> Array:
        """(cell, i·j): the integrals of ∂_a φ_i ∂_b φ_j."""
        pairs = [
            (r, s) for r, one in self._couplings if one == a for s, other in self._couplings if other == b
        ]
        if self.is_uniform:
            factors = [self.determinant * self.inverse[r, a] * self.inverse[s, b] for r, s in pairs]
            return np.hstack(factors) @ np.array([self.element.stiffness[pair] for pair in pairs])
        factors = [self.dx * self.inverse[r, a] * self.inverse[s, b] for r, s in pairs]
        return _summed_products(factors, np.array([self.element.slot_by_slot[pair] for pair in pairs]))

    def directed_product(self, left: Vector, right: Vector) -> Array:
        """(cell, i·j): the integrals of (left·∇φ_i) (right·∇φ_j)."""
        others = self._in_reference(right)
        factors = [one * other for one in self._pull_back(left) for other in others]
        return _summed_products(factors, self.element.slot_by_slot[: self.dim, : self.dim])

    def tested_along(self, direction: Vector) -> Array:
        """(cell, i, j): the integrals of (direction·∇φ_i) φ_j."""
        count = self.basis.shape[1]
        return self.convection(direction).reshape(-1, count, count).transpose(0, 2, 1)

    def slot_products(self, weights: Array) -> Array:
        """(cell, i·j): the integrals of weights[k, l] times slot k of φ_i and slot l of φ_j.

        The slots are the derivatives and, round an axis, the value over the radius.
        """
        half = np.array(np.broadcast_arrays(*self._slots_in_reference(weights)))
        whole = self._slots_in_reference(half.swapaxes(0, 1))  # by j's slot, then i's
        factors = [part[k] * self.dx for k in range(len(whole)) for part in whole]
        return _summed_products(factors, self.element.slot_by_slot[: len(whole), : len(whole)])

    def along(self, direction: Array) -> Array:
        """(cell, point, j): the slots of φ_j, summed with these weights."""
        tables = (*self.element.gradients, self.basis)
        return sum(
            part[..., None] * table for part, table in zip(self._slots_in_reference(direction), tables)
        )

    def metric(self, wind: Vector) -> Array:
        """Its product with the wind is |a|²/h², where h is the distance between nodes along the wind."""
        along = np.array(self._in_reference(wind))
        if self.shape.is_simplex:  # the last barycentric coordinate counts too, or a corner would be special
            along = (along + along.sum(axis=0)) / 2
        return self.degree**2 * (self.inverse * along[:, None]).sum(axis=0)

    @property
    def size_squared(self) -> Array:
        """h² for each cell, for its longest direction more than the others."""
        return 2 * self.geometry[:, : len(self.shape.corners)].var(axis=1).sum(axis=1)

    @cached_property
    def fineness(self) -> Array:
        """1/h², for the cell's thinnest direction more than the others."""
        return sum(self.metric(direction)[a] for a, direction in enumerate(np.eye(self.dim)))

    @cached_property
    def laplacians(self) -> Array | None:
        """(cell, point, j): Δφ_j, from the gradients fitted by the basis. None where it is next to 0."""
        if self.degree == 1:
            return None
        slopes, total = self.element.gradients @ np.linalg.pinv(self.basis), 0.0
        for a in range(self.dim):
            derivative = sum(
                self.inverse[r, a, :, :, None] * self.element.gradients[r] for r in range(self.dim)
            )
            total = total + sum(
                self.inverse[r, a, :, :, None] * (slopes[r] @ derivative) for r in range(self.dim)
            )
        return total if self.radius is None else total + derivative / self.radius[..., None]

    def _slots_in_reference(self, slots: Array) -> list[Array]:
        over_radius = (
            [slots[self.dim] / self.radius.clip(1e-100)]
            if self.radius is not None and len(slots) > self.dim
            else []
        )
        return self._in_reference(slots) + over_radius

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
