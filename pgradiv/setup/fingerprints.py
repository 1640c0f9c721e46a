"""Fingerprints of what a problem's identity cannot spell out.

That is what its Python functions return, and which facets and cells its boundaries and zones have. A
fingerprint is a weighted sum of values over the mesh, with the sum of their sizes. It is the same on any
number of ranks, but for rounding.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from pgradiv.equations.materials import VELOCITY_NAMES, zone_runs
from pgradiv.fem.space import space_on
from pgradiv.problem.conditions import FlowRate, Periodic
from pgradiv.problem.evaluation import call, fields_of, varies_in_time
from pgradiv.problem.expressions import Expression
from pgradiv.problem.problem import GOLDEN_RATIO, Problem
from pgradiv.problem.rheology import CarreauYasuda, PowerLaw
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import Layout
from pgradiv.runtime.parallel import extent_of, global_sum, shared_errors

Ranges = Mapping[str, list[float]]  # the least and the greatest value of each field that a function may take
_SAME = 1e-10  # of the sum of the sizes
_TIMES_OF_RATES, _TIMES_ON_BOUNDARIES, _TIMES_IN_CELLS = 500, 50, 8
_SHEAR_RATES = 200
_WAVE = np.array([37.1, 23.7, 29.3])  # the weights' wave numbers, over the mesh's size


def ranges_in(problem: Problem, layout: Layout, states: list[Array]) -> Ranges:
    """Find the ranges that a run has met, from its states with the scalars' real values."""
    low, high = extent_of(problem.mesh.comm, np.vstack(states)).clip(-1e100, 1e100)
    places = dict(zip(VELOCITY_NAMES, range(layout.components))) | layout.scalars
    ranges = {name: [float(low[field]), float(high[field])] for name, field in places.items()}
    offsets = {name: [extent.offset] * 2 for name, extent in problem.derived.extents.items()}
    return (
        offsets | ranges | {"shear rate": [factor * problem.speed / problem.length for factor in (1e-2, 1e3)]}
    )


def fingerprints(problem: Problem, until: float, ranges: Ranges) -> dict[str, list[float]]:
    """Return them by the key of each datum, for the times from 0 to `until`."""
    if problem.origin.is_built_in:
        return {}
    comm, size, sums = problem.mesh.comm, problem.mesh.size, {}
    functions = list(_functions(problem, ranges["shear rate"]))
    with shared_errors(comm):
        for key, points in _places(problem):
            sums[key] = [_weights(points, size).sum(), points.shape[1]]
        for key, function, points, count in functions:
            shares = np.arange(count) * GOLDEN_RATIO % 1 if varies_in_time(function) and until else np.ones(1)
            total = sums.setdefault(key, [0.0, 0.0])
            for share in shares if points.shape[1] else ():
                spread = {
                    name: np.interp(_weights(points, size, index + 1), [1, 3], ranges.get(name, [0, 0]))
                    for index, name in enumerate(fields_of(function))
                }
                values = _flattened(call(function, points, until * (1 - share), spread), points.shape[1])
                weights = np.array([_weights(points, size, 7 * share + row) for row in range(len(values))])
                total[:] = total[0] + (weights * values).sum(), total[1] + np.abs(values).sum()
    return dict(zip(sums, global_sum(comm, np.array([*sums.values()], dtype=float)).tolist()))


def changed_fingerprints(there: Mapping[str, list[float]], here: Mapping[str, list[float]]) -> list[str]:
    return [
        key
        for key in here
        if key in there
        and np.abs(np.subtract(there[key], here[key])).max() > _SAME * max(there[key][1], here[key][1])
    ]


def has_functions(problem: Problem) -> bool:
    return not problem.origin.is_built_in and any(_functions(problem, [1.0, 1.0]))


def _places(problem: Problem) -> Iterator[tuple[str, Array]]:
    """Yield the centres of each boundary's facets and of each zone's cells, as (direction, point)."""
    for name in (*problem.conditions, *problem.derived.solid_faces):
        centres = [mesh.facet_centres()[mesh.groups[name]] for mesh in problem.meshes]
        yield f"the place of boundary.{name}", np.concatenate(centres).T
    for name, zone in problem.zones.items():
        mesh = problem.meshes[zone.solid]
        centres = [block.centres[chosen] for block, chosen in zip(mesh.blocks, mesh.cells_in(name))]
        yield f"the place of zone.{name}", np.concatenate(centres).T


