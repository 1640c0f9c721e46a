"""Tables of the Lagrange basis at a quadrature rule's points in the reference cell."""

from functools import cache, cached_property

import numpy as np

from pgradiv.fem.quadrature import cell_rule, side_rule
from pgradiv.mesh.shapes import Shape
from pgradiv.runtime.arrays import Array


class Element:
    def __init__(self, shape: Shape, degree: int, rule_degree: int, side: int | None) -> None:
        self.shape, self.degree, self.side, self._rule = shape, degree, side, (rule_degree, side)
        if side is None:
            self.points, self.weights = cell_rule(shape, rule_degree)
        else:
            self.points, self.weights, self.normal = side_rule(shape, side, rule_degree)
            self.side_nodes = shape.side_nodes(degree, side)
        self.basis = shape.basis(degree, self.points)  # (point, node)
        self.gradients = gradients = shape.basis_gradients(degree, self.points)  # (direction, point, node)
        self.distinct_gradients = gradients[:, :1] if (gradients == gradients[:, :1]).all() else gradients

    def of_degree(self, degree: int) -> "Element":
        """At the same points."""
        return element(self.shape, degree, *self._rule)

    def at_nodes_of(self, degree: int) -> Array:
        """(their node, our node): the basis at the nodes of another degree."""
        return _at_nodes(self.shape, self.degree, degree)

    @cached_property
    def basis_by_basis(self) -> Array:
        """(point, i·j)."""
        return _products(self.basis, self.basis)

    @cached_property
    def basis_by_gradient(self) -> Array:
        """(direction, point, i·j)."""
        return _products(self.basis, self.gradients)

    @cached_property
    def slot_by_slot(self) -> Array:
        """(i's slot, j's slot, point, i·j). The slots are the derivatives, and then the value."""
        slots = np.array([*self.gradients, self.basis])
        return _products(slots[:, None], slots)

    @cached_property
    def stiffness(self) -> Array:
        """(i's slot, j's slot, i·j): those, integrated."""
        return self.weights @ self.slot_by_slot


@cache
def element(shape: Shape, degree: int, rule_degree: int, side: int | None = None) -> Element:
    """With the quadrature that elements of `rule_degree` need, over the cell or one of its sides."""
    return Element(shape, degree, rule_degree, side)


@cache
def _at_nodes(shape: Shape, degree: int, their_degree: int) -> Array:
    return shape.basis(degree, shape.nodes(their_degree))


def _products(left: Array, right: Array) -> Array:
    both = left[..., :, None] * right[..., None, :]
    return np.ascontiguousarray(both.reshape(*both.shape[:-2], -1))
