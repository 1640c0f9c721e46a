"""Reading a mesh on rank 0 and sharing it out with DMPlex."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from pgradiv.errors import errors_in
from pgradiv.mesh.base import CellBlock, Facets
from pgradiv.mesh.reading import read_file
from pgradiv.mesh.shapes import QUAD
from pgradiv.mesh.topology import WholeMesh, assemble_mesh
from pgradiv.mesh.unstructured import Unstructured
from pgradiv.parallel import Exchange, on_root, shared_errors
from pgradiv.runtime import Array, Comm, PETSc
from pgradiv.timing import phase

_LARGEST_GRAPH = 200_000  # cells: beyond that a graph partitioner on one rank takes seconds


@phase("read")
def load(comm: Comm, path: Path, region: str | None) -> Unstructured:
    with shared_errors(comm), errors_in(f"the mesh {path}"):
        root_mesh = assemble_mesh(read_file(path), region) if comm.rank == 0 else None
    empty, fingerprint = on_root(comm, lambda: _describe(root_mesh))
    whole = root_mesh or empty

    owners, facets = _owners(comm, whole), whole.facets
    blocks, facet_owner, facet_cell = [], np.zeros_like(facets.cell), np.zeros_like(facets.cell)
    for index, (block, owner) in enumerate(zip(whole.blocks, owners)):
        cells = Exchange(comm, owner)
        blocks.append(CellBlock(block.shape, cells.send(block.vertices), cells.send(block.points)))
        here = facets.block == index
        facet_owner[here] = owner[facets.cell[here]]
        facet_cell[here] = cells.reply(np.arange(len(blocks[-1])))[facets.cell[here]]
    send = Exchange(comm, facet_owner).send
    facets = Facets(send(facets.block), send(facet_cell), send(facets.side))
    groups = {name: send(mask.astype(np.int8)) > 0 for name, mask in whole.groups.items()}
    mesh = Unstructured(comm, blocks, whole.vertex_count, facets, groups)
    mesh.aliases, mesh.obstacle_size, mesh.fingerprint = whole.aliases, whole.obstacle_size, fingerprint
    return mesh


def _describe(whole: WholeMesh | None) -> tuple[WholeMesh, str]:
    """The mesh without its cells, and a hash of them and the groups."""
    assert whole is not None
    digest = hashlib.sha256()
    for array in [a for b in whole.blocks for a in (b.vertices, b.points)] + [
        whole.groups[n] for n in sorted(whole.groups)
    ]:
        digest.update(np.ascontiguousarray(array))
    blocks = [CellBlock(block.shape, block.vertices[:0], block.points[:0]) for block in whole.blocks]
    groups = {name: mask[:0] for name, mask in whole.groups.items()}
    empty = replace(whole, blocks=blocks, facets=whole.facets[np.arange(0)], groups=groups)
    return empty, f"{sum(map(len, whole.blocks))} cells, hash {digest.hexdigest()[:12]}"


def _owners(comm: Comm, whole: WholeMesh) -> list[Array]:
    """By block, the rank that each of rank 0's cells goes to."""
    blocks, dim = whole.blocks, whole.blocks[0].shape.dim
    if comm.size == 1:
        return [np.zeros(len(block), dtype=int) for block in blocks]
    cells = blocks[0].vertices
    if len(blocks) > 1:
        # A cell list has one cell type. A quad stands in as two triangles, and follows the first.
        assert blocks[1].shape is QUAD
        cells = np.concatenate([cells, blocks[1].vertices[:, [0, 1, 2]], blocks[1].vertices[:, [0, 2, 3]]])
    count, order = comm.bcast(len(cells)), np.arange(len(cells))
    is_large = count > _LARGEST_GRAPH
    if is_large and comm.rank == 0:
        places = np.concatenate([block.points[:, 0] for block in blocks + blocks[1:]])
        order = _bisected(np.ascontiguousarray(places.T), order, comm.size)

    # Only the connections matter here, so DMPlex gets no edges, faces or real coordinates.
    coordinates = np.zeros((whole.vertex_count if comm.rank == 0 else 0, dim))
    listed = cells[order].astype(PETSc.IntType)
    plex = PETSc.DMPlex().createFromCellList(dim, listed, coordinates, interpolate=False, comm=comm)
    if is_large:
        plex.getPartitioner().setType("simple")  # equal runs of the list
    plex.getPartitioner().setFromOptions()
    migration = plex.distribute(overlap=0)
    origins = migration.getGraph()[2][:, 1]  # rank 0's points, of which the cells come first
    owner = np.zeros(len(cells), dtype=int)
    for rank, theirs in enumerate(comm.gather(origins[origins < count]) or []):
        owner[order[theirs]] = rank
    migration.destroy()
    plex.destroy()
    return np.split(owner, np.cumsum([len(block) for block in blocks]))[:-1]


def _bisected(places: Array, cells: Array, parts: int) -> Array:
    """The cells in an order whose equal runs are compact: each cut is across the longest direction."""
    if parts == 1:
        return np.sort(cells)
    mine, cut = places[:, cells], len(cells) * (parts // 2) // parts
    cells = cells[np.argpartition(mine[np.ptp(mine, axis=1).argmax()], cut)]
    halves = _bisected(places, cells[:cut], parts // 2), _bisected(places, cells[cut:], parts - parts // 2)
    return np.concatenate(halves)
