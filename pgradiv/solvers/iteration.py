"""Picard and Newton steps on one mesh, through SNES."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pgradiv.errors import Interrupted
from pgradiv.parallel import global_max
from pgradiv.runtime import KSP, Array, Mat, PETSc, Vec
from pgradiv.solvers import options
from pgradiv.solvers.linear import LinearSolver
from pgradiv.solvers.progress import Iterate, Observer, Step


@dataclass
class Attempt:
    """A run of steps of one method."""

    state: Array
    residuals: list[float]  # at the start, and after each step
    updates: list[float]
    converged: bool = False

    @property
    def error(self) -> float:
        """An estimate of the largest velocity error, over the flow's speed.

        A step's update is the error that its residual stood for, so their ratio converts the next
        residual. The first step's ratio is too small after an interpolation, whose residual is rough.
        """
        if len(self.updates) < 2:
            return max(self.updates, default=np.inf)
        ratios = [update / residual for update, residual in zip(self.updates, self.residuals)][-3:]
        contraction = min(self.residuals[-1] / self.residuals[-2], 0.99)
        return max(ratios) * self.residuals[-1] / (1 - contraction)


@dataclass(frozen=True)
class Rule:
    """What steps to take, when to end, and how accurate each linear solve is."""

    newton: bool
    line_search: bool
    is_done: Callable[[Attempt], bool]
    linear_rtol: Callable[[Attempt], float]
    gives_up: Callable[[Attempt], bool] = lambda attempt: False


class Iteration:
    def __init__(self, linear: LinearSolver, observer: Observer, limit: int, prefix: str = "") -> None:
        self.linear, self.equations, self._observer, self._prefix = linear, linear.equations, observer, prefix
        self.steps: list[Step] = []
        self.limit = int(options.given(f"{prefix}snes_max_it") or limit)
        self._units = np.array([1.0] * self.equations.dim + [self.equations.problem.speed])

    @property
    def is_exhausted(self) -> bool:
        return len(self.steps) >= self.limit

    def run(self, state: Array, rule: Rule) -> Attempt:
        self._attempt, self._rule = Attempt(state, [], []), rule
        self._error: Exception | None = None
        comm = self.equations.comm
        unknown = PETSc.Vec().createMPI((state.size, None), comm=comm)
        unknown.array_w[:] = (state / self._units).ravel()
        residual = unknown.duplicate()
        # The linear solver keeps K itself. SNES needs its action only for the line search's slope.
        jacobian = PETSc.Mat().createPython([unknown.getSizes()] * 2, self, comm=comm)
        jacobian.setUp()
        snes = PETSc.SNES().create(comm)
        snes.setOptionsPrefix(self._prefix or None)
        snes.setFunction(self._residual, residual)
        snes.setJacobian(lambda *arguments: None, jacobian)
        snes.setConvergenceTest(self._test)
        ksp = snes.getKSP()
        ksp.setOptionsPrefix("snes_step_")
        ksp.setType("python")
        ksp.setPythonContext(_StepSolver(self._solve_step))
        ksp.getPC().setType("none")
        ours: options.Options = {
            "snes_linesearch_type": "bt" if rule.line_search else "basic",
            "snes_linesearch_max_it": 6,
        }
        ours |= {"snes_linesearch_order": 2, "snes_linesearch_maxstep": 1e300, "snes_stol": 0}
        with options.defaults(options.prefixed(self._prefix, ours)):
            snes.setFromOptions()
        snes.setTolerances(max_it=2**30)
        try:
            snes.solve(None, unknown)
        finally:
            # The KSP too: its context refers back to here, a cycle that Python cannot see.
            for part in (ksp, snes, jacobian, unknown, residual):
                part.destroy()
        if self._error is not None:
            raise self._error
        return self._attempt

    def mult(self, matrix: Mat, step: Vec, product: Vec) -> None:
        """K times the step is the residual, to the linear solve's tolerance."""
        product.array_w[:] = self._right_side.ravel()

    def _nodal(self, vector: Vec) -> Array:
        return vector.array_r.reshape(-1, len(self._units))

    def _residual(self, snes: Any, unknown: Vec, residual: Vec) -> None:
        with np.errstate(all="ignore"):
            state = self._nodal(unknown) * self._units
            residual.array_w[:] = (self.equations.residual(state) * self._units).ravel()

    def _solve_step(self, right: Vec, step: Vec) -> bool:
        attempt = self._attempt
        self._right_side = self._nodal(right).copy()
        try:
            rtol = self._rule.linear_rtol(attempt)
            result = self.linear.solve(
                attempt.state[:, :-1], self._rule.newton, self._right_side / self._units, rtol
            )
            if self._observer.should_stop():
                raise Interrupted
        except Exception as error:  # PETSc would print it on its way through
            self._error = error
            return False
        self._linear_iterations = result.iterations
        self._full_update = global_max(self.equations.comm, np.abs(result.solution[:, :-1]))
        step.array_w[:] = (self.equations.constraints.project(result.solution) / self._units).ravel()
        return bool(np.isfinite(result.reduction) and self._full_update < 1e6 * self.equations.problem.speed)

    def _test(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        attempt, equations, reasons = self._attempt, self.equations, PETSc.SNES.ConvergedReason
        attempt.residuals.append(norms[2])
        if iteration > 0:
            attempt.state = equations.normalized(self._nodal(snes.getSolution()) * self._units)
            unit = equations.problem.speed
            speed = np.clip(global_max(equations.comm, np.abs(attempt.state[:, :-1])), 1e-3 * unit, unit)
            attempt.updates.append(float(self._full_update / speed))
            method = "Newton" if self._rule.newton else "Picard"
            step = Step(
                method,
                equations.space.unknowns,
                equations.nu,
                norms[2],
                attempt.updates[-1],
                self._linear_iterations,
            )
            self.steps.append(step)
            try:
                self._observer.step(step, Iterate(equations, attempt.state, equations.nu))
            except Exception as error:
                self._error = error
                return reasons.DIVERGED_MAX_IT
        attempt.converged = norms[2] == 0 or self._is_done(attempt)
        if attempt.converged:
            return reasons.CONVERGED_FNORM_RELATIVE
        if self.is_exhausted or self._rule.gives_up(attempt):
            return reasons.DIVERGED_MAX_IT
        return reasons.CONVERGED_ITERATING

    def _is_done(self, attempt: Attempt) -> bool:
        relative, absolute = (options.given(f"{self._prefix}snes_{name}") for name in ("rtol", "atol"))
        if relative is None and absolute is None:
            return self._rule.is_done(attempt)
        return attempt.residuals[-1] <= max(float(relative or 0) * attempt.residuals[0], float(absolute or 0))


class _StepSolver:
    """SNES's linear solver. Ours may change its preconditioner or start again within one step."""

    def __init__(self, solve: Callable[[Vec, Vec], bool]) -> None:
        self._solve = solve

    def solve(self, ksp: KSP, right: Vec, step: Vec) -> None:
        reasons = PETSc.KSP.ConvergedReason
        ksp.setConvergedReason(
            reasons.CONVERGED_RTOL if self._solve(right, step) else reasons.DIVERGED_BREAKDOWN
        )
