"""A whole Navier–Stokes solve, from the coarsest mesh to the final one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from pgradiv.runtime import Array
from pgradiv.settings import Settings
from pgradiv.solvers import options, paper
from pgradiv.solvers.equations import Equations
from pgradiv.solvers.iteration import Iteration
from pgradiv.solvers.linear import LinearSolver
from pgradiv.solvers.plan import Plan, plan_for, plan_for_start
from pgradiv.solvers.progress import Iterate, Observer, Step
from pgradiv.solvers.strategy import START_RTOL, converge, plain_rule

DEFAULT_RTOL = 1e-6
_STEP_LIMIT = 400
_SMALLEST_START = 400  # nodes
_SMALLEST_CONTINUATION = 8000  # nodes: below that, a finer mesh is the better remedy


@dataclass
class Outcome:
    state: Array
    converged: bool
    steps: list[Step]  # on the final mesh
    plan: Plan


def solve_flow(
    equations: Equations,
    settings: Settings,
    observer: Observer,
    start: Iterate | None = None,
    earlier: Sequence[Step] = (),
) -> Outcome:
    """`start` is on these equations' mesh or one of its coarser ones. `earlier` steps led to it."""
    linear = LinearSolver(equations, plan_for(equations, settings), "", observer)
    observer.note(f"Linear solver: {linear.plan.description}.")
    limit = settings.max_iterations or (paper.PICARD_LIMIT if settings.paper else _STEP_LIMIT)
    iteration = Iteration(linear, observer, limit)
    rtol = settings.rtol or DEFAULT_RTOL
    coarse = _CoarseMeshes(settings, observer)
    try:
        if settings.paper:
            iteration.steps += earlier  # its count is its result, so its limit spans a resumed run
            earlier = ()
            attempt = paper.run_protocol(iteration, settings.rtol, start and carry_to(equations, start))
        elif settings.nonlinear == "auto":
            start = coarse.start_for(equations, start)
            coarse.assist(linear)
            attempt = converge(iteration, start, rtol)
        else:
            state = carry_to(equations, start) if start else equations.rest()
            attempt = iteration.run(state, plain_rule(settings.nonlinear == "newton", rtol))
    finally:
        linear.destroy()
        coarse.release()
    return Outcome(attempt.state, attempt.converged, [*earlier, *iteration.steps], linear.plan)


def carry_to(equations: Equations, iterate: Iterate) -> Array:
    """Interpolate a state from one of the coarser meshes."""
    if iterate.equations is equations:
        return iterate.state
    assert equations.coarser is not None
    return equations.constraints.impose(equations.prolongation(carry_to(equations.coarser, iterate)))


class _CoarseMeshes:
    """They give a start, and the last factorisation among them then gives P̂ a coarse correction."""

    def __init__(self, settings: Settings, observer: Observer) -> None:
        self._settings, self._observer = settings, observer
        self._factored: LinearSolver | None = None

    def start_for(self, equations: Equations, start: Iterate | None) -> Iterate | None:
        if start is not None and start.equations is equations:
            return start
        if start is None and equations.space.node_count < 2 * _SMALLEST_START:
            return None
        coarse = equations.coarser
        if coarse is None or (start is None and coarse.space.node_count < _SMALLEST_START):
            return None
        start = self.start_for(coarse, start)
        linear = LinearSolver(coarse, plan_for_start(coarse, self._settings), "start_", self._observer)
        self.assist(linear)
        iteration = Iteration(linear, self._observer, _STEP_LIMIT // 2, "start_")
        try:
            attempt = converge(iteration, start, START_RTOL, coarse.space.node_count >= _SMALLEST_CONTINUATION)
            if attempt.converged and linear.plan.settings.solver == "direct" and linear.is_set_up:
                self._factored = linear
        finally:
            if self._factored is not linear:
                linear.destroy()
        is_near = attempt.updates and attempt.updates[-1] < 0.1 and iteration.steps[-1].nu == coarse.nu
        if not attempt.converged and not is_near:
            self._observer.note("That mesh is too coarse for the flow: starting from rest on the next.")
            return None
        return Iterate(equations, carry_to(equations, Iterate(coarse, attempt.state, coarse.nu)), equations.nu)

    def assist(self, linear: LinearSolver) -> None:
        is_tuned = any(options.given(f"ksp_{name}") for name in ("type", "rtol", "max_it"))
        if linear.plan.settings.solver != "fieldsplit" or is_tuned:
            self.release()
        elif self._factored is not None:
            linear.coarse_correction = partial(_correct, linear.equations, self._factored)

    def release(self) -> None:
        if self._factored is not None:
            self._factored.destroy()
        self._factored = None


def _correct(equations: Equations, factored: LinearSolver, residual: Array) -> Array:
    if equations is factored.equations:
        return factored.precondition(residual)
    assert equations.coarser is not None
    restricted = equations.coarser.constraints.project(equations.prolongation.transposed(residual))
    return equations.constraints.project(equations.prolongation(_correct(equations.coarser, factored, restricted)))
