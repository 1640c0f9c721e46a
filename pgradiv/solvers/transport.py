"""Solving with the matrix of some scalars in a known flow."""

import numpy as np

from pgradiv.fem import mumps
from pgradiv.fem.graph import Entries
from pgradiv.fem.junction import Junction
from pgradiv.fem.scalar import ScalarSolver
from pgradiv.runtime import crossovers
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import SolverError
from pgradiv.runtime.petsc_options import Options, prefixed
from pgradiv.runtime.timing import phase

# The tolerance is so tight that the fluxes balance.
_KRYLOV: Options = {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "ksp_max_it": 2000, "ksp_rtol": 1e-10}
_INCOMPLETE: Options = {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 1}
_SMOOTHER: Options = {"ksp_type": "gmres", "ksp_max_it": 2, "pc_type": "bjacobi", "sub_pc_type": "ilu"}
_MAX_CYCLES = 150
_MAX_STALE_ITERATIONS = 12  # with an earlier matrix's factors, after which they are made again


class TransportSolver:
    """GMRES with MUMPS or, on a large mesh, with something cheaper for as long as that converges.

    That is incomplete factors. Conduction through solids spreads too far for those, so with degree 2 they
    smooth, and MUMPS solves for degree 1.
    """

    def __init__(self, junction: Junction, is_free: Array) -> None:
        """`is_free` is (owned node, scalar)."""
        self._junction, self._is_free, self._dim = junction, is_free, junction.spaces[0].dim
        self._is_exact = junction.offsets[-1] <= crossovers.FACTORED_TRANSPORT[self._dim]
        self._has_levels = len(junction.spaces) > 1 and junction.spaces[0].degree == 2
        self._solver: ScalarSolver | None = None
        self._is_stale = False  # whether its factors are an earlier matrix's

    def set_up(self, entries: Entries) -> None:
        """It changes the entries. Each row is divided by its diagonal, as copper's are 10⁴ times air's."""
        graph, width = self._junction.graph, self._is_free.shape[1]
        is_free = graph.nodes.halo.extend(1.0 * self._is_free)
        diagonals = [graph.local_matrix(np.abs(entries[f, f])) @ np.ones(graph.size) for f in range(width)]
        scales = is_free / graph.nodes.halo.combine(np.column_stack(diagonals)).clip(1e-300)
        for (row, column), values in entries.items():
            values *= scales[graph.rows, row] * is_free[graph.columns, column]
            if row == column:
                values[graph.diagonal[: graph.owned_count]] += 1 - is_free[: graph.owned_count, row]
        self._entries, self._scales, self._is_new = entries, scales[: graph.owned_count], True

    @phase("krylov")
    def solve(self, right_side: Array, slack: float = 1.0) -> Array:
        """`slack` multiplies the tolerance."""
        solver = self._solver
        is_stale = solver is not None and solver.ksp.getIterationNumber() <= _MAX_STALE_ITERATIONS
        try:
            if solver is None or self._is_new:
                solver = self._solver = solver or self._made()
                self._is_stale, self._is_new = is_stale, False
                solver.set_up(self._entries, keeps_factors=is_stale)
            rtol, _, _, limit = solver.ksp.getTolerances()
            most = min(limit, 3 * _MAX_STALE_ITERATIONS) if self._is_stale else limit
            solver.ksp.setTolerances(min(slack * rtol, max(rtol, 0.1)), max_it=most)
            try:
                return solver.solve_together(self._scales * right_side)
            finally:
                solver.ksp.setTolerances(rtol, max_it=limit)
        except SolverError:
            if self._is_exact and not self._is_stale:
                raise
        self.destroy()
        self._is_exact |= not self._is_stale
        return self.solve(right_side, slack)

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None

    def _made(self) -> ScalarSolver:
        count, assembler = int(self._junction.offsets[-1]), self._junction.assembler
        if self._is_exact or not self._has_levels:
            factors = mumps.options(count, self._dim) if self._is_exact else _INCOMPLETE
            return ScalarSolver(assembler, "scalar_", _KRYLOV | factors)
        levels = {"pc_type": "mg", "pc_mg_levels": 2, "pc_mg_galerkin": "both", "ksp_max_it": _MAX_CYCLES}
        coarse = {"ksp_type": "preonly"} | mumps.options(count // 2**self._dim, self._dim)
        options = _KRYLOV | levels | prefixed("mg_levels_", _SMOOTHER) | prefixed("mg_coarse_", coarse)
        solver = ScalarSolver(assembler, "scalar_", options)
        if solver.ksp.getPC().getType() == "mg":
            prolongation, restriction = self._junction.transfers(self._is_free, self._scales)
            solver.ksp.getPC().setMGInterpolation(1, prolongation)
            solver.ksp.getPC().setMGRestriction(1, restriction)
            prolongation.destroy()
            restriction.destroy()
        return solver
