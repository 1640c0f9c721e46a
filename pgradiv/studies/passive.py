"""Scalars without buoyancy. They do not act on the flow, so they are solved after it."""

from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.errors import SolverError
from pgradiv.linear.scalar import ScalarSolver
from pgradiv.runtime import Array

_RTOL = 1e-10  # so that the fluxes balance


class PassiveScalars:
    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self.places = equations.coupled.layout.places_in(equations.layout)  # of the other fields
        fields = equations.layout.scalars.items()
        self._solvers = {name: ScalarSolver(equations) for name, field in fields if field not in self.places}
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
            result = solver.solve(entries[field, field], residual[:, field], _RTOL)
            if not result.converged or not np.isfinite(result.reduction):
                raise SolverError(f"the linear solver did not converge for the scalar {name}.")
            state[:, field] -= result.solution
        return replace(flow, state=state)

    def destroy(self) -> None:
        for solver in self._solvers.values():
            solver.destroy()
