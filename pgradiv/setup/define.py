"""Users' own problems, from a mesh and boundary conditions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from pgradiv.equations.boundary.slip import has_curved_slip
from pgradiv.equations.boundary.velocities import GivenVelocities
from pgradiv.fem.space import node_count_after, space_on
from pgradiv.mesh.base import Mesh
from pgradiv.mesh.grid import Grid, Segment
from pgradiv.mesh.reading import Source
from pgradiv.problem.catalogue import PAPER_GAMMA, require_discretization
from pgradiv.problem.conditions import Condition, SolidFace
from pgradiv.problem.evaluation import Datum, Vector
from pgradiv.problem.formulas import Formulas
from pgradiv.problem.identity import describe
from pgradiv.problem.problem import Origin, Problem, Report, Time
from pgradiv.problem.regions import Region
from pgradiv.problem.rheology import Law
from pgradiv.problem.scalars import Scalar
from pgradiv.problem.tables import Table
from pgradiv.problem.units import Units, has_unit
from pgradiv.problem.zones import Zone
from pgradiv.runtime.errors import InputError, find_name, require_positive, suggest
from pgradiv.runtime.layout import Layout
from pgradiv.runtime.memory import require_least_memory
from pgradiv.runtime.petsc import Comm, as_mpi_comm
from pgradiv.runtime.timing import phase
from pgradiv.setup import requirements, scalar_setup, scales, zoning
from pgradiv.setup.arguments import Arguments, has_swirl
from pgradiv.setup.carriers import with_carriers
from pgradiv.setup.floating_scalars import with_levels
from pgradiv.setup.inlets import inlet_scales
from pgradiv.setup.likeness import like_the_model
from pgradiv.setup.matching import Boundaries
from pgradiv.setup.picking import picking_of
from pgradiv.setup.pulses import notes_on_data, require_periodic_tables, with_pulses
from pgradiv.setup.quantities import (
    checked_regions,
    located,
    name_boundaries,
    notes_on_regions,
    parsed_quantities,
)
from pgradiv.setup.shaping import shaped
from pgradiv.setup.unit_walk import converted, in_arguments, in_tables

# Multiples of the paper's C. More would spoil the velocity at high Re: docs/cases.md has the figures.
STABILIZATIONS = {"paper": 1.0, "strong": 4.0}


@phase("mesh")
def box(lower: Sequence[float], upper: Sequence[float], cells: Sequence[int], *, comm: Comm = None) -> Mesh:
    """Make a box of equal quads or hexahedra.

    Its sides are the groups xmin, xmax, ymin, ymax, zmin and zmax.
    """
    plain, conversion = converted(
        partial(in_tables, {"lower": [*lower], "upper": [*upper]}, names=[], pattern="box"), {}, None, False
    )
    lower, upper = plain["lower"], plain["upper"]
    if not len(lower) == len(upper) == len(cells) or len(cells) not in (2, 3):
        raise InputError("box: lower, upper and cells need 2 numbers each, or 3 each.")
    if not all(-np.inf < low < high < np.inf for low, high in zip(lower, upper)):
        raise InputError("box: each coordinate of upper must be finite and above that of lower.")
    if not all(isinstance(count, Integral) and 1 <= count < 2**31 for count in cells):
        raise InputError("box: cells must be whole numbers, 1 or more.")
    comm, dim = as_mpi_comm(comm), len(cells)
    require_least_memory(comm, Layout(dim).size * int(np.prod(cells, dtype=float)), dim, 1)
    grid = Grid(comm, [[Segment(float(a), float(b), int(n))] for a, b, n in zip(lower, upper, cells)])
    grid.traits = replace(grid.traits, has_units=conversion is not None)
    return grid


@phase("mesh")
def define(
    mesh: Mesh,
    *,
    viscosity: float | str | Law,
    boundaries: Mapping[Any, Condition],
    degree: int = 2,
    refine: int = 0,
    density: float = 1.0,
    force: Vector | None = None,
    report: Report | None = None,
    gamma: float | None = None,
    speed: float | None = None,
    length: float | None = None,
    stabilization: str | None = None,
    name: str = "case",
    drag: Datum | str | None = None,
    axisymmetric: bool = False,
    time: Time | None = None,
    scalars: Mapping[str, Scalar] | None = None,
    tables: Mapping[str, Table] | None = None,
    zones: Mapping[Any, Zone] | None = None,
    inertial_drag: Datum | str | None = None,
    regions: Mapping[str, Region] | None = None,
    quantities: Mapping[str, str] | None = None,
    display: Mapping[str, str] | None = None,
) -> Problem:
    """Make the problem that a case file with the same keys describes. docs/cases.md explains them."""
    arguments = {key: value for key, value in locals().items() if key != "mesh"}
    formulas = quantities if isinstance(quantities, Formulas) else Formulas(quantities or {})
    if (conversion := formulas.conversion) is None:
        has_units = bool(display) or mesh.traits.has_units or any(map(has_unit, formulas.values()))
        plain, conversion = converted(
            partial(in_arguments, arguments), {}, mesh.dim == 2 and not axisymmetric, has_units
        )
        if conversion is not None:
            formulas.conversion = conversion
            plain["quantities"] = formulas
            return define(mesh, **plain)
    given = Arguments(mesh.dim, time, tables, scalars or ())
    nu = given.viscosity(viscosity)
    law, nu = (nu, 1.0) if callable(nu) else (None, nu)  # a law's typical value follows from the scales
    for what, value in {"viscosity": nu, "density": density, "speed": speed, "length": length}.items():
        if value is not None:
            require_positive(what, value)
    require_discretization(degree, gamma)
    stabilization = stabilization or ("strong" if degree == 1 else "paper")
    if stabilization not in STABILIZATIONS:
        raise InputError(
            f"there is no stabilization '{stabilization}'. {suggest(stabilization, STABILIZATIONS)}"
        )
    scalars = scalar_setup.checked_scalars(scalars or {}, given, mesh.dim)
    zones = zoning.checked_zones(zones or {}, scalars, given)
    conditions = {key: given.condition(key, condition) for key, condition in boundaries.items()}
    source, mesh = mesh.source, shaped(mesh, conditions, zones)
    if (parts := zoning.parts_of(mesh, zones)) is not None:  # a solid's face needs no condition for the flow
        named = {str(key) for scalar in scalars.values() for key in scalar.boundaries}
        conditions |= {key: SolidFace() for key in sorted(named) if not find_name(key, map(str, conditions))}
    matched = Boundaries(mesh, conditions, axisymmetric, parts)
    report = _spelled(report or Report(), matched)
    regions = checked_regions(regions or {}, given, matched.named, matched.conditions, mesh.dim)
    formulas.names = {**given.names, **formulas.names}
    if not find_name("density", [*formulas.names, *formulas, *scalars]):
        formulas.names["density"] = repr(density)  # type: ignore[index]
    asked = parsed_quantities(formulas, scalars, zones, mesh.dim, regions)
    name_boundaries(asked, matched, list(zones), [*mesh.groups, *mesh.aliases])
    formulas.display = display or {}
    units = Units() if conversion is None else conversion.units(asked.named, formulas.display)
    uncut, (mesh, solid_mesh) = mesh, matched.grouped()
    mesh = zoning.with_zones(mesh, zones) if zones and parts is None else mesh
    mesh, solid_mesh = like_the_model(mesh), solid_mesh and like_the_model(solid_mesh)
    unknowns = Layout(mesh.dim).size * node_count_after(mesh, degree, refine)
    require_least_memory(mesh.comm, unknowns, mesh.dim, degree)

    # The scales come from the mesh as it was given, so that refining it leaves γ as it is.
    space = space_on(mesh, degree)
    wet = {
        key: condition
        for key, condition in matched.conditions.items()
        if not isinstance(condition, SolidFace)
    }
    problem = replace(
        Problem(name, mesh, degree, nu, 0.0, wet, given.datum(force, "force"), density, report),
        drag=given.datum(drag, "drag", may_vary=False),
        inertial_drag=given.datum(inertial_drag, "inertial_drag", may_vary=False),
        time=given.time,
        zones=zones,
        solid_mesh=solid_mesh,
        units=units,
    )
    problem = problem.with_derived(
        has_swirl=has_swirl(problem),
        has_curved_slip=has_curved_slip(problem, space),
        solid_faces=tuple(key for key in matched.conditions if key not in wet),
    )
    problem = scalar_setup.with_scalars(problem, scalars, matched.conditions, given)
    requirements.check_frozen(problem)
    require_periodic_tables(problem)
    problem = with_levels(scales.with_scales(with_pulses(problem), space, law, speed, length))
    requirements.check_report(report, *(space_on(part, degree) for part in problem.meshes))
    requirements.check_shares(problem, space)
    notes = [*matched.notes, *requirements.notes_on_strays(matched.stray_facets, space)]
    notes += [
        f"'{name}' has facets inside the flow, which are a thin baffle." for name in mesh.traits.baffles
    ]
    notes += [f"The fluid is in {len(space.pieces)} separate pieces."] * (len(space.pieces) > 1)
    notes += [*notes_on_data(problem), *zoning.notes_on_zones(zones, scalars)]
    picking = picking_of(problem, uncut, matched.conditions)
    warnings = [*picking.warnings, *picking.refusals, *requirements.warnings_on_parts(problem, uncut)]
    fingerprint = mesh.fingerprint  # a refined box has another
    problem = problem.with_meshes(lambda part: like_the_model(part.refined_by(refine)) if refine else part)
    gamma = PAPER_GAMMA * problem.speed * problem.length if gamma is None else gamma
    problem = replace(problem, gamma=gamma, stabilization_gain=STABILIZATIONS[stabilization])
    problem, imposed_notes, inlets = _with_given_flows(problem)
    problem, capacity_notes, capacity_warnings = with_carriers(problem, inlets)
    problem = replace(problem, quantities=located(problem, asked))
    notes += notes_on_regions(problem)
    warnings += conversion.warnings if conversion else ()
    origin = Origin(
        _identity(problem, matched.conditions, fingerprint, refine, stabilization),
        f"speed {problem.speed:.4g} × length {problem.length:.4g} / ν",
        (*notes, *picking.notes, *mesh.traits.remarks.notes, *imposed_notes, *capacity_notes),
        (*warnings, *capacity_warnings, *scalar_setup.unused_references(problem)),
        tuple(picking.refusals),
        geometry=source,
        made_mesh=source and uncut,
        remesh=source and partial(_remeshed, source, mesh.comm, arguments),
        uncut_mesh=uncut if mesh.traits.baffles and not zones else None,
    )
    return replace(problem, origin=origin).with_derived(
        reynolds=problem.speed * problem.length / problem.viscosity
    )


def _remeshed(
    source: Source, comm: Comm, arguments: dict[str, Any], refine: int = 0, **changes: Any
) -> Problem:
    arguments = {**arguments, "refine": refine}
    return define(replace(source, **changes).read(comm), **arguments)


def _identity(
    problem: Problem, conditions: Mapping[str, Condition], fingerprint: str, refine: int, stabilization: str
) -> dict[str, Any]:
    """Stored runs depend on it. So a new key is optional, and is left out where the problem lacks it."""
    traits = problem.mesh.traits
    optional = {
        "drag": problem.drag,
        "axisymmetric": traits.is_axisymmetric or None,
        "baffles": traits.baffles or None,
        "viscosity.law": problem.thinning and problem.thinning.law,
        **{f"scalar.{key}": scalar for key, scalar in problem.scalars.items()},
        "time.initial": problem.time and problem.time.initial,
        "time.flow": problem.time and problem.time.flow,
        "inertial_drag": problem.inertial_drag,
        "solids": {key: zone.where for key, zone in problem.zones.items() if zone.solid} or None,
        **{f"zone.{key}": zone for key, zone in problem.zones.items()},
    }
    return {
        **{"problem": "case", "mesh": fingerprint, "refine": refine},
        **{key: getattr(problem, key) for key in ("degree", "viscosity", "gamma", "density")},
        **{"stabilization": stabilization, "force": describe(problem.force)},
        **{f"boundary.{key}": describe(condition) for key, condition in conditions.items()},
        **{key: describe(value) for key, value in optional.items() if value is not None},
    }


def _spelled(report: Report, matched: Boundaries) -> Report:
    for key in ("forces", "fluxes", "separation", "torques"):
        if (names := getattr(report, key)) is not None:
            spelled: Any = matched.named([names] if isinstance(names, str) else names, f"report.{key}")
            report = replace(report, **{key: spelled})
    return report


def _with_given_flows(problem: Problem) -> tuple[Problem, list[str], list[str]]:
    """Return the problem with its suctions, the notes on its given fluxes, and its inlets.

    This uses the final mesh, since that decides what is really imposed.
    """
    space = space_on(problem.mesh, problem.degree)
    requirements.check_outflow_nodes(problem, space)
    velocities = GivenVelocities(problem, space)
    samples = [velocities.at(time) for time in (problem.sample_times if velocities.varies else [0.0])]
    for fault in (fault for imposed in samples for fault in imposed.faults):
        raise InputError(fault)
    inlets = [name for imposed in samples for name in imposed.inlets]
    scalar_setup.require_inflow_values(problem, inlets)
    fluxes = {
        name: np.array([imposed.outward_fluxes[name] for imposed in samples])
        for name in samples[0].outward_fluxes
    }
    # An inlet whose flow turns round for a while is no suction.
    suctions = tuple(name for name, own in fluxes.items() if own.sum() > np.abs(own).sum() / 2)
    notes = next((imposed.notes for imposed in samples if imposed.notes), [])
    peaks = {name: -float(fluxes[name].min()) for name in inlets}
    derived = {
        "suctions": suctions,
        "inlets": tuple(peaks),
        "inlet_scales": inlet_scales(problem, space, peaks),
    }
    return problem.with_derived(**derived), notes, inlets
