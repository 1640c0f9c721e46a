"""A whole Navier–Stokes solve, from the coarsest mesh to the final one."""

from collections.abc import Sequence
from dataclasses import dataclass

from pgradiv.runtime import Array
from pgradiv.settings import Settings
from pgradiv.solvers import paper
from pgradiv.solvers.coarse import CoarseMeshes, carry_to
from pgradiv.solvers.equations import Equations
from pgradiv.solvers.iteration import Iteration
from pgradiv.solvers.linear import LinearSolver
from pgradiv.solvers.plan import Plan, plan_for
from pgradiv.solvers.progress import Iterate, Observer, Step
from pgradiv.solvers.strategy import converge, plain_rule

DEFAULT_RTOL = 1e-6
_STEP_LIMIT = 400


@dataclass
class Outcome:
    state: Array
    converged: bool
    steps: list[Step]  # on the final mesh
    plan: Plan
    nu: float  # the state's: larger than the problem's if continuation ended early


def solve_flow(
    equations: Equations,
    settings: Settings,
    observer: Observer,
    guess: Array | None = None,
    resumed: Iterate | None = None,
    earlier: Sequence[Step] = (),
) -> Outcome:
    """`guess` is a state of a similar flow. `resumed` is an iterate of this one, after `earlier` steps."""
    linear = LinearSolver(equations, plan_for(equations, settings), "", observer)
    observer.note(f"Linear solver: {linear.plan.description}.")
    limit = settings.max_iterations or (paper.PICARD_LIMIT if settings.paper else _STEP_LIMIT)
    iteration = Iteration(linear, observer, limit)
    rtol = settings.rtol or DEFAULT_RTOL
    coarse = CoarseMeshes(settings, observer)
    try:
        if settings.nonlinear == "auto" and not settings.paper:
            start = coarse.start_for(equations, resumed, guess)
            coarse.assist(linear, start)
            attempt = converge(iteration, start, rtol)
        else:
            state = carry_to(equations, resumed) if resumed else guess
            if settings.paper:
                iteration.steps += earlier  # its count is its result, so its limit spans a resumed run
                earlier = ()
                attempt = paper.run_protocol(iteration, settings.rtol, state)
            else:
                rule = plain_rule(settings.nonlinear == "newton", rtol)
                attempt = iteration.run(equations.rest() if state is None else state, rule)
    finally:
        linear.destroy()
        coarse.release()
    nu = iteration.steps[-1].nu if iteration.steps and not attempt.converged else equations.nu
    return Outcome(attempt.state, attempt.converged, [*earlier, *iteration.steps], linear.plan, nu)


def solve_linear(equations: Equations, settings: Settings, wind: Array) -> Outcome:
    """The Oseen problem. `rtol` is the reduction of the residual."""
    linear = LinearSolver(equations, plan_for(equations, settings))
    rest = equations.rest()
    try:
        result = linear.solve(wind, False, equations.residual(rest, wind), settings.rtol or 1e-10)
    finally:
        linear.destroy()
    state = equations.normalized(rest - equations.constraints.project(result.solution))
    residual = equations.residual_norm(state, wind)
    step = Step("Oseen", equations.space.unknowns, equations.nu, residual, 1.0, result.iterations)
    return Outcome(state, result.converged, [step], linear.plan, equations.nu)
