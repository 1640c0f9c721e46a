"""Refusing a problem that cannot be solved or reported on, before any solve."""

import numpy as np

from pgradiv.errors import InputError, format_point
from pgradiv.fem.interpolation import at_points
from pgradiv.fem.space import Space
from pgradiv.parallel import global_max, global_sum, shared_errors
from pgradiv.problems.problem import FLAT, Problem, Slip, Velocity, evaluate_vector, normal_products

_MOST_SAMPLES = 100_000
_CORNER = np.tan(np.radians(40) / 2) ** 2  # planes of one slip boundary meet at 40° or more


def check(problem: Problem, space: Space) -> None:
    _check_slip(problem, space)
    _check_report(problem, space)
    if problem.is_enclosed:
        _check_balance(problem, space)


def _check_slip(problem: Problem, space: Space) -> None:
    for name, condition in problem.conditions.items():
        if isinstance(condition, Slip):
            chosen = space.mesh.groups[name]
            # The eigenvalues at a node tell how far apart the normals round it are.
            strengths = np.linalg.eigvalsh(normal_products(space, chosen)[space.nodes_on(chosen)])
            spread = strengths[:, :-1] / strengths[:, -1:]
            if global_max(space.comm, (spread > FLAT) & (spread < _CORNER)):
                raise InputError(
                    f"boundary.{name} is curved, and slip needs a flat boundary. "
                    "Make it a wall, or give each of its planes a boundary of its own."
                )


def _check_report(problem: Problem, space: Space) -> None:
    report, dim = problem.report, space.dim
    if report.separation and dim != 2:
        raise InputError("report.separation is for 2D flows only. Leave it out.")
    for point in report.probes:
        if np.shape(point) != (dim,):
            raise InputError(f"report.probes: each point needs {dim} coordinates, as the mesh has.")
    span = " to ".join(map(format_point, space.mesh.bounds))
    found = (
        at_points(space, np.reshape(report.probes, (-1, dim)).astype(float)).found
        if len(report.probes)
        else []
    )
    for point, is_inside in zip(report.probes, found):
        if not is_inside:
            raise InputError(
                f"report.probes: {format_point(point)} is outside the domain, which spans {span}. "
                "Move it into the flow."
            )
    for name, line in report.lines.items():
        if (
            np.shape(line.start) != (dim,)
            or np.shape(line.end) != (dim,)
            or not 2 <= line.points <= _MOST_SAMPLES
        ):
            raise InputError(
                f"report.lines.{name} needs ends of {dim} coordinates, and 2 to {_MOST_SAMPLES} points."
            )
        if not at_points(space, line.coordinates()).found.any():
            raise InputError(
                f"report.lines.{name} lies outside the domain, which spans {span}. Move it into the flow."
            )


def _check_balance(problem: Problem, space: Space) -> None:
    totals = np.zeros(3)
    with shared_errors(space.comm):
        for name, condition in problem.conditions.items():
            if not isinstance(condition, Velocity):
                continue
            for sides in space.sides(space.mesh.groups[name]):
                given = evaluate_vector(condition.value, sides.cells.positions(), f"boundary.{name}.velocity")
                flux = (given * sides.normal).sum(axis=0) * sides.cells.dx
                totals += [-flux.clip(max=0).sum(), flux.clip(min=0).sum(), sides.cells.dx.sum()]
    entering, leaving, area = global_sum(space.comm, totals)
    if abs(entering - leaving) > 0.01 * max(entering, leaving) + 1e-4 * problem.speed * area:
        raise InputError(
            f"boundary: the domain is closed but has a net {'inflow' if entering > leaving else 'outflow'}: "
            f"{entering:.4g} enters and {leaving:.4g} leaves. "
            'Give one boundary type = "outflow", or balance the velocities.'
        )
