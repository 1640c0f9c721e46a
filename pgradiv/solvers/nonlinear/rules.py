"""When Newton's and Picard's steps are done, how exactly each is solved, and when Newton's have failed."""

from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.solvers.nonlinear.iteration import Attempt, Iteration, Rule

SAFETY = 10  # by which the estimated error must be under the tolerance
START_RTOL = 3e-2  # for a state that only starts another solve
ROUGH_RTOL = 0.5  # for a start that solves modified equations, and so is far off anyway
_ROUNDING = 1e-10  # of the residual at rest: no tolerance asks for less
_LOOSEST, _TIGHTEST = 0.1, 1e-4  # linear solves
_FIRST_LINEAR_RTOL = 2e-2
_MAX_NEWTON_STEPS = 25
_SLOW = 0.7  # Newton's method is stuck if three steps leave this share of the residual
_LARGE, _WILD = 0.7, 3  # updates, over the flow's speed. Only a line search can recover from between them.


def plain_rule(iteration: Iteration, is_newton: bool, rtol: float) -> Rule:
    def linear_rtol(attempt: Attempt) -> float:
        """Solve no further than the tolerance needs, nor than the linearisation is good for."""
        if not attempt.updates:
            return _FIRST_LINEAR_RTOL
        expected = attempt.updates[-1] * attempt.residuals[-1] / attempt.residuals[-2]
        needed = 0.3 * rtol / SAFETY / max(expected, 1e-300)
        return float(np.clip(max(needed, min(expected, 3e-2)), _TIGHTEST, _LOOSEST))

    def is_done(attempt: Attempt) -> bool:
        # Poor linear solves make small updates too, so the residual must also be small.
        if not SAFETY * attempt.error <= rtol:
            return False
        needed = attempt.residuals[-1] / max(rtol, _ROUNDING)
        return rtol >= START_RTOL or needed <= attempt.residuals[0] or needed <= iteration.residual_at_rest

    return Rule(is_newton, is_newton, is_done, linear_rtol)


def newton(
    iteration: Iteration, flow: Flow, rtol: float, line_search: bool, gives_up_early: bool = False
) -> Attempt:
    """With `gives_up_early` one large update ends it, as Picard is cheaper from a start so far off."""

    def gives_up(attempt: Attempt) -> bool:
        updates = attempt.updates
        progress = attempt.residuals if line_search else updates
        # A line search can gain little for some steps, while the updates already shrink.
        is_stuck = (
            len(progress) > 3 and progress[-1] > _SLOW * progress[-4] and updates[-1] > _SLOW * updates[-2]
        )
        is_lost = max(updates, default=0) > (_WILD if line_search and not gives_up_early else _LARGE)
        if gives_up_early and iteration.equations.dim == 3 and len(updates) == 1:
            is_lost |= updates[0] > _LARGE / 2 and progress[1] > _SLOW * progress[0]
        return is_stuck or is_lost or len(progress) > _MAX_NEWTON_STEPS

    rule = replace(plain_rule(iteration, True, rtol), line_search=line_search, gives_up=gives_up)
    return iteration.run(flow, rule)
