"""The light preconditioner's coarser levels, and the way to and from them."""

import numpy as np
import scipy.sparse

from pgradiv.fem.coarsening import Coarsening
from pgradiv.fem.interpolation import between
from pgradiv.fem.space import Space
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.compiled import Kernels, Struct
from pgradiv.solvers.aggregation import aggregates_of
from pgradiv.solvers.kernels.blocks import floats


def galerkin_levels(space: Space, depth: int) -> list[Coarsening]:
    """Degree 1 below degree 2, and then aggregates. Incomplete factors need no help across thin cells."""
    if depth == 0 or space.degree == 1:
        return aggregates_of(space, depth, follows_thin_cells=False)
    result = [Coarsening(space.graph, between(space.linear, space).global_rows(), space.linear.owned_count)]
    for aggregates in aggregates_of(space.linear, depth - 1, follows_thin_cells=False):
        result.append(Coarsening(result[-1].graph, aggregates.owned_weights, aggregates.graph.owned_count))
    return result


class Transfer:
    """Between a level and the next coarser one. It acts on a rank's own arrays, with no communication."""

    def __init__(self, coarsening: Coarsening, code: Kernels) -> None:
        self.coarsening, self.graph, self._code = coarsening, coarsening.graph, code
        self._up, self._down = (_weights(rows) for rows in (coarsening.weights, coarsening.weights.T.tocsr()))
        self._owned = abs(coarsening.weights[: coarsening.fine.owned_count]).T.tocsr()
        self._counts = self.graph.nodes.halo.combine(self._owned @ np.ones((self._owned.shape[1], 1)))

    def restricted(self, share: Array) -> Array:
        return self._applied(self._down, share, self.graph.size)

    def prolonged(self, local: Array) -> Array:
        return self._applied(self._up, local, self.coarsening.fine.size)

    def galerkin(self, starts: Array, blocks: Array, coarse_starts: Array, coarse_blocks: Array) -> None:
        fine = (self._down, starts, self.coarsening.fine.columns, blocks, self._up)
        coarse = (coarse_starts, self.graph.columns, coarse_blocks, np.empty(self.graph.size, dtype=np.int64))
        if not self._code.call("galerkin_product", self.graph.size, *fine, *coarse):
            raise MemoryError

    def mean(self, values: Array) -> Array:
        """Over the finer nodes that each local node reaches."""
        return self.graph.nodes.halo.combine(self._owned @ values[: self._owned.shape[1]]) / self._counts

    def coarser_damping(self, damping: Array, dim: int) -> Array:
        """It grows like a node's cross-section, and about half of a smooth function's square is left."""
        return self.mean(damping) * self._counts ** (1 - 1 / dim) / 2

    def _applied(self, weights: Struct, given: Array, count: int) -> Array:
        result = floats(count, given.shape[1])
        self._code.call("apply_weights", count, weights, given, result)
        return result


def _weights(rows: scipy.sparse.csr_matrix) -> Struct:
    return Struct(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data.astype(np.float32))
