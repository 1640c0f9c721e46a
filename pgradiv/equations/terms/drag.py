"""The drag of a porous zone."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.materials import by_zone
from pgradiv.equations.terms.base import Block, Term
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array


class Drag(Term):
    """(d u, v), where d is ν over the permeability (Darcy)"""

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return bool(problem.drags("drag"))

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for a in self.components:
            yield Block(a, a, self._weighted_mass)

    def resistance(self, flow: Sample) -> list[Array]:
        return self._drags

    @cached_property
    def _drags(self) -> list[Array]:
        return by_zone(self.space, self.problem.drags("drag"), "drag")

    @cached_property
    def _weighted_mass(self) -> Array:
        return self.space.graph.sum_cells(cells.mass(d) for cells, d in zip(self.space.cells, self._drags))


class InertialDrag(Term):
    """(c |a| u, v), where the wind a is u itself (Forchheimer)"""

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return bool(problem.drags("inertial_drag"))

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for at, c in zip(flow.runs, self._drags):
            if c.any():
                u = at.cells.values(at.cells.gather(flow.state[:, self.layout.velocity]))
                force = c * np.linalg.norm(at.wind, axis=0) * u
                at.cells.add_at_nodes(residual[:, self.layout.velocity], at.cells.against_basis(force))

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        """Picard's method would overshoot by turns, so it gets the speed's part of Newton's matrix too.

        At rest this drag has no slope, and without walls the matrix would be singular. So fluid at rest
        counts as having the problem's typical speed.
        """
        speeds = (np.linalg.norm(at.wind, axis=0) for at in flow.runs)
        at_rest = 0.0 if flow.has_given_wind else self.problem.speed
        runs = [
            (at.cells, c, at.wind, np.where(speed > 0, speed, at_rest))
            for at, c, speed in zip(flow.runs, self._drags, speeds)
        ]
        for a, b in np.ndindex(len(self.components), len(self.components)):
            weights = (
                c * ((a == b) * speed + (not flow.has_given_wind) * u[a] * u[b] / speed.clip(1e-100))
                for _, c, u, speed in runs
            )
            yield Block(a, b, self.space.graph.sum_cells(run[0].mass(w) for run, w in zip(runs, weights)))

    def resistance(self, flow: Sample) -> list[Array]:
        return [self.problem.speed * c for c in self._drags]

    @cached_property
    def _drags(self) -> list[Array]:
        return by_zone(self.space, self.problem.drags("inertial_drag"), "inertial_drag")
