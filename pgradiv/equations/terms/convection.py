"""(a·∇u, v), where the wind a is u itself but in the Oseen problem."""

from collections.abc import Iterator

from pgradiv.equations.flow import AtPoints, Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.layout import fields_in
from pgradiv.runtime import Array


class Convection(Term):
    def add_residual(self, flow: Sample, residual: Array) -> None:
        residual[:, self.layout.carried] += self.space.sum_at_nodes(
            (at.cells.nodes, at.cells.against_basis(along_wind(at))) for at in flow.blocks
        )

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        """(a·∇δu, v), and for Newton (δu·∇u, v)."""
        sum_cells = self.space.graph.sum_cells
        carrying = sum_cells(at.cells.convection(at.wind) for at in flow.blocks)
        for field in fields_in(self.layout.carried):
            yield Block(field, field, carrying)
            for b in range(self.space.dim) if flow.newton else ():
                yield Block(field, b, sum_cells(at.cells.mass(at.gradient[b, field]) for at in flow.blocks))


def along_wind(at: AtPoints) -> Array:
    """a·∇ of each carried field."""
    return sum(wind * derivative for wind, derivative in zip(at.wind, at.gradient))
