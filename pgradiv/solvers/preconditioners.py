"""The preconditioners of K: a factorisation, P̂, and multigrid."""

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem import mumps
from pgradiv.runtime import petsc_options
from pgradiv.runtime.petsc import KSP, PC, Vec
from pgradiv.runtime.petsc_options import Options, prefixed
from pgradiv.solvers.block_multigrid import BlockHierarchy, BlockOperator
from pgradiv.solvers.kernels.blocks import floats, required_kernels
from pgradiv.solvers.kernels.factors import CompleteLU
from pgradiv.solvers.levels import MeshLevel
from pgradiv.solvers.multigrid import Hierarchy
from pgradiv.solvers.operators import CoupledOperator, NestedOperator, Operator
from pgradiv.solvers.plan import Plan
from pgradiv.solvers.scaling import scales_for
from pgradiv.solvers.schur import PCD, CahouetChabard, CustomSchur, attach_schur
from pgradiv.solvers.split import CHEAP_PRESSURE, Split, split_options


def preconditioner_for(equations: Equations, flow: Flow, plan: Plan, prefix: str) -> "Preconditioner":
    settings = plan.settings
    is_custom = callable(settings.schur)  # a user's function gets the blocks unscaled, in the nodes' order
    level = MeshLevel(equations, smoothed=plan.depth > 0, plain=is_custom, scales=scales_for(equations, flow))
    level.linearise(flow)
    if plan.is_compiled:
        return CompiledFactorization(level) if plan.is_double else CompiledMultigrid(level, plan)
    if settings.solver == "multigrid":
        return CoupledMultigrid(level, plan)
    if settings.solver == "direct" or petsc_options.given(f"{prefix}pc_type") not in (None, "fieldsplit"):
        return Factorization(level, prefix, plan.is_replicated)
    return BlockTriangular(level, plan, prefix)


class Preconditioner:
    level: MeshLevel
    operator: Operator
    options: Options  # without the solver's prefix
    hierarchy: Hierarchy | None = None
    # Factors of an earlier matrix are kept until a solve takes this many more iterations than with new ones.
    patience = 8

    def attach(self, ksp: KSP) -> None:
        """Once, when the operator has its first values."""

    def prepare(self, ksp: KSP, rebuild: bool) -> None:
        """Before each solve. Unless told to rebuild, keep what is costly."""
        ksp.getPC().setReusePreconditioner(not rebuild)
        if self.hierarchy is not None:
            self.hierarchy.prepare(rebuild)
        if rebuild:
            mumps.set_up(ksp, self.level.graph.comm)

    def destroy(self) -> None:
        if self.hierarchy is not None:
            self.hierarchy.destroy()
        self.operator.destroy()


class Factorization(Preconditioner):
    def __init__(self, level: MeshLevel, prefix: str, is_replicated: bool) -> None:
        is_ours = not petsc_options.any_given(f"{prefix}pc_type", f"{prefix}pc_factor_mat_solver_type")
        self.level, self.operator = level, CoupledOperator(level, blocked=is_ours)
        self.options = mumps.options(level.graph.node_count, level.dim, level.layout.size)
        if is_replicated and is_ours:
            own: Options = {"pc_type": "lu", "pc_factor_mat_ordering_type": "qmd"}
            self.options = (
                own if level.graph.comm.size == 1 else {"pc_type": "redundant"} | prefixed("redundant_", own)
            )
        self.patience = 4 if level.dim == 2 else 16  # about what factors cost


class CompiledFactorization(Preconditioner):
    """In double precision. It factors more slowly than MUMPS, and solves several times faster."""

    operator: CoupledOperator

    def __init__(self, level: MeshLevel) -> None:
        self.level, self.operator, self.options = level, CoupledOperator(level), {"pc_type": "python"}
        code = required_kernels(level.graph.comm, level.layout.size, float)
        self._factors = CompleteLU(level.graph, level.layout.size, code, float)

    def attach(self, ksp: KSP) -> None:
        ksp.getPC().setPythonContext(_Solves(self._factors, self.level))

    def prepare(self, ksp: KSP, rebuild: bool) -> None:
        if rebuild:
            size = self.level.layout.size
            blocks = floats(len(self.level.graph.columns), size, size, kind=float)
            for (row, column), entries in self.operator.entries().items():
                blocks[:, column, row] = entries
            self._factors.factor(blocks)


