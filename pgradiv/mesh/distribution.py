"""Reading a mesh on rank 0 and sharing it out with DMPlex."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from pgradiv import petsc_options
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
_FEW_RANKS = 4  # their interfaces are too small for a graph partitioner to save the time that it takes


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
    ends = np.cumsum([len(block) for block in blocks])
    limit = _LARGEST_GRAPH if comm.size > _FEW_RANKS else _LARGEST_GRAPH // 40
    if comm.bcast(ends[-1]) > limit and not petsc_options.given("petscpartitioner_type"):
        places = np.ascontiguousarray(np.concatenate([block.points[:, 0] for block in blocks]).T)
        owner = np.zeros(ends[-1], dtype=int)
        _bisect(places, np.arange(ends[-1]), range(comm.size), owner)
        return np.split(owner, ends)[:-1]
    cells = blocks[0].vertices
    if len(blocks) > 1:
        # A cell list has one cell type. A quad stands in as two triangles, and follows the first.
        assert blocks[1].shape is QUAD
        cells = np.concatenate([cells, blocks[1].vertices[:, [0, 1, 2]], blocks[1].vertices[:, [0, 2, 3]]])
    count = comm.bcast(len(cells))

    # Only the connections matter here, so DMPlex gets no edges, faces or real coordinates.
    coordinates = np.zeros((whole.vertex_count if comm.rank == 0 else 0, dim))
    listed = cells.astype(PETSc.IntType)
    plex = PETSc.DMPlex().createFromCellList(dim, listed, coordinates, interpolate=False, comm=comm)
    plex.getPartitioner().setFromOptions()
    migration = plex.distribute(overlap=0)
    origins = migration.getGraph()[2][:, 1]  # rank 0's points, of which the cells come first
    owner = np.zeros(len(cells), dtype=int)
    for rank, theirs in enumerate(comm.gather(origins[origins < count]) or []):
        owner[theirs] = rank
    migration.destroy()
    plex.destroy()
    return np.split(owner, ends)[:-1]


def _bisect(places: Array, cells: Array, ranks: range, owner: Array) -> None:
    """Give each rank an equal, compact share: each cut is across the longest direction."""
    if len(ranks) == 1 or len(cells) == 0:
        owner[cells] = ranks.start
        return
    half = len(ranks) // 2
    mine, cut = places[:, cells], len(cells) * half // len(ranks)
    cells = cells[np.argpartition(mine[np.ptp(mine, axis=1).argmax()], cut)]
    _bisect(places, cells[:cut], ranks[:half], owner)
    _bisect(places, cells[cut:], ranks[half:], owner)
