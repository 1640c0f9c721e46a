"""Giving a preset's PETSc solvers the matrices and the contexts that options cannot name."""

from typing import Any

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.runtime import petsc_options
from pgradiv.runtime.petsc import KSP
from pgradiv.solvers import presets
from pgradiv.solvers.kernels.operator import CompiledOperator
from pgradiv.solvers.levels import MeshLevel
from pgradiv.solvers.multigrid import Hierarchy
from pgradiv.solvers.operators import CoupledOperator, NestedOperator, Operator, factor
from pgradiv.solvers.plan import Plan
from pgradiv.solvers.scaling import scales_for
from pgradiv.solvers.schur import PCD, CahouetChabard, CustomSchur
from pgradiv.solvers.split import Split


class Preconditioner:
    """A factorisation, P̂ or multigrid, with the operator that it is made from."""

    def __init__(self, equations: Equations, flow: Flow, plan: Plan, prefix: str) -> None:
        self._plan, self._prefix = plan, prefix
        # A user's own Schur approximation gets the blocks unscaled, in the nodes' order.
        is_plain, scales = callable(plan.settings.schur), scales_for(equations, flow)
        self.level = MeshLevel(equations, smoothed=plan.depth > 0, plain=is_plain, scales=scales)
        self.level.linearise(flow)
        self.operator = finest = self._operator()
        self._split: Split | None = None
        if plan.settings.solver == "fieldsplit" and isinstance(finest, NestedOperator):
            finest = finest.velocity
        self._hierarchy = Hierarchy(finest, plan) if plan.depth else None
        if self._hierarchy is not None:
            # The aggregates may have run out of nodes.
            plan = plan.with_depth(len(self._hierarchy.operators) - 1)
        self.options = presets.options_for(plan, equations, flow)
        # Factors are kept until a solve takes this many more iterations, which is about what new ones cost.
        self.patience = 8 if plan.settings.solver != "direct" or plan.is_double else 4 ** (equations.dim - 1)

    def attach(self, ksp: KSP) -> None:
        """Call it once, while the preset's options are set."""
        if self._plan.settings.solver == "fieldsplit":
            self._split = Split(self.operator, ksp.getPC(), self._schur())
            ksp = self._split.prepare(rebuild=True)
        if self._hierarchy is not None:
            self._hierarchy.attach(ksp.getPC())

    def prepare(self, ksp: KSP, rebuild: bool) -> None:
        """Call it before each solve. Unless told to rebuild, it keeps what is costly."""
        ksp = ksp if self._split is None else self._split.prepare(rebuild)
        ksp.getPC().setReusePreconditioner(not rebuild)
        if self._hierarchy is not None:
            self._hierarchy.prepare(rebuild)
        factor(ksp)
        for component in ksp.getPC().getFieldSplitSubKSP() if ksp.getPC().getType() == "fieldsplit" else ():
            factor(component)

    def destroy(self) -> None:
        parts: list[Any] = [self._split, self._hierarchy, self.operator]
        for part in filter(None, parts):
            part.destroy()

    def _operator(self) -> Operator:
        plan, level, settings = self._plan, self.level, self._plan.settings
        if plan.is_compiled:
            return CompiledOperator(level, plan.depth == 0, kind=float if plan.is_double else np.float32)
        if settings.solver == "multigrid":
            return NestedOperator(level)
        # Few of PETSc's other preconditioners take block storage.
        block = "fieldsplit_u_" * (settings.solver == "fieldsplit")
        is_ours = not any(self._given(block + name) for name in ("pc_type", "pc_factor_mat_solver_type"))
        if settings.solver == "direct":
            return CoupledOperator(level, is_ours)
        is_ours &= settings.velocity_solver in ("mumps", "multigrid") and not callable(settings.schur)
        return NestedOperator(level, is_ours)

    def _schur(self) -> Any:
        level, schur, prefix = self.level, self._plan.settings.schur, f"{self._prefix}fieldsplit_p_"
        if callable(schur):
            assert isinstance(self.operator, NestedOperator)
            return CustomSchur(level, self.operator, schur, prefix)
        if schur != "mass":
            return PCD(level, schur == "pcd-robin", prefix)
        return CahouetChabard(level, prefix) if self.options["fieldsplit_p_pc_type"] == "python" else None

    def _given(self, name: str) -> str | None:
        return petsc_options.given(self._prefix + name)
