"""Parallel numbering of the nodes that cells share."""

from dataclasses import dataclass

import numpy as np

from pgradiv.mesh.base import CellBlock, Mesh
from pgradiv.mesh.periodic import fold
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import Exchange, Halo, Nodes, offsets_of


@dataclass
class Numbering(Nodes):
    cell_nodes: list[Array]  # by block, (cell, node): local numbers
    natural_index: Array  # the same on any partition


def node_keys(block: CellBlock, degree: int, vertex_bound: int) -> Array:
    """(cell, node): a number on which all cells that share the node agree.

    A node is the centre of a vertex, edge, face or cell, and so is fixed by that one's lowest
    vertex and the vertex opposite.
    """
    if degree == 1:
        return block.vertices
    corners = np.array(block.shape.corners)
    keys = []
    for group in block.shape.node_corners(degree):
        inside = corners[list(group)]
        mirrored = 2 * inside.mean(axis=0) - inside
        opposite = np.array([np.flatnonzero((inside == point).all(axis=1))[0] for point in mirrored])
        vertices = block.vertices[:, list(group)]
        keys.append((vertices * vertex_bound + vertices[:, opposite]).min(axis=1))
    return np.stack(keys, axis=1)


def number_nodes(mesh: Mesh, degree: int, folded: bool = False) -> Numbering:
    """`folded` makes one node of each set that periodic boundaries map onto each other."""
    comm = mesh.comm
    cell_keys = [node_keys(block, degree, mesh.vertex_bound) for block in mesh.blocks]
    if folded:
        cell_keys = fold(mesh, degree, cell_keys)
    keys, key_of_entry = np.unique(np.concatenate([k.ravel() for k in cell_keys]), return_inverse=True)

    # Each key has a home rank, where the ranks that share it meet. The lowest of them owns it.
    exchange = Exchange(comm, keys // (mesh.vertex_bound**degree // comm.size + 1))
    distinct, first, distinct_of = np.unique(exchange.send(keys), return_index=True, return_inverse=True)
    natural_index = exchange.reply(offsets_of(comm, len(distinct))[comm.rank] + distinct_of)
    owned = exchange.reply(exchange.sources[first][distinct_of]) == comm.rank
    offsets = offsets_of(comm, int(owned.sum()))
    proposed = offsets[comm.rank] + np.cumsum(owned) - 1
    global_index = exchange.reply(exchange.send(proposed)[first][distinct_of])

    order = np.argsort(~owned, kind="stable")
    local_of_key = np.empty(len(keys), dtype=np.int64)
    local_of_key[order] = np.arange(len(keys))
    pieces = np.split(local_of_key[key_of_entry], np.cumsum([k.size for k in cell_keys])[:-1])
    return Numbering(
        global_index[order],
        offsets,
        Halo(comm, offsets, global_index[~owned]),
        [piece.reshape(k.shape) for piece, k in zip(pieces, cell_keys)],
        natural_index[order],
    )
