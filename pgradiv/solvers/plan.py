"""Which linear solver a mesh gets, from its size, its dimension, the flow and the memory."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from pgradiv.equations.system import Equations
from pgradiv.fem.space import Space
from pgradiv.problem.problem import Problem
from pgradiv.runtime import crossovers, petsc_options
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.memory import available_bytes, factor_bytes, matrix_bytes, require_memory
from pgradiv.runtime.parallel import global_any
from pgradiv.runtime.petsc import Comm, PETSc
from pgradiv.runtime.settings import Settings
from pgradiv.solvers.coarser import usable_coarsenings
from pgradiv.solvers.kernels.blocks import block_kernels
from pgradiv.solvers.kernels.factors import suits_substructuring

_USABLE = 0.8  # of the memory, for a factorisation that has an alternative
_SHORT_STEP = 0.05  # of h²/(ν + γ). At a shorter step, Ŝ no longer smooths the pressure.

_NODES_AN_AGGREGATE = {2: 4.5, 3: 20}
_FINEST_OVER_FACTORED = {2: 20, 3: 1000}  # a coarsest level so much smaller costs little, and helps much
_MIN_TO_AGGREGATE = 300  # unknowns
_LARGEST_CELL_REYNOLDS = 80  # speed × node spacing / ν, on a coarser mesh that still resolves the flow
# The options, with their values, that the compiled kernels obey or that only say what their preset does.
_SUITS_KERNELS = re.compile(
    r"(?<!sub_)ksp_|snes_|(pc_mg_(type|cycle_type|levels)|sub_pc_factor_levels|asm_overlap|schur_fact_type) "
    r"|^pc_type mg$|^mg_levels_pc_type fieldsplit$|pc_type python$|pc_python_type pgradiv|pc_use_amat 0$"
    r"|pc_fieldsplit_(type schur|schur_precondition user)$"
)


@dataclass(frozen=True)
class Size:
    """What a plan needs to know of a mesh, which need not exist yet."""

    unknowns: int
    dim: int
    degree: int
    node_spacing: float


@dataclass(frozen=True)
class Plan:
    settings: Settings  # with no `auto` left among the linear solvers
    meshes: tuple[Size, ...]  # the final one, and multigrid's coarser ones
    aggregations: int = 0  # the number of levels below those
    is_automatic: bool = False
    # Every rank factors all of K by PETSc's LU, whose solves are several times faster than MUMPS's.
    is_replicated: bool = False
    is_compiled: bool = False  # whether our own kernels solve, with PETSc's as their fallback
    is_double: bool = False  # whether those kernels factor in double precision
    # The number of the light preconditioner's coarser levels. If it is used, all the above is its fallback.
    light_depth: int | None = None
    users_own: str | None = None  # the type of PETSc's preconditioner that the user has put in place of ours

    @property
    def coarser_meshes(self) -> int:
        return len(self.meshes) - 1

    @property
    def depth(self) -> int:
        return self.coarser_meshes + self.aggregations

    @property
    def description(self) -> str:
        if self.light_depth is not None:
            levels = f"multigrid ({self.light_depth + 1} levels) with incomplete factors"
            return f"{levels if self.light_depth else 'LU'} on all of K, in single precision"
        settings = self.settings
        algebraic = f", {self.aggregations} algebraic" if self.aggregations else ""
        multigrid = f"multigrid ({self.depth + 1} levels{algebraic})"
        if self.is_compiled:
            precision = "" if self.is_double else ", in single precision"
            return f"{multigrid if self.depth else 'LU'} on all of K{precision}"
        own = self.users_own and f"PETSc's {self.users_own}"
        if settings.solver != "fieldsplit":
            return (
                f"{own or (multigrid if self.depth else 'LU' if self.is_replicated else 'MUMPS')} on all of K"
            )
        schur = settings.schur if isinstance(settings.schur, str) else "custom"
        velocity = {"mumps": "MUMPS", "multigrid": multigrid}.get(
            settings.velocity_solver, settings.velocity_solver
        )
        return f"block triangular: {own or velocity} on the velocity, {schur} on the pressure"

    @property
    def factored_unknowns(self) -> int:
        coarsest = self.meshes[-1]
        return int(coarsest.unknowns / _NODES_AN_AGGREGATE[coarsest.dim] ** self.aggregations)

    @property
    def expected_bytes(self) -> float:
        final, settings = self.meshes[0], self.settings
        is_smoothed = self.depth > 0 or settings.velocity_solver == "hypre"
        share = 0 if settings.velocity_solver == "hypre" else 0.6 if settings.solver == "fieldsplit" else 1
        matrices = matrix_bytes(final.unknowns, final.dim, final.degree, is_smoothed, self.is_compiled)
        return matrices + share * factor_bytes(self.factored_unknowns, final.dim)

    def with_depth(self, depth: int) -> "Plan":
        """Keep at most so many coarser levels. Multigrid with one level is a factorisation."""
        meshes, settings = self.meshes[: depth + 1], self.settings
        aggregations = min(self.aggregations, depth + 1 - len(meshes))
        if len(meshes) + aggregations == 1 and settings.solver == "multigrid":
            settings = replace(settings, solver="direct")
        if len(meshes) + aggregations == 1 and settings.velocity_solver == "multigrid":
            settings = replace(settings, velocity_solver="mumps")
        return replace(self, settings=settings, meshes=meshes, aggregations=aggregations)


def sizes_of(equations: Equations) -> Iterator[Size]:
    """The coarser meshes are made only as they are asked for."""
    for each in usable_coarsenings(equations):
        yield Size(each.unknowns, each.dim, each.space.degree, each.space.node_spacing)


def plan_for(equations: Equations, settings: Settings) -> Plan:
    return with_kernels(choose(equations.problem, sizes_of(equations), settings), equations)


def plan_for_start(equations: Equations, final: Plan) -> Plan:
    """A start mesh gets whatever is fastest on it, unless its factors will serve again."""
    solver = final.settings.solver
    is_factored = solver == "fieldsplit" and equations.unknowns < crossovers.FACTORED_START[equations.dim]
    if is_factored or (solver == "direct" and not final.is_automatic):
        return plan_for(equations, Settings(solver="direct"))
    plan = _fastest(equations.problem, sizes_of(equations), Settings(), available_bytes(equations.comm))
    plan = replace(
        plan,
        is_replicated=plan.depth == 0 and equations.unknowns < crossovers.REPLICATED_START[equations.dim],
    )
    return with_kernels(plan, equations) if final.is_automatic else plan


def with_kernels(plan: Plan, equations: Equations) -> Plan:
    """Give a steady flow's plan the compiled kernels, where they pay.

    `equations` may be on a coarser mesh than the plan is for.
    """
    is_suited = plan.depth > 0 or (
        equations.dim == 2
        and suits_substructuring(equations.space.graph, equations.layout.size, equations.dim)
    )
    is_large = equations.is_large or plan.meshes[0].unknowns >= crossovers.COMPILED_FROM[equations.dim]
    # A cache may hold only some kernels, with no compiler for the rest. The smoother needs these too.
    smoothers = (equations.layout.size - 1, 1) if plan.depth > 0 else ()
    is_compiled = is_suited and is_large and _may_compile(plan, equations)
    return replace(
        plan, is_compiled=is_compiled and all(block_kernels(equations.comm, size) for size in smoothers)
    )


def need_entries(*prefixes: str) -> bool:
    """Tell whether an option with such a prefix is for a solver that reads PETSc's own matrices."""
    return any(
        not _SUITS_KERNELS.search(f"{name} {petsc_options.given(name)}")
        for name in petsc_options.tuning(*prefixes)
    )


