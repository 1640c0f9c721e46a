"""Pseudo-transient continuation: linearised steps of backward Euler, which lengthen until they are Newton's.

Short steps follow the flow's own way to its steady state. Long ones damp its oscillations, so they reach an
unstable steady flow too.
"""

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.runtime.arrays import Array
from pgradiv.solvers.nonlinear.iteration import Attempt, Iteration, Rule
from pgradiv.solvers.nonlinear.rules import newton

_AIM = 0.45  # the largest change of velocity in a step, over the flow's speed
_LARGEST = 0.6  # A step that would change it by more is cut short.
_FIRST_STEP = 2.0  # of length over speed
_GROWTH = 0.5, 4.0  # the least and the greatest factor from one step's length to the next one's
_HANDOVER = 0.25  # Newton's method takes over once a long step changes so little.
_LONG = 10  # of length over speed
_LINEAR_RTOL = 0.1
_PATIENCE, _PROGRESS = 15, 0.7  # It has stalled if so many steps leave this share of the residual.
_MAX_HANDOVERS = 3


def through_pseudo_time(iteration: Iteration, flow: Flow, rtol: float) -> Attempt:
    """A failure gives the last iterate."""
    problem, state = iteration.equations.problem, flow.state
    length = _FIRST_STEP

    def inertia(attempt: Attempt) -> float:
        nonlocal length
        if attempt.updates:
            length *= float(np.clip(_AIM / attempt.updates[-1], *_GROWTH))
        return problem.speed / problem.length / length

    def limited(state: Array, update: Array) -> Array:
        return update * min(1, _LARGEST * iteration.speed_of(state) / iteration.equations.size_of(update))

    def is_stalled(attempt: Attempt) -> bool:
        earlier, last = np.split(attempt.residuals[1:], [-_PATIENCE])
        return len(earlier) > 0 and last.min() > _PROGRESS * earlier.min()

    for handover in _HANDOVER * 0.3 ** np.arange(_MAX_HANDOVERS):
        rule = Rule(
            newton=True,
            line_search=False,
            is_done=lambda attempt, most=handover: length > _LONG and max(attempt.updates[-1:] or [1]) < most,  # type: ignore[misc]
            linear_rtol=lambda attempt: _LINEAR_RTOL,
            gives_up=is_stalled,
            accelerate=limited,
            inertia=inertia,
        )
        followed = iteration.run(Flow(state, flow.parameters), rule)
        if iteration.linear.plan.settings.solver == "fieldsplit":  # Its Ŝ has a part for the inertia.
            iteration.linear.destroy()
        if not followed.converged or iteration.is_exhausted:
            break
        state = followed.state
        attempt = newton(iteration, Flow(state, flow.parameters), rtol, line_search=False)
        if attempt.converged or iteration.is_exhausted:
            return attempt
    followed.converged = False
    return followed
