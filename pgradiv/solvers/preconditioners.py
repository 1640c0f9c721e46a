"""The preconditioners of K: a factorisation, P̂, and multigrid."""

from pgradiv.runtime import KSP, PETSc
from pgradiv.settings import Settings
from pgradiv.solvers import mumps, options
from pgradiv.solvers.equations import Equations
from pgradiv.solvers.multigrid import Hierarchy
from pgradiv.solvers.operators import CoupledOperator, NestedOperator, Operator
from pgradiv.solvers.options import Options, prefixed
from pgradiv.solvers.schur import PCD, CustomSchur

_SCHUR_FROM = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType  # renamed after 3.18


class Preconditioner:
    operator: Operator
    options: Options  # without the solver's prefix
    hierarchy: Hierarchy | None = None
    # An old one may stay in use until a solve takes this many more iterations than with a new one.
    patience = 8

    def attach(self, ksp: KSP) -> None:
        """Once, when the operator has its first values."""

    def prepare(self, ksp: KSP, rebuild: bool) -> None:
        """Before each solve. Unless told to rebuild, keep what is costly."""
        ksp.getPC().setReusePreconditioner(not rebuild)
        if rebuild and self.hierarchy is not None:
            self.hierarchy.rebuild()
        if rebuild:
            mumps.set_up(ksp, self.operator.equations.comm)

    def destroy(self) -> None:
        if self.hierarchy is not None:
            self.hierarchy.destroy()
        self.operator.destroy()


class Factorization(Preconditioner):
    def __init__(self, equations: Equations, prefix: str) -> None:
        is_ours = (
            options.given(f"{prefix}pc_type") is options.given(f"{prefix}pc_factor_mat_solver_type") is None
        )
        self.operator = CoupledOperator(equations, to_factor=True, blocked=is_ours)
        self.options = options.mumps(equations.space, equations.dim + 1)
        self.patience = 4 if equations.dim == 2 else 16  # about what factors cost


class CoupledMultigrid(Preconditioner):
    hierarchy: Hierarchy

    def __init__(self, equations: Equations, depth: int) -> None:
        self.operator = CoupledOperator(equations, to_factor=False)
        self.hierarchy = Hierarchy(self.operator, depth)
        self.options = self.hierarchy.options

    def attach(self, ksp: KSP) -> None:
        self.hierarchy.attach(ksp.getPC())


class BlockTriangular(Preconditioner):
    """P̂ = [A_γ Bᵀ; 0 −Ŝ]."""

    operator: NestedOperator

    def __init__(self, equations: Equations, settings: Settings, prefix: str, depth: int) -> None:
        kind, schur, dim = settings.velocity_solver, settings.schur, equations.dim
        overridden = any(
            options.given(f"{prefix}fieldsplit_u_{name}") for name in ("pc_type", "pc_factor_mat_solver_type")
        )
        # Few of PETSc's other preconditioners take block storage.
        blocked = kind in ("mumps", "multigrid") and not overridden and not callable(schur)
        self.operator = NestedOperator(equations, blocked, scaled=not callable(schur))
        self._minus_s_hat = equations.space.graph.create_matrix()
        self._viscosity: float | None = None

        if kind == "multigrid":
            self.hierarchy = Hierarchy(self.operator.velocity, depth)
            velocity = self.hierarchy.options
        elif kind == "hypre":
            velocity = {"pc_type": "hypre", "pc_hypre_type": "boomeramg"}
        elif kind == "triangular":
            velocity = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
            for component in range(dim):
                velocity |= prefixed(
                    f"fieldsplit_{component}_", {"ksp_type": "preonly"} | options.mumps(equations.space)
                )
        else:
            velocity = options.mumps(equations.space, dim)

        self._schur: PCD | CustomSchur | None = None
        if callable(schur):
            self._schur = CustomSchur(self.operator, schur, f"{prefix}fieldsplit_p_")
        elif schur != "mass":
            self._schur = PCD(self.operator, schur == "pcd-robin", f"{prefix}fieldsplit_p_")
        # Ŝ is as well conditioned as a mass matrix, so its incomplete factors are as good as exact ones.
        pressure: Options = (
            options.mumps(equations.space) if settings.paper else {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
        )
        self.options = {
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "upper",
            "pc_fieldsplit_schur_precondition": "user",
            **prefixed("fieldsplit_u_", {"ksp_type": "preonly"} | velocity),
            **prefixed(
                "fieldsplit_p_", {"ksp_type": "preonly"} | ({"pc_type": "none"} if self._schur else pressure)
            ),
        }

    def attach(self, ksp: KSP) -> None:
        pc = ksp.getPC()
        velocity_rows, pressure_rows = self.operator.matrix.getNestISs()[0]
        pc.setFieldSplitIS(("u", velocity_rows), ("p", pressure_rows))
        self._assemble_s_hat()
        if options.given(f"{ksp.getOptionsPrefix() or ''}pc_fieldsplit_schur_precondition") == "user":
            pc.setFieldSplitSchurPreType(_SCHUR_FROM.USER, self._minus_s_hat)
        ksp.setUp()
        velocity, pressure = pc.getFieldSplitSubKSP()
        if self.hierarchy is not None:
            self.hierarchy.attach(velocity.getPC())
        if self._schur is not None and pressure.getPC().getType() == "none":
            pressure.getPC().setType("python")
            pressure.getPC().setPythonContext(self._schur)

    def prepare(self, ksp: KSP, rebuild: bool) -> None:
        comm = self.operator.equations.comm
        self._assemble_s_hat()
        ksp.setUp()
        velocity, pressure = ksp.getPC().getFieldSplitSubKSP()
        velocity.getPC().setReusePreconditioner(not rebuild)
        if rebuild and self.hierarchy is not None:
            self.hierarchy.rebuild()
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
        self._minus_s_hat.destroy()
        super().destroy()

    def _assemble_s_hat(self) -> None:
        equations = self.operator.equations
        if self._viscosity != equations.nu:
            self._viscosity = equations.nu
            # PETSc's Schur complement is −S, and `upper` does not change the sign of the user's matrix.
            equations.space.graph.fill(self._minus_s_hat, [[-self.operator.schur_entries()]])
