"""Levels below the coarsest mesh. Velocity and pressure share their nodes, so one aggregation serves both.

PCGAMG aggregates a scalar graph of the nodes, smooths the prolongations, and gathers small levels onto
fewer ranks. The Galerkin products are taken on each rank's own share of a matrix, for all its blocks at
once, which needs no communication and no copy of K in PETSc's scalar storage.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from pgradiv import petsc_options
from pgradiv.fem.assembler import Assembler
from pgradiv.fem.graph import Entries, Graph
from pgradiv.fem.interpolation import Interpolation, sparse_rows
from pgradiv.fem.space import Space
from pgradiv.linear.levels import Level, MeshLevel
from pgradiv.parallel import global_max, localized, offsets_of
from pgradiv.runtime import Array, PETSc

_LEAST_NODES_A_RANK = 200
_PREFIX = "aggregate_"


def aggregated_levels(finest: MeshLevel, count: int) -> Iterator["AggregateLevel"]:
    """From fine to coarse. Fewer than `count` if the nodes run out."""
    level: Level = finest
    for weights, owned_count in _prolongations(finest.equations.space, count) if count else ():
        yield (level := AggregateLevel(level, weights, owned_count))


class AggregateLevel(Level):
    finer: Level

    def __init__(self, finer: Level, weights: scipy.sparse.csr_matrix, owned_count: int) -> None:
        """`weights` has a row for each of the finer level's owned nodes, and a column for each of ours."""
        self.finer, self.layout, self.dim, fine = finer, finer.layout, finer.dim, finer.graph
        self.has_varying_viscosity = finer.has_varying_viscosity
        offsets = offsets_of(fine.comm, owned_count)
        self.prolongation = Interpolation(fine.comm, offsets, weights)
        weights = _with_ghost_rows(fine, weights)
        nodes, columns = localized(fine.comm, offsets, weights.indices)
        shape = (fine.size, len(nodes.global_index))
        self._weights = scipy.sparse.csr_matrix((weights.data, columns, weights.indptr), shape=shape)
        reach = self._weights.astype(bool)
        pattern = reach.T.tocsr() @ fine.local_matrix(np.ones(len(fine.columns), dtype=bool)) @ reach
        self.graph = Graph(
            fine.comm, nodes, pattern + scipy.sparse.identity(shape[1], dtype=bool, format="csr")
        )
        self.assembler = Assembler(self.graph, banded=True)

    def follow(self) -> None:
        self.linearise(self.finer.flow)

    def coupling(self) -> Entries:
        return self._galerkin(self.finer.coupling())

    def pin(self) -> Array:
        return self._scalar_galerkin(self.finer.pin())

    def schur(self) -> Array:
        return self._scalar_galerkin(self.finer.schur())

    def darcy(self) -> Array | None:
        entries = self.finer.darcy()
        return None if entries is None else self._scalar_galerkin(entries)

    def damping(self) -> Array:
        """Like a mass over a length, which is longer by the root of the number of nodes in an aggregate."""
        owned = self._weights[: self.finer.graph.owned_count]
        squares = owned.power(2).T
        ones = np.ones(owned.shape[0])
        sums = np.column_stack([owned.T @ ones, squares @ ones, squares @ self.finer.damping()])
        total, norm, damping = self.graph.nodes.halo.reduce(sums).T
        return damping / (total**2 / norm).clip(1) ** (1 / self.dim)

    def _carried(self) -> Entries:
        return self._galerkin(self.finer.carried)

    def _scalar_galerkin(self, entries: Array) -> Array:
        product = self._weights.T.tocsr() @ self.finer.graph.local_matrix(entries) @ self._weights
        return self._on_graph(product, product.data[:, None])[0]

    def _galerkin(self, entries: Entries) -> Entries:
        """Pᵀ E P. The blocks of E travel together, as a row on the left and as a column on the right."""
        fine, count, size = self.finer.graph, len(entries), self.graph.size
        if fine.size == 0 or size == 0:
            return {key: np.zeros(len(self.graph.columns)) for key in entries}
        stacked = np.array(list(entries.values())).T[:, None, :]
        rows = scipy.sparse.bsr_matrix(
            (stacked, fine.columns, fine.starts), shape=(fine.size, fine.size * count)
        )
        half = self._weights.T.tobsr((1, 1)) @ rows
        turned = half.data.reshape(-1, count, 1), half.indices, half.indptr
        product = scipy.sparse.bsr_matrix(turned, shape=(size * count, fine.size)) @ self._weights.tobsr(
            (1, 1)
        )
        return dict(zip(entries, self._on_graph(product, product.data[:, :, 0])))

    def _on_graph(self, product: scipy.sparse.spmatrix, values: Array) -> Array:
        rows = np.repeat(np.arange(self.graph.size), np.diff(product.indptr))
        result = np.zeros((values.shape[1], len(self.graph.columns)))
        result[:, self.graph.entries_at(rows, product.indices)] = values.T
        return result


