"""Solving with K: a Krylov method, and when to rebuild its preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pgradiv.runtime import KSP, Array, PETSc
from pgradiv.settings import Settings
from pgradiv.solvers import options
from pgradiv.solvers.equations import Equations
from pgradiv.solvers.mumps import WorkspaceError
from pgradiv.solvers.plan import Plan, fallback
from pgradiv.solvers.preconditioners import BlockTriangular, CoupledMultigrid, Factorization, Preconditioner
from pgradiv.timing import phase

_WORKSPACES = (100, 400, 1600)  # percent to spare, in successive retries
_OUT_OF_ITERATIONS = -3  # its name differs between PETSc versions


@dataclass
class LinearResult:
    solution: Array
    iterations: int
    reduction: float  # of the residual
    converged: bool


class LinearSolver:
    """`prefix` goes before all of its PETSc options."""

    def __init__(
        self,
        equations: Equations,
        plan: Plan,
        prefix: str = "",
        notify: Callable[[str], None] = lambda message: None,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        self.equations, self.plan, self._prefix = equations, plan, prefix
        self._notify, self._should_stop = notify, should_stop
        self._forced: options.Options = {}
        self._preconditioner: Preconditioner | None = None
        self._ksp: KSP = None
        self._cost_when_new: float | None = None  # iterations for each digit of the residual

    def solve(self, wind: Array, newton: bool, right_side: Array, rtol: float) -> LinearResult:
        """The right side and the solution are shaped like states."""
        workspaces = iter(_WORKSPACES)
        while True:
            try:
                result = self._solve(wind, newton, right_side, rtol)
            except WorkspaceError as error:
                if (workspace := next(workspaces, None)) is None:
                    raise
                self._notify(f"MUMPS was short of workspace: trying again with {workspace}% to spare.")
                self._forced[error.option] = workspace
            else:
                stalled = not result.converged and not result.reduction < 0.1 and not self._should_stop()
                if not stalled or (safer := fallback(self.plan, self.equations)) is None:
                    return result
                self._notify(f"Multigrid stalled: changing to {safer.description}.")
                self.plan = safer
            self.destroy()

    def forget(self) -> None:
        """The next matrix is far from the last, so rebuild the preconditioner for it."""
        self._cost_when_new = None

    def destroy(self) -> None:
        if self._preconditioner is not None:
            self._ksp.destroy()
            self._preconditioner.destroy()
        self._preconditioner, self._cost_when_new = None, None

    def _solve(self, wind: Array, newton: bool, right_side: Array, rtol: float) -> LinearResult:
        settings, is_new = self.plan.settings, self._preconditioner is None
        if self._preconditioner is None:
            self._preconditioner = self._create_preconditioner()
            self._ksp = PETSc.KSP().create(self.equations.comm)
        preconditioner, ksp = self._preconditioner, self._ksp
        operator = preconditioner.operator
        operator.update(wind, newton)
        ours = options.prefixed(self._prefix, _krylov_options(self.plan) | preconditioner.options)
        rtol = float(options.given(f"{self._prefix}ksp_rtol") or rtol)
        solution, right = operator.matrix.createVecs()
        operator.write(right, right_side * operator.units)
        solution.set(0)
        with options.defaults(ours, self._forced):
            if is_new:
                with phase("preconditioner"):
                    ksp.setOptionsPrefix(self._prefix or None)
                    ksp.setOperators(operator.matrix)
                    ksp.setFromOptions()
                    ksp.setMonitor(self._stop_if_asked)
                    self._limit = ksp.max_it
                    preconditioner.attach(ksp)

            def iterate(rebuild: bool, limit: int) -> int:
                with phase("preconditioner"):
                    preconditioner.prepare(ksp, rebuild)
                ksp.setTolerances(rtol=rtol, max_it=limit)
                with phase("krylov"):
                    ksp.solve(right, solution)
                return ksp.getIterationNumber()

            iterations, digits = 0, -np.log10(rtol)
            is_stale = self._cost_when_new is None or settings.paper
            ksp.setInitialGuessNonzero(False)
            if self._cost_when_new is not None and not is_stale:
                budget = int(1.5 * self._cost_when_new * digits) + preconditioner.patience
                iterations = iterate(False, min(budget, self._limit))
                is_stale = ksp.getConvergedReason() < 0 and not self._should_stop()
                ksp.setInitialGuessNonzero(ksp.getConvergedReason() == _OUT_OF_ITERATIONS)
            if is_stale:
                count = iterate(True, self._limit)
                if iterations == 0 or self._cost_when_new is None:
                    self._cost_when_new = count / digits
                iterations += count
        reason = ksp.getConvergedReason()
        is_usable = reason > 0 or reason == _OUT_OF_ITERATIONS
        reduction = ksp.getResidualNorm() / (right.norm() or 1) if is_usable else np.inf
        result = LinearResult(operator.read(solution) * operator.units, iterations, reduction, reason > 0)
        solution.destroy()
        right.destroy()
        return result

    def _create_preconditioner(self) -> Preconditioner:
        settings, depth = self.plan.settings, self.plan.multigrid_depth
        if settings.solver == "multigrid":
            return CoupledMultigrid(self.equations, depth)
        if settings.solver == "direct" or options.given(f"{self._prefix}pc_type") not in (None, "fieldsplit"):
            return Factorization(self.equations, self._prefix)
        return BlockTriangular(self.equations, settings, self._prefix, depth)

    def _stop_if_asked(self, ksp: KSP, iteration: int, norm: float) -> None:
        if iteration > 0 and self._should_stop():
            ksp.setTolerances(max_it=iteration)


def _krylov_options(plan: Plan) -> options.Options:
    settings: Settings = plan.settings
    if settings.paper:
        return {
            "ksp_type": "gmres",
            "ksp_pc_side": "right",
            "ksp_gmres_restart": 400,
            "ksp_max_it": 400,
            "ksp_gmres_cgs_refinement_type": "refine_always",
        }
    limit = {"fieldsplit": 600, "multigrid": 60, "direct": 30}[settings.solver]
    return {"ksp_type": "fgmres", "ksp_gmres_restart": min(limit, 300), "ksp_max_it": limit}
