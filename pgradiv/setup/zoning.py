"""Checking a problem's zones, and finding their cells."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pgradiv.fem.interpolation import at_points
from pgradiv.fem.space import space_on
from pgradiv.mesh.base import Mesh
from pgradiv.mesh.parts import OUTSIDE, Parts, split
from pgradiv.problem.evaluation import evaluate_scalar
from pgradiv.problem.scalars import Scalar
from pgradiv.problem.zones import Material, Zone
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, find_name, format_point, suggest, toml_key
from pgradiv.runtime.parallel import global_sum, shared_errors
from pgradiv.setup.arguments import Arguments

_PROBE = 0.1  # of a facet's size: how far outside a solid's face the fluid is looked for


def checked_zones(
    zones: Mapping[Any, Zone], scalars: Mapping[str, Scalar], given: Arguments
) -> dict[str, Zone]:
    result: dict[str, Zone] = {}
    for key, zone in zones.items():
        what = f"zone.{key}"
        if not isinstance(zone, Zone):
            raise InputError(f"{what} must be a Zone.")
        if find_name(str(key), result):
            raise InputError(f"{what} is given twice. Keep one.")
        if zone.solid and (zone.drag is not None or zone.inertial_drag is not None):
            raise InputError(f"{what} is solid, so it has no flow to drag. Leave one of them out.")
        materials = {}
        for word, material in zone.scalars.items():
            if (name := find_name(word, scalars)) is None:
                raise InputError(f"{what}.{word}: there is no scalar '{word}'. {suggest(word, scalars)}")
            materials[name] = _material(material, scalars[name], zone, given, f"{what}.{name}")
        drags = {
            part: given.datum(getattr(zone, part), f"{what}.{part}", False)
            for part in ("drag", "inertial_drag")
        }
        result[str(key)] = replace(
            zone, where=given.test(zone.where, f"{what}.where"), scalars=materials, **drags
        )
    return result


def _material(material: Any, scalar: Scalar, zone: Zone, given: Arguments, what: str) -> Material:
    if not isinstance(material, Material):
        raise InputError(f"{what} must be a Material.")
    ours, other = ("diffusivity", "conductivity")[:: 1 if scalar.conductivity is None else -1]
    if getattr(material, other) is not None:
        raise InputError(f"{what} has a {other}, and the scalar itself a {ours}. Give both the same one.")
    if material.capacity is not None and scalar.capacity is None:
        raise InputError(f"{what} has a capacity, so give the scalar a conductivity and a capacity too.")
    if zone.solid and material.conduction is None:
        raise InputError(f"{what} needs a {ours}, or else the scalar does not live in this solid.")
    if zone.solid and given.time is not None and ours == "conductivity" and material.capacity is None:
        raise InputError(f"{what} needs a capacity in a run in time.")
    data = {key: given.coefficient(getattr(material, key), f"{what}.{key}") for key in (ours, "capacity")}
    data["source"] = given.datum(material.source, f"{what}.source", of_fields=True)
    return replace(material, initial=given.datum(material.initial, f"{what}.initial"), **data)


def with_zones(mesh: Mesh, zones: Mapping[str, Zone]) -> Mesh:
    """Make these zones the mesh's only groups of cells."""
    cell_groups = mesh.traits.cell_groups
    for name, zone in zones.items():
        if zone.where is None and not find_name(name, cell_groups):
            named = [key for key in cell_groups if not key.isdigit()] or cell_groups
            raise InputError(
                f"zone.{name}: the mesh has no such group of cells. {suggest(name, named)} "
                "Or pick its cells with `where`."
            )

    def masks(centres: Array, tags: Array) -> Array:
        with shared_errors(mesh.comm):
            return np.array(
                [
                    np.isin(tags, cell_groups[find_name(name, cell_groups) or name])
                    if zone.where is None
                    else evaluate_scalar(zone.where, centres.T, f"zone.{name}.where") != 0  # type: ignore[arg-type]
                    for name, zone in zones.items()
                ]
            )

    mine = np.hstack([masks(block.centres, block.tags) for block in mesh.blocks]).astype(float)
    shared, names = global_sum(mesh.comm, mine @ mine.T), list(zones)
    for name in (name for name, count in zip(names, shared.diagonal()) if count == 0):
        low, high = map(format_point, mesh.bounds)
        raise InputError(f"zone.{name} has no cell. The mesh spans {low} to {high}.")
    for one, other in np.argwhere(np.triu(shared, 1)):
        raise InputError(
            f"zone.{names[one]} and zone.{names[other]} overlap in {shared[one, other]:.0f} cells. "
            "Separate them."
        )
    if shared.diagonal() @ [zone.solid for zone in zones.values()] == mesh.cell_count:
        raise InputError(
            "every cell is in a solid zone, so there is no fluid. Leave the fluid out of those zones."
        )
    numbers = np.arange(1, len(names) + 1)
    return mesh.retagged(
        lambda centres, tags: numbers @ masks(centres, tags), {n: (int(i),) for n, i in zip(names, numbers)}
    )


def parts_of(mesh: Mesh, zones: Mapping[str, Zone]) -> Parts | None:
    """Part the fluid from the solids. Return None if there are none."""
    if not (solids := [name for name, zone in zones.items() if zone.solid]):
        return None
    parts = split(with_zones(mesh, zones), solids)
    _require_joined(parts)
    return parts


def _require_joined(parts: Parts) -> None:
    """A solid that only lies against the fluid would be insulated from it, with no word."""
    solid = space_on(parts.solid, parts.solid.blocks[0].geometry_degree)
    places = [np.zeros((0, solid.dim))]
    for sides in solid.sides(parts.solid.groups[OUTSIDE]):
        sizes = np.ptp(sides.node_positions(), axis=2).max(axis=0)
        places.append((sides.cells.positions().mean(axis=2) + _PROBE * sizes * sides.normal.mean(axis=2)).T)
    points = np.concatenate(places)
    touching = points[at_points(space_on(parts.fluid, 1), points).found]
    if found := [point for theirs in solid.comm.allgather(sorted(touching.tolist())[:1]) for point in theirs]:
        raise InputError(
            f"a solid and the fluid touch near {format_point(min(found))}, but do not share their nodes "
            "there. Join them before meshing: in Gmsh by BooleanFragments or Coherence, in Salome by a "
            "partition. Or give the CAD model itself as the mesh."
        )


def notes_on_zones(zones: Mapping[str, Zone], scalars: Mapping[str, Scalar]) -> list[str]:
    return [
        f"No scalar enters zone.{toml_key(name)}, which gives none a conductivity or a diffusivity."
        for name, zone in zones.items()
        if scalars and not any(map(zone.holds, scalars))
    ]
