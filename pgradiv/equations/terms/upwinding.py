"""(δ a·∇u, a·∇v): streamline diffusion, with δ = upwinding × h/|a| where the cell's Reynolds number is high.

It is of first order, so it serves only flows that start another solve.
"""

from collections.abc import Iterator

import numpy as np

from pgradiv.equations.flow import AtPoints, Parameters, Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.fem.cells import Cells
from pgradiv.runtime.arrays import Array


class Upwinding(Term):
    def add_residual(self, flow: Sample, residual: Array) -> None:
        self.add_product(self._in_fixed_wind(flow), flow, residual)

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        yield from self._in_fixed_wind(flow)
        is_wanted = flow.is_exact and flow.newton and flow.parameters.upwinding
        for field, b in np.ndindex(len(self.components), self.space.dim) if is_wanted else ():
            yield Block(
                field, b, self.space.graph.sum_cells(_by_wind(at, flow, field, b) for at in flow.runs)
            )

    def _in_fixed_wind(self, flow: Sample) -> Iterator[Block]:
        if flow.parameters.upwinding and "upwinding" not in flow.shared:
            winds = ((at.cells, at.wind[: self.space.dim]) for at in flow.runs)
            flow.shared["upwinding"] = self.space.graph.sum_cells(
                cells.directed_product(_weight(cells, wind, flow.parameters) * wind, wind)
                for cells, wind in winds
            )
        for field in self.components if flow.parameters.upwinding else ():
            yield Block(field, field, flow.shared["upwinding"])


def _rate(cells: Cells, wind: Array) -> Array:
    """Return |a|/h."""
    return np.sqrt((wind * cells.metric(wind)).sum(axis=0)).clip(1e-50)


def _weight(cells: Cells, wind: Array, parameters: Parameters) -> Array:
    """Return δ. Viscosity alone is enough below a cell Reynolds number of 2."""
    viscous = 2 * parameters.nu / (wind**2).sum(axis=0).clip(1e-200)
    return parameters.upwinding * (1 / _rate(cells, wind) - viscous).clip(0)


def _by_wind(at: AtPoints, flow: Sample, field: int, b: int) -> Array:
    cells, wind, parameters = at.cells, at.wind[: at.cells.dim], flow.parameters
    weight, change = _weight(cells, wind, parameters), (wind * at.gradient[:, field]).sum(axis=0)
    slope = 4 * parameters.nu * wind[b] / (wind**2).sum(axis=0).clip(1e-100) ** 2
    slope = (weight > 0) * parameters.upwinding * (slope - cells.metric(wind)[b] / _rate(cells, wind) ** 3)
    direction = (slope * change + weight * at.gradient[b, field]) * wind
    direction[b] += weight * change
    return cells.tested_along(direction)
