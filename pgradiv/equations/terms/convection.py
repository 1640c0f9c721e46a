"""(a·∇u, v), where the wind a is u itself but in the Oseen problem."""

from collections.abc import Iterator

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import fields_in


class Convection(Term):
    def add_residual(self, flow: Sample, residual: Array) -> None:
        carrying = self.space.graph.local_matrix(self._carrying(flow))
        residual[:, self.layout.carried] += carrying @ flow.state[:, self.layout.carried]

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        """(a·∇δu, v), and for Newton (δu·∇u, v)."""
        for field in fields_in(self.layout.carried):
            yield Block(field, field, self._carrying(flow))
            for b in range(self.space.dim) if flow.newton else ():
                masses = (at.cells.mass(at.gradient[b, field]) for at in flow.runs)
                yield Block(field, b, self.space.graph.sum_cells(masses))

    def _carrying(self, flow: Sample) -> Array:
        if "carrying" not in flow.shared:
            flow.shared["carrying"] = self.space.graph.sum_cells(
                at.cells.convection(at.wind) for at in flow.runs
            )
        return flow.shared["carrying"]
