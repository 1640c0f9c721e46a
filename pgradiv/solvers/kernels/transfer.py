"""The light preconditioner's coarser levels, and the way to and from them."""

import numpy as np
import scipy.sparse

from pgradiv.fem.coarsening import Coarsening
from pgradiv.fem.interpolation import between
from pgradiv.fem.space import Space
from pgradiv.runtime.compiled import Struct
from pgradiv.runtime.petsc import Array, Mat, Vec
from pgradiv.solvers.aggregation import aggregates_of
from pgradiv.solvers.kernels.matrix import BlockMatrix, as_local, as_share, put_owned, put_sum


def galerkin_levels(space: Space, depth: int) -> list[Coarsening]:
    """List degree 1 below degree 2, and then aggregates.

    Incomplete factors need no help across thin cells.
    """
    if depth == 0 or space.degree == 1:
        return aggregates_of(space, depth, follows_thin_cells=False)
    result = [Coarsening(space.graph, between(space.linear, space).global_rows(), space.linear.owned_count)]
    for aggregates in aggregates_of(space.linear, depth - 1, follows_thin_cells=False):
        result.append(Coarsening(result[-1].graph, aggregates.owned_weights, aggregates.graph.owned_count))
    return result


class Transfer:
    """A Mat of type `python` that interpolates from a Galerkin level to the next finer one."""

    def __init__(self, coarsening: Coarsening, fine: BlockMatrix) -> None:
        self.coarsening, self.graph, self._fine = coarsening, coarsening.graph, fine
        self._up, self._down = (_weights(rows) for rows in (coarsening.weights, coarsening.weights.T.tocsr()))
        self._owned = abs(coarsening.weights[: coarsening.fine.owned_count]).T.tocsr()
        self._counts = self.graph.nodes.halo.combine(self._owned @ np.ones((self._owned.shape[1], 1)))
        self.coarse = BlockMatrix(self.graph, fine.dim, fine.size, fine.unit)

    def mult(self, mat: Mat, given: Vec, result: Vec) -> None:
        local, fine = as_local(self.graph.nodes.halo, given, self.coarse.local), self._fine
        fine.code.call("apply_weights", fine.graph.owned_count, self._up, local, fine.local)
        put_owned(fine.graph, fine.local, result)

    def multTranspose(self, mat: Mat, given: Vec, result: Vec) -> None:
        share, fine = self.coarse.local, self._fine
        fine.code.call(
            "apply_weights", len(share), self._down, as_share(fine.graph, given, fine.local), share
        )
        put_sum(self.graph, share, result)

    def fill_coarse(self) -> None:
        """Take the Galerkin product of this rank's share, which needs no communication."""
        fine, coarse = self._fine, self.coarse
        given = (self._down, fine.starts, fine.graph.columns, fine.blocks, self._up)
        product = (
            coarse.starts,
            self.graph.columns,
            coarse.blocks,
            np.empty(self.graph.size, dtype=np.int64),
        )
        if not fine.code.call("galerkin_product", self.graph.size, *given, *product):
            raise MemoryError

    def mean(self, values: Array) -> Array:
        """Average over the finer nodes that each local node reaches."""
        return self.graph.nodes.halo.combine(self._owned @ values[: self._owned.shape[1]]) / self._counts

    def coarser_damping(self, damping: Array) -> Array:
        """It grows like a node's cross-section, and about half of a smooth function's square is left."""
        return self.mean(damping) * self._counts ** (1 - 1 / self._fine.dim) / 2


def _weights(rows: scipy.sparse.csr_matrix) -> Struct:
    return Struct(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data.astype(np.float32))
