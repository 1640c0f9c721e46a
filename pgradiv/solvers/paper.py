"""The protocol behind He and Olshanskii's tables. docs/paper.md states it."""

import numpy as np

from pgradiv.parallel import global_sum
from pgradiv.runtime import Array
from pgradiv.settings import Settings
from pgradiv.solvers.equations import Equations
from pgradiv.solvers.iteration import Attempt, Iteration, Rule
from pgradiv.solvers.linear import LinearSolver
from pgradiv.solvers.plan import Plan

TOLERANCE = 1e-5  # of Picard and of GMRES
PICARD_LIMIT = 100


def stokes_start(equations: Equations) -> tuple[Array, float]:
    """The Stokes flow for ν = 1 and γ = 0, and s₀, the norm of that system's right-hand side."""
    nu, gamma = equations.nu, equations.gamma
    equations.nu, equations.gamma = 1.0, 0.0
    linear = LinearSolver(equations, Plan(Settings(solver="direct")), "start_")
    try:
        rest = equations.rest()
        still = np.zeros_like(rest[:, :-1])
        residual = equations.residual(rest, still)
        scale = np.sqrt(global_sum(equations.comm, ((rest - residual) ** 2).sum()))
        return equations.normalized(rest - linear.solve(still, False, residual, 1e-12).solution), float(scale)
    finally:
        equations.nu, equations.gamma = nu, gamma
        linear.destroy()


def run_protocol(iteration: Iteration, rtol: float | None, state: Array | None) -> Attempt:
    start, scale = stokes_start(iteration.equations)
    bound = (rtol or TOLERANCE) * scale
    rule = Rule(False, False, lambda attempt: attempt.residuals[-1] <= bound, lambda attempt: TOLERANCE)
    return iteration.run(start if state is None else state, rule)
