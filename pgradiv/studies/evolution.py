"""A run in time: BDF2 with the user's step, or BDF3 and BDF4 with steps that adapt to an error estimate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.errors import SolverError
from pgradiv.linear.plan import plan_for_steps
from pgradiv.linear.solver import LinearSolver
from pgradiv.parallel import shared_errors
from pgradiv.problems.evaluation import evaluate_scalar, evaluate_vector
from pgradiv.runtime import Array
from pgradiv.settings import Settings
from pgradiv.studies.bdf import Past
from pgradiv.studies.cycles import has_ended, next_stop, repeated_step
from pgradiv.studies.implicit import Implicit
from pgradiv.studies.openings import Openings
from pgradiv.studies.progress import Observer, Step
from pgradiv.studies.steady import Outcome, solve_flow
from pgradiv.studies.step_control import STRETCH, StepControl
from pgradiv.studies.windkessels import first_lumped

_SHORTEST_STEP = 1e-9  # of the flow's own time: a flow that needs shorter ones is blowing up
# The fourth order is unstable for some eddies that a step is too long to follow. Its error then exceeds the
# third's, which takes over.
_HIGHEST_ORDER = 4
_SLIVER = 1e-6  # of a fixed step: what is left of the run after it, if less, joins that step
_SAFETY = 0.9  # the share of the longest allowed step that is tried
_JUMP_STEP = 1e-2  # of the first step: a smooth flow needs no shorter one, so the data have jumped
# The least and the greatest factor by which a step grows, and the factor while it is far too short.
# Steps that seldom change keep the preconditioner valid, and BDF4 stable.
_GROWTH = (1.1, 1.5, 2.0)
_CUT, _DEEPEST_CUT = 0.25, 0.003  # of a step whose iteration fails: once, and in all before the run gives up
_MAX_ERROR = 2, 4  # over the tolerance: of a new step, and of one that repeats the last cycle's
_NO_ERROR = 1e-6  # of the tolerance. Less is rounding, which must not choose the order.
_KEPT_STEP_COSTS = 1000

OnStep = Callable[[Flow, Past], None]


def first_past(
    equations: Equations, settings: Settings, observer: Observer, guess: Array | None = None
) -> Past:
    """The guess, or else rest, the problem's expressions or the steady flow for its data at t = 0. A scalar
    that is given an `initial` always starts from that."""
    problem, layout, space = equations.problem, equations.layout, equations.space
    assert problem.time is not None
    points, state = space.coordinates[: space.owned_count].T, np.zeros((space.owned_count, layout.size))
    given = [name for name, scalar in problem.scalars.items() if scalar.has_initial]
    if guess is not None:
        state[:] = guess
        for name in given:
            observer.note(f"The scalar {name} starts from its own `initial`, and not from the other run.")
    elif problem.starts_steady:
        kept = {name: s for name, s in problem.scalars.items() if s.is_buoyant or name not in given}
        steady = (
            equations
            if len(kept) == len(problem.scalars)
            else Equations(replace(problem, scalars=kept), space)
        )
        outcome = solve_flow(steady, settings, observer.without_steps())
        if not outcome.converged:
            raise SolverError(
                'the steady flow to start from did not converge. Start from rest, with initial = "rest".'
            )
        state[:, steady.layout.places_in(layout)] = outcome.state
    else:
        given = list(problem.scalars)
    with shared_errors(space.comm):
        if guess is None and not isinstance(problem.time.initial, str):
            velocity = evaluate_vector(problem.time.initial, points, "time.initial", 0, layout.components)
            state[:, layout.velocity] = velocity.T
        for name in given:
            values = evaluate_scalar(problem.scalars[name].initial, points, f"scalar.{name}.initial")
            state[:, layout.scalars[name]] = values - problem.derived.extents[name].offset
    state = equations.constraints.impose(state)
    return Past([0.0], [state], [first_lumped(equations, state, guess is None and not problem.starts_steady)])


def evolve(
    equations: Equations, settings: Settings, observer: Observer, past: Past, on_step: OnStep
) -> Outcome:
    """Carries `past` on to the problem's end. It has not converged if a step fails for good."""
    plan = plan_for_steps(equations.coupled, settings)
    observer.note(f"Linear solver: {plan.description}.")
    if equations.fused is None:
        observer.note("Steps take several times as long without a C compiler. See docs/install.md.")
    linear = LinearSolver(equations.coupled, plan.without_light, "", observer)
    with linear, Implicit(equations, plan, linear, observer) as implicit:
        stepper = _Stepper(equations, implicit, past)
        flow, is_sound = last_flow(equations, past), True
        while is_sound and not stepper.is_done:
            reached = stepper.advance()
            if is_sound := reached is not None:
                on_step(flow := reached, past)
    return Outcome(
        flow, is_sound, steps_of(equations, past), linear.plan if plan.light_depth is None else plan
    )


def steps_of(equations: Equations, past: Past) -> list[Step]:
    nu = equations.parameters.nu
    return [Step("BDF", equations.unknowns, nu, residual, 0.0, count) for count, residual in past.step_costs]


def last_flow(equations: Equations, past: Past) -> Flow:
    """With the time derivative that its step had."""
    parameters = Openings(equations).with_damping(replace(equations.parameters, time=past.time), past.volumes)
    earlier = Past(past.times[1:], past.states[1:], past.lumped[1:])
    flow = Flow(past.states[0], parameters, lumped=past.lumped[0] if past.lumped else {})
    if not earlier.times:
        return flow
    assert equations.problem.time is not None
    order = past.order or (2 if equations.problem.time.step else _HIGHEST_ORDER)
    return earlier.with_derivative(flow, min(order, len(earlier.times)))