def _is_untuned(plan: Plan) -> bool:
    prefixes = ("ksp_", "pc_", "mg_", "mat_mumps_", "redundant_", "start_", "estimate_")
    return plan.is_automatic and not need_entries(*prefixes)


def _may_compile(plan: Plan, equations: Equations) -> bool:
    return _is_untuned(plan) and block_kernels(equations.comm, equations.layout.size) is not None


def plan_for_modes(equations: Equations, settings: Settings) -> Plan:
    plan, size = (
        choose(equations.problem, sizes_of(equations), settings, many_solves=True),
        equations.layout.size,
    )
    is_compiled = (
        plan.depth == 0
        and _is_untuned(plan)
        and equations.unknowns >= crossovers.COMPILED_FOR_MODES_FROM
        and suits_substructuring(equations.space.graph, size, equations.dim)
        and block_kernels(equations.comm, size, float) is not None
    )
    return replace(plan, is_compiled=is_compiled, is_double=True)


def plan_for_steps(equations: Equations, settings: Settings) -> Plan:
    return with_light(choose(equations.problem, sizes_of(equations), settings, many_solves=True), equations)


def with_light(plan: Plan, equations: Equations) -> Plan:
    if equations.fused is None or not _may_compile(plan, equations):
        return plan
    final = plan.meshes[0]
    is_factored = final.dim == 2 and plan.settings.solver == "direct"
    depth = (
        0
        if is_factored
        else _light_depth(
            final.unknowns // equations.layout.size, final.dim, final.degree, equations.comm.size
        )
    )
    return replace(plan, light_depth=max(depth, int(petsc_options.given("pc_type") == "mg")))


