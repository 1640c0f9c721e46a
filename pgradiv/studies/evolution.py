"""A run in time: BDF2 with the user's step, or BDF3 and BDF4 with steps that adapt to an error estimate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.compiled import why_no_kernels
from pgradiv.runtime.settings import Settings
from pgradiv.solvers.plan import plan_for_steps
from pgradiv.solvers.progress import Observer, Step
from pgradiv.solvers.solver import LinearSolver
from pgradiv.studies.bdf import Past
from pgradiv.studies.cycles import has_ended, next_stop, repeated_step
from pgradiv.studies.implicit import Implicit
from pgradiv.studies.openings import Openings
from pgradiv.studies.steady import Outcome
from pgradiv.studies.step_control import STRETCH, StepControl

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
# Over the tolerance: of a new step, and of one that repeats the last cycle's. Steps aim at 0.6 of it, and the
# few that meet a kink in the data matter less than taking them again would cost.
_MAX_ERROR = 4, 6
# A sudden start leaves kinks in the states, which spoil the later estimates unless its steps are strict.
_STARTING_STEPS, _MAX_STARTING_ERROR = 20, 2
_NO_ERROR = 1e-6  # of the tolerance. Less is rounding, which must not choose the order.
# Of the tolerance. Under it, a step that repeats the last cycle's keeps the highest order. With one order the
# errors cancel over a cycle. A change of order leaves a little, which a slow flow adds up over many cycles.
_NOTABLE_ERROR = 0.5
_KEPT_STEP_COSTS = 1000

OnStep = Callable[[Flow, Past], None]


def evolve(
    equations: Equations, settings: Settings, observer: Observer, past: Past, on_step: OnStep
) -> Outcome:
    """Carries `past` on to the problem's end. It has not converged if a step fails for good."""
    plan = plan_for_steps(equations.coupled, settings)
    observer.note(f"Linear solver: {plan.description}.")
    if reason := why_no_kernels(equations.comm):
        observer.note(f"Steps take several times as long, as {reason}. See docs/install.md.")
    linear = LinearSolver(equations.coupled, replace(plan, light_depth=None), "", observer)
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
    earlier = Past(past.times[1:], past.states[1:], past.lumped[1:], past.solids[1:])
    solid = Flow(past.solids[0], parameters) if past.solids else None
    flow = Flow(
        past.states[0],
        parameters,
        lumped=past.lumped[0] if past.lumped else {},
        solid=solid,
        frozen=past.frozen,
    )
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
        if self._time.step:
            flow = self._fixed_step(self._time.step)
        else:
            flow = (
                self._repeated_step() if self._equations.problem.derived.step_times else self._adaptive_step()
            )
        if flow is not None:
            self._count_volumes(flow)
            is_frozen = self._equations.problem.is_frozen and bool(past.lumped)
            flow = replace(flow, lumped=past.lumped[0]) if is_frozen else self._equations.with_lumped(flow)
            past.push(flow)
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
        flow = self._implicit.solve(self._predictor(time, order, order + 1))
        return flow or self._implicit.solve_hard(self._predictor(time, order, 1))

    def _repeated_step(self) -> Flow | None:
        past = self._past
        time = self._equations.problem.derived.step_times[past.step_count]
        ratio = (time - past.time) / (past.time - past.times[1]) if len(past.times) > 1 else 1
        if not _JUMP_STEP < ratio < 1.01 * _GROWTH[2] ** 2:  # The other run started again here.
            past.forget_all_but(1)
        past.order = order = max(1, min(_HIGHEST_ORDER - 1, len(past.times) - 1))
        flow = self._implicit.solve(self._predictor(time, order, order + 1))
        return flow or self._implicit.solve_hard(self._predictor(time, order, 1))

    def _adaptive_step(self) -> Flow | None:
        past, control = self._past, self._control
        step = min(past.next_step or control.first_step(past.states[0]), control.longest_step(past))
        order, stop = max(1, min(self._order, len(past.times) - 1)), next_stop(self._time, past.time)
        repeated = repeated_step(self._time, past) if len(past.times) > _HIGHEST_ORDER else None
        step = repeated or step
        is_starting = past.step_count < _STARTING_STEPS
        allowed = _MAX_STARTING_ERROR if is_starting else _MAX_ERROR[repeated is not None]
        while step > max(_SHORTEST_STEP * control.own_time, _DEEPEST_CUT * self._failed_step):
            left = stop - past.time
            step = (
                left if left <= STRETCH * step else step if left > 2 * step or step == repeated else left / 2
            )
            time = stop if step == left else past.time + step
            flow = self._implicit.solve(self._predictor(time, order, order + 1))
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
            if errors[order] <= allowed:
                may_change = len(factors) > 1 and (
                    repeated is None or errors[_HIGHEST_ORDER] > _NOTABLE_ERROR
                )
                self._order = max(factors, key=factors.__getitem__) if may_change else _HIGHEST_ORDER
                factor, past.order = factors.get(self._order, factor), order
                growth = _GROWTH[2] if factor > 2 * _GROWTH[2] else min(factor, _GROWTH[1])
                past.next_step = step if _SAFETY <= factor < _GROWTH[0] else step * growth
                return flow
            step *= max(factor, 0.2)
            order = max(1, order - (factor < 0.5))  # a jump in the data spoils the higher orders most
            if factor < 0.5 and step < _JUMP_STEP * (first := control.first_step(past.states[0])):
                # No step is short enough for that jump, so start again at order 1, across it.
                past.forget_all_but(1)
                step, order = first / 10, 1
        return None

    def _errors(self, flow: Flow, order: int) -> dict[int, float]:
        """The step's error over the tolerance: for its own order, or for both of the highest two."""
        past, time = self._past, flow.parameters.time
        has_choice = order >= _HIGHEST_ORDER - 1 and len(past.times) > _HIGHEST_ORDER
        orders = [_HIGHEST_ORDER, _HIGHEST_ORDER - 1] if has_choice else [order]

        def errors(part: Past, state: Array) -> list[Array]:
            return [part.error_share(time, k) * (state - part.at(time, k + 1)) for k in orders]

        in_solids = errors(past.of_solids, flow.solid.state) if flow.solid else []
        return dict(
            zip(orders, self._control.relative_errors(errors(past, flow.state), flow, in_solids, past))
        )

    def _predictor(self, time: float, order: int, count: int) -> Flow:
        """From the polynomial through so many states."""
        equations, past = self._equations, self._past
        parameters = self._openings.with_damping(replace(equations.parameters, time=time), past.volumes)
        flow = Flow(equations.constraints.impose(past.at(time, count), time), parameters, frozen=past.frozen)
        if equations.problem.is_frozen:  # extrapolation would let its rounding errors grow
            for fields in (equations.layout.velocity, equations.layout.pressure):
                flow.state[:, fields] = past.states[0][:, fields]
        if equations.solid is not None:
            state = equations.solid.constraints.impose(past.of_solids.at(time, count), time)
            flow = replace(flow, solid=Flow(state, parameters))
        return past.with_derivative(flow, order)
