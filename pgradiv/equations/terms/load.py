"""−(f, v) + (p_out, v·n) on the outflows − s(m, q)/(ν + γ).

f and p_out are what the hydrostatic pressure leaves of the force and the given pressures.
m is the difference between that pressure and each cell's own.
"""

import numpy as np

from pgradiv.equations.boundary.hydrostatics import Hydrostatics
from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.stokes import StabilizedTerm, stabilization_weight
from pgradiv.fem.cells import Cells
from pgradiv.fem.matrices import fluctuation_products
from pgradiv.runtime.arrays import Array


class Load(StabilizedTerm):
    _latest: tuple[Hydrostatics, Array] | None = None

    def add_residual(self, flow: Sample, residual: Array) -> None:
        known, layout = flow.hydrostatics(), self.layout
        if not (known.forces or known.local_offsets or any(excess.any() for _, excess in known.outflows)):
            return
        if self._latest is None or self._latest[0] is not known:
            self._latest = known, self._assembled(known)
        load = self._latest[1]
        residual[:, layout.velocity] -= load[:, layout.velocity]
        residual[:, layout.pressure] -= (
            stabilization_weight(self.problem, flow.parameters) * load[:, layout.pressure]
        )

    def _assembled(self, known: Hydrostatics) -> Array:
        space, layout = self.space, self.layout
        load = np.zeros((space.local_count, layout.size))
        forces = (
            (cells.nodes, cells.against_basis(force)) for cells, force in zip(space.cells, known.forces)
        )
        load[:, layout.velocity] = space.sum_at_nodes(forces, layout.components)
        pressures = (
            (s.cells.nodes, s.cells.against_basis(excess * s.normal)) for s, excess in known.outflows
        )
        load[:, : space.dim] -= space.sum_at_nodes(pressures, space.dim)
        local_offsets = (
            (cells.nodes, share * _fluctuation(cells, local_offset))
            for cells, local_offset, share in zip(space.cells, known.local_offsets, self.cell_shares)
        )
        load[:, layout.pressure] = space.sum_at_nodes(local_offsets)
        return load


def _fluctuation(cells: Cells, nodal: Array) -> Array:
    """(cell, i): s of these values at each cell's nodes."""
    count = nodal.shape[1]
    return np.einsum("cij,cj->ci", fluctuation_products(cells).reshape(-1, count, count), nodal)
