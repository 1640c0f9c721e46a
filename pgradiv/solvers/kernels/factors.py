"""Solvers for a matrix of blocks that is spread over the ranks.

Each is given this rank's share of the matrix, and of a right side. It may overwrite the latter, and returns
the solution on the local nodes.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from pgradiv.fem import mumps
from pgradiv.fem.assembler import Assembler
from pgradiv.fem.graph import Graph, banded_order
from pgradiv.fem.mumps import SingularError
from pgradiv.fem.overlap import Overlap
from pgradiv.runtime import crossovers, petsc_options
from pgradiv.runtime.compiled import Kernels
from pgradiv.runtime.parallel import global_any, global_sum
from pgradiv.runtime.petsc import MPI, Array, Comm, PETSc
from pgradiv.solvers.kernels.blocks import COMPLETE, Factors, floats

_PREFIX = "light_coarse_"


def complete_factors(
    graph: Graph, size: int, dim: int, code: Kernels
) -> "CompleteLU | ReplicatedLU | MumpsLU":
    if suits_complete_lu(graph, size, dim):
        return CompleteLU(graph, size, code)
    if graph.node_count <= crossovers.LIGHT_REPLICATED[dim]:
        return ReplicatedLU(graph, size, code)
    return MumpsLU(graph, size, dim)


def suits_complete_lu(graph: Graph, size: int, dim: int) -> bool:
    interface = size * global_sum(graph.comm, int((graph.shared_nodes < graph.owned_count).sum()))
    return (
        interface <= crossovers.LIGHT_INTERFACE[dim] and graph.node_count <= crossovers.LIGHT_OWN_FACTORS[dim]
    )


class IncompleteLU:
    """Each rank factors the matrix on its local nodes, and on so many `layers` of nodes beyond. At shared
    nodes the solutions are averaged."""

    def __init__(self, graph: Graph, size: int, code: Kernels, level: int, layers: int = 0) -> None:
        self._graph, self._overlap = graph, Overlap(graph, layers)
        pattern, self.size = self._overlap.pattern(), self._overlap.size
        order = graph.banded_order if self.size == graph.size else banded_order(pattern)
        order = order if level else np.arange(self.size)  # without fill, the order matters little
        self._factors = Factors(pattern, size, code, level, order, sources=pattern.data - 1)
        degrees = np.diff(graph.starts)[graph.shared_nodes].astype(float)
        self._shares = (degrees / graph.sum_over_ranks(degrees))[:, None]

    def factor(self, blocks: Array, growth: Array | float = 1.0, additions: Array | None = None) -> None:
        """The diagonal blocks are multiplied by `growth`. `additions` go on the diagonal, by node."""
        graph, diagonal = self._graph, blocks[self._graph.diagonal]
        changed = diagonal * np.float32(growth)
        if additions is not None:
            np.einsum("naa->na", changed)[: graph.owned_count] += additions[: graph.owned_count]
        blocks[graph.diagonal] = changed
        whole = self._overlap.whole_rows(blocks)
        (further := floats(*whole.shape))[:] = whole
        is_regular = self._factors.factor(blocks, further)
        blocks[graph.diagonal] = diagonal
        _require_regular(graph.comm, is_regular)

    def solve(self, share: Array) -> Array:
        """`share` has `size` rows."""
        self._overlap.add_up(share)
        return self.solve_whole(share)

    def solve_whole(self, right_side: Array) -> Array:
        """For a right side that has been added up over the ranks."""
        graph, shared = self._graph, self._graph.shared_nodes
        self._factors.solve_lower(right_side)
        solution = self._factors.solve_upper()[: graph.size]
        solution[shared] = graph.sum_over_ranks(self._shares * solution[shared])
        return solution


class CompleteLU:
    """Each rank eliminates the nodes that it alone has. That leaves a dense matrix on the shared nodes, which
    every rank factors whole. So it suits only few ranks."""

    def __init__(self, graph: Graph, size: int, code: Kernels, kind: type = np.float32) -> None:
        self._comm, self._size, shared = graph.comm, size, graph.shared_nodes
        inner = np.setdiff1d(np.arange(graph.size), shared)
        pattern = graph.local_matrix(np.ones(len(graph.columns)))
        order = np.concatenate([inner[_fill_reducing_order(pattern[inner][:, inner])], shared])
        self._factors = Factors(pattern, size, code, COMPLETE, order, len(shared), kind=kind)
        numbers = graph.nodes.global_index[shared]
        interface = np.unique(np.concatenate(self._comm.allgather(numbers)))
        self._places, self._count = np.searchsorted(interface, numbers), len(interface)

    def factor(self, blocks: Array) -> None:
        _require_regular(self._comm, self._factors.factor(blocks))
        if self._count:
            parts, rows, columns = self._factors.complement()
            dense = np.zeros((self._count, self._size) * 2)
            dense[self._places[columns], :, self._places[rows]] = parts
            self._comm.Allreduce(MPI.IN_PLACE, dense)
            *self._dense, fault = scipy.linalg.lapack.dgetrf(dense.reshape(self._count * self._size, -1).T)
            _require_regular(self._comm, fault == 0)

    def solve(self, share: Array) -> Array:
        kept = self._factors.solve_lower(share)
        if self._count:
            whole = np.zeros((self._count, self._size))
            whole[self._places] = kept
            self._comm.Allreduce(MPI.IN_PLACE, whole)
            kept[:] = scipy.linalg.lapack.dgetrs(*self._dense, whole.ravel())[0].reshape(whole.shape)[
                self._places
            ]
        return self._factors.solve_upper()

    def destroy(self) -> None:
        """It holds nothing of PETSc's."""