class _Stepper:
    def __init__(self, equations: Equations, implicit: Implicit, past: Past) -> None:
        assert equations.problem.time is not None
        self._equations, self._implicit, self._past = equations, implicit, past
        self._time, self._control = equations.problem.time, StepControl(equations)
        self._order, self._openings = _HIGHEST_ORDER, Openings(equations)
        self._failed_step = 0.0  # the longest whose iteration has failed, since the error last limited one

    @property
    def is_done(self) -> bool:
        return has_ended(self._time, self._past)

    def advance(self) -> Flow | None:
        past = self._past
        flow = self._fixed_step(self._time.step) if self._time.step else self._adaptive_step()
        if flow is not None:
            self._count_volumes(flow)
            flow = replace(flow, lumped=self._equations.lumped(flow))
            past.push(flow.parameters.time, flow.state, dict(flow.lumped))
            if self._time.period and not self._time.step:
                past.cycle_times = [
                    *(t for t in past.cycle_times if t > past.time - self._time.period),
                    past.time,
                ]
            past.step_costs.append((self._implicit.linear_iterations, self._implicit.residual))
            del past.step_costs[:-_KEPT_STEP_COSTS]
            if not self._time.step and past.step_count <= 2:
                past.forget_all_but(1)  # the start may be impulsive, and no polynomial follows that
        return flow

    def _count_volumes(self, flow: Flow) -> None:
        past, rates = self._past, self._openings.rates(flow.state)
        for name, rate in rates.items():
            passed = (flow.parameters.time - past.time) * np.array(rate)
            past.volumes[name] = (passed + past.volumes.get(name, 0)).tolist()
        self._openings.require_inflow_values(rates, past.volumes)

    def _fixed_step(self, step: float) -> Flow | None:
        past = self._past
        past.order = order = min(len(past.times), 2)  # BDF2 is stable for any step
        time = step * (np.floor(past.time / step + 0.5) + 1)
        stop = next_stop(self._time, past.time)
        time = stop if time > stop - _SLIVER * step else float(time)
        flow = self._implicit.solve(self._starting_at(past.at(time, order + 1), time, order))
        return flow or self._implicit.solve_hard(self._starting_at(past.states[0], time, order))

    def _adaptive_step(self) -> Flow | None:
        past, control = self._past, self._control
        step = min(past.next_step or control.first_step(past.states[0]), control.longest_step(past))
        order, stop = max(1, min(self._order, len(past.times) - 1)), next_stop(self._time, past.time)
        repeated = repeated_step(self._time, past) if len(past.times) > _HIGHEST_ORDER else None
        step = repeated or step
        while step > max(_SHORTEST_STEP * control.own_time, _DEEPEST_CUT * self._failed_step):
            left = stop - past.time
            step = (
                left if left <= STRETCH * step else step if left > 2 * step or step == repeated else left / 2
            )
            time = stop if step == left else past.time + step
            flow = self._implicit.solve(self._starting_at(past.at(time, order + 1), time, order))
            if flow is None:
                self._failed_step, step = max(self._failed_step, step), _CUT * step
                continue
            if len(past.times) <= order:  # too few states for an estimate
                past.next_step, past.order = step, order
                return flow
            errors = self._errors(flow, order)
            factors = {k: _SAFETY * max(error, _NO_ERROR) ** (-1 / (k + 1)) for k, error in errors.items()}
            factor = factors[order]
            if factor < _GROWTH[0] or step >= self._failed_step:
                self._failed_step = 0.0
            if errors[order] <= _MAX_ERROR[repeated is not None]:
                self._order = max(factors, key=factors.__getitem__) if len(factors) > 1 else _HIGHEST_ORDER
                factor, past.order = factors.get(self._order, factor), order
                growth = _GROWTH[2] if factor > 2 * _GROWTH[2] else min(factor, _GROWTH[1])
                past.next_step = step if _SAFETY <= factor < _GROWTH[0] else step * growth
                return flow
            step *= max(factor, 0.2)
            order = max(1, order - (factor < 0.5))  # a jump in the data spoils the higher orders most
            if factor < 0.5 and step < _JUMP_STEP * (first := control.first_step(past.states[0])):
                past.forget_all_but(
                    1
                )  # and no step is short enough for it: start again at order 1, across the jump
                step, order = first / 10, 1
        return None

    def _errors(self, flow: Flow, order: int) -> dict[int, float]:
        """The step's error over the tolerance: for its own order, or for both of the highest two."""
        past, time = self._past, flow.parameters.time
        has_choice = order >= _HIGHEST_ORDER - 1 and len(past.times) > _HIGHEST_ORDER
        orders = [_HIGHEST_ORDER, _HIGHEST_ORDER - 1] if has_choice else [order]
        errors = [past.error_share(time, k) * (flow.state - past.at(time, k + 1)) for k in orders]
        return dict(zip(orders, self._control.relative_errors(errors, flow.state)))

    def _starting_at(self, guess: Array, time: float, order: int) -> Flow:
        equations, past = self._equations, self._past
        parameters = self._openings.with_damping(replace(equations.parameters, time=time), past.volumes)
        return past.with_derivative(Flow(equations.constraints.impose(guess, time), parameters), order)
