"""A flow's own speed and length, which make γ and the tolerances independent of the units."""

import numpy as np

from pgradiv.fem.space import Space
from pgradiv.parallel import extent_of, global_max, global_sum, shared_errors
from pgradiv.problems.problem import Outflow, Problem, evaluate_scalar, evaluate_vector, given_velocities


def typical_length(space: Space) -> float:
    """Twice the volume over the surface, which is a channel's height, or a smaller obstacle's width."""
    everywhere = np.ones(len(space.mesh.facets), dtype=bool)
    surface = global_sum(space.comm, sum(sides.cells.dx.sum() for sides in space.sides(everywhere)))
    return float(min(2 * space.volume / surface, space.mesh.obstacle_size))


def typical_speed(problem: Problem, space: Space) -> float:
    """The largest given speed or, without one, what the force and the pressure differences would drive."""
    comm, length, nu = space.comm, problem.length, problem.viscosity
    given = global_max(comm, np.linalg.norm(given_velocities(problem, space)[1], axis=1))
    if given > 0:
        return given
    forces, pressures = [np.zeros(0)], [np.zeros(0)]
    with shared_errors(comm):
        for cells in space.cells if problem.force is not None else ():
            assert problem.force is not None
            force = evaluate_vector(problem.force, cells.positions(), "force")
            forces.append(np.linalg.norm(force, axis=0).ravel())
        for name, condition in problem.conditions.items():
            if isinstance(condition, Outflow):
                for sides in space.sides(space.mesh.groups[name]):
                    points = sides.cells.positions()
                    pressures.append(
                        evaluate_scalar(condition.pressure, points, f"boundary.{name}.pressure").ravel()
                    )
    (low,), (high,) = extent_of(comm, np.concatenate(pressures)[:, None])
    size = np.ptp(space.mesh.bounds, axis=0).max()
    push = global_max(comm, np.concatenate(forces)) + max(high - low, 0) / problem.density / size
    # Viscosity limits the speed as in a channel, and inertia as in a free fall.
    return float(min(push * length**2 / (8 * nu), np.sqrt(2 * push * size))) or nu / length
