"""The sparsity pattern that all matrices on a set of nodes share."""

import math
from collections.abc import Iterable
from copy import copy
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pgradiv.mesh.numbering import Numbering
from pgradiv.runtime.parallel import Exchange, Nodes, localized, offsets_of, owner_of
from pgradiv.runtime.petsc import Array, Comm

# A matrix with several fields at each node: the scalar matrix of each (row's field, column's field).
# A missing one is zero.
Entries = dict[tuple[int, int], Array]


class Graph:
    """The pairs of local nodes that are coupled on this rank. A scalar matrix is one number a pair.

    It is the rank's share only: where ranks meet, the whole matrix is the sum of theirs.
    """

    def __init__(self, comm: Comm, nodes: Nodes, pattern: scipy.sparse.csr_matrix) -> None:
        """`pattern` is symmetric."""
        self.comm, self.nodes, self.size = comm, nodes, len(nodes.global_index)
        self.owned_count, self.node_count = nodes.halo.owned_count, int(nodes.offsets[-1])
        self._pattern = pattern = pattern.T.tocsr()  # the same pattern, sorted
        self.starts, self.columns = pattern.indptr, pattern.indices
        self.rows = np.repeat(np.arange(self.size, dtype=self.columns.dtype), np.diff(self.starts))

    @cached_property
    def diagonal(self) -> Array:
        """The entry of each local node with itself."""
        return np.flatnonzero(self.rows == self.columns)

    def entries_at(self, rows: Array, columns: Array) -> Array:
        if len(rows) == 0:
            return np.zeros(0, dtype=np.intp)
        return np.asarray(self.local_matrix(np.arange(len(self.columns)))[rows, columns]).ravel()

    def local_matrix(self, entries: Array) -> scipy.sparse.csr_matrix:
        matrix = copy(self._pattern)  # SciPy's constructor would check it, for longer than a product takes
        matrix.data = entries
        return matrix

    def transposed(self, entries: Array) -> Array:
        return np.take(entries, self._mirror)

    def with_identity(self, entries: Array, nodes: Array, scale: float = 1.0) -> Array:
        """With the rows and columns of the local nodes under a mask made those of scale × identity."""
        result = np.where(np.repeat(nodes, np.diff(self.starts)) | nodes[self.columns], 0.0, entries)
        result[self.diagonal[np.flatnonzero(nodes[: self.owned_count])]] = scale
        return result

    @cached_property
    def banded_order(self) -> Array:
        return banded_order(self._pattern)

    @cached_property
    def shared_nodes(self) -> Array:
        """The local nodes that another rank has too."""
        return np.flatnonzero(self.nodes.halo.combine(np.ones(self.size)) > 1)

    def sum_over_ranks(self, rows: Array) -> Array:
        """`rows` has one for each of the shared nodes."""
        return self._node_sums(rows)

    def least_around(self, entries: Array) -> Array:
        """By local node, the least value in its row on any rank."""
        least = np.minimum.reduceat(entries, self.starts[:-1])
        least[self.shared_nodes] = self._node_sums.least(least[self.shared_nodes])
        return least

    @cached_property
    def _node_sums(self) -> "Sums":
        numbers = self.nodes.global_index[self.shared_nodes]
        return Sums(self.comm, owner_of(self.nodes.offsets, numbers), numbers)

    @cached_property
    def _mirror(self) -> Array:
        return self.local_matrix(np.arange(len(self.columns))).tocsc().data


def banded_order(pattern: scipy.sparse.csr_matrix) -> Array:
    """By reverse Cuthill–McKee. It keeps neighbours together, and makes incomplete factors smaller."""
    if not pattern.shape[0]:
        return np.zeros(0, dtype=np.intp)
    return reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.intp)


class Sums:
    """Adds up the rows that have the same key, on any ranks, in one round of messages between those ranks.
    They first learn of each other from the key's home rank."""

    def __init__(self, comm: Comm, homes: Array, keys: Array) -> None:
        offsets = offsets_of(comm, len(keys))
        mine = offsets[comm.rank] + np.arange(len(keys))
        arrived = Exchange(comm, homes).send(np.column_stack([keys, mine]))
        keys, copies = arrived[np.argsort(arrived[:, 0], kind="stable")].T
        first, stop = (np.searchsorted(keys, keys, side) for side in ("left", "right"))
        pairs = np.column_stack([np.repeat(copies, stop - first), copies[joined_ranges(first, stop)]])
        pairs = Exchange(comm, owner_of(offsets, pairs[:, 0])).send(pairs)
        rows, partners = pairs[np.argsort(pairs[:, 0], kind="stable")].T
        nodes, self._copies = localized(comm, offsets, partners)
        self._halo, self._starts = nodes.halo, np.searchsorted(rows, np.append(mine, offsets[comm.rank + 1]))
        shape = (len(mine), len(nodes.global_index))
        # All ranks add in the same order, and so get the same digits.
        self._adding = scipy.sparse.csr_matrix((np.ones(len(rows)), self._copies, self._starts), shape)

    def __call__(self, rows: Array) -> Array:
        flat = rows.reshape(len(rows), math.prod(rows.shape[1:]))
        return (self._adding @ self._halo.extend(flat.astype(float, copy=False))).reshape(rows.shape)

    def least(self, values: Array) -> Array:
        """In place of the sum."""
        return np.minimum.reduceat(self._halo.extend(values)[self._copies], self._starts[:-1])


def joined_ranges(first: Array, stop: Array) -> Array:
    lengths = stop - first
    return np.repeat(stop - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


class CellGraph(Graph):
    """Nodes are coupled if they share a cell."""

    def __init__(self, comm: Comm, numbering: Numbering) -> None:
        size = len(numbering.global_index)
        starts = np.cumsum(
            np.concatenate([[0], *(np.full(len(n), n.shape[1]) for n in numbering.cell_nodes)])
        )
        members = np.concatenate([nodes.ravel() for nodes in numbering.cell_nodes])
        incidence = scipy.sparse.csr_matrix(
            (np.ones(len(members), dtype=bool), members, starts), shape=(len(starts) - 1, size)
        )
        super().__init__(comm, numbering, incidence.T.tocsr() @ incidence)
        entries = [self.entries_of(nodes).astype(self.starts.dtype) for nodes in numbering.cell_nodes]
        self.cell_entries = np.concatenate(entries)

    def entries_of(self, nodes: Array) -> Array:
        """The entry of each (cell, i, j), flattened."""
        nodes, count = nodes.astype(self.columns.dtype), nodes.shape[1]
        return self.entries_at(np.repeat(nodes, count), np.tile(nodes, count).ravel())

    def sum_cells(self, element_matrices: Iterable[Array], entries: Array | None = None) -> Array:
        """From runs of (cell, i·j) that cover all cells in order, or else `entries`."""
        entries = self.cell_entries if entries is None else entries
        values, filled = np.empty(len(entries)), 0
        for matrices in element_matrices:
            values[filled : filled + matrices.size] = matrices.ravel()
            filled += matrices.size
        return np.bincount(entries, values, len(self.columns)).astype(float, copy=False)
