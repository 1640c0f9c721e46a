"""Picard and Newton steps on one mesh."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Flow, Parameters
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import Interrupted
from pgradiv.solvers.nonlinear.snes import SnesOptions
from pgradiv.solvers.progress import Iterate, Observer, Step
from pgradiv.solvers.solver import LinearSolver

_BLOWN_UP = 1e6  # an update this many times the problem's speed is beyond saving
STILL = 1e-3  # of the problem's speed: a slower flow's updates are measured against this
_BACKTRACKS, _SUFFICIENT_DECREASE = 6, 1e-4  # of the line search, as in Armijo's rule
_UNSOLVED = 0.5  # a linear solve that leaves this much of the residual says nothing about the error


@dataclass
class Attempt:
    """Some steps of one method, Picard's or Newton's, and how they ended."""

    state: Array
    parameters: Parameters
    residuals: list[float]  # at the start, and after each step
    updates: list[float] = field(default_factory=list)
    converged: bool = False
    was_solved: bool = True  # whether the last step's linear system was

    @property
    def error(self) -> float:
        """Return an estimate of the largest velocity error, over the flow's speed.

        A step's update is the error that its residual stood for, so their ratio converts the next
        residual. The first step's ratio is too small after an interpolation, whose residual is rough.
        """
        if not self.updates or not self.was_solved:
            return np.inf
        if len(self.updates) == 1:
            return self.updates[0]
        ratios = [update / residual for update, residual in zip(self.updates, self.residuals)][-3:]
        contraction = min(self.residuals[-1] / self.residuals[-2], 0.99)
        return max(ratios) * self.residuals[-1] / (1 - contraction)


@dataclass(frozen=True)
class Rule:
    """What steps to take, when to end, and how accurate each linear solve is."""

    newton: bool
    line_search: bool
    is_done: Callable[[Attempt], bool]
    linear_rtol: Callable[[Attempt], float]
    gives_up: Callable[[Attempt], bool] = lambda attempt: False
    # From the state and its update to a better update.
    accelerate: Callable[[Array, Array], Array] = lambda state, update: update
    # The inverse of a step in pseudo-time. It enters the matrix alone, and so leaves the solution as it is.
    inertia: Callable[[Attempt], float] | None = None


class Iteration:
    def __init__(self, linear: LinearSolver, observer: Observer, limit: int, prefix: str = "") -> None:
        self.linear, self.equations, self._observer = linear, linear.equations, observer
        self._options = SnesOptions(prefix, linear)
        self.steps: list[Step] = []
        self.limit = self._options.step_limit or limit

    @property
    def is_exhausted(self) -> bool:
        return len(self.steps) >= self.limit

    @cached_property
    def residual_at_rest(self) -> float:
        """Return the size of what drives the flow."""
        equations = self.equations
        return equations.misfit(equations.residual(Flow(equations.rest(), equations.parameters)))

    def speed_of(self, state: Array) -> float:
        return max(self.equations.size_of(state), STILL * self.equations.problem.speed)

    def run(self, start: Flow, rule: Rule) -> Attempt:
        flow = replace(start, newton=rule.newton)
        residual, norm = self._residual(flow)
        attempt = Attempt(flow.state, flow.parameters, [norm])
        while not self._has_ended(attempt, rule):
            about = flow
            if rule.inertia is not None:
                about = replace(flow, parameters=replace(flow.parameters, mass_shift=rule.inertia(attempt)))
            result = self.linear.solve(about, residual, rule.linear_rtol(attempt))
            if self._observer.should_stop():
                raise Interrupted
            update = -self.equations.constraints.project(result.solution)
            size = self.equations.size_of(update)
            if not (np.isfinite(result.reduction) and size < _BLOWN_UP * self.equations.problem.speed):
                break
            searches = self._options.searches(rule.line_search)
            moved = self._advance(flow, rule.accelerate(flow.state, update), norm if searches else np.inf)
            if moved is None:
                break
            flow, residual, norm = moved
            attempt.state, attempt.was_solved = flow.state, result.converged or result.reduction < _UNSOLVED
            attempt.residuals.append(norm)
            attempt.updates.append(size / self.speed_of(flow.state))
            method = "pseudo" if rule.inertia else "Newton" if rule.newton else "Picard"
            nu = flow.parameters.nu
            self.steps.append(
                Step(method, self.equations.unknowns, nu, norm, attempt.updates[-1], result.iterations)
            )
            self._observer.step(self.steps[-1], Iterate(self.equations, flow.state, nu))
        self._options.report_end(attempt.converged, len(attempt.updates))
        return attempt

    def _residual(self, flow: Flow) -> tuple[Array, float]:
        with np.errstate(all="ignore"):
            residual = self.equations.residual(flow)
            return residual, self.equations.misfit(residual)

    def _advance(self, flow: Flow, update: Array, bound: float) -> tuple[Flow, Array, float] | None:
        """Take as much of the update as brings the residual under `bound`, or return None."""
        length = self._options.damping
        for _ in range(_BACKTRACKS + 1):
            moved = replace(flow, state=self.equations.normalized(flow.state + length * update))
            residual, norm = self._residual(moved)
            if norm < (1 - _SUFFICIENT_DECREASE * length) * bound:
                return moved, residual, norm
            # The squared residual's slope is −2 bound² at the start. Go to the low point of that parabola.
            excess = (norm / bound) ** 2 - 1 + 2 * length if norm < 1e100 * bound else np.inf
            length *= np.clip(length / excess, 0.1, 0.5)
        return None

    def _has_ended(self, attempt: Attempt, rule: Rule) -> bool:
        self._options.monitor(attempt.residuals)
        is_done = self._options.is_done(attempt.residuals)
        attempt.converged = attempt.residuals[-1] == 0 or (
            rule.is_done(attempt) if is_done is None else is_done
        )
        return attempt.converged or self.is_exhausted or rule.gives_up(attempt)
