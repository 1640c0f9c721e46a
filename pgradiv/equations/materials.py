"""The scalars' coefficients at quadrature points: by zone, and as functions of the fields.

Each scalar's equation is divided by its own capacity, so that the plain fluid carries every scalar alike.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.fem.cells import Cells
from pgradiv.fem.sides import Sides
from pgradiv.fem.space import Space
from pgradiv.mesh.base import Mesh
from pgradiv.mesh.parts import contact_with
from pgradiv.problem.evaluation import call, evaluate_scalar, fields_of, varies_in_time
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import shared_errors

_STEP = 1e-6  # of a field's size, for a coefficient's slope
VELOCITY_NAMES = ("u", "v", "w")


@dataclass
class Coefficient:
    """In one run of cells or facets."""

    values: Array
    slopes: dict[int, Array] = field(default_factory=dict)  # by the field that it depends on


def field_values(problem: Problem, names: tuple[str, ...], cells: Cells, state: Array) -> dict[str, Array]:
    """The real values of these scalars or components, from a local state."""
    return {
        name: cells.values(cells.gather(state[:, field_of(problem, name)])) + _offset(problem, name)
        for name in names
    }


def slopes_of(
    problem: Problem, function: Callable[[Mapping[str, Array]], Array], values: Mapping[str, Array]
) -> dict[int, Array]:
    slopes = {}
    for name, own in values.items():
        extent = problem.derived.extents.get(name)
        least = problem.speed if extent is None else extent.least_size or extent.size
        step = _STEP * (np.abs(own) + least)
        more, less = (function({**values, name: own + sign * step}) for sign in (1, -1))
        slopes[field_of(problem, name)] = (more - less) / (2 * step)
    return slopes


def evaluate(
    problem: Problem, datum: Any, what: str, cells: Cells, flow: Sample, is_rate: bool = False
) -> Coefficient:
    """Where a function of the fields is not finite, the iteration has strayed, so that is no bad input.

    A source or a flux `is_rate`. Its law may hold only for the positive values of a concentration, and the
    elements undershoot those. So it is continued as an odd function, which pushes them back to 0.
    """
    points, time = cells.positions(), flow.parameters.time
    if not fields_of(datum):
        return Coefficient(evaluate_scalar(datum, points, what, time))
    positive = [name for name in fields_of(datum) if is_rate and name in problem.derived.positive_scalars]

    def plain(values: Mapping[str, Array]) -> Array:
        return np.broadcast_to(np.asarray(call(datum, points, time, values), dtype=float), points.shape[1:])

    def function(values: Mapping[str, Array]) -> Array:
        if not any((values[name] < 0).any() for name in positive):
            return plain(values)
        clipped, mirrored = (
            {**values, **{n: f(values[n]) for n in positive}} for f in (lambda c: c.clip(0), np.abs)
        )
        return 2 * plain(clipped) - plain(mirrored)

    values = field_values(problem, fields_of(datum), cells, flow.state)
    with np.errstate(all="ignore"):
        return Coefficient(function(values), slopes_of(problem, function, values))


class Materials:
    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem, self._space = problem, space
        self._kept: dict[str, tuple[float, list[Coefficient]]] = {}

    def of(self, name: str, key: str, flow: Sample) -> list[Coefficient]:
        """A scalar's "conduction", "capacity", "carried" capacity or "source", for each run of cells."""
        data, what, time = dict(self._problem.material_data(name, key)), f"{name} {key}", flow.parameters.time
        if any(map(fields_of, data.values())):
            if what not in flow.shared:
                flow.shared[what] = self._evaluated(name, key, data, flow)
            return flow.shared[what]
        if what not in self._kept or (self._kept[what][0] != time and varies_in_time([*data.values()])):
            self._kept[what] = time, self._evaluated(name, key, data, flow)
        return self._kept[what][1]

    def _evaluated(
        self, name: str, key: str, data: Mapping[str | None, Any], flow: Sample
    ) -> list[Coefficient]:
        problem, unit = self._problem, self._problem.scalars[name].unit
        result = [Coefficient(np.zeros(cells.dx.shape)) for cells in self._space.cells]
        with shared_errors(self._space.comm):
            for zone, index, chosen, cells in zone_runs(self._space, data):
                what = f"scalar.{name}" if zone is None else f"zone.{zone}.{name}"
                what += "." + {"conduction": problem.scalars[name].conduction_key, "carried": "capacity"}.get(
                    key, key
                )
                part, whole = evaluate(problem, data[zone], what, cells, flow, key == "source"), result[index]
                if key != "source" and (part.values <= 0).any():
                    if not part.slopes:
                        raise InputError(f"{what} must be positive, everywhere.")
                    part.values = np.where(part.values > 0, part.values, np.nan)
                whole.values[chosen] = part.values / unit
                for column, slope in part.slopes.items():
                    whole.slopes.setdefault(column, np.zeros(whole.values.shape))[chosen] = slope / unit
        # All ranks must have the same blocks.
        for column in {field_of(problem, other) for datum in data.values() for other in fields_of(datum)}:
            for whole in result:
                whole.slopes.setdefault(column, np.zeros(whole.values.shape))
        return result


