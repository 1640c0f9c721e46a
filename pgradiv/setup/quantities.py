"""Checking a problem's regions and quantities, so that a faulty one is refused before the solve."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pgradiv.equations.boundary.velocities import GivenVelocities
from pgradiv.fem.sections import CrossSection, smallest_normal
from pgradiv.fem.space import Space, space_on
from pgradiv.problem.conditions import Axis, Periodic, Slip, Wall
from pgradiv.problem.formulas import (
    AVERAGED,
    FIELDS,
    LOADS,
    ON_WALLS,
    OVER_REGIONS,
    Formulas,
    Parser,
    Quantities,
    Step,
)
from pgradiv.problem.problem import Problem
from pgradiv.problem.regions import FLUID, Region
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, errors_in, find_name, format_point, suggest
from pgradiv.runtime.parallel import global_any
from pgradiv.setup.arguments import Arguments
from pgradiv.setup.domains import domain_of
from pgradiv.setup.downstream import downstream
from pgradiv.setup.matching import Boundaries
from pgradiv.setup.unit_walk import in_arguments


def checked_regions(
    regions: Mapping[str, Region],
    given: Arguments,
    named: Callable[[Any, str], list[str]],
    boundaries: Iterable[str],
    dim: int,
) -> dict[str, Region]:
    """Check all that needs no search of the mesh."""
    result: dict[str, Region] = {}
    for name, region in regions.items():
        what = f"region.{name}"
        if not isinstance(region, Region):
            raise InputError(f"{what} must be a Region.")
        if find_name(name, [*result, *boundaries, FLUID]):
            raise InputError(f"{what}: a boundary or another region has that name. Choose another.")
        keys = {key for key, value in vars(region).items() if value is not None}
        if keys & {"point", "normal"} and ("point" not in keys or keys - {"point", "normal"}):
            raise InputError(f"{what}: a cross-section has a point, may have a normal, and has no other key.")
        if not keys:
            raise InputError(f"{what} is empty. Give it a point, a boundary, a zone, a where or a beyond.")
        for key in keys & {"point", "normal"}:
            vector = getattr(region, key)
            if (
                np.shape(vector) != (dim,)
                or not np.isfinite(vector).all()
                or (key == "normal" and not np.any(vector))
            ):
                raise InputError(
                    f"{what}.{key} needs {dim} numbers, as the mesh has"
                    + ", not all 0" * (key == "normal")
                    + "."
                )
        names = [region.boundary] if isinstance(region.boundary, str | int) else region.boundary
        own = None if names is None else tuple(named(names, f"{what}.boundary"))
        result[name] = replace(region, boundary=own, where=given.test(region.where, f"{what}.where"))
    return result


def parsed_quantities(
    formulas: Formulas, scalars: Iterable[str], zones: Iterable[str], dim: int, regions: Mapping[str, Region]
) -> Quantities:
    def convert(key: str, operation: str, text: str, place: str, detail: Any) -> str:
        own = find_name(place, regions)
        is_surface = regions[own].is_surface if own else not find_name(place, [*zones, FLUID])
        return formulas.conversion.step(key, operation, text, place, detail, is_surface)

    parser = Parser(formulas, formulas.names, scalars, dim, regions, formulas.conversion and convert)
    return Quantities(parser.steps, parser.named, regions, {}, formulas)


def with_quantities(problem: Problem, formulas: Mapping[str, str]) -> Problem:
    """Give the problem these further quantities, also on any other mesh of its geometry."""
    for name, formula in formulas.items():
        problem = replace(problem, quantities=one_more(problem, formula, {}, name))
    if formulas and (own := problem.quantities.formulas).conversion is not None:
        problem = replace(problem, units=own.conversion.units(problem.quantities.named, own.display))
    if not formulas or (remesh := problem.origin.remesh) is None:
        return problem
    return problem.with_origin(remesh=lambda **changes: with_quantities(remesh(**changes), formulas))


def one_more(
    problem: Problem, formula: str, regions: Mapping[str, Region], name: str = "the_formula"
) -> Quantities:
    """Return the problem's quantities, with this formula as the last."""
    known, dim = problem.quantities, problem.mesh.dim
    formulas = copy(known.formulas)
    formulas[name] = formula
    if formulas.conversion is not None:
        regions = in_arguments({"regions": regions}, formulas.conversion.plain)["regions"]
    groups = [*problem.mesh.groups, *(problem.derived.solid_faces)]

    def named(names: Iterable[Any], what: str) -> list[str]:
        for name in (str(name) for name in names if not find_name(str(name), groups)):
            raise InputError(
                f"{what}: there is no region '{name}'. {suggest(name, [*known.regions, *problem.conditions])}"
            )
        return [find_name(str(name), groups) or "" for name in names]

    regions = {
        **known.regions,
        **checked_regions(regions, Arguments(dim, None), named, problem.conditions, dim),
    }
    asked = parsed_quantities(formulas, problem.scalars, problem.zones, dim, regions)
    named(
        [
            s.place
            for s in asked.steps.values()
            if s.place and not find_name(s.place, [*regions, *problem.zones, FLUID])
        ],
        formula,
    )
    return located(problem, asked, known.regions)


