"""The LU factors of a `BlockMatrix` that is spread over the ranks, as PETSc PCs of type `python`."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from pgradiv.fem import mumps
from pgradiv.fem.assembler import Assembler
from pgradiv.fem.graph import Graph, banded_order
from pgradiv.fem.overlap import Overlap
from pgradiv.runtime import crossovers, petsc_options
from pgradiv.runtime.compiled import Kernels
from pgradiv.runtime.errors import InputError, SolverError
from pgradiv.runtime.parallel import global_any, global_sum
from pgradiv.runtime.petsc import MPI, PC, Array, PETSc, Vec
from pgradiv.runtime.timing import event
from pgradiv.solvers.kernels.blocks import COMPLETE, Factors, floats, required_kernels
from pgradiv.solvers.kernels.matrix import Part, as_local, as_share, put_owned, put_sum

_PREFIX = "light_coarse_"


def suits_substructuring(graph: Graph, size: int, dim: int) -> bool:
    interface = size * global_sum(graph.comm, int((graph.shared_nodes < graph.owned_count).sum()))
    return (
        interface <= crossovers.LIGHT_INTERFACE[dim] and graph.node_count <= crossovers.LIGHT_OWN_FACTORS[dim]
    )


class IncompleteLU:
    """Each rank factors the matrix on its local nodes, and on `-pc_asm_overlap` layers of nodes beyond.

    `-sub_pc_factor_levels` is the level of fill. At shared nodes the ranks' solutions are averaged.
    """

    is_regular = True
    _factors: Factors | None = None

    @event("factors")
    def setUp(self, pc: PC) -> None:
        given = _matrix_of(pc)
        self._matrix = matrix = given.whole if isinstance(given, Part) else given
        graph, blocks = matrix.graph, matrix.blocks
        self._factors = self._factors or self._analysed(
            PETSc.Options(pc), matrix.size - (matrix is not given)
        )
        diagonal = blocks[graph.diagonal]
        changed = diagonal * np.float32(matrix.growth)
        if matrix.damping is not None:
            np.einsum("naa->na", changed)[: graph.owned_count] += matrix.damping[: graph.owned_count]
        blocks[graph.diagonal] = changed
        whole = self._overlap.whole_rows(blocks)
        (further := floats(*whole.shape))[:] = whole
        self.is_regular = not global_any(graph.comm, not self._factors.factor(blocks, further))
        self._factors.shorten()
        blocks[graph.diagonal] = diagonal

    def apply(self, pc: PC, given: Vec, result: Vec) -> None:
        assert self._factors is not None
        graph, shared = self._matrix.graph, self._matrix.graph.shared_nodes
        solution = self._factors.solve_short(as_local(self._overlap.halo, given, self._right_side))
        solution[shared] *= self._weights
        put_sum(graph, solution, result, 1 / self._matrix.unit)

    def view(self, pc: PC, viewer: Any) -> None:
        viewer.printfASCII(f"  block ILU({self._fill}) on each rank, with {self._layers} layers of overlap\n")

    def _analysed(self, options: Any, size: int) -> Factors:
        self._fill, self._layers = (
            options.getInt(key, 0) for key in ("sub_pc_factor_levels", "pc_asm_overlap")
        )
        graph = self._matrix.graph
        self._overlap = overlap = Overlap(graph, self._layers)
        pattern, self._right_side = overlap.pattern(), floats(overlap.size, size)
        order = graph.banded_order if overlap.size == graph.size else banded_order(pattern)
        order = order if self._fill else np.arange(overlap.size)  # Without fill the order matters little.
        degrees = np.diff(graph.starts)[graph.shared_nodes].astype(float)
        self._weights = (degrees / graph.sum_over_ranks(degrees))[:, None]
        code = required_kernels(graph.comm, size)
        return Factors(pattern, size, code, self._fill, order, sources=pattern.data - 1)


class CompleteLU:
    """It picks the quickest of three ways for the matrix's size.

    Each way takes this rank's share of the matrix and of a right side, and solves on the local nodes.
    """

    is_regular = True
    _way: "_Substructured | _Replicated | _Mumps | None" = None

    @event("factors")
    def setUp(self, pc: PC) -> None:
        self._matrix = matrix = _matrix_of(pc)
        graph, size, dim, last = matrix.graph, matrix.size, matrix.dim, matrix.blocks[:, -1, -1]
        if self._way is None:
            self._share = floats(graph.size, size, kind=matrix.kind)
            if suits_substructuring(graph, size, dim):
                self._way = _Substructured(graph, size, matrix.code, matrix.kind)
            elif graph.node_count <= crossovers.LIGHT_REPLICATED[dim]:
                self._way = _Replicated(graph, size, matrix.code)
            else:
                self._way = _Mumps(graph, size, dim)
        unpinned = last.copy()
        last += matrix.pin
        self.is_regular = not global_any(graph.comm, not self._way.factor(matrix.blocks))
        last[:] = unpinned

    def apply(self, pc: PC, given: Vec, result: Vec) -> None:
        assert self._way is not None
        graph = self._matrix.graph
        put_owned(graph, self._way.solve(as_share(graph, given, self._share)), result, 1 / self._matrix.unit)

    def view(self, pc: PC, viewer: Any) -> None:
        viewer.printfASCII(f"  block LU: {type(self._way).__name__.strip('_').lower()}\n")
        if isinstance(self._way, _Mumps):
            self._way.ksp.view(viewer)

    def destroy(self, pc: PC) -> None:
        if isinstance(self._way, _Mumps):
            self._way.destroy()


class _Substructured:
    """Each rank eliminates the nodes that it alone has. That leaves a dense matrix on the shared nodes, which
    every rank factors whole. So it suits only few ranks."""

    def __init__(self, graph: Graph, size: int, code: Kernels, kind: type) -> None:
        self._comm, self._size, shared = graph.comm, size, graph.shared_nodes
        inner = np.setdiff1d(np.arange(graph.size), shared)
        pattern = graph.local_matrix(np.ones(len(graph.columns)))
        order = np.concatenate([inner[_fill_reducing_order(pattern[inner][:, inner])], shared])
        self._factors = Factors(pattern, size, code, COMPLETE, order, len(shared), kind=kind)
        numbers = graph.nodes.global_index[shared]
        interface = np.unique(np.concatenate(self._comm.allgather(numbers)))
        self._places, self._count = np.searchsorted(interface, numbers), len(interface)

    def factor(self, blocks: Array) -> bool:
        is_regular = self._factors.factor(blocks)
        if self._count:
            parts, rows, columns = self._factors.complement()
            dense = np.zeros((self._count, self._size) * 2)
            dense[self._places[columns], :, self._places[rows]] = parts
            self._comm.Allreduce(MPI.IN_PLACE, dense)
            *self._dense, fault = scipy.linalg.lapack.dgetrf(dense.reshape(self._count * self._size, -1).T)
            is_regular &= fault == 0
        return is_regular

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


class _Replicated:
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

    def factor(self, blocks: Array) -> bool:
        return self._factors.factor(self._summed(self._blocks, self._places, blocks))

    def solve(self, share: Array) -> Array:
        self._factors.solve_lower(self._summed(self._right_side, self._numbers, share))
        return np.take(self._factors.solve_upper(), self._numbers, axis=0, out=share)

    def _summed(self, whole: Array, places: Array, share: Array) -> Array:
        whole[:] = 0
        whole[places] = share
        self._comm.Allreduce(MPI.IN_PLACE, whole)
        return whole


class _Mumps:
    def __init__(self, graph: Graph, size: int, dim: int) -> None:
        self._graph, self._assembler, self._fields = graph, Assembler(graph), range(size)
        self._matrix = self._assembler.create(size, size, blocked=True)
        self.ksp = PETSc.KSP().create(graph.comm)
        self._vectors = self._matrix.createVecs()
        ours = (
            {"ksp_type": "preonly"} | mumps.options(graph.node_count, dim, size) | {"mat_mumps_icntl_14": 100}
        )
        self._options = petsc_options.prefixed(_PREFIX, ours)
        self.ksp.setOptionsPrefix(_PREFIX)
        self.ksp.setOperators(self._matrix)
        with petsc_options.defaults(self._options):
            self.ksp.setFromOptions()

    def factor(self, blocks: Array) -> bool:
        entries = {(row, column): blocks[:, column, row] for row in self._fields for column in self._fields}
        self._assembler.fill(self._matrix, entries, self._fields, self._fields)
        with petsc_options.defaults(self._options):
            try:
                mumps.set_up(self.ksp, self._graph.comm)
            except SolverError:  # An exception would leave the PETSc solvers above this one half set up.
                return False
        return True

    def solve(self, share: Array) -> Array:
        (solution, right), halo, result = self._vectors, self._graph.nodes.halo, floats(*share.shape)
        right.array_w[:] = halo.reduce(share).ravel()
        self.ksp.solve(right, solution)
        result[:] = halo.extend(solution.array_r.reshape(-1, len(self._fields)))
        return result

    def destroy(self) -> None:
        for part in (self.ksp, self._matrix, *self._vectors):
            part.destroy()


def _matrix_of(pc: PC) -> Any:
    if (matrix := pc.getOperators()[1]).getType() != "python":
        raise InputError(
            "our own factors need compiled matrices, which this run lacks. Leave out -pc_python_type."
        )
    return matrix.getPythonContext()


def _fill_reducing_order(pattern: scipy.sparse.csr_matrix) -> Array:
    """Return an order of elimination that makes little fill."""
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
