"""Solving with K: a Krylov method, when to rebuild its preconditioner, and when to change it."""

import atexit
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.jacobian import Remote
from pgradiv.equations.system import Equations
from pgradiv.fem.mumps import SingularError, WorkspaceError
from pgradiv.runtime import petsc_options
from pgradiv.runtime.errors import is_shared
from pgradiv.runtime.memory import release_memory
from pgradiv.runtime.petsc import KSP, Array, Comm, PETSc, Vec
from pgradiv.runtime.petsc_options import Options
from pgradiv.runtime.timing import phase
from pgradiv.solvers.low_rank import WholeMatrix
from pgradiv.solvers.multigrid import level_count
from pgradiv.solvers.plan import Plan, fallbacks, with_cheap_remedy
from pgradiv.solvers.preconditioners import Preconditioner

_WORKSPACES = (100, 400, 1600)  # MUMPS's spare workspace in percent, in successive retries
_OUT_OF_ITERATIONS = -3  # PETSc's reason, whose name differs between versions
_CORRECTION_INTERVAL = 6  # Krylov iterations between coarse corrections
_MAX_CORRECTIONS = 8
_MAX_REUSE_CHANGE = 0.6  # of the speed: factors made for a velocity that differs by more are not reused
# `auto` drops a level after more than 15 V-cycles, and more than 6 for each tenfold drop in the residual.
_SLOW_CYCLES, _SLOW_CYCLES_PER_DIGIT = 15, 6
_RESPONSE_RTOL = 1e-2  # of the solves with the columns of a low-rank part
_LEAST_RTOL = 1e-13
_STALLED = 0.1  # a solve that cannot reduce the residual this far is of no use to Newton's method

_abandoned: list["LinearSolver"] = []  # kept from Python's collector, which would free them on one rank


class Listener:
    """Its methods are called on all ranks."""

    def note(self, message: str) -> None:
        """Hear of a choice that the solver made."""

    def should_stop(self) -> bool:
        """Tell whether to abandon the step under way. Must agree on all ranks."""
        return False


@dataclass
class LinearResult:
    solution: Array
    iterations: int
    reduction: float  # of the residual
    converged: bool


