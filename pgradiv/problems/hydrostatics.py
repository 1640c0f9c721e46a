"""The pressure that is known before any solve: the gradient part of the force, and the outflows' level.

The equations are solved for the pressure less this potential. So however large it is, it moves no fluid,
meets no stabilization, and sets no scale.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from pgradiv.fem.cells import Cells
from pgradiv.fem.element import Element
from pgradiv.fem.scalar import solve_poisson
from pgradiv.fem.sides import Sides
from pgradiv.fem.space import Space
from pgradiv.parallel import extent_of, global_max, global_sum, shared_errors
from pgradiv.problems.conditions import Outflow
from pgradiv.problems.data import evaluate_scalar, evaluate_vector, varies_in_time
from pgradiv.problems.problem import Problem
from pgradiv.runtime import MPI, Array

_ROUNDING = 1e-10  # of the force: less than this is left of a gradient, and must not stir still water
_PATH_POINTS = 5  # Gauss points on each line integral


def load_varies(problem: Problem) -> bool:
    return varies_in_time([problem.force, *(outflow.pressure for _, outflow in problem.boundaries(Outflow))])


class Hydrostatics:
    def __init__(self, problem: Problem, space: Space, time: float = 0.0) -> None:
        self._problem, self._space, self._time = problem, space, time
        self.potential = np.zeros(space.local_count)
        self.forces: list[Array] = []  # what is left of the force, for each run of cells
        self.outflows: list[tuple[Sides, Array]] = []  # and of their pressures, at the quadrature points
        if problem.force is not None:
            self._split_force()
        if any(problem.boundaries(Outflow)):
            self._level_outflows()

    def _force(self, points: Array) -> Array:
        assert self._problem.force is not None
        return evaluate_vector(
            self._problem.force, points, "force", self._time, self._problem.layout.components
        )

    def _split_force(self) -> None:
        space, comm, dim = self._space, self._space.comm, self._space.dim
        with shared_errors(comm):
            forces = [self._force(cells.positions()) for cells in space.cells]
        low, high = extent_of(comm, np.concatenate([force[:dim].reshape(dim, -1).T for force in forces]))
        size = np.abs([low, high]).max()
        # No periodic pressure can balance a mean force along the period.
        shifts = np.reshape([seam.shift for seam in space.mesh.traits.seams], (-1, dim))
        along_periods = np.linalg.pinv(shifts) @ shifts if len(shifts) else np.zeros((dim, dim))
        if (high - low).max() <= 1e-14 * size:
            driving = along_periods @ low
            self.potential = space.coordinates @ (low - driving)
            for force in forces:
                force[:dim] = driving[:, None, None]
        else:
            with shared_errors(comm):
                for cells, force in zip(space.cells, forces):
                    force[:dim] = self._interpolated_force(cells)
            self.potential = self._best_potential([force[:dim] for force in forces], along_periods)
            for cells, force in zip(space.cells, forces):
                force[:dim] -= cells.gradients(cells.gather(self.potential))
        if (
            max(global_max(comm, np.abs(np.concatenate([force.ravel() for force in forces]))), 0)
            > _ROUNDING * size
        ):
            self.forces = forces

    def _interpolated_force(self, cells: Cells) -> Array:
        """At each quadrature point, the gradient of the interpolated work done on the way to the nodes.

        That is the force to the order of the elements. If it has a potential, it is exactly the gradient
        of that potential's interpolant, which a discrete pressure can balance.
        """
        geometry, work = np.ascontiguousarray(cells.geometry.transpose(2, 0, 1)), []
        for places, tangents in _paths(cells.element, cells.geometry_degree):
            density = (self._force(geometry @ places)[: cells.dim] * (geometry @ tangents)).sum(axis=0)
            work.append(density.reshape(len(density), cells.basis.shape[1], _PATH_POINTS).sum(axis=2))
        reference = np.einsum("pcn,rpn->rcp", work, cells.element.gradients)
        return (cells.inverse * reference[:, None]).sum(axis=0)

    def _best_potential(self, forces: list[Array], along_periods: Array) -> Array:
        space = self._space
        total = global_sum(
            space.comm, sum((f * cells.dx).sum(axis=(1, 2)) for cells, f in zip(space.cells, forces))
        )
        driving = (along_periods @ total / space.volume)[:, None, None]
        load = space.sum_at_nodes(
            (c.nodes, c.against_gradients(f - driving)) for c, f in zip(space.cells, forces)
        )
        is_pinned = np.isin(space.numbering.natural_index, space.pieces.first_nodes)
        return space.halo.extend(solve_poisson(space, load, is_pinned, 0 * load, "hydrostatic_", rtol=1e-13))

    def _level_outflows(self) -> None:
        """The lowest outflow pressure of each piece of fluid becomes 0. Nodal values cancel a potential exactly."""
        space, problem, label = self._space, self._problem, self._space.pieces.label
        given, lowest = [], np.full(len(space.pieces), np.inf)
        with shared_errors(space.comm):
            for name, outflow in problem.boundaries(Outflow):
                for sides in space.sides(space.mesh.groups[name]):
                    what = f"boundary.{name}.pressure"
                    pressure = evaluate_scalar(outflow.pressure, sides.node_positions(), what, self._time)
                    given.append((sides, pressure / problem.density))
                    np.minimum.at(lowest, label[sides.nodes], given[-1][1] - self.potential[sides.nodes])
        space.comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
        noise = 1e-13 * global_max(space.comm, np.abs(self.potential))
        self.potential = self.potential + np.nan_to_num(lowest, posinf=0)[label]
        for sides, pressure in given:
            excess = pressure - self.potential[sides.nodes]
            excess[np.abs(excess) <= noise + 4e-16 * np.abs(pressure)] = 0
            self.outflows.append((sides, sides.interpolated(excess)))


@cache
def _paths(element: Element, geometry_degree: int) -> list[tuple[Array, Array]]:
    """For each quadrature point, the geometry's basis along the straight ways to the nodes in the reference
    cell, and its derivative along them times the Gauss weights. Both are (geometry's node, node · path point)."""
    shape, (fractions, weights) = element.shape, np.polynomial.legendre.leggauss(_PATH_POINTS)

    def tables() -> Iterator[tuple[Array, Array]]:
        for start in element.points:
            ways = np.repeat(shape.nodes(element.degree) - start, _PATH_POINTS, axis=0)
            points = start + ways * np.resize((fractions + 1) / 2, len(ways))[:, None]
            slopes = np.einsum("rpn,pr->np", shape.basis_gradients(geometry_degree, points), ways)
            yield shape.basis(geometry_degree, points).T, slopes * np.resize(weights / 2, len(ways))

    return list(tables())
