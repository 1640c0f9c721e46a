"""(δ a·∇u, a·∇v): streamline diffusion, with δ = upwinding × h/|a| where the cell's Reynolds number is high.

It is of first order, so it serves only flows that start another solve. The linearisation holds a and δ fixed.
"""

from collections.abc import Iterator

import numpy as np

from pgradiv.equations.flow import AtPoints, Parameters, Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.equations.terms.convection import along_wind
from pgradiv.layout import fields_in
from pgradiv.runtime import Array


class Upwinding(Term):
    def add_residual(self, flow: Sample, residual: Array) -> None:
        for at in flow.blocks if flow.parameters.upwinding else ():
            flux = at.wind[: self.space.dim, None] * (_delay(at, flow.parameters) * along_wind(at))
            part = at.cells.nodes, at.cells.against_gradients(flux)
            residual[:, self.layout.carried] += self.space.sum_at_nodes([part])

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        if flow.parameters.upwinding:
            entries = self.space.graph.sum_cells(
                at.cells.directed_product(_delay(at, flow.parameters) * at.wind, at.wind)
                for at in flow.blocks
            )
            for field in fields_in(self.layout.carried):
                yield Block(field, field, entries)


def _delay(at: AtPoints, parameters: Parameters) -> Array:
    """δ. Viscosity alone is enough below a cell Reynolds number of 2."""
    rate = at.cells.crossing_rate(at.wind).clip(1e-100)  # |a|/h
    peclet = (at.wind**2).sum(axis=0) / (2 * parameters.nu * rate)
    return parameters.upwinding / rate * (1 - 1 / np.maximum(peclet, 1))
