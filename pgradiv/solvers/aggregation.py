"""Levels below the coarsest mesh. Velocity and pressure share their nodes, so one aggregation serves both.

PCGAMG aggregates a scalar graph of the nodes, smooths the prolongations, and gathers small levels onto
fewer ranks. The Galerkin products are taken on each rank's own share of a matrix, for all its blocks at
once, which needs no communication and no copy of K in PETSc's scalar storage.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from pgradiv.fem.coarsening import Coarsening
from pgradiv.fem.graph import Entries
from pgradiv.fem.interpolation import Interpolation
from pgradiv.fem.space import Space
from pgradiv.runtime import petsc_options
from pgradiv.runtime.petsc import Array, PETSc
from pgradiv.solvers.levels import Level, MeshLevel

_MIN_NODES_A_RANK = 200
_PREFIX = "aggregate_"


def aggregates_of(space: Space, count: int, follows_thin_cells: bool = True) -> list[Coarsening]:
    """List the levels of aggregates, from fine to coarse. Fewer than `count` if the nodes run out.

    Aggregates that follow thin cells join nodes only across those cells, and so are smaller.
    """
    if (key := (count, follows_thin_cells)) not in space.aggregates:
        chain: list[Coarsening] = []
        for weights, owned_count in _prolongations(space, count, follows_thin_cells) if count else ():
            chain.append(Coarsening(chain[-1].graph if chain else space.graph, weights, owned_count))
        space.aggregates[key] = chain
    return space.aggregates[key]


def aggregated_levels(finest: MeshLevel, count: int) -> Iterator["AggregateLevel"]:
    level: Level = finest
    for coarsening in aggregates_of(finest.equations.space, count):
        yield (level := AggregateLevel(level, coarsening))


class AggregateLevel(Level):
    finer: Level

    def __init__(self, finer: Level, coarsening: Coarsening) -> None:
        self.finer, self.layout, self.dim = finer, finer.layout, finer.dim
        self.has_varying_viscosity = finer.has_varying_viscosity
        self.coarsening, self._weights, self.graph = coarsening, coarsening.weights, coarsening.graph
        self.prolongation = Interpolation(self.graph.comm, self.graph.nodes.offsets, coarsening.owned_weights)

    def follow(self) -> None:
        self.linearise(self.finer.flow)

    def coupling(self) -> Entries:
        return self.coarsening.galerkin_blocks(self.finer.coupling())

    def pin(self) -> Array:
        return self.coarsening.galerkin(self.finer.pin())

    def schur(self) -> Array:
        return self.coarsening.galerkin(self.finer.schur())

    def darcy(self) -> Array | None:
        entries = self.finer.darcy()
        return None if entries is None else self.coarsening.galerkin(entries)

    def damping(self) -> Array:
        """Scale the finer damping like a mass over a length, which grows with an aggregate."""
        owned = self._weights[: self.finer.graph.owned_count]
        squares = owned.power(2).T
        ones = np.ones(owned.shape[0])
        sums = np.column_stack([owned.T @ ones, squares @ ones, squares @ self.finer.damping()])
        total, norm, damping = self.graph.nodes.halo.reduce(sums).T
        return damping / (total**2 / norm).clip(1) ** (1 / self.dim)

    def _carried(self) -> Entries:
        return self.coarsening.galerkin_blocks(self.finer.carried)


def _prolongations(
    space: Space, count: int, follows_thin_cells: bool
) -> list[tuple[scipy.sparse.csr_matrix, int]]:
    """Each one's rows on this rank, and the number of its columns that this rank owns."""
    matrix, pc = space.assembler.scalar_matrix(_distance_laplacian(space)), PETSc.PC().create(space.comm)
    ours = {
        "pc_gamg_coarse_eq_limit": 1,
        "pc_gamg_process_eq_limit": _MIN_NODES_A_RANK,
        "pc_gamg_threshold": 0.01 if follows_thin_cells else 0,
        "pc_gamg_aggressive_coarsening": 1 if space.dim == 3 else 0,
        # Or else rank 0 gets all of the coarsest level. The option's name depends on PETSc's version.
        **{f"pc_gamg_{use}parallel_coarse_grid_solver": 1 for use in ("", "use_")},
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
