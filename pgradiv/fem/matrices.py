"""The scalar matrices that depend on the mesh alone, as entries of its graph. Each is made once."""

from functools import cached_property

import numpy as np

from pgradiv.fem.cells import Cells
from pgradiv.fem.graph import CellGraph
from pgradiv.runtime.arrays import Array


class Matrices:
    def __init__(self, graph: CellGraph, cells: list[Cells]) -> None:
        self._graph, self._cells, self._dim = graph, cells, cells[0].dim
        self._is_revolved = cells[0].radius is not None

    @cached_property
    def mass(self) -> Array:
        """(φ_j, φ_i)."""
        return self._graph.sum_cells(cells.mass() for cells in self._cells)

    @cached_property
    def laplacian(self) -> Array:
        """(∇φ_j, ∇φ_i)."""
        return sum(self.derivative_products[a, a] for a in range(self._dim))

    @cached_property
    def diagonals(self) -> Array:
        """(node, 2): those of the mass matrix and of the Laplacian, without assembling either."""
        totals = np.zeros((2, self._graph.size))
        for cells in self._cells:
            metric = np.einsum("racp,sacp->rscp", cells.inverse, cells.inverse) * cells.dx
            squares = cells.element.gradients[:, None] * cells.element.gradients
            parts = cells.dx @ cells.basis**2, (metric @ squares).sum(axis=(0, 1))
            for total, part in zip(totals, parts):
                total += np.bincount(cells.nodes.ravel(), part.ravel(), self._graph.size)
        return totals.T

    @cached_property
    def derivative_products(self) -> dict[tuple[int, int], Array]:
        """(∂_b φ_j, ∂_a φ_i), by a and b."""
        graph, products = self._graph, dict[tuple[int, int], Array]()
        for a, b in np.ndindex(self._dim, self._dim):
            if b < a:
                products[a, b] = graph.transposed(products[b, a])
            else:
                products[a, b] = graph.sum_cells(cells.derivative_product(a, b) for cells in self._cells)
        return products

    @cached_property
    def derivatives(self) -> list[Array]:
        """(∂_a φ_j, φ_i), by a."""
        return [
            self._graph.sum_cells(cells.convection(e) for cells in self._cells) for e in np.eye(self._dim)
        ]

    @cached_property
    def divergence(self) -> list[Array]:
        """(div(φ_j e_a), φ_i), by a."""
        parts = list(self.derivatives)
        if self._is_revolved:
            parts[1] = parts[1] + self._graph.sum_cells(cells.mass(1 / cells.radius) for cells in self._cells)
        return parts

    @cached_property
    def divergence_products(self) -> dict[tuple[int, int], Array]:
        """(div(φ_j e_b), div(φ_i e_a)), by a and b. Round an axis, div u has u_r/r too."""
        products, graph = dict(self.derivative_products), self._graph
        for b, e in enumerate(np.eye(2)) if self._is_revolved else ():
            mixed = graph.sum_cells(
                cells.convection(e[:, None, None] / cells.radius) for cells in self._cells
            )
            products[1, b] = products[1, b] + mixed
            products[b, 1] = products[b, 1] + graph.transposed(mixed) + (self.hoop if b == 1 else 0)
        return products

    @cached_property
    def hoop(self) -> Array:
        """(φ_j / r, φ_i / r)."""
        return self._graph.sum_cells(cells.mass(cells.radius**-2) for cells in self._cells)

    @cached_property
    def fluctuation(self) -> Array:
        """(φ_j − πφ_j, φ_i − πφ_i), with π the cellwise L² projection onto one degree less."""
        return self._graph.sum_cells(map(fluctuation_products, self._cells))


def fluctuating_basis(cells: Cells) -> Array:
    """(cell, point, j): φ_j − πφ_j. One serves all cells that differ from the reference cell only in size."""
    lower = cells.shape.monomials(cells.degree - 1, cells.element.points)
    weighted = (_weights(cells)[:, :, None] * lower).transpose(0, 2, 1)
    return cells.basis - lower @ np.linalg.solve(weighted @ lower, weighted @ cells.basis)


def fluctuation_products(cells: Cells) -> Array:
    fluctuation = fluctuating_basis(cells)
    matrices = (_weights(cells)[:, :, None] * fluctuation).transpose(0, 2, 1) @ fluctuation
    matrices = matrices.reshape(len(fluctuation), cells.basis.shape[1] ** 2)
    return cells.determinant * matrices if cells.is_uniform else matrices


def _weights(cells: Cells) -> Array:
    return cells.element.weights[None] if cells.is_uniform else cells.dx
