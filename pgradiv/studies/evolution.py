"""A run in time: BDF2 with the user's step, or BDF4 with steps that adapt to an error estimate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.errors import SolverError
from pgradiv.linear.plan import plan_for_many_solves
from pgradiv.linear.solver import LinearSolver
from pgradiv.parallel import global_sum, shared_errors
from pgradiv.problems.data import evaluate_scalar, evaluate_vector
from pgradiv.runtime import Array
from pgradiv.settings import Settings
from pgradiv.studies.bdf import Past
from pgradiv.studies.implicit import Implicit
from pgradiv.studies.passive import PassiveScalars
from pgradiv.studies.progress import Observer, Step
from pgradiv.studies.steady import Outcome, solve_flow

DEFAULT_TOLERANCE = 1e-5  # of one step's root mean square error at the nodes, over the flow's speed
_FIRST_STEP = 1e-4  # of the flow's own time
# Of length over speed. Longer implicit steps would damp an instability while it is too small to be noticed.
_LONGEST_STEP = 0.25
_SURELY_STABLE = 10  # Re
_FEWEST_STEPS = 100  # so that no pulse in the data is stepped over
_SHORTEST_STEP = 1e-9  # of the flow's own time: a flow that needs shorter ones is blowing up
# A step grows by this much or not at all, which keeps the linearisation and BDF4 stable.
_GROWTH = (1.25, 1.5)
_KEPT_EFFORTS = 1000

OnStep = Callable[[Flow, Past], None]


def starting_state(equations: Equations, settings: Settings, observer: Observer) -> Array:
    """Rest, the problem's expressions, or the steady flow for its data at t = 0."""
    problem, layout, space = equations.problem, equations.layout, equations.space
    assert problem.time is not None
    if problem.starts_steady:
        outcome = solve_flow(equations, settings, observer)
        if not outcome.converged:
            raise SolverError(
                'the steady flow to start from did not converge. Start from rest, with initial = "rest".'
            )
        return outcome.state
    points, state = space.coordinates[: space.owned_count].T, np.zeros((space.owned_count, layout.size))
    with shared_errors(space.comm):
        if not isinstance(problem.time.initial, str):
            velocity = evaluate_vector(problem.time.initial, points, "time.initial", 0, layout.components)
            state[:, layout.velocity] = velocity.T
        for name, field in layout.scalars.items():
            values = evaluate_scalar(problem.scalars[name].initial, points, f"scalar.{name}.initial")
            state[:, field] = values - problem.extents[name].level
    return equations.constraints.impose(state)


def evolve(
    equations: Equations, settings: Settings, observer: Observer, past: Past, on_step: OnStep
) -> Outcome:
    """Carries `past` on to the problem's end. It has not converged if a step fails for good."""
    plan = plan_for_many_solves(equations.coupled, settings)
    observer.note(f"Linear solver: {plan.description}.")
    with LinearSolver(equations.coupled, plan, "", observer) as linear:
        stepper = _Stepper(equations, Implicit(linear, observer, settings.rtol), past)
        flow, is_sound = last_flow(equations, past), True
        while is_sound and not stepper.is_done:
            reached = stepper.advance()
            if is_sound := reached is not None:
                on_step(flow := reached, past)
        stepper.passive.destroy()
    steps = [
        Step("BDF", equations.unknowns, flow.parameters.nu, residual, 0.0, count)
        for count, residual in past.efforts
    ]
    return Outcome(flow, is_sound, steps, linear.plan)


def last_flow(equations: Equations, past: Past) -> Flow:
    """With the time derivative that its step had."""
    parameters, earlier = replace(equations.parameters, time=past.time), Past(past.times[1:], past.states[1:])
    if not earlier.times:
        return Flow(past.states[0], parameters)
    shift, anchor = earlier.derivative(past.time, _order(equations, earlier))
    return Flow(past.states[0], replace(parameters, mass_shift=shift), anchor=anchor)


def _order(equations: Equations, past: Past) -> int:
    """BDF2 is stable for any step. BDF4 is so only under the error's control, and is then much cheaper."""
    assert equations.problem.time is not None
    return min(len(past.times), 2 if equations.problem.time.step else 4)


