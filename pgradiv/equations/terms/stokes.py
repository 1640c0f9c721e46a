"""The linear terms that every flow has."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.equations.flow import Parameters, Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.fem.matrices import fluctuation_products
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array

# By degree. The first leaves under 0.1% of a porous flow to the stabilization.
_DRAG_MULTIPLE = {1: 100, 2: 1}


class Viscosity(Term):
    """ν (∇u, ∇v)"""

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return problem.thinning is None

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for a in self.components:
            yield Block(a, a, self.space.matrices.laplacian, flow.parameters.nu)


class GradDiv(Term):
    """γ (div u, div v)"""

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for (a, b), entries in self.space.matrices.divergence_products.items():
            yield Block(a, b, entries, flow.parameters.gamma)


class Incompressibility(Term):
    """−(p, div v) − (q, div u)"""

    has_pressure = True

    def add_residual(self, flow: Sample, residual: Array) -> None:
        pressure = self.layout.pressure
        for a, entries in enumerate(self.space.matrices.divergence):
            residual[:, a] -= self._gradients[a] @ flow.state[:, pressure]
            residual[:, pressure] -= self.space.graph.local_matrix(entries) @ flow.state[:, a]

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for a, entries in enumerate(self.space.matrices.divergence):
            yield Block(self.layout.pressure, a, entries, -1)
            yield Block(a, self.layout.pressure, self.space.graph.transposed(entries), -1)

    @cached_property
    def _gradients(self) -> list[Any]:
        return [self.space.graph.local_matrix(entries).T for entries in self.space.matrices.divergence]


class StabilizedTerm(Term):
    """A term that has the pressure's stabilization s in it."""

    @cached_property
    def cell_shares(self) -> list[Array]:
        """(cell, 1) for each run: how much of s is kept.

        In a porous zone the pressure's gradient is d u, so s would carry a share d h²/(12 (ν + γ)) of the
        flow, and that can be nearly all. So d h² counts as a viscosity too. Degree 1 needs a large multiple
        of it, whereas s of degree 2 carries nothing where the gradient is uniform.
        """
        problem, space = self.problem, self.space
        if not problem.is_porous:
            return [np.ones((len(cells.nodes), 1)) for cells in space.cells]
        weight = _DRAG_MULTIPLE[space.degree] * stabilization_weight(
            problem, Parameters(problem.viscosity, problem.gamma)
        )
        drags = self.typical_drags
        return [
            1 / (1 + weight * (d.max(axis=1) * c.size_squared)[:, None]) for c, d in zip(space.cells, drags)
        ]


class PressureStabilization(StabilizedTerm):
    """−(p − πp, q − πq) / (ν + γ), with π the cellwise L² projection onto one degree less"""

    has_pressure = True

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        pressure, weight = self.layout.pressure, stabilization_weight(self.problem, flow.parameters)
        yield Block(pressure, pressure, self.entries, -weight)

    @cached_property
    def entries(self) -> Array:
        if not self.problem.is_porous:
            return self.space.matrices.fluctuation
        runs = zip(self.space.cells, self.cell_shares)
        return self.space.graph.sum_cells(share * fluctuation_products(cells) for cells, share in runs)


def stabilization_weight(problem: Problem, parameters: Parameters) -> float:
    """The paper's 1/(ν + γ) times the problem's gain, but at most 1/ν."""
    return parameters.stabilization / max(
        parameters.nu, (parameters.nu + parameters.gamma) / problem.stabilization_gain
    )
