"""From rest to a converged flow: coarse meshes, Picard, Newton and continuation in Re."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pgradiv.runtime import Array
from pgradiv.settings import Settings
from pgradiv.solvers import paper
from pgradiv.solvers.equations import Equations
from pgradiv.solvers.iteration import Attempt, Iteration, Rule
from pgradiv.solvers.linear import LinearSolver
from pgradiv.solvers.plan import Plan, plan_for, plan_for_start
from pgradiv.solvers.progress import Iterate, Observer, Step

DEFAULT_RTOL = 1e-6
_START_RTOL = 1e-3  # for states that only start another solve
_SAFETY = 4  # by which the estimated error must be under the tolerance
_STEP_LIMIT = 400
_SMALLEST_START = 400  # nodes


@dataclass
class Outcome:
    state: Array
    converged: bool
    steps: list[Step]  # on the final mesh
    plan: Plan


def solve_flow(
    equations: Equations,
    settings: Settings,
    observer: Observer,
    start: Iterate | None = None,
    earlier: Sequence[Step] = (),
) -> Outcome:
    """`start` is on these equations' mesh or one of its coarser ones. `earlier` steps led to it."""
    plan = plan_for(equations, settings)
    if settings.nonlinear == "auto" and not settings.paper:
        start = _coarse_start(equations, settings, observer, start)
    elif start is not None:
        start = Iterate(equations, carry_to(equations, start), equations.nu)
    linear = LinearSolver(equations, plan, "", observer.note, observer.should_stop)
    limit = settings.max_iterations or (paper.PICARD_LIMIT if settings.paper else _STEP_LIMIT)
    iteration = Iteration(linear, observer, limit)
    if settings.paper:  # its count is its result, so a resumed run goes on counting
        iteration.steps += earlier
    rtol = settings.rtol or DEFAULT_RTOL
    try:
        if settings.paper:
            attempt = paper.run_protocol(iteration, settings.rtol, start and start.state)
        elif settings.nonlinear == "auto":
            attempt = _converge(iteration, start, rtol)
        else:
            state = start.state if start else equations.rest()
            attempt = iteration.run(state, settings.nonlinear == "newton", _rule(rtol))
    finally:
        linear.destroy()
    steps = iteration.steps if settings.paper else [*earlier, *iteration.steps]
    return Outcome(attempt.state, attempt.converged, steps, linear.plan)


def carry_to(equations: Equations, iterate: Iterate) -> Array:
    """Interpolate a state from one of the coarser meshes."""
    if iterate.equations is equations:
        return iterate.state
    assert equations.coarser is not None
    return equations.constraints.impose(equations.prolongation(carry_to(equations.coarser, iterate)))


def _coarse_start(equations: Equations, settings: Settings, observer: Observer, start: Iterate | None) -> Iterate | None:
    """A start on this mesh from the flow on the coarser ones, if they have one."""
    if start is not None and start.equations is equations:
        return start
    if start is None and equations.space.node_count < 2 * _SMALLEST_START:
        return None
    coarse = equations.coarser
    if coarse is None or (start is None and coarse.space.node_count < _SMALLEST_START):
        return None
    start = _coarse_start(coarse, settings, observer, start)
    linear = LinearSolver(coarse, plan_for_start(coarse, settings), "start_", observer.note, observer.should_stop)
    try:
        attempt = _converge(Iteration(linear, observer, _STEP_LIMIT // 3, "start_"), start, _START_RTOL)
    finally:
        linear.destroy()
    if not attempt.converged:
        observer.note("This mesh is too coarse for the flow: starting from rest on the next.")
        return None
    return Iterate(equations, carry_to(equations, Iterate(coarse, attempt.state, coarse.nu)), equations.nu)


def _converge(iteration: Iteration, start: Iterate | None, rtol: float) -> Attempt:
    equations = iteration.equations
    if start is not None and start.nu != equations.nu:
        return _continue_in_reynolds(iteration, start.state, start.nu, rtol)
    state = start.state if start else equations.rest()
    if start is not None:
        attempt = _newton(iteration, state, rtol)
        if attempt.converged or iteration.is_exhausted:
            return attempt
    # Picard is slow but seldom diverges. Newton takes over when its updates are small, or smaller yet.
    for handover in (0.1, 0.03, 0.01, 0.003):
        iteration.linear.forget()
        picard = iteration.run(state, False, _picard_rule(handover))
        if not picard.converged or iteration.is_exhausted:
            break
        state = picard.state
        attempt = _newton(iteration, state, rtol)
        if attempt.converged or iteration.is_exhausted:
            return attempt
    if iteration.is_exhausted:
        return replace(picard, converged=False)
    easy = max(4 * equations.nu, 0.05 * equations.problem.speed * equations.problem.length)
    return _continue_in_reynolds(iteration, equations.rest(), easy, rtol)


def _continue_in_reynolds(iteration: Iteration, state: Array, nu: float, rtol: float) -> Attempt:
    """Newton at `nu`, and then at smaller viscosities from the secant through the last two flows."""
    equations, target = iteration.equations, iteration.equations.nu
    solved: list[tuple[float, Array]] = []
    stride = np.log(2)
    try:
        while True:
            equations.nu = nu
            attempt = _newton(iteration, state, rtol if nu == target else max(rtol, _START_RTOL))
            if attempt.converged and nu == target:
                return attempt
            if attempt.converged:
                solved = [*solved[-1:], (nu, attempt.state)]
                stride *= 1.5 if len(attempt.updates) <= 3 else 1
            else:
                stride = np.log(solved[-1][0] / nu) / 2 if solved else stride
            if iteration.is_exhausted or stride < 0.005:
                return replace(attempt, converged=False)
            if not solved:
                nu, state = 4 * nu, equations.rest()
                if nu > 1e6 * equations.problem.speed * equations.problem.length:
                    return attempt
                continue
            (older_nu, older), (last_nu, state) = solved[0], solved[-1]
            nu = max(target, float(last_nu * np.exp(-stride)))
            if len(solved) == 2:
                state = state + (state - older) * np.log(nu / last_nu) / np.log(last_nu / older_nu)
    finally:
        equations.nu = target


def _newton(iteration: Iteration, state: Array, rtol: float) -> Attempt:
    def gives_up(attempt: Attempt) -> bool:
        residuals = attempt.residuals
        is_stuck = len(residuals) > 3 and residuals[-1] > 0.7 * residuals[-4]
        return is_stuck or len(residuals) > 25 or (len(residuals) > 1 and attempt.updates[-1] > 3)

    iteration.linear.forget()
    return iteration.run(state, True, replace(_rule(rtol), gives_up=gives_up))


def _rule(rtol: float) -> Rule:
    def linear_rtol(attempt: Attempt) -> float:
        if not attempt.updates:
            return 1e-2
        # No further than the tolerance needs, nor than the linearisation is good for.
        expected = attempt.updates[-1] * attempt.residuals[-1] / attempt.residuals[-2]
        needed = 0.1 * rtol / _SAFETY / max(expected, 1e-300)
        return float(np.clip(max(needed, expected), 1e-4, 1e-2 if needed < 1e-2 else 0.1))

    return Rule(lambda attempt: _SAFETY * attempt.error <= rtol, linear_rtol)


def _picard_rule(handover: float) -> Rule:
    def is_stalled(attempt: Attempt) -> bool:
        return len(attempt.updates) > 12 and min(attempt.updates[-12:]) > 0.9 * min(attempt.updates[:-12])

    return Rule(lambda attempt: min(attempt.updates[-1:], default=1) < handover, lambda attempt: 1e-2, is_stalled)
