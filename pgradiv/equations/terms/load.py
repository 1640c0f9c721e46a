"""−(f, v) + (p_out, v·n) on the outflows: what the hydrostatic pressure leaves of the force and the pressures."""

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Term
from pgradiv.problems.hydrostatics import Hydrostatics, load_varies
from pgradiv.runtime import Array


class Load(Term):
    _latest: tuple[float, Hydrostatics, Array] | None = None

    def add_residual(self, flow: Sample, residual: Array) -> None:
        residual[:, self.layout.velocity] -= self._at(flow.parameters.time)[1]

    def hydrostatics(self, time: float) -> Hydrostatics:
        return self._at(time)[0]

    def _at(self, time: float) -> tuple[Hydrostatics, Array]:
        if self._latest is None or (self._latest[0] != time and load_varies(self.problem)):
            space, known = self.space, Hydrostatics(self.problem, self.space, time)
            forces = (
                (cells.nodes, cells.against_basis(force)) for cells, force in zip(space.cells, known.forces)
            )
            load = space.sum_at_nodes(forces, self.layout.components)
            pressures = (
                (s.cells.nodes, s.cells.against_basis(excess * s.normal)) for s, excess in known.outflows
            )
            load[:, : space.dim] -= space.sum_at_nodes(pressures, space.dim)
            self._latest = time, known, load
        return self._latest[1:]
