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
from pgradiv.runtime.parallel import global_any
from pgradiv.solvers.plan import Plan
from pgradiv.solvers.solver import LinearSolver


def adjoints(
    equations: Equations, flow: Flow, plan: Plan, goals: Iterable[tuple[Array, Array]], rtol: float = 1e-3
) -> Iterator[Array]:
    """Yield z for each goal, which is two states: a motion and a derivative.

    The default tolerance serves where z only weights the cells.
    """
    flow, transposed = replace(flow, is_adjoint=True), None
    with LinearSolver(equations, plan, "estimate_") as linear:
        for motion, derivative in goals:
            if global_any(equations.comm, motion.any()):
                transposed = transposed or Jacobian(equations, flow)
                derivative = derivative - transposed(motion)
            right_side = equations.solvable(derivative.copy())
            yield motion + equations.constraints.project(linear.solve(flow, right_side, rtol).solution)
