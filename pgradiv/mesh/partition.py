"""Which rank each cell goes to. The cells may start anywhere: all on rank 0, or shared out already."""

from itertools import pairwise

import numpy as np

from pgradiv.mesh.base import CellBlock, Facets
from pgradiv.mesh.connections import across
from pgradiv.runtime import petsc_options
from pgradiv.runtime.parallel import Exchange, extent_of, global_sum, offsets_of
from pgradiv.runtime.petsc import MPI, Array, Comm, PETSc

_LARGEST_GRAPH = 200_000  # cells: beyond that a graph partitioner on one rank takes seconds
_FEW_RANKS = 4  # their interfaces are too small for a graph partitioner to save the time that it takes
_SAMPLED_CELLS = 5_000  # of a part, to choose the direction of its cut
_SLAB = 0.05  # of a part's cells, on either side of a cut
_DIGIT_BITS, _DIGITS = 6, 6  # A cut's place is found a digit at a time, with one sum over the ranks for each.
# The planes lean by this much, so that they can pass between the cells of one layer of a regular mesh.
_LEAN = np.array([1, 1e-4, 1e-7])


def owners_of(comm: Comm, blocks: list[CellBlock], vertex_bound: int) -> list[Array]:
    """Return by block the rank for each of this rank's cells."""
    count = sum(map(len, blocks))
    limit = _LARGEST_GRAPH if comm.size > _FEW_RANKS else _LARGEST_GRAPH // 40
    is_small = global_sum(comm, count) <= limit or petsc_options.given("petscpartitioner_type")
    # DMPlex's cell lists have one cell type, and it would not know that a prism is three times the work.
    is_uniform = len(blocks) == 1 and blocks[0].shape.name not in ("wedge", "pyramid")
    if comm.size == 1:
        owner = np.zeros(count, dtype=int)
    elif is_parallel_partitioner_given():
        owner = _by_parallel_graph(comm, blocks, vertex_bound)
    elif is_small and is_uniform:
        owner = _by_serial_graph(comm, blocks[0], vertex_bound)
    else:
        owner = by_planes(comm, blocks, comm.size)
    return by_block(blocks, owner)


def is_parallel_partitioner_given() -> bool:
    return bool(petsc_options.given("mat_partitioning_type"))


def by_block(blocks: list[CellBlock], values: Array) -> list[Array]:
    return np.split(values, np.cumsum([len(block) for block in blocks])[:-1])


