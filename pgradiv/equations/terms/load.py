"""−(f, v) + (p_out, v·n) on the outflows: the body force and the given pressures."""

from functools import cached_property

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Term
from pgradiv.parallel import shared_errors
from pgradiv.problems.problem import Outflow, evaluate_scalar, evaluate_vector
from pgradiv.runtime import Array


class Load(Term):
    def add_residual(self, flow: Sample, residual: Array) -> None:
        residual[:, self.layout.velocity] -= self._load

    @cached_property
    def _load(self) -> Array:
        space, problem, parts = self.space, self.problem, []
        with shared_errors(space.comm):
            if problem.force is not None:
                for cells in space.cells:
                    force = evaluate_vector(problem.force, cells.positions(), "force")
                    parts.append((cells.nodes, cells.against_basis(force)))
            for name, condition in problem.conditions.items():
                if not isinstance(condition, Outflow):
                    continue
                for sides in space.sides(space.mesh.groups[name]):
                    points = sides.cells.positions()
                    pressure = evaluate_scalar(condition.pressure, points, f"boundary.{name}.pressure")
                    traction = -pressure / problem.density * sides.normal
                    parts.append((sides.cells.nodes, sides.cells.against_basis(traction)))
        return space.sum_at_nodes(parts, space.dim)
