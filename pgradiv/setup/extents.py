"""The scalars' sizes, from their data."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pgradiv.equations.materials import facets_of, zone_runs
from pgradiv.fem.cells import Cells
from pgradiv.fem.space import space_on
from pgradiv.problem.evaluation import call, evaluate_scalar, fields_of, varies_in_time
from pgradiv.problem.problem import Problem
from pgradiv.problem.scalars import Extent, Flux, Transfer, is_given
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import extent_of, global_sum, shared_errors

_EARLY = 1e-3  # of what fluxes and sources could build up: the least size of a scalar that starts at 0
Range = tuple[float, float] | None


class _Placed(NamedTuple):
    """A datum, and a run of the cells or facets where it holds."""

    kind: str  # "value", "flux" or "transfer" on facets, and "source", "initial" or "conduction" in cells
    key: str
    datum: Any
    cells: Cells
    is_solid: bool


def with_extents(problem: Problem) -> Problem:
    data = {name: list(_data_of(problem, name)) for name in problem.scalars}
    ranges = {name: _range(problem, own) for name, own in data.items()}
    middles = {name: sum(given or ()) / 2 for name, given in ranges.items()}
    extents = {name: _extent(problem, name, own, ranges[name], middles) for name, own in data.items()}
    for name, extent in extents.items():  # a reaction's product is about as large as what it is made of
        sizes = [extents[other].size for other in problem.dependencies(name) if other in extents]
        extents[name] = replace(extent, size=extent.size or min(filter(None, sizes), default=0.0))
    reacting = set().union(*map(problem.dependencies, problem.scalars))
    positive = [
        name for name in data if name in reacting and _stays_positive(problem, name, data[name], ranges)
    ]
    for name, own in data.items():
        low, high = _bounds(problem, own, ranges[name])
        extents[name] = replace(extents[name], bounds=(max(low, 0) if name in positive else low, high))
    return problem.with_derived(extents=extents, positive_scalars=tuple(positive))


def _data_of(problem: Problem, name: str) -> Iterator[_Placed]:
    scalar = problem.scalars[name]
    for is_solid, mesh in zip((False, True), problem.meshes):
        space = space_on(mesh, problem.degree)
        for key, condition in scalar.boundaries.items():
            what, datum = f"boundary.{key}.{name}", [*vars(condition).values()][-1]  # a transfer's ambient
            for sides in space.sides(facets_of(problem, mesh, name, key)):
                yield _Placed(
                    "flux" if isinstance(condition, Flux) else "value", what, datum, sides.cells, is_solid
                )
                if isinstance(condition, Transfer):
                    yield _Placed("transfer", what, condition.transfer, sides.cells, is_solid)
        for kind in ("source", "initial", "conduction"):
            by_zone = dict(problem.material_data(name, kind, is_solid))
            for zone, _, _, cells in zone_runs(space, by_zone):
                owner = f"scalar.{name}" if zone is None else f"zone.{zone}.{name}"
                key = scalar.conduction_key if kind == "conduction" else kind
                yield _Placed(kind, f"{owner}.{key}", by_zone[zone], cells, is_solid)


def _samples(problem: Problem, part: _Placed, fields: Mapping[str, float] | None = None) -> Array:
    """Sample a datum as (time, cell, point)."""
    points = part.cells.positions()
    times = problem.few_times(8) if varies_in_time(part.datum) else [0.0]
    if fields_of(part.datum) and points.size:
        return np.array([call(part.datum, points, time, fields) + 0 * points[0] for time in times])
    return np.array([evaluate_scalar(part.datum, points, part.key, time) for time in times])


def _range(problem: Problem, data: list[_Placed]) -> Range:
    """Find the range of a scalar's given values."""
    values, in_time = [np.zeros(0)], problem.time is not None
    with shared_errors(problem.mesh.comm):
        for part in data:
            is_start = (
                part.kind == "initial" and in_time and (is_given(part.datum) or not problem.starts_steady)
            )
            if part.kind == "value" or is_start:
                values.append(_samples(problem, part).ravel())
            elif part.kind == "transfer" and (_samples(problem, part) < 0).any():
                raise InputError(f"{part.key}.transfer must be 0 or more, everywhere.")
    (low,), (high,) = extent_of(problem.mesh.comm, np.concatenate(values)[:, None])
    return (float(low), float(high)) if low <= high else None


