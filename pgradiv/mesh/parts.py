"""Splitting a mesh into its fluid and its solids. Each is a mesh of its own, and is shared out evenly."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from pgradiv.mesh.base import Facets, Groups, Mesh
from pgradiv.mesh.connections import across, outline_traits, renumbered, shared_vertices
from pgradiv.mesh.distribution import shared_out
from pgradiv.mesh.topology import sides_among
from pgradiv.mesh.unstructured import like
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import gather_everywhere, global_any, global_sum

# Groups of facets. No file's group has such a name.
CONTACT, OUTSIDE = "\0contact", "\0outside"  # where fluid and solid meet, and the rest of the boundary


def contact_with(zone: str) -> str:
    return f"{CONTACT} {zone}"


def is_of_parts(group: str) -> bool:
    return group.startswith((CONTACT, OUTSIDE))


@dataclass
class Parts:
    """Both have all the groups of facets, some of them empty. The solids' contact is in none but CONTACT."""

    fluid: Mesh
    solid: Mesh

    @property
    def contacts(self) -> dict[str, str]:
        """By each solid that touches the fluid, the fluid's group of facets there."""
        fluid = self.fluid
        groups = {zone: contact_with(zone) for zone in fluid.traits.cell_groups}
        return {
            z: g for z, g in groups.items() if global_sum(fluid.comm, int(np.sum(fluid.groups.get(g, 0))))
        }


def split(mesh: Mesh, solids: Sequence[str]) -> Parts:
    """`solids` are groups of its cells."""
    if mesh.parent is not None:
        coarser = split(mesh.parent, solids)
        return Parts(coarser.fluid.refined(), coarser.solid.refined())
    # Moved nodes could change the order of a part's cells, so a moved mesh gets its original's parts.
    key = repr([solids, mesh.traits.cell_groups, [zlib.crc32(block.tags.tobytes()) for block in mesh.blocks]])
    if not global_any(mesh.comm, key not in mesh.splits):
        return Parts(*map(mesh.move or (lambda part: part), mesh.splits[key]))
    solid_tags = [tag for name in solids for tag in mesh.traits.cell_groups[name]]
    in_solids = [np.isin(block.tags, solid_tags) for block in mesh.blocks]
    in_fluid = [~mask for mask in in_solids]
    wet, dry = ([b.vertices[m] for b, m in zip(mesh.blocks, masks)] for masks in (in_fluid, in_solids))
    sides = sides_among(mesh.blocks, shared_vertices(mesh.comm, wet, dry, mesh.vertex_bound))
    tags = sides.of_cells([block.tags for block in mesh.blocks])
    beyond = across(mesh.comm, mesh.blocks, mesh.vertex_bound, sides, tags)
    is_contact = (beyond >= 0) & (np.isin(beyond, solid_tags) != np.isin(tags, solid_tags))
    contact, beyond = sides[is_contact], beyond[is_contact]
    wetted = {name: contact.is_among(own) for name, own in mesh.inner_facets.items()}
    wetted |= {contact_with(name): np.isin(beyond, mesh.traits.cell_groups[name]) for name in solids}
    both = (
        _part(mesh, solids, in_fluid, contact, wetted, mesh.inner_facets),
        _part(mesh, solids, in_solids, contact, {}, {}),
    )
    mesh.splits |= {key: both} if mesh.move is None else {}
    return Parts(*both)


def _part(
    mesh: Mesh,
    solids: Sequence[str],
    chosen: list[Array],
    contact: Facets,
    on_contact: Groups,
    inner_facets: dict[str, Facets],
) -> Mesh:
    """Make a mesh of the `chosen` cells. `on_contact` has the groups that the `contact` facets are in."""
    comm, ours = mesh.comm, [CONTACT, OUTSIDE, *map(contact_with, solids)]
    has_cells = global_sum(comm, [int(mask.sum()) for mask in chosen]) > 0
    blocks = [b.mapped(itemgetter(mask)) for b, mask, has in zip(mesh.blocks, chosen, has_cells) if has]
    vertices, count = renumbered(comm, blocks, mesh.vertex_bound)
    blocks = [replace(block, vertices=own) for block, own in zip(blocks, vertices)]
    new_blocks, new_cells = np.cumsum(has_cells) - 1, [np.cumsum(mask) - 1 for mask in chosen]

    def in_part(facets: Facets) -> Facets:
        return Facets(new_blocks[facets.block], facets.of_cells(new_cells), facets.side)[
            facets.of_cells(chosen)
        ]

    facets = Facets.joined([mesh.facets, contact])
    outer = mesh.groups | {OUTSIDE: np.ones(len(mesh.facets), dtype=bool)}
    inner, is_kept = on_contact | {CONTACT: np.ones(len(contact), dtype=bool)}, facets.of_cells(chosen)
    none = np.zeros(len(mesh.facets), dtype=bool), np.zeros(len(contact), dtype=bool)
    groups = {
        name: np.append(outer.get(name, none[0]), inner.get(name, none[1]))[is_kept]
        for name in [*mesh.groups, *ours]
    }
    baffles = {name: in_part(own[~own.is_among(contact)]) for name, own in inner_facets.items()}
    baffles = {name: own for name, own in baffles.items() if global_any(comm, len(own) > 0)}
    part = shared_out(like(mesh, blocks, count, in_part(facets), groups, baffles))
    part.inner_groups, part.stray_facets = frozenset(baffles), {}
    present = gather_everywhere(comm, np.unique(np.concatenate([block.tags for block in blocks])))
    remarks, heeded = mesh.traits.remarks, [f"'{name}' solid".casefold() for name in solids]
    warnings = tuple(text for text in remarks.warnings if not any(x in text.casefold() for x in heeded))
    part.traits = replace(
        mesh.traits,
        cell_groups={n: tuple(t for t in own if t in present) for n, own in mesh.traits.cell_groups.items()},
        remarks=replace(remarks, unlisted=remarks.unlisted | set(ours), warnings=warnings),
        **outline_traits(part),
    )
    return part
