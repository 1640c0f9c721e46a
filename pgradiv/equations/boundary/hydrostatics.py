"""The pressure that is known before any solve: the gradient part of the force, and the outflows' pressure.

The equations are solved for the pressure less this potential. So however large it is, it moves no fluid,
meets no stabilization, and sets no scale.
"""

import numpy as np

from pgradiv.fem.cells import Cells
from pgradiv.fem.scalar import solve_poisson
from pgradiv.fem.sides import Sides
from pgradiv.fem.space import Space
from pgradiv.problem.conditions import Outflow, Periodic
from pgradiv.problem.evaluation import evaluate_scalar, evaluate_vector, varies_in_time
from pgradiv.problem.problem import Problem
from pgradiv.runtime.parallel import extent_of, global_max, global_sum, shared_errors
from pgradiv.runtime.petsc import MPI, Array

_ROUNDING = 1e-10  # of the force: a smaller remainder is rounding, and must not stir still water
_LAST_DIGITS = 1e-14
_NODES, _SHARES = np.polynomial.legendre.leggauss(5)
_FRACTIONS, _WEIGHTS = (_NODES + 1) / 2, _SHARES / 2  # for line integrals


def _mean_over(space: Space, runs: list[Sides], at_nodes: list[Array]) -> float:
    parts = (
        [(s.interpolated(values) * s.cells.dx).sum(), s.cells.dx.sum()] for s, values in zip(runs, at_nodes)
    )
    return float(np.divide(*global_sum(space.comm, sum(parts, np.zeros(2)))))


def load_varies(problem: Problem) -> bool:
    return varies_in_time(
        [
            problem.force,
            *(outflow.pressure for _, outflow in problem.boundaries(Outflow)),
            *(c.flow_rate for _, c in problem.boundaries(Periodic)),
        ]
    )


