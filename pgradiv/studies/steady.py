"""A whole steady solve, from the coarsest mesh to the final one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.rigid import RigidBrake
from pgradiv.linear.coarser import carried_up
from pgradiv.linear.plan import Plan, plan_for
from pgradiv.linear.solver import LinearSolver
from pgradiv.runtime import Array
from pgradiv.settings import Settings
from pgradiv.studies import paper
from pgradiv.studies.iteration import Iteration
from pgradiv.studies.openings import Openings
from pgradiv.studies.passive import PassiveScalars
from pgradiv.studies.progress import Iterate, Observer, Step
from pgradiv.studies.rules import plain_rule
from pgradiv.studies.start import CoarseMeshes
from pgradiv.studies.strategy import converge

DEFAULT_RTOL = 1e-6
STEP_LIMIT = 400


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
    outcome = _solve_coupled(equations.coupled, settings, observer, guess, resumed, earlier)
    rest = replace(outcome.flow, state=equations.rest())
    for term in equations.coupled.terms if outcome.converged else ():
        if isinstance(term, RigidBrake):
            term.require_balance(equations.coupled.sample(outcome.flow))
    if outcome.converged and equations.problem.scalars:
        openings = Openings(equations)  # only now is it known which outflows a pressure has made inlets
        openings.require_inflow_values(openings.rates(outcome.state))
        outcome.flow = passive.completed(rest, outcome.state)
    else:
        rest.state[:, passive.places] = outcome.state
        outcome.flow = rest
    passive.destroy()
    return outcome


def _solve_coupled(
    equations: Equations,
    settings: Settings,
    observer: Observer,
    guess: Array | None,
    resumed: Iterate | None,
    earlier: Sequence[Step],
) -> Outcome:
    plan, rtol = plan_for(equations, settings), settings.rtol or DEFAULT_RTOL
    observer.note(f"Linear solver: {plan.description}.")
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
