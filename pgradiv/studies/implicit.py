"""Solving one implicit time step, with a linearisation that is kept for as long as it serves."""

from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.errors import Interrupted
from pgradiv.linear.solver import LinearSolver
from pgradiv.runtime import Array
from pgradiv.studies.iteration import Iteration
from pgradiv.studies.progress import Observer
from pgradiv.studies.strategy import picard_then_newton

_LEFT = 0.02  # of the predictor's error. More would be amplified by the next step's extrapolation.
_ROUNDING = 1e-12  # of the flow's speed
_NOISE = 1e-8  # of it too: what a large pressure's rounding can leave
_MOST_LEFT = 1e-4  # of it too
_LINEAR_RTOL = 0.03
_MOST_ITERATIONS = 8
_SLOW = 0.5  # a contraction at which the linearisation is renewed at once
# What that costs, in iterations beyond the two that every step takes. Replicated factors are dearer.
_RENEWAL = {False: 8, True: 40}
_SHIFT_RANGE = 1.3  # the factor by which σ may differ from the linearisation's
_HARD_STEPS = 100


class Implicit:
    def __init__(self, linear: LinearSolver, observer: Observer, rtol: float | None) -> None:
        self._linear, self._equations, self._observer, self._rtol = linear, linear.equations, observer, rtol
        self._about: Flow | None = None
        self._wasted = 0
        self.linear_iterations, self.residual = 0, 0.0  # of the last step

    def solve(self, flow: Flow) -> Array | None:
        """From the predictor in `flow`. None if that is too far off."""
        self.linear_iterations = 0
        if self._about is not None:
            ratio = flow.parameters.mass_shift / self._about.parameters.mass_shift
            is_usable = (
                1 / _SHIFT_RANGE < ratio < _SHIFT_RANGE
                and self._wasted < _RENEWAL[self._linear.plan.is_replicated]
            )
            if is_usable and (state := self._iterate(flow, self._about)) is not None:
                return state
        self._about, self._wasted = flow, 0
        self._linear.renew()
        return self._iterate(flow, flow)

    def solve_hard(self, flow: Flow) -> Array | None:
        """For a step so long that it is nearly a steady problem."""
        iteration, self._about = Iteration(self._linear, self._observer.without_steps(), _HARD_STEPS), None
        attempt = picard_then_newton(iteration, flow, self._rtol or 1e-6)
        self.linear_iterations += sum(step.linear_iterations for step in iteration.steps)
        self.residual = attempt.residuals[-1]
        return attempt.state if attempt.converged else None

    def _iterate(self, flow: Flow, about: Flow) -> Array | None:
        equations, sizes = self._equations, []
        speed = max(equations.speed_of(flow.state), equations.problem.speed)
        for count in range(1, _MOST_ITERATIONS + 1):
            with np.errstate(all="ignore"):
                residual = equations.residual(flow)
            result = self._linear.solve(about, residual, _LINEAR_RTOL)
            if self._observer.should_stop():
                raise Interrupted
            self.linear_iterations += result.iterations
            update = equations.constraints.project(result.solution)
            sizes.append(equations.size_of(update) / speed)
            contraction = sizes[-1] / sizes[-2] if count > 1 else _SLOW
            if not (result.converged and sizes[-1] < 10):
                return None
            flow = replace(flow, state=equations.normalized(flow.state - update))
            allowed = max(min(_LEFT * sizes[0], self._rtol or _MOST_LEFT), _ROUNDING)
            if sizes[-1] <= _ROUNDING or (
                contraction < 1 and sizes[-1] * contraction <= allowed * (1 - contraction)
            ):
                self._wasted, self.residual = self._wasted + max(count - 2, 0), equations.norm(residual)
                return flow.state
            if contraction > _SLOW:
                return flow.state if sizes[-1] < _NOISE else None
        return None
