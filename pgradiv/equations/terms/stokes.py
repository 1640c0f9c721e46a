"""The linear terms that every flow has."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from pgradiv.equations.flow import Parameters, Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.problems.problem import Problem
from pgradiv.runtime import Array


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
        """B alone. Whoever needs Bᵀ transposes it."""
        for a, entries in enumerate(self.space.matrices.divergence):
            yield Block(self.layout.pressure, a, entries, -1)

    @cached_property
    def _gradients(self) -> list[Any]:
        return [self.space.graph.local_matrix(entries).T for entries in self.space.matrices.divergence]


class PressureStabilization(Term):
    """−(p − πp, q − πq) / (ν + γ), with π the cellwise L² projection onto one degree less"""

    has_pressure = True

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        pressure, weight = self.layout.pressure, stabilization_weight(self.problem, flow.parameters)
        yield Block(pressure, pressure, self.space.matrices.fluctuation, -weight)


def stabilization_weight(problem: Problem, parameters: Parameters) -> float:
    """The paper's 1/(ν + γ) times the problem's gain, but at most 1/ν."""
    return parameters.stabilization / max(
        parameters.nu, (parameters.nu + parameters.gamma) / problem.stabilization_gain
    )
