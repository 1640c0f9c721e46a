"""The preconditioners of K: a factorisation, P̂, and multigrid."""

from pgradiv.runtime import KSP
from pgradiv.settings import Settings
from pgradiv.solvers import mumps, options
from pgradiv.solvers.equations import Equations
from pgradiv.solvers.multigrid import Hierarchy
from pgradiv.solvers.operators import CoupledOperator, NestedOperator, Operator
from pgradiv.solvers.options import Options, prefixed
from pgradiv.solvers.schur import PCD, CustomSchur
from pgradiv.solvers.split import CHEAP_PRESSURE, Split, split_options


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
        if self.hierarchy is not None:
            self.hierarchy.prepare(rebuild)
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
        self.operator = CoupledOperator(equations, blocked=is_ours)
        self.options = options.mumps(equations.space, equations.dim + 1)
        self.patience = 4 if equations.dim == 2 else 16  # about what factors cost


class CoupledMultigrid(Preconditioner):
    hierarchy: Hierarchy

    def __init__(self, equations: Equations, depth: int) -> None:
        self.operator = NestedOperator(equations)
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
        self._split = Split(self.operator)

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
        pressure = options.mumps(equations.space) if settings.paper else CHEAP_PRESSURE
        self.options = split_options(velocity, {"pc_type": "none"} if self._schur else pressure)

    def attach(self, ksp: KSP) -> None:
        self._split.attach(ksp.getPC())
        velocity, pressure = self._split.set_up(ksp.getPC())
        if self.hierarchy is not None:
            self.hierarchy.attach(velocity.getPC())
        if self._schur is not None and pressure.getPC().getType() == "none":
            pressure.getPC().setType("python")
            pressure.getPC().setPythonContext(self._schur)

    def prepare(self, ksp: KSP, rebuild: bool) -> None:
        comm = self.operator.equations.comm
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