def name_boundaries(quantities: Quantities, matched: Boundaries, zones: list[str], groups: list[str]) -> None:
    """Keep the groups of the mesh that the quantities name, though they have no condition of their own."""
    known = [*quantities.regions, *matched.conditions, *zones, FLUID]
    for step in (
        step for step in quantities.steps.values() if step.place and not find_name(step.place, known)
    ):
        if not find_name(step.place, groups):
            raise InputError(
                f"quantities.{step.owner}: there is no region '{step.place}'. {suggest(step.place, known)}"
            )
        matched.named([step.place], f"quantities.{step.owner}")


def located(problem: Problem, quantities: Quantities, done: Mapping[str, Region] | None = None) -> Quantities:
    """Give each section its normal and each step its region, and refuse those that are empty."""
    regions = dict(quantities.regions)
    for name in sorted(
        (n for n in regions if regions[n] is not (done or {}).get(n)),
        key=lambda name: not regions[name].is_section,
    ):
        with errors_in(f"region.{name}"):
            regions[name] = (
                _with_normal(problem, regions[name])
                if regions[name].is_section
                else _linked(problem, regions[name], regions)
            )
            if not any(
                domain_of(space, regions[name]).size > 0 for space in spaces_of(problem, regions[name])
            ):
                low, high = map(format_point, problem.mesh.bounds)
                raise InputError(
                    f"it is empty. The fluid spans {low} to {high}. For a part of a solid, give its `zone`."
                )
    places, implied = {}, dict[tuple[str, str], Region]()
    for key, step in quantities.steps.items():
        with errors_in(f"quantities.{step.owner}"):
            if (
                step.is_averaged
                and problem.time
                and not problem.time.period
                and problem.time.average_from is None
            ):
                raise InputError(
                    "it is taken over the time that is averaged. Give [time] a period or average_from."
                )
            if step.place:
                places[key] = _region_of(problem, step, regions, implied)
                _require_fields(problem, step, places[key])
    return replace(quantities, regions=regions, places=places)


def spaces_of(problem: Problem, region: Region) -> list[Space]:
    """Return the fluid's space, the solids', or both for a boundary."""
    spaces = [space_on(mesh, problem.degree) for mesh in problem.meshes]
    if region.zone is not None and region.boundary is None:
        return [spaces[problem.zones[region.zone].solid]]
    return spaces if region.boundary is not None and region.beyond is None else spaces[:1]


def flow_fields_of(problem: Problem, step: Step) -> list[str]:
    """List what a step needs that no solid has."""
    fields = [
        f
        for f in (step.expression.fields if step.expression else ())
        if f in FIELDS and f not in problem.scalars
    ]
    return fields + ["u·n"] * (step.operation in ("flux", "flow_mean"))


def notes_on_regions(problem: Problem) -> Iterator[str]:
    for name, region in problem.quantities.regions.items():
        size = sum(domain_of(space, region).size for space in spaces_of(problem, region))
        power = (3 if problem.mesh.traits.is_axisymmetric else problem.mesh.dim) - region.is_surface
        length = problem.units.of("length")
        label = length.label and f" {length.label}{('', '', '²', '³')[power]}"
        text = f"{size * length.scale**power:.5g}{label}"
        facing = f", and faces {format_point(np.round(region.normal, 3) + 0.0)}" if region.is_section else ""
        yield f"The region {name} has {('', 'a length', 'an area', 'a volume')[power]} of {text}{facing}."


def _with_normal(problem: Problem, region: Region) -> Region:
    space, point = space_on(problem.mesh, problem.degree), np.array(region.point, dtype=float)
    if (normal := region.normal) is None:
        openings = [
            name
            for name, c in problem.conditions.items()
            if not isinstance(c, Wall | Slip | Axis)
            and (isinstance(c, Periodic) or name not in _walls(problem))
        ]
        is_open = np.any(
            [np.zeros(len(space.mesh.facets), bool), *(space.mesh.groups[name] for name in openings)], axis=0
        )
        if (normal := smallest_normal(space, point, is_open)) is None:
            raise InputError("no section through that point is bounded by walls. Give it a normal.")
    section = CrossSection(space, point, np.array(normal, dtype=float))
    reach = np.ptp(section.whole, axis=(0, 1)).max() if len(section.whole) else 0
    if section.gap > (reach if region.normal is not None else 1e-3 * reach):
        low, high = map(format_point, problem.mesh.bounds)
        raise InputError(
            f"{format_point(point)} is outside the fluid, which spans {low} to {high}. Move it into the flow."
        )
    unit: Array = section.normal if region.normal is not None else downstream(problem, section)
    return Region(point=point.tolist(), normal=unit.tolist())


