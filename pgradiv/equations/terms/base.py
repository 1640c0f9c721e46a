"""What a term of the weak form offers."""

from collections.abc import Iterator
from typing import NamedTuple

from pgradiv.equations.flow import Sample
from pgradiv.fem.space import Space
from pgradiv.layout import Layout, fields_in
from pgradiv.problems.problem import Problem
from pgradiv.runtime import Array


class Block(NamedTuple):
    """factor × entries: how the equation of one field changes with the values of another."""

    equation: int
    field: int
    entries: Array
    factor: float = 1.0


class Term:
    """A linear term gives only its linearisation, which times the state is its residual."""

    has_pressure = False  # Terms with the pressure make up B, Bᵀ and C. The others make up A_γ.

    def __init__(self, problem: Problem, space: Space, layout: Layout) -> None:
        self.problem, self.space, self.layout = problem, space, layout
        self.components = fields_in(layout.velocity)

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return True

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        return iter(())

    def add_residual(self, flow: Sample, residual: Array) -> None:
        """`residual` is this rank's share, on its local nodes."""
        for equation, field, entries, factor in self.linearisation(flow):
            residual[:, equation] += factor * (self.space.graph.local_matrix(entries) @ flow.state[:, field])