def light_depth_for_scalar(space: Space) -> int:
    return _light_depth(space.node_count, space.dim, space.degree, space.comm.size)


def _light_depth(nodes: float, dim: int, degree: int, ranks: int) -> int:
    depth = 0
    while nodes > crossovers.on_ranks(crossovers.LIGHT_COARSEST[dim], ranks):
        nodes /= 2**dim if degree == 2 and depth == 0 else _NODES_AN_AGGREGATE[dim]
        depth += 1
    return depth


def choose(problem: Problem, sizes: Iterable[Size], settings: Settings, many_solves: bool = False) -> Plan:
    """`sizes` are of the final mesh and ever coarser ones. `many_solves` is for time steps and modes."""
    sizes, memory = iter(sizes), available_bytes(problem.mesh.comm)
    whole, velocity = map(petsc_options.given, ("pc_type", "fieldsplit_u_pc_type"))
    if whole == "mg":
        plan = _multigrid(problem, next(sizes), sizes, replace(settings, solver="multigrid"))
        return replace(plan, is_automatic=settings.solver == "auto")
    if whole not in (None, "fieldsplit", "python"):
        return Plan(Settings(solver="direct", paper=settings.paper), (next(sizes),), users_own=whole)
    if velocity not in (None, "mg") and settings.solver in ("auto", "fieldsplit"):
        own = replace(settings, solver="fieldsplit", velocity_solver="mumps")
        return Plan(own, (next(sizes),), users_own=velocity)
    settings = replace(settings, velocity_solver="multigrid") if velocity == "mg" else settings
    if settings.solver == "auto":
        is_tuned = petsc_options.tuning("fieldsplit_", "pc_fieldsplit_") or whole == "fieldsplit"
        if not is_tuned and many_solves:
            return _fastest_for_many(problem, _fastest(problem, sizes, settings, memory), memory)
        if not is_tuned and not problem.origin.keeps_block_triangular:
            return _fastest(problem, sizes, settings, memory)
        settings = replace(settings, solver="fieldsplit")
    final = next(sizes)
    if settings.solver == "fieldsplit" and settings.velocity_solver == "auto":
        exact = Plan(replace(settings, velocity_solver="mumps"), (final,))
        is_modest = (
            final.unknowns < _limit(crossovers.MULTIGRID_ON_A_FROM, problem)
            and exact.expected_bytes < _USABLE * memory
        )
        if settings.paper or is_modest:
            return exact
        settings = replace(settings, velocity_solver="multigrid")
    if "multigrid" in (settings.solver, settings.velocity_solver):
        return _multigrid(problem, final, sizes, settings)
    return Plan(settings, (final,))


def fallbacks(plan: Plan, comm: Comm) -> Iterator[Plan]:
    """Yield ever more robust plans, while they fit in memory.

    PETSc's own matrices come first, then ever finer coarsest levels, and in the end MUMPS alone.
    """
    if plan.light_depth is not None:
        yield (plan := replace(plan, light_depth=None))
    plain = replace(plan, is_compiled=False, is_replicated=False)  # PETSc's own LU does not pivot.
    safer = [plain] * (plain != plan) + [*map(plain.with_depth, reversed(range(plan.depth)))]
    yield from takewhile(lambda other: other.expected_bytes <= available_bytes(comm), safer)


def with_cheap_remedy(plan: Plan, comm: Comm) -> Plan | None:
    """Give `auto`'s slow multigrid a level fewer, unless the factors would outgrow the rest."""
    safer = next(fallbacks(replace(plan, is_compiled=False), comm), None)
    if safer is None or not (plan.is_automatic and plan.depth):
        return None
    safer = replace(safer, is_compiled=plan.is_compiled and safer.depth > 0)
    final = plan.meshes[0]
    rest = matrix_bytes(final.unknowns, final.dim, final.degree, is_smoothed=True)
    return safer if factor_bytes(safer.factored_unknowns, final.dim) <= rest else None


