"""A whole steady solve, from the coarsest mesh to the final one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.rigid import RigidBrake
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.compiled import why_no_kernels
from pgradiv.runtime.settings import Settings
from pgradiv.solvers.coarser import carried_up
from pgradiv.solvers.nonlinear.iteration import Iteration
from pgradiv.solvers.nonlinear.rules import plain_rule
from pgradiv.solvers.nonlinear.strategy import converge
from pgradiv.solvers.plan import Plan, plan_for
from pgradiv.solvers.progress import Iterate, Observer, Step
from pgradiv.solvers.solver import LinearSolver
from pgradiv.studies import paper
from pgradiv.studies.conjugate import settle_contact
from pgradiv.studies.openings import Openings
from pgradiv.studies.passive import PassiveScalars
from pgradiv.studies.start import CoarseMeshes

DEFAULT_RTOL = 1e-6
STEP_LIMIT = 400
_CONTACT_RTOL = 10  # times the flow's, for the values where a scalar that acts on it enters the solids
_SMALL_CHANGE = 0.1  # of those values, over their range


@dataclass
class Outcome:
    flow: Flow  # its ν is larger than the problem's if continuation ended early
    converged: bool
    steps: list[Step]  # on the final mesh
    plan: Plan

    @property
    def state(self) -> Array:
        return self.flow.state


def solve_flow(
    equations: Equations,
    settings: Settings,
    observer: Observer,
    guess: Array | None = None,
    resumed: Iterate | None = None,
    earlier: Sequence[Step] = (),
) -> Outcome:
    """`guess` is a similar flow's state. `resumed` is the coupled fields' iterate after `earlier` steps."""
    passive = PassiveScalars(equations)
    guess = None if guess is None else guess[:, passive.places]
    plan = plan_for(equations.coupled, settings)
    observer.note(f"Linear solver: {plan.description}.")
    if equations.coupled.is_large and (reason := why_no_kernels(equations.comm)):
        observer.note(f"The solve takes longer, as {reason}. See docs/install.md.")
    solve = partial(_solve_coupled, equations.coupled, plan, settings, observer)
    flow = Flow(equations.rest(), equations.parameters)
    if equations.contacts:
        tolerance = _CONTACT_RTOL * (settings.rtol or DEFAULT_RTOL)
        outcome, settled = _solve_conjugate(equations, passive, solve, guess, resumed, earlier, tolerance)
    else:
        outcome, settled = solve(guess, resumed, earlier), None
    for term in equations.coupled.terms if outcome.converged else ():
        if isinstance(term, RigidBrake):
            term.require_balance(equations.coupled.sample(outcome.flow))
    flow.state[:, passive.places] = outcome.state
    flow = replace(flow, parameters=outcome.flow.parameters)
    if outcome.converged and equations.problem.scalars:
        openings = Openings(equations)  # only now is it known which outflows a pressure has made inlets
        openings.require_inflow_values(openings.rates(outcome.state))
        if settled is None and not passive.are_plain:
            observer.note("Solving for the scalars in that flow.")
        flow = settled or passive.completed(flow)
    passive.destroy()
    return replace(outcome, flow=equations.with_solid(flow))


def _solve_conjugate(
    equations: Equations,
    passive: PassiveScalars,
    solve: Callable[[Array | None, Iterate | None, Sequence[Step]], Outcome],
    guess: Array | None,
    resumed: Iterate | None,
    earlier: Sequence[Step],
    tolerance: float,
) -> tuple[Outcome, Flow | None]:
    """The coupled fields' last outcome, and the whole flow if it has settled."""
    passes, start = list[Outcome](), Flow(equations.rest(), equations.parameters)
    if resumed is not None and resumed.equations is equations.coupled:
        start.state[:, passive.places] = resumed.state
    elif guess is not None:
        start.state[:, passive.places] = guess

    def one_pass(state: Array, change: float) -> Array | None:
        if not passes:
            passes.append(solve(guess, resumed, earlier))
        elif change > _SMALL_CHANGE:  # which the coarser meshes follow more cheaply
            passes[0] = solve(state, None, passes[0].steps)
        else:
            passes[0] = solve(None, Iterate(equations.coupled, state, start.parameters.nu), passes[0].steps)
        return passes[0].state if passes[0].converged else None

    settled = settle_contact(equations, passive, one_pass, start, tolerance)
    return replace(passes[0], converged=settled is not None), settled


def _solve_coupled(
    equations: Equations,
    plan: Plan,
    settings: Settings,
    observer: Observer,
    guess: Array | None,
    resumed: Iterate | None,
    earlier: Sequence[Step],
) -> Outcome:
    rtol = settings.rtol or DEFAULT_RTOL
    limit = settings.max_iterations or (paper.PICARD_LIMIT if settings.paper else STEP_LIMIT)
    with LinearSolver(equations, plan, "", observer) as linear, CoarseMeshes(plan, observer) as coarse:
        iteration = Iteration(linear, observer, limit)
        if settings.nonlinear == "auto" and not settings.paper:
            start = coarse.start_for(equations, resumed, guess)
            coarse.assist(linear, start)
            attempt = converge(iteration, equations.parameters, start, rtol)
        else:
            state = carried_up(resumed.state, resumed.equations, equations) if resumed else guess
            if settings.paper:
                iteration.steps += earlier  # its count is its result, so its limit spans a resumed run
                earlier = ()
                attempt = paper.run_protocol(iteration, settings.rtol, state)
            else:
                flow = Flow(equations.rest() if state is None else state, equations.parameters)
                attempt = iteration.run(flow, plain_rule(iteration, settings.nonlinear == "newton", rtol))
    reached = Flow(attempt.state, attempt.parameters)
    return Outcome(reached, attempt.converged, [*earlier, *iteration.steps], linear.plan)


def solve_linear(equations: Equations, settings: Settings, wind: Array) -> Outcome:
    """The Oseen problem. `rtol` is the reduction of the residual."""
    rest = Flow(equations.rest(), equations.parameters, wind=wind)
    with LinearSolver(equations, plan_for(equations, settings)) as linear:
        result = linear.solve(rest, equations.residual(rest), settings.rtol or 1e-10)
    state = equations.normalized(rest.state - equations.constraints.project(result.solution))
    flow = Flow(state, equations.parameters, wind=wind)
    residual = equations.norm(equations.residual(flow))
    step = Step("Oseen", equations.unknowns, flow.parameters.nu, residual, 1.0, result.iterations)
    return Outcome(flow, result.converged, [step], linear.plan)
