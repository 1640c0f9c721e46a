"""The cycle of multigrid.py in single precision, by compiled kernels that fill and read K in place.

It has the same levels and the same smoother P̂. It moves half the bytes, and each level needs one global
reduction where FGMRES needs seven. Its K is exact to 7 digits, which is ample for a step of Newton's method.
"""

from dataclasses import replace

import numpy as np

from pgradiv.fem.graph import Graph
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import PC, Array, Mat, PETSc, Vec
from pgradiv.runtime.timing import phase
from pgradiv.solvers.aggregation import AggregateLevel
from pgradiv.solvers.kernels.blocks import eliminate_constraints, floats, required_kernels
from pgradiv.solvers.kernels.factors import IncompleteLU, complete_factors
from pgradiv.solvers.kernels.transfer import Transfer
from pgradiv.solvers.levels import Level, MeshLevel
from pgradiv.solvers.multigrid import SMOOTHING_STEPS, coarser_levels
from pgradiv.solvers.nonlinear.anderson import least_mixture
from pgradiv.solvers.operators import Operator, with_gradient
from pgradiv.solvers.plan import Plan
from pgradiv.solvers.split import smoothing_schur

# Layers of nodes, by dimension, as grad-div leaves soft modes across the ranks' borders. Two ranks in 3D
# have so few of those that a layer costs more than it saves.
_OVERLAP, _OVERLAP_ON_TWO_RANKS = {2: 2, 3: 1}, {2: 2, 3: 0}


class BlockLevel:
    """This rank's share of a level's K, over `unit`. That keeps it within single precision's range."""

    def __init__(self, level: Level, unit: float, finer: "BlockLevel | None" = None) -> None:
        self.level, self.graph, self.unit, self._finer = level, level.graph, unit, finer
        self.code = required_kernels(level.graph.comm, level.layout.size)
        self.blocks = floats(len(self.graph.columns), level.layout.size, level.layout.size)
        self.starts = self.graph.starts.astype(np.int64)
        self._transfer = Transfer(level.coarsening, self.code) if isinstance(level, AggregateLevel) else None

    def fill(self) -> None:
        level, blocks = self.level, self.blocks
        if self._transfer is not None and self._finer is not None:
            self._transfer.galerkin(self._finer.starts, self._finer.blocks, self.starts, blocks)
            return
        assert isinstance(level, MeshLevel)
        equations, layout, flow = level.equations, level.layout, level.flow
        blocks[:] = 0
        if not equations.has_compiled_jacobian(flow):
            for (row, column), entries in (level.carried | with_gradient(level, level.coupling())).items():
                blocks[:, column, row] = entries / self.unit
            level.linearise(flow)  # frees those entries
            return
        scales = np.outer(level.field_scales, level.row_scales) / self.unit
        equations.add_jacobian(replace(flow, is_adjoint=False), layout.everything, scales, blocks)
        diagonal = np.zeros((self.graph.owned_count, layout.size))
        diagonal.T[:] = level.constrained_diagonal / self.unit
        eliminate_constraints(equations, self.code, blocks, layout.everything, diagonal)
        if flow.is_adjoint:
            for row, column in zip(*np.triu_indices(layout.size)):
                one, other = (
                    self.graph.transposed(blocks[:, a, b]) for a, b in ((row, column), (column, row))
                )
                blocks[:, column, row], blocks[:, row, column] = one, other

    def subtract_product(self, local: Array, residual: Array) -> None:
        """Both have the same values on all ranks that share a node."""
        graph = self.graph
        residual[graph.owned_count :] = 0
        self.code.call(
            "subtract_product", graph.size, self.starts, graph.columns, self.blocks, local, residual
        )
        graph.add_up(residual)


class BlockOperator(Operator):
    @phase("assembly")
    def __init__(self, level: MeshLevel) -> None:
        super().__init__(level, level.layout.everything)
        space, graph = level.equations.space, level.graph
        self.held = BlockLevel(level, level.equations.problem.speed * space.node_section)
        sizes = [(graph.owned_count * len(self.fields), graph.node_count * len(self.fields))] * 2
        self.matrix = PETSc.Mat().createPython(sizes, _Product(self.held), comm=graph.comm)
        self.matrix.setUp()
        self.update()

    @phase("assembly")
    def update(self) -> None:
        self.held.fill()

    def read(self, vector: Vec) -> Array:
        return vector.array_r.reshape(-1, len(self.fields)).copy()

    def write(self, vector: Vec, nodal: Array) -> None:
        vector.array_w[:] = nodal.ravel()


class _Product:
    def __init__(self, held: BlockLevel) -> None:
        self._held = held

    def mult(self, matrix: Mat, given: Vec, product: Vec) -> None:
        held, graph = self._held, self._held.graph
        local = _on_local_nodes(graph, given.array_r.reshape(-1, held.level.layout.size), held.unit)
        held.subtract_product(local, residual := floats(*local.shape))
        np.negative(residual[: graph.owned_count].ravel(), out=product.array_w)