def _prolongations(space: Space, count: int) -> list[tuple[scipy.sparse.csr_matrix, int]]:
    """Each one's rows on this rank, and the number of its columns that this rank owns."""
    matrix, pc = space.assembler.scalar_matrix(_distance_laplacian(space)), PETSc.PC().create(space.comm)
    ours = {
        "pc_gamg_coarse_eq_limit": 1,
        "pc_gamg_process_eq_limit": _LEAST_NODES_A_RANK,
        "pc_gamg_threshold": 0.01,
        "pc_gamg_aggressive_coarsening": 1 if space.dim == 3 else 0,
        "pc_gamg_esteig_ksp_type": "cg",
        # It only makes the levels, and never solves on them.
        **{f"mg_{level}_ksp_type": "richardson" for level in ("levels", "coarse")},
        **{f"mg_{level}_pc_type": "none" for level in ("levels", "coarse")},
    }
    pc.setOptionsPrefix(_PREFIX)
    pc.setOperators(matrix)
    pc.setType("gamg")
    pc.setGAMGLevels(count + 1)
    with petsc_options.defaults(petsc_options.prefixed(_PREFIX, ours)):
        pc.setFromOptions()
        pc.setUp()
    result = []
    for level in reversed(range(1, pc.getMGLevels())):
        prolongation = pc.getMGInterpolation(level)
        (rows, _), (owned, columns) = prolongation.getSizes()
        result.append(
            (scipy.sparse.csr_matrix(prolongation.getValuesCSR()[::-1], shape=(rows, columns)), owned)
        )
        prolongation.destroy()
    pc.destroy()
    matrix.destroy()
    return result


def _distance_laplacian(space: Space) -> Array:
    """Near nodes are strongly coupled, so that the aggregates of thin wall cells run away from the wall."""
    graph = space.graph
    offsets = np.array([x[graph.rows] - x[graph.columns] for x in space.coordinates.T.copy()])
    if space.is_folded:
        shifts = np.transpose([seam.shift for seam in space.mesh.traits.seams])
        offsets -= shifts @ np.rint(np.linalg.pinv(shifts) @ offsets)
    squares = (offsets**2).sum(axis=0) / space.node_spacing**2
    squares[graph.diagonal] = np.inf
    entries = -1 / squares
    entries[graph.diagonal] = -np.bincount(graph.rows, entries, graph.size)
    return entries


def _with_ghost_rows(graph: Graph, owned: scipy.sparse.csr_matrix) -> scipy.sparse.csr_matrix:
    lengths = np.diff(owned.indptr)
    is_used = np.arange(int(global_max(graph.comm, lengths))) < lengths[:, None]
    columns, weights = np.zeros(is_used.shape, dtype=np.int64), np.zeros(is_used.shape)
    columns[is_used], weights[is_used] = owned.indices, owned.data
    return sparse_rows(graph.nodes.halo.extend(columns), graph.nodes.halo.extend(weights), owned.shape[1])
