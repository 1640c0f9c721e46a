"""Solving with K: a Krylov method, and when to rebuild its preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pgradiv.runtime import KSP, Array, PETSc, Vec
from pgradiv.solvers import options
from pgradiv.solvers.equations import Equations
from pgradiv.solvers.mumps import WorkspaceError
from pgradiv.solvers.plan import Plan, fallback
from pgradiv.solvers.preconditioners import BlockTriangular, CoupledMultigrid, Factorization, Preconditioner
from pgradiv.solvers.progress import Observer
from pgradiv.timing import phase

_WORKSPACES = (100, 400, 1600)  # percent to spare, in successive retries
_OUT_OF_ITERATIONS = -3  # its name differs between PETSc versions
_CYCLE, _MOST_CYCLES = 6, 8  # iterations between coarse corrections, and the number of those


@dataclass
class LinearResult:
    solution: Array
    iterations: int
    reduction: float  # of the residual
    converged: bool


class LinearSolver:
    """Right sides and solutions are shaped like states. `prefix` goes before all of its PETSc options."""

    def __init__(
        self, equations: Equations, plan: Plan, prefix: str = "", observer: Observer | None = None
    ) -> None:
        self.equations, self.plan, self._prefix = equations, plan, prefix
        self._observer = observer or Observer()
        # From a residual to the error's smooth part, on which P̂ is slowest.
        self.coarse_correction: Callable[[Array], Array] | None = None
        self._forced: options.Options = {}
        self._preconditioner: Preconditioner | None = None
        self._ksp: KSP = None
        self._cost_when_new: float | None = None  # iterations for each digit of the residual

    def solve(self, wind: Array, newton: bool, right_side: Array, rtol: float) -> LinearResult:
        workspaces = iter(_WORKSPACES)
        while True:
            try:
                result = self._solve(wind, newton, right_side, rtol)
            except WorkspaceError as error:
                if (workspace := next(workspaces, None)) is None:
                    raise
                self._observer.note(f"MUMPS was short of workspace: trying again with {workspace}% to spare.")
                self._forced[error.option] = workspace
            else:
                is_fine = result.converged or result.reduction < 0.1 or self._observer.should_stop()
                if is_fine or (safer := fallback(self.plan, self.equations)) is None:
                    return result
                self._observer.note(f"Multigrid stalled: changing to {safer.description}.")
                self.plan = safer
            self.destroy()

    def precondition(self, right_side: Array) -> Array:
        """Apply the last solve's preconditioner once."""
        assert self._preconditioner is not None
        operator = self._preconditioner.operator
        with operator.vectors() as (solution, right):
            operator.write(right, right_side * operator.units)
            self._ksp.getPC().apply(right, solution)
            return operator.read(solution) * operator.units

    @property
    def is_set_up(self) -> bool:
        return self._preconditioner is not None

    def forget(self) -> None:
        """The next matrix is far from the last, so rebuild the preconditioner for it."""
        self._cost_when_new = None

    def destroy(self) -> None:
        if self._preconditioner is not None:
            self._ksp.destroy()
            self._preconditioner.destroy()
        self._preconditioner, self._cost_when_new = None, None

    def _solve(self, wind: Array, newton: bool, right_side: Array, rtol: float) -> LinearResult:
        is_new = self._preconditioner is None
        if self._preconditioner is None:
            self._preconditioner = self._create_preconditioner()
            self._ksp = PETSc.KSP().create(self.equations.comm)
        preconditioner, ksp = self._preconditioner, self._ksp
        operator = preconditioner.operator
        if is_new or not (newton and operator.is_near(wind, rtol / 2)):
            operator.update(wind, newton)
        ours = options.prefixed(self._prefix, _krylov_options(self.plan) | preconditioner.options)
        with options.defaults(ours, self._forced), operator.vectors() as (solution, right):
            if is_new:
                with phase("preconditioner"):
                    ksp.setOptionsPrefix(self._prefix or None)
                    ksp.setOperators(operator.matrix)
                    ksp.setFromOptions()
                    ksp.setMonitor(self._stop_if_asked)
                    self._limit = ksp.max_it
                    preconditioner.attach(ksp)
            ksp.setTolerances(rtol=float(options.given(f"{self._prefix}ksp_rtol") or rtol))
            operator.write(right, right_side * operator.units)
            solution.set(0)
            iterations = self._reuse_or_rebuild(preconditioner, right, solution)
            reason = ksp.getConvergedReason()
            is_usable = reason > 0 or reason == _OUT_OF_ITERATIONS
            reduction = ksp.getResidualNorm() / (right.norm() or 1) if is_usable else np.inf
            return LinearResult(operator.read(solution) * operator.units, iterations, reduction, reason > 0)

    def _reuse_or_rebuild(self, preconditioner: Preconditioner, right: Vec, solution: Vec) -> int:
        """Iteration counts decide, not timings, so that a run can be repeated exactly."""
        ksp, digits = self._ksp, max(1, -np.log10(self._ksp.rtol or 1e-16))
        wasted = 0
        if self._cost_when_new is not None and not self.plan.settings.paper:
            with phase("preconditioner"):
                preconditioner.prepare(ksp, rebuild=False)
            budget = int(1.5 * self._cost_when_new * digits) + preconditioner.patience
            wasted = self._iterate(right, solution, min(budget, self._limit))
            if ksp.getConvergedReason() > 0 or wasted >= self._limit or self._observer.should_stop():
                return wasted
            if ksp.getConvergedReason() != _OUT_OF_ITERATIONS:
                solution.set(0)
        with phase("preconditioner"):
            preconditioner.prepare(ksp, rebuild=True)
        iterations = self._iterate(right, solution, self._limit - wasted)
        self._cost_when_new = max(iterations / digits, self._cost_when_new or 0)
        return wasted + iterations

    @phase("krylov")
    def _iterate(self, right: Vec, solution: Vec, limit: int) -> int:
        ksp, total, cycles = self._ksp, 0, 0
        while True:
            corrects = self.coarse_correction is not None and cycles < _MOST_CYCLES
            if corrects:
                self._correct(right, solution)
            ksp.setInitialGuessNonzero(solution.norm() > 0 and ksp.getType() != "preonly")
            ksp.setTolerances(max_it=min(_CYCLE, limit - total) if corrects else limit - total)
            ksp.solve(right, solution)
            total, cycles = total + ksp.getIterationNumber(), cycles + 1
            if (
                ksp.getConvergedReason() != _OUT_OF_ITERATIONS
                or total >= limit
                or self._observer.should_stop()
            ):
                return total

    def _correct(self, right: Vec, solution: Vec) -> None:
        assert self._preconditioner is not None and self.coarse_correction is not None
        operator = self._preconditioner.operator
        with operator.vectors() as (correction, residual):
            operator.matrix.mult(solution, residual)
            residual.aypx(-1, right)
            operator.write(
                correction, self.coarse_correction(operator.read(residual) / operator.units) / operator.units
            )
            solution.axpy(1, correction)

    def _create_preconditioner(self) -> Preconditioner:
        settings, depth = self.plan.settings, self.plan.multigrid_depth
        if settings.solver == "multigrid":
            return CoupledMultigrid(self.equations, depth)
        if settings.solver == "direct" or options.given(f"{self._prefix}pc_type") not in (None, "fieldsplit"):
            return Factorization(self.equations, self._prefix)
        return BlockTriangular(self.equations, settings, self._prefix, depth)

    def _stop_if_asked(self, ksp: KSP, iteration: int, norm: float) -> None:
        if iteration > 0 and self._observer.should_stop():
            ksp.setTolerances(max_it=iteration)


def _krylov_options(plan: Plan) -> options.Options:
    if plan.settings.paper:
        return {
            "ksp_type": "gmres",
            "ksp_pc_side": "right",
            "ksp_gmres_restart": 400,
            "ksp_max_it": 400,
            "ksp_gmres_cgs_refinement_type": "refine_always",
        }
    limit = {"fieldsplit": 600, "multigrid": 60, "direct": 30}[plan.settings.solver]
    # The residual can grow in a coarse correction, which is no divergence.
    return {
        "ksp_type": "fgmres",
        "ksp_gmres_restart": min(limit, 300),
        "ksp_max_it": limit,
        "ksp_divtol": 1e30,
    }
