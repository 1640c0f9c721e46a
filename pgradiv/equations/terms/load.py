"""−(f, v) + (p_out, v·n) on the outflows − s(m, q)/(ν + γ).

f and p_out are what the hydrostatic pressure leaves of the force and the given pressures, and m is its misfit.
"""

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Term
from pgradiv.equations.terms.stokes import stabilization_weight
from pgradiv.fem.cells import Cells
from pgradiv.fem.matrices import fluctuation_products
from pgradiv.problems.hydrostatics import Hydrostatics, load_varies
from pgradiv.runtime import Array


class Load(Term):
    _latest: tuple[float, Hydrostatics, Array] | None = None

    def add_residual(self, flow: Sample, residual: Array) -> None:
        load = self._at(flow.parameters.time)[1]
        residual[:, self.layout.velocity] -= load[:, self.layout.velocity]
        weight = stabilization_weight(self.problem, flow.parameters)
        residual[:, self.layout.pressure] -= weight * load[:, self.layout.pressure]

    def hydrostatics(self, time: float) -> Hydrostatics:
        return self._at(time)[0]

    def _at(self, time: float) -> tuple[Hydrostatics, Array]:
        if self._latest is None or (self._latest[0] != time and load_varies(self.problem)):
            space, known = self.space, Hydrostatics(self.problem, self.space, time)
            forces = (
                (cells.nodes, cells.against_basis(force)) for cells, force in zip(space.cells, known.forces)
            )
            load = np.zeros((space.local_count, self.layout.size))
            load[:, self.layout.velocity] = space.sum_at_nodes(forces, self.layout.components)
            misfits = ((cells.nodes, _fluctuation(cells, m)) for cells, m in zip(space.cells, known.misfits))
            load[:, self.layout.pressure] = space.sum_at_nodes(misfits)
            pressures = (
                (s.cells.nodes, s.cells.against_basis(excess * s.normal)) for s, excess in known.outflows
            )
            load[:, : space.dim] -= space.sum_at_nodes(pressures, space.dim)
            self._latest = time, known, load
        return self._latest[1:]


def _fluctuation(cells: Cells, nodal: Array) -> Array:
    """(cell, i): s of these values at each cell's nodes."""
    count = nodal.shape[1]
    return np.einsum("cij,cj->ci", fluctuation_products(cells).reshape(-1, count, count), nodal)
