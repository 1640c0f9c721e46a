"""Which linear solver a mesh gets, from its size, its dimension, the flow and the memory."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from pgradiv.errors import InputError
from pgradiv.memory import available_bytes, expected_bytes, require_memory
from pgradiv.runtime import Comm, PETSc
from pgradiv.settings import Settings
from pgradiv.solvers import options
from pgradiv.solvers.equations import Equations

# Unknowns above which multigrid is faster than MUMPS, by dimension.
_MULTIGRID_FROM = {2: 1_500_000, 3: 30_000}
# Unknowns that are cheap to factor, on a start mesh or multigrid's coarsest.
_CHEAP_TO_FACTOR = {2: 20_000, 3: 6_000}
_LARGEST_FACTORED_START = {2: 750_000, 3: 15_000}  # its factors go on to correct P̂
_LARGEST_CELL_REYNOLDS = 80  # speed × node spacing / ν on multigrid's coarsest mesh


@dataclass(frozen=True)
class Plan:
    settings: Settings  # with the velocity solver decided
    multigrid_depth: int = 0  # the number of coarser meshes

    @property
    def description(self) -> str:
        settings = self.settings
        multigrid = f"multigrid ({self.multigrid_depth + 1} levels)"
        if settings.solver != "fieldsplit":
            return f"{multigrid if self.multigrid_depth else 'MUMPS'} on all of K"
        schur = settings.schur if isinstance(settings.schur, str) else "custom"
        velocity = {"mumps": "MUMPS", "multigrid": multigrid}.get(
            settings.velocity_solver, settings.velocity_solver
        )
        return f"block triangular: {velocity} on the velocity, {schur} on the pressure"


def check_back_ends(settings: Settings) -> None:
    needed = {"mumps"}
    if settings.velocity_solver == "hypre" or options.given("fieldsplit_u_pc_type") == "hypre":
        needed.add("hypre")
    for package in sorted(needed):
        if not PETSc.Sys.hasExternalPackage(package):
            remedy = "Use --velocity-solver multigrid, or a" if package == "hypre" else "Use a"
            raise InputError(
                f"this PETSc was built without {package}. {remedy} PETSc that has it (docs/install.md)."
            )


def check_resources(comm: Comm, settings: Settings, unknowns: int, dim: int, degree: int) -> None:
    check_back_ends(settings)
    settings = decided(settings, unknowns, dim, degree, available_bytes(comm))
    require_memory(comm, expected_bytes(settings, unknowns, dim, degree), unknowns)
    if unknowns > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"{unknowns:,} unknowns need a PETSc built with 64-bit indices. Use one, or a coarser mesh."
        )


def decided(settings: Settings, unknowns: int, dim: int, degree: int, memory: float) -> Settings:
    """With the velocity solver that `auto` stands for."""
    if settings.solver != "fieldsplit" or settings.velocity_solver != "auto":
        return settings
    exact = replace(settings, velocity_solver="mumps")
    fits = expected_bytes(exact, unknowns, dim, degree) < 0.8 * memory
    if settings.paper or (fits and unknowns < _MULTIGRID_FROM[dim]):
        return exact
    return replace(settings, velocity_solver="multigrid")


def plan_for(equations: Equations, settings: Settings) -> Plan:
    space, memory = equations.space, available_bytes(equations.comm)
    chosen = decided(settings, space.unknowns, space.dim, space.degree, memory)
    uses_multigrid = "multigrid" in (chosen.solver, chosen.velocity_solver)
    plan = _with_depth(chosen, _depth(equations) if uses_multigrid else 0)
    if uses_multigrid and _factor_bytes(plan, equations) > memory:  # a mesh file has few levels, or none
        if chosen != settings and PETSc.Sys.hasExternalPackage("hypre"):
            return Plan(replace(settings, velocity_solver="hypre"))
        raise InputError(
            "multigrid's coarsest mesh is too large to factor in this memory. "
            "Use more nodes, or a coarser mesh file with --refine."
        )
    return plan


def plan_for_start(equations: Equations, settings: Settings) -> Plan:
    """A start mesh gets whatever is fastest on it."""
    limit = _CHEAP_TO_FACTOR if settings.solver == "multigrid" else _LARGEST_FACTORED_START
    if equations.space.unknowns < limit[equations.dim] or settings.solver == "direct":
        return Plan(Settings(solver="direct"))
    return plan_for(equations, Settings(solver=settings.solver))


def fallback(plan: Plan, equations: Equations) -> Plan | None:
    """After multigrid has stalled: a finer coarsest mesh, and in the end MUMPS, while they fit in memory."""
    if plan.multigrid_depth == 0:
        return None
    safer = _with_depth(plan.settings, plan.multigrid_depth - 1)
    return safer if _factor_bytes(safer, equations) <= available_bytes(equations.comm) else None


def _factor_bytes(plan: Plan, equations: Equations) -> float:
    space = next(islice(equations.levels(), plan.multigrid_depth, None)).space
    return expected_bytes(_with_depth(plan.settings, 0).settings, space.unknowns, space.dim, space.degree)


def _with_depth(settings: Settings, depth: int) -> Plan:
    """Multigrid with one level is a factorisation."""
    if depth == 0 and settings.solver == "multigrid":
        settings = replace(settings, solver="direct")
    if depth == 0 and settings.velocity_solver == "multigrid":
        settings = replace(settings, velocity_solver="mumps")
    return Plan(settings, depth)


def _depth(equations: Equations) -> int:
    """Coarsen once if possible, and then while that saves work and the mesh still resolves the flow."""
    depth, level = 0, equations
    while depth == 0 or level.space.unknowns > _CHEAP_TO_FACTOR[level.dim]:
        coarser = level.coarser
        if coarser is None:
            break
        cell_reynolds = equations.problem.speed * coarser.space.node_spacing / equations.nu
        if depth > 0 and cell_reynolds > _LARGEST_CELL_REYNOLDS:
            break
        depth, level = depth + 1, coarser
    return depth
