"""The same flow in a richer space: degree 2 for degree 1, and else cells of half the size.

Or on another mesh.
"""

from dataclasses import dataclass, replace

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem.interpolation import Interpolation, between
from pgradiv.fem.space import node_count_after, space_on
from pgradiv.mesh.snapping import snapped
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.settings import Settings
from pgradiv.solvers.nonlinear.iteration import Attempt, Iteration, Rule
from pgradiv.solvers.plan import Size, check_resources, choose, plan_for, sizes_of, with_kernels
from pgradiv.solvers.progress import Iterate, Observer, Step
from pgradiv.solvers.solver import LinearSolver
from pgradiv.studies.conjugate import settle_contact
from pgradiv.studies.passive import PassiveScalars
from pgradiv.studies.steady import Outcome, solve_flow

_MAX_STEPS = 8
# The iteration's error, over the change of the flow. It must be small, as forces change far less than u does.
_RESOLVED = 2e-3
_CONTACT_RTOL = 1e-5  # of a scalar's range, where it acts on the flow and enters solids
# Its peak memory over that of a plain compiled solve, as the transfers and both flows are held beside it.
_OVER_COMPILED_SOLVE = 1.7
_OTHER_MESH_RTOL = 5e-3  # The largest error that this leaves is about a hundredth of the largest change.
_NEGLIGIBLE = 1e-9  # of the speed: the two flows are the same


@dataclass
class Enriched:
    equations: Equations
    outcome: Outcome
    from_plain: Interpolation
    change: Array  # from the plain state
    residual: Array  # of the plain state, here


def enriched_bytes(equations: Equations, growth: float = 1.0) -> float:
    """The memory that enriching takes, if the mesh first grows by this factor."""
    space, coupled = equations.space, equations.coupled
    nodes = node_count_after(space.mesh, 2, space.degree - 1)
    size = Size(int(growth * coupled.layout.size * nodes), space.dim, 2, space.node_spacing / 2)
    problem = coupled.problem.with_origin(keeps_block_triangular=False)
    plan = with_kernels(choose(problem, [size, *sizes_of(coupled)], Settings()), coupled)
    return plan.expected_bytes * (_OVER_COMPILED_SOLVE if plan.is_compiled else 1)


def richer_unknowns(equations: Equations) -> int:
    space = equations.space
    return equations.layout.size * node_count_after(space.mesh, 2, space.degree - 1)


def richer(equations: Equations) -> tuple[Equations, list[Interpolation]]:
    """Return the equations in the richer space, and the way there for each part."""
    problem = equations.problem
    other = problem.with_meshes(lambda mesh: snapped(mesh if problem.degree == 1 else mesh.refined()))
    gain = problem.stabilization_gain if problem.degree == 2 else 1.0
    rich = Equations(
        replace(other, degree=2, stabilization_gain=gain).with_origin(keeps_block_triangular=False)
    )
    return rich, [
        between(space_on(part.space.mesh, 1) if problem.degree == 1 else plain.space, part.space)
        for plain, part in zip(equations.parts, rich.parts)
    ]


def carried(equations: Equations, flow: Flow, other: Equations, transfers: list[Interpolation]) -> Flow:
    """Put a flow into other equations, with their boundary data."""
    parameters, shift = (
        replace(other.parameters, time=flow.parameters.time),
        equations.offsets - other.offsets,
    )
    fluid, *solids = (
        Flow(part.constraints.impose(transfer(plain.state) + shift, parameters.time), parameters)
        for part, transfer, plain in zip(other.parts, transfers, flow.parts)
    )
    return replace(fluid, solid=next(iter(solids), None))


def on_another_mesh(start: Flow, other: Equations, transfer: Interpolation, observer: Observer) -> Enriched:
    """That mesh may be coarser, and its flow far from the start, so it gets the whole nonlinear solver."""
    guess = Iterate(
        other.coupled, start.state[:, other.coupled.layout.places_in(other.layout)], other.parameters.nu
    )
    outcome = solve_flow(other, Settings(rtol=_OTHER_MESH_RTOL), observer.without_steps(), resumed=guess)
    return Enriched(other, outcome, transfer, outcome.state - start.state, other.residual(start))


def enrich(equations: Equations, flow: Flow, observer: Observer) -> Enriched:
    rich, transfers = richer(equations)
    plan = plan_for(rich.coupled, Settings())
    check_resources(rich.comm, plan)
    observer.note(f"Estimating the errors, with {rich.unknowns:,} unknowns.")
    start, passive = carried(equations, flow, rich, transfers), PassiveScalars(rich)
    residual, attempts, steps = rich.residual(start), list[Attempt](), list[Step]()
    with LinearSolver(rich.coupled, plan, "estimate_", observer) as linear:

        def solve_coupled(guess: Array, _: float = 0.0) -> Array | None:
            rule = Rule(True, True, _is_resolved, lambda attempt: 1e-2 if attempt.updates else _RESOLVED)
            iteration = Iteration(linear, observer.without_steps(), _MAX_STEPS, "estimate_")
            attempts[:] = [iteration.run(Flow(guess, rich.parameters), rule)]
            steps.extend(iteration.steps)
            return attempts[0].state if attempts[0].converged else None

        if rich.contacts:
            settled = settle_contact(rich, passive, solve_coupled, start, _CONTACT_RTOL)
        else:
            solve_coupled(start.state[:, passive.places])
    if not rich.contacts:  # once the flow's solver has freed its memory
        settled = passive.try_completed(start, attempts[0].state)
    passive.destroy()
    solved = settled or start
    outcome = Outcome(solved, attempts[0].converged and settled is not None, steps, plan)
    return Enriched(rich, outcome, transfers[0], solved.state - start.state, residual)


def _is_resolved(attempt: Attempt) -> bool:
    return bool(attempt.updates) and attempt.error <= max(_RESOLVED * attempt.updates[0], _NEGLIGIBLE)
