"""Whether a steady flow would stay steady: when to doubt it, and a quick test."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.problem.conditions import Periodic
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import SolverError
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.settings import Settings
from pgradiv.runtime.timing import phase
from pgradiv.solvers.progress import Observer, Step
from pgradiv.studies.arnoldi import Arnoldi
from pgradiv.studies.stability import CREDIBLE, inexact_resolvent

# The Reynolds numbers above which a flow is tested, by dimension. They lie under those of the usual
# instabilities: a wake's, a sudden expansion's or a jet's, a driven cavity's, and Taylor's vortices.
_BEHIND_A_BODY = {2: 35, 3: 150}
_THROUGH = {2: 150, 3: 250}
_ENCLOSED = {2: 1000, 3: 250}
_ROUND_AN_AXIS, _TURNING = 800, 50
_BUILT_IN = {"cavity": 7000, "cavity3d": 700, "step": 1200}  # under their published onsets
_SURELY_STABLE = 20
_RAYLEIGH = 100  # on the flow's length, where light fluid lies below heavy fluid

_RTOL = 5e-3  # of each solve. It moves an eigenvalue by a share of about that size.
_LOOKS_EVERY, _FEWEST, _MOST = 5, 40, 120  # solves. A flow is called stable only after the second number.
_SURE, _DRIFT = (
    3e-3,
    0.05,
)  # A growing mode is believed at this misfit, if it moves by this share of its rate.


def doubt_about(equations: Equations, flow: Flow, steps: Sequence[Step]) -> str | None:
    """Say why this flow might be unstable, or return None."""
    problem, dim, traits = equations.problem, equations.dim, equations.space.mesh.traits
    if problem.origin.is_built_in:
        limit = _BUILT_IN.get(problem.name, np.inf)
        return f"Re is above {limit}" if problem.reynolds > limit else None
    if _rayleigh_number(equations, flow) > _RAYLEIGH:
        return "light fluid lies below heavy fluid"
    # Where a pressure or a force drives the flow, the problem's speed is only a guess.
    fastest = equations.speed_of(flow.state)
    speed = max(problem.speed, fastest / 3) if problem.derived.has_given_velocity else fastest
    reynolds = speed * problem.length / problem.viscosity
    if reynolds > _SURELY_STABLE and any(s.method == "pseudo" or s.nu != problem.viscosity for s in steps):
        return "Newton's method did not converge by itself"
    is_enclosed = equations.is_closed.all() and not (
        problem.derived.inlets or any(problem.boundaries(Periodic))
    )
    limit = _ROUND_AN_AXIS if traits.is_axisymmetric else (_ENCLOSED if is_enclosed else _THROUGH)[dim]
    if problem.derived.has_swirl or (dim == 3 and equations.constraints.moving_walls):
        limit = _TURNING
    if reynolds > limit:
        return f"Re is above {limit}"
    has_body = np.isfinite(traits.obstacle_size) and not traits.is_axisymmetric
    if has_body and speed * traits.obstacle_size / problem.viscosity > _BEHIND_A_BODY[dim]:
        return f"a body in the stream has a Re above {_BEHIND_A_BODY[dim]}"
    return None


@phase("stability")
def tested_steadiness(
    equations: Equations, flow: Flow, settings: Settings, observer: Observer
) -> dict[str, Any]:
    """Return whether it is `stable`, which is None if that stays open, and any growing mode's rates."""
    try:
        with inexact_resolvent(equations, flow, settings, observer) as resolvent:
            arnoldi = Arnoldi(resolvent, resolvent.invert(resolvent.disturbance(), _RTOL)[1], _MOST)
            seen: list[Array] = []
            while arnoldi.size < arnoldi.most:
                arnoldi.extend(_LOOKS_EVERY, _RTOL)
                suspects = [
                    pair
                    for pair in arnoldi.ritz_pairs()
                    if pair.misfit < 3 * CREDIBLE and pair.value.real > -pair.misfit * resolvent.shift
                ]
                seen.append(np.array([np.inf, *(pair.value for pair in suspects)]))
                for value, misfit, _ in suspects[:1] if arnoldi.size < arnoldi.most else suspects:
                    # A disturbance that grows while it is swept away looks like a mode, but keeps changing.
                    drift = max(np.abs(earlier - value).min() for earlier in seen[-3:])
                    if misfit < _SURE and len(seen) > 2 and drift < _DRIFT * value.real:
                        return verdict_on(value)
                if not suspects and arnoldi.size >= min(_FEWEST, arnoldi.most):
                    return {"stable": True}
    except SolverError:
        pass
    return {"stable": None}


def verdict_on(value: complex) -> dict[str, Any]:
    return {"stable": value.real < 0, "growth_rate": value.real, "frequency": value.imag / (2 * np.pi)}


def _rayleigh_number(equations: Equations, flow: Flow) -> float:
    """Measure how far the buoyancy falls with height, on average, against the diffusion that calms it."""
    problem, space, total = equations.problem, equations.space, 0.0
    for name, scalar in ((n, s) for n, s in problem.scalars.items() if s.is_buoyant):
        lift = np.asarray(scalar.buoyancy, dtype=float)
        heights, values = (
            space.coordinates[: space.owned_count] @ lift,
            flow.state[:, problem.layout.scalars[name]],
        )
        moments = np.array([heights, values, heights * values, heights**2]) @ space.node_volumes
        height, value, product, square = global_sum(space.comm, moments) / space.volume
        slope = (lift @ lift) * (product - height * value) / ((square - height**2) or np.inf)
        total += (
            max(-slope, 0)
            * problem.length**4
            / (problem.viscosity * problem.derived.extents[name].diffusivity)
        )
    return total
