"""The state that a run in time starts from."""

from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.materials import zone_runs
from pgradiv.equations.system import Equations
from pgradiv.problem.evaluation import call, evaluate_scalar, evaluate_vector
from pgradiv.problem.scalars import is_given
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import SolverError
from pgradiv.runtime.parallel import shared_errors
from pgradiv.runtime.settings import Settings
from pgradiv.solvers.progress import Observer
from pgradiv.studies.bdf import Past
from pgradiv.studies.cycles import first_time
from pgradiv.studies.disturbance import waves
from pgradiv.studies.steady import solve_flow
from pgradiv.studies.windkessels import first_lumped

_KICK = 0.02  # of the flow's speed


def first_past(
    equations: Equations, settings: Settings, observer: Observer, guess: Flow | None = None
) -> Past:
    """The guess, or else rest, the problem's expressions or the steady flow for its data at t = 0. A scalar
    that is given an `initial` always starts from that."""
    problem, layout, space = equations.problem, equations.layout, equations.space
    assert problem.time is not None
    states = [np.zeros((part.space.owned_count, layout.size)) for part in equations.parts]
    is_steady = problem.is_frozen or (problem.starts_steady and guess is None)
    known = (
        list(problem.scalars)
        if guess is not None
        else list(filter(problem.starts_in_balance, problem.scalars))
    )
    if guess is not None:
        for state, part in zip(states, guess.parts):
            state[:] = part.state
        for name in (name for name, scalar in problem.scalars.items() if scalar.has_initial):
            observer.note(f"The scalar {name} starts from its own `initial`, and not from the other run.")
    if is_steady:
        _solve_steady(equations, settings, observer, states, guess is not None)
    elif guess is None and not isinstance(problem.time.initial, str):
        with shared_errors(space.comm):
            points = space.coordinates[: space.owned_count].T
            velocity = evaluate_vector(problem.time.initial, points, "time.initial", 0, layout.components)
        states[0][:, layout.velocity] = velocity.T
    if problem.time.averages_until_settled and not problem.is_frozen:
        # An unstable steady flow, or a symmetric one, would otherwise seem to have settled already.
        states[0][:, layout.velocity] += _KICK * problem.speed * waves(equations)[:, layout.velocity]
    frozen = states[0].copy() if problem.is_frozen and problem.acting_scalars else None
    for name in problem.scalars:
        # Another run may have had no solids, or none that the scalar entered.
        _set_initial(
            equations, name, states, [name in known, name in known and (guess is None or bool(guess.solid))]
        )
    start = first_time(problem) if guess is None else 0.0
    state, *solids = (part.constraints.impose(state, start) for part, state in zip(equations.parts, states))
    inherited = {} if guess is None else guess.lumped_anchor
    lumped = first_lumped(
        equations, state if frozen is None else frozen, start, guess is None and not is_steady, inherited
    )
    return Past([start], [state], [lumped], solids, frozen)


def _solve_steady(
    equations: Equations, settings: Settings, observer: Observer, states: list[Array], is_guess: bool
) -> None:
    """Into `states`. Beside a guess, only the scalars that act on the flow are solved for."""
    problem = equations.problem
    names = problem.acting_scalars if is_guess else list(filter(problem.starts_in_balance, problem.scalars))
    names = [
        name
        for group in problem.reacting_groups(list(problem.scalars))
        if set(group) & set(names)
        for name in group
    ]
    scalars = {name: scalar for name, scalar in problem.scalars.items() if name in names}
    is_whole = len(scalars) == len(problem.scalars)
    steady = equations if is_whole else Equations(replace(problem, scalars=scalars), equations.space)
    places = steady.layout.places_in(equations.layout)
    outcome = solve_flow(
        steady, settings, observer.without_steps(), states[0][:, places] if is_guess else None
    )
    if not outcome.converged:
        remedy = "Leave out time.flow" if problem.is_frozen else 'Start from rest, with initial = "rest"'
        raise SolverError(f"the steady flow to start from did not converge. {remedy}.")
    for state, part in zip(states, outcome.flow.parts):
        state[:, places] = part.state


def _set_initial(equations: Equations, name: str, states: list[Array], is_known: list[bool]) -> None:
    """Where a part's values are known already, only an `initial` that is given replaces them.

    A node between zones gets their mean by capacity, which keeps the heat that they hold.
    """
    problem, field = equations.problem, equations.layout.scalars[name]
    parts = equations.parts if problem.is_conjugate(name) else [equations]
    sums = [_weighted_initial(part, name, known) for part, known in zip(parts, is_known)]
    if len(parts) > 1:
        sums = equations.junction_of(2).spread(equations.junction_of(2).summed(sums))
    for state, (amounts, weights) in zip(states, (part.T for part in sums)):
        is_set = weights > 0
        state[is_set, field] = amounts[is_set] / weights[is_set]


def _weighted_initial(equations: Equations, name: str, only_given: bool) -> Array:
    """(owned node, 2): the sums over its cells of the weight times the value, and of the weight."""
    problem, space = equations.problem, equations.space
    initials, capacities = (dict(problem.material_data(name, key)) for key in ("initial", "capacity"))
    offsets = {key: extent.offset for key, extent in problem.derived.extents.items()}
    sums = np.zeros((space.local_count, 2))
    with shared_errors(space.comm):
        for zone, _, _, cells in zone_runs(space, initials | capacities):
            initial, capacity = (data.get(zone, data.get(None)) for data in (initials, capacities))
            if initial is not None and (is_given(initial) or not only_given):
                points, owner = (
                    cells.node_positions(),
                    f"zone.{zone}." if zone in initials and zone else "scalar.",
                )
                values = evaluate_scalar(initial, points, f"{owner}{name}.initial") - offsets[name]
                weights = call(capacity, points, 0.0, offsets) * cells.integrals(1.0)[:, None] + 0 * values
                cells.add_at_nodes(sums, np.array([weights * values, weights]))
    return space.halo.reduce(sums)