def zone_runs(space: Space, zones: Mapping[str | None, Any]) -> Iterator[tuple[str | None, int, Any, Cells]]:
    """Each zone with the number of a run, which of its cells are the zone's, and those. None is the rest."""
    masks = {zone: space.cells_in(zone) for zone in zones if zone is not None}
    for index, cells in enumerate(space.cells):
        is_left = ~np.any(
            [np.zeros(len(cells.nodes), dtype=bool), *(mask[index] for mask in masks.values())], axis=0
        )
        for zone in zones:
            if (chosen := is_left if zone is None else masks[zone][index]).any():
                yield (
                    (zone, index, slice(None), cells)
                    if chosen.all()
                    else (zone, index, chosen, cells.subset(chosen))
                )


def zones_on(
    space: Space, sides: Sides, data: Mapping[str | None, Any]
) -> Iterator[tuple[Any, Array, Cells]]:
    """Yield each zone's datum, with a mask of the facets whose cells are in it, and with those cells."""
    mesh = space.mesh
    tags = mesh.facet_tags()[sides.facets]
    masks = {zone: np.isin(tags, mesh.traits.cell_groups[zone]) for zone in data if zone is not None}
    is_left = ~np.any([np.zeros(len(tags), dtype=bool), *masks.values()], axis=0)
    for zone, datum in data.items():
        if (chosen := is_left if zone is None else masks[zone]).any():
            yield datum, chosen, sides.cells.subset(chosen)


def material_on(
    problem: Problem, space: Space, name: str, key: str, sides: Sides, flow: Sample, by: int | None = None
) -> Array:
    """Evaluate a scalar's coefficient on facets, or its slope `by` a field, over the fluid's capacity."""
    result = np.zeros(sides.cells.dx.shape)
    for datum, chosen, cells in zones_on(space, sides, dict(problem.material_data(name, key))):
        found = evaluate(problem, datum, name, cells, flow)
        result[chosen] = found.values if by is None else found.slopes.get(by, 0)
    return result / problem.scalars[name].unit


def zone_weights(space: Space, zones: Iterable[str | None], apart: Iterable[str] = ()) -> tuple[Array, Array]:
    """The owned nodes' integrals over these zones, and a mask of their nodes. None is the cells that are
    in none of these, nor in those `apart`."""
    sums, zones = np.zeros((space.local_count, 2)), list(zones)
    for zone, _, _, cells in zone_runs(space, dict.fromkeys([*zones, *apart])):
        if zone in zones:
            cells.add_at_nodes(sums[:, 0], cells.against_basis(1.0))
            sums[cells.nodes, 1] = 1
    weights, counts = space.halo.reduce(sums).T
    return weights, counts > 0


def contacts_of(problem: Problem, name: str) -> tuple[str, ...]:
    """The fluid's groups of facets on the solids that a scalar lives in."""
    return tuple(contact_with(key) for key, zone in problem.zones.items() if zone.solid and zone.holds(name))


def facets_of(problem: Problem, mesh: Mesh, name: str, key: str) -> Array:
    """A mask of a boundary's facets, without those of the solids that the scalar does not live in."""
    if not problem.derived.is_solid and mesh is not problem.solid_mesh:
        return mesh.groups[key]
    tags = [
        tag
        for zone, _ in problem.material_data(name, "conduction", in_solids=True)
        for tag in mesh.traits.cell_groups[zone or ""]
    ]
    return mesh.groups[key] & np.isin(mesh.facet_tags(), tags)


def by_zone(space: Space, data: Mapping[str | None, Any], key: str) -> list[Array]:
    """A drag, or any other datum that is not negative, at the quadrature points of each run of cells.

    It is 0 where no datum holds.
    """
    result = [np.zeros(cells.dx.shape) for cells in space.cells]
    with shared_errors(space.comm):
        for zone, index, chosen, cells in zone_runs(space, data):
            what = key if zone is None else f"zone.{zone}.{key}"
            result[index][chosen] = values = evaluate_scalar(data[zone], cells.positions(), what)
            if (values < 0).any():
                raise InputError(f"{what} must be 0 or more, everywhere.")
    return result


def field_of(problem: Problem, name: str) -> int:
    return problem.layout.scalars[name] if name in problem.scalars else VELOCITY_NAMES.index(name)


def _offset(problem: Problem, name: str) -> float:
    return problem.derived.extents[name].offset if name in problem.scalars else 0.0
