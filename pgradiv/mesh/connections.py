"""How the cells of a shared-out mesh meet. The ranks that have a vertex compare notes on its home rank."""

from typing import Any

import numpy as np

from pgradiv.mesh.base import CellBlock, Facets, Mesh
from pgradiv.mesh.cleaning import morton_codes, row_keys
from pgradiv.mesh.topology import components, facet_vertices
from pgradiv.runtime.parallel import Exchange, extent_of, gather_everywhere, offsets_of
from pgradiv.runtime.petsc import MPI, Array, Comm

_SAMPLES = 64  # of each rank's vertices, from which a sort chooses each rank's range
_DENSE = 4  # With so many possible values for each entry, a table is still quicker than sorting.


def across(comm: Comm, blocks: list[CellBlock], vertex_bound: int, sides: Facets, values: Array) -> Array:
    """Return for each of these sides the value of the one among them that it lies against, or else -1."""
    vertices = facet_vertices(blocks, sides)
    home = _homes(comm, vertices.max(axis=1), vertex_bound)
    keys, arrived = row_keys(home.send(vertices) + 2, vertex_bound + 2), home.send(values)
    order = np.argsort(keys)
    pairs = np.flatnonzero(np.diff(keys[order]) == 0)
    one, other, answers = order[pairs], order[pairs + 1], np.full(len(keys), -1)
    answers[one], answers[other] = arrived[other], arrived[one]
    return home.reply(answers)


def shared_vertices(comm: Comm, ones: list[Array], others: list[Array], vertex_bound: int) -> Array:
    """Return those of this rank's vertices that are in both kinds of cell, on whichever ranks."""
    mine = [_distinct(rows, vertex_bound)[0] for rows in (ones, others)]
    homes = [_homes(comm, own, vertex_bound) for own in mine]
    arrived = [home.send(own) for home, own in zip(homes, mine)]
    answers = (np.isin(own, other).astype(np.int8) for own, other in (arrived, arrived[::-1]))
    return np.concatenate([own[home.reply(both) > 0] for own, home, both in zip(mine, homes, answers)])


def renumbered(comm: Comm, blocks: list[CellBlock], vertex_bound: int) -> tuple[list[Array], int]:
    """Number these cells' vertices as the reader would, if they were a file of their own.

    Return the new numbers by block, and their count. Stored states depend on them.
    """
    old, places = _distinct([block.vertices for block in blocks], vertex_bound)
    points = np.empty((len(old), blocks[0].shape.dim))
    for block, own in zip(blocks, places):
        points[own] = block.points[:, : own.shape[1]]
    codes = morton_codes(points, extent_of(comm, points))
    samples = np.sort(gather_everywhere(comm, np.sort(codes)[:: len(codes) // _SAMPLES + 1]))
    limits = samples[np.arange(1, comm.size) * len(samples) // comm.size]
    home = Exchange(comm, np.searchsorted(limits, codes))
    codes, old = home.send(codes), home.send(old)
    order, new = np.lexsort((old, codes)), np.empty_like(old)
    is_first = np.diff(old[order], prepend=-1) != 0
    offsets = offsets_of(comm, int(is_first.sum()))
    new[order] = offsets[comm.rank] + np.cumsum(is_first) - 1
    new = home.reply(new)
    return [new[own] for own in places], int(offsets[-1])


def outline_traits(mesh: Mesh) -> dict[str, Any]:
    """Tell whether the mesh is in one piece, and how wide the smallest body in it is."""
    comm, cells = mesh.comm, [block.vertices for block in mesh.blocks]
    pieces, corners = _components(comm, cells, mesh.vertex_bound)[1], mesh.facet_corners()
    labels, outlines = _components(comm, [mesh.facets.gather(mesh.blocks, cells, 1)], mesh.vertex_bound)
    extremes = np.full((2, outlines, mesh.dim), np.inf)
    for own, sign in zip(extremes, (1, -1)):
        np.minimum.at(own, labels, (sign * corners).min(axis=1))
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MIN)
    # More outlines than pieces mean that one is a body's.
    smallest = float((-extremes.sum(axis=0)).max(axis=1).min()) if outlines > pieces else np.inf
    return {"obstacle_size": smallest, "is_connected": pieces == 1}


def _components(comm: Comm, rows: list[Array], vertex_bound: int) -> tuple[Array, int]:
    """Label each row of vertices by the piece that such rows form over all ranks, and count the pieces."""
    vertices, places = _distinct(rows, vertex_bound)
    mine = components(places, len(vertices))
    offsets = offsets_of(comm, int(mine.max(initial=-1)) + 1)
    mine, home = mine + offsets[comm.rank], _homes(comm, vertices, vertex_bound)
    labels, (_, first, same) = home.send(mine), np.unique(home.send(vertices), True, True)
    links = np.column_stack([labels, labels[first][same]])
    links = gather_everywhere(comm, np.unique(links[links[:, 0] != links[:, 1]], axis=0))
    whole = components([links], int(offsets[-1]))
    return whole[mine[np.concatenate([own[:, 0] for own in places])]], int(whole.max(initial=-1)) + 1


def _homes(comm: Comm, vertices: Array, vertex_bound: int) -> Exchange:
    return Exchange(comm, vertices // (vertex_bound // comm.size + 1))


def _distinct(rows: list[Array], bound: int) -> tuple[Array, list[Array]]:
    """Return the values that occur, and each entry's place among them."""
    entries = np.concatenate([own.ravel() for own in rows])
    if bound > _DENSE * len(entries):
        values, places = np.unique(entries, return_inverse=True)
    else:
        occurs = np.zeros(bound, dtype=bool)
        occurs[entries] = True
        values, places = np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[entries]
    pieces = np.split(places, np.cumsum([own.size for own in rows])[:-1])
    return values, [piece.reshape(own.shape) for piece, own in zip(pieces, rows)]
