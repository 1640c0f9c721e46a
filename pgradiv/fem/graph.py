"""The sparsity pattern that all matrices on a space share, and their way into PETSc."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse

from pgradiv.mesh.numbering import Numbering
from pgradiv.parallel import owner_of
from pgradiv.runtime import Array, Comm, Mat, PETSc

_CHUNK_VALUES = 100_000  # handed to PETSc at a time, so that they stay in cache


class BlockFilter(Protocol):
    def __call__(self, blocks: Array, rows: Array, columns: Array) -> None:
        """Change (entry, row component, column component) in place, given the entries' local nodes."""


class Graph:
    """The pairs of local nodes that share a cell on this rank. A scalar matrix is one number a pair."""

    def __init__(self, comm: Comm, numbering: Numbering) -> None:
        self.comm, self._numbering = comm, numbering
        self._size = size = len(numbering.global_index)
        pattern = scipy.sparse.csr_matrix((size, size), dtype=bool)
        for nodes in numbering.cell_nodes:
            starts = np.arange(len(nodes) + 1) * nodes.shape[1]
            incidence = scipy.sparse.csr_matrix(
                (np.ones(nodes.size, dtype=bool), nodes.ravel(), starts), shape=(len(nodes), size)
            )
            pattern = pattern + incidence.T.tocsr() @ incidence
        pattern = pattern.T.tocsr()  # the same pattern, sorted
        self.starts, self.columns = pattern.indptr, pattern.indices
        self.rows = np.repeat(np.arange(size, dtype=self.columns.dtype), np.diff(self.starts))
        self._entry_of = [self.entries_of(nodes) for nodes in numbering.cell_nodes]

    def entries_of(self, nodes: Array) -> Array:
        """The entry of each (cell, i, j), flattened."""
        if len(nodes) == 0:
            return np.zeros(0, dtype=np.intp)
        nodes, count = nodes.astype(self.columns.dtype), nodes.shape[1]
        numbered = self.local_matrix(np.arange(len(self.columns)))
        return np.asarray(numbered[np.repeat(nodes, count), np.tile(nodes, count).ravel()]).ravel()

    def sum_cells(self, element_matrices: Iterable[Array], entries: Iterable[Array] | None = None) -> Array:
        total = np.zeros(len(self.columns))
        for entry, matrices in zip(self._entry_of if entries is None else entries, element_matrices):
            total += np.bincount(entry, matrices.ravel(), len(total))
        return total

    def local_matrix(self, entries: Array) -> scipy.sparse.csr_matrix:
        return scipy.sparse.csr_matrix((entries, self.columns, self.starts), shape=(self._size, self._size))

    def transposed(self, entries: Array) -> Array:
        return self.local_matrix(entries).tocsc().data

    def with_identity(self, entries: Array, nodes: Array, scale: float = 1.0) -> Array:
        """With the rows and columns of the local nodes under a mask made those of scale × identity."""
        is_owned_diagonal = (self.rows == self.columns) & (self.rows < self._numbering.halo.owned_count)
        return np.where(nodes[self.rows] | nodes[self.columns], scale * is_owned_diagonal, entries)

    def create_matrix(self, height: int = 1, width: int = 1, blocked: bool = False) -> Mat:
        """An empty matrix with a height × width block for each pair of nodes."""
        owned, total = self._numbering.halo.owned_count, int(self._numbering.offsets[-1])
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes([(owned * size, total * size) for size in (height, width)], bsize=(height, width))
        matrix.setType("baij" if blocked else "aij")
        lengths = self._row_lengths if blocked else np.repeat(self._row_lengths, height, axis=1) * width
        matrix.setPreallocationNNZ(tuple(np.ascontiguousarray(row, dtype=PETSc.IntType) for row in lengths))
        # Preallocation implies this only on ranks with rows, and assembly hangs unless all ranks agree.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return matrix

    def fill(self, matrix: Mat, entries: Sequence[Sequence[Array]], change: BlockFilter | None = None) -> Mat:
        """Set a matrix from the scalar matrix of each [row component][column component]."""
        height, width = len(entries), len(entries[0])
        index = self._numbering.global_index.astype(PETSc.IntType)
        starts = self.starts.astype(PETSc.IntType, copy=False)
        if matrix.assembled:
            matrix.zeroEntries()
        # Column-major, because then each block's values are contiguous.
        matrix.setOption(PETSc.Mat.Option.ROW_ORIENTED, False)
        step = max(1, _CHUNK_VALUES * self._size // max(1, len(self.columns) * height * width))
        for first in range(0, self._size, step):
            chunk_starts = starts[first : first + step + 1]
            chunk = slice(chunk_starts[0], chunk_starts[-1])
            values = np.empty((chunk.stop - chunk.start, width, height))
            for i, j in np.ndindex(height, width):
                values[:, j, i] = entries[i][j][chunk]
            if change is not None:
                change(values.transpose(0, 2, 1), self.rows[chunk], self.columns[chunk])
            insert = matrix.setValuesIJV if height == width == 1 else matrix.setValuesBlockedIJV
            columns, rows = index[self.columns[chunk]], index[first : first + step]
            insert(chunk_starts - chunk.start, columns, values.ravel(), addv=True, rowmap=rows)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.ROW_ORIENTED, True)
        return matrix

    def scalar_matrix(self, entries: Array, change: BlockFilter | None = None) -> Mat:
        return self.fill(self.create_matrix(), [[entries]], change)

    @cached_property
    def _row_lengths(self) -> Array:
        """Entries in each owned row, in and off the rank's diagonal block. Too many on interfaces."""
        numbering = self._numbering
        owner = owner_of(numbering.offsets, numbering.global_index).astype(np.int32)
        remote = np.bincount(self.rows[owner[self.rows] != owner[self.columns]], minlength=self._size)
        lengths = numbering.halo.reduce(np.stack([np.diff(self.starts) - remote, remote], axis=1))
        owned = numbering.halo.owned_count
        return np.minimum(lengths, [owned, numbering.offsets[-1] - owned]).T
