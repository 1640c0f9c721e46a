"""The protocol behind He and Olshanskii's tables. docs/paper.md states it."""

from collections.abc import Iterator
from contextlib import contextmanager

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


@contextmanager
def _as_stokes(equations: Equations) -> Iterator[tuple[Array, Array, Array]]:
    """With ν = 1 and γ = 0: the state of rest, no wind, and their residual."""
    nu, gamma = equations.nu, equations.gamma
    equations.nu, equations.gamma = 1.0, 0.0
    try:
        rest = equations.rest()
        still = np.zeros_like(rest[:, :-1])
        yield rest, still, equations.residual(rest, still)
    finally:
        equations.nu, equations.gamma = nu, gamma


def stokes_scale(equations: Equations) -> float:
    """s₀, the norm of the Stokes system's right-hand side."""
    with _as_stokes(equations) as (rest, _, residual):
        return float(np.sqrt(global_sum(equations.comm, ((rest - residual) ** 2).sum())))


def stokes_start(equations: Equations) -> Array:
    linear = LinearSolver(equations, Plan(Settings(solver="direct")), "start_")
    try:
        with _as_stokes(equations) as (rest, still, residual):
            return equations.normalized(rest - linear.solve(still, False, residual, 1e-12).solution)
    finally:
        linear.destroy()


def run_protocol(iteration: Iteration, rtol: float | None, state: Array | None) -> Attempt:
    bound = (rtol or TOLERANCE) * stokes_scale(iteration.equations)
    rule = Rule(False, False, lambda attempt: attempt.residuals[-1] <= bound, lambda attempt: TOLERANCE)
    return iteration.run(stokes_start(iteration.equations) if state is None else state, rule)
