"""A coarser set of nodes, given by the weights with which its values reach the finer ones."""

import numpy as np
import scipy.sparse
from scipy.sparse import bsr_matrix

from pgradiv.fem.graph import Entries, Graph
from pgradiv.fem.interpolation import sparse_rows
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_max, localized, offsets_of


class Coarsening:
    """Its `weights` join local nodes to local nodes. So each rank can take the Galerkin product of its own
    share of a matrix, with no communication."""

    def __init__(self, fine: Graph, owned_weights: scipy.sparse.csr_matrix, owned_count: int) -> None:
        """`owned_weights` has a row for each of the finer owned nodes, and a column for each coarser node."""
        self.fine, self.owned_weights = fine, owned_weights
        weights = _with_ghost_rows(fine, owned_weights)
        nodes, columns = localized(fine.comm, offsets_of(fine.comm, owned_count), weights.indices)
        shape = (fine.size, len(nodes.global_index))
        self.weights = scipy.sparse.csr_matrix((weights.data, columns, weights.indptr), shape=shape)
        reach = self.weights.astype(bool)
        pattern = reach.T.tocsr() @ fine.local_matrix(np.ones(len(fine.columns), dtype=bool)) @ reach
        self.graph = Graph(
            fine.comm, nodes, pattern + scipy.sparse.identity(shape[1], dtype=bool, format="csr")
        )

    def galerkin(self, entries: Array) -> Array:
        """Return Pᵀ E P, for a scalar matrix."""
        return self.galerkin_blocks({(0, 0): entries})[0, 0]

    def galerkin_blocks(self, entries: Entries) -> Entries:
        """The blocks of E travel together, as a row on the left and as a column on the right."""
        fine, count, size = self.fine, len(entries), self.graph.size
        result = np.zeros((count, len(self.graph.columns)))
        if fine.size and size:
            stacked = np.array(list(entries.values())).T[:, None, :], fine.columns, fine.starts
            half = self.weights.T.tobsr((1, 1)) @ bsr_matrix(stacked, shape=(fine.size, fine.size * count))
            turned = half.data.reshape(-1, count, 1), half.indices, half.indptr
            product = bsr_matrix(turned, shape=(size * count, fine.size)) @ self.weights.tobsr((1, 1))
            rows = np.repeat(np.arange(size), np.diff(product.indptr))
            result[:, self.graph.entries_at(rows, product.indices)] = product.data[:, :, 0].T
        return dict(zip(entries, result))


def _with_ghost_rows(graph: Graph, owned: scipy.sparse.csr_matrix) -> scipy.sparse.csr_matrix:
    lengths = np.diff(owned.indptr)
    is_used = np.arange(int(global_max(graph.comm, lengths))) < lengths[:, None]
    columns, weights = np.zeros(is_used.shape, dtype=np.int64), np.zeros(is_used.shape)
    columns[is_used], weights[is_used] = owned.indices, owned.data
    return sparse_rows(graph.nodes.halo.extend(columns), graph.nodes.halo.extend(weights), owned.shape[1])
