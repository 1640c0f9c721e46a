"""The protocol behind He and Olshanskii's tables. docs/paper.md states it."""

import numpy as np

from pgradiv.equations.flow import Flow, Parameters
from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.settings import Settings
from pgradiv.solvers.nonlinear.iteration import Attempt, Iteration, Rule
from pgradiv.solvers.plan import plan_for
from pgradiv.solvers.solver import LinearSolver

TOLERANCE = 1e-5  # of Picard and of GMRES
PICARD_LIMIT = 100


def _stokes_at_rest(equations: Equations) -> Flow:
    rest = equations.rest()
    return Flow(rest, Parameters(nu=1.0, gamma=0.0), wind=np.zeros_like(rest[:, equations.layout.velocity]))


def stokes_scale(equations: Equations) -> float:
    """s₀, the norm of the Stokes system's right-hand side."""
    stokes = _stokes_at_rest(equations)
    return float(
        np.sqrt(global_sum(equations.comm, ((stokes.state - equations.residual(stokes)) ** 2).sum()))
    )


def stokes_start(equations: Equations) -> Array:
    stokes = _stokes_at_rest(equations)
    with LinearSolver(equations, plan_for(equations, Settings(solver="direct")), "start_") as linear:
        return equations.normalized(
            stokes.state - linear.solve(stokes, equations.residual(stokes), 1e-12).solution
        )


def run_protocol(iteration: Iteration, rtol: float | None, state: Array | None) -> Attempt:
    equations = iteration.equations
    bound = (rtol or TOLERANCE) * stokes_scale(equations)
    rule = Rule(False, False, lambda attempt: attempt.residuals[-1] <= bound, lambda attempt: TOLERANCE)
    return iteration.run(
        Flow(stokes_start(equations) if state is None else state, equations.parameters), rule
    )
