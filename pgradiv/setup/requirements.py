"""Refusing a problem that cannot be solved or reported on, before any solve."""

from collections.abc import Iterator, Mapping

import numpy as np

from pgradiv.equations.boundary.velocities import free_nodes_on
from pgradiv.fem.interpolation import at_shared_points
from pgradiv.fem.space import Space
from pgradiv.mesh.base import Mesh
from pgradiv.mesh.remarks import part_warnings
from pgradiv.problem.conditions import LUMPED_KEYS, Outflow, Windkessel
from pgradiv.problem.evaluation import varies_in_time
from pgradiv.problem.problem import Problem, Report, Time
from pgradiv.runtime.errors import InputError, format_point, require_positive
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import ROUNDING, Array

_MAX_SAMPLES = 100_000
_MAX_STEPS = 1e9


def check_report(report: Report, *spaces: Space) -> None:
    """Check the report against the fluid's space, and any solids'."""
    dim = spaces[0].dim
    if report.separation and dim != 2:
        raise InputError("report.separation is for 2D flows only. Leave it out.")
    if report.origin is not None and np.shape(report.origin) not in ((dim,), (3,)):
        raise InputError(f"report.origin needs {dim} coordinates, as the mesh has.")
    if any(np.shape(point) != (dim,) for point in report.probes):
        raise InputError(f"report.probes: each point needs {dim} coordinates, as the mesh has.")
    corners = np.vstack([space.mesh.bounds for space in spaces])
    span = " to ".join(map(format_point, (corners.min(axis=0), corners.max(axis=0))))

    def are_inside(points: Array) -> Array:
        return np.any([_are_inside(space, points) for space in spaces], axis=0)

    for point, is_inside in zip(report.probes, are_inside(np.reshape(report.probes, (-1, dim)))):
        if not is_inside:
            raise InputError(
                f"report.probes: {format_point(point)} is outside the domain, which spans {span}. "
                "Move it into the flow."
            )
    for name, line in report.lines.items():
        if {np.shape(line.start), np.shape(line.end)} != {(dim,)} or not 2 <= line.points <= _MAX_SAMPLES:
            raise InputError(
                f"report.lines.{name} needs ends of {dim} coordinates, and 2 to {_MAX_SAMPLES} points."
            )
        if not are_inside(line.coordinates()).any():
            raise InputError(
                f"report.lines.{name} lies outside the domain, which spans {span}. Move it into the flow."
            )


def check_time(time: Time) -> None:
    if time.averages_until_settled and not (time.average_from or 0) > 0:
        raise InputError("time.end is missing. Add it, or a period, or an average_from that is above 0.")
    for key in ("end", "step", "write_every", "tolerance", "period", "settled"):
        if (value := getattr(time, key)) is not None and not 0 < value < 1e100:
            raise InputError(f"time.{key} must be a positive, finite number, not {value}.")
    for key in ("step", "write_every", "period"):
        if time.horizon / (getattr(time, key) or time.horizon) > _MAX_STEPS:
            raise InputError(f"time.{key} is under a billionth of time.end. Make it larger.")
    if time.settled is not None and time.period is None and time.end is not None:
        raise InputError("time.settled tells when to stop, so it needs a period, or else no end.")
    if time.period is not None and time.horizon < (1 - ROUNDING) * time.period:
        raise InputError("time.end is within the first period. Make it later, or leave it out.")
    if time.average_from is not None and (time.period or not 0 <= time.average_from < time.horizon):
        raise InputError("time.average_from must lie between 0 and the end, in a run without a period.")
    if isinstance(time.initial, str) and time.initial not in ("rest", "steady"):
        raise InputError(
            f'time.initial must be "rest", "steady" or a list of components, not \'{time.initial}\'.'
        )
    if time.flow not in (None, "frozen"):
        raise InputError(f"time.flow must be \"frozen\", or be left out, not '{time.flow}'.")