def by_planes(comm: Comm, blocks: list[CellBlock], parts: int) -> Array:
    """Halve the cells again and again, into equal and compact parts. No cell moves meanwhile.

    Each cut is along the axis where it meets the fewest cells.
    """
    centres = np.concatenate([block.centres for block in blocks])
    (low, high), dim = extent_of(comm, centres), centres.shape[1]
    leaning = np.array([np.roll(_LEAN[:dim], axis) for axis in range(dim)]) / _LEAN.sum()
    places = leaning @ (centres - low).T / ((high - low).max() or 1)
    places = (places * (2 ** (_DIGIT_BITS * _DIGITS) - 1)).astype(np.int64)
    work, total = _work(blocks), global_sum(comm, len(centres))
    part, sizes = np.zeros(len(centres), dtype=int), np.array([parts])  # Each will be cut into so many.
    while sizes.max() > 1:
        shares, (sample, widths) = (
            sizes // 2 / sizes,
            _sampled(blocks, total // (len(sizes) * _SAMPLED_CELLS) + 1),
        )
        met = [_cells_met(comm, part[sample], own[sample], widths, work[sample], shares) for own in places]
        along = places[np.argmin(met, axis=0)[part], np.arange(len(part))]
        is_upper = (along >= _quantiles(comm, part, along, work, shares)[part]) | (sizes == 1)[part]
        part, sizes = 2 * part + is_upper, np.column_stack([sizes // 2, sizes - sizes // 2]).ravel()
    return (np.cumsum(sizes) - 1)[part]


def _sampled(blocks: list[CellBlock], stride: int) -> tuple[Array, Array]:
    """Return the numbers of evenly spread cells, and their widths.

    A width is the mean over the axes. Otherwise cuts would run along thin cells, and part the nodes that
    are coupled most.
    """
    starts = np.cumsum([0, *map(len, blocks)])
    cells = [np.arange(start, stop, stride) for start, stop in pairwise(starts)]
    widths = [np.ptp(block.points[::stride], axis=1).mean(axis=1) for block in blocks]
    return np.concatenate(cells), np.concatenate(widths)


def _cells_met(comm: Comm, part: Array, places: Array, widths: Array, work: Array, shares: Array) -> Array:
    """Return for each part a measure of how many cells its cut would meet.

    A plane through a slab round the cut meets a cell with a chance of its width over the slab's.
    """
    low, high = (_quantiles(comm, part, places, work, shares + side) for side in (-_SLAB, _SLAB))
    is_in_slab = (places >= low[part]) & (places <= high[part])
    return global_sum(comm, np.bincount(part, widths * is_in_slab, len(shares)).astype(float)) / (
        high - low + 1
    )


def _work(blocks: list[CellBlock]) -> Array:
    """A tetrahedron counts 1, a prism 3 and a hexahedron 6."""
    return np.concatenate([np.full(len(block), round(6 * block.shape.volume)) for block in blocks])


def _quantiles(comm: Comm, part: Array, values: Array, weights: Array, shares: Array) -> Array:
    """Return for each part the least value that takes its cells past that share of their weight."""
    base, found, wanted = 2**_DIGIT_BITS, np.zeros(len(shares), dtype=np.int64), None
    for shift in _DIGIT_BITS * np.arange(_DIGITS)[::-1]:
        digits = (values >> shift) & (base - 1)
        counts = np.bincount(part * base + digits, weights, len(shares) * base).astype(float)
        comm.Allreduce(MPI.IN_PLACE, counts)
        below = np.pad(np.cumsum(counts.reshape(-1, base), axis=1), ((0, 0), (1, 0)))
        wanted = np.round(shares * below[:, -1]) if wanted is None else wanted
        digit = ((below <= wanted[:, None]).sum(axis=1) - 1).clip(0, base - 1)
        found, wanted = found * base + digit, wanted - below[np.arange(len(digit)), digit]
        is_open = np.flatnonzero(digits == digit[part])
        part, values, weights = part[is_open], values[is_open], weights[is_open]
    return found


def _by_serial_graph(comm: Comm, block: CellBlock, vertex_bound: int) -> Array:
    """Only the connections matter here, so DMPlex gets no edges, faces or real coordinates."""
    to_root, dim = Exchange(comm, np.zeros(len(block), dtype=int)), block.shape.dim
    cells = to_root.send(block.vertices).astype(PETSc.IntType)
    count, coordinates = comm.bcast(len(cells)), np.zeros((vertex_bound if comm.rank == 0 else 0, dim))
    plex = PETSc.DMPlex().createFromCellList(dim, cells, coordinates, interpolate=False, comm=comm)
    plex.getPartitioner().setFromOptions()
    migration = plex.distribute(overlap=0)
    origins = migration.getGraph()[2][:, 1]  # rank 0's points, of which the cells come first
    owner = np.zeros(len(cells), dtype=int)
    for rank, theirs in enumerate(comm.gather(origins[origins < count]) or []):
        owner[theirs] = rank
    migration.destroy()
    plex.destroy()
    return to_root.reply(owner)


def _by_parallel_graph(comm: Comm, blocks: list[CellBlock], vertex_bound: int) -> Array:
    """Use PETSc's MatPartitioning, on the graph of the cells that share a side."""
    first_shares = by_planes(comm, blocks, comm.size)  # It needs some cells on each rank.
    exchanges = [Exchange(comm, own) for own in by_block(blocks, first_shares)]
    blocks = [block.mapped(exchange.send) for block, exchange in zip(blocks, exchanges)]
    count = sum(map(len, blocks))
    cell_and_side = (np.indices((len(b), len(b.shape.sides))).reshape(2, -1) for b in blocks)
    sides = Facets.joined(Facets(np.full(own.shape[1], i), *own) for i, own in enumerate(cell_and_side))
    cells = np.cumsum([0, *map(len, blocks)])[sides.block] + sides.cell
    others = across(comm, blocks, vertex_bound, sides, offsets_of(comm, count)[comm.rank] + cells)
    cells, others = cells[others >= 0], others[others >= 0]
    rows = np.searchsorted(cells, np.arange(count + 1)), others[np.lexsort((others, cells))]
    graph = PETSc.Mat().createAIJ(
        [(count, None)] * 2, csr=tuple(own.astype(PETSc.IntType) for own in rows), comm=comm
    )
    partitioning, result = PETSc.MatPartitioning().create(comm), PETSc.IS()
    partitioning.setAdjacency(graph)
    partitioning.setFromOptions()
    partitioning.apply(result)
    owners = by_block(blocks, result.getIndices().astype(int))
    for made in (partitioning, result, graph):
        made.destroy()
    return np.concatenate([exchange.reply(own) for exchange, own in zip(exchanges, owners)])