class BlockHierarchy:
    """The context of a PETSc preconditioner of type `python`."""

    def __init__(self, finest: BlockLevel, plan: Plan) -> None:
        self._levels = [finest]
        for level in coarser_levels(finest.level, plan):
            self._levels.append(BlockLevel(level, finest.unit, self._levels[-1]))
        self._smoothers = [_Smoother(held) for held in self._levels[:-1]]
        last = self._levels[-1]
        self._coarsest = complete_factors(last.graph, last.level.layout.size, last.level.dim, last.code)

    def renew(self) -> None:
        """Raises SolverError if the factors break down."""
        for held in self._levels[1:]:
            held.level.follow()
            with phase("assembly"):
                held.fill()
        for smoother in self._smoothers:
            smoother.factor()
        last, pressure = self._levels[-1], self._levels[-1].level.layout.pressure
        unpinned = last.blocks[:, pressure, pressure].copy()  # if it is the only level, products need it
        last.blocks[:, pressure, pressure] += last.level.pin() / last.unit
        self._coarsest.factor(last.blocks)
        last.blocks[:, pressure, pressure] = unpinned

    def apply(self, pc: PC, given: Vec, result: Vec) -> None:
        finest = self._levels[0]
        with np.errstate(all="ignore"):  # the Krylov method reports a breakdown
            correction = self._cycle(0, given.array_r.reshape(-1, finest.level.layout.size))
        np.divide(correction.ravel(), finest.unit, out=result.array_w, dtype=float)

    def release(self) -> None:
        self._coarsest.destroy()

    def _cycle(self, index: int, residual: Array) -> Array:
        """On owned nodes."""
        held = self._levels[index]
        graph, everything = held.graph, held.level.layout.everything
        if index == len(self._smoothers):
            share = floats(graph.size, residual.shape[1])
            share[: graph.owned_count] = residual
            return self._coarsest.solve(share)[: graph.owned_count]
        below, free = self._levels[index + 1].level, held.level.project(residual.copy(), everything)
        coarse = self._cycle(index + 1, below.project(below.prolongation.transposed(free), everything))
        correction = _on_local_nodes(graph, held.level.project(below.prolongation(coarse), everything))
        return self._smoothers[index].improved(correction, _on_local_nodes(graph, residual))[
            : graph.owned_count
        ]


class _Smoother:
    """A few steps with P̂, and then the mixture of their iterates with the least residual. That is GMRES's."""

    def __init__(self, held: BlockLevel) -> None:
        self._held, graph, size = held, held.graph, held.level.layout.size
        layers = _OVERLAP if graph.comm.size > 2 else _OVERLAP_ON_TWO_RANKS
        self._carried = IncompleteLU(
            graph, size - 1, required_kernels(graph.comm, size - 1), 1, layers[held.level.dim]
        )
        self._pressure = IncompleteLU(graph, 1, required_kernels(graph.comm, 1), level=0)
        self._gradient = floats(len(graph.columns), size - 1)
        self._residuals, self._iterates = (floats(SMOOTHING_STEPS + 1, graph.size, size) for _ in range(2))

    def factor(self) -> None:
        held, layout = self._held, self._held.level.layout
        damping = np.zeros((held.graph.owned_count, layout.size))
        damping[:, layout.carried] = held.level.damping()[:, None] / held.unit
        self._carried.factor(held.blocks, 1.0, damping)
        minus_schur = floats(len(held.graph.columns), 1, 1)
        minus_schur[:, 0, 0] = smoothing_schur(held.level) / -held.unit
        self._pressure.factor(minus_schur)
        held.code.call("copy_gradient", len(held.blocks), held.blocks, self._gradient)

    def improved(self, start: Array, right_side: Array) -> Array:
        held, residuals, iterates = self._held, self._residuals, self._iterates
        iterates[0], residuals[0] = start, right_side
        held.subtract_product(iterates[0], residuals[0])
        for step in range(1, len(iterates)):
            residuals[step] = residuals[step - 1]
            self._apply(residuals[step], iterates[step])
            held.subtract_product(iterates[step], residuals[step])
        owned = residuals[:, : held.graph.owned_count]
        gram = np.empty((len(owned),) * 2)
        held.code.call("gram_matrix", len(owned), owned[0].size, residuals[0].size, residuals, gram)
        gram = global_sum(held.graph.comm, gram)
        if not np.isfinite(gram).all():
            return np.nan * start
        weights = np.cumsum(least_mixture(gram)[::-1])[::-1]  # as each row adds to those before it
        return np.tensordot(weights.astype(np.float32), iterates, axes=1)

    def _apply(self, residual: Array, result: Array) -> None:
        """P̂⁻¹."""
        held, graph, layout = self._held, self._held.graph, self._held.level.layout
        pressure = self._pressure.solve_whole(residual[:, layout.pressure, None])
        rest = floats(self._carried.size, layout.size - 1)
        matrix = (graph.size, graph.owned_count, held.starts, graph.columns, self._gradient)
        held.code.call("less_gradient", *matrix, pressure, residual, rest)
        held.code.call("join_fields", graph.size, self._carried.solve(rest), pressure, result)


def _on_local_nodes(graph: Graph, owned: Array, scale: float = 1.0) -> Array:
    local = floats(graph.size, owned.shape[1])
    np.multiply(owned, scale, out=local[: graph.owned_count], casting="same_kind")
    graph.add_up(local)
    return local
