"""Scalars without buoyancy. They do not act on the flow, so they are solved after it."""

from dataclasses import replace

import numpy as np

from pgradiv import crossovers
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.errors import SolverError
from pgradiv.fem import mumps
from pgradiv.fem.scalar import ScalarSolver
from pgradiv.fem.space import Space
from pgradiv.parallel import global_max
from pgradiv.petsc_options import Options
from pgradiv.runtime import Array
from pgradiv.timing import phase

# The tolerance is so tight that the fluxes balance.
_KRYLOV: Options = {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "ksp_max_it": 2000, "ksp_rtol": 1e-10}
_INCOMPLETE: Options = {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 1}
_MAX_STALE_ITERATIONS = 12  # with an earlier matrix's factors, after which they are made again


class PassiveScalars:
    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self.places = equations.coupled.layout.places_in(equations.layout)  # of the other fields
        fields = equations.layout.scalars.items()
        self._solvers = {
            name: _Transport(equations.space) for name, field in fields if field not in self.places
        }
        self.fields = [equations.layout.scalars[name] for name in self._solvers]

    def completed(self, flow: Flow, coupled: Array) -> Flow:
        """`flow` with this state of the coupled fields, and the scalars that it carries."""
        equations, state = self._equations, flow.state.copy()
        state[:, self.places] = coupled
        flow = replace(flow, state=state)
        if not self._solvers:
            return flow
        about = replace(flow, newton=False)
        residual = equations.residual(about)
        entries = equations.linearisation(
            about, with_pressure=False, among=list(equations.layout.scalars.values())
        )
        equations.constraints.eliminate(entries, equations.problem.speed * equations.space.node_sections)
        for name, solver in self._solvers.items():
            field = equations.layout.scalars[name]
            state[:, field] -= solver.solve(entries[field, field], residual[:, field])
            if not np.isfinite(global_max(equations.comm, np.abs(state[:, field]))):
                raise SolverError(f"the linear solver did not converge for the scalar {name}.")
        return replace(flow, state=state)

    def destroy(self) -> None:
        for solver in self._solvers.values():
            solver.destroy()


class _Transport:
    """GMRES with MUMPS or, on a large mesh, with incomplete factors for as long as those converge."""

    def __init__(self, space: Space) -> None:
        self._space, self._is_exact = space, space.node_count <= crossovers.FACTORED_TRANSPORT[space.dim]
        self._solver: ScalarSolver | None = None

    @phase("krylov")
    def solve(self, entries: Array, right_side: Array) -> Array:
        space, solver = self._space, self._solver
        keeps_factors = solver is not None and solver.ksp.getIterationNumber() <= _MAX_STALE_ITERATIONS
        if solver is None:
            factors = mumps.options(space.node_count, space.dim) if self._is_exact else _INCOMPLETE
            solver = self._solver = ScalarSolver(space.banded_assembler, "scalar_", _KRYLOV | factors)
        try:
            return solver.set_up(entries, keeps_factors)(right_side)
        except SolverError:
            if self._is_exact:
                raise
        self.destroy()
        self._is_exact, self._solver = True, None
        return self.solve(entries, right_side)

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
