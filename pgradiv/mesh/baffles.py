"""Cutting a whole mesh open along inner walls, so that each side has its own nodes. Serial."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pgradiv.mesh.base import CellBlock, Facets
from pgradiv.mesh.cleaning import row_keys
from pgradiv.mesh.topology import WholeMesh, components, facet_vertices, outline_traits, sides_among
from pgradiv.runtime.arrays import Array


def cut(whole: WholeMesh, names: Iterable[str]) -> WholeMesh:
    names = sorted(names)
    opened = Facets(*np.unique(_rows(Facets.joined(whole.inner[name] for name in names)), axis=1))
    blocks = _with_split_vertices(whole, opened)
    count = 1 + max(int(block.vertices.max()) for block in blocks)
    facets = Facets.joined([whole.facets, opened])
    groups = {name: np.pad(mask, (0, len(opened))) for name, mask in whole.groups.items()}
    for name, sides in whole.inner.items():
        groups[name] |= np.isin(_codes(facets), _codes(sides))
    traits = replace(whole.traits, baffles=tuple(names), **outline_traits(blocks, facets, count))
    return replace(
        whole, blocks=blocks, vertex_count=count, facets=facets, groups=groups, inner={}, traits=traits
    )


def _with_split_vertices(whole: WholeMesh, opened: Facets) -> list[CellBlock]:
    """Cells keep a vertex in common if one can go from one to the other round it, through no opened facet."""
    blocks, count = whole.blocks, whole.vertex_count
    on_cut = np.unique(facet_vertices(blocks, opened))
    on_cut = on_cut[on_cut >= 0]
    # A slot is one corner of one cell.
    vertex_in = np.concatenate([block.vertices.ravel() for block in blocks])
    ends = np.cumsum([block.vertices.size for block in blocks])[:-1]
    slots = [
        part.reshape(b.vertices.shape) for part, b in zip(np.split(np.arange(len(vertex_in)), ends), blocks)
    ]

    sides = sides_among(blocks, on_cut, whole=False)
    sides = sides[~np.isin(_codes(sides), _codes(opened))]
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
    return [replace(block, vertices=vertex_in[theirs]) for block, theirs in zip(blocks, slots)]


def _rows(facets: Facets) -> Array:
    return np.array([facets.block, facets.cell, facets.side])


def _codes(facets: Facets) -> Array:
    return (facets.cell * 8 + facets.block) * 8 + facets.side