def _linked(problem: Problem, region: Region, regions: Mapping[str, Region]) -> Region:
    sections = [name for name, other in regions.items() if other.is_section]
    if region.beyond is not None:
        if (name := find_name(str(region.beyond), sections)) is None:
            raise InputError(
                f"there is no cross-section '{region.beyond}'. {suggest(str(region.beyond), sections)}"
            )
        region = replace(region, beyond=regions[name])
    if region.zone is not None:
        if (zone := find_name(region.zone, problem.zones)) is None:
            raise InputError(f"there is no zone '{region.zone}'. {suggest(region.zone, problem.zones)}")
        if problem.zones[zone].solid and (region.beyond or region.boundary):
            raise InputError("a solid zone goes only with `where`. Leave out the other keys.")
        region = replace(region, zone=zone)
    return region


def _region_of(
    problem: Problem, step: Step, regions: Mapping[str, Region], implied: dict[tuple[str, str], Region]
) -> Region:
    """A solid zone's name stands for its volume, or else for its wall if the step needs the flow."""
    own, zone = find_name(step.place, regions), find_name(step.place, problem.zones)
    boundary = find_name(step.place, problem.mesh.groups) or problem.mesh.aliases.get(step.place)
    if step.operation not in OVER_REGIONS:
        if boundary is None or (step.operation in LOADS and boundary in problem.derived.solid_faces):
            wet = " that the fluid touches" * (step.operation in LOADS)
            raise InputError(f"{step.operation} needs a whole boundary{wet}, which '{step.place}' is not.")
        if step.operation == "force_z" and problem.mesh.dim == 2:
            raise InputError("a 2D flow has no force along z.")
        return Region(boundary=(boundary,))
    if own is not None:
        return regions[own]
    if zone is not None and not (
        problem.zones[zone].solid and flow_fields_of(problem, step) and step.operation != "integral"
    ):
        return implied.setdefault(("zone", zone), Region(zone=zone))
    if boundary is None or (zone is not None and step.operation == "integral"):
        return implied.setdefault(("zone", zone or ""), Region(zone=zone))
    return implied.setdefault(("boundary", boundary), Region(boundary=(boundary,)))


def _require_fields(problem: Problem, step: Step, region: Region) -> None:
    if step.operation not in OVER_REGIONS or step.expression is None:
        return
    fluid, needed = space_on(problem.mesh, problem.degree), flow_fields_of(problem, step)
    sizes = [domain_of(space, region).size for space in spaces_of(problem, region)]
    is_wet = spaces_of(problem, region)[0] is fluid and sizes[0] > 0
    if not sum(sizes) > 1e-12 * problem.area * (1 if region.is_surface else problem.length):
        raise InputError(f"'{step.place}' has no area. For values on an axis, use [report.lines].")
    if needed and not is_wet:
        raise InputError(f"'{step.place}' lies in a solid, which has no {needed[0]}.")
    if "u·n" in needed and not region.is_surface:
        raise InputError(
            f"{step.operation} needs a cross-section or a boundary, and '{step.place}' is a volume."
        )
    if "w" in needed and problem.layout.components < 3:
        raise InputError("this flow has only u and v.")
    for name in (name for name in needed if name in ON_WALLS):
        walls = np.any(
            [np.zeros(len(fluid.mesh.facets), bool), *(fluid.mesh.groups[n] for n in _walls(problem))], axis=0
        )
        if region.boundary is None or global_any(
            fluid.comm, any((fluid.mesh.groups[n] & ~walls).any() for n in region.boundary)
        ):
            raise InputError(
                f"{name} exists only on walls, and '{step.place}' is not all wall."
                + " Elsewhere there is shear_rate." * (name == "shear")
            )
        if name in AVERAGED and problem.time is None:
            raise InputError(f"{name} is an average over time, and this run is steady. Use shear.")
    for name in (name for name in step.expression.fields if name in problem.scalars and not is_wet):
        if not any(
            zone.solid and zone.holds(name) and region.zone in (None, key)
            for key, zone in problem.zones.items()
        ):
            raise InputError(f"{name} does not live in '{step.place}'. Give that solid its conductivity.")


def _walls(problem: Problem) -> list[str]:
    moving = GivenVelocities(problem, space_on(problem.mesh, problem.degree))
    times = problem.sample_times if moving.varies else [0.0]
    always = set.intersection(*(set(moving.at(time).moving_walls) for time in times))
    return [
        name
        for name, condition in problem.conditions.items()
        if isinstance(condition, Wall) or name in always
    ]
