"""Many solves with K + sM in 3D, where inertia lets the light preconditioner of a time step serve."""

from dataclasses import replace

from pgradiv.equations.flow import Flow
from pgradiv.equations.jacobian import Remote
from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import SolverError
from pgradiv.solvers.light import LightPreconditioner
from pgradiv.solvers.plan import Plan, with_light
from pgradiv.solvers.solver import LinearResult, LinearSolver, Listener


class ShiftedSolver(LinearSolver):
    """It serves one flow. Where the light preconditioner does not suit that, the plan's own solver does."""

    def __init__(self, equations: Equations, plan: Plan, about: Flow, listener: Listener) -> None:
        super().__init__(equations, plan, "", listener)
        self._light: LightPreconditioner | None = None
        depth = with_light(plan, equations).light_depth if plan.depth and equations.dim == 3 else None
        if depth and equations.has_compiled_jacobian(about) and Remote(equations, about).is_empty:
            self._light = LightPreconditioner(equations, equations.layout.everything, depth, "modes_")
            try:
                self._light.renew(replace(about, anchor=about.state))
            except SolverError:  # The factors broke down.
                self.destroy()

    def solve(self, flow: Flow, right_side: Array, rtol: float) -> LinearResult:
        if self._light is not None:
            if (result := LinearResult(*self._light.solve(right_side, rtol))).converged:
                return result
            self._listener.note(f"The light preconditioner stalled: changing to {self.plan.description}.")
            self.destroy()
        return super().solve(flow, right_side, rtol)

    def multiply(self, state: Array) -> Array:
        return super().multiply(state) if self._light is None else self._light.multiply(state)

    @property
    def is_sparse(self) -> bool:
        return self._light is None and super().is_sparse

    def destroy(self) -> None:
        if self._light is not None:
            self._light.destroy()
        self._light = None
        super().destroy()
