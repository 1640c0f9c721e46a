"""Checking a problem's scalars against its boundaries, and finding their sizes."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pgradiv.definition.arguments import Arguments
from pgradiv.errors import InputError, find_name, require_positive, suggest, toml_key
from pgradiv.fem.space import Space
from pgradiv.parallel import extent_of, shared_errors
from pgradiv.problems.conditions import Axis, Condition, Outflow, Periodic, Slip, Wall
from pgradiv.problems.evaluation import evaluate_scalar, varies_in_time
from pgradiv.problems.problem import Problem
from pgradiv.problems.scalars import Entering, Extent, Flux, Scalar, ScalarCondition, Transfer, Value
from pgradiv.runtime import Array

_EARLY = 1e-3  # of what fluxes and sources could build up: the least size of a scalar that starts at 0
# The output's fields and columns, a probe's keys, and a boundary's.
TAKEN = {
    *(
        "velocity",
        "pressure",
        "pressure_raw",
        "vorticity",
        "streamfunction",
        "wall_shear_stress",
        "viscosity",
    ),
    *("error", "point", "distance", "time", "x", "y", "z", "u", "v", "w", "p"),
    *("type", "where", "flow_rate", "profile", "backflow", "with"),
}


def checked_scalars(
    scalars: Mapping[str, Scalar], conditions: Mapping[str, Condition], given: Arguments, dim: int
) -> dict[str, Scalar]:
    result: dict[str, Scalar] = {}
    for name, scalar in scalars.items():
        require_free_name(name, result)
        what = f"scalar.{name}"
        if not isinstance(scalar, Scalar):
            raise InputError(f"{what} must be a Scalar.")
        require_positive(f"{what}.diffusivity", scalar.diffusivity)
        if scalar.buoyancy is not None and (
            np.shape(scalar.buoyancy) != (dim,) or not np.isfinite(scalar.buoyancy).all()
        ):
            raise InputError(f"{what}.buoyancy needs {dim} numbers, one for each direction of the mesh.")
        boundaries = dict(_condition(key, name, c, conditions, given) for key, c in scalar.boundaries.items())
        data = {key: given.datum(getattr(scalar, key), f"{what}.{key}") for key in ("source", "initial")}
        result[name] = replace(scalar, boundaries=boundaries, **data)
    return result


def require_free_name(name: Any, others: Mapping[str, Any]) -> None:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"a scalar's name must be printable text, not {name!r}.")
    if name.strip().casefold() in TAKEN or find_name(name, others):
        raise InputError(
            f"scalar.{name}: that name is taken by a field, a key or another scalar. Choose another."
        )


def _condition(
    key: Any, scalar: str, condition: Any, conditions: Mapping[str, Condition], given: Arguments
) -> tuple[str, ScalarCondition]:
    name, what = find_name(str(key), conditions), f"boundary.{key}.{scalar}"
    if name is None:
        raise InputError(f"{what}: there is no boundary '{key}'. {suggest(str(key), conditions)}")
    if not isinstance(condition, ScalarCondition):
        raise InputError(f"{what} must be a Value, Flux, Transfer or Entering.")
    if isinstance(condition, Entering) and isinstance(conditions[name], Wall | Slip):
        raise InputError(f"{what}.entering: no fluid enters through a wall. Give it a value instead.")
    if isinstance(conditions[name], Periodic | Axis):
        raise InputError(f"{what}: a periodic boundary or an axis takes no condition. Leave it out.")
    data = {
        part.name: given.datum(getattr(condition, part.name), f"{what}.{part.name}")
        for part in fields(condition)
    }
    return name, replace(condition, **data)


def extent_for(problem: Problem, space: Space, name: str) -> Extent:
    """From its given values, and from what its fluxes and source would build up across the flow."""
    scalar, values, rises = problem.scalars[name], [np.zeros(0)], [np.zeros(1)]

    def sample(datum: Any, points: Array, what: str) -> list[Array]:
        times = problem.few_times(8) if varies_in_time(datum) else [0.0]
        return [evaluate_scalar(datum, points, what, time).ravel() for time in times]

    slowness = problem.length / scalar.diffusivity
    with shared_errors(space.comm):
        for key, condition in scalar.boundaries.items():
            for sides in space.sides(space.mesh.groups[key]):
                points, what = sides.cells.positions(), f"boundary.{key}.{name}"
                if isinstance(condition, Flux):
                    rises += [slowness * np.abs(flux) for flux in sample(condition.flux, points, what)]
                else:
                    # A transfer's is its ambient.
                    values += sample([*vars(condition).values()][-1], points, what)
                if (
                    isinstance(condition, Transfer)
                    and min(map(np.min, sample(condition.transfer, points, what))) < 0
                ):
                    raise InputError(f"{what}.transfer must be 0 or more, everywhere.")
        for points in (cells.positions() for cells in space.cells):
            sources = sample(scalar.source, points, f"scalar.{name}.source")
            rises += [
                slowness * problem.length / 8 * np.abs(source).max(initial=0, keepdims=True)
                for source in sources
            ]
            if problem.time is not None and (scalar.has_initial or not problem.starts_steady):
                values += sample(scalar.initial, points, f"scalar.{name}.initial")
    (low,), (high,) = extent_of(space.comm, np.concatenate(values)[:, None])
    rise = extent_of(space.comm, np.concatenate(rises)[:, None])[1, 0]
    given = (float(low), float(high)) if low <= high else None
    low, high = given or (0.0, 0.0)
    # A flow may carry off most of what would build up by diffusion alone, and a run may end long before that.
    building = 1.0 if problem.time is None else min(problem.time.horizon / (slowness * problem.length), 1.0)
    least_size = max(high - low, _EARLY * building * rise)
    return Extent((low + high) / 2, float(max(high - low, rise)), given, float(least_size))


def require_inflow_values(problem: Problem, inlets: list[str]) -> None:
    for name, scalar in problem.scalars.items():
        for inlet in (inlet for inlet in inlets if inlet not in scalar.boundaries):
            key = "entering" if isinstance(problem.conditions[inlet], Outflow) else "value"
            raise InputError(
                f"fluid enters through boundary.{inlet}, so it needs a value of {name}. "
                f"Add [boundary.{toml_key(inlet)}.{toml_key(name)}] with {key} = …"
            )


def require_determined(problem: Problem, space: Space) -> None:
    """Fluxes alone fix a steady scalar only up to a constant."""
    for name, scalar in problem.scalars.items() if problem.time is None or problem.starts_steady else ():
        if problem.time is not None and scalar.has_initial and not scalar.is_buoyant:
            continue  # it has no part in the steady start
        masks = [space.mesh.groups[key] for key, _ in scalar.conditions(Value | Transfer | Entering)]
        is_held = space.nodes_on(np.any([np.zeros(len(space.mesh.facets), dtype=bool), *masks], axis=0))
        if not space.pieces.sums(1.0 * is_held[: space.owned_count]).all():
            raise InputError(
                f"scalar.{name} needs a value or a transfer coefficient on some boundary of each piece "
                "of fluid: "
                "without one any constant could be added to it."
            )
