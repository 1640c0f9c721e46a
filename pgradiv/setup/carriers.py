"""Which capacity the flow carries through each zone.

A zone's capacity can mean two things. In a stream of its own, such as oil beside water, it is the moving
fluid's. In a zone that another fluid passes through, such as a packed bed, it only stores heat.
"""

from typing import Any

import numpy as np

from pgradiv.equations.materials import zone_weights
from pgradiv.fem.space import space_on
from pgradiv.problem.conditions import Periodic
from pgradiv.problem.identity import describe
from pgradiv.problem.problem import Problem
from pgradiv.runtime.errors import InputError

Region = str | None  # a zone of the fluid, or None for the cells in no zone


def with_carriers(problem: Problem, inlets: list[str]) -> tuple[Problem, list[str], list[str]]:
    """Return the problem with its carriers, and notes and warnings on the capacities that are not carried."""
    capacities = {name: dict(problem.material_data(name, "capacity")) for name in problem.scalars}
    capacities = {name: by_zone for name, by_zone in capacities.items() if len(by_zone) > 1}
    if not capacities:
        return problem, [], []
    pieces, carriers, stored = _regions_by_piece(problem, inlets), {}, []
    for name, by_zone in capacities.items():
        chosen: dict[Region, Region] = {}
        for regions in pieces:
            for region, carrier in _carriers_in(problem, regions, by_zone).items():
                if not _is_same(by_zone[chosen.setdefault(region, carrier)], by_zone[carrier]):
                    raise InputError(
                        f"zone.{region} lies in two streams with different capacities of {name}. "
                        "Make it a zone for each."
                    )
        if own := {zone: other for zone, other in chosen.items() if zone and other}:
            carriers[name] = own
        stored += [
            f"zone.{zone}.{name}.capacity"
            for zone, datum in by_zone.items()
            if zone in chosen and not _is_same(datum, by_zone[chosen[zone]])
        ]
    reason = "only stores heat, as the zone is porous or its fluid comes from elsewhere"
    problem = problem.with_derived(carriers=carriers)
    if problem.time is not None:
        return problem, [f"{key} {reason}." for key in stored], []
    remedy = "If the zone is another fluid, it needs an inlet of its own, in a zone that has no drag"
    return problem, [], [f"a steady flow does not use {key}, which {reason}. {remedy}." for key in stored]


def _regions_by_piece(problem: Problem, inlets: list[str]) -> list[dict[Region, bool]]:
    """List the regions in each separate piece of fluid, each with whether fluid enters the piece there."""
    mesh, space = problem.mesh, space_on(problem.mesh, problem.degree)
    zones = [name for name, zone in problem.zones.items() if not zone.solid]
    feeds = problem.facets_with(Periodic, mesh)
    for name in inlets:
        feeds = feeds | mesh.groups[name]
    tags = mesh.facet_tags()
    on: dict[Region, Any] = {zone: np.isin(tags, mesh.traits.cell_groups[zone]) for zone in zones}
    on[None] = ~np.any([*on.values()], axis=0)
    pieces: list[dict[Region, bool]] = [{} for _ in range(len(space.pieces))]
    for region in (None, *zones):
        counts = space.pieces.sums(1.0 * zone_weights(space, [region], zones)[1])
        fed = space.pieces.sums(1.0 * space.nodes_on(feeds & on[region])[: space.owned_count])
        for regions, count, entries in zip(pieces, counts, fed):
            regions |= {region: bool(entries)} if count else {}
    return pieces


def _carriers_in(
    problem: Problem, regions: dict[Region, bool], capacities: dict[Region, Any]
) -> dict[Region, Region]:
    """For each region of one piece of fluid, find the region whose capacity moves there."""
    dragging = {*problem.drags("drag"), *problem.drags("inertial_drag")}

    def own(region: Region) -> Region:
        return region if region in capacities else None

    clear = [region for region in regions if region is None or not dragging & {region, None}]
    streams = [region for region in clear if regions[region]] or clear
    is_one_fluid = all(_is_same(capacities[own(streams[0])], capacities[own(other)]) for other in streams)
    if streams and is_one_fluid:
        return {region: region and own(streams[0]) for region in regions}
    return {region: own(region) if region in streams and regions[region] else None for region in regions}


def _is_same(one: Any, other: Any) -> bool:
    return one is other or describe(one) == describe(other) != "function"