def check_back_ends(settings: Settings) -> None:
    needed = {"mumps"}
    if settings.velocity_solver == "hypre" or petsc_options.given("fieldsplit_u_pc_type") == "hypre":
        needed.add("hypre")
    for package in sorted(needed):
        if not PETSc.Sys.hasExternalPackage(package):
            remedy = "Use --velocity-solver multigrid, or a" if package == "hypre" else "Use a"
            raise InputError(
                f"this PETSc was built without {package}. {remedy} PETSc that has it (docs/install.md)."
            )


def check_resources(comm: Comm, plan: Plan) -> None:
    unknowns = plan.meshes[0].unknowns
    require_memory(comm, plan.expected_bytes, unknowns, plan.meshes[0].degree)
    if unknowns > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"{unknowns:,} unknowns need a PETSc built with 64-bit indices. Use one, or a coarser mesh."
        )


def _limit(by_dimension: dict[int, int], problem: Problem) -> float:
    return crossovers.on_ranks(by_dimension[problem.mesh.dim], problem.mesh.comm.size)


def _fastest(problem: Problem, sizes: Iterator[Size], settings: Settings, memory: float) -> Plan:
    final = next(sizes)
    direct = Plan(replace(settings, solver="direct"), (final,), is_automatic=True)
    if final.unknowns < crossovers.MULTIGRID_FROM[final.dim]:
        return direct
    multigrid = replace(
        _multigrid(problem, final, sizes, replace(settings, solver="multigrid")), is_automatic=True
    )
    # In 2D a lower degree or aggregates make a poor first coarse level, which pays only on larger meshes.
    is_refined = multigrid.coarser_meshes > 0 and multigrid.meshes[1].degree == final.degree
    is_small = (
        final.unknowns < _limit(crossovers.AGGREGATES_FROM, problem)
        and direct.expected_bytes < _USABLE * memory
    )
    return direct if is_small and not is_refined else multigrid


def _needs_pivoting(problem: Problem) -> bool:
    """PETSc's own LU has none. With degree 2, a tetrahedron with two sides on the boundary may need it."""
    facets = problem.mesh.facets
    has_corners = any(
        np.bincount(facets.cell[facets.block == index]).max(initial=0) > 1
        for index, block in enumerate(problem.mesh.blocks)
        if block.shape.name == "tetra"
    )
    return problem.degree == 2 and global_any(problem.mesh.comm, has_corners)


def _fastest_for_many(problem: Problem, for_one: Plan, memory: float) -> Plan:
    final = for_one.meshes[0]
    is_small = (
        final.unknowns < crossovers.REPLICATED_FOR_MANY[final.dim]
        and problem.mesh.comm.size <= crossovers.FEW_RANKS
        and not _needs_pivoting(problem)
    )
    direct = Plan(
        replace(for_one.settings, solver="direct"), (final,), is_automatic=True, is_replicated=is_small
    )
    if final.unknowns < _limit(crossovers.FACTORED_FOR_MANY, problem) and direct.expected_bytes < memory / 2:
        return direct
    step = problem.time.step if problem.time else None
    if (
        for_one.depth
        and step
        and step * (problem.viscosity + problem.gamma) < _SHORT_STEP * final.node_spacing**2
    ):
        return replace(
            for_one, settings=replace(for_one.settings, solver="fieldsplit", velocity_solver="multigrid")
        )
    return for_one


def _multigrid(problem: Problem, final: Size, coarser: Iterator[Size], settings: Settings) -> Plan:
    """Coarsen once, and then while that saves work and the mesh still resolves the flow."""
    meshes, dim = [final], final.dim
    while len(meshes) == 1 or meshes[-1].unknowns > crossovers.COARSEST_MESH[dim]:
        size = next(coarser, None)
        if size is None:
            break
        if len(meshes) > 1 and problem.speed * size.node_spacing / problem.viscosity > _LARGEST_CELL_REYNOLDS:
            break
        meshes.append(size)
    excess = meshes[-1].unknowns / max(
        _limit(crossovers.AGGREGATES_FROM, problem), final.unknowns / _FINEST_OVER_FACTORED[dim]
    )
    aggregations = max(math.ceil(math.log(excess, _NODES_AN_AGGREGATE[dim])), 0)
    if len(meshes) == 1 and final.unknowns > _MIN_TO_AGGREGATE:
        aggregations = max(aggregations, 1)
    prefix = "fieldsplit_u_" * (settings.solver == "fieldsplit")
    levels = PETSc.Options().getInt(f"{prefix}pc_mg_levels", len(meshes) + aggregations)
    return Plan(settings, tuple(meshes), aggregations).with_depth(max(levels, 1) - 1)
