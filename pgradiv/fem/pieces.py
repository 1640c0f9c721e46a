"""The separate pieces of fluid that a mesh may hold."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pgradiv.fem.graph import Graph
from pgradiv.runtime.parallel import gather_everywhere, global_sum, offsets_of
from pgradiv.runtime.petsc import MPI, Array, Comm


@dataclass
class Pieces:
    comm: Comm
    label: Array  # by local node
    first_nodes: Array  # by piece, the lowest natural index

    def __len__(self) -> int:
        return len(self.first_nodes)

    def sums(self, owned: Array, nodes: Array | None = None) -> Array:
        """Of values at all owned nodes, or at these."""
        if len(self) == 1:
            return global_sum(self.comm, np.array([owned.sum()], dtype=float))
        labels = self.label[: len(owned)] if nodes is None else self.label[nodes]
        return global_sum(self.comm, np.bincount(labels, owned, len(self)).astype(float))


def find_pieces(graph: Graph, natural_index: Array) -> Pieces:
    """Each rank labels its own. Those that touch other ranks' are then joined, on all ranks alike."""
    comm, pattern = graph.comm, graph.local_matrix(np.ones(len(graph.columns), dtype=bool))
    count, mine = connected_components(pattern, directed=False) if graph.size else (0, np.zeros(0, dtype=int))
    offsets = offsets_of(comm, count)
    mine = mine + offsets[comm.rank]
    owners = graph.nodes.halo.extend(mine[: graph.owned_count])
    links = gather_everywhere(comm, np.unique(np.column_stack([mine, owners]), axis=0))
    joined = scipy.sparse.coo_matrix((np.ones(len(links)), tuple(links.T)), (offsets[-1],) * 2)
    count, whole = connected_components(joined, directed=False)
    first = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(first, whole[mine], natural_index)
    comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    return Pieces(comm, first.argsort().argsort()[whole[mine]], np.sort(first))
