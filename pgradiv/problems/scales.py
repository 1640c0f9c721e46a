"""A flow's own speed and length, which make γ and the tolerances independent of the units."""

import numpy as np

from pgradiv.fem.space import Space
from pgradiv.parallel import global_max, shared_errors
from pgradiv.problems.conditions import Periodic
from pgradiv.problems.data import evaluate_vector
from pgradiv.problems.hydrostatics import Hydrostatics, load_varies
from pgradiv.problems.problem import Problem
from pgradiv.problems.velocities import GivenVelocities


def typical_length(problem: Problem, space: Space) -> float:
    """Twice the volume over the surface, which is a channel's height, or a smaller obstacle's width."""
    surface = space.area(~problem.facets_with(Periodic, space.mesh))
    periods = [np.linalg.norm(seam.shift) for seam in space.mesh.traits.seams]
    height = 2 * space.volume / surface if surface else min(periods)
    return float(min(height, space.mesh.traits.obstacle_size))


def typical_speed(problem: Problem, space: Space) -> float:
    """The largest given speed or, without one, what the force and the pressure differences would drive."""
    comm, length, nu = space.comm, problem.length, problem.viscosity
    velocities = GivenVelocities(problem, space)
    times = problem.sample_times if velocities.varies else [0.0]
    given = max(global_max(comm, np.linalg.norm(velocities.nodal(time), axis=1)) for time in times)
    if problem.time is not None and not isinstance(problem.time.initial, str):
        with shared_errors(comm):
            start = evaluate_vector(
                problem.time.initial, space.coordinates.T, "time.initial", 0, problem.layout.components
            )
        given = max(given, global_max(comm, np.linalg.norm(start, axis=0)))
    if given > 0:
        return given
    size = np.ptp(space.mesh.bounds, axis=0).max()
    push = max(
        _push(problem, space, t, size) for t in (problem.sample_times[:12] if load_varies(problem) else [0.0])
    )
    # Viscosity limits the speed as in a channel, and inertia as in a free fall.
    return float(min(push * length**2 / (8 * nu), np.sqrt(2 * push * size))) or nu / length


def _push(problem: Problem, space: Space, time: float, size: float) -> float:
    """The force per unit mass that no pressure balances."""
    known = Hydrostatics(problem, space, time)
    force = max((np.linalg.norm(force, axis=0).max(initial=0) for force in known.forces), default=0)
    drop = max((excess.max() for _, excess in known.outflows), default=0)
    return global_max(space.comm, np.array(force)) + global_max(space.comm, np.array(drop)) / size
