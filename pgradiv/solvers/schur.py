"""Approximations of the Schur complement other than Ŝ, as Python preconditioners.

PETSc's Schur complement of K is −S, so each of them applies minus its inverse.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pgradiv.fem import mumps
from pgradiv.fem.scalar import ScalarSolver
from pgradiv.problem.conditions import FlowRate, Outflow, Velocity
from pgradiv.runtime import crossovers, petsc_options
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import shared_errors
from pgradiv.runtime.petsc import PC, ROUNDING, Array, PETSc, Vec
from pgradiv.solvers.levels import Level, MeshLevel
from pgradiv.solvers.operators import NestedOperator
from pgradiv.solvers.presets import INCOMPLETE, ONCE
from pgradiv.solvers.user_blocks import Blocks, copy_blocks


def schur_key(level: Level) -> object:
    """Return all that the Schur approximations depend on."""
    return level.flow if level.has_varying_viscosity else replace(level.flow.parameters, time=0.0)


class PCD:
    """Pressure convection–diffusion, with F_p = (ν+γ)A_p + N_p.

    He and Olshanskii's applies M⁻¹ F_p A_p⁻¹, with identity rows at the inflow. Elman and Tuminaro's
    (`robin`) applies A_p⁻¹ F_p M⁻¹, with a Robin term at the inflow and a doubled outflow diagonal.
    """

    def __init__(self, level: MeshLevel, robin: bool, prefix: str) -> None:
        self._level, self._robin = level, robin
        space, problem, assembler = level.equations.space, level.equations.problem, level.assembler
        self._graph = graph = space.graph
        self._diagonal = graph.rows == graph.columns
        self._inflow = self._inflow_facets()
        self._on_outflow = space.nodes_on(problem.facets_with(Outflow, space.mesh))
        self._on_inflow = space.nodes_on(self._inflow)

        is_held = (self._on_outflow if robin else self._on_inflow)[: space.owned_count]
        is_floating, natural = space.pieces.sums(1.0 * is_held) == 0, space.numbering.natural_index
        is_singular = is_floating.all()
        # The paper pins the last node.
        pins = space.pieces.first_nodes if len(is_floating) > 1 else np.array([space.node_count - 1])
        pinned = np.isin(natural, pins[is_floating])
        self._pinned = pinned[assembler.order]
        self._removes_mean = robin and is_singular
        laplacian = graph.with_identity(self._with_boundary_rows(space.matrices.laplacian), pinned)
        self._laplacian, self._mass = (
            ScalarSolver(assembler, f"{prefix}pcd_{name}_", mumps.exact(graph, space.dim)).set_up(entries)
            for name, entries in (("ap", laplacian), ("mass", space.matrices.mass))
        )
        self._transport = assembler.create()
        self._work = self._transport.createVecLeft()

    def update(self) -> None:
        equations, flow = self._level.equations, self._level.flow
        space = equations.space
        wind = space.halo.extend(flow.wind_in(equations.layout)[:, : space.dim])
        entries = space.assemble_matrix(lambda cells: cells.convection(cells.values(cells.gather(wind))))
        entries += (flow.parameters.nu + flow.parameters.gamma) * space.matrices.laplacian
        for sides in space.sides(self._inflow) if self._robin else ():
            term = sides.cells.mass(sides.normal_component(wind))
            entries -= self._graph.sum_cells([term], self._graph.entries_of(sides.cells.nodes))
        viscosity_unit = equations.problem.speed * equations.problem.length  # which F_p has over A_p
        self._level.assembler.fill(
            self._transport, {(0, 0): self._with_boundary_rows(entries, viscosity_unit)}
        )

    def apply(self, pc: PC, given: Vec, result: Vec) -> None:
        first, last = (self._mass.ksp.solve, self._solve_laplacian)[:: 1 if self._robin else -1]
        given.copy(self._work)
        first(self._work, result)
        self._transport.mult(result, self._work)
        last(self._work, result)
        result.scale(-1 / self._level.pressure_scale)

    def release(self) -> None:
        for part in (self._laplacian, self._mass, self._transport, self._work):
            part.destroy()

    def _solve_laplacian(self, right: Vec, result: Vec) -> None:
        if self._removes_mean:
            right.shift(-right.sum() / right.getSize())
        right.array[self._pinned] = 0
        self._laplacian.ksp.solve(right, result)

    def _inflow_facets(self) -> Array:
        equations = self._level.equations
        space, problem = equations.space, equations.problem
        data = space.halo.extend(equations.constraints.values()[:, : space.dim])
        inflow = np.zeros(len(space.mesh.facets), dtype=bool)
        for sides in space.sides(problem.facets_with(Velocity | FlowRate, space.mesh)):
            inflow[sides.facets] = sides.normal_component(data).mean(axis=1) < -ROUNDING * problem.speed
        return inflow

    def _with_boundary_rows(self, entries: Array, scale: float = 1.0) -> Array:
        if self._robin:
            return np.where(self._diagonal & self._on_outflow[self._graph.rows], 2 * entries, entries)
        return self._graph.with_identity(entries, self._on_inflow, scale)


class CahouetChabard:
    """Ŝ⁻¹ plus the inverse of the Darcy part, which keeps P̂ good at short time steps and in porous zones."""

    def __init__(self, level: Level, prefix: str, is_smoother: bool = False) -> None:
        """A smoother needs only incomplete factors of the Darcy part."""
        self._level, self._made_for, graph = level, object(), level.graph
        cheap = ONCE | INCOMPLETE
        is_modest = graph.node_count <= crossovers.FACTORED_LAPLACIAN[level.dim]
        accurate: petsc_options.Options = (
            mumps.exact(graph, level.dim) if is_modest else ONCE | {"pc_type": "gamg"}
        )
        self._viscous = ScalarSolver(level.assembler, f"{prefix}mass_", cheap)
        self._darcy = ScalarSolver(level.assembler, f"{prefix}darcy_", cheap if is_smoother else accurate)
        self._work = PETSc.Vec().createMPI((graph.owned_count, None), comm=graph.comm)

    def update(self) -> None:
        if self._made_for != schur_key(self._level):
            self._made_for = schur_key(self._level)
            self._viscous.set_up(self._level.schur())
            self._darcy.set_up(self._level.darcy())

    def apply(self, pc: PC, given: Vec, result: Vec) -> None:
        self._viscous.ksp.solve(given, result)
        self._darcy.ksp.solve(given, self._work)
        result.axpby(-1, -1, self._work)

    def release(self) -> None:
        for part in (self._viscous, self._darcy, self._work):
            part.destroy()


class CustomSchur:
    """A user's function of the blocks, which gives a matrix near S or a function that applies its inverse."""

    def __init__(
        self, level: MeshLevel, operator: NestedOperator, build: Callable[[Blocks], Any], prefix: str
    ) -> None:
        self._level, self._operator, self._build = level, operator, build
        self._solver = ScalarSolver(level.assembler, f"{prefix}custom_", mumps.exact(level.graph, level.dim))
        self._blocks: Blocks | None = None

    def update(self) -> None:
        if self._blocks is not None:
            self._blocks.destroy()
        self._blocks = copy_blocks(self._level, self._operator)
        with shared_errors(self._level.graph.comm, may_communicate=True):
            approximation = self._build(self._blocks)
        if isinstance(approximation, PETSc.Mat):
            self._invert = self._solver.set_up(approximation).ksp.solve
        elif callable(approximation):
            self._invert = approximation
        else:
            raise InputError(
                "a Schur approximation must return a PETSc matrix, or a function of two vectors."
            )

    def apply(self, pc: PC, given: Vec, result: Vec) -> None:
        with shared_errors(self._level.graph.comm, may_communicate=True):
            self._invert(given, result)
        result.scale(-1)

    def release(self) -> None:
        self._solver.destroy()
        if self._blocks is not None:
            self._blocks.destroy()
