"""Boussinesq's force b c, for each buoyant scalar c less its offset. The offset's share is a constant force.

As for any force (boundary/hydrostatics.py), what enters is the gradient of its interpolated work, and the
pressure stabilization leaves out each cell's own hydrostatic pressure. So a stratified fluid stays at rest.
"""

from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.equations.terms.stokes import StabilizedTerm, stabilization_weight
from pgradiv.fem.cells import Cells
from pgradiv.fem.element import Element
from pgradiv.fem.graph import Entries
from pgradiv.fem.matrices import fluctuation_products
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array

_PATH_POINTS = 6  # exact for a product of two of the elements' functions


class Buoyancy(Term):
    """−(b c, v)"""

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return any(scalar.is_buoyant for scalar in problem.scalars.values())

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for (a, field), entries in self._entries.items():
            yield Block(a, field, entries, -1)

    @cached_property
    def _entries(self) -> Entries:
        matrices: dict[tuple[int, int], list[Array]] = {}
        for cells in self.space.cells:
            for field, heights in _heights(self.problem, cells):
                reference = np.tensordot(heights, _work_tables(cells.element)[0], axes=1)
                for a in range(cells.dim):
                    force = sum(cells.inverse[r, a, :, :, None] * reference[:, r] for r in range(cells.dim))
                    matrices.setdefault((a, field), []).append(cells.basis.T @ (cells.dx[:, :, None] * force))
        return {key: self.space.graph.sum_cells(parts) for key, parts in matrices.items()}


class BuoyantStabilization(StabilizedTerm):
    """s(Φ, q)/(ν + γ), where Φ is the work of b c on the way from each cell's centre"""

    has_pressure = True
    is_in = staticmethod(Buoyancy.is_in)

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for field, entries in self._entries.items():
            yield Block(
                self.layout.pressure, field, entries, stabilization_weight(self.problem, flow.parameters)
            )

    @cached_property
    def _entries(self) -> dict[int, Array]:
        matrices: dict[int, list[Array]] = {}
        for cells, share in zip(self.space.cells, self.cell_shares):
            for field, works in buoyant_works(self.problem, cells):
                matrices.setdefault(field, []).append(
                    (share * fluctuation_products(cells)).reshape(works.shape) @ works
                )
        return {field: self.space.graph.sum_cells(parts) for field, parts in matrices.items()}


def buoyant_works(problem: Problem, cells: Cells) -> Iterator[tuple[int, Array]]:
    """Each buoyant field, with (cell, j, n): Φ at node j, for c = φ_n."""
    for field, heights in _heights(problem, cells):
        yield field, np.tensordot(heights, _work_tables(cells.element)[1], axes=1)


def _heights(problem: Problem, cells: Cells) -> Iterator[tuple[int, Array]]:
    """b·x at each cell's nodes."""
    for name, field in problem.layout.scalars.items():
        if problem.scalars[name].is_buoyant:
            heights = np.tensordot(problem.scalars[name].buoyancy, cells.node_positions(), axes=1)
            yield field, heights - heights[:, :1]


@cache
def _work_tables(element: Element) -> tuple[Array, Array]:
    """For the height φ_m and the scalar φ_n: (m, direction, point, n), the gradient of the interpolated work
    from each quadrature point, and (m, j, n), the work from the centre to node j."""
    shape, degree = element.shape, element.degree
    fractions, weights = np.polynomial.legendre.leggauss(_PATH_POINTS)

    def works_from(start: Array) -> Array:
        ways, total = shape.nodes(degree) - start, 0.0
        for fraction, weight in zip((fractions + 1) / 2, weights / 2):
            points = start + fraction * ways
            climbs = np.einsum("rjm,jr->mj", shape.basis_gradients(degree, points), ways)
            total = total + weight * climbs[:, :, None] * shape.basis(degree, points)
        return np.asarray(total)

    works = np.array([works_from(point) for point in element.points])
    return np.einsum("rpj,pmjn->mrpn", element.gradients, works), works_from(shape.centre)
