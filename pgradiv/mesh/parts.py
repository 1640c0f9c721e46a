"""Splitting a mesh into its fluid and its solids. Each is a mesh of its own, and is shared out evenly."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np

from pgradiv.mesh.base import CellBlock, Mesh
from pgradiv.mesh.distribution import load
from pgradiv.mesh.formats.content import Elements, MeshFile, elements_of
from pgradiv.mesh.topology import boundary_of, common_rows, facet_vertices
from pgradiv.mesh.unstructured import Unstructured
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import gather_on_root, global_any, global_sum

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


@dataclass
class _Whole:
    blocks: list[CellBlock]
    outer: Array  # the boundary facets' vertices
    groups: dict[str, Array]  # their facets' vertices, inner ones too


def split(mesh: Mesh, solids: Sequence[str]) -> Parts:
    """`solids` are groups of its cells. Rank 0 holds the mesh whole meanwhile."""
    if mesh.parent is not None:
        coarser = split(mesh.parent, solids)
        return Parts(coarser.fluid.refined(), coarser.solid.refined())
    # Moved nodes could change the order of a part's cells, so a moved mesh gets its original's parts.
    key = repr([solids, mesh.traits.cell_groups, [zlib.crc32(block.tags.tobytes()) for block in mesh.blocks]])
    if not global_any(mesh.comm, key not in mesh.splits):
        return Parts(*map(mesh.move or (lambda part: part), mesh.splits[key]))
    whole = _gathered(mesh)

    def dressed(part: Unstructured) -> Unstructured:
        """With what the whole mesh knew, and with the groups that are empty in this part."""
        none, remarks = np.zeros(len(part.facets), dtype=bool), mesh.traits.remarks
        heeded = [f"'{name}' solid".casefold() for name in solids]
        warnings = tuple(text for text in remarks.warnings if not any(x in text.casefold() for x in heeded))
        ours = [CONTACT, OUTSIDE, *map(contact_with, solids)]
        part.groups = dict.fromkeys([*mesh.groups, *ours], none) | part.groups
        part.traits = replace(
            part.traits,
            cell_groups={name: part.traits.cell_groups.get(name, ()) for name in mesh.traits.cell_groups},
            remarks=replace(remarks, unlisted=remarks.unlisted | set(ours), warnings=warnings),
            nearest_on_geometry=mesh.traits.nearest_on_geometry,
        )
        part.aliases, part.hint, part.generated = mesh.aliases, mesh.hint, mesh.generated
        part.fingerprint = mesh.fingerprint
        return part

    def part(is_solid: bool, title: str) -> Mesh:
        return dressed(load(mesh.comm, lambda: _file_of(whole, mesh, solids, is_solid), title, None))

    both = part(False, "of the fluid"), part(True, "of the solids")
    mesh.splits |= {key: both} if mesh.move is None else {}
    return Parts(*both)


def _gathered(mesh: Mesh) -> _Whole:
    gathered = partial(gather_on_root, mesh.comm)
    outer = gathered(facet_vertices(mesh.blocks, mesh.facets))
    groups = {name: outer[gathered(mask)] for name, mask in mesh.groups.items()}
    groups |= {name: np.vstack([groups[name], inner]) for name, inner in mesh.inner_vertices.items()}
    return _Whole([block.mapped(gathered) for block in mesh.blocks], outer, groups)


def _file_of(whole: _Whole, mesh: Mesh, solids: Sequence[str], is_solid: bool) -> MeshFile:
    """With the vertices as its first points. A curved cell has its further nodes to itself."""
    count, dim, cell_groups = mesh.vertex_bound, mesh.dim, mesh.traits.cell_groups

    def cells_with(tags: list[int], wanted: bool = True) -> list[CellBlock]:
        chosen = (np.isin(block.tags, tags) == wanted for block in whole.blocks)
        return [block.mapped(itemgetter(mask)) for block, mask in zip(whole.blocks, chosen) if mask.any()]

    def sides_of(blocks: list[CellBlock]) -> Array:
        return facet_vertices(blocks, boundary_of(blocks, count))

    def among(facets: Array, others: Array) -> Array:
        return common_rows(facets, others, count)[0]

    tags = [tag for name in solids for tag in cell_groups[name]]
    blocks, points, elements = cells_with(tags, is_solid), [np.zeros((count, dim))], list[Elements]()
    for block in blocks:
        corners = block.vertices.shape[1]
        points[0][block.vertices] = block.points[:, :corners]
        further = sum(map(len, points)) + np.arange(block.points[:, corners:, 0].size).reshape(len(block), -1)
        points.append(block.points[:, corners:].reshape(-1, dim))
        elements.append(elements_of(dim, np.hstack([block.vertices, further])))
        elements[-1].groups = {name: np.isin(block.tags, own) for name, own in cell_groups.items()}
    sides = sides_of(blocks)
    is_outer = among(sides, whole.outer)
    groups = {CONTACT: sides[~is_outer], OUTSIDE: sides[is_outer]}
    if is_solid:
        groups |= {name: facets[among(facets, groups[OUTSIDE])] for name, facets in whole.groups.items()}
    else:
        for name in solids:
            groups[contact_with(name)] = groups[CONTACT][
                among(groups[CONTACT], sides_of(cells_with([*cell_groups[name]])))
            ]
        of_solids, is_wet = sides_of(cells_with(tags)), np.zeros(count + 2, dtype=bool)
        is_wet[np.concatenate([[-2], *(block.vertices.ravel() for block in blocks)])] = (
            True  # -2 pads a facet
        )
        for name, facets in whole.groups.items():  # with any baffles
            is_ours = is_wet[facets].all(axis=1) & ~among(facets, of_solids)
            groups[name] = facets[is_ours | among(facets, sides)]
    for name, facets in groups.items():
        widths = (facets >= 0).sum(axis=1)
        elements += [
            elements_of(dim - 1, facets[widths == width, :width], name) for width in np.unique(widths)
        ]
    return MeshFile(np.concatenate(points), elements)
