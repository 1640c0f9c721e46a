"""A rank's nodes with some layers of its neighbours', and the whole matrix among them."""

import numpy as np
import scipy.sparse

from pgradiv.fem.graph import Graph, Sums, joined_ranges
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import Exchange, Halo, owner_of


class Overlap:
    """Its nodes are the graph's local ones, then the borrowed ones. A key is row × node count + column."""

    def __init__(self, graph: Graph, layers: int) -> None:
        self._graph, numbers, count = graph, graph.nodes.global_index, graph.node_count
        own, is_near = graph.local_matrix(np.ones(len(graph.columns), dtype=bool)), np.zeros(graph.size, bool)
        is_near[graph.shared_nodes] = True
        for _ in range(layers):
            is_near = own @ is_near
        self._lent_entries = np.flatnonzero(np.repeat(is_near, np.diff(graph.starts)))
        lent = numbers[graph.rows[self._lent_entries]] * count + numbers[graph.columns[self._lent_entries]]
        numbers, wanted = self._beyond(lent, layers)
        self.size, self._wanted_count = len(numbers), len(wanted)
        self.halo = Halo(graph.comm, graph.nodes.offsets, numbers[graph.owned_count :])
        keys = np.concatenate([wanted, lent])
        self._entry_sums = Sums(graph.comm, self._owners(keys // count), keys)
        order = np.argsort(numbers)
        self._places = tuple(
            order[np.searchsorted(numbers[order], part)] for part in np.divmod(wanted, count)
        )

    def pattern(self) -> scipy.sparse.csr_matrix:
        """Its values count from 1: the graph's entries, and then those of `whole_rows`."""
        graph, shape = self._graph, (self.size, self.size)
        numbered = np.arange(1, len(graph.columns) + self._wanted_count + 1, dtype=np.int32)
        is_inner = np.ones(graph.size, dtype=bool)  # their rows are whole already
        is_inner[graph.shared_nodes] = False
        inner = graph.local_matrix(
            numbered[: len(graph.columns)] * np.repeat(is_inner, np.diff(graph.starts))
        )
        inner.resize(shape)
        return inner + scipy.sparse.csr_matrix((numbered[len(graph.columns) :], self._places), shape)

    def whole_rows(self, share: Array) -> Array:
        """Of the shared and borrowed nodes, from this rank's share of a matrix."""
        blank = np.zeros((self._wanted_count, *share.shape[1:]))
        return self._entry_sums(np.concatenate([blank, share[self._lent_entries]]))[: len(blank)]

    def _owners(self, nodes: Array) -> Array:
        return owner_of(self._graph.nodes.offsets, nodes)

    def _beyond(self, lent: Array, layers: int) -> tuple[Array, Array]:
        """All its nodes, and the keys in the shared and borrowed ones' rows. A row's owner knows them."""
        graph, comm, count = self._graph, self._graph.comm, self._graph.node_count
        at_home = np.unique(Exchange(comm, self._owners(lent // count)).send(lent))
        known, keys = graph.nodes.global_index, []
        front = known[graph.shared_nodes]
        for layer in range(layers + 1):
            asking = Exchange(comm, self._owners(front))
            first, stop = np.searchsorted(at_home, (asking.send(front) + [[0], [1]]) * count)
            found = at_home[joined_ranges(first, stop)]
            keys.append(Exchange(comm, np.repeat(asking.sources, stop - first)).send(found))
            if layer < layers:
                front = np.setdiff1d(keys[-1] % count, known)
                known = np.concatenate([known, front])
        wanted = np.concatenate(keys)
        return known, wanted[np.isin(wanted % count, known)]
