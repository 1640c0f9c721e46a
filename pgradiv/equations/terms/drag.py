"""(d u, v): the drag of a porous zone, where d is ν over the permeability."""

from collections.abc import Iterator
from functools import cached_property

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.problems.problem import Problem
from pgradiv.runtime import Array


class Drag(Term):
    @staticmethod
    def is_in(problem: Problem) -> bool:
        return problem.drag is not None

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for a in self.components:
            yield Block(a, a, self._weighted_mass)

    def resistance(self, flow: Sample | None = None) -> list[Array]:
        return self.at_points(self.problem.drag, "drag", least=0)

    @cached_property
    def _weighted_mass(self) -> Array:
        return self.space.graph.sum_cells(
            cells.mass(d) for cells, d in zip(self.space.cells, self.resistance())
        )
