"""Converging on one mesh: Picard until Newton is safe, and continuation in Re when both stall."""

from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow, Parameters
from pgradiv.runtime import Array
from pgradiv.studies.iteration import Attempt, Iteration, Rule
from pgradiv.studies.progress import Iterate

START_RTOL = 1e-2  # for states that only start another solve
_SAFETY = 10  # by which the estimated error must be under the tolerance
_HANDOVERS = (0.15, 0.05, 0.015, 0.005)  # Picard's errors at which Newton is tried


def converge(
    iteration: Iteration,
    parameters: Parameters,
    start: Iterate | None,
    rtol: float,
    may_continue: bool = True,
) -> Attempt:
    """Without continuation, a failure gives Picard's last iterate."""
    equations = iteration.equations
    if start is not None and start.nu != parameters.nu:
        return _continue_in_reynolds(iteration, parameters, start.state, start.nu, rtol)
    state = start.state if start else equations.rest()
    if start is not None:
        attempt = _newton(iteration, Flow(state, parameters), rtol, line_search=True)
        if attempt.converged or iteration.is_exhausted:
            return attempt
    for handover in _HANDOVERS:
        iteration.linear.forget()
        picard = iteration.run(Flow(state, parameters), _picard_rule(handover))
        if not picard.converged or iteration.is_exhausted:
            break
        state = picard.state
        # Picard leaves an error with a small residual. A good step can raise that, so take whole ones.
        attempt = _newton(iteration, Flow(state, parameters), rtol, line_search=False)
        if attempt.converged or iteration.is_exhausted:
            return attempt
    if iteration.is_exhausted or not may_continue:
        return replace(picard, converged=False)
    easy = max(4 * parameters.nu, 0.02 * equations.problem.speed * equations.problem.length)
    return _continue_in_reynolds(iteration, parameters, equations.rest(), easy, rtol)


def plain_rule(iteration: Iteration, newton: bool, rtol: float) -> Rule:
    def linear_rtol(attempt: Attempt) -> float:
        if not attempt.updates:
            return 1e-2
        # No further than the tolerance needs, nor than the linearisation is good for.
        expected = attempt.updates[-1] * attempt.residuals[-1] / attempt.residuals[-2]
        needed = 0.3 * rtol / _SAFETY / max(expected, 1e-300)
        return float(np.clip(max(needed, expected), 1e-4, 1e-2 if needed < 1e-2 else 0.1))

    def is_done(attempt: Attempt) -> bool:
        return (
            _SAFETY * attempt.error <= rtol
            and attempt.residuals[-1] <= max(rtol, 1e-10) * iteration.residual_at_rest
        )

    return Rule(newton, newton, is_done, linear_rtol)


def _newton(iteration: Iteration, flow: Flow, rtol: float, line_search: bool) -> Attempt:
    def gives_up(attempt: Attempt) -> bool:
        progress = attempt.residuals if line_search else attempt.updates
        is_stuck = len(progress) > 3 and progress[-1] > 0.7 * progress[-4]
        return is_stuck or len(progress) > 25 or max(attempt.updates, default=0) > (3 if line_search else 0.7)

    iteration.linear.forget()
    return iteration.run(
        flow, replace(plain_rule(iteration, True, rtol), line_search=line_search, gives_up=gives_up)
    )


def _picard_rule(handover: float) -> Rule:
    def is_stalled(attempt: Attempt) -> bool:
        residuals = attempt.residuals[1:]
        return len(residuals) > 12 and min(residuals[-12:]) > 0.9 * min(residuals[:-12])

    return Rule(
        False,
        False,
        lambda attempt: len(attempt.updates) > 1 and attempt.error < handover,
        lambda attempt: 0.05,
        is_stalled,
    )


def _continue_in_reynolds(
    iteration: Iteration, parameters: Parameters, state: Array, nu: float, rtol: float
) -> Attempt:
    """Newton at `nu`, and then at smaller viscosities from the secant through the last two flows."""
    equations, target = iteration.equations, parameters.nu
    solved: list[tuple[float, Array]] = []
    stride = np.log(2)
    while True:
        flow = Flow(state, replace(parameters, nu=nu))
        attempt = _newton(iteration, flow, rtol if nu == target else max(rtol, START_RTOL), True)
        if attempt.converged and nu == target:
            return attempt
        if attempt.converged:
            solved = [*solved[-1:], (nu, attempt.state)]
            stride *= 1.25 if len(attempt.updates) <= 2 else 1
        elif solved:
            stride = np.log(solved[-1][0] / nu) / 2
        is_hopeless = stride < 0.005 or nu > 1e6 * equations.problem.speed * equations.problem.length
        if iteration.is_exhausted or is_hopeless:
            return replace(attempt, converged=False)
        if not solved:
            nu, state = 4 * nu, equations.rest()
            continue
        (older_nu, older), (last_nu, state) = solved[0], solved[-1]
        nu = max(target, float(last_nu * np.exp(-stride)))
        if len(solved) == 2:
            state = state + (state - older) * np.log(nu / last_nu) / np.log(last_nu / older_nu)
