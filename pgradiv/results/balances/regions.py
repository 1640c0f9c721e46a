"""The zones that a scalar lives in, and which of them share an account.

What passes between two zones of the fluid, or between two solids, is no reported number. Nor is each zone's
share of a boundary that it has in common with another. Such zones therefore have one account together.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pgradiv.equations.materials import zone_runs, zone_weights
from pgradiv.equations.system import Equations
from pgradiv.fem.cells import Cells
from pgradiv.mesh.parts import CONTACT, contact_with
from pgradiv.problem.conditions import Slip, Wall
from pgradiv.problem.problem import Problem
from pgradiv.problem.scalars import Value
from pgradiv.results.scalar_fluxes import region_label
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_any, global_sum


@dataclass
class Region:
    """A zone that the scalar lives in, or the fluid that is in no zone."""

    zone: str | None
    label: str
    is_solid: bool
    weights: Array  # the owned nodes' integrals over it
    has_node: Array  # a mask of the owned nodes
    has_facet: Array  # a mask of the boundary facets
    runs: list[Cells]  # its cells, where its data need them
    data: dict[str, Any]  # its "source", "capacity" and "carried" capacity


class Links(NamedTuple):
    """Regions are given by their places in a list."""

    outer: dict[str, set[int]]  # by outer boundary that the scalar can pass, the regions on it
    contacts: dict[str, tuple[set[int], set[int]]]  # by wall between them, the fluid's and the solids'
    groups: list[list[int]]  # those that share an account, if that can be closed


def regions_of(part: Equations, name: str) -> Iterator[Region]:
    """Yield those of the fluid, or those of the solids."""
    problem, space, is_solid = part.problem, part.space, part.problem.derived.is_solid
    zones = [key for key, zone in problem.zones.items() if zone.solid == is_solid]
    tags, cell_groups = space.mesh.facet_tags(), space.mesh.traits.cell_groups
    by_key = {key: dict(problem.material_data(name, key)) for key in ("source", "capacity", "carried")}
    for zone in [None] * (not is_solid) + [key for key in zones if problem.zones[key].holds(name)]:
        weights, has_node = zone_weights(space, [zone], zones)
        if not global_any(space.comm, has_node.any()):
            continue
        data = {key: own.get(zone, own.get(None)) for key, own in by_key.items()}
        data["source"] = 0.0 if data["source"] is None else data["source"]
        has_facet = np.isin(tags, [tag for key in ([zone] if zone else zones) for tag in cell_groups[key]])
        runs = zone_runs(space, dict.fromkeys([zone, *zones])) if any(map(callable, data.values())) else ()
        cells = [cells for other, _, _, cells in runs if other == zone]
        label = region_label(problem, zone)
        yield Region(zone, label, is_solid, weights, has_node, has_facet == bool(zone), cells, data)


def links_of(problem: Problem, name: str, regions: list[Region], boundaries: list[str]) -> Links:
    fluid, scalar, comm = problem.mesh, problem.scalars[name], problem.mesh.comm

    def on(*masks: Array) -> set[int]:
        """Find the regions on some facets of the fluid and, if a second mask is given, of the solids."""
        counts = [r.is_solid < len(masks) and (masks[r.is_solid] & r.has_facet).any() for r in regions]
        return set(np.flatnonzero(global_sum(comm, np.array(counts))).tolist())

    passable = [problem.facets_with((), mesh) for mesh in problem.meshes]
    passable[0] = ~problem.facets_with(Wall | Slip, fluid)
    for key in scalar.boundaries:
        passable = [mask | mesh.groups[key] for mask, mesh in zip(passable, problem.meshes)]
    valued = np.any(
        [passable[0] & False, *(fluid.groups[key] for key, _ in scalar.conditions(Value))], axis=0
    )
    outer, contacts, unclosed = {}, {}, set[int]()
    for key in boundaries:
        facets = fluid.groups[key]
        solids = (i for i, r in enumerate(regions) if r.is_solid and r.zone)
        dry = {i for i in solids if on(facets & fluid.groups[contact_with(regions[i].zone or "")])}
        if not dry:
            outer[key] = on(*(mesh.groups[key] & mask for mesh, mask in zip(problem.meshes, passable)))
            continue
        contacts[key] = on(facets), dry
        # A value that is given there feeds the solid by an amount that is not reported. Neither is the share
        # of a wall that lies only partly on solids.
        if on(facets & (valued | (passable[0] & ~fluid.groups[CONTACT]))):
            unclosed |= dry
    joined = np.zeros((len(regions), len(regions)))
    for i, j in np.ndindex(joined.shape):
        joined[i, j] = (
            regions[i].is_solid == regions[j].is_solid and (regions[i].has_node & regions[j].has_node).any()
        )
    for together in (*outer.values(), *(side for both in contacts.values() for side in both)):
        joined[np.ix_(list(together), list(together))] = 1
    count, labels = connected_components(global_sum(comm, joined), directed=False)
    groups = (np.flatnonzero(labels == label).tolist() for label in range(count))
    return Links(outer, contacts, [group for group in groups if not unclosed & set(group)])
