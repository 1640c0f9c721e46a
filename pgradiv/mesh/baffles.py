"""Cutting a mesh open along inner walls, so that each side has its own nodes."""

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np

from pgradiv.mesh.base import CellBlock, Facets, Mesh
from pgradiv.mesh.cleaning import row_keys
from pgradiv.mesh.connections import outline_traits
from pgradiv.mesh.topology import common_rows, components, facet_vertices, sides_among
from pgradiv.mesh.unstructured import like
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import Exchange, gather_everywhere
from pgradiv.runtime.petsc import MPI


def cut_along(mesh: Mesh, names: Sequence[str]) -> Mesh:
    """Make the inner facets of these groups boundaries, each with a side of its own."""
    if mesh.parent is not None:
        return cut_along(mesh.parent, names).refined()
    sides = Facets.joined(mesh.inner_facets[name] for name in names)
    opened = Facets(*np.unique([sides.block, sides.cell, sides.side], axis=1))
    blocks = _opened_blocks(mesh, gather_everywhere(mesh.comm, facet_vertices(mesh.blocks, opened)))
    count = mesh.comm.allreduce(1 + max(int(block.vertices.max(initial=0)) for block in blocks), MPI.MAX)
    facets = Facets.joined([mesh.facets, opened])
    groups = {name: np.pad(mask, (0, len(opened))) for name, mask in mesh.groups.items()}
    for name, sides in mesh.inner_facets.items():
        groups[name] |= facets.is_among(sides)
    result = like(mesh, blocks, count, facets, groups, {})
    result.inner_groups = frozenset()
    result.traits = replace(mesh.traits, baffles=tuple(sorted(names)), **outline_traits(result))
    return result


def _opened_blocks(mesh: Mesh, opened: Array) -> list[CellBlock]:
    """Rank 0 gets only the cells that touch the cut. It takes them in the reader's order, on which the
    new vertices' numbers depend."""
    on_cut = np.unique(opened[opened >= 0])
    near = [np.flatnonzero(np.isin(block.vertices, on_cut).any(axis=1)) for block in mesh.blocks]
    exchanges = [Exchange(mesh.comm, 0 * cells) for cells in near]
    arrived = [b.mapped(itemgetter(c)).mapped(e.send) for b, c, e in zip(mesh.blocks, near, exchanges)]
    if mesh.comm.rank == 0:
        orders = [np.argsort(row_keys(block.vertices, mesh.vertex_bound)) for block in arrived]
        ordered = [block.mapped(itemgetter(order)) for block, order in zip(arrived, orders)]
        for block, order, new in zip(arrived, orders, _split(ordered, mesh.vertex_bound, opened, on_cut)):
            block.vertices[order] = new
    blocks = [replace(block, vertices=block.vertices.copy()) for block in mesh.blocks]
    for block, cells, exchange, theirs in zip(blocks, near, exchanges, arrived):
        block.vertices[cells] = exchange.reply(theirs.vertices)
    return blocks


def _split(blocks: list[CellBlock], count: int, opened: Array, on_cut: Array) -> list[Array]:
    """Cells keep a vertex in common if one can go from one to the other round it, through no opened facet."""
    # A slot is one corner of one cell.
    vertex_in = np.concatenate([block.vertices.ravel() for block in blocks])
    ends = np.cumsum([block.vertices.size for block in blocks])[:-1]
    slots = [
        part.reshape(b.vertices.shape) for part, b in zip(np.split(np.arange(len(vertex_in)), ends), blocks)
    ]

    sides = sides_among(blocks, on_cut, whole=False)
    sides = sides[~common_rows(facet_vertices(blocks, sides), opened, count)[0]]
    facet = np.unique(row_keys(facet_vertices(blocks, sides) + 2, count + 2), return_inverse=True)[1]
    their_slots = sides.gather(blocks, slots, 1)
    meetings = (facet[:, None] * count + vertex_in[their_slots]).ravel()
    first, meeting_of = np.unique(meetings, return_index=True, return_inverse=True)[1:]
    links = np.column_stack([their_slots.ravel(), their_slots.ravel()[first][meeting_of]])

    affected = np.flatnonzero(np.isin(vertex_in, on_cut))
    first, copy_of = np.unique(components([links], len(vertex_in))[affected], True, True)[1:]
    numbers = vertex_in[affected[first]]
    is_further = np.ones(len(numbers), dtype=bool)
    is_further[np.unique(numbers, return_index=True)[1]] = False
    numbers[is_further] = count + np.arange(is_further.sum())
    vertex_in[affected] = numbers[copy_of]
    return [vertex_in[theirs] for theirs in slots]