class _Stepper:
    def __init__(self, equations: Equations, implicit: Implicit, past: Past) -> None:
        problem = equations.problem
        assert problem.time is not None
        self._equations, self._implicit, self._past, self._time = equations, implicit, past, problem.time
        self.passive = PassiveScalars(equations)
        passing = problem.length / problem.speed
        self._own_time = min(passing, problem.length**2 / problem.viscosity, self._time.end)
        self._longest = self._time.end / _FEWEST_STEPS
        if problem.reynolds > _SURELY_STABLE:
            self._longest = min(self._longest, _LONGEST_STEP * passing)

    @property
    def is_done(self) -> bool:
        return self._past.time >= self._time.end

    def advance(self) -> Flow | None:
        past = self._past
        flow = self._fixed_step(self._time.step) if self._time.step else self._adaptive_step()
        if flow is not None:
            past.push(flow.parameters.time, flow.state)
            past.efforts.append((self._implicit.linear_iterations, self._implicit.residual))
            del past.efforts[:-_KEPT_EFFORTS]
            if not self._time.step and past.step_count <= 2:
                past.forget_all_but(1)  # the start may be impulsive, and no polynomial follows that
        return flow

    def _fixed_step(self, step: float) -> Flow | None:
        time = step * (np.floor(self._past.time / step + 0.5) + 1)
        time = self._time.end if time > self._time.end - 1e-6 * step else float(time)
        return self._solved(time, _order(self._equations, self._past), may_try_hard=True)

    def _adaptive_step(self) -> Flow | None:
        past, tolerance = self._past, self._time.tolerance or DEFAULT_TOLERANCE
        step = min(past.next_step or _FIRST_STEP * self._own_time, self._longest)
        order = max(1, min(_order(self._equations, past), len(past.times) - 1))
        while step > _SHORTEST_STEP * self._own_time:
            left = self._time.end - past.time
            step = step if left > 2 * step else left / 2 if left > 1.001 * step else left
            time = self._time.end if step == left else past.time + step
            flow, error = self._solved(time, order, may_try_hard=False), 0.0
            if flow is not None and len(past.times) > order:
                error = past.error_share(time, order) * self._size(
                    flow.state - past.at(time, order + 1), flow
                )
            factor = 0.9 * (tolerance / max(error, 1e-300)) ** (1 / (order + 1))
            if flow is not None and error <= 2 * tolerance:
                is_kept = 0.9 <= factor < _GROWTH[0] or len(past.times) <= order
                past.next_step = step if is_kept else step * min(factor, _GROWTH[1])
                return flow
            step *= 0.25 if flow is None else max(factor, 0.2)
            order = max(1, order - (factor < 0.5))  # a jump in the data spoils the higher orders most
            if len(past.times) > 1 and step < _FIRST_STEP * self._own_time / 100:
                past.forget_all_but(1)  # and no step is short enough for it: start afresh, and stride across
                step, order = _FIRST_STEP * self._own_time / 10, 1
        return None

    def _solved(self, time: float, order: int, may_try_hard: bool) -> Flow | None:
        equations, past, places = self._equations, self._past, self.passive.places
        shift, anchor = past.derivative(time, order)
        parameters = replace(equations.parameters, time=time, mass_shift=shift)

        def starting_at(guess: Array) -> tuple[Flow, Flow]:
            state = equations.constraints.impose(guess, time)
            return Flow(state, parameters, anchor=anchor), Flow(
                state[:, places], parameters, anchor=anchor[:, places]
            )

        whole, coupled = starting_at(past.at(time, order + 1))
        state = self._implicit.solve(coupled)
        if state is None and may_try_hard:
            state = self._implicit.solve_hard(starting_at(past.states[0])[1])
        return None if state is None else self.passive.completed(whole, state)

    def _size(self, error: Array, flow: Flow) -> float:
        """Of the free unknowns, as the boundary's data have no error."""
        equations, carried = self._equations, self._equations.layout.carried
        scaled = (equations.constraints.project(error) / equations.field_scales)[:, carried]
        speed = max(equations.speed_of(flow.state), 0.1 * equations.problem.speed)
        return (
            float(np.sqrt(global_sum(equations.comm, (scaled**2).sum()) / equations.space.node_count)) / speed
        )
