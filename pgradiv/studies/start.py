"""What the coarser meshes give a solve: its start and, for P̂, a correction of smooth errors."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.runtime import petsc_options
from pgradiv.runtime.arrays import Array
from pgradiv.solvers.coarser import carried_up, coarser, usable_coarsenings
from pgradiv.solvers.nonlinear.iteration import Iteration
from pgradiv.solvers.nonlinear.rules import ROUGH_RTOL, START_RTOL
from pgradiv.solvers.nonlinear.strategy import UPWINDING, converge
from pgradiv.solvers.plan import Plan, plan_for_start
from pgradiv.solvers.progress import Iterate, Observer
from pgradiv.solvers.solver import LinearSolver
from pgradiv.studies.one_rank import solved_on_one_rank, suits_one_rank

_STEP_LIMIT = 200
_USABLE_UPDATE = 0.1  # an unconverged flow whose last update was smaller still starts the next mesh
_SMALLEST_START = 400  # nodes
# A guess that differs from the coarse flow by the first share is of another Re. Its error is smooth, so its
# residual understates it, by about the second factor.
_OTHER_FLOW, _SMOOTH_ERROR = 0.1, 100
_LINEAR_GAMMA = 0.1  # of γ, for degree 1 below degree 2: with all of it, grad-div would stiffen the velocity
# Nodes, by dimension. In 2D Picard stalls on meshes that are too coarse, and in 3D on good ones too.
_SMALLEST_CONTINUATION = {2: 8000, 3: 0}


class CoarseMeshes:
    """A context, which frees the factors that it keeps."""

    def __init__(self, final: Plan, observer: Observer) -> None:
        self._final, self._observer = final, observer
        self._factored: LinearSolver | None = None  # the last direct solver among them

    def __enter__(self) -> "CoarseMeshes":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: object) -> None:
        if self._factored is not None:
            self._factored.__exit__(kind, error, trace)

    def start_for(self, equations: Equations, resumed: Iterate | None, guess: Array | None) -> Iterate | None:
        """Solve on each coarser mesh in turn, from the coarsest or from the one that `resumed` is on."""
        if resumed is not None and resumed.equations is equations:
            return resumed
        parameters = equations.parameters
        unaided = None if guess is None else Iterate(equations, guess, parameters.nu)
        coarse = coarser(equations).equations if resumed else _worthwhile_coarser(equations)
        if coarse is None:
            return unaided
        below = coarser(equations)
        coarse_guess = None if guess is None else coarse.constraints.impose(below.sampled(guess))
        solved = self._solve(coarse, self.start_for(coarse, resumed, coarse_guess))
        if solved is None:
            return unaided
        state = carried_up(solved, coarse, equations)
        if guess is not None:
            # The guess has fine detail, and the coarse flow has the right viscosity.
            both = equations.constraints.impose(guess + below.prolongation(solved - coarse_guess))
            is_other = coarse.space.degree == equations.space.degree and (
                equations.rms_speed(guess - state) > _OTHER_FLOW * equations.rms_speed(state)
            )
            residuals = [
                equations.misfit(equations.residual(Flow(s, parameters))) for s in (state, both, guess)
            ]
            state = (state, both, guess)[np.argmin(np.multiply(residuals, [1, 1, _SMOOTH_ERROR**is_other]))]
        return Iterate(equations, state, parameters.nu)

    def assist(self, linear: LinearSolver, start: Iterate | None) -> None:
        is_tuned = any(petsc_options.given(f"ksp_{name}") for name in ("type", "rtol", "max_it"))
        if linear.plan.settings.solver != "fieldsplit" or is_tuned:
            if is_tuned or linear.plan.depth == 0:  # new factors will replace them
                self._release()
            return
        if self._factored is None and start is not None and start.nu == linear.equations.parameters.nu:
            self._factor_below(start.equations, start.state)
        if self._factored is not None:
            linear.coarse_correction = partial(_correct, linear.equations, self._factored)

    def _release(self) -> None:
        if self._factored is not None:
            self._factored.destroy()
        self._factored = None

    def _solve(self, equations: Equations, start: Iterate | None) -> Array | None:
        if suits_one_rank(equations):

            def solve(whole: Equations, start: Iterate | None, observer: Observer) -> Array | None:
                with CoarseMeshes(self._final, observer) as alone:
                    return alone._solve(whole, start)

            return solved_on_one_rank(equations, start, self._observer, solve)
        linear = LinearSolver(equations, plan_for_start(equations, self._final), "start_", self._observer)
        self.assist(linear, start)
        iteration = Iteration(linear, self._observer, _STEP_LIMIT, "start_")
        may_continue = equations.space.node_count >= _SMALLEST_CONTINUATION[equations.dim]
        parameters, rtol = equations.parameters, START_RTOL
        if equations.space.degree < equations.problem.degree:
            parameters = replace(parameters, gamma=_LINEAR_GAMMA * parameters.gamma, upwinding=UPWINDING)
            rtol = ROUGH_RTOL
        with linear:
            attempt = converge(iteration, parameters, start, rtol, may_continue)
            is_factored = linear.plan.settings.solver == "direct" and linear.is_set_up
            # The factors of other equations would correct P̂ poorly.
            is_wanted = (
                self._final.settings.solver == "fieldsplit" and attempt.parameters == equations.parameters
            )
            if attempt.converged and is_factored and is_wanted:
                self._release()
                self._factored = linear.detached()
        is_near = (
            attempt.updates
            and attempt.updates[-1] < _USABLE_UPDATE
            and attempt.parameters.nu == equations.parameters.nu
        )
        self._observer.mesh_done(iteration.steps, bool(attempt.converged or is_near))
        return attempt.state if attempt.converged or is_near else None

    def _factor_below(self, equations: Equations, state: Array) -> None:
        """A resumed run has no factors from its start."""
        coarse = _worthwhile_coarser(equations)
        if coarse is None:
            return
        state, plan = coarser(equations).sampled(state), plan_for_start(coarse, self._final)
        if plan.settings.solver != "direct":
            self._factor_below(coarse, state)
            return
        self._factored = LinearSolver(coarse, plan, "start_", self._observer)
        self._factored.solve(Flow(state, coarse.parameters), 0 * state, 0.1)


def _worthwhile_coarser(equations: Equations) -> Equations | None:
    if equations.space.node_count < 2 * _SMALLEST_START:
        return None
    coarse = next(islice(usable_coarsenings(equations), 1, None), None)
    return coarse if coarse is not None and coarse.space.node_count >= _SMALLEST_START else None


def _correct(equations: Equations, factored: LinearSolver, residual: Array) -> Array:
    if equations is factored.equations:
        return factored.precondition(residual)
    below = coarser(equations)
    restricted = below.equations.constraints.project(below.prolongation.transposed(residual))
    return equations.constraints.project(below.prolongation(_correct(below.equations, factored, restricted)))