def _functions(problem: Problem, shear_rates: list[float]) -> Iterator[tuple[str, Any, Array, int]]:
    """Yield each Python function with its key, this rank's points, and its number of sample times."""
    is_root = problem.mesh.comm.rank == 0
    for key, boundary, datum in _boundary_data(problem):
        for label, function in _in_python(key, datum):
            if boundary is None:
                yield label, function, np.zeros((0, int(is_root))), _TIMES_OF_RATES
                continue
            spaces = (space_on(mesh, problem.degree) for mesh in problem.meshes)
            runs = (sides.cells for space in spaces for sides in space.sides(space.mesh.groups[boundary]))
            yield label, function, _points_of(problem, runs), _TIMES_ON_BOUNDARIES
    for key, zone, datum in _volume_data(problem):
        for label, function in _in_python(key, datum):
            space = space_on(problem.meshes[zone is not None and problem.zones[zone].solid], problem.degree)
            runs = (cells for _, _, _, cells in zone_runs(space, {zone: None}))
            yield label, function, _points_of(problem, runs), _TIMES_IN_CELLS
    if problem.thinning is not None and not isinstance(problem.thinning.law, PowerLaw | CarreauYasuda):
        for label, function in _in_python("viscosity", problem.thinning.law):
            yield label, function, np.geomspace(*shear_rates, _SHEAR_RATES * is_root)[None], 1


def _boundary_data(problem: Problem) -> Iterator[tuple[str, str | None, Any]]:
    """Yield each datum's key, its boundary and itself. A flow rate has no place, and so no boundary."""
    for name, condition in problem.conditions.items():
        place = None if isinstance(condition, FlowRate | Periodic) else name
        for part in (part.name for part in fields(condition) if part.name != "where"):
            yield f"boundary.{name}", place, getattr(condition, part)
    for scalar, given in problem.scalars.items():
        for name, held in given.boundaries.items():
            yield from ((f"boundary.{name}.{scalar}.{key}", name, x) for key, x in vars(held).items())


def _volume_data(problem: Problem) -> Iterator[tuple[str, str | None, Any]]:
    """Yield each datum's key, its zone and itself."""
    yield from ((key, None, getattr(problem, key)) for key in ("force", "drag", "inertial_drag"))
    yield "time.initial", None, problem.time and problem.time.initial
    for name, scalar in problem.scalars.items():
        yield from ((f"scalar.{name}.{key}", None, datum) for key, datum in vars(scalar).items())
    for name, zone in problem.zones.items():
        yield from ((f"zone.{name}.{key}", name, getattr(zone, key)) for key in ("drag", "inertial_drag"))
        for field, material in zone.scalars.items():
            yield from ((f"zone.{name}.{field}.{key}", name, x) for key, x in vars(material).items())


def _in_python(key: str, datum: Any) -> Iterator[tuple[str, Any]]:
    """Yield the Python functions in a datum, which may be a list of components."""
    if isinstance(datum, list | tuple):
        for index, part in enumerate(datum):
            yield from _in_python(f"{key}[{index}]", part)
    elif callable(datum) and not isinstance(datum, Expression):
        yield key, datum


def _points_of(problem: Problem, runs: Any) -> Array:
    dim = problem.mesh.dim
    return np.hstack([np.zeros((dim, 0)), *(cells.positions().reshape(dim, -1) for cells in runs)])


def _weights(points: Array, size: float, phase: float = 0.0) -> Array:
    """Return smooth weights between 1 and 3, which no symmetry of the mesh leaves alike."""
    return 2 + np.sin(_WAVE[: len(points)] @ points / size + 1 + 2.4 * phase)


def _flattened(values: Any, count: int) -> Array:
    """Return (component, point). The run itself reports values that are not finite, where they count."""
    parts = values if isinstance(values, list | tuple) or np.ndim(values) > 1 else [values]
    rows = np.array([np.broadcast_to(part, count) for part in parts], dtype=float)
    return np.nan_to_num(rows, posinf=0, neginf=0)
