"""How a number responds to a residual: z with Kᵀz = the number's derivative.

A force is the momentum residual, tested with a motion of the body. So its z is that motion on the body,
and has Kᵀz = 0 elsewhere.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from pgradiv.equations.flow import Flow
from pgradiv.equations.jacobian import Jacobian
from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array
from pgradiv.solvers.plan import Plan
from pgradiv.solvers.solver import LinearSolver

_RTOL = 1e-3  # z only weights the cells


def adjoints(
    equations: Equations, flow: Flow, plan: Plan, goals: Iterable[tuple[Array, Array]]
) -> Iterator[Array]:
    """Yield z for each goal, which is two states: a motion and a derivative."""
    flow = replace(flow, is_adjoint=True)
    transposed = Jacobian(equations, flow)
    with LinearSolver(equations, plan, "estimate_") as linear:
        for motion, derivative in goals:
            right_side = equations.solvable(derivative - transposed(motion))
            yield motion + equations.constraints.project(linear.solve(flow, right_side, _RTOL).solution)
