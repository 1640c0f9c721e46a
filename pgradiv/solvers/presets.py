"""Each linear solver as PETSc's options, without a prefix. The user's own options win over these.

The velocity block A_γ is smoothed by incomplete factors on overlapping subdomains. Their first level of fill
captures the divergence-free modes that grad-div leaves soft. All of K is smoothed by P̂ with those factors.
"""

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem import mumps
from pgradiv.runtime.layout import fields_in
from pgradiv.runtime.petsc_options import Options, prefixed
from pgradiv.solvers.plan import Plan

SMOOTHING_STEPS = 3  # 2 to 4 take about the same time
ONCE: Options = {"ksp_type": "preonly"}
# PETSc takes any pivot under 2e-14 for 0, and in metres a microchannel's all are that small.
# Ŝ is as well conditioned as a mass matrix, so these factors serve it as well as exact ones.
INCOMPLETE: Options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 1e-100}
_OURS: Options = {"pc_type": "python"}
_COMPILED_ILU = _OURS | {"pc_python_type": "pgradiv.solvers.kernels.factors.IncompleteLU"}
_COMPILED_LU = _OURS | {"pc_python_type": "pgradiv.solvers.kernels.factors.CompleteLU"}


def options_for(plan: Plan, equations: Equations, flow: Flow) -> Options:
    """Return the whole preset for a linearisation about this flow."""
    if plan.light_depth is not None:
        return light(plan.light_depth)
    build = {"direct": _direct, "multigrid": _multigrid, "fieldsplit": _block_triangular}
    return _krylov(plan) | build[plan.settings.solver](plan, equations, flow)


def light(depth: int) -> Options:
    """Return one cycle for a time step. Anderson's method takes the place of a Krylov method there."""
    smoother = {"ksp_type": "richardson", "ksp_max_it": 1} | _COMPILED_ILU | {"sub_pc_factor_levels": 1}
    return ONCE | (_cycle(depth, smoother, _COMPILED_LU) if depth else _COMPILED_LU)


def _krylov(plan: Plan) -> Options:
    if plan.settings.paper:
        gmres = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 400, "ksp_max_it": 400}
        return gmres | {"ksp_gmres_cgs_refinement_type": "refine_always"}
    limit = {"direct": 30, "multigrid": 60, "fieldsplit": 600}[plan.settings.solver]
    # The residual can grow in a coarse correction, which is no divergence.
    return {
        "ksp_type": "fgmres",
        "ksp_gmres_restart": min(limit, 300),
        "ksp_max_it": limit,
        "ksp_divtol": 1e30,
    }


def _direct(plan: Plan, equations: Equations, flow: Flow) -> Options:
    if not plan.is_replicated or plan.is_compiled:
        return _factors(plan, equations, equations.layout.size)
    own: Options = {"pc_type": "lu", "pc_factor_mat_ordering_type": "qmd"}
    return own if equations.comm.size == 1 else {"pc_type": "redundant"} | prefixed("redundant_", own)


def _multigrid(plan: Plan, equations: Equations, flow: Flow) -> Options:
    # Where a time step's inertia outweighs viscosity within a cell, Ŝ alone would not smooth the pressure.
    pressure = INCOMPLETE if flow.anchor is None else _OURS
    pressure = _COMPILED_ILU | {"sub_pc_factor_levels": 0} if plan.is_compiled else pressure
    # GCR takes the same steps as FGMRES with half the vectors, which counts beside single-precision matrices.
    lean: Options = {"ksp_type": "gcr", "ksp_max_it": SMOOTHING_STEPS, "ksp_gcr_restart": SMOOTHING_STEPS}
    smoother = (lean if plan.is_compiled else _smoothing()) | _split(
        _velocity_smoother(plan, equations), pressure
    )
    return _cycle(plan.depth, smoother, _factors(plan, equations, equations.layout.size))


def _block_triangular(plan: Plan, equations: Equations, flow: Flow) -> Options:
    """Return P̂ = [A_γ Bᵀ; 0 −Ŝ] as the paper has it, with the user's choice for each block."""
    settings, carried = plan.settings, fields_in(equations.layout.carried)
    velocity, scalar = (
        _factors(plan, equations, len(carried)),
        mumps.exact(equations.space.graph, equations.dim),
    )
    if settings.velocity_solver == "multigrid":
        velocity = _cycle(plan.depth, _smoothing() | _velocity_smoother(plan, equations), velocity)
    elif settings.velocity_solver == "hypre":
        velocity = {"pc_type": "hypre", "pc_hypre_type": "boomeramg"}
    elif settings.velocity_solver == "triangular":
        velocity = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
        for component in carried:
            velocity |= prefixed(f"fieldsplit_{component}_", scalar)
    is_plain = settings.schur == "mass" and not (equations.problem.is_porous or flow.parameters.mass_shift)
    return _split(velocity, _OURS if not is_plain else scalar if settings.paper else INCOMPLETE)


def _factors(plan: Plan, equations: Equations, fields: int) -> Options:
    nodes = plan.factored_unknowns // equations.layout.size
    return _COMPILED_LU if plan.is_compiled else mumps.options(nodes, equations.dim, fields)


def _smoothing() -> Options:
    return {"ksp_type": "fgmres", "ksp_max_it": SMOOTHING_STEPS, "ksp_gmres_restart": SMOOTHING_STEPS}


def _velocity_smoother(plan: Plan, equations: Equations) -> Options:
    """Overlap the subdomains, as grad-div leaves soft modes across the ranks' borders."""
    ranks, overlap = equations.comm.size, 2 if equations.dim == 2 else 1
    factors = (_COMPILED_ILU if plan.is_compiled else INCOMPLETE) | {"sub_pc_factor_levels": 1}
    # Our subdomains share their border nodes already. For two ranks in 3D that is enough.
    if ranks == 1 or (plan.is_compiled and (ranks, equations.dim) == (2, 3)):
        return factors
    return factors | {"pc_asm_overlap": overlap} | ({} if plan.is_compiled else {"pc_type": "asm"})


def _cycle(depth: int, smoother: Options, coarsest: Options) -> Options:
    # Smoothing on the way up alone saves two products with K on each level.
    cycle = {"pc_type": "mg", "pc_mg_levels": depth + 1, "pc_mg_type": "kaskade", "pc_use_amat": 0}
    return cycle | prefixed("mg_levels_", smoother) | prefixed("mg_coarse_", ONCE | coarsest)


def _split(velocity: Options, pressure: Options) -> Options:
    return {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "upper",
        "pc_fieldsplit_schur_precondition": "user",
        **prefixed("fieldsplit_u_", ONCE | velocity),
        **prefixed("fieldsplit_p_", ONCE | pressure),
    }
