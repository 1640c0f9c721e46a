"""Solving for one scalar in a known flow."""

import numpy as np

from pgradiv import petsc_options
from pgradiv.equations.system import Equations
from pgradiv.fem import mumps
from pgradiv.linear.solver import LinearResult
from pgradiv.petsc_options import Options
from pgradiv.runtime import KSP, Array, PETSc
from pgradiv.timing import phase

_PREFIX = "scalar_"
_LARGEST_FACTORED = {2: 1_000_000, 3: 15_000}  # nodes, by dimension
_PATIENCE = 12  # iterations with an earlier matrix's factors, after which they are made again
_INCOMPLETE: Options = {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 1}


class ScalarSolver:
    """GMRES with MUMPS or, on a large mesh, with incomplete factors for as long as those converge."""

    def __init__(self, equations: Equations) -> None:
        self._space = space = equations.space
        self._assembler = space.banded_assembler
        self._matrix = self._assembler.create()
        self._ksp: KSP = None
        self._is_exact, self._is_stale = space.node_count <= _LARGEST_FACTORED[space.dim], True

    @phase("krylov")
    def solve(self, entries: Array, right_side: Array, rtol: float) -> LinearResult:
        self._assembler.fill(self._matrix, {(0, 0): entries})
        result = self._solve(right_side, rtol)
        if not result.converged and not self._is_exact:
            self._ksp.destroy()
            self._is_exact, self._is_stale, self._ksp = True, True, None
            return self._solve(right_side, rtol)
        return result

    def destroy(self) -> None:
        for part in filter(None, (self._ksp, self._matrix)):
            part.destroy()

    def _solve(self, right_side: Array, rtol: float) -> LinearResult:
        space = self._space
        ours: Options = {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "ksp_max_it": 2000, "ksp_rtol": rtol}
        ours |= mumps.options(space.node_count, space.dim) if self._is_exact else _INCOMPLETE
        with petsc_options.defaults(petsc_options.prefixed(_PREFIX, ours)):
            if self._ksp is None:
                self._ksp = PETSc.KSP().create(space.comm)
                self._ksp.setOptionsPrefix(_PREFIX)
                self._ksp.setOperators(self._matrix)
                self._ksp.setFromOptions()
            ksp, (solution, right) = self._ksp, self._matrix.createVecs()
            ksp.getPC().setReusePreconditioner(not self._is_stale)
            mumps.set_up(ksp, space.comm)
            right.array_w[:] = right_side[self._assembler.order]
            ksp.solve(right, solution)
        self._is_stale = ksp.getIterationNumber() > _PATIENCE
        values, reduction = (
            np.array(solution.array_r[self._assembler.place]),
            ksp.getResidualNorm() / (right.norm() or 1),
        )
        solution.destroy()
        right.destroy()
        return LinearResult(values, ksp.getIterationNumber(), reduction, ksp.getConvergedReason() > 0)
