"""How accurate an adaptive time step must be, and how long it may be."""

import numpy as np

from pgradiv.equations.boundary.hydrostatics import load_varies
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.problem.problem import Problem
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import global_max, global_sum
from pgradiv.runtime.petsc import ROUNDING, Array
from pgradiv.studies.bdf import Past
from pgradiv.studies.cycles import lead_in_left

# A tolerance bounds one step's root mean square error at the nodes, relative to the flow's speed. By default
# it is this share, by degree, of the mesh's error as `_mesh_errors` gauges it. The true error is about 15
# times that gauge, and the errors of some tens of steps add up before the flow forgets them.
_SHARE_OF_MESH_ERROR = {1: 0.15, 2: 0.05}
_TIGHTEST, _LOOSEST = 1e-5, 2e-4  # the second keeps the run's error under 1%, however coarse the mesh
_AT_LEAD_IN = 300  # times looser where a lead-in starts, as those errors die away with the start
_FOR_MEANS = 4  # Most of a step's error is in the phase, which the means of a free oscillation do not feel.
_OVER_NOISE = 4  # under so many times a table's noise, the steps would shrink to follow each of its points
_FIRST_STEP = 0.3  # of the step at which the first order would meet the tolerance, over the flow's own time
_USES_OF_A_TOLERANCE = 8  # steps between estimates, as the mesh's error changes slowly
_MIN_STEPS = 100, 50  # in a run and in a cycle, so that no pulse in the data is stepped over
# Of length over speed. A step of the first length follows an instability while it is too small for the error
# control to notice. One of the second length lets it still grow under BDF4, though at the wrong rate.
_LONGEST_STEP, _LONGEST_DRIVEN_STEP = 0.25, 4.0
_MAX_STEPS = 1e8
_SHORTEST_START = 5  # of length over speed, before the averages of a run without an end
_SPEED_MARGIN = 3  # a flow may be this much faster than its given speed, as in the middle of a pipe
_SLOWEST = 0.05  # of the peak's speed: the least that a flow is taken to have
_SURELY_STABLE = 10  # the Reynolds number under which no instability needs following
STRETCH = 1.001  # a step may be this much longer, in order to end on a given time
# Given velocities drive the flow while they change by this share of the speed within length over speed.
_DRIVEN = 2e-4
_PAUSE = 25  # and for this many times length over speed after that, as a waveform stands still where it turns


def require_feasible_steps(problem: Problem) -> None:
    """Refuse times that do not suit the flow's own, as those in a wrong unit."""
    time = problem.time
    least = _SHORTEST_START * problem.length / problem.speed
    if time is not None and time.averages_until_settled and (time.average_from or 0) < least:
        raise InputError(f"time.average_from must let the start die away, so give {least:.2g} or more.")
    if time is None or time.step or problem.reynolds <= _SURELY_STABLE or problem.is_frozen:
        return
    passing = problem.length / problem.speed
    if (steps := time.horizon / (_LONGEST_DRIVEN_STEP * passing)) > _MAX_STEPS:
        raise InputError(
            f"time.{'end' if time.end else 'period'} would take over {steps:.0e} steps, as the flow passes "
            f"its own length in {passing:.3g}. Check its unit, or give a time.step, or solve for the steady "
            "flow."
        )


