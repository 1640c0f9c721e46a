"""What the coarser meshes give a solve: its start and, for P̂, a correction of smooth errors."""

from functools import partial

import numpy as np

from pgradiv.runtime import Array
from pgradiv.settings import Settings
from pgradiv.solvers import options
from pgradiv.solvers.equations import Equations
from pgradiv.solvers.iteration import Iteration
from pgradiv.solvers.linear import LinearSolver
from pgradiv.solvers.plan import plan_for_start
from pgradiv.solvers.progress import Iterate, Observer
from pgradiv.solvers.strategy import START_RTOL, converge

_STEP_LIMIT = 200
_SMALLEST_START = 400  # nodes
# Nodes, by dimension. In 2D Picard stalls on meshes that are too coarse, and in 3D on good ones too.
_SMALLEST_CONTINUATION = {2: 8000, 3: 0}


def carry_to(equations: Equations, iterate: Iterate) -> Array:
    """Interpolate a state from one of the coarser meshes."""
    if iterate.equations is equations:
        return iterate.state
    assert equations.coarser is not None
    return equations.constraints.impose(equations.prolongation(carry_to(equations.coarser, iterate)))


class CoarseMeshes:
    def __init__(self, settings: Settings, observer: Observer) -> None:
        self._settings, self._observer = settings, observer
        self._factored: LinearSolver | None = None  # the last direct solver among them

    def start_for(self, equations: Equations, resumed: Iterate | None, guess: Array | None) -> Iterate | None:
        """Solve on each coarser mesh in turn, from the coarsest or from the one that `resumed` is on."""
        if resumed is not None and resumed.equations is equations:
            return resumed
        unaided = None if guess is None else Iterate(equations, guess, equations.nu)
        coarse = equations.coarser if resumed else _worthwhile_coarser(equations)
        if coarse is None:
            return unaided
        coarse_guess = None if guess is None else coarse.constraints.impose(equations.to_coarser(guess))
        solved = self._solve(coarse, self.start_for(coarse, resumed, coarse_guess))
        if solved is None:
            self._observer.note("That mesh is too coarse for the flow: starting afresh on the next.")
            return unaided
        candidates = [carry_to(equations, Iterate(coarse, solved, coarse.nu))]
        if guess is not None:
            # The guess has fine detail, and the coarse flow has the right viscosity.
            candidates += [
                guess,
                equations.constraints.impose(guess + equations.prolongation(solved - coarse_guess)),
            ]
            candidates.sort(key=equations.residual_norm)
        return Iterate(equations, candidates[0], equations.nu)

    def assist(self, linear: LinearSolver, start: Iterate | None) -> None:
        is_tuned = any(options.given(f"ksp_{name}") for name in ("type", "rtol", "max_it"))
        if linear.plan.settings.solver != "fieldsplit" or is_tuned:
            self.release()
            return
        if self._factored is None and start is not None and start.nu == linear.equations.nu:
            self._factor_below(start.equations, start.state[:, :-1])
        if self._factored is not None:
            linear.coarse_correction = partial(_correct, linear.equations, self._factored)

    def release(self) -> None:
        if self._factored is not None:
            self._factored.destroy()
        self._factored = None

    def _solve(self, equations: Equations, start: Iterate | None) -> Array | None:
        linear = LinearSolver(equations, plan_for_start(equations, self._settings), "start_", self._observer)
        self.assist(linear, start)
        iteration = Iteration(linear, self._observer, _STEP_LIMIT, "start_")
        try:
            attempt = converge(
                iteration,
                start,
                START_RTOL,
                equations.space.node_count >= _SMALLEST_CONTINUATION[equations.dim],
            )
            if attempt.converged and linear.plan.settings.solver == "direct" and linear.is_set_up:
                self._factored = linear
        finally:
            if self._factored is not linear:
                linear.destroy()
        is_near = attempt.updates and attempt.updates[-1] < 0.1 and iteration.steps[-1].nu == equations.nu
        return attempt.state if attempt.converged or is_near else None

    def _factor_below(self, equations: Equations, wind: Array) -> None:
        """A resumed run has no factors from its start."""
        coarse = _worthwhile_coarser(equations)
        if coarse is None:
            return
        wind, plan = equations.to_coarser(wind), plan_for_start(coarse, self._settings)
        if plan.settings.solver != "direct":
            self._factor_below(coarse, wind)
            return
        self._factored = LinearSolver(coarse, plan, "start_", self._observer)
        self._factored.solve(wind, True, np.zeros((len(wind), coarse.dim + 1)), 0.1)


def _worthwhile_coarser(equations: Equations) -> Equations | None:
    coarse = equations.coarser if equations.space.node_count >= 2 * _SMALLEST_START else None
    return coarse if coarse is not None and coarse.space.node_count >= _SMALLEST_START else None


def _correct(equations: Equations, factored: LinearSolver, residual: Array) -> Array:
    if equations is factored.equations:
        return factored.precondition(residual)
    assert equations.coarser is not None
    restricted = equations.coarser.constraints.project(equations.prolongation.transposed(residual))
    return equations.constraints.project(
        equations.prolongation(_correct(equations.coarser, factored, restricted))
    )
