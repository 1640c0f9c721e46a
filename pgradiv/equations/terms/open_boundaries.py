"""Terms on the boundaries where the velocity is not given."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from pgradiv.equations.flow import Parameters, Sample
from pgradiv.equations.stress import transposed_traction
from pgradiv.equations.terms.base import Block, Term
from pgradiv.fem.graph import Entries
from pgradiv.fem.normals import normal_speeds
from pgradiv.fem.sides import Sides
from pgradiv.problem.conditions import Outflow, Slip
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array


class CurvedSlip(Term):
    """ν (∇uᵀn − n div u, v) on slip boundaries.

    Without it the natural condition there would be ∂u/∂n = 0, which on a curved wall leaves a shear stress.
    """

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return (problem.derived.has_curved_slip or problem.derived.has_swirl) and problem.thinning is None

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for (a, b), entries in self._entries.items():
            yield Block(a, b, entries, flow.parameters.nu)

    @cached_property
    def _entries(self) -> Entries:
        runs = self.space.sides(self.problem.facets_with(Slip, self.space.mesh))
        tables = {sides: transposed_traction(sides, self.layout.components) for sides in runs}

        def matrices(sides: Sides, a: int, b: int) -> Array:
            return np.einsum("fp,pi,fpj->fij", sides.cells.dx, sides.cells.basis, tables[sides][a, b])

        pairs = [(a, b) for a in self.components for b in self.components]
        return {(a, b): self.space.sum_sides(runs, partial(matrices, a=a, b=b)) for a, b in pairs}


class Backflow(Term):
    """−½ (min(a·n, 0) u, v) on outflows. It takes out the energy that re-entering flow brings in."""

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return bool(dampable_outflows(problem))

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for sides in self._entered(flow):
            cells, velocity = sides.cells, self.layout.velocity
            entering = sides.normal_component(flow.wind).clip(max=0)
            force = -0.5 * entering * cells.values(cells.gather(flow.state[:, velocity]))
            cells.add_at_nodes(residual[:, velocity], cells.against_basis(force))

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        def by_wind(sides: Sides, a: int, b: int) -> Array:
            u = sides.cells.values(sides.cells.gather(flow.state[:, a]))
            return sides.cells.mass((sides.normal_component(flow.wind) < 0) * sides.normal[b] * u)

        runs = self._entered(flow)
        entering = self.space.sum_sides(
            runs, lambda s: s.cells.mass(s.normal_component(flow.wind).clip(max=0))
        )
        for a in self.components:
            yield Block(a, a, entering, -0.5)
            for b in range(self.space.dim) if flow.newton else ():
                yield Block(a, b, self.space.sum_sides(runs, partial(by_wind, a=a, b=b)), -0.5)

    def _entered(self, flow: Sample) -> list[Sides]:
        """The damped runs of facets where fluid comes in. Mostly there are none, which one product tells."""
        wind = flow.wind[:, : self.space.dim].ravel(order="F")
        damped = (self._outflows[name] for name in damped_outflows(self.problem, flow.parameters))
        return [sides for runs, speeds in damped if (speeds @ wind < 0).any() for sides in runs]

    @cached_property
    def _outflows(self) -> dict[str, tuple[list[Sides], Any]]:
        """Each one's facets, and the map from the velocity to a·n there."""
        runs = {
            name: self.space.sides(self.space.mesh.groups[name]) for name in dampable_outflows(self.problem)
        }
        return {name: (part, normal_speeds(self.space, part)) for name, part in runs.items()}


def dampable_outflows(problem: Problem) -> list[str]:
    """By default all of them in time. If no velocity is given, one must be the inlet, so none is."""
    by_default = problem.time is not None and problem.derived.has_given_velocity and not problem.is_frozen
    return [
        name for name, c in problem.boundaries(Outflow) if (by_default if c.backflow is None else c.backflow)
    ]


def damped_outflows(problem: Problem, parameters: Parameters) -> list[str]:
    """Damping would throttle an inlet, so a run in time decides at each step which outflows get it."""
    return [name for name, c in problem.boundaries(Outflow) if c.backflow or name in parameters.damped]
