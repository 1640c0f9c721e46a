"""−(f e, v) for each periodic pair with a flow rate, where e is the direction of the period.

The force f is whatever delivers that rate. While the flow is solved, f is the rate that is missing times a
very large resistance. Afterwards `Equations.with_lumped` finds it from the momentum that it must supply.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Multiplier, Term
from pgradiv.fem.normals import flux_shares
from pgradiv.problem.conditions import Periodic
from pgradiv.problem.evaluation import evaluate_at
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum, shared_errors

_STIFFNESS = 1e8  # over the fluid's own resistance. The rate is met to about its inverse.


def force_key(name: str) -> str:
    return f"driving force through {name}"


def driven_pairs(problem: Problem) -> dict[str, tuple[Periodic, Array]]:
    """By the boundary that has the rate: its condition, and the unit vector from it into the fluid."""
    shifts = {seam.source: np.array(seam.shift) for seam in problem.mesh.traits.seams}
    shifts |= {seam.image: -np.array(seam.shift) for seam in problem.mesh.traits.seams}
    driven = ((name, c) for name, c in problem.boundaries(Periodic) if c.flow_rate is not None)
    return {name: (c, shifts[name] / np.linalg.norm(shifts[name])) for name, c in driven}


class DrivingForce(Term):
    @staticmethod
    def is_in(problem: Problem) -> bool:
        return bool(driven_pairs(problem))

    def add_residual(self, flow: Sample, residual: Array) -> None:
        forces = flow.lumped or self.lumped(flow)
        for name, (pushed, _, _) in self._pairs.items():
            residual -= forces[force_key(name)] * pushed

    def low_rank(self, flow: Sample) -> Iterator[tuple[Array, Array]]:
        for pushed, entering, area in self._pairs.values():
            yield pushed, self._resistance(flow, area) * entering

    def stiff_loads(self) -> Iterator[tuple[Array, float]]:
        return ((pushed, _STIFFNESS) for pushed, _, _ in self._pairs.values())

    def multipliers(self) -> Iterator[Multiplier]:
        for name, (_, direction) in driven_pairs(self.problem).items():
            uniform = np.zeros((self.space.local_count, self.layout.size))
            uniform[:, : self.space.dim] = direction
            yield Multiplier(force_key(name), -self._pairs[name][0], uniform)

    def lumped(self, flow: Sample) -> dict[str, float]:
        forces = {}
        for name, (condition, _) in driven_pairs(self.problem).items():
            with shared_errors(self.space.comm):
                rate = evaluate_at(
                    condition.flow_rate or 0, f"boundary.{name}.flow_rate", flow.parameters.time
                )
            _, entering, area = self._pairs[name]
            missing = rate - global_sum(self.space.comm, np.vdot(entering, flow.state))
            forces[force_key(name)] = float(self._resistance(flow, area) * missing)
        return forces

    def _resistance(self, flow: Sample, area: float) -> float:
        problem = self.problem
        own = (
            flow.parameters.mass_shift + (problem.speed + problem.viscosity / problem.length) / problem.length
        )
        return _STIFFNESS * (own + self.greatest_drag) / area

    @cached_property
    def _pairs(self) -> dict[str, tuple[Array, Array, float]]:
        """This rank's shares of (e, v) and of the inward flux, as local states, and the boundary's area."""
        space, result = self.space, {}
        for name, (_, direction) in driven_pairs(self.problem).items():
            pushed, entering = np.zeros((2, space.local_count, self.layout.size))
            pushed[:, : space.dim] = np.outer(
                space.assemble(lambda cells: cells.against_basis(1.0)), direction
            )
            entering[:, : space.dim] = -flux_shares(space, space.sides(space.mesh.groups[name]))
            result[name] = pushed, entering, space.area(space.mesh.groups[name])
        return result