def check_frozen(problem: Problem) -> None:
    if problem.time is None or not problem.is_frozen:
        return
    if not problem.scalars:
        raise InputError("in a frozen flow only the scalars are stepped, and there is none. Add one.")
    data = [problem.force, *(part for c in problem.conditions.values() for part in vars(c).values())]
    if varies_in_time(data) or not isinstance(problem.time.initial, str):
        raise InputError(
            "a frozen flow is the steady one, so it takes no initial velocity, and no velocity, flow rate, "
            "pressure or force that depends on t."
        )


def check_outflow(outflow: Outflow, what: str) -> None:
    if outflow.level not in (None, "mean"):
        raise InputError(f"{what}.level must be \"mean\", or be left out, not '{outflow.level}'.")
    if sum(getattr(outflow, key) is not None for key in LUMPED_KEYS) > 1:
        raise InputError(f"{what} has more than one of {', '.join(LUMPED_KEYS)}. Keep one.")
    numbers = {"resistance": outflow.resistance or 0}
    if outflow.windkessel is not None:
        if not isinstance(outflow.windkessel, Windkessel):
            raise InputError(f"{what}.windkessel must be a Windkessel.")
        numbers = {f"windkessel.{key}": value for key, value in vars(outflow.windkessel).items()}
        require_positive(f"{what}.windkessel.distal", outflow.windkessel.distal)
    for key, value in numbers.items():
        if not 0 <= value < 1e100:
            raise InputError(f"{what}.{key} must be a finite number, 0 or more, not {value}.")
    if outflow.share is not None and not 0 < outflow.share < 1:
        raise InputError(f"{what}.share must lie between 0 and 1, not {outflow.share}.")


def check_shares(problem: Problem, space: Space) -> None:
    outlets = {n: c for n, c in problem.boundaries(Outflow) if n not in problem.derived.pressure_inlets}
    shares = [outflow.share for outflow in outlets.values() if outflow.share is not None]
    if shares and (len(shares) == len(outlets) or sum(shares) >= 1):
        raise InputError(
            f"the outlets' shares add up to {sum(shares):.6g}. Leave one outlet without a share, "
            "and leave it some of the flow."
        )
    if shares and len(space.pieces) > 1:
        raise InputError("an outlet's share needs a fluid in one piece. Give it a flow_rate or a resistance.")


def check_outflow_nodes(problem: Problem, space: Space) -> None:
    """Nothing could leave through an outflow whose nodes all have a given velocity, nor would it hold its
    pressure."""
    for name, _ in problem.boundaries(Outflow):
        if not global_sum(space.comm, free_nodes_on(problem, space, space.mesh.groups[name]).sum()):
            raise InputError(
                f"boundary.{name} has no node of its own to carry its flow. "
                f"Use a finer mesh{', or degree 2' * (space.degree == 1)}."
            )


def notes_on_strays(stray_facets: Mapping[str, Array], space: Space) -> Iterator[str]:
    """Tell of facets with a condition that are no cell's side.

    Within the flow, the condition would be lost.
    """
    for name, centres in stray_facets.items():
        if (is_inside := _are_inside(space, centres)).any():
            raise InputError(
                f"boundary.{name} has a facet at {format_point(centres[is_inside][0])} that is in the "
                "flow, but is no side of its cells. Embed it in the mesh (in Gmsh: Curve{…} In Surface{…}), "
                "or take it out."
            )
        yield f"{len(centres):,} facets of '{name}' lie outside the fluid, and play no part."


def _are_inside(space: Space, points: Array) -> Array:
    if len(points) == 0:
        return np.zeros(0, dtype=bool)
    return ~np.isnan(at_shared_points(space, points.astype(float), np.zeros(space.owned_count)))


def warnings_on_parts(problem: Problem, whole: Mesh) -> list[str]:
    """Warn if fluid passes a face that makes the shape look like a solid part.

    `whole` has the file's groups.
    """
    pierced = whole.traits.remarks.pierced
    if not pierced or problem.solid_mesh is not None:
        return []
    is_open = np.any(
        [
            np.zeros(len(whole.facets)),
            *(problem.mesh.groups[n] for n, c in problem.conditions.items() if c.is_open),
        ],
        axis=0,
    )
    return part_warnings(
        whole, [n for n in pierced if global_sum(whole.comm, int((whole.groups[n] & is_open).sum()))]
    )