class _Solves:
    def __init__(self, factors: CompleteLU, level: MeshLevel) -> None:
        self._factors, self._share = factors, floats(level.graph.size, level.layout.size, kind=float)

    def apply(self, pc: PC, given: Vec, result: Vec) -> None:
        owned = slice(given.getLocalSize())
        self._share.ravel()[owned] = given.array_r
        result.array_w[:] = self._factors.solve(self._share).ravel()[owned]


class CoupledMultigrid(Preconditioner):
    operator: NestedOperator
    hierarchy: Hierarchy

    def __init__(self, level: MeshLevel, plan: Plan) -> None:
        self.level, self.operator = level, NestedOperator(level)
        self.hierarchy = Hierarchy(self.operator, plan)
        self.options = self.hierarchy.options

    def attach(self, ksp: KSP) -> None:
        self.hierarchy.attach(ksp.getPC())


class CompiledMultigrid(Preconditioner):
    """With one level it is a factorisation."""

    def __init__(self, level: MeshLevel, plan: Plan) -> None:
        operator = BlockOperator(level)
        self.level, self.operator, self.options = level, operator, {"pc_type": "python"}
        self._cycle = BlockHierarchy(operator.held, plan)
        self.patience = self.patience if plan.depth else 4

    def attach(self, ksp: KSP) -> None:
        ksp.getPC().setPythonContext(self._cycle)

    def prepare(self, ksp: KSP, rebuild: bool) -> None:
        if rebuild:
            self._cycle.renew()

    def destroy(self) -> None:
        self._cycle.release()
        super().destroy()


class BlockTriangular(Preconditioner):
    """P̂ = [A_γ Bᵀ; 0 −Ŝ]."""

    operator: NestedOperator

    def __init__(self, level: MeshLevel, plan: Plan, prefix: str) -> None:
        kind, schur = plan.settings.velocity_solver, plan.settings.schur
        exact = mumps.options(level.graph.node_count, level.dim)
        overridden = any(
            petsc_options.given(f"{prefix}fieldsplit_u_{name}")
            for name in ("pc_type", "pc_factor_mat_solver_type")
        )
        # Few of PETSc's other preconditioners take block storage.
        blocked = kind in ("mumps", "multigrid") and not overridden and not callable(schur)
        self.level, self.operator = level, NestedOperator(level, blocked)
        self._split = Split(self.operator)

        if kind == "multigrid":
            self.hierarchy = Hierarchy(self.operator.velocity, plan)
            velocity = self.hierarchy.options
        elif kind == "hypre":
            velocity = {"pc_type": "hypre", "pc_hypre_type": "boomeramg"}
        elif kind == "triangular":
            velocity = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
            for component in self.operator.velocity.fields:
                velocity |= prefixed(f"fieldsplit_{component}_", {"ksp_type": "preonly"} | exact)
        else:
            velocity = mumps.options(level.graph.node_count, level.dim, len(self.operator.velocity.fields))

        self._schur: PCD | CahouetChabard | CustomSchur | None = None
        if callable(schur):
            self._schur = CustomSchur(level, self.operator, schur, f"{prefix}fieldsplit_p_")
        elif schur != "mass":
            self._schur = PCD(level, schur == "pcd-robin", f"{prefix}fieldsplit_p_")
        elif level.darcy() is not None:
            self._schur = CahouetChabard(level, f"{prefix}fieldsplit_p_")
        pressure = exact if plan.settings.paper else CHEAP_PRESSURE
        self.options = split_options(velocity, {"pc_type": "none"} if self._schur else pressure)

    def attach(self, ksp: KSP) -> None:
        self._split.attach(ksp.getPC())
        velocity, pressure = self._split.set_up(ksp.getPC())
        if self.hierarchy is not None:
            self.hierarchy.attach(velocity.getPC())
        if self._schur is not None:
            attach_schur(pressure, self._schur)

    def prepare(self, ksp: KSP, rebuild: bool) -> None:
        comm = self.level.graph.comm
        velocity, pressure = self._split.set_up(ksp.getPC())
        velocity.getPC().setReusePreconditioner(not rebuild)
        if self.hierarchy is not None:
            self.hierarchy.prepare(rebuild)
        mumps.set_up(velocity, comm)
        if velocity.getPC().getType() == "fieldsplit":
            for component in velocity.getPC().getFieldSplitSubKSP():
                mumps.set_up(component, comm)
        if self._schur is not None:
            self._schur.update()
        mumps.set_up(pressure, comm)

    def destroy(self) -> None:
        if self._schur is not None:
            self._schur.release()
        self._split.destroy()
        super().destroy()
