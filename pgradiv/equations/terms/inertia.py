"""(∂u/∂t, v), with ∂u/∂t = σ (u − anchor)."""

from collections.abc import Iterator

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import fields_in


class Inertia(Term):
    def add_residual(self, flow: Sample, residual: Array) -> None:
        if flow.anchor is not None:
            carried, mass = self.layout.carried, self.space.graph.local_matrix(self.space.matrices.mass)
            residual[:, carried] += flow.parameters.mass_shift * (
                mass @ (flow.state - flow.anchor)[:, carried]
            )

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for block in self.mass(flow) if flow.parameters.mass_shift else ():
            yield block._replace(factor=flow.parameters.mass_shift)

    def mass(self, flow: Sample) -> Iterator[Block]:
        for field in fields_in(self.layout.carried):
            yield Block(field, field, self.space.matrices.mass)

    def resistance(self, flow: Sample) -> float:
        return flow.parameters.mass_shift