def _extent(
    problem: Problem, name: str, data: list[_Placed], given: Range, middles: Mapping[str, float]
) -> Extent:
    """Find a scalar's extent from its given values, and what its fluxes and sources build up."""
    comm, scalar, length = problem.mesh.comm, problem.scalars[name], problem.length
    volume = space_on(problem.mesh, problem.degree).volume
    fluxes, from_solids, conduction = [np.zeros(1)], 0.0, 0.0
    with shared_errors(comm):
        for part in data:
            if part.kind == "conduction" and not part.is_solid and callable(scalar.conduction):
                conduction += (_samples(problem, part, middles).mean(axis=0) * part.cells.dx).sum() / volume
            # A reaction is left out. It uses up what feeds it, so its rate says nothing of what builds up.
            elif part.kind in ("flux", "source") and not fields_of(part.datum):
                sizes = np.abs(_samples(problem, part)).max(axis=0)
                if part.is_solid:
                    from_solids += (sizes * part.cells.dx).sum()
                else:
                    fluxes.append(sizes.ravel() * (length / 8 if part.kind == "source" else 1))
    from_solids, conduction = global_sum(comm, np.array([from_solids, conduction]))
    conduction = conduction if callable(scalar.conduction) else scalar.conduction
    if not 0 < conduction < np.inf:
        raise InputError(
            f"scalar.{name}.{scalar.conduction_key} is {conduction:.6g} for the middle of the scalars' given "
            "values. Keep it positive."
        )
    flux = max(extent_of(comm, np.concatenate(fluxes)[:, None])[1, 0], from_solids / volume * length / 8)
    rise, diffusivity, (low, high) = flux * length / conduction, conduction / scalar.unit, given or (0.0, 0.0)
    # A flow may carry off most of what would build up by diffusion alone, and a run may end long before that.
    building = 1.0 if problem.time is None else min(problem.time.horizon * diffusivity / length**2, 1.0)
    # Solids may take most of it, or hold it for long.
    least_size = max(high - low, _EARLY ** (1 + problem.is_conjugate(name)) * building * rise)
    return Extent(
        (low + high) / 2, float(max(high - low, rise)), given, float(least_size), float(diffusivity)
    )


def _bounds(problem: Problem, data: list[_Placed], given: Range) -> tuple[float, float]:
    """A scalar stays above its given values if nothing takes from it, and below them if nothing adds."""
    takes = adds = False
    with shared_errors(problem.mesh.comm):
        for part in (part for part in data if part.kind in ("flux", "source")):
            rates = np.array([-1, 1]) if fields_of(part.datum) else _samples(problem, part)
            takes, adds = takes or (rates < 0).any(), adds or (rates > 0).any()
    takes, adds = global_sum(problem.mesh.comm, np.array([takes, adds]))
    return -np.inf if given is None or takes else given[0], np.inf if given is None or adds else given[1]


def _stays_positive(problem: Problem, name: str, data: list[_Placed], ranges: Mapping[str, Range]) -> bool:
    """Tell whether no given value is negative, and nothing takes from the scalar once it is used up."""
    trials = [
        dict.fromkeys("uvw", sign) | {other: (given or (0, 0))[end] or end for other, given in ranges.items()}
        for end, sign in enumerate((-1.0, 1.0))
    ]
    with shared_errors(problem.mesh.comm):
        rates = (part for part in data if part.kind in ("flux", "source"))
        takes = any(
            (_samples(problem, part, trial | {name: 0.0}) < 0).any() for part in rates for trial in trials
        )
    return (ranges[name] or (0, 0))[0] >= 0 and not global_sum(problem.mesh.comm, int(takes))