class Hydrostatics:
    def __init__(self, problem: Problem, space: Space, time: float = 0.0) -> None:
        self._problem, self._space, self._time = problem, space, time
        self.potential = np.zeros(space.local_count)
        self.unfiltered = self.potential  # the part of it that bypasses the pressure filter
        # For each run of cells, the potential less the force's work within that cell. The stabilization
        # must not act on this. It is 0 where the force is a gradient.
        self.local_offsets: list[Array] = []
        self.forces: list[Array] = []  # what is left of the force, for each run of cells
        self.outflows: list[tuple[Sides, Array]] = []  # and of their pressures, at the quadrature points
        self.plain_excesses: list[Array] = []  # those of the outflows with nothing lumped behind them
        # Only if any outflow is lumped: each one's mean pressure, and the mean of what is left of that.
        self.outflow_means: dict[str, tuple[float, float]] = {}
        if problem.force is not None or problem.offset_force.any():
            self._split_force()
        if any(problem.boundaries(Outflow)):
            self._subtract_outflow_pressure()

    def _force(self, points: Array) -> Array:
        problem = self._problem
        force = evaluate_vector(
            [0] * len(points) if problem.force is None else problem.force,
            points,
            "force",
            self._time,
            problem.layout.components,
        )
        force[: len(points)].T[...] += problem.offset_force
        return force

    def _split_force(self) -> None:
        space, comm, dim = self._space, self._space.comm, self._space.dim
        with shared_errors(comm):
            forces = [self._force(cells.positions()) for cells in space.cells]
        low, high = extent_of(comm, np.concatenate([force[:dim].reshape(dim, -1).T for force in forces]))
        size = np.abs([low, high]).max()
        # No periodic pressure can balance a mean force along the period.
        shifts = np.reshape([seam.shift for seam in space.mesh.traits.seams], (-1, dim))
        along_periods = np.linalg.pinv(shifts) @ shifts if len(shifts) else np.zeros((dim, dim))
        is_constant = (high - low).max() <= _LAST_DIGITS * size
        total = sum((force[:dim] * cells.dx).sum(axis=(1, 2)) for cells, force in zip(space.cells, forces))
        mean = low if is_constant else global_sum(comm, total) / space.volume
        driving = along_periods @ mean
        self.potential = self.unfiltered = space.coordinates @ (mean - driving)
        if not is_constant:
            with shared_errors(comm):
                works = [
                    self._interpolate(cells, force[:dim], mean) for cells, force in zip(space.cells, forces)
                ]
            varying = self._best_potential([force[:dim] for force in forces])
            self.potential = self.potential + varying
            for cells, force, work in zip(space.cells, forces, works):
                force[:dim] -= cells.gradients(cells.gather(varying))
                self.local_offsets.append(cells.gather(varying) - work)
        for force in forces:
            force[:dim] = driving[:, None, None] + (0 if is_constant else force[:dim])
        if global_max(comm, np.abs(np.concatenate([force.ravel() for force in forces]))) > _ROUNDING * size:
            self.forces = forces
        else:
            self.unfiltered, self.local_offsets = self.potential, []

    def _interpolate(self, cells: Cells, force: Array, mean: Array) -> Array:
        """Replaces the force less its mean, at each quadrature point, by the gradient of the interpolated
        work that it does on the way to the nodes. Returns that work from each cell's centre.

        That is the force to the order of the elements. But if it has a potential, it is exactly the
        gradient of that potential's interpolant, which a discrete pressure can balance.
        """
        nodes = cells.node_positions()

        def work_from(start: Array) -> Array:
            ways = nodes - start[..., None]
            along = self._force(start[..., None, None] + ways[..., None] * _FRACTIONS)[: cells.dim] @ _WEIGHTS
            return ((along - mean[:, None, None]) * ways).sum(axis=0)

        works = [work_from(start) for start in np.moveaxis(cells.positions(), 2, 0)]
        reference = np.einsum("pcn,rpn->rcp", works, cells.element.gradients)
        force[:] = (cells.inverse * reference[:, None]).sum(axis=0)
        return work_from(nodes.mean(axis=2))

    def _best_potential(self, forces: list[Array]) -> Array:
        space = self._space
        load = space.sum_at_nodes(
            (cells.nodes, cells.against_gradients(f)) for cells, f in zip(space.cells, forces)
        )
        is_pinned = np.isin(space.numbering.natural_index, space.pieces.first_nodes)
        return space.halo.extend(solve_poisson(space, load, is_pinned, 0 * load, "hydrostatic_", rtol=1e-13))

    def _subtract_outflow_pressure(self) -> None:
        """Each piece's lowest outflow pressure becomes 0. Nodal values cancel a potential exactly.

        The pressure beyond a resistance is far from the fluid's, so a plain outflow's comes first.
        """
        space, problem, label = self._space, self._problem, self._space.pieces.label
        given, lowest = {}, np.full((2, len(space.pieces)), np.inf)  # of the plain ones, and of the lumped
        for name, outflow in problem.boundaries(Outflow):
            runs, what = space.sides(space.mesh.groups[name]), f"boundary.{name}.pressure"
            with shared_errors(space.comm):
                pressures = [
                    evaluate_scalar(outflow.pressure, sides.node_positions(), what, self._time)
                    / problem.density
                    for sides in runs
                ]
            if outflow.level == "mean":  # the potential's own variation passes through
                excesses = [p - self.potential[sides.nodes] for sides, p in zip(runs, pressures)]
                mean = _mean_over(space, runs, excesses)
                pressures = [mean + self.potential[sides.nodes] for sides in runs]
            given[name] = outflow, runs, pressures
            for sides, pressure in zip(runs, pressures):
                np.minimum.at(
                    lowest[int(outflow.is_lumped)], label[sides.nodes], pressure - self.potential[sides.nodes]
                )
        space.comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
        noise = 10 * _LAST_DIGITS * global_max(space.comm, np.abs(self.potential))
        shift = np.nan_to_num(np.where(np.isfinite(lowest[0]), *lowest), posinf=0)[label]
        self.potential, self.unfiltered = self.potential + shift, self.unfiltered + shift
        for name, (outflow, runs, pressures) in given.items():
            excesses = [pressure - self.potential[sides.nodes] for sides, pressure in zip(runs, pressures)]
            for sides, pressure, excess in zip(runs, pressures, excesses):
                excess[np.abs(excess) <= noise + 2 * np.finfo(float).eps * np.abs(pressure)] = 0
                self.outflows.append((sides, sides.interpolated(excess)))
                self.plain_excesses += [self.outflows[-1][1]] * (not outflow.is_lumped)
            if np.isfinite(lowest[1]).any():
                self.outflow_means[name] = (
                    _mean_over(space, runs, pressures),
                    _mean_over(space, runs, excesses),
                )
