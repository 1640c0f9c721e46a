"""Converging on one mesh. Each way is tried when the one before has failed:

1. Newton's method, if there is a start. In 2D then again, by way of a somewhat lower Re.
2. In 3D, steps in pseudo-time from that start.
3. Picard's, with Anderson acceleration, until Newton's is safe.
4. The same, from a flow with streamline diffusion.
5. Steps in pseudo-time, where they have not been tried.
6. Continuation in Re, from the start if there is one. With buoyancy this comes second, and from rest.
"""

from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow, Parameters
from pgradiv.runtime.petsc import ROUNDING, Array
from pgradiv.solvers.nonlinear.continuation import continue_in_reynolds
from pgradiv.solvers.nonlinear.iteration import STILL, Attempt, Iteration, Rule
from pgradiv.solvers.nonlinear.picard_mixing import Anderson
from pgradiv.solvers.nonlinear.pseudo_time import through_pseudo_time
from pgradiv.solvers.nonlinear.rules import ROUGH_RTOL, SAFETY, newton
from pgradiv.solvers.progress import Iterate

UPWINDING = 0.25  # half of what makes a scheme monotone in 1D: enough to damp the wiggles of a coarse mesh
_COARSE_VISCOSITY = 1.5  # a coarse mesh's flow is nearer to the fine one's at this many times ν
_HANDOVERS = (0.25, 0.05, 0.015, 0.005)  # Picard's errors at which Newton is tried
_PICARD_PATIENCE, _PICARD_PROGRESS = 10, 0.9  # it has stalled if so many steps leave this share
_DRIFT = 1.8  # a residual that is this many times its low of some steps ago: the flow is unstable
_PICARD_LINEAR_RTOL = 0.1  # no more than a Picard step gains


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
        return continue_in_reynolds(iteration, parameters, rtol, start)
    flow = Flow(start.state if start else equations.rest(), parameters)
    still = _stratified_rest(iteration, flow) if equations.layout.scalars else None
    if start is not None or still is not None:
        best = flow if still is None else Flow(still, parameters)
        attempt = newton(iteration, best, rtol, line_search=True, gives_up_early=True)
        if attempt.converged or iteration.is_exhausted:
            return attempt
        # Picard drifts away from an unstable flow, such as a wake.
        if not equations.layout.scalars and equations.dim == 2:
            easier = Iterate(equations, flow.state, _COARSE_VISCOSITY * parameters.nu)
            attempt = continue_in_reynolds(iteration, parameters, rtol, easier, may_restart=False)
            if attempt.converged or iteration.is_exhausted:
                return attempt
    if equations.layout.scalars:  # Picard oscillates where buoyancy drives the flow
        attempt, may_continue = continue_in_reynolds(iteration, parameters, rtol), False
        if attempt.converged or iteration.is_exhausted:
            return attempt
    if is_followed := start is not None and equations.dim == 3:
        attempt = through_pseudo_time(iteration, flow, rtol)
        if attempt.converged or iteration.is_exhausted:
            return attempt
    attempt = picard_then_newton(iteration, flow, rtol)
    if not (attempt.converged or iteration.is_exhausted or parameters.upwinding):
        upwinded = picard_then_newton(
            iteration, Flow(flow.state, replace(parameters, upwinding=UPWINDING)), ROUGH_RTOL
        )
        if upwinded.converged and not iteration.is_exhausted:
            attempt = newton(iteration, Flow(upwinded.state, parameters), rtol, line_search=True)
            if not (attempt.converged or may_continue):
                return upwinded  # a start for a finer mesh
    if attempt.converged or iteration.is_exhausted or not may_continue:
        return attempt
    if not is_followed:
        attempt = through_pseudo_time(iteration, flow, rtol)
        if attempt.converged or iteration.is_exhausted:
            return attempt
    kept = start and Iterate(equations, start.state, 2 * parameters.nu)
    return continue_in_reynolds(iteration, parameters, rtol, kept)


def _stratified_rest(iteration: Iteration, flow: Flow) -> Array | None:
    """Return the state of conduction alone, if its buoyancy moves nothing.

    On a coarse mesh Newton would never settle on it.
    """
    equations = iteration.equations

    def moves(state: Array) -> bool:
        return equations.speed_of(state) > STILL * equations.problem.speed

    if moves(flow.state):
        return None
    rule = Rule(
        newton=False,
        line_search=False,
        is_done=lambda attempt: attempt.error < ROUNDING,
        linear_rtol=lambda attempt: 1e-6,
        gives_up=lambda attempt: moves(attempt.state) or len(attempt.updates) > 3,
    )
    attempt = iteration.run(replace(flow, wind=0 * flow.state[:, equations.layout.velocity]), rule)
    return None if moves(attempt.state) or not attempt.updates else attempt.state


def picard_then_newton(iteration: Iteration, flow: Flow, rtol: float) -> Attempt:
    state: Array = flow.state
    for handover in _HANDOVERS:
        picard = iteration.run(replace(flow, state=state), _picard_rule(iteration, handover))
        if not picard.converged or iteration.is_exhausted:
            break
        if SAFETY * picard.error <= rtol and rtol >= ROUGH_RTOL:
            return picard
        state = picard.state
        # Picard leaves an error with a small residual. A good step can raise that, so take whole ones.
        attempt = newton(iteration, replace(flow, state=state), rtol, line_search=False)
        if attempt.converged or iteration.is_exhausted:
            return attempt
    return replace(picard, converged=False)


def _picard_rule(iteration: Iteration, handover: float) -> Rule:
    def is_stalled(attempt: Attempt) -> bool:
        earlier, last = np.split(attempt.residuals[1:], [-_PICARD_PATIENCE])
        is_drifting = (
            len(last) > _PICARD_PATIENCE / 2
            and last[-1] > _DRIFT * last.min()
            and last.argmin() < len(last) - 3
        )
        return is_drifting or (len(earlier) > 0 and last.min() > _PICARD_PROGRESS * earlier.min())

    return Rule(
        newton=False,
        line_search=False,
        is_done=lambda attempt: len(attempt.updates) > 1 and attempt.error < handover,
        linear_rtol=lambda attempt: _PICARD_LINEAR_RTOL,
        gives_up=is_stalled,
        accelerate=Anderson(iteration.equations),
    )
