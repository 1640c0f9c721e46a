"""Checking a problem's scalars, and their conditions against its boundaries."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pgradiv.equations.materials import facets_of
from pgradiv.problem.conditions import Axis, Condition, Outflow, Periodic, Slip, Wall
from pgradiv.problem.keys import KEYS
from pgradiv.problem.problem import Problem
from pgradiv.problem.scalars import Entering, Flux, Scalar, ScalarCondition
from pgradiv.runtime.errors import InputError, find_name, require_positive, suggest, toml_key
from pgradiv.runtime.parallel import global_sum
from pgradiv.setup.arguments import Arguments

# The output's fields and columns, a probe's keys, and a boundary's.
TAKEN = {"pressure_raw", "vorticity", "streamfunction", "wall_shear_stress", "viscosity", "error", "point"}
TAKEN |= {"distance", "time", *"xyzuvwp"} | {
    name for name, key in KEYS["boundary.NAME"].items() if key.is_reserved
}


def checked_scalars(scalars: Mapping[str, Scalar], given: Arguments, dim: int) -> dict[str, Scalar]:
    """Check all of the scalars but their conditions."""
    result: dict[str, Scalar] = {}
    for name, scalar in scalars.items():
        require_free_name(name, result)
        what = f"scalar.{name}"
        if not isinstance(scalar, Scalar):
            raise InputError(f"{what} must be a Scalar.")
        if (scalar.diffusivity is None) == (scalar.conductivity is None):
            raise InputError(f"{what} needs either a diffusivity, or a conductivity and a capacity.")
        if (scalar.capacity is None) != (scalar.conductivity is None):
            raise InputError(f"{what}: a conductivity and a capacity go together, in place of a diffusivity.")
        if scalar.capacity is not None:
            require_positive(f"{what}.capacity", scalar.capacity)
        if scalar.buoyancy is not None and (
            np.shape(scalar.buoyancy) != (dim,) or not np.isfinite(scalar.buoyancy).all()
        ):
            raise InputError(f"{what}.buoyancy needs {dim} numbers, one for each direction of the mesh.")
        key = scalar.conduction_key
        result[name] = replace(
            scalar,
            source=given.datum(scalar.source, f"{what}.source", of_fields=True),
            initial=given.datum(scalar.initial, f"{what}.initial"),
            **{key: given.coefficient(scalar.conduction, f"{what}.{key}")},
        )
    return result


def with_scalars(
    problem: Problem, scalars: Mapping[str, Scalar], conditions: Mapping[str, Condition], given: Arguments
) -> Problem:
    """Give the problem these scalars, and check their conditions."""
    checked = {}
    for name, scalar in scalars.items():
        boundaries = dict(_condition(key, name, c, conditions, given) for key, c in scalar.boundaries.items())
        checked[name] = replace(scalar, boundaries=boundaries)
    problem = replace(problem, scalars=checked)
    if problem.zones and find_name("zone", checked):
        raise InputError("scalar.zone: the zones' own field has that name. Choose another.")
    for name, scalar in checked.items():
        if "w" in problem.dependencies(name) and problem.layout.components < 3:
            raise InputError(f"scalar.{name} depends on w, but the flow has only u and v.")
        for key in (key for key in problem.derived.solid_faces if key in scalar.boundaries):
            assert problem.solid_mesh is not None
            if not global_sum(
                problem.mesh.comm, int(facets_of(problem, problem.solid_mesh, name, key).sum())
            ):
                raise InputError(
                    f"boundary.{key} lies on a solid that {name} does not enter. Give that zone its "
                    f"{scalar.conduction_key}."
                )
    return problem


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
        part.name: given.datum(
            getattr(condition, part.name), f"{what}.{part.name}", of_fields=isinstance(condition, Flux)
        )
        for part in fields(condition)
    }
    return name, replace(condition, **data)


def require_inflow_values(problem: Problem, inlets: list[str]) -> None:
    for name, scalar in problem.scalars.items():
        for inlet in (inlet for inlet in inlets if inlet not in scalar.boundaries):
            key = "entering" if isinstance(problem.conditions[inlet], Outflow) else "value"
            raise InputError(
                f"fluid enters through boundary.{inlet}, so it needs a value of {name}. "
                f"Add [boundary.{toml_key(inlet)}.{toml_key(name)}] with {key} = …"
            )


def unused_references(problem: Problem) -> list[str]:
    return [
        f"nothing uses scalar.{name}.reference, as that scalar has no buoyancy."
        for name, scalar in problem.scalars.items()
        if scalar.reference and scalar.buoyancy is None
    ]