class ReplicatedLU:
    """Every rank factors the whole of a small matrix."""

    def __init__(self, graph: Graph, size: int, code: Kernels) -> None:
        self._comm, self._numbers, count = graph.comm, graph.nodes.global_index, graph.node_count
        keys = self._numbers[graph.rows] * count + self._numbers[graph.columns]
        distinct = np.unique(np.concatenate(self._comm.allgather(keys)))
        self._places = np.searchsorted(distinct, keys)
        pattern = scipy.sparse.csr_matrix(
            (np.ones(len(distinct)), np.divmod(distinct, count)), (count, count)
        )
        self._factors = Factors(pattern, size, code, COMPLETE, _fill_reducing_order(pattern))
        self._blocks, self._right_side = floats(len(distinct), size, size), floats(count, size)

    def factor(self, blocks: Array) -> None:
        _require_regular(self._comm, self._factors.factor(self._summed(self._blocks, self._places, blocks)))

    def solve(self, share: Array) -> Array:
        self._factors.solve_lower(self._summed(self._right_side, self._numbers, share))
        return np.take(self._factors.solve_upper(), self._numbers, axis=0, out=share)

    def destroy(self) -> None:
        """It holds nothing of PETSc's."""

    def _summed(self, whole: Array, places: Array, share: Array) -> Array:
        whole[:] = 0
        whole[places] = share
        self._comm.Allreduce(MPI.IN_PLACE, whole)
        return whole


class MumpsLU:
    def __init__(self, graph: Graph, size: int, dim: int) -> None:
        self._graph, self._assembler, self._fields = graph, Assembler(graph), range(size)
        self._matrix = self._assembler.create(size, size, blocked=True)
        self._ksp = PETSc.KSP().create(graph.comm)
        self._vectors = self._matrix.createVecs()
        ours = (
            {"ksp_type": "preonly"} | mumps.options(graph.node_count, dim, size) | {"mat_mumps_icntl_14": 100}
        )
        self._options = petsc_options.prefixed(_PREFIX, ours)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setOperators(self._matrix)
        with petsc_options.defaults(self._options):
            self._ksp.setFromOptions()

    def factor(self, blocks: Array) -> None:
        entries = {(row, column): blocks[:, column, row] for row in self._fields for column in self._fields}
        self._assembler.fill(self._matrix, entries, self._fields, self._fields)
        with petsc_options.defaults(self._options):
            mumps.set_up(self._ksp, self._graph.comm)

    def solve(self, share: Array) -> Array:
        (solution, right), halo, result = self._vectors, self._graph.nodes.halo, floats(*share.shape)
        right.array_w[:] = halo.reduce(share).ravel()
        self._ksp.solve(right, solution)
        result[:] = halo.extend(solution.array_r.reshape(-1, len(self._fields)))
        return result

    def destroy(self) -> None:
        for part in (self._ksp, self._matrix, *self._vectors):
            part.destroy()


def _fill_reducing_order(pattern: scipy.sparse.csr_matrix) -> Array:
    """An order of elimination that makes little fill."""
    if pattern.shape[0] == 0:
        return np.zeros(0, dtype=int)
    pattern.sort_indices()
    rows = (part.astype(PETSc.IntType) for part in (pattern.indptr, pattern.indices))
    matrix = PETSc.Mat().createAIJ(pattern.shape, csr=(*rows, pattern.data), comm=PETSc.COMM_SELF)
    sets = matrix.getOrdering("amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd")
    order = sets[0].getIndices().copy()
    for part in (*sets, matrix):
        part.destroy()
    return order


def _require_regular(comm: Comm, is_regular: bool) -> None:
    if global_any(comm, not is_regular):
        raise SingularError("the LU factors have a zero pivot.")