class LinearSolver:
    """A context. Right sides and solutions are shaped like states. `prefix` starts its PETSc options."""

    def __init__(
        self, equations: Equations, plan: Plan, prefix: str = "", listener: Listener | None = None
    ) -> None:
        self.equations, self.plan, self._prefix = equations, plan, prefix
        self._listener = listener or Listener()
        # From a residual to the error's smooth part, on which P̂ is slowest.
        self.coarse_correction: Callable[[Array], Array] | None = None
        self._forced: Options = {}
        self._preconditioner: Preconditioner | None = None
        self._ksp: KSP = None
        self._whole: WholeMatrix | None = None
        self._factored_about: Flow | None = None
        self._last_iterations = 0
        self._cost_when_new: float | None = None  # iterations for each digit of the residual

    def __enter__(self) -> "LinearSolver":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: object) -> None:
        # Freeing MUMPS's factors takes all ranks. After an error on one alone, that would hang the job.
        if error is None or is_shared(error):
            self.destroy()
        else:
            _abandoned.append(self)
        if error is not None and is_shared(error):
            # Its frames hold PETSc objects that call Python. Freed after Python ends, they would crash.
            atexit.unregister(_release)
            atexit.register(_release, self.equations.comm)

    def detached(self) -> "LinearSolver":
        """Return a solver that takes over this one's factors, and so outlives its context."""
        heir = copy(self)
        self._preconditioner = None
        return heir

    def solve(self, flow: Flow, right_side: Array, rtol: float) -> LinearResult:
        """Solve with the linearisation about `flow`."""
        workspaces = iter(_WORKSPACES)
        if self._was_slow() and (better := with_cheap_remedy(self.plan, self.equations.comm)) is not None:
            self._listener.note(f"Multigrid is slow: changing to {better.description}.")
            self.destroy()
            self.plan = better
        while True:
            try:
                result = self._solve(flow, right_side, rtol)
            except WorkspaceError as error:
                if (workspace := next(workspaces, None)) is None:
                    raise
                self._listener.note(f"MUMPS was short of workspace: trying again with {workspace}% to spare.")
                self._forced[error.option] = workspace
            except PETSc.Error as error:  # it wraps what a user's Schur approximation raises
                raise error.__cause__ if error.__cause__ and is_shared(error.__cause__) else error from None
            except SingularError:
                if not self._drop_a_level():
                    raise
            else:
                is_fine = result.converged or result.reduction < _STALLED or self._listener.should_stop()
                if is_fine or not self._drop_a_level():
                    return result
            self.destroy()

    @phase("krylov")
    def precondition(self, right_side: Array) -> Array:
        """Apply the last solve's preconditioner once."""
        assert self._preconditioner is not None
        with self._preconditioner.operator.vectors() as (solution, right):
            self._write(right, right_side)
            self._ksp.getPC().apply(right, solution)
            return self._read(solution)

    @property
    def is_set_up(self) -> bool:
        return self._preconditioner is not None

    @property
    def is_sparse(self) -> bool:
        """Tell whether the last solve's preconditioner knew all of its matrix."""
        return self._whole is None

    def multiply(self, state: Array) -> Array:
        """Multiply by the last solve's matrix."""
        assert self._preconditioner is not None
        operator, level = self._preconditioner.operator, self._preconditioner.level
        with operator.vectors() as (given, product):
            operator.write(given, state / level.field_scales)
            operator.matrix.mult(given, product)
            sparse = operator.read(product) / level.row_scales
        return sparse if self._whole is None else sparse + self._whole.beyond_sparse(state)

    def renew(self) -> None:
        """The next solve makes its preconditioner afresh."""
        self._cost_when_new = None

    def view(self) -> None:
        if self._preconditioner is not None:
            self._ksp.view()

    def destroy(self) -> None:
        """Free the solver. All ranks must call this together."""
        if self._preconditioner is not None:
            self._ksp.destroy()
            self._preconditioner.destroy()
            if self._whole is not None:
                self._whole.matrix.destroy()
        self._preconditioner, self._cost_when_new = None, None

    def _was_slow(self) -> bool:
        is_ours = not petsc_options.tuning(*(self._prefix + name for name in ("ksp_", "pc_", "mg_")))
        return (
            self._last_iterations >= _SLOW_CYCLES
            and (self._cost_when_new or 0) >= _SLOW_CYCLES_PER_DIGIT
            and is_ours
        )

    def _drop_a_level(self) -> bool:
        safer = next(fallbacks(self.plan, self.equations.comm), None)
        if safer is not None:
            self._listener.note(
                f"{'Multigrid' if self.plan.depth else 'LU'} stalled: changing to {safer.description}."
            )
            self.plan = safer
        return safer is not None

    def _solve(self, flow: Flow, right_side: Array, rtol: float) -> LinearResult:
        is_new = self._preconditioner is None
        if self._preconditioner is None:
            with phase("preconditioner"):
                self._preconditioner = Preconditioner(self.equations, flow, self.plan, self._prefix)
            self._ksp, self._whole = PETSc.KSP().create(self.equations.comm), None
        elif not self._is_near(flow, rtol / 2):
            self._preconditioner.level.linearise(flow)
            self._preconditioner.operator.update()
        preconditioner, ksp = self._preconditioner, self._ksp
        operator, self._remote = preconditioner.operator, Remote(self.equations, preconditioner.level.flow)
        if self._whole is None and not self._remote.is_empty:
            self._whole = WholeMatrix(operator, preconditioner.level)
            ksp.setOperators(self._whole.matrix, operator.matrix)
        elif is_new:
            ksp.setOperators(operator.matrix)
        ours = petsc_options.prefixed(self._prefix, preconditioner.options)
        forced = self._forced | level_count(ours)
        with petsc_options.defaults(ours, forced), operator.vectors() as (solution, right):
            if is_new:
                with phase("preconditioner"):
                    ksp.setOptionsPrefix(self._prefix or None)
                    ksp.setFromOptions()
                    ksp.setMonitor(self._stop_if_asked)
                    self._limit = ksp.max_it
                    preconditioner.attach(ksp)
            ksp.setTolerances(rtol=float(petsc_options.given(f"{self._prefix}ksp_rtol") or rtol))
            self._write(right, right_side)
            solution.set(0)
            self._right_side, self._rtol = right_side, ksp.rtol
            self._last_iterations = iterations = self._reuse_or_rebuild(preconditioner, right, solution)
            reason = ksp.getConvergedReason()
            is_usable = reason > 0 or reason == _OUT_OF_ITERATIONS
            reduction = ksp.getResidualNorm() / (right.norm() or 1) if is_usable else np.inf
            state = self._read(solution)
            state = state if self._whole is None else self._whole.low_rank.corrected(state)
            return LinearResult(state, iterations, reduction, reason > 0)

    @phase("preconditioner")
    def _prepare(self, preconditioner: Preconditioner, rebuild: bool, solution: Vec) -> None:
        preconditioner.prepare(self._ksp, rebuild)
        if self._whole is None or solution.norm() > 0:  # a solve that is under way keeps its W
            return
        # One application of P̂ is too rough for the low-rank part. One cycle of multigrid serves.
        is_rough = self.plan.settings.solver == "fieldsplit"
        with np.errstate(invalid="ignore"):  # Factors that broke down are caught below.
            self._whole.update(self._remote, self._solve_roughly if is_rough else self.precondition, rebuild)
        if self._remote.pairs:  # a stiff one can make up most of the residual, and very little of the error
            rest, guess, load = self._whole.low_rank.split(self._right_side)
            preconditioner.operator.write(solution, guess / preconditioner.level.field_scales)
            rest, load, whole = map(self.equations.norm, (rest, load, self._right_side))
            if not np.isfinite(load):  # PETSc's own LU does not report a zero pivot.
                raise SingularError("the preconditioner broke down. Check the conditions and the mesh.")
            self._ksp.rtol = max(
                self._rtol * min((rest + load) / (whole or 1), 1), min(self._rtol, _LEAST_RTOL)
            )

    def _solve_roughly(self, right_side: Array) -> Array:
        assert self._preconditioner is not None
        rtol, self._ksp.rtol = self._ksp.rtol, _RESPONSE_RTOL
        with self._preconditioner.operator.vectors() as (solution, right):
            self._write(right, right_side)
            solution.set(0)
            self._iterate(right, solution, self._limit)
            self._ksp.rtol = rtol
            return self._read(solution)

    def _is_near(self, flow: Flow, tolerance: float) -> bool:
        """Tell whether the matrix is Newton's at a velocity that differs by less than this share of the
        speed.
        """
        assert self._preconditioner is not None
        last = self._preconditioner.level.flow
        is_alike = flow.newton and last.newton and flow.parameters == last.parameters
        is_alike &= self.equations.problem.thinning is None  # a law can be steep where the flow is slow
        return last is flow or (is_alike and self._is_within(flow, last, tolerance))

    def _is_within(self, flow: Flow, other: Flow, tolerance: float) -> bool:
        size_of = self.equations.size_of
        return flow.state is other.state or size_of(flow.state - other.state) <= tolerance * size_of(
            flow.state
        )

    def _write(self, vector: Vec, residual: Array) -> None:
        assert self._preconditioner is not None
        self._preconditioner.operator.write(vector, residual * self._preconditioner.level.row_scales)

    def _read(self, vector: Vec) -> Array:
        assert self._preconditioner is not None
        return self._preconditioner.operator.read(vector) * self._preconditioner.level.field_scales

    def _reuse_or_rebuild(self, preconditioner: Preconditioner, right: Vec, solution: Vec) -> int:
        """Iteration counts decide, not timings, so that a run can be repeated exactly."""
        ksp, digits = self._ksp, max(1, -np.log10(self._ksp.rtol or 1e-16))
        wasted = 0
        flow = preconditioner.level.flow
        # Where solves take many iterations, new factors soon pay for themselves.
        far = (
            _MAX_REUSE_CHANGE
            if self._last_iterations <= preconditioner.patience or self.plan.depth == 0
            else _MAX_REUSE_CHANGE / 10
        )
        if self._factored_about is not None and not self._is_within(flow, self._factored_about, far):
            self._cost_when_new = None
        if self._cost_when_new is not None and not self.plan.settings.paper:
            self._prepare(preconditioner, False, solution)
            budget = int(1.5 * self._cost_when_new * digits) + preconditioner.patience
            wasted = self._iterate(right, solution, min(budget, self._limit))
            if ksp.getConvergedReason() > 0 or wasted >= self._limit or self._listener.should_stop():
                return wasted
            if ksp.getConvergedReason() != _OUT_OF_ITERATIONS:
                solution.set(0)
        self._prepare(preconditioner, True, solution)
        self._factored_about = replace(flow)  # a copy, without the matrices that it caches
        iterations = self._iterate(right, solution, self._limit - wasted)
        self._cost_when_new = max(iterations / digits, self._cost_when_new or 0)
        return wasted + iterations

    @phase("krylov")
    def _iterate(self, right: Vec, solution: Vec, limit: int) -> int:
        ksp, total, cycles = self._ksp, 0, 0
        while True:
            corrects = self.coarse_correction is not None and cycles < _MAX_CORRECTIONS
            if corrects:
                self._correct(right, solution)
            ksp.setInitialGuessNonzero(solution.norm() > 0 and ksp.getType() != "preonly")
            ksp.setTolerances(max_it=min(_CORRECTION_INTERVAL, limit - total) if corrects else limit - total)
            ksp.solve(right, solution)
            total, cycles = total + ksp.getIterationNumber(), cycles + 1
            if (
                ksp.getConvergedReason() != _OUT_OF_ITERATIONS
                or total >= limit
                or self._listener.should_stop()
            ):
                return total

    def _correct(self, right: Vec, solution: Vec) -> None:
        assert self._preconditioner is not None and self.coarse_correction is not None
        operator, level = self._preconditioner.operator, self._preconditioner.level
        with operator.vectors() as (correction, residual):
            self._ksp.getOperators()[0].mult(solution, residual)
            residual.aypx(-1, right)
            error = self.coarse_correction(operator.read(residual) / level.row_scales)
            operator.write(correction, error / level.field_scales)
            solution.axpy(1, correction)

    def _stop_if_asked(self, ksp: KSP, iteration: int, norm: float) -> None:
        if iteration > 0 and self._listener.should_stop():
            ksp.setTolerances(max_it=iteration)


def _release(comm: Comm) -> None:
    if comm:  # unless its owner has freed it
        release_memory(comm)
