"""Solving one implicit time step: first the flow with what drives it, and then the passive scalars."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import Interrupted, is_shared
from pgradiv.runtime.parallel import global_sum
from pgradiv.solvers.kernels.blocks import block_kernels
from pgradiv.solvers.light import LightPreconditioner
from pgradiv.solvers.nonlinear.anderson import Goal, Mixed, iterate
from pgradiv.solvers.nonlinear.correctors import Corrector, KrylovCorrector, LightCorrector
from pgradiv.solvers.nonlinear.iteration import Iteration
from pgradiv.solvers.nonlinear.strategy import picard_then_newton
from pgradiv.solvers.plan import Plan, light_depth_for_scalar, need_entries
from pgradiv.solvers.progress import Observer
from pgradiv.solvers.scaling import error_weights
from pgradiv.solvers.solver import LinearSolver
from pgradiv.studies.conjugate import settle_contact
from pgradiv.studies.passive import PassiveScalars

# The share of the predictor's error that may remain. More would grow in the next steps' extrapolation.
_FLOW_SHARE = 0.02
_SCALAR_SHARE = 0.005  # less, so that the fluxes balance
# The error that it may leave at any node, relative to the flow's speed. A multigrid cycle gains less than a
# solve does, so the last digit would cost it several.
_MAX_ITERATION_ERROR, _MAX_CYCLE_ERROR = 1e-4, 1e-3
# No error control watches the steps that a user gives, and the next step turns what is left into pressure.
_MAX_FIXED_STEP_ERROR = 2e-6
# Of the values that the flow was solved with where it touches solids. Only the cells beside them feel it.
_MAX_CONTACT_ERROR = 1e-3
_MIN_CYCLES = 3  # the first removes the roughest errors, so its gain says little about the later ones'
_MAX_LOST_FLOW = 2e-3  # the error of the mean speed through a cross-section, over the greatest speed
_NEARLY_AT_REST = 1e-6  # of the problem's speed
_PATIENCE = 4  # iterations without progress, where each is a whole linear solve
_MAX_HARD_ITERATIONS = 100


class Implicit:
    def __init__(self, equations: Equations, plan: Plan, linear: LinearSolver, observer: Observer) -> None:
        """`linear` is for the coupled fields, with the plan's fallback."""
        self._whole, self._coupled = equations, linear.equations
        self._linear, self._observer, self._rtol = linear, observer, plan.settings.rtol
        self._is_frozen = equations.problem.is_frozen
        self._passive, self._krylov = PassiveScalars(equations, self._is_frozen), KrylovCorrector(linear)
        self._light = self._light_scalars = None
        if (depth := plan.light_depth) is not None and not self._is_frozen:
            self._light = LightCorrector(
                [LightPreconditioner(self._coupled, self._coupled.layout.everything, depth)]
            )
        is_plain = self._passive.fields and self._passive.are_plain
        has_kernels = is_plain and equations.fused is not None and block_kernels(equations.comm, 1)
        if has_kernels and not need_entries("scalar_"):
            depth = light_depth_for_scalar(equations.space)
            parts = [
                LightPreconditioner(equations, slice(f, f + 1), depth, "scalar_")
                for f in self._passive.fields
            ]
            self._light_scalars = LightCorrector(parts)
        # After each failure the light preconditioner is left out for twice as many steps as before.
        self._rest, self._rest_left = 0, 0
        self.linear_iterations, self.residual = 0, 0.0  # of the last step

    def solve(self, predictor: Flow) -> Flow | None:
        """None if the predictor is too far off."""
        correctors = [c for c in (self._light, self._krylov) if c is not None]
        before = sum(corrector.linear_iterations for corrector in correctors)
        flow = self._completed(predictor, self._solve_coupled)
        self.linear_iterations = sum(corrector.linear_iterations for corrector in correctors) - before
        return flow

    def solve_hard(self, start: Flow) -> Flow | None:
        """For a step so long that it is nearly a steady problem."""

        def solve_coupled(part: Flow) -> Array | None:
            iteration = Iteration(self._linear, self._observer.without_steps(), _MAX_HARD_ITERATIONS)
            self._krylov.forget()
            attempt = picard_then_newton(iteration, part, self._rtol or 1e-6)
            self.linear_iterations += sum(step.linear_iterations for step in iteration.steps)
            self.residual = attempt.residuals[-1]
            return attempt.state if attempt.converged else None

        return self._completed(start, solve_coupled)

    def __enter__(self) -> "Implicit":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: object) -> None:
        if error is None or is_shared(error):  # freeing factors takes all ranks
            self._passive.destroy()
            for part in filter(None, (self._light, self._light_scalars)):
                part.destroy()

    def _completed(self, predictor: Flow, solve_coupled: Callable[[Flow], Array | None]) -> Flow | None:
        part = self._coupled_part(predictor)
        if self._whole.contacts and not self._is_frozen:
            return settle_contact(
                self._whole,
                self._passive,
                lambda guess, _: solve_coupled(replace(part, state=guess)),
                predictor,
                self._rtol or _MAX_CONTACT_ERROR,
            )
        coupled = part.state if self._is_frozen else solve_coupled(part)
        return None if coupled is None else self._with_scalars(predictor, coupled)

    def _coupled_part(self, flow: Flow) -> Flow:
        assert flow.anchor is not None
        if self._coupled is self._whole:
            return flow
        places = self._passive.places
        return replace(
            flow, state=flow.state.take(places, axis=1), anchor=flow.anchor.take(places, axis=1), solid=None
        )

    def _solve_coupled(self, predictor: Flow) -> Array | None:
        light = self._light if self._rest_left == 0 else None
        self._rest_left = max(self._rest_left - 1, 0)
        if (
            light is not None
            and (flow := light.solve(predictor, partial(self._iterate_flow, light))) is not None
        ):
            if self._linear.is_set_up:
                self._linear.destroy()
                self._krylov.forget()
            return flow.state
        flow = self._krylov.solve(predictor, partial(self._iterate_flow, self._krylov))
        if light is not None and flow is not None:
            if not self._rest:
                fallback = self._linear.plan.description
                self._observer.note(f"The light preconditioner stalled. Such steps take {fallback}.")
            self._rest = self._rest_left = max(2 * self._rest, 1)
        return None if flow is None else flow.state

    def _iterate_flow(self, corrector: Corrector, flow: Flow) -> tuple[Flow, Mixed]:
        equations, last = self._coupled, [np.zeros(0)]

        def update_at(state: Array) -> Array | None:
            last[0] = equations.residual(replace(flow, state=state))
            correction = corrector(last[0])
            if self._observer.should_stop():
                raise Interrupted
            return (
                None
                if correction is None
                else equations.normalized(equations.constraints.project(-correction))
            )

        goal = self._goal(corrector, error_weights(equations, flow), _FLOW_SHARE)
        mixed = iterate(equations.comm, update_at, equations.normalized(flow.state), goal)
        self.residual = equations.norm(last[0])
        reached = replace(flow, state=mixed.state)
        # The last residual is from before the last update, so only a new one can condemn the step.
        is_suspect = mixed.converged and corrector.is_one_cycle and self._loses_mass(reached, last[0])
        if is_suspect and self._loses_mass(reached, equations.residual(reached)):
            mixed = replace(mixed, converged=False, is_better=True)
        return reached, mixed

    def _loses_mass(self, flow: Flow, residual: Array) -> bool:
        """A cycle that hardly corrects the smoothest pressures makes small updates, and so seems to have
        converged. The mass balance over large parts of the domain exposes that."""
        equations = self._coupled
        lost = global_sum(equations.comm, self._mass_balances @ residual[:, equations.layout.pressure])
        speed = max(equations.speed_of(flow.state), _NEARLY_AT_REST * equations.problem.speed)
        return bool(np.abs(lost).max() > _MAX_LOST_FLOW * speed)

    @cached_property
    def _mass_balances(self) -> Array:
        """Polynomial weights for the continuity equation's rows. Each sum is an error of a mean speed."""
        space = self._coupled.space
        lowest, extents = space.mesh.bounds[0], np.ptp(space.mesh.bounds, axis=0)
        places = ((space.coordinates[: space.owned_count] - lowest) / extents).T
        shapes = np.array([places, 1 - places, places * (1 - places)])
        return np.vstack(list(shapes * extents[:, None] / space.volume))

    def _goal(self, corrector: Corrector, weights: Array, share: float) -> Goal:
        if corrector.is_one_cycle:
            return Goal(weights, share, self._rtol or _MAX_CYCLE_ERROR, min_iterations=_MIN_CYCLES)
        time = self._whole.problem.time
        largest = _MAX_FIXED_STEP_ERROR if time and time.step else _MAX_ITERATION_ERROR
        return Goal(weights, share, self._rtol or largest, _PATIENCE)

    def _with_scalars(self, predictor: Flow, coupled: Array) -> Flow | None:
        if self._light_scalars is not None:
            state = predictor.state.copy()
            state[:, self._passive.places] = coupled
            if flow := self._light_scalars.solve(replace(predictor, state=state), self._iterate_scalars):
                return flow
        return self._passive.try_completed(predictor, coupled)

    def _iterate_scalars(self, flow: Flow) -> tuple[Flow, Mixed]:
        equations, fields, corrector = self._whole, self._passive.fields, self._light_scalars
        assert corrector is not None

        def with_values(values: Array) -> Flow:
            state = flow.state.copy()
            state[:, fields] = values
            return replace(flow, state=state)

        def update_at(values: Array) -> Array:
            rows = equations.constraints.project(
                equations.full_residual(with_values(values), only_scalars=True)
            )
            rows[:, fields] = corrector(-rows[:, fields])
            return equations.constraints.project(rows)[:, fields]

        weights = error_weights(equations, flow)[fields]
        goal = self._goal(corrector, weights, _SCALAR_SHARE)
        mixed = iterate(equations.comm, update_at, flow.state.take(fields, axis=1), goal)
        return with_values(mixed.state), mixed
