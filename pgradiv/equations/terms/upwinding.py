"""(δ a·∇u, a·∇v): streamline diffusion, with δ = upwinding × h/|a| where the cell's Reynolds number is high.

It is of first order, so it serves only flows that start another solve. The linearisation holds a and δ fixed.
"""

from collections.abc import Iterator

import numpy as np

from pgradiv.equations.flow import Parameters, Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.fem.cells import Cells
from pgradiv.runtime.arrays import Array


class Upwinding(Term):
    def linearisation(self, flow: Sample) -> Iterator[Block]:
        if not flow.parameters.upwinding:
            return
        if "upwinding" not in flow.shared:
            winds = ((at.cells, at.wind[: self.space.dim]) for at in flow.runs)
            flow.shared["upwinding"] = self.space.graph.sum_cells(
                cells.directed_product(_streamline_weight(cells, wind, flow.parameters) * wind, wind)
                for cells, wind in winds
            )
        for field in self.components:
            yield Block(field, field, flow.shared["upwinding"])


def _streamline_weight(cells: Cells, wind: Array, parameters: Parameters) -> Array:
    """δ. Viscosity alone is enough below a cell Reynolds number of 2."""
    rate = np.sqrt((wind * cells.metric(wind)).sum(axis=0)).clip(1e-100)  # |a|/h
    peclet = (wind**2).sum(axis=0) / (2 * parameters.nu * rate)
    return parameters.upwinding / rate * (1 - 1 / np.maximum(peclet, 1))
