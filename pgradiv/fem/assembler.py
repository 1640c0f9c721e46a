"""From each rank's share of a matrix to PETSc's matrices, in which a rank has whole rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse

from pgradiv.fem.graph import Entries, Graph
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import Exchange, Halo, offsets_of, owner_of
from pgradiv.runtime.petsc import MPI, Array, Mat, PETSc

_CHUNK_VALUES = 100_000  # handed to PETSc at a time, so that they stay in cache
_MAX_VALUES = np.iinfo(PETSc.IntType).max  # in one rank's part of a matrix, also in block storage
_ARRIVES = 1 << 40  # marks an entry to which another rank adds

Fields = Sequence[int]


class Assembler:
    """With `banded`, rows are in the graph's `banded_order`."""

    def __init__(self, graph: Graph, banded: bool = False) -> None:
        self.graph, comm, offsets = graph, graph.comm, graph.nodes.offsets
        owned, self._first = graph.owned_count, int(offsets[comm.rank])
        order = graph.banded_order if banded else np.arange(owned)
        self.order = order[order < owned]  # the node of each row
        self.place = np.argsort(self.order)  # the row of each node
        index = graph.nodes.halo.extend(self._first + self.place).astype(PETSc.IntType)

        # The rows of ghosts come last, and go to their owners.
        self._kept = kept = graph.starts[owned]
        exchange = Exchange(comm, owner_of(offsets, index[graph.rows[kept:]]))
        rows, columns = (
            exchange.send(index[part[kept:]]).astype(np.int64) for part in (graph.rows, graph.columns)
        )
        pairs, slot = np.unique((rows - self._first) * graph.node_count + columns, return_inverse=True)
        slots = offsets_of(comm, len(pairs))
        self._interface = Halo(comm, slots, exchange.reply(slots[comm.rank] + slot))

        shape = (owned, graph.node_count)
        numbered = np.arange(1, kept + 1), index[graph.columns[:kept]], graph.starts[: owned + 1]
        whole = scipy.sparse.csr_matrix(numbered, shape=shape)
        whole = whole[self.order] if banded else whole
        whole.sort_indices()
        if len(pairs):
            whole += scipy.sparse.csr_matrix(
                (np.full(len(pairs), _ARRIVES), np.divmod(pairs, shape[1])), shape
            )
        self._starts, self._columns = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType)
        self._most_entries = comm.allreduce(whole.nnz, MPI.MAX)
        self._shared = np.flatnonzero(whole.data >= _ARRIVES)
        self._is_mine_too = whole.data[self._shared] > _ARRIVES
        self._source = (whole.data & (_ARRIVES - 1)) - 1  # the graph's entry for each of the matrix's
        self._remote = np.flatnonzero((self._columns < self._first) | (self._columns >= self._first + owned))
        self._remote_starts = np.searchsorted(self._remote, self._starts).astype(PETSc.IntType)

    def create(self, height: int = 1, width: int = 1, blocked: bool = False) -> Mat:
        """An empty matrix with a height × width block for each pair of nodes."""
        self._require_indices(height * width)
        matrix = PETSc.Mat().create(self.graph.comm)
        matrix.setSizes(self._sizes(height, width), bsize=(height, width))
        matrix.setType("baij" if blocked else "aij")
        lengths = np.diff([self._starts - self._remote_starts, self._remote_starts])
        lengths = lengths if blocked else np.repeat(lengths, height, axis=1) * width
        matrix.setPreallocationNNZ(tuple(np.ascontiguousarray(row, dtype=PETSc.IntType) for row in lengths))
        # Preallocation implies this only on ranks with rows, and assembly hangs unless all ranks agree.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return matrix

    def fill(self, matrix: Mat, entries: Entries, rows: Fields = (0,), columns: Fields = (0,)) -> Mat:
        # Column-major, because then each block's values are contiguous.
        matrix.setOption(PETSc.Mat.Option.ROW_ORIENTED, False)
        insert = matrix.setValuesIJV if len(rows) == len(columns) == 1 else matrix.setValuesBlockedIJV
        for first, starts, values in self._chunks(entries, rows, columns):
            numbers = np.arange(len(starts) - 1, dtype=PETSc.IntType) + (self._first + first)
            insert(starts - starts[0], self._columns[starts[0] : starts[-1]], values.ravel(), rowmap=numbers)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.ROW_ORIENTED, True)
        return matrix

    def matrix(self, entries: Entries, rows: Fields = (0,), columns: Fields = (0,)) -> Mat:
        """A new matrix, made from whole arrays, which is several times faster than filling one."""
        self._require_indices(len(rows) * len(columns))
        height, width, near_starts = len(rows), len(columns), self._starts - self._remote_starts
        near, far = (np.empty((starts[-1], height, width)) for starts in (near_starts, self._remote_starts))
        is_far = np.zeros(len(self._columns), dtype=bool)
        is_far[self._remote] = True
        for first, starts, values in self._chunks(entries, rows, columns):
            blocks, last = values.transpose(0, 2, 1), first + len(starts) - 1
            if self._remote_starts[first] < self._remote_starts[last]:
                mask = is_far[starts[0] : starts[-1]]
                far[self._remote_starts[first] : self._remote_starts[last]] = blocks[mask]
                blocks = blocks.take(np.flatnonzero(~mask), axis=0)
            near[near_starts[first] : near_starts[last]] = blocks
        arrays: tuple = _as_rows(near_starts, self._columns[~is_far] - self._first, near)
        if self.graph.comm.size > 1:
            arrays = arrays, _as_rows(self._remote_starts, self._columns[self._remote], far)
        return PETSc.Mat().createAIJWithArrays(
            self._sizes(height, width), arrays, bsize=(height, width), comm=self.graph.comm
        )

    def scalar_matrix(self, entries: Array) -> Mat:
        return self.matrix({(0, 0): entries})

    def _require_indices(self, block: int) -> None:
        if self._most_entries * block > _MAX_VALUES:
            raise InputError(
                f"a rank would hold {self._most_entries * block:,} values of one matrix, which is beyond "
                "PETSc's 32-bit indices. Use more ranks, or a PETSc built with 64-bit indices."
            )

    def _sizes(self, height: int, width: int) -> list[tuple[int, int]]:
        return [(self.graph.owned_count * size, self.graph.node_count * size) for size in (height, width)]

    def _chunks(self, entries: Entries, rows: Fields, columns: Fields) -> Iterator[tuple[int, Array, Array]]:
        """The first row, the rows' starts, and (entry, column's field, row's field)."""
        parts = [
            (j, i, entries[row, column])
            for i, row in enumerate(rows)
            for j, column in enumerate(columns)
            if (row, column) in entries
        ]
        block, shared, owned = (len(columns), len(rows)), self._shared, self.graph.owned_count
        passing = np.zeros((len(shared) + len(self.graph.columns) - self._kept, *block))
        for j, i, values in parts:
            passing[len(shared) :, j, i] = values[self._kept :]
        arrived = self._interface.reduce(passing)
        step = max(1, _CHUNK_VALUES * owned // max(1, len(self._columns) * len(rows) * len(columns)))
        for first in range(0, owned, step):
            starts = self._starts[first : first + step + 1]
            source = self._source[starts[0] : starts[-1]]
            chunk = np.zeros((len(source), *block))
            for j, i, values in parts:
                chunk[:, j, i] = values[source]
            here = slice(*np.searchsorted(shared, starts[[0, -1]]))
            places = shared[here] - starts[0]
            chunk[places] = chunk[places] * self._is_mine_too[here, None, None] + arrived[here]
            yield first, starts, chunk


def _as_rows(starts: Array, columns: Array, blocks: Array) -> tuple[Array, Array, Array]:
    """Compressed rows of single entries, from compressed rows of blocks."""
    _, height, width = blocks.shape
    if height == 1:
        spread = np.empty((len(columns), width), dtype=columns.dtype)
        for j in range(width):
            spread[:, j] = columns * width + j
        return starts * width, spread.ravel(), blocks.ravel()
    shape = ((len(starts) - 1) * height, (int(columns.max(initial=0)) + 1) * width)
    rows = scipy.sparse.bsr_matrix((blocks, columns, starts), shape=shape).tocsr()
    return (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data,
    )