class StepControl:
    def __init__(self, equations: Equations) -> None:
        problem = equations.problem
        assert problem.time is not None
        self._equations, self._time = equations, problem.time
        self._passing = problem.length / problem.speed
        self._last_driven, self._uses, self._scale = -np.inf, 0, problem.derived.step_scale
        self.own_time = min(self._passing, problem.length**2 / problem.viscosity, self._time.span)

    def first_step(self, state: Array) -> float:
        return (
            _FIRST_STEP
            * float(np.sqrt(min(self.tolerances(state).min(), self._time.tolerance or _LOOSEST)))
            * self.own_time
        )

    def longest_step(self, past: Past) -> float:
        """It ends on any brief peak of the data that is near, so that the error control sees the pulse."""
        step, peaks = self._scale * self._longest_for_flow(past), self._equations.problem.derived.sharp_times
        span, gaps = self._time.span, np.subtract(peaks, past.time)
        gaps = gaps % span if self._time.period else gaps
        ahead = gaps[gaps > ROUNDING * span].min(initial=np.inf)
        return min(step, ahead if ahead < STRETCH * step else ahead / 2)

    def _longest_for_flow(self, past: Past) -> float:
        # The problem's speed is that of the data's peak, and a flow that has slowed is less unstable.
        # Where buoyancy or a pressure drives the flow, that speed is only a guess.
        problem, present = self._equations.problem, self._equations.speed_of(past.states[0])
        past.findings["fastest"] = fastest = max(past.findings.get("fastest", problem.speed), present)
        is_buoyant = any(scalar.is_buoyant for scalar in problem.scalars.values())  # Rest may be unstable.
        share = 1 if is_buoyant else max(present / fastest, _SLOWEST)
        speed = max(share * problem.speed, present / _SPEED_MARGIN)
        self._passing = self._equations.problem.length / speed
        longest = self._time.span / _MIN_STEPS[self._time.period is not None]
        is_stable = self._equations.problem.reynolds <= _SURELY_STABLE or self._equations.problem.is_frozen
        if is_stable or longest <= _LONGEST_STEP * self._passing:
            return longest
        return min(
            longest, (_LONGEST_DRIVEN_STEP if self._is_driven(past) else _LONGEST_STEP) * self._passing
        )

    def relative_errors(
        self, errors: list[Array], flow: Flow, in_solids: list[Array], past: Past
    ) -> list[float]:
        """Over the tolerance. Only the free unknowns count, as the boundary's data have no error."""
        equations, carried = self._equations, self._equations.layout.carried
        speed = max(equations.speed_of(flow.state), 0.1 * equations.problem.speed)
        scalar_sizes = equations.scalar_sizes(np.vstack([part.state for part in flow.parts]))
        allowed = (
            self._scale**3
            * _AT_LEAD_IN ** lead_in_left(equations.problem, past)
            * self.tolerances(flow.state)
            * np.append(np.full(equations.layout.components, speed), scalar_sizes)
        )

        def norms(part: Equations, errors: list[Array]) -> Array:
            squares = np.array(
                [np.diag(free.T @ free)[carried] for free in map(part.constraints.project, errors)]
            )
            return np.sqrt(global_sum(part.comm, squares) @ allowed**-2 / part.space.node_count)

        return np.max([norms(*pair) for pair in zip(equations.parts, (errors, in_solids))], axis=0).tolist()

    def tolerances(self, state: Array) -> Array:
        """For each carried field."""
        if self._time.tolerance is not None:
            return np.full(self._equations.layout.carried.stop, self._time.tolerance)
        if self._uses % _USES_OF_A_TOLERANCE == 0 or self._uses < _USES_OF_A_TOLERANCE:
            share = _SHARE_OF_MESH_ERROR[self._equations.space.degree]
            self._tolerances = np.clip(share * self._mesh_errors(state), _TIGHTEST, _LOOSEST)
            self._tolerances *= _FOR_MEANS if self._time.averages_until_settled else 1
            self._tolerances = self._tolerances.clip(_OVER_NOISE * self._equations.problem.derived.noise)
        self._uses += 1
        return self._tolerances

    def _mesh_errors(self, state: Array) -> Array:
        """A rough measure of each carried field's relative error in space.

        What a field of degree k has beyond degree k − 1 in each cell is a share (h/ℓ)^k of it, where ℓ is the
        length on which it varies. The error is about the next term, (h/ℓ)^(k + 1).
        """
        space, layout = self._equations.space, self._equations.layout
        local = space.halo.extend(state)
        for field in layout.scalars.values():  # a scalar's level says nothing of how well it is resolved
            local[:, field] -= global_sum(space.comm, space.node_volumes @ state[:, field]) / space.volume
        rough = np.einsum("nf,nf->f", local, space.graph.local_matrix(space.matrices.fluctuation) @ local)
        whole = np.einsum("nf,nf->f", local, space.graph.local_matrix(space.matrices.mass) @ local)
        squares = global_sum(space.comm, np.array([rough, whole]))
        squares[:, layout.velocity] = squares[:, layout.velocity].sum(axis=1, keepdims=True)
        rough, whole = squares[:, layout.carried]
        # A field that is uniform but for rounding counts as resolved.
        least = space.volume * (1e-6 * self._equations.problem.speed * self._equations.field_scales) ** 2
        return (rough.clip(0) / whole.clip(least[layout.carried])) ** (
            (space.degree + 1) / (2 * space.degree)
        )

    def _is_driven(self, past: Past) -> bool:
        """Whether the data change now. Then they set the pace, and not the flow's own instabilities."""
        equations = self._equations
        if load_varies(equations.problem):
            return True
        change = equations.constraints.given_part(past.states[-1] - past.states[0])[
            :, equations.layout.velocity
        ]
        rate = global_max(equations.comm, np.abs(change)) / (past.time - past.times[-1] or 1)
        if rate > _DRIVEN * equations.problem.speed / self._passing:
            self._last_driven = past.time
        return past.time < self._last_driven + _PAUSE * self._passing
