"""Reaching a hard flow through easier ones."""

from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow, Parameters
from pgradiv.runtime.arrays import Array
from pgradiv.solvers.nonlinear.iteration import Attempt, Iteration
from pgradiv.solvers.nonlinear.rules import START_RTOL, newton
from pgradiv.solvers.progress import Iterate

_EASY_REYNOLDS, _EASY_PECLET = 50, 8
_EASIER_TRIES = 3  # Newton fails from rest at Re = 1 only if something else is wrong
_MIN_LOG_STEP = 0.04  # in log ν. Shorter ones mean that the branch of flows turns back here.


def continue_in_reynolds(
    iteration: Iteration,
    parameters: Parameters,
    rtol: float,
    start: Iterate | None = None,
    may_restart: bool = True,
) -> Attempt:
    """Run Newton at a large viscosity, then at smaller ones from the last two flows' secant.

    If the first Newton run fails, it may restart at larger viscosities still, and at last from rest.
    """
    equations, target = iteration.equations, parameters.nu
    problem = equations.problem
    easy = max(4 * target, problem.speed * problem.length / _EASY_REYNOLDS)
    if problem.scalars:  # diffusivities rise with ν, and the slower of the two diffusions counts
        slowest = min(target, *(problem.derived.extents[name].diffusivity for name in problem.scalars))
        easy = target * max(1, problem.speed * problem.length / slowest / _EASY_PECLET)
    state, nu = (start.state, start.nu) if start else (equations.rest(), easy)
    solved: list[tuple[float, Array]] = []
    log_step, tries = np.log(2), _EASIER_TRIES * may_restart
    while True:
        flow = Flow(state, replace(parameters, nu=nu))
        attempt = newton(iteration, flow, rtol if nu == target else max(rtol, START_RTOL), line_search=True)
        if attempt.converged and nu == target:
            return attempt
        if attempt.converged:
            solved = [*solved[-1:], (nu, attempt.state)]
            log_step *= 1.25 if len(attempt.updates) <= 2 else 1
        elif solved:
            log_step = np.log(solved[-1][0] / nu) / 2
        if iteration.is_exhausted or log_step < _MIN_LOG_STEP or (not solved and tries == 0):
            return replace(attempt, converged=False)
        if not solved:
            nu, tries = 4 * nu, tries - 1
            state = start.state if start and tries else equations.rest()
            continue
        (older_nu, older), (last_nu, state) = solved[0], solved[-1]
        nu = max(target, float(last_nu * np.exp(-log_step)))
        if len(solved) == 2:
            state = state + (state - older) * np.log(nu / last_nu) / np.log(last_nu / older_nu)
