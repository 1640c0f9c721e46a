"""A level's K as a compiled matrix of blocks."""

from dataclasses import replace
from typing import Any

import numpy as np

from pgradiv.runtime.petsc import KSP, Array, Mat, PETSc, Vec
from pgradiv.runtime.timing import phase
from pgradiv.solvers.aggregation import AggregateLevel
from pgradiv.solvers.kernels.blocks import eliminate_constraints
from pgradiv.solvers.kernels.matrix import BlockMatrix
from pgradiv.solvers.kernels.transfer import Transfer
from pgradiv.solvers.levels import Level, MeshLevel
from pgradiv.solvers.operators import Operator, factor


class CompiledOperator(Operator):
    @phase("assembly")
    def __init__(
        self, level: Level, is_coarsest: bool, finer: BlockMatrix | None = None, kind: type = np.float32
    ) -> None:
        super().__init__(level, level.layout.everything)
        self._is_coarsest, self._galerkin = is_coarsest, None
        if isinstance(level, AggregateLevel) and finer is not None:
            self._galerkin = Transfer(level.coarsening, finer)
            self._held = self._galerkin.coarse
        else:
            assert isinstance(level, MeshLevel)
            unit = level.equations.problem.speed * level.equations.space.node_section
            self._held = BlockMatrix(level.graph, level.dim, level.layout.size, unit, kind)
        self.matrix = self._held.mat
        self.update()

    @phase("assembly")
    def update(self) -> None:
        (self._fill if self._galerkin is None else self._galerkin.fill_coarse)()
        self._held.pin = self.level.pin() / self._held.unit if self._is_coarsest else 0.0
        self.matrix.assemble()

    def coarser(self, level: Level, is_coarsest: bool) -> Operator:
        return CompiledOperator(level, is_coarsest, self._held)

    def factor_damped(self, ksp: KSP) -> None:
        self._held.damping = damping = np.zeros((self.level.graph.owned_count, len(self.fields)))
        damping[:, self.level.layout.carried] = self.level.damping()[:, None] / self._held.unit
        ksp.getOperators()[1].assemble()
        factor(ksp)

    def split_rows(self) -> list[Any]:
        layout, comm = self.level.layout, self.level.graph.comm
        rows = np.arange(*self.matrix.getOwnershipRange(), dtype=PETSc.IntType).reshape(-1, layout.size)
        return [PETSc.IS().createGeneral(rows[:, part], comm) for part in (layout.carried, layout.pressure)]

    def pressure_matrix(self, entries: Array, earlier: Mat | None) -> Mat:
        matrix = earlier or BlockMatrix(self.level.graph, self.level.dim, 1, self._held.unit).mat
        matrix.getPythonContext().blocks[:, 0, 0] = entries / self._held.unit
        matrix.assemble()
        return matrix

    def read(self, vector: Vec) -> Array:
        return vector.array_r.reshape(-1, len(self.fields)).copy()

    def write(self, vector: Vec, nodal: Array) -> None:
        vector.array_w[:] = nodal.ravel()

    def _fill(self) -> None:
        level, blocks, unit = self.level, self._held.blocks, self._held.unit
        assert isinstance(level, MeshLevel)
        equations, layout, flow = level.equations, level.layout, level.flow
        blocks[:] = 0
        if self._held.kind is float or not equations.has_compiled_jacobian(flow):
            for (row, column), entries in (level.carried | level.coupling()).items():
                blocks[:, column, row] = entries / unit
            level.linearise(flow)  # which frees those entries
            return
        scales = np.outer(level.field_scales, level.row_scales) / unit
        scales = scales.T.copy() if flow.is_adjoint else scales
        equations.add_jacobian(replace(flow, is_adjoint=False), layout.everything, scales, blocks)
        diagonal = np.zeros((level.graph.owned_count, layout.size))
        diagonal.T[:] = level.constrained_diagonal / unit
        eliminate_constraints(equations, self._held.code, blocks, layout.everything, diagonal)
        for row, column in zip(*np.triu_indices(layout.size)) if flow.is_adjoint else ():
            one, other = (level.graph.transposed(blocks[:, a, b]) for a, b in ((row, column), (column, row)))
            blocks[:, column, row], blocks[:, row, column] = one, other
