"""What the turning of the radial and swirl directions adds to an axisymmetric flow. y is the radius r."""

from collections.abc import Iterator

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.fem.cells import Cells
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import RADIAL, SWIRL


class HoopViscosity(Term):
    """ν (u_r/r, v_r/r) + ν (u_θ/r, v_θ/r)"""

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return problem.mesh.traits.is_axisymmetric and problem.thinning is None

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for a in self.components[RADIAL:]:
            yield Block(a, a, self.space.matrices.hoop, flow.parameters.nu)


class Centrifugal(Term):
    """−(a_θ u_θ/r, v_r) + (a_θ u_r/r, v_θ)"""

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return problem.derived.has_swirl

    def add_residual(self, flow: Sample, residual: Array) -> None:
        def forces(cells: Cells) -> Array:
            turning = cells.values(cells.gather(flow.wind[:, SWIRL])) / cells.radius
            radial, swirl = cells.values(cells.gather(flow.state[:, [RADIAL, SWIRL]]))
            return cells.against_basis(turning * [-swirl, radial])

        residual[:, [RADIAL, SWIRL]] += self.space.assemble(forces)

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        turning = self._over_radius(flow.wind[:, SWIRL])
        yield Block(RADIAL, SWIRL, turning, -2 if flow.newton else -1)
        yield Block(SWIRL, RADIAL, turning)
        if flow.newton:
            yield Block(SWIRL, SWIRL, self._over_radius(flow.state[:, RADIAL]))

    def _over_radius(self, nodal: Array) -> Array:
        return self.space.assemble_matrix(
            lambda cells: cells.mass(cells.values(cells.gather(nodal)) / cells.radius)
        )
